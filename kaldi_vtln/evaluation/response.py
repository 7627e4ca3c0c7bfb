"""How a recogniser's errors follow the warp, from trials on some speakers; and the tuning that suits it best.

One trial is too noisy to compare with the next. So all of them fit one smooth model: a speaker's error rate
is their own constant, plus a curve over the voice that they were given, plus what each audio method costs for
the distance that it moved them. The weights have a Gaussian prior, whose width the trials choose.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

METHODS = ("envelope", "resample")
CENTRE_RANGE = (0.79, 1.25)  # from a child's voice to a very large man's
_CENTRES, _STRENGTHS = np.arange(0.8, 1.241, 0.02).round(2), (0.25, 0.5, 0.75, 1.0)
_EDGES = np.arange(WARP_LIMITS[0], 1.501, 0.02).round(2)  # that the known voices may have
_KNOTS, _SCALE = np.arange(-0.6, 0.41, 0.1), 0.15  # in log warp
_METHOD_SHARE = 0.3  # of the prior's width, for what the methods do not have in common
_WIDTHS = np.logspace(-2, 2, 17)  # of the prior, against the noise of one word
_NEIGHBOURS = np.exp([-0.025, 0, 0.025])  # a speaker stands for others like them, which gives edges a margin


class Trials(NamedTuple):
    """Of N speakers in P passes."""

    measured: Array  # `(N,)`: their warps
    words: Array  # `(N,)`
    applied: Array  # `(N, P)`: the warps that they were given
    methods: Array  # `(P,)`: places in `METHODS`
    errors: Array  # `(N, P)`

    def of(self, rows: Array) -> "Trials":
        return Trials(
            self.measured[rows], self.words[rows], self.applied[rows], self.methods, self.errors[rows]
        )


def trial_warps(measured: Array, each_method: int) -> tuple[Array, Array]:
    """`(N, P)` and the methods `(P,)`. Each pass has its own range of centres, shared out among speakers."""
    ranks = np.argsort(np.argsort(measured, kind="stable"))[:, None]
    steps, methods = np.divmod(np.arange(each_method * len(METHODS)), len(METHODS))
    places = (steps + (0.5 + ranks * (5**0.5 - 1) / 2 + methods / len(METHODS)) % 1) / each_method
    centres = CENTRE_RANGE[0] * (CENTRE_RANGE[1] / CENTRE_RANGE[0]) ** places
    return Tuning(1, 1, 1, 1).applied(measured[:, None] / centres), methods


def _curve(voices: Array) -> Array:
    scaled = voices[..., None] / _SCALE
    return np.concatenate([np.exp(-0.5 * (scaled - _KNOTS / _SCALE) ** 2) / 2, scaled / 2, scaled**2 / 2], -1)


def _features(measured: Array, applied: Array, methods: Array | int) -> Array:
    """`(..., K)`, and all zero where the warp is 1."""
    voices, shifts = np.broadcast_arrays(np.log(measured), np.log(applied))
    change, steps = _curve(voices - shifts) - _curve(voices), shifts[..., None] / _SCALE
    costs = np.concatenate([steps, np.abs(steps), steps**2 / 2], -1)
    own = _METHOD_SHARE * np.concatenate([change, costs], -1)
    chosen = (np.asarray(np.equal(methods, place))[..., None] for place in range(len(METHODS)))
    return np.concatenate([change, _METHOD_SHARE * costs, *(own * each for each in chosen)], -1)


class Response(NamedTuple):
    weights: Array  # `(K,)`
    spread: Array  # `(K, K)`: a square root of their covariance

    @classmethod
    def fit(cls, trials: Trials) -> "Response":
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
        """The fall in error rate that is expected, less its standard deviation."""
        features = _features(measured, applied, method)
        return -features @ self.weights - np.linalg.norm(features @ self.spread, axis=-1)


def best_tuning(trials: Trials) -> Tuning:
    """Voices that are not sure to gain, or that are unlike any of these speakers, are left alone."""
    if not len(trials.words):
        return Tuning()
    response, best, most = Response.fit(trials), Tuning(), 1e-6
    voices, words = np.outer(trials.measured, _NEIGHBOURS).ravel(), trials.words.repeat(len(_NEIGHBOURS))
    edges = np.append(_EDGES, WARP_LIMITS[1])
    for method, strength, centre in product(range(len(METHODS)), _STRENGTHS, _CENTRES.tolist()):
        applied = Tuning(centre, strength, centre, centre).applied(voices)
        gains = words * response.sure_gains(voices, applied, method)
        lows, highs = edges[edges <= centre], edges[edges >= centre][::-1]  # the widest range first
        below, above = (voices < lows[:, None]) @ gains, (voices > highs[:, None]) @ gains
        if (total := below.max() + above.max()) > most:
            known = float(lows[below.argmax()]), float(highs[above.argmax()])
            best, most = Tuning(centre, strength, *known, METHODS[method]), total
    return best
