"""What estimation finds: a transform for each speaker."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from kaldi_vtln.api.feature_arrays import checked_feats
from kaldi_vtln.arrays import Array, affine, with_offset
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.datasets.output_dir.writer import check_output, write_output_dir
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import Flag
from kaldi_vtln.estimation.results import Result, Settings
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.keys import encode, table_key
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD
from kaldi_vtln.warp.envelope import AudioWarp
from kaldi_vtln.warp.family import WarpFamily


@dataclass(frozen=True, eq=False)
class Transform:
    """One speaker's normalisation, from `estimate`. With no usable speech, it changes nothing.

    Example:
        print(f"{found.warp:.2f} +- {found.uncertainty:.2f}", *found.flags)
    """

    warp: float  # in Kaldi's sense: a shorter vocal tract is below 1
    uncertainty: float  # the warp's standard deviation
    frames: float  # of speech
    gain: float  # log-likelihood per frame over no transform
    at_limit: bool
    mean: Array = field(repr=False)  # `(D,)` of the speaker's features
    level: Array = field(repr=False)  # `(D,)`: that mean, warped
    raw: Array = field(repr=False)  # `(D, D+1)`, offset last, for features less `mean`: Kaldi's `raw_trans`
    flags: tuple[str, ...] = ()  # "no_speech", "poor_fit", "half_rate", "at_limit" or "several_voices"
    fit: float | None = None  # to the reference; above 0 for most speech
    band_hz: tuple[float, float] | None = None  # that was scored and warped, where it was looked for
    fmllr_share: float | None = None  # with fMLLR: the weight of the speaker's frames against the warp
    # `(M, M+1)`, for a model's features, as in trans.ark. It is there from a `Model`, or with fMLLR.
    trans: Array | None = field(default=None, repr=False)
    audio_warp: AudioWarp | None = field(default=None, repr=False)  # what `warp_audio` does with it
    audio_method: str = field(default=DEFAULT_AUDIO_METHOD, repr=False)  # and how, unless it is told
    augments: bool = field(default=False, repr=False)  # it makes a child, whose speech may yet be normalised

    @classmethod
    def of(cls, result: Result, settings: Settings) -> "Transform":
        """Make a transform from one speaker's result. This is not part of the public interface.

        Its figures are rounded as in summary.json, so that saving and loading do not change them.
        """
        family, archives = replace(cast(WarpFamily, settings.family), band=result.band), result.archives
        mean, raw = cast(Array, archives.means).astype(float), cast(Array, archives.raw_trans)
        levels = settings.warped_levels([result], mean)[0] if archives.levels is None else archives.levels
        level = levels[0].astype(float)
        if not (pipeline := family.pipeline).centres:
            before, after = (pipeline.remaining(Moments(each, np.ones_like(each))) for each in (mean, level))
            raw = with_offset(raw[:, :-1], affine(raw, before) - after)
        return cls(
            warp=result.warp,
            uncertainty=round(result.uncertainty, 4),
            frames=round(result.frames, 1),
            gain=round(result.gain, 4),
            at_limit=Flag.AT_LIMIT in result.flags,
            mean=mean,
            level=level,
            raw=raw,
            flags=tuple(flag.value for flag in result.flags),
            fit=None if result.fit is None else round(result.fit, 3),
            band_hz=result.band_hz,
            fmllr_share=None if result.fmllr_share is None else round(result.fmllr_share, 3),
            trans=archives.trans,
            audio_warp=family.on_audio(result.warp),
            audio_method=settings.audio_method,
            augments=settings.augments,
        )

    @cached_property
    def matrix(self) -> Array:
        """The matrix `(D, D+1)`, offset last, that `transform` applies to features as they are."""
        square = self.raw[:, :-1].astype(float)
        return with_offset(square, self.level - square @ self.mean)

    def transform(self, feats: ArrayLike, *, subtract_mean: bool = False) -> Array:
        """Normalise the speaker's features.

        Args:
            feats: `(..., D)`, before any mean normalisation.
            subtract_mean: Give what Kaldi's `apply-cmvn | transform-feats` does, for a model that was trained
                with each speaker's mean removed. Only then is the fitted offset used.

        Returns:
            Features of the same shape, in float32. By default they keep their level, scale and channel.

        Example:
            normalised = found.transform(feats, subtract_mean=True)
        """
        checked = checked_feats(feats, len(self.mean), batched=True).astype(np.float32, copy=False)
        if subtract_mean:
            return affine(self.raw, checked - self.mean.astype(np.float32))
        return affine(self.matrix.astype(np.float32), checked)


class Transforms(Mapping[str, Transform]):
    """A mapping from each speaker, or with `per_utt` each utterance, to their `Transform`.

    Example:
        normalised = {name: transforms[name].transform(own[0]) for name, own in speakers.items()}
    """

    def __init__(self, settings: Settings, results: Iterable[Result], totals: dict[str, int]) -> None:
        """The parts of an output directory. `Reference.estimate` and `load` call this."""
        self.settings = settings
        self.front_end, self.options, self.per_utt = (
            settings.warping.front_end,
            settings.options,
            settings.per_utt,
        )
        self._results, self._totals = list(results), totals
        self._transforms = {result.key: Transform.of(result, settings) for result in self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes from a pickle, which may be an earlier release's."""
        if not isinstance(state["settings"], Settings):
            from kaldi_vtln.api.old_pickles import upgraded_transforms

            state = upgraded_transforms(state)
        vars(self).update(state)

    def __getitem__(self, key: str) -> Transform:
        if key not in self._transforms and isinstance(key, str) and table_key(key) in self._transforms:
            key = table_key(key)
        return self._transforms[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._transforms)

    def __len__(self) -> int:
        return len(self._transforms)

    def __repr__(self) -> str:
        return f"<Transforms of {len(self)} {'utterances' if self.per_utt else 'speakers'}>"

    @property
    def warps(self) -> dict[str, float]:
        """A dictionary from each key to its warp."""
        return {key: transform.warp for key, transform in self.items()}

    def save(self, out_dir: Path | str) -> None:
        """Write what `kaldi-vtln estimate` does, for `load`, `apply` and `report`.

        Args:
            out_dir: A new directory, or one with earlier results to replace.

        Example:
            transforms.save("exp/warps")
        """
        check_output(Path(out_dir), [])
        results = {table_key(result.key): result for result in self._results}
        if len(results) < len(self):
            raise VtlnError("two names become one key when white space is written as in a URL; rename one")
        with write_output_dir(Path(out_dir), self.settings) as writer:
            for key in sorted(results, key=encode):
                writer.add(results[key]._replace(key=key))
            writer.totals |= self._totals

    @classmethod
    def load(cls, out_dir: Path | str) -> "Transforms":
        """Read the results that `save`, `kaldi-vtln estimate` or `kaldi-vtln train` wrote.

        Args:
            out_dir: Their directory. A warp that was corrected in its `spk2warp` is followed.

        Returns:
            The `Transforms`.

        Example:
            transforms.save("exp/warps")
            assert kaldi_vtln.Transforms.load("exp/warps").warps == transforms.warps
        """
        stored = OutputDir(Path(out_dir))
        if stored.settings.warping.pipeline.norm_vars:
            raise VtlnError(
                f"{out_dir} is for features after apply-cmvn --norm-vars=true, and lacks their variances; "
                "use `kaldi-vtln apply` on a data directory"
            )
        names = ["raw_trans", "curves", "means"]
        if stored.settings.options.form.full or stored.settings.target == "model":
            names += [name for name in ("trans", "mean_trans") if (stored.path / f"{name}.ark").exists()]
        return cls(stored.settings, stored.results(*names), stored.totals)
