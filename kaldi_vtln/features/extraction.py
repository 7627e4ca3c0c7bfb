"""Features from audio, as `compute-mfcc-feats --vtln-warp` and its kin make them, for many warps at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd, equal_loudness, hz_to_mel, mel_to_hz
from kaldi_vtln.features.lpc import plp_cepstra

_FLOOR = float(np.finfo(np.float32).eps)  # Kaldi's least energy, before the log
_FRAMES_AT_ONCE = 2048  # windowed together, which bounds the memory
_FINE_SECONDS = 60  # the longest sound that also gets features in the finer filterbank
_WINDOWS: dict[str, Callable[[Array, float], Array]] = {
    "povey": lambda angle, _: (0.5 - 0.5 * np.cos(angle)) ** 0.85,
    "hamming": lambda angle, _: 0.54 - 0.46 * np.cos(angle),
    "hanning": lambda angle, _: 0.5 - 0.5 * np.cos(angle),
    "sine": lambda angle, _: np.sin(angle / 2),
    "rectangular": lambda angle, _: np.ones_like(angle),
    "blackman": lambda angle, c: c - 0.5 * np.cos(angle) + (0.5 - c) * np.cos(2 * angle),
}


class Samples(Protocol):
    """Samples of one channel are an array `(N,)`, or any object that reads slices of one."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Array: ...


@dataclass(frozen=True)
class Framing:
    """A framing holds the options of Kaldi's feature programs that matter only when starting from audio."""

    frame_length_ms: float = 25.0
    dither: float = 1.0
    preemphasis_coefficient: float = 0.97
    remove_dc_offset: bool = True
    window_type: str = "povey"
    blackman_coeff: float = 0.42
    round_to_power_of_two: bool = True
    snip_edges: bool = True
    raw_energy: bool = True
    energy_floor: float = 0.0
    allow_downsample: bool = False
    allow_upsample: bool = False
    channel: int = -1
    subtract_mean: bool = False

    def __post_init__(self) -> None:
        if self.window_type not in _WINDOWS:
            raise VtlnError(f"window-type is one of {', '.join(_WINDOWS)}, not {self.window_type!r}")
        if not 1 <= self.frame_length_ms <= 1000:
            raise VtlnError("frame-length must be from 1 to 1000 ms")


@dataclass(frozen=True)
class Extractor:
    """An extractor computes features from audio, as Kaldi does with this front end and framing.

    It takes samples at the front end's rate, on the scale of 16-bit integers.
    """

    front_end: FrontEnd
    framing: Framing

    @property
    def _length(self) -> int:
        """The length of a frame, in samples."""
        return int(self.front_end.sample_rate_hz * 0.001 * self.framing.frame_length_ms)

    @property
    def fft_size(self) -> int:
        """The number of samples that a frame is padded to for the FFT."""
        return 1 << (self._length - 1).bit_length() if self.framing.round_to_power_of_two else self._length

    def frames(self, samples: Samples, *, seed: int) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of windowed frames `(T, length)`, each with its log energies `(T,)`.

        `seed` sets the dither.
        """
        options, length = self.framing, self._length
        shift = int(self.front_end.sample_rate_hz * 0.001 * self.front_end.frame_shift_ms)
        if options.snip_edges:
            count, origin = 1 + (len(samples) - length) // shift, 0
        else:
            count, origin = (len(samples) + shift // 2) // shift, shift // 2 - length // 2
        window = _WINDOWS[options.window_type](np.linspace(0, 2 * np.pi, length), options.blackman_coeff)
        random = np.random.default_rng(seed)
        for start in range(0, count, _FRAMES_AT_ONCE):
            first = origin + start * shift
            end = first + (min(count - start, _FRAMES_AT_ONCE) - 1) * shift + length
            block = _mirrored(samples, first, end)
            frames = np.lib.stride_tricks.sliding_window_view(block, length)[::shift].astype(float)
            if options.dither:
                frames += options.dither * random.standard_normal(frames.shape, np.float32)
            if options.remove_dc_offset:
                frames -= frames.mean(1, keepdims=True)
            energy = np.einsum("ti,ti->t", frames, frames)
            frames[:, 1:] -= options.preemphasis_coefficient * frames[:, :-1]
            frames[:, 0] *= 1 - options.preemphasis_coefficient
            frames *= window
            if not options.raw_energy:
                energy = np.einsum("ti,ti->t", frames, frames)
            yield frames, np.log(np.maximum(energy, max(_FLOOR, options.energy_floor)))

    def fft_power(self, frames: Array) -> Array:
        """Compute the power spectra `(T, fft_size / 2)` of windowed frames, without the Nyquist bin."""
        spectrum = np.fft.rfft(frames, self.fft_size)[:, : self.fft_size // 2]
        return spectrum.real**2 + spectrum.imag**2

    def filterbanks(self, edges_mel: Array, num_points: int = 0) -> Array:
        """Make Kaldi's `MelBanks` for each of W sets of filter edges `(W, num_mel_bins + 2)`.

        The result is `(W, num_mel_bins, num_points)`. The points run from zero up to Nyquist, and by default
        are the bins of the FFT.
        """
        edges, num_points = edges_mel[..., None], num_points or self.fft_size // 2
        mel = hz_to_mel(np.arange(num_points) * self.front_end.sample_rate_hz / (2 * num_points))
        left, centre, right = edges[:, :-2], edges[:, 1:-1], edges[:, 2:]
        triangles = np.minimum((mel - left) / (centre - left), (right - mel) / (right - centre))
        weights = equal_loudness(mel_to_hz(centre)) if self.front_end.kind == "plp" else 1
        return (weights * np.maximum(triangles, 0)).astype(np.float32)

    def features(self, power: Array, log_energy: Array, filterbanks: Array) -> Array:
        """Turn power spectra `(T, num_points)` into features `(W, T, dim)`, through each of W filterbanks.

        Pitch columns are left at zero.
        """
        spectrum = (power if self.front_end.use_power else np.sqrt(power)).astype(np.float32)
        channels, front_end = np.maximum(spectrum @ filterbanks.transpose(0, 2, 1), _FLOOR), self.front_end
        if front_end.kind == "plp":
            cepstra = plp_cepstra(np.concatenate(channels), front_end)
            cepstra = np.roll(cepstra, -1 if front_end.htk_compat else 0, axis=1)  # HTK has C0 last
            feats = np.pad(cepstra, ((0, 0), (0, front_end.pitch_dims))).astype(np.float32)
            feats = feats.reshape(*channels.shape[:2], front_end.dim)
        else:
            feats = np.log(channels) @ front_end.from_channels.T.astype(np.float32)
        if self.front_end.energy_column is not None:
            feats[..., self.front_end.energy_column] = log_energy
        return feats

    def compute(self, samples: Samples, *, seed: int = 0) -> Array:
        """Compute the features `(T, dim)` of a sound, as Kaldi's `compute-*-feats` does."""
        return _from_shared_spectra(samples, [self], seed)[0]

    def compute_with_fine(self, samples: Samples) -> tuple[Array, Array | None]:
        """Compute the features and, for a short sound, the same frames in the filterbank `FrontEnd.finer`."""
        if len(samples) > _FINE_SECONDS * self.front_end.sample_rate_hz:
            return self.compute(samples), None
        feats, fine = _from_shared_spectra(samples, [self, Extractor(self.front_end.finer, self.framing)], 0)
        return feats, fine.astype(np.float16)


# This is for audio that comes with no config. With no dither, a quiet recording gives what a loud one does.
DEFAULT_EXTRACTOR = Extractor(FrontEnd.mfcc(use_energy=False), Framing(dither=0.0))
DEFAULT_RATE_HZ = round(DEFAULT_EXTRACTOR.front_end.sample_rate_hz)


@lru_cache(4)
def _unwarped_filterbank(extractor: Extractor) -> Array:
    return extractor.filterbanks(extractor.front_end.edges_mel[None])


def _from_shared_spectra(samples: Samples, extractors: list[Extractor], seed: int) -> list[Array]:
    """Compute the features `(T, dim)` of several extractors that have the same frames, with one FFT."""
    first, blocks = extractors[0], [[np.zeros((0, each.front_end.dim), np.float32)] for each in extractors]
    for frames, energies in first.frames(samples, seed=seed):
        power = first.fft_power(frames)
        for own, each in zip(blocks, extractors, strict=True):
            own.append(each.features(power, energies, _unwarped_filterbank(each))[0])
    feats, *others = map(np.concatenate, blocks)
    return [feats - feats.mean(0) if first.framing.subtract_mean and len(feats) else feats, *others]


def _mirrored(samples: Samples, first: int, end: int) -> Array:
    """Read a slice of samples, mirrored where it passes either end, as with Kaldi's `--snip-edges=false`."""
    before, after = max(-first, 0), max(end - len(samples), 0)
    if not (before or after):
        return samples[first:end]
    read_from = max(min(first, len(samples) - after), 0)
    padded = np.pad(samples[read_from : max(end, before)], (before, after), mode="symmetric")
    return padded[first + before - read_from :][: end - first]
