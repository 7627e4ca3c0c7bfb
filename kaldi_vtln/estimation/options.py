"""Every setting of estimation and training, with its default. The command line is built from these."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.warping.functions import DEFAULT_WARP_FUNCTION, WARP_FUNCTIONS, WARP_LIMITS
from kaldi_vtln.warping.matrices import DEFAULT_INTERPOLATOR


class Method(NamedTuple):
    interpolator: str  # makes the matrices that the warp is searched over
    warps: bool  # whether the transform includes the warp that is found
    shifts: bool  # whether it includes Cox's shift


METHODS = {
    "bli": Method("bli", warps=True, shifts=False),
    "lilt": Method("lilt", warps=True, shifts=False),
    "fft": Method("bli", warps=True, shifts=False),
    "cox": Method("bli", warps=False, shifts=True),
    "bli+cox": Method("bli", warps=True, shifts=True),
    "lilt+cox": Method("lilt", warps=True, shifts=True),
}
SEARCHES = ("ml", "vote", "hierarchical", "flat", "formant")
NORM_TYPES = ("none", "offset", "diag")


def _option(default: Any, text: str, **limits: Any) -> Any:
    """`limits` is `choices=(...)` or `within=(lowest, highest)`."""
    return field(default=default, metadata={"help": text, **limits})


def _check(options: Any) -> None:
    for item in fields(options):
        value, flag, kind = getattr(options, item.name), item.name.replace("_", "-"), type(item.default)
        if not isinstance(value, (int, float) if kind is float else kind):
            raise VtlnError(f"--{flag} takes a value of type {kind.__name__}, not {value!r}")
        if value not in item.metadata.get("choices", [value]):
            raise VtlnError(f"--{flag} is one of {', '.join(item.metadata['choices'])}, not {value!r}")
        low, high = item.metadata.get("within", (value, value))
        if not low <= value <= high:
            raise VtlnError(f"--{flag} must be from {low:g} to {high:g}, not {value}")


@dataclass(frozen=True)
class Options:
    """How a speaker's transform is estimated."""

    method: str = _option(DEFAULT_INTERPOLATOR, "form of the transform", choices=tuple(METHODS))
    search: str = _option("ml", "how the warp is chosen", choices=SEARCHES)
    warp_function: str = _option(DEFAULT_WARP_FUNCTION, "shape of the warp", choices=tuple(WARP_FUNCTIONS))
    min_warp: float = _option(0.7, "lowest warp", within=WARP_LIMITS)
    max_warp: float = _option(1.3, "highest warp", within=WARP_LIMITS)
    warp_step: float = _option(0.02, "spacing of the grid that is refined", within=(0.002, 0.5))
    warp_prior: float = _option(0.1, "standard deviation of warps around 1; 0 for no prior", within=(0, 10))
    norm_type: str = _option("offset", "what is fitted besides the warp", choices=NORM_TYPES)
    logdet_scale: float = _option(0.0, "weight of the warp's Jacobian in the search", within=(0, 10))
    normalize_var: bool = _option(True, "scale a warp's rows so that features keep their variances")
    merge_mixtures: bool = _option(True, "merge each pdf of a Kaldi model into one Gaussian")
    num_iters: int = _option(8, "most re-estimations against mixtures or a UBM", within=(1, 100))
    max_utts: int = _option(0, "use only each speaker's first N utterances; 0 for all", within=(0, 10**9))
    num_bands: int = _option(4, "bands of Cox's shift", within=(1, 512))
    cox_prior: float = _option(1.0, "standard deviation of Cox's coefficients", within=(1e-4, 100))
    residual_prior: float = _option(
        0.1, "the same after a warp, which leaves less to shift", within=(1e-4, 100)
    )
    cox_features: str = _option(
        "ml", "with --method=cox: fit the features, or invert the means' shift", choices=("ml", "inverse")
    )

    def __post_init__(self) -> None:
        _check(self)
        if self.max_warp - self.min_warp < 1e-6:
            raise VtlnError(f"--min-warp ({self.min_warp}) must be below --max-warp ({self.max_warp})")
        if self.method == "fft" and self.search != "ml":
            raise VtlnError(
                f"--method=fft is a search of its own and does not combine with --search={self.search}; "
                "to warp the audio by that search's warps, use `apply --spectrum=fft`"
            )
        if self.cox_features == "inverse" and self.method != "cox":
            raise VtlnError("--cox-features=inverse needs --method=cox")

    @property
    def form(self) -> Method:
        return METHODS[self.method]

    @property
    def grid(self) -> Array:
        """Evenly spaced warps, at least three."""
        steps = max(2, round((self.max_warp - self.min_warp) / self.warp_step))
        return np.linspace(self.min_warp, self.max_warp, steps + 1).round(10)


@dataclass(frozen=True)
class TrainOptions:
    """How a reference voice is learned."""

    num_gauss: int = _option(64, "Gaussians in the reference; fewer if data are scarce", within=(1, 2048))
    initial_gauss: int = _option(8, "Gaussians to start with; fourfold each iteration", within=(1, 2048))
    train_iters: int = _option(10, "most iterations of retraining on normalised features", within=(1, 100))
    anchor: bool = _option(True, "hold the average warp at 1, so that the reference cannot drift")
    speech_share: float = _option(
        0.7, "loudest share of each utterance that counts as speech, where there is no VAD", within=(0.05, 1)
    )
    formant_mixtures: int = _option(1, "Gaussians for each formant of each vowel", within=(1, 8))
    lpc_order: int = _option(0, "order of the formant analysis; 0 for one pole per kHz", within=(0, 24))

    def __post_init__(self) -> None:
        _check(self)
        if 0 < self.lpc_order < 4:
            raise VtlnError("--lpc-order must be at least 4 to hold two formants")
