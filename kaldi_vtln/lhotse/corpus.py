"""Cuts as the corpus that estimation works on. They are iterated once, so any lazy set will do."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial

import numpy as np
from lhotse.cut import Cut, MonoCut

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi.text import kaldi_sorted
from kaldi_vtln.lhotse.extractors import Describer
from kaldi_vtln.lhotse.faults import checked_cuts
from kaldi_vtln.lhotse.features import FeatureSource, stored_features
from kaldi_vtln.lhotse.marks import is_normalised
from kaldi_vtln.lhotse.spans import Span, solo_rows, spans_of, speaker_facts
from kaldi_vtln.progress import log
from kaldi_vtln.workflows.corpus import Corpus

_Piece = Callable[[], Array]
_SHORTEST_SECONDS = 0.025  # extractors fail on less than a frame, which cutting into windows can leave


class _Spill:
    """An unnamed temporary file, for frames that are costly to get again: training reads each many times."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def keep(self, feats: Array) -> _Piece:
        piece = partial(self._read, self._file.tell(), feats.nbytes, feats.shape)
        try:
            self._file.write(feats.tobytes())
            self._file.flush()
        except OSError as error:
            raise VtlnError(
                f"cannot keep features in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR"
            ) from error
        return piece

    def _read(self, offset: int, size: int, shape: tuple[int, ...]) -> Array:
        """Forked workers share the file's position, so it is not used."""
        return np.frombuffer(os.pread(self._file.fileno(), size, offset), np.float32).reshape(shape)


def _stored_rows(cut: Cut, rows: slice) -> Array:
    return stored_features(cut)[rows]


def _pieces(cut: Cut, spans: list[Span], source: FeatureSource, spill: _Spill) -> list[_Piece]:
    source.check(cut)
    if not cut.has_features and cut.duration < _SHORTEST_SECONDS:
        return [partial(np.zeros, (0, source.front_end.dim), np.float32)] * len(spans)
    if isinstance(cut, MonoCut) and len(spans) == 1 and cut.has_features and not cut.is_in_memory:
        return [partial(_stored_rows, cut, spans[0].rows(cut.frame_shift))]
    feats, frame_shift = source.read(cut)
    return [spill.keep(feats[rows]) for rows in solo_rows(spans, len(feats), frame_shift)]


def cut_corpus(
    cuts: Iterable[Cut],
    describe: Callable[[Cut], Describer | None],
    stack: ExitStack,
    *,
    name: str = "the cut set",
    per_utt: bool = False,
    max_utts: int = 0,
    key_of: Callable[[str], str] = str,
) -> Corpus:
    """An utterance is a supervision, in however many cuts it lies, or a cut that has none.

    `describe` gives the extractor, from the first cut. `key_of` makes keys of speakers' and utterances' ids.
    """
    source, spill, warned = None, _Spill(stack), False
    seen: set[str] = set()
    utt2spk: dict[str, str] = {}
    pieces: dict[str, list[_Piece]] = defaultdict(list)
    facts: dict[str, dict[str, str | float]] = defaultdict(dict)
    for cut in checked_cuts(cuts, name):
        if cut.id in seen:
            raise VtlnError(f"{name} has two cuts with the id {cut.id}")
        seen.add(cut.id)
        if not (spans := spans_of(cut)):
            continue
        source = source or FeatureSource.of(describe(cut), cut)
        if not warned and (warned := is_normalised(cut)):
            log.warning("cut %s is already normalised; any warp found now is what that left", cut.id)
        for span, piece in zip(spans, _pieces(cut, spans, source, spill), strict=True):
            speaker, key = key_of(span.speaker), key_of(span.utterance)
            if utt2spk.get(key, speaker) != speaker and not per_utt:
                key = f"{speaker}/{key}"
            if utt2spk.setdefault(key, speaker) != speaker and span.has_speaker:
                raise VtlnError(f"{name}: supervisions of {utt2spk[key]} and {speaker} share the id {key}")
            pieces[key].append(piece)
            facts[speaker] |= speaker_facts(span)
    if source is None:
        raise VtlnError(f"{name} has nothing but padding")
    spk2utt: dict[str, list[str]] = defaultdict(list)
    for key in kaldi_sorted(utt2spk):
        spk2utt[utt2spk[key]].append(key)

    def read(key: str) -> Array:
        return np.concatenate([piece() for piece in pieces[key]])

    corpus = Corpus(name, dict(spk2utt), read, per_utt=per_utt, max_utts=max_utts, facts=dict(facts))
    corpus.header = {"extractor": source.setup.to_dict()} if source.setup else {}
    corpus.fit_front_end(
        source.front_end, "the front end", pitch_dims=0, remedy="give the extractor that made these features"
    )
    return corpus
