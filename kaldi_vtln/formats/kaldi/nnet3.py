"""Kaldi's nnet3 acoustic models, binary or text: reading their graph, and adding a warp after the input.

The components are never decoded. They are carried over byte for byte, so a network may have any kind of them.
"""

import hashlib
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.records import array_bytes, integer_bytes, read_vector, write_record
from kaldi_vtln.formats.kaldi.scanner import Scanner, scan
from kaldi_vtln.formats.kaldi.transitions import read_transition_model
from kaldi_vtln.keys import decode, encode

_FEATURES = "input"  # the names that Kaldi's decoders require of the input nodes
_IVECTOR = "ivector"
_WARP_NODE = "vtln-warp"
_RECORD = re.compile(r"vtln-warp_([0-9]+(?:\.[0-9]+)?)_([a-z]+)_([a-z]+)_of_([0-9a-f]{16})")
# What a node reads is the last thing on its line, but for a `key=value` such as an output's objective.
_SOURCES = re.compile(r"(\sinput(?:-node)?=)(.*?)(?=\s+[\w-]+=|$)")
_FEATURES_BY_NAME = re.compile(rf"(?<![\w.-]){_FEATURES}(?![\w.-])")


@dataclass(frozen=True)
class RecordedWarp:
    """The warp that a network holds. It is spelled out in a component's name, which Kaldi's programs keep."""

    warp: float
    method: str
    function: str
    original_checksum: str

    @property
    def component_name(self) -> str:
        warp = np.format_float_positional(self.warp, trim="0")
        return f"{_WARP_NODE}_{warp}_{self.method}_{self.function}_of_{self.original_checksum}"


@dataclass(frozen=True, eq=False)
class Network:
    """An nnet3 acoustic model, cut into the parts of its file."""

    is_binary: bool
    transitions: bytes  # all that comes before `<Nnet3>`
    nodes: tuple[str, ...]  # the lines that describe the graph
    num_components: int
    components: bytes  # from the first component to the end of the file
    file_checksum: str

    def _input_line(self, name: str) -> int | None:
        """Find which of `nodes` declares the input of this name."""
        for number, line in enumerate(self.nodes):
            if line.startswith("input-node") and f"name={name}" in line.split():
                return number
        return None

    def _input_dim(self, name: str) -> int:
        """Give the dimension of the input of this name, or 0 if there is none."""
        number = self._input_line(name)
        match = None if number is None else re.search(r"\sdim=([0-9]{1,9})\b", self.nodes[number])
        return int(match[1]) if match else 0

    @property
    def feature_dim(self) -> int:
        return self._input_dim(_FEATURES)

    @property
    def ivector_dim(self) -> int:
        """The dimension of the i-vectors that the network takes, or 0 if it takes none."""
        return self._input_dim(_IVECTOR)

    @property
    def recorded_warp(self) -> RecordedWarp | None:
        """The warp that was put into this network, even if Kaldi has since merged it with the next layer."""
        match = _RECORD.search("\n".join(self.nodes))
        return RecordedWarp(float(match[1]), match[2], match[3], match[4]) if match else None

    def with_warp(self, matrix: Array, record: RecordedWarp) -> bytes:
        """Give the file of a network that multiplies each frame by `matrix`, `(D, D)`, and then is this one.

        The matrix is a `FixedAffineComponent`, which further training leaves alone. Every node that read the
        features reads its output instead.
        """

        def redirected(match: re.Match[str]) -> str:
            return match[1] + _FEATURES_BY_NAME.sub(_WARP_NODE, match[2])

        nodes = [_SOURCES.sub(redirected, line) for line in self.nodes]
        nodes.insert(
            (self._input_line(_FEATURES) or 0) + 1,
            f"component-node name={_WARP_NODE} component={record.component_name} input={_FEATURES}",
        )
        count = self.num_components + 1
        return b"".join(
            [
                self.transitions,
                encode("<Nnet3> \n" + "\n".join(nodes) + "\n\n<NumComponents> "),
                integer_bytes(count) if self.is_binary else b"%d \n" % count,
                encode(f"<ComponentName> {record.component_name} <FixedAffineComponent> <LinearParams> "),
                self._array_bytes(matrix),
                b"<BiasParams> ",
                self._array_bytes(np.zeros(len(matrix))),
                b"</FixedAffineComponent> ",
                self.components,
            ]
        )

    def _array_bytes(self, array: Array) -> bytes:
        """Encode a matrix or vector in the form that the rest of the file has."""
        if self.is_binary:
            return array_bytes(array)
        buffer = io.BytesIO()
        write_record(buffer, array.astype(np.float32), text=True)
        return buffer.getvalue()


def is_nnet3(path: Path) -> bool:
    """Tell whether a file starts as an nnet3 acoustic model does. It may still be damaged further on."""
    try:
        with scan(path) as scanner:
            scanner.start_object()
            if scanner.word() != b"<TransitionModel>":
                return False
            scanner.until(b"</TransitionModel>")
            return scanner.word() == b"<Nnet3>"
    except VtlnError:
        return False


def _scanner_of(raw: bytes, path: Path, *, is_binary: bool) -> Scanner:
    """Make a scanner of some of a model's bytes."""
    scanner = Scanner(io.BytesIO(raw).read, str(path))
    scanner.binary = is_binary
    return scanner


def _check_ending(network: Network, path: Path) -> None:
    """Raise an error unless the network has all its components, and the priors that end its file."""
    body, found, ending = network.components.rpartition(b"</Nnet3>")
    if not found:
        raise VtlnError(f"{path}: truncated: it ends in the middle of the network")
    if body.count(b"<ComponentName>") != network.num_components:
        raise VtlnError(
            f"{path}: corrupt: it does not have the {network.num_components} components it states"
        )
    scanner = _scanner_of(ending, path, is_binary=network.is_binary)
    for token in ("<LeftContext>", "<RightContext>"):
        scanner.expect(token)
        scanner.integer()
    scanner.expect("<Priors>")
    read_vector(scanner)


def _split(raw: bytes, path: Path) -> Network | str:
    """Cut a model's file into its parts, or give the token that stands where `<Nnet3>` should."""
    is_binary = raw.startswith(b"\0B")
    raw = raw if is_binary else raw.replace(b"\r\n", b"\n")
    scanner = _scanner_of(raw, path, is_binary=is_binary)
    scanner.start_object()
    read_transition_model(scanner)
    if (token := scanner.token()) != "<Nnet3>":
        return token
    scanner.until(b"\n")
    nodes = []
    while line := scanner.until(b"\n").strip():
        nodes.append(decode(line))
    scanner.expect("<NumComponents>")
    num_components = scanner.count()
    network = Network(
        is_binary=is_binary,
        transitions=raw[: raw.index(b"<Nnet3>")],
        nodes=tuple(nodes),
        num_components=num_components,
        components=scanner.rest(),
        file_checksum=hashlib.sha256(raw).hexdigest()[:16],
    )
    _check_ending(network, path)
    return network


def read_network(path: Path) -> Network:
    """Read an nnet3 acoustic model, such as a chain model's `final.mdl`, and check that it is whole."""
    with scan(path) as scanner:
        raw = scanner.rest()
    try:
        network = _split(raw, path)
    except VtlnError as error:
        raise VtlnError(f"{error}; a whole nnet3 model is needed, so copy or download it again") from error
    if network == "<DIMENSION>":
        raise VtlnError(
            f"{path} is a GMM system, not an nnet3 network; warp its features with `kaldi-vtln estimate` and "
            "`kaldi-vtln apply`"
        )
    if isinstance(network, str):
        kind = "an nnet2 model" if network == "<Nnet>" else f"a model of an unknown kind ({network[:30]!a})"
        raise VtlnError(
            f"{path} is {kind}, and only nnet3 networks can be read; warp the audio or the features instead, "
            "with `kaldi-vtln estimate` and `kaldi-vtln apply`"
        )
    if not network.feature_dim:
        raise VtlnError(
            f"{path} has no input node named {_FEATURES}, so Kaldi's decoders cannot give it features; "
            "name the model that is used for decoding"
        )
    return network
