"""Alignments and lattice posteriors as labels for the frames of speech."""

import hashlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.speech import Labels
from kaldi_vtln.estimation.targets import PdfMixtures, SingleGaussians, Target
from kaldi_vtln.kaldi.models import AcousticModel
from kaldi_vtln.kaldi.posteriors import frame_of_entry
from kaldi_vtln.kaldi.tables import Table
from kaldi_vtln.kaldi.transitions import TransitionModel
from kaldi_vtln.workflows.tally import BadUtterance, MissingUtterance

_ARPABET_AND_TIMIT_VOWELS = "AA,AE,AH,AO,AW,AX,AX-H,AXR,AY,EH,ER,EY,IH,IX,IY,OW,OY,UH,UW,UX"


def speech_transitions(transitions: TransitionModel, silence: Collection[int]) -> Array:
    is_speech = np.ones(transitions.phone.max() + 1, bool)
    is_speech[[0, *(phone for phone in silence if phone < len(is_speech))]] = False
    return is_speech[transitions.phone]


def model_target(model: AcousticModel, silence: Collection[int], options: Options, constant: Array) -> Target:
    """The model's Gaussians, less the `constant` that `Pipeline.expand` leaves out.

    A model does not store how often its pdfs occur. Kaldi gives more Gaussians to the frequent ones, so
    their number serves as a pdf's weight.
    """
    mixtures, first = model.mixtures, model.mixtures.first_gaussian
    sizes = np.diff(first)
    is_speech = np.zeros(len(sizes), bool)
    is_speech[model.transitions.pdf[speech_transitions(model.transitions, silence)]] = True
    if not is_speech.any():
        raise VtlnError("every phone of the model is listed as silence; check phones/silence.csl")
    weights = mixtures.weights * np.repeat(np.where(is_speech, sizes, 1e-12), sizes)
    gmm = Gmm(weights / weights.sum(), mixtures.means - constant, mixtures.variances)
    return SingleGaussians(gmm.merged(first)) if options.merge_mixtures else PdfMixtures(gmm, first)


def tree_signature(transitions: TransitionModel) -> str:
    """Equal for models whose alignments mean the same."""
    return hashlib.sha256(transitions.tuples.astype("<i4").tobytes()).hexdigest()[:16]


def vowel_classes(names: Mapping[int, str], vowels: str) -> dict[int, str]:
    """Each vowel phone's class: its name without stress (`AH0`) or word position (`AH_B`), in any case."""

    def unplaced(name: str) -> str:
        return re.sub(r"_[BEIS]$", "", name)

    def bare(name: str) -> str:
        return re.sub(r"(?<=.)[0-9]$", "", unplaced(name))

    if vowels:
        wanted = set(re.split(r"[,\s]+", vowels))
        found = {
            phone: form(name)
            for form in (str, unplaced, bare)
            for phone, name in names.items()
            if form(name) in wanted
        }
    else:
        wanted = set(_ARPABET_AND_TIMIT_VOWELS.split(","))
        found = {phone: bare(name).upper() for phone, name in names.items() if bare(name).upper() in wanted}
    if not found:
        raise VtlnError(
            "phones.txt has none of the vowels that were looked for; name them with --vowels=a,e,i"
        )
    return found


class LabelReader:
    """`Corpus.read_labels` for a table of alignments or of posteriors over transition-ids."""

    def __init__(
        self, table: Table[Any], transitions: TransitionModel, silence: Collection[int], model_name: str
    ) -> None:
        self._table, self._transitions, self._model_name = table, transitions, model_name
        self._is_speech = speech_transitions(transitions, silence)
        self._vowel: Array | None = None
        # Where a step of a path starts and ends: 0 between phones. Silence is not followed.
        place = (transitions.state.max() + 2) * transitions.phone
        self._from = np.where(self._is_speech & (transitions.state > 0), place + transitions.state, 0)
        self._to = np.where(self._is_speech & (transitions.next_state > 0), place + transitions.next_state, 0)
        self._is_step = ~transitions.is_self_loop

    def mark_vowels(self, class_of_phone: Mapping[int, str], classes: list[str]) -> None:
        index = {phone: classes.index(name) for phone, name in class_of_phone.items() if name in classes}
        if not index:
            raise VtlnError(f"phones.txt has none of the reference's vowels ({' '.join(classes)})")
        self._vowel = np.array([index.get(phone, -1) for phone in self._transitions.phone.tolist()])

    def __call__(self, key: str, num_frames: int) -> Labels:
        record = self._table.get(key)
        if record is None:
            raise MissingUtterance(f"it is not in {self._table.name}")
        counts, ids, weights = record if isinstance(record, tuple) else (record, record, None)
        if len(ids) and not 0 < ids.min() <= ids.max() < len(self._is_speech):
            raise VtlnError(
                f"{self._table.name}: {key} has transition-ids that {self._model_name} lacks; "
                "the alignments come from another model"
            )
        if len(counts) != num_frames:
            raise BadUtterance(f"it has {num_frames} frames but its alignment has {len(counts)}")
        if weights is None:
            path = ids
            rows = kept = np.flatnonzero(self._is_speech[ids])
        else:
            frames, path, sure = (
                frame_of_entry(counts),
                np.zeros(num_frames, np.intp),
                np.abs(weights - 1) < 1e-3,
            )
            path[frames[sure]] = ids[sure]
            kept = np.flatnonzero(self._is_speech[ids] & (weights > 0))
            rows, weights = frames[kept], weights[kept]
        steps = path[self._is_step[path]]  # 0, which fits anything, where posteriors are in doubt
        if (steps[:-1] * steps[1:])[self._to[steps[:-1]] != self._from[steps[1:]]].any():
            raise BadUtterance(
                f"its labels are no path through {self._model_name}, so they are from another model"
            )
        ids = ids[kept]
        return Labels(
            rows, self._transitions.pdf[ids], weights, None if self._vowel is None else self._vowel[ids]
        )
