"""A model of how a recogniser's errors follow the warp, fitted to trials, and the tuning that it favours.

One trial is too noisy to compare with the next. So all of them fit one smooth model: a speaker's error rate
is their own constant, plus a curve over the voice that they were given, plus what each audio method costs for
the distance that it moved them. The weights have a Gaussian prior, whose width the trials choose.

A voice is described by its warp against the built-in adults. A speaker whose measured warp is `w`, and who is
warped by `a`, is given the voice `w / a`. A centre is a voice that speakers are moved towards.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

TRIED_AUDIO_METHODS = ("envelope", "resample")  # the keys of `AUDIO_METHODS` that the trials compare

# No measurement is recorded for the numbers below. docs/accuracy.md has what they achieve together.
CENTRE_RANGE = (0.79, 1.25)  # warps that the trials aim at, from a child's voice to a very large man's
_CENTRES = np.arange(0.8, 1.241, 0.02).round(2)  # warps that `Tuning.centre` may be
_STRENGTHS = (0.25, 0.5, 0.75, 1.0)  # shares of the way to the centre that `Tuning.strength` may be
_EDGES = np.arange(WARP_LIMITS[0], 1.501, 0.02).round(2)  # warps at which the voices left alone may end
_KNOTS = np.arange(-0.6, 0.41, 0.1)  # log warps at which the curve's Gaussian basis functions peak
_SCALE = 0.15  # in log warp: the standard deviation of those functions, and the unit of the other terms
_METHOD_SHARE = 0.3  # of the prior's width, for the costs and for what the audio methods do not share
_WIDTHS = np.logspace(-2, 2, 17)  # that the prior may have, in standard deviations of one word's noise
# Ratios of warp. Each speaker also stands for slightly different ones, which gives the edges a margin.
_NEIGHBOURS = np.exp([-0.025, 0, 0.025])


class Trials(NamedTuple):
    """The errors that a recogniser made on N speakers in P passes, each with other warps."""

    measured: Array  # `(N,)`: their warps against the built-in adults
    words: Array  # `(N,)`: how many words they said
    applied: Array  # `(N, P)`: the warps that they were given
    methods: Array  # `(P,)`: indices into `TRIED_AUDIO_METHODS`
    errors: Array  # `(N, P)`: counts of word errors

    def of(self, rows: Array) -> "Trials":
        """Select the trials of some of the speakers."""
        return Trials(
            self.measured[rows], self.words[rows], self.applied[rows], self.methods, self.errors[rows]
        )


def trial_warps(measured: Array, each_method: int) -> tuple[Array, Array]:
    """Plan the trials of N speakers with these measured warps, in `each_method` passes for each audio method.

    Each pass has its own part of `CENTRE_RANGE`. Steps of the golden ratio spread that part over the
    speakers, so that those with similar warps aim at different centres.

    Returns:
        The warps to apply `(N, P)`, and each pass's index into `TRIED_AUDIO_METHODS` `(P,)`.
    """
    ranks = np.argsort(np.argsort(measured, kind="stable"))[:, None]
    steps, methods = np.divmod(np.arange(each_method * len(TRIED_AUDIO_METHODS)), len(TRIED_AUDIO_METHODS))
    places = (steps + (0.5 + ranks * (5**0.5 - 1) / 2 + methods / len(TRIED_AUDIO_METHODS)) % 1) / each_method
    centres = CENTRE_RANGE[0] * (CENTRE_RANGE[1] / CENTRE_RANGE[0]) ** places
    return Tuning(1, 1, 1, 1).applied(measured[:, None] / centres), methods


def _curve(voices: Array) -> Array:
    """Evaluate the curve's basis at some log warps: a Gaussian at each knot, a line and a parabola."""
    scaled = voices[..., None] / _SCALE
    return np.concatenate([np.exp(-0.5 * (scaled - _KNOTS / _SCALE) ** 2) / 2, scaled / 2, scaled**2 / 2], -1)


def _features(measured: Array, applied: Array, methods: Array | int) -> Array:
    """Compute the regressors `(..., K)` for the change in error rate when speakers are warped.

    They are the change along the curve and the costs of the distance moved: once for all the audio methods,
    and once more for the method that is used. All are zero where the applied warp is 1.
    """
    voices, shifts = np.broadcast_arrays(np.log(measured), np.log(applied))
    change, steps = _curve(voices - shifts) - _curve(voices), shifts[..., None] / _SCALE
    costs = np.concatenate([steps, np.abs(steps), steps**2 / 2], -1)
    own = _METHOD_SHARE * np.concatenate([change, costs], -1)
    chosen = (np.asarray(np.equal(methods, place))[..., None] for place in range(len(TRIED_AUDIO_METHODS)))
    return np.concatenate([change, _METHOD_SHARE * costs, *(own * each for each in chosen)], -1)


class Response(NamedTuple):
    """A Bayesian linear regression of the change in a speaker's error rate on the warp that they get."""

    weights: Array  # `(K,)`: the posterior mean of the weights of `_features`
    spread: Array  # `(K, K)`: a square root of their covariance

    @classmethod
    def fit(cls, trials: Trials) -> "Response":
        """Fit the regression to some trials, with the prior width that has the best marginal likelihood.

        Each speaker's mean over the passes is removed, and each speaker is weighted by their number of words.
        """
        features = _features(trials.measured[:, None], trials.applied, trials.methods)
        rates, scales = trials.errors / trials.words[:, None], np.sqrt(trials.words)[:, None]
        x = ((features - features.mean(1, keepdims=True)) * scales[..., None]).reshape(rates.size, -1)
        y, freedom = ((rates - rates.mean(1, keepdims=True)) * scales).ravel(), rates.size - len(rates)
        values, vectors = np.linalg.eigh(x.T @ x)
        precisions, projected = values.clip(0) + _WIDTHS[:, None] ** -2, vectors.T @ (x.T @ y)
        noises = np.maximum(y @ y - (projected**2 / precisions).sum(1), 1e-12) / freedom
        best = np.argmin(freedom * np.log(noises) + np.log(precisions * _WIDTHS[:, None] ** 2).sum(1))
        return cls(
            vectors @ (projected / precisions[best]), vectors * np.sqrt(noises[best] / precisions[best])
        )

    def sure_gains(self, measured: Array, applied: Array, method: int) -> Array:
        """Predict the fall in each speaker's error rate, less one standard deviation of that prediction."""
        features = _features(measured, applied, method)
        return -features @ self.weights - np.linalg.norm(features @ self.spread, axis=-1)


def best_tuning(trials: Trials) -> Tuning:
    """Find the tuning that is surest to save the most errors, by a `Response` fitted to the trials.

    Voices that are not sure to gain, or that are unlike any of these speakers, are left alone. If no voice is
    sure to gain, the result is the tuning that does nothing.
    """
    if not len(trials.words):
        return Tuning()
    response, best, most = Response.fit(trials), Tuning(), 1e-6
    voices, words = np.outer(trials.measured, _NEIGHBOURS).ravel(), trials.words.repeat(len(_NEIGHBOURS))
    edges = np.append(_EDGES, WARP_LIMITS[1])
    for method, strength, centre in product(range(len(TRIED_AUDIO_METHODS)), _STRENGTHS, _CENTRES.tolist()):
        applied = Tuning(centre, strength, centre, centre).applied(voices)
        gains = words * response.sure_gains(voices, applied, method)
        lows, highs = edges[edges <= centre], edges[edges >= centre][::-1]  # the widest range first
        below, above = (voices < lows[:, None]) @ gains, (voices > highs[:, None]) @ gains
        if (total := below.max() + above.max()) > most:
            known = float(lows[below.argmax()]), float(highs[above.argmax()])
            best, most = Tuning(centre, strength, *known, TRIED_AUDIO_METHODS[method]), total
    return best
