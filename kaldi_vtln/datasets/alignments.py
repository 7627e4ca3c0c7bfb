"""A Kaldi system's alignments or lattice posteriors, as labels for the frames of speech."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.datasets.request import LabelOptions
from kaldi_vtln.datasets.vowels import vowel_of_phone
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.posteriors import frame_of_entry, read_posterior
from kaldi_vtln.formats.kaldi.records import read_integers
from kaldi_vtln.formats.kaldi.tables import ArchiveTable, Table, open_table, read_archives
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.tally import BadUtterance, MissingUtterance
from kaldi_vtln.speech.utterances import Labels
from kaldi_vtln.targets.kaldi_system import System, phone_names, silence_phones
from kaldi_vtln.training.trainer import Classes

_UNSNIPPED_FRAMES = 2  # the most frames that `--snip-edges=false` adds to an utterance at the usual framing


class Alignments:
    """The alignments or posteriors of a dataset, with the system that they come from.

    Args:
        system: The Kaldi system whose transition-ids they hold.
        lang: The lang directory, which says which phones are silence.
        table: Each utterance's alignment or posteriors.
        vowels: The vowel classes to label frames with. An empty list stands for those of the phone set, and
            None for no such labels.
        named: The value of `--vowels`, if it was given.
    """

    def __init__(
        self, system: System, lang: Path, table: Table[Any], vowels: list[str] | None = None, named: str = ""
    ) -> None:
        self.system, self._table, self.silence = system, table, silence_phones(lang)
        self._transitions = transitions = system.model.transitions
        if not self.silence:
            log.warning("%s lists no silence phones, so every frame counts as speech", lang)
        if all((directory / "phones.txt").exists() for directory in (lang, system.model_dir)):
            theirs, ours = phone_names(lang), phone_names(system.model_dir)
            if any(theirs.get(phone) != ours.get(phone) for phone in set(transitions.phone[1:].tolist())):
                raise VtlnError(
                    f"{lang} does not have the phones of {system.model_dir}; name the lang that it came from"
                )
        self._is_speech = transitions.is_speech(self.silence)
        # Number the HMM state that each transition leaves and the one that it enters, to check that an
        # alignment is a path through this model. The number is 0 between phones, and all through silence.
        place = (transitions.state.max() + 2) * transitions.phone
        self._from = np.where(self._is_speech & (transitions.state > 0), place + transitions.state, 0)
        self._to = np.where(self._is_speech & (transitions.next_state > 0), place + transitions.next_state, 0)
        self._is_step = ~transitions.is_self_loop
        self._vowels, index = ([], {}) if vowels is None else vowel_of_phone(phone_names(lang), named, vowels)
        self._vowel = (
            np.array([index.get(phone, -1) for phone in transitions.phone.tolist()]) if index else None
        )

    @property
    def classes(self) -> Classes:
        """The pdfs and the vowel classes that the labels stand for."""
        return Classes(
            len(self.system.model.mixtures.first_gaussian) - 1, self._transitions.signature, self._vowels
        )

    def narrow(self, scope: Scope) -> Scope:
        """Narrow a scope to the frames that these alignments label as speech."""
        return scope._replace(labels=self.labels, before_forking=self._table.keys)

    def labels(self, key: str, num_frames: int, unsnipped: bool) -> Labels:
        """Give the labels of an utterance's frames of speech, after checking them against the model.

        Features that are `unsnipped` may have a frame or two more than the alignment. The first of those is
        taken to be at the start.
        """
        record = self._table.get(key)
        if record is None:
            raise MissingUtterance(f"it is not in {self._table.name}")
        counts, ids, weights = record if isinstance(record, tuple) else (record, record, None)
        if len(ids) and not 0 < ids.min() <= ids.max() < len(self._is_speech):
            raise VtlnError(
                f"{self._table.name}: {key} has transition-ids that {self.system.model_path} lacks; "
                "the alignments come from another model"
            )
        extra = num_frames - len(counts)
        if not 0 <= extra <= (_UNSNIPPED_FRAMES if unsnipped else 0):
            raise BadUtterance(f"it has {num_frames} frames but its alignment has {len(counts)}")
        if weights is None:
            path = ids
            rows = kept = np.flatnonzero(self._is_speech[ids])
        else:
            frames = frame_of_entry(counts)
            path = np.zeros(len(counts), np.intp)
            sure = np.abs(weights - 1) < 1e-3
            path[frames[sure]] = ids[sure]
            kept = np.flatnonzero(self._is_speech[ids] & (weights > 0))
            rows, weights = frames[kept], weights[kept]
        steps = path[self._is_step[path]]  # 0, which fits anything, where posteriors are in doubt
        if (steps[:-1] * steps[1:])[self._to[steps[:-1]] != self._from[steps[1:]]].any():
            raise BadUtterance(
                f"its labels are no path through {self.system.model_path}, so they are from another model"
            )
        ids = ids[kept]
        return Labels(
            rows + (1 if extra else 0),
            self._transitions.pdf[ids],
            weights,
            None if self._vowel is None else self._vowel[ids],
        )


def open_alignments(
    options: LabelOptions, stack: ExitStack, *, reread: bool, vowels: list[str] | None = None
) -> Alignments | None:
    """Open the alignments or posteriors that the options name, or give None if they name none.

    `stack` closes them. With `reread`, an utterance's labels may be asked for more than once. `vowels` is
    that of `Alignments`.
    """
    if not (options.ali_dir and options.lang):
        return None
    system = System(options.ali_dir)
    table: Table[Any]
    if options.post:
        table = open_table(options.post, read_posterior, reread=reread)
    elif options.ali:
        table = open_table(options.ali, read_integers, reread=reread)
    else:
        records = read_archives(system.alignment_files(), read_integers)
        table = ArchiveTable(records, f"{options.ali_dir}/ali.*.gz", reread=reread)
    return Alignments(system, options.lang, stack.enter_context(table), vowels, options.vowels or "")
