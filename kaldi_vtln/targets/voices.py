"""The built-in voices: one mixture of adult speech, and the reference that it gives for any front end.

The mixture has more detail than any front end needs. Its Gaussians have full covariances over the log energy
and the first cepstra of `FRONT_END`. A front end's cepstra are nearly linear in those, and so is a warp.
egs/voices/train.py makes the file from speakers of LibriSpeech, speechocean762 and AN4, whom NOTICE credits.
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
    """How a built-in voice differs from the adults that the mixture was trained on."""

    centre: float = 1.0  # the voice's own warp against the adults
    defaults: Mapping[str, Any] = {}  # changes to the defaults of `Options`
    augments: bool = False  # whether speech that is moved to it counts as new, and may yet be normalised


MEASURED_VOICES = ("adults", "men", "women")
# These are `adults`, warped. A child's centre is chosen, not measured: a vocal tract of 12 or 13 cm, where an
# average adult's has 15 or 16. Adults lie far from it, so its range moves with it and its prior is wide.
DERIVED_VOICES = {
    "children": Traits(0.8, {"min_warp": 0.68, "max_warp": 1.66, "warp_prior": 0.3}, augments=True)
}
VOICES = (*MEASURED_VOICES, *DERIVED_VOICES)

# The shipped mixture was trained with these two, so a change needs a new file.
FRONT_END = FrontEnd.fbank(num_mel_bins=40, use_energy=True)
NUM_CEPS = 24  # cepstra of those channels
VOICE_FILE = Path(__file__).with_name("voice.npz")

# No measurement is recorded for these two.
_FEWEST_CHANNELS = 6  # channels that a front end must have below the top of the voice's band
_FINER_DETAIL = 0.01  # the variance of a channel's log power that the cepstra leave out


def traits_of(voice: str | None) -> Traits:
    """Look up the traits of a voice. Any target that is not a derived voice has the default ones."""
    return DERIVED_VOICES.get(voice or "", Traits())


@dataclass(frozen=True, eq=False)
class Voice:
    """The shipped mixture: G Gaussians over K values, and over their deltas and delta-deltas.

    The first value is the log energy, and the others are cepstra.
    """

    weights: Array  # `(G,)`
    means: Array  # `(G, 3, K)`, less each speaker's mean of speech
    covariances: Array  # `(G, 3, K, K)`
    warps: Array  # of the average speaker of each of `MEASURED_VOICES`, against this mixture

    def save(self, path: Path) -> None:
        """Write the mixture compactly, mostly in float16.

        The covariances are stored as Cholesky factors, which give a valid covariance however they are
        rounded.
        """
        factors = np.linalg.cholesky(self.covariances).astype(np.float16)
        np.savez_compressed(
            path, weights=self.weights, means=self.means.astype(np.float16), factors=factors, warps=self.warps
        )

    @classmethod
    def load(cls, path: Path) -> "Voice":
        """Read a mixture that `save` wrote."""
        with np.load(path, allow_pickle=False) as file:
            means, factors = file["means"].astype(float), file["factors"].astype(float)
            return cls(file["weights"], means, factors @ factors.swapaxes(-1, -2), file["warps"])

    def reference(self, name: str, front_end: FrontEnd) -> ReferenceModel:
        """Project the mixture into a front end, at the warp of the voice `name`, to make a reference."""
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
        return ReferenceModel(
            front_end=front_end,
            options=Options(**traits.defaults),
            train_options=TrainOptions(),
            band=band,
            offsets=NO_OFFSETS,
            ubm=Gmm(self.weights, means, variances),
            covariance=within + np.cov(means.T, aweights=self.weights, bias=True),
            voice=name,
            trained_shift_ms=USUAL_SHIFT_MS,
            num_ceps=analysis_ceps(front_end),
        )


def _projection(cepstra: FrontEnd, warp: float) -> Array:
    """Make the matrix `(d, K)` from the mixture's values to the d cepstra of a front end.

    The cepstra are those of a voice whose warp against the mixture is `warp`.
    """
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
    """Fit a saved reference to the front end of some features.

    A tuned voice serves any front end, and a trained reference only its own. `name` is what an error calls
    the reference.
    """
    if reference.tuning:
        return replace(built_in(reference.voice, front_end), tuning=reference.tuning)
    return reference.for_features(front_end, name)


def usual_spreads(front_end: FrontEnd) -> Array:
    """Give the standard deviations `(D,)` of adults' speech in a front end.

    Only the variance that lies in the built-in voice's first cepstra is counted.
    """
    reference = built_in(VOICES[0], front_end)
    expansion = cepstra_of(front_end, reference.band, reference.num_ceps).expansion
    statics = reference.covariance[: expansion.shape[1], : expansion.shape[1]]
    return np.sqrt((expansion @ statics * expansion).sum(1))
