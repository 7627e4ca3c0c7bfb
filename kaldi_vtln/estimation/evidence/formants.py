"""The warp from formants, in closed form (Lincoln, Cox and Ringland, 1997, section 2.2).

The numbers of equations are that paper's.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.curves import curve_peaked_at
from kaldi_vtln.estimation.evidence.search import SearchModel, TrainedSoFar
from kaldi_vtln.features.lpc import default_order, first_formants_hz
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.speech.bursts import levels, loudest_rows
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.search_models import FormantModel
from kaldi_vtln.targets.target import TargetView

_BIN_HZ = 10.0  # the width of a bin in the histograms of formants
_NUM_BINS = 400  # a frame whose F2 lies above the last bin is not used

# No tuning is recorded for these. docs/experiments.md gives the search's error rates on AN4.
_MIN_FRAMES = 20  # frames that a vowel needs in order to be modelled
_MIN_DEVIATION_HZ = 20.0  # the floor of a Gaussian's standard deviation
_UNLABELLED_SHARE = 0.43  # with no labels, this share of the speech, the loudest, is taken for vowels
_EM_ITERS = 100  # iterations, if a formant has more than one Gaussian
_VOWEL_FRAMES = 10  # frames, at the usual shift, that count as one independent measurement of the warp
_LEAST_SPREAD = 0.05  # in warp: the least standard deviation of one such measurement


def _formants(speech: AnalysedSpeech, lpc_order: int) -> Iterator[tuple[Array, Array | None, Array]]:
    """Measure F1 and F2 in a speaker's vowels, a block of frames at a time.

    Each block has the formants `(T, 2)` in Hz, the vowels `(T,)` or None if there are no labels, and the
    frames' weights `(T,)`.
    """
    for utterance in speech.speaker.utterances():
        labels, vowels, front_end = utterance.labels, None, utterance.extractor.front_end
        if labels.vowels is not None:
            is_vowel = labels.vowels >= 0
            rows, vowels = labels.rows[is_vowel], labels.vowels[is_vowel]
            weights = np.ones(len(rows)) if labels.weights is None else labels.weights[is_vowel]
        else:
            rows = speech.rows_of(utterance)
            if len(rows):
                rows = rows[loudest_rows(levels(utterance.feats[rows], front_end), _UNLABELLED_SHARE)]
            weights = np.ones(len(rows))
        for block, frames, _ in utterance.windowed_frames():
            here = np.flatnonzero((block.start <= rows) & (rows < block.stop))
            hz = first_formants_hz(
                frames[rows[here] - block.start], order=lpc_order, sample_rate_hz=front_end.sample_rate_hz
            )
            found = hz[:, 1] < _BIN_HZ * _NUM_BINS
            yield hz[found], None if vowels is None else vowels[here[found]], weights[here[found]]


def _lpc_order(trained: TrainedSoFar) -> int:
    reference = trained.reference
    return reference.train_options.lpc_order or default_order(reference.front_end.sample_rate_hz)


def _histograms(trained: TrainedSoFar, speeches: Iterable[AnalysedSpeech]) -> dict[str, Array]:
    """Count each vowel's F1 and F2 in histograms `(V, 2, bins)`.

    Histograms add across jobs, and can be fitted with any number of Gaussians.
    """
    counts = np.zeros((len(trained.vowels), 2, _NUM_BINS))
    for speech in speeches:
        for hz, vowels, weights in _formants(speech, _lpc_order(trained)):
            if vowels is not None:
                bins = (hz / _BIN_HZ).astype(int)
                np.add.at(counts, (vowels[:, None], np.arange(2), bins), weights[:, None])
    return {"histograms": counts}


def _density(hz: Array, means: Array, deviations: Array) -> Array:
    """Compute a Gaussian's density, without its constant factor and floored above zero."""
    return np.exp(-0.5 * np.minimum(((hz - means) / deviations) ** 2, 200)) / deviations


def _fit(trained: TrainedSoFar, stats: Mapping[str, Array]) -> FormantModel:
    """Fit a mixture of Gaussians to the histogram of each vowel's F1 and F2, by EM."""
    histograms, num_mixtures = stats["histograms"], trained.reference.train_options.formant_mixtures
    totals = histograms[:, 0].sum(1)
    priors = np.where(totals >= _MIN_FRAMES, totals, 0)
    if not priors.any():
        raise VtlnError(f"no vowel has {_MIN_FRAMES} frames with two formants; check the audio and `vowels`")
    hz = (np.arange(_NUM_BINS) + 0.5) * _BIN_HZ
    counts = histograms[:, :, None] + 1e-9
    ranks = (counts.cumsum(-1) - counts / 2) / counts.sum(-1, keepdims=True)
    shares = (ranks * num_mixtures).astype(int) == np.arange(num_mixtures)[:, None]  # starts from quantiles
    for _ in range(_EM_ITERS if num_mixtures > 1 else 1):
        mass = shares * counts + 1e-12
        sizes = mass.sum(-1, keepdims=True)
        means = (mass * hz).sum(-1, keepdims=True) / sizes
        deviations = np.sqrt((mass * (hz - means) ** 2).sum(-1, keepdims=True) / sizes)
        deviations, weights = np.maximum(deviations, _MIN_DEVIATION_HZ), sizes / sizes.sum(2, keepdims=True)
        shares = weights * _density(hz, means, deviations)
        shares /= shares.sum(2, keepdims=True)
    parts = weights[..., 0], means[..., 0], deviations[..., 0]
    return FormantModel(
        np.array(trained.vowels), priors / priors.sum(), *parts, np.array(_lpc_order(trained))
    )


FORMANTS = SearchModel("formants", _histograms, _fit, needs_vowels=True)


def frame_factors(model: FormantModel, hz: Array, vowels: Array) -> tuple[Array, Array]:
    """Compute each frame's warp by equation 7, and the likelihood that its formants reach at that warp.

    `hz` `(T, 2)` has F1 and F2. Both results are `(T, K, K)`, for each pair of a Gaussian of F1 and one of
    F2.
    """
    f1, f2 = hz[:, 0, None, None], hz[:, 1, None, None]
    parts = model.weights[vowels], model.means_hz[vowels], model.deviations_hz[vowels]
    w1, m1, s1 = (part[:, 0, :, None] for part in parts)
    w2, m2, s2 = (part[:, 1, None, :] for part in parts)
    factors = (f1 * m1 / s1**2 + f2 * m2 / s2**2) / ((f1 / s1) ** 2 + (f2 / s2) ** 2)
    return factors, w1 * _density(factors * f1, m1, s1) * w2 * _density(factors * f2, m2, s2)


class FormantSearch:
    """The search that takes the likelihood-weighted mean of the frames' warps (equation 8).

    With no labels, every vowel is tried for each frame.
    """

    def __init__(self, view: TargetView) -> None:
        self._reference, self._options = cast(ReferenceModel, view.reference), view.target.options
        self._model = self._reference.search_models[FORMANTS.name]

    def __call__(self, speech: AnalysedSpeech) -> Array | None:
        model, low, high = self._model, self._options.min_warp, self._options.max_warp
        sums = np.zeros(4)  # likelihood-weighted sums of 1, the factor, its square, and the likelihood
        for hz, vowels, weights in _formants(speech, int(model.lpc_order)):
            if vowels is None:
                guesses = [(np.full(len(hz), vowel), prior) for vowel, prior in enumerate(model.priors)]
            else:
                guesses = [(vowels, model.priors[vowels] > 0)]
            for classes, prior in guesses:
                factors, likelihoods = frame_factors(model, hz, classes)
                # A factor outside the range comes from a root that is no formant, or from the wrong vowel.
                likelihoods *= (weights * prior)[:, None, None] * ((low <= factors) & (factors <= high))
                sums += [(likelihoods * each).sum() for each in (1, factors, factors**2, likelihoods)]
        if not sums[0] > 0:
            return None
        warp, square, weight = sums[1:] / sums[0]
        independent = max(
            1.0, sums[0] / max(weight, 1e-300) / self._reference.front_end.in_frames(_VOWEL_FRAMES)
        )
        uncertainty = np.sqrt(max(square - warp**2, _LEAST_SPREAD**2) / independent)
        return curve_peaked_at(self._options.grid, warp, uncertainty, prior=self._options.warp_prior)
