"""One mixture of adult speech, in more detail than any front end needs, and the references that it gives.

Its Gaussians have full covariances over the log energy and the first cepstra of `FRONT_END`. A front end's
cepstra are nearly linear in those, and so is a warp. egs/voices/train.py makes the file, and NOTICE credits
the speech that it was trained on.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import USUAL_SHIFT_MS, Band, FrontEnd, cosine_basis, hz_to_mel
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.feature_maps import analysis_ceps, cepstra_of
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.reference_model import NO_OFFSETS, ReferenceModel
from kaldi_vtln.warp.warp_functions import DEFAULT_WARP_FUNCTION, warped_hz


class Traits(NamedTuple):
    """How a voice differs from those of the adults that it was measured on."""

    centre: float = 1.0  # its own warp against theirs
    defaults: Mapping[str, Any] = {}  # for `Options`
    augments: bool = False  # whether those who are moved to it are new speakers, who may yet be normalised


MEASURED_VOICES = ("adults", "men", "women")
# These are `adults`, warped. A child's centre is chosen, not measured: a vocal tract of 12 or 13 cm, where an
# average adult's has 15 or 16. Adults lie far from it, so its range moves with it and its prior is wide.
DERIVED_VOICES = {
    "children": Traits(0.8, {"min_warp": 0.68, "max_warp": 1.66, "warp_prior": 0.3}, augments=True)
}
VOICES = (*MEASURED_VOICES, *DERIVED_VOICES)
FRONT_END, NUM_CEPS = FrontEnd.fbank(num_mel_bins=40, use_energy=True), 24
VOICE_FILE = Path(__file__).with_name("voice.npz")
_FEWEST_CHANNELS = 6
_FINER_DETAIL = 0.01  # the variance of a log channel that the cepstra leave out


def traits_of(voice: str | None) -> Traits:
    """Any target that is not a derived voice has the usual ones."""
    return DERIVED_VOICES.get(voice or "", Traits())


@dataclass(frozen=True, eq=False)
class Voice:
    """G Gaussians over K values, the log energy first, and over their deltas and delta-deltas."""

    weights: Array  # `(G,)`
    means: Array  # `(G, 3, K)`, less each speaker's mean of speech
    covariances: Array  # `(G, 3, K, K)`
    warps: Array  # of the average speaker of each of `MEASURED_VOICES`, against this mixture

    def save(self, path: Path) -> None:
        """A Cholesky factor stays a covariance however it is rounded."""
        factors = np.linalg.cholesky(self.covariances).astype(np.float16)
        np.savez_compressed(
            path, weights=self.weights, means=self.means.astype(np.float16), factors=factors, warps=self.warps
        )

    @classmethod
    def load(cls, path: Path) -> "Voice":
        with np.load(path, allow_pickle=False) as file:
            means, factors = file["means"].astype(float), file["factors"].astype(float)
            return cls(file["weights"], means, factors @ factors.swapaxes(-1, -2), file["warps"])

    def reference(self, name: str, front_end: FrontEnd) -> ReferenceModel:
        band = Band(0, int((front_end.centres_hz < FRONT_END.centres_hz[-1]).sum()))
        band = front_end.whole_band if band.covers(front_end.whole_band) else band
        if band.size < min(_FEWEST_CHANNELS, front_end.num_mel_bins):
            raise VtlnError(
                f"the voice '{name}' ends at 8 kHz, and this front end has too few channels below that"
            )
        cepstra = cepstra_of(front_end, band, analysis_ceps(front_end)).front_end
        traits = traits_of(name)
        warp = traits.centre * self.warps[MEASURED_VOICES.index(name) if name in MEASURED_VOICES else 0]
        matrix = _projection(cepstra, float(warp))
        means, covariances = self.means @ matrix.T, matrix @ self.covariances @ matrix.T
        covariances += (
            _FINER_DETAIL / cepstra.to_log_power**2 * cepstra.from_channels @ cepstra.from_channels.T
        )
        means, variances = (
            each.reshape(len(means), -1) for each in (means, np.einsum("gbii->gbi", covariances))
        )
        within = np.einsum("g,gbij,bc->bicj", self.weights, covariances, np.eye(3)).reshape(
            means.shape[1], -1
        )
        learned = NO_OFFSETS, Gmm(self.weights, means, variances)
        covariance = within + np.cov(means.T, aweights=self.weights, bias=True)
        return ReferenceModel(
            front_end,
            Options(**traits.defaults),
            TrainOptions(),
            band,
            *learned,
            covariance,
            voice=name,
            trained_shift_ms=USUAL_SHIFT_MS,
            num_ceps=analysis_ceps(front_end),
        )


def _projection(cepstra: FrontEnd, warp: float) -> Array:
    """`(d, K)`: to these cepstra of a voice that `warp` would bring back."""
    hz = warped_hz(
        np.clip(cepstra.centres_hz, *FRONT_END.band_hz), 1 / warp, FRONT_END, DEFAULT_WARP_FUNCTION
    )
    positions = np.interp(hz_to_mel(hz), FRONT_END.edges_mel[1:-1], np.arange(FRONT_END.num_mel_bins))
    matrix = cepstra.from_channels @ cosine_basis(positions, FRONT_END.num_mel_bins)[:, :NUM_CEPS]
    return np.column_stack([np.eye(cepstra.dim)[0] * cepstra.use_energy, matrix / cepstra.to_log_power])


@cache
def _shipped() -> Voice:
    return Voice.load(VOICE_FILE)


def checked_voice(name: object) -> str:
    """Give back the name of a built-in voice, or raise an error that lists them."""
    if not isinstance(name, str) or name not in VOICES:
        raise VtlnError(f"the built-in voices are {', '.join(VOICES)}, not {name!r}")
    return name


def built_in(name: str, front_end: FrontEnd) -> ReferenceModel:
    """Make the reference that a built-in voice gives for a front end."""
    checked_voice(name)
    if not isinstance(front_end, FrontEnd):
        raise VtlnError(f"expected a FrontEnd, such as FrontEnd.mfcc(), not {front_end!r}")
    return _shipped().reference(name, front_end)


def for_front_end(reference: ReferenceModel, front_end: FrontEnd, name: str) -> ReferenceModel:
    """A tuned voice serves any front end, and a trained reference only its own. `name` is for an error."""
    if reference.tuning:
        return replace(built_in(reference.voice, front_end), tuning=reference.tuning)
    return reference.for_features(front_end, name)


def usual_spreads(front_end: FrontEnd) -> Array:
    """`(D,)`: the standard deviations of adults' speech, as far as its first cepstra make them."""
    reference = built_in(VOICES[0], front_end)
    expansion = cepstra_of(front_end, reference.band, reference.num_ceps).expansion
    statics = reference.covariance[: expansion.shape[1], : expansion.shape[1]]
    return np.sqrt((expansion @ statics * expansion).sum(1))
