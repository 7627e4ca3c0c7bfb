"""Making a dataset of cuts. They are iterated only once, so any lazy set will do."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
from lhotse.cut import Cut, MonoCut, MultiCut

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.keys import by_speaker
from kaldi_vtln.lhotse.applied import is_normalised
from kaldi_vtln.lhotse.cut_features import CutFeatures
from kaldi_vtln.lhotse.extractors import FROM_KALDI, ExtractorLike, stored_type
from kaldi_vtln.lhotse.faults import checked_cuts
from kaldi_vtln.lhotse.spans import Span, solo_rows, spans_of, speaker_info_of
from kaldi_vtln.lhotse.storage import stored_features
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import Contents, FeatureConfig, Provenance, Readers, Scope
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.speech.utterances import SpeakerInfo
from kaldi_vtln.spool import Spool

_Piece = Callable[[], Array]  # reads the features of the part of an utterance that lies in one cut
# Extractors fail on less than a frame, which cutting into windows can leave. This is not tuned: it is the
# usual length of a frame.
_SHORTEST_SECONDS = 0.025


def _stored_rows(cut: Cut, rows: slice) -> Array:
    return stored_features(cut)[rows]


def _highest_hz(cut: Cut) -> float:
    """Find the highest frequency that a cut's audio can hold after lhotse has resampled it.

    Upsampled audio holds less than its rate says. The result is infinite if nothing is known to limit it.
    """
    if not isinstance(cut, (MonoCut, MultiCut)) or not cut.has_recording:
        return np.inf
    highest = np.inf
    for each in cut.recording.transforms or []:
        name, given = (
            (each["name"], each["kwargs"]) if isinstance(each, dict) else (type(each).__name__, vars(each))
        )
        if name == "Resample":
            highest = min(highest, given["source_sampling_rate"] / 2, given["target_sampling_rate"] / 2)
        elif name == "Speed":
            highest *= given["factor"]
    return highest


def _with_span(known: SpeakerInfo, span: Span, cut: Cut) -> SpeakerInfo:
    """Add what one more span says of its speaker to what is known of them."""
    said = speaker_info_of(span)
    age = known.age if said.age is None else said.age
    return SpeakerInfo(said.sex or known.sex, age, max(known.highest_hz, _highest_hz(cut)))


def _pieces(cut: Cut, spans: list[Span], source: CutFeatures, spool: Spool, aligned: bool) -> list[_Piece]:
    """Make a reader of features for each span of a cut.

    Frames in which speakers overlap are left out, unless there are alignments, which have a label for every
    frame. Features that are costly to get again are kept in `spool`.
    """
    source.check(cut)
    if not cut.has_features and cut.duration < _SHORTEST_SECONDS:
        return [partial(np.zeros, (0, source.front_end.dim), np.float32)] * len(spans)
    if isinstance(cut, MonoCut) and len(spans) == 1 and cut.has_features and not cut.is_in_memory:
        return [partial(_stored_rows, cut, spans[0].rows(cut.frame_shift))]
    feats, frame_shift = source.read(cut)
    chosen = (
        [span.rows(frame_shift) for span in spans] if aligned else solo_rows(spans, len(feats), frame_shift)
    )
    return [partial(spool.get, spool.put(feats[rows])) for rows in chosen]


def cut_dataset(
    cuts: Iterable[Cut],
    describe: Callable[[Cut], ExtractorLike | None],
    stack: ExitStack,
    scope: Scope,
    name: str = "the cut set",
    key_of: Callable[[str], str] = str,
    kaldi_snips: Callable[[], bool] = lambda: True,
) -> Dataset:
    """Make a dataset in which an utterance is a supervision, or a cut that has none.

    A supervision that lies in several cuts is still one utterance.

    Args:
        cuts: Any finite iterable of cuts.
        describe: Gives the extractor, from the first cut.
        stack: Closes the temporary file of features, once the dataset is no longer needed.
        scope: Which utterances are used, whether each gets its own transform, and any labels.
        name: What errors call the cuts.
        key_of: Turns the id of a speaker or an utterance into its key.
        kaldi_snips: Says whether features imported from Kaldi were made with `--snip-edges`.
    """
    source, spool, warned = None, stack.enter_context(closing(Spool())), False
    from_lhotse = False
    seen: set[str] = set()
    utt2spk: dict[str, str] = {}
    pieces: dict[str, list[tuple[float, _Piece]]] = defaultdict(list)
    speakers: dict[str, SpeakerInfo] = {}
    for cut in checked_cuts(cuts, name):
        if cut.id in seen:
            raise VtlnError(f"{name} has two cuts with the id {cut.id}")
        seen.add(cut.id)
        if not (spans := spans_of(cut)):
            continue
        source = source or CutFeatures.of(describe(cut), cut)
        if not warned and (warned := is_normalised(cut)):
            log.warning("cut %s is already normalised; any warp found now is what that left", cut.id)
        from_lhotse = from_lhotse or not cut.has_features or stored_type(cut) != FROM_KALDI
        for span, piece in zip(spans, _pieces(cut, spans, source, spool, bool(scope.labels)), strict=True):
            speaker, key = key_of(span.speaker), key_of(span.utterance)
            if utt2spk.get(key, speaker) != speaker and not scope.per_utt:
                key = f"{speaker}/{key}"
            if utt2spk.setdefault(key, speaker) != speaker and span.has_speaker:
                raise VtlnError(f"{name}: supervisions of {utt2spk[key]} and {speaker} share the id {key}")
            pieces[key].append((span.elapsed, piece))
            speakers[speaker] = _with_span(speakers.get(speaker, SpeakerInfo(highest_hz=0)), span, cut)
    if source is None:
        raise VtlnError(f"{name} has nothing but padding")

    def read(key: str) -> Array:
        return np.concatenate([piece() for _, piece in sorted(pieces[key], key=lambda each: each[0])])

    config = FeatureConfig(
        source.front_end, "the front end", remedy="give the extractor that made these features"
    )
    provenance = Provenance(
        unsnipped=from_lhotse or not kaldi_snips(),
        extractor=source.config.to_dict() if source.config else None,
    )
    contents = Contents(name, by_speaker(utt2spk), Readers(read), speakers=speakers, provenance=provenance)
    return Dataset(contents, config, scope)
