"""The curve for speech with no labels: its likelihood in one band, which is fixed on the target's side.

A whole spectrum cannot be compared at a small child's warp, because the top of the target's has no
counterpart in the recording. So a band that every warp can supply is read at `f / warp`, with no knee. It
fades out at the top, so that little changes when a codec or a filter takes that away.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import Curve, novel_share_of, polynomial_weights, prior_curve, summed
from kaldi_vtln.features.front_end import FrontEnd, cosine_basis, hz_to_mel
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.target import SpectralModel, TargetView
from kaldi_vtln.warp.interpolation import bli

EVIDENCE_SCALE = 0.04  # as in `Gaussians`
_BAND_HZ, _FADING_SHARE = (80.0, 4400.0), 0.25
_BREAK_HZ = 1200.0  # of the band's own scale, where mel has 700: this follows formants more than pitch
_POINTS, _MOST_CEPS = 64, 10
_COARSE_STEP, _FINE_STEPS = 0.075, 3  # in log warp; and how many fine steps make one
_FEW_FRAMES, _MORE_FRAMES, _CLEAR_LEAD = 200, 800, 0.15  # few are enough if each gives one peak such a lead
_FINE_FRAMES = 3000
CLEAR_MARGIN = 0.2  # of a `Match`
_LEAST_VARIANCE = 0.04  # a Gaussian that learned a few frames by heart would reject all others
_LOG_FLOOR = -70.0  # of a density, so that a frame unlike any speech has no say
_FRAMES_AT_ONCE = 3072
_FEWEST_GAUSSIANS = 16  # the band is brought to variance 1 at each warp, so fewer give it false peaks


class Window(NamedTuple):
    """The band that is scored, and how many of its cepstra."""

    low_hz: float
    high_hz: float
    num_ceps: int

    @classmethod
    def within(cls, front_end: FrontEnd) -> "Window":
        """As much as a target with this front end knows. More cepstra than it resolves would be redundant."""
        (low, high), edges = front_end.band_hz, front_end.edges_mel
        if low < _BAND_HZ[1] / 2:
            low, high = max(low, min(_BAND_HZ[0], high / 2)), min(high, _BAND_HZ[1])
        share = min(1.0, float((hz_to_mel(high) - hz_to_mel(low)) / (edges[-2] - edges[1])))
        resolved = share * (front_end.num_ceps if front_end.is_cepstral else front_end.num_mel_bins)
        return cls(low, high, min(max(round(resolved), 2), _MOST_CEPS))

    def readings(self, front_end: FrontEnd, warps: Array) -> Array:
        """`(W, K, D)`: from features to the band's cepstra at each warp. Past an edge, the edge is read."""
        places = (np.arange(_POINTS) + 0.5) / _POINTS
        low, high = np.log1p(np.array([self.low_hz, self.high_hz]) / _BREAK_HZ)
        hz = _BREAK_HZ * np.expm1(low + places * (high - low))
        fade = np.sin(np.pi / 2 * np.minimum((1 - places) / _FADING_SHARE, 1)) ** 2
        basis = cosine_basis(np.arange(_POINTS), _POINTS).T[: self.num_ceps] * fade
        basis[1:] -= np.outer(basis[1:].sum(1), fade / fade.sum())  # only the first follows the level
        size, positions = front_end.num_mel_bins, front_end.positions(hz_to_mel(hz / warps[:, None]))
        rows = (
            front_end.to_log_power * basis @ bli(positions.clip(-0.5, size - 1), size) @ front_end.to_channels
        )
        if front_end.is_cepstral and front_end.energy_column is not None:  # the channels then have no level
            rows[:, 0] = np.eye(front_end.dim)[front_end.energy_column]
        return rows


@dataclass(frozen=True, eq=False)
class BandGaussians:
    """A target's Gaussians over a window's K cepstra and their deltas, with mean 0 and variance 1."""

    window: Window
    gmm: Gmm
    variances: Array  # `(B, K)`, before they were scaled to 1

    @property
    def places_voices(self) -> bool:
        """Whether there are enough Gaussians for the curve to be trusted. Fewer still tell speech from noise."""
        return len(self.gmm.weights) >= _FEWEST_GAUSSIANS


@lru_cache(8)
def band_gaussians(model: SpectralModel) -> BandGaussians:
    """Read a target's mixture in the window that its front end allows."""
    gmm, front_end, blocks, unknown = model.gmm, model.front_end, model.blocks, model.unknown
    window = Window.within(front_end)
    (reading,) = window.readings(front_end, np.ones(1))
    matrix, weights = np.concatenate(reading @ blocks), gmm.weights / gmm.weights.sum()
    means, variances = (gmm.means - weights @ gmm.means) @ matrix.T, gmm.variances @ matrix.T**2 + 1e-10
    if unknown is not None:
        variances += np.maximum((reading @ unknown * reading).sum(-1).ravel(), 0)
    total = weights @ (variances + means**2)
    scaled = Gmm(weights, means / np.sqrt(total), np.maximum(variances / total, _LEAST_VARIANCE))
    return BandGaussians(window, scaled, total.reshape(len(blocks), -1))


class Match(NamedTuple):
    """How a speaker's frames compare with the target in the band."""

    curve: Array  # `(W,)`
    warp: float  # about where it peaks
    fit: float  # there: the log-likelihood less that under one Gaussian of their own, a frame and dimension
    spreads: Array  # `(B, K)`, there: their standard deviations over the target's
    lead: float  # a frame's log-likelihood there, over that at any other peak that is nearer 1
    margin: float  # the same over a close second peak on either side, or infinite


@dataclass(frozen=True, eq=False, kw_only=True)
class BandCurve(Curve):
    """The fixed band's curve. The checks judge the speaker by its match, and may have the matcher look again."""

    match: Match
    matcher: "BandMatcher"


class FixedBand:
    """The source of evidence that scores a sample of the speech in the fixed band."""

    def __init__(self, view: TargetView) -> None:
        self._matcher = None
        if model := view.target.spectral_model:
            front_end = view.features.spectra.front_end
            self._matcher = BandMatcher(band_gaussians(model), front_end, view.target.options)

    def __call__(self, speech: AnalysedSpeech, earlier: Sequence[Curve]) -> BandCurve | None:
        """Score the speech. The earlier curves guide the search for the peak, and are no part of the result."""
        if not (self._matcher and speech.sample and speech.sample.total):
            return None
        matcher, share = self._matcher, novel_share_of(earlier)
        match = matcher.match(speech.sample, summed(earlier, matcher.grid) / share if earlier else None)
        weight = share if matcher.gaussians.places_voices else 0.0
        return BandCurve(match.curve, weight, match=match, matcher=matcher)


def band_curve_in(curves: Iterable[Curve]) -> BandCurve | None:
    """Pick the fixed band's curve out of a speaker's curves. Labelled speech and silence have none."""
    return next((curve for curve in curves if isinstance(curve, BandCurve)), None)


class BandMatcher:
    """Scores `Sample.spectra` that have this front end, at a few warps and then at more round the best."""

    def __init__(self, gaussians: BandGaussians, front_end: FrontEnd, options: Options) -> None:
        self.gaussians, self.front_end, self.grid, self._options = gaussians, front_end, options.grid, options
        grid, gmm, size = options.grid, gaussians.gmm, gaussians.window.num_ceps
        steps = _FINE_STEPS * max(1, math.ceil(math.log(grid[-1] / grid[0]) / _COARSE_STEP))
        self._warps = np.geomspace(grid[0], grid[-1], steps + 1)
        self._readings = gaussians.window.readings(front_end, self._warps)
        self._unwarped = gaussians.window.readings(front_end, np.ones(1))
        self._prior = prior_curve(self._warps, options.warp_prior)
        self._coarse = np.arange(0, steps + 1, _FINE_STEPS)
        self._grid_places = steps * np.log(grid / grid[0]) / math.log(grid[-1] / grid[0])
        self._to_fine, self._to_grid = (
            polynomial_weights(places / _FINE_STEPS, len(self._coarse))
            for places in (np.arange(steps + 1), self._grid_places)
        )
        ones = np.ones(len(gmm.weights), np.float32)
        self._values = np.vstack([gmm.scaled_means.T[:size], gmm.precisions.T[:size], ones])

    def match(self, sample: Sample, known: Array | None = None) -> Match:
        """`known` is a curve from other evidence. It guides the search, and is no part of the result's."""
        weight = EVIDENCE_SCALE * sample.total * self.front_end.frame_weight
        frames = self._columns(sample, len(sample.phases) if self._options.exhaustive else _FINE_FRAMES)
        covariance = _covariance(frames)

        def scores(readings: Array, some: Array) -> Array:
            return self._scores(readings, some, covariance)

        for most in (_FEW_FRAMES, _MORE_FRAMES):
            some = self._columns(sample, most)
            coarse = scores(self._readings[self._coarse], some)
            if some.shape[-1] == len(sample.phases) or _lead(coarse) > _CLEAR_LEAD:
                break
        rough, last = self._to_fine @ coarse, len(self._warps) - 1
        fine, others = np.full(last + 1, -np.inf), 0 * rough
        if known is not None:
            others = np.interp(self._warps, self.grid, known) / weight
        prior = self._prior / weight + others
        best = int((rough + prior).argmax())
        while True:
            middle = min(max(best, 1), last - 1)
            three = np.arange(middle - 1, middle + 2)
            if not len(new := three[fine[three] == -np.inf]):
                break
            fine[new] = scores(self._readings[new], frames)
            best = int((fine + prior).argmax())
        near = np.clip(self._grid_places - middle, -2, 2)
        below, at, above = (fine - rough)[three]
        curve = self._to_grid @ coarse + at + near * (above - below + near * (above + below - 2 * at)) / 2
        spreads = np.sqrt(_variances(self._readings[best], covariance) / self.gaussians.variances)
        rough = rough + others
        warp, peaks = float(self._warps[best]), 1 + np.flatnonzero(np.diff(np.sign(np.diff(rough))) < 0)
        rivals = peaks[(np.abs(peaks - best) > 2 * _FINE_STEPS) & (self._prior[peaks] > self._prior[best])]
        lead = float(rough[best] - rough[rivals].max(initial=-np.inf))
        margin = _margin(rough, best, lambda places: scores(self._readings[places], frames) + others[places])
        return Match(weight * curve, warp, self._fit(fine[best]), spreads, lead, margin)

    def best_fit(self, sample: Sample, readings: Array, most: int) -> float:
        """Over other `readings` `(W, K, D)` of about so many of the frames."""
        frames = self._columns(sample, most)
        return self._fit(self._scores(readings, frames, _covariance(frames)).max())

    def unwarped_score(self, spectra: Array) -> float:
        """The log score of frames `(T, B * D)` as they are, for those that were warped another way."""
        frames = self._in_blocks(spectra)
        weight = EVIDENCE_SCALE * len(spectra) * self.front_end.frame_weight
        return weight * float(self._scores(self._unwarped, frames, _covariance(frames))[0])

    def _fit(self, score: float) -> float:
        return float(score / self.gaussians.variances.size + 0.5 * np.log(2 * np.pi * np.e))

    def _in_blocks(self, spectra: Array) -> Array:
        """`(B, D, T)`."""
        return spectra.T.reshape(-1, self.front_end.dim, len(spectra))

    def _columns(self, sample: Sample, most: int) -> Array:
        return self._in_blocks(sample.spectra_of(most))

    def _scores(self, readings: Array, frames: Array, covariance: Array) -> Array:
        """`(W,)`: a frame's mean log-likelihood, at the target's variances and after EM's step to an offset.

        Otherwise the warp that shrinks the frames most would win, and a few words would have a poor mean.
        """
        variances, gmm = _variances(readings, covariance), self.gaussians.gmm
        scaled = (readings[:, None] / np.sqrt(variances)[..., None]).astype(np.float32)
        (num_warps, blocks, size, _), length = scaled.shape, frames.shape[-1]
        totals, slopes, bends = np.zeros(num_warps), *np.zeros((2, num_warps, size))
        together, dim = max(1, _FRAMES_AT_ONCE // length), blocks * size
        for start in range(0, length, _FRAMES_AT_ONCE):
            some = frames[..., start : start + _FRAMES_AT_ONCE]
            for first in range(0, num_warps, together):
                here = slice(first, first + together)
                terms = np.empty((len(scaled[here]), 2 * dim + 1, some.shape[-1]), np.float32)
                terms[:, :dim], terms[:, -1] = (scaled[here] @ some).reshape(len(terms), dim, -1), 1
                np.square(terms[:, :dim], out=terms[:, dim:-1])
                densities = gmm.coefficients @ terms
                sums = self._values @ np.exp(
                    densities.clip(_LOG_FLOOR, -_LOG_FLOOR, out=densities), out=densities
                )
                totals[here] += np.log(sums[:, -1]).sum(1)
                shares = (1 / sums[:, -1])[..., None]
                sums[:, :size] -= terms[:, :size] * sums[:, size:-1]
                slope, bend = np.split((sums[:, :-1] @ shares)[..., 0], 2, axis=1)
                slopes[here] += slope
                bends[here] += bend
        gains = 0.5 * (slopes**2 / bends).sum(1)
        return (totals + gains) / length


def _covariance(frames: Array) -> Array:
    """`(B, D, D)`, about 0."""
    return (frames @ frames.swapaxes(1, 2)).astype(float) / frames.shape[-1]


def _variances(readings: Array, covariance: Array) -> Array:
    """`(..., B, K)`; a little above zero for features that are constant."""
    readings = readings[..., None, :, :]
    return np.maximum((readings @ covariance * readings).sum(-1), 1e-8)


def _lead(scores: Array) -> float:
    """Of the best, over all but its neighbours."""
    others = scores[np.abs(np.arange(len(scores)) - scores.argmax()) > 2]
    return float(scores.max() - others.max(initial=-np.inf))


def _margin(rough: Array, best: int, exact: Callable[[list[int]], Array]) -> float:
    """Over a close second peak. The `rough` scores of the fine steps may hide the dip before it."""
    distant = np.where(np.abs(np.arange(len(rough)) - best) < 2 * _FINE_STEPS, -np.inf, rough)
    if rough[best] - distant.max() >= CLEAR_MARGIN:
        return np.inf
    far = int(distant.argmax())
    top, between, other = exact([best, (best + far) // 2, far])
    return float(top - other) if between < other else np.inf
