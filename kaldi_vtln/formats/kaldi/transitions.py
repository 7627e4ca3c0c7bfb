"""Kaldi's `TransitionModel`: what each transition-id of an alignment stands for."""

import hashlib
import struct
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.formats.kaldi.records import array_bytes, integer_bytes, read_vector, real_bytes
from kaldi_vtln.formats.kaldi.scanner import Scanner

_MAX_PHONE = 2**20  # a phone's id of this size or more is damage


class HmmState(NamedTuple):
    """One state of a phone's HMM: the pdf classes of its forward arcs and its self-loop, and its arcs."""

    forward_class: int
    self_loop_class: int
    arcs: list[tuple[int, float]]  # destination and probability


@dataclass(frozen=True)
class Topology:
    """Kaldi's `HmmTopology`: some HMMs, each a list of states, and which of them each phone has."""

    entries: list[list[HmmState]]
    entry_of_phone: dict[int, int]


@dataclass(frozen=True)
class TransitionModel:
    """The HMMs of an acoustic model, and the pdf, phone and states of each transition-id.

    The arrays from `log_probs` on are indexed by transition-id. Id 0 is unused.
    """

    topology: Topology
    tuples: Array  # `(S, 4)`: phone, HMM state, forward pdf, self-loop pdf
    log_probs: Array
    pdf: Array
    phone: Array
    state: Array
    next_state: Array  # 0 where the phone ends
    is_self_loop: Array

    def is_speech(self, silence: Collection[int]) -> Array:
        """Tell for each transition-id whether it belongs to a phone that is not in `silence`."""
        return ~(self.phone[:, None] == [0, *silence]).any(1)

    @property
    def signature(self) -> str:
        """A hash that is equal for models whose alignments mean the same."""
        return hashlib.sha256(self.tuples.astype("<i4").tobytes()).hexdigest()[:16]


def _plain_integers(scanner: Scanner) -> list[int]:
    """Read a binary list as Kaldi's `WriteIntegerVector` writes it, with no size before each item."""
    size = scanner.count()
    return np.frombuffer(scanner.take(4 * size), "<i4").tolist()


def _binary_topology(scanner: Scanner) -> Topology:
    """Read what follows `<Topology>` in a binary model."""
    phones, index = _plain_integers(scanner), _plain_integers(scanner)
    size = scanner.integer()
    two_classes = size == -1  # Kaldi's sign that self-loops have pdf classes of their own
    entries: list[list[HmmState]] = []
    for _ in range(scanner.count() if two_classes else size):
        entries.append([])
        for _ in range(scanner.count()):
            forward = scanner.integer()
            self_loop = scanner.integer() if two_classes else forward
            arcs = [(scanner.integer(), scanner.real()) for _ in range(scanner.count())]
            entries[-1].append(HmmState(forward, self_loop, arcs))
    scanner.expect("</Topology>")
    if not all(0 < phone < len(index) and 0 <= index[phone] < len(entries) for phone in phones):
        raise scanner.error("corrupt: a phone has no topology")
    return Topology(entries, {phone: index[phone] for phone in phones})


def _text_state(scanner: Scanner) -> HmmState:
    """Read what follows `<State>` in a text model."""
    scanner.integer()
    forward = self_loop = -1
    arcs = []
    tokens = ("<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>", "</State>")
    while (token := scanner.expect(*tokens)) != "</State>":
        if token == "<Transition>":
            arcs.append((scanner.integer(), scanner.real()))
        elif token == "<SelfLoopPdfClass>":
            self_loop = scanner.integer()
        else:
            forward = self_loop = scanner.integer()
    return HmmState(forward, self_loop, arcs)


def _text_topology(scanner: Scanner) -> Topology:
    """Read what follows `<Topology>` in a text model."""
    topology = Topology([], {})
    while scanner.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        scanner.expect("<ForPhones>")
        while (token := scanner.token()) != "</ForPhones>":
            topology.entry_of_phone[scanner.to_integer(token)] = len(topology.entries)
        topology.entries.append([])
        while scanner.expect("<State>", "</TopologyEntry>") == "<State>":
            topology.entries[-1].append(_text_state(scanner))
    return topology


def read_transition_model(scanner: Scanner) -> TransitionModel:
    """Read the transition model at the start of an acoustic model, and number its transitions."""
    if (token := scanner.token()) != "<TransitionModel>":
        raise scanner.error(f"not a Kaldi acoustic model: it starts with {token[:30]!a}")
    scanner.expect("<Topology>")
    topology = _binary_topology(scanner) if scanner.binary else _text_topology(scanner)
    if not all(0 < phone < _MAX_PHONE for phone in topology.entry_of_phone):
        raise scanner.error(f"corrupt: a phone's number is not from 1 to {_MAX_PHONE}")
    form = scanner.expect("<Triples>", "<Tuples>")
    tuples, rows = [], [(0, 0, 0, 0, False)]
    for _ in range(scanner.count()):
        phone, state, forward = scanner.integer(), scanner.integer(), scanner.integer()
        self_loop = scanner.integer() if form == "<Tuples>" else forward
        entry = topology.entries[topology.entry_of_phone[phone]] if phone in topology.entry_of_phone else []
        if not 0 <= state < len(entry) or min(forward, self_loop) < 0:
            raise scanner.error("corrupt: a transition state is not in the topology")
        tuples.append((phone, state, forward, self_loop))
        rows += [
            (self_loop if to == state else forward, phone, state, to % max(len(entry) - 1, 1), to == state)
            for to, _ in entry[state].arcs
        ]
    scanner.expect("</Triples>", "</Tuples>")
    scanner.expect("<LogProbs>")
    log_probs = read_vector(scanner)
    scanner.expect("</LogProbs>")
    scanner.expect("</TransitionModel>")
    if len(log_probs) != len(rows) or not tuples:
        raise scanner.error("corrupt: its transition probabilities do not fit its topology")
    pdfs, phones, states, next_states, loops = np.array(rows, np.intp).T.copy()
    return TransitionModel(
        topology, np.array(tuples), log_probs, pdfs, phones, states, next_states, loops > 0
    )


def transition_model_bytes(model: TransitionModel) -> bytes:
    """Encode a transition model in Kaldi's binary form."""
    entries, entry_of_phone = model.topology.entries, model.topology.entry_of_phone
    two_classes = any(state.forward_class != state.self_loop_class for entry in entries for state in entry)
    out = [b"<TransitionModel> <Topology> "]
    index = [entry_of_phone.get(phone, -1) for phone in range(max(entry_of_phone) + 1)]
    for values in (sorted(entry_of_phone), index):
        out += [integer_bytes(len(values)), struct.pack(f"<{len(values)}i", *values)]
    if two_classes:
        out.append(integer_bytes(-1))
    out.append(integer_bytes(len(entries)))
    for entry in entries:
        out.append(integer_bytes(len(entry)))
        for forward, self_loop, arcs in entry:
            pdf_classes = [forward, self_loop] if two_classes else [forward]
            out += map(integer_bytes, [*pdf_classes, len(arcs)])
            out += [integer_bytes(to) + real_bytes(probability) for to, probability in arcs]
    form, width = (b"Tuples", 4) if two_classes else (b"Triples", 3)
    out += [b"</Topology> <%s> " % form, integer_bytes(len(model.tuples))]
    out += map(integer_bytes, model.tuples[:, :width].ravel().tolist())
    out += [b"</%s> <LogProbs> " % form, array_bytes(model.log_probs), b"</LogProbs> </TransitionModel> "]
    return b"".join(out)
