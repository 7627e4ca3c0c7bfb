"""`fit` and `estimate` on cuts."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from lhotse.cut import Cut

from kaldi_vtln.api.model import Model
from kaldi_vtln.api.reference import Reference, check_reference, is_saved_reference, training_options
from kaldi_vtln.api.towards import changed_options
from kaldi_vtln.api.transforms import Transforms
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.lhotse.cut_dataset import cut_corpus
from kaldi_vtln.lhotse.extractors import (
    FROM_KALDI,
    ExtractorLike,
    front_end_of,
    stored_type,
    with_known_pitch,
    with_pitch_of,
)
from kaldi_vtln.options import Options
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.training.trainer import Training


def _described(extractor: ExtractorLike | None, first: Cut) -> ExtractorLike | None:
    imported = isinstance(extractor, FrontEnd) and first.has_features and stored_type(first) == FROM_KALDI
    return with_pitch_of(first, extractor) if imported and extractor else extractor


def fit(
    cuts: Iterable[Cut], extractor: ExtractorLike | None = None, *, num_workers: int = 1, **options: Any
) -> Reference:
    """Learn the average voice of the cuts' speakers.

    Args:
        cuts: A `CutSet`, or any finite iterable of cuts.
        extractor: It describes the stored features, and computes those of cuts that have none. Without it,
            stored features are taken to have lhotse's default config.
        num_workers: Processes to fork.
        **options: Those of `kaldi_vtln.fit`.

    Returns:
        The `Reference`.

    Example:
        voice = vtln.fit(cuts, Fbank(), num_gauss=16)
    """
    chosen, train_options = training_options(options)
    with ExitStack() as stack:
        corpus = cut_corpus(cuts, partial(_described, extractor), stack, Scope(max_utts=chosen.max_utts))
        return Reference(Training.start(corpus, chosen, train_options).finish(corpus, num_workers))


def estimate(
    cuts: Iterable[Cut],
    reference: Reference | Model | Path | str,
    extractor: ExtractorLike | None = None,
    *,
    per_utt: bool = False,
    num_workers: int = 1,
    **options: Any,
) -> Transforms:
    """Find a transform for each supervision's speaker, or for each cut that has none.

    Args:
        cuts: A `CutSet`, or any finite iterable of cuts.
        reference: The target. It may name a built-in voice, or the directory that `evaluate` wrote.
        extractor: As for `fit`. With a `Reference` or a `Model`, stored features need none.
        per_utt: Give each supervision its own transform.
        num_workers: Processes to fork.
        **options: Those of `Reference.estimate`.

    Returns:
        The `Transforms`.

    Example:
        warps = vtln.estimate(cuts, "adults", Fbank()).warps
    """
    if isinstance(reference, (str, Path)):
        reference = Reference.load(reference) if is_saved_reference(reference) else str(reference)
    if isinstance(reference, str) or (isinstance(reference, Reference) and reference.model.tuning):
        scope = Scope(per_utt, changed_options(options, Options())[0].max_utts)
        with ExitStack() as stack:
            corpus = cut_corpus(cuts, partial(_described, extractor), stack, scope)
            voice = (
                Reference.built_in(reference, corpus.front_end) if isinstance(reference, str) else reference
            )
            return voice.estimate_corpus(corpus, voice.options(**options), num_workers)
    if not isinstance(reference, Model):
        check_reference(reference)
    chosen = reference.options(**options)
    if extractor is not None:
        extractor = with_known_pitch(extractor, reference.front_end)
        given = front_end_of(extractor, reference.front_end.sample_rate_hz)
        if isinstance(reference, Reference):
            reference.model.for_features(given, "the reference")
        elif differences := given.differences(reference.front_end):
            raise VtlnError(f"the model is for another front end ({'; '.join(differences)})")
    described = reference.front_end if extractor is None else extractor
    with ExitStack() as stack:
        corpus = cut_corpus(cuts, lambda _: described, stack, Scope(per_utt, chosen.max_utts))
        return reference.estimate_corpus(corpus, chosen, num_workers)
