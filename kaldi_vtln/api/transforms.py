"""The results of estimation as Python users get them: a transform for each speaker."""

import operator
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, SupportsIndex, cast
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from kaldi_vtln.api.feature_arrays import checked_feats
from kaldi_vtln.api.joining import check_alike, joined_results, summed_totals
from kaldi_vtln.arrays import Array, affine, with_offset
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.datasets.output_dir.writer import SECONDS_DECIMALS, check_output, write_output_dir
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import UNMEASURED, Flag
from kaldi_vtln.estimation.compact_results import compacted, expanded
from kaldi_vtln.estimation.results import Archives, Result, Settings
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.keys import encode, table_key
from kaldi_vtln.options import WARP_DECIMALS
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD
from kaldi_vtln.warp.envelope import AudioWarp
from kaldi_vtln.warp.family import WarpFamily

_KEPT_BUILT = 128  # transforms whose matrices stay in memory, about 10 MB for 80 channels


@dataclass(frozen=True, eq=False)
class Transform:
    """A transform normalises one speaker's features or audio. `estimate` and `estimate_warp` return one.

    If the speaker had no usable speech, it changes nothing.

    Attributes:
        warp: The warp in Kaldi's sense. It is below 1 for a shorter vocal tract than the target's.
        uncertainty: The warp's standard deviation.
        frames: How many frames of speech were used.
        gain: How much the transform raises the log-likelihood of a frame.
        at_limit: Whether the warp is at `min_warp` or `max_warp`.
        mean: The mean `(D,)` of the speaker's features.
        level: That mean after warping, `(D,)`.
        raw: The matrix `(D, D+1)`, offset last, for features with `mean` removed, as in `raw_trans`.
        flags: The reasons to doubt the warp: "no_speech", "poor_fit", "half_rate", "unusual_voice",
            "at_limit" or "several_voices". With "no_speech" or "poor_fit", the warp is 1. "unseen" marks the
            transform that `Transforms.for_unseen` gives.
        fit: How well the speech fits the target. It is above 0 for most speech.
        band_hz: The frequencies that were scored and warped, if the speaker's band was looked for.
        fmllr_share: With fMLLR, how far the matrix rests on the speaker's frames rather than on the warp.
        trans: The matrix `(M, M+1)` for a model's features, as in trans.ark. Only a transform from a `Model`,
            or with fMLLR, has one.
        audio_warp: The warp and band that `warp_audio` applies for this transform.
        audio_method: The method that `warp_audio` uses for it, unless another is asked for.
        augments: Whether the target is `children`, so that the result counts as augmented, not normalised.
        seconds: The length of all the speaker's audio that was read, or None if that was not recorded.
        used_seconds: How much of it was used as their speech, or None if that was not recorded.

    Example:
        print(f"{found.warp:.2f} +- {found.uncertainty:.2f}", *found.flags)
    """

    warp: float
    uncertainty: float
    frames: float
    gain: float
    at_limit: bool
    mean: Array = field(repr=False)
    level: Array = field(repr=False)
    raw: Array = field(repr=False)
    flags: tuple[str, ...] = ()
    fit: float | None = None
    band_hz: tuple[float, float] | None = None
    fmllr_share: float | None = None
    trans: Array | None = field(default=None, repr=False)
    audio_warp: AudioWarp | None = field(default=None, repr=False)
    audio_method: str = field(default=DEFAULT_AUDIO_METHOD, repr=False)
    augments: bool = field(default=False, repr=False)
    seconds: float | None = None
    used_seconds: float | None = None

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
            seconds=round(result.usage.seconds, SECONDS_DECIMALS) if result.usage else None,
            used_seconds=round(result.usage.used, SECONDS_DECIMALS) if result.usage else None,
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
    """The transforms of many speakers form a mapping from each speaker or utterance to a `Transform`.

    It keeps each warp, and builds the matrix only when that transform is asked for. So a speaker takes 2 to
    3 kB of memory, unless more than a warp was fitted, as with fMLLR.

    `a | b` is short for `Transforms.join([a, b])`.

    Example:
        normalised = {name: transforms[name].transform(own[0]) for name, own in speakers.items()}
    """

    def __init__(
        self,
        settings: Settings,
        results: Iterable[Result],
        totals: dict[str, int],
        unseen: Transform | None = None,
    ) -> None:
        """Hold what an output directory holds. Users get this from `estimate` or `load` instead."""
        self.settings = settings
        self.front_end, self.options, self.per_utt = (
            settings.warping.front_end,
            settings.options,
            settings.per_utt,
        )
        self._results = {each.key: compacted(each, settings)._replace(moments=None) for each in results}
        self._totals, self.unseen = totals, unseen
        # A key gives the same object for as long as anyone holds it, and the latest are held here.
        self._built: WeakValueDictionary[str, Transform] = WeakValueDictionary()
        self._latest: deque[Transform] = deque(maxlen=_KEPT_BUILT)

    def __getstate__(self) -> dict[str, Any]:
        """Give the attributes to pickle, without the matrices that have been built."""
        results = list(self._results.values())
        return {
            "settings": self.settings,
            "_results": results,
            "_totals": self._totals,
            "unseen": self.unseen,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes from a pickle, which may be an earlier release's."""
        if not isinstance(state["settings"], Settings):
            from kaldi_vtln.api.old_pickles import upgraded_transforms

            state = upgraded_transforms(state)
        Transforms.__init__(self, state["settings"], state["_results"], state["_totals"], state.get("unseen"))

    def _known(self, key: object) -> str | None:
        """Give the key under which a name is held, as it is or as a table of Kaldi's spells it, or None.

        A supervision's speaker may be an integer, which is held as its digits.
        """
        if not isinstance(key, str):
            try:
                key = str(operator.index(cast(SupportsIndex, key)))
            except TypeError:
                return None
        return (
            key if key in self._results else spelled if (spelled := table_key(key)) in self._results else None
        )

    def __contains__(self, key: object) -> bool:
        return self._known(key) is not None

    def __getitem__(self, key: str) -> Transform:
        if (known := self._known(key)) is None:
            if self.unseen is None:
                raise KeyError(key)
            return self.unseen
        if (transform := self._built.get(known)) is None:
            built = Transform.of(expanded(self._results[known], self.settings), self.settings)
            self._latest.append(transform := self._built.setdefault(known, built))
        return transform

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Transforms of {len(self)} {'utterances' if self.per_utt else 'speakers'}>"

    def __or__(self, other: "Transforms") -> "Transforms":
        return self.join([self, other])

    @property
    def warps(self) -> dict[str, float]:
        """A dictionary from each speaker or utterance to its warp."""
        return {key: result.warp for key, result in self._results.items()}

    @classmethod
    def join(cls, parts: Iterable["Transforms"], *, shared: str = "error") -> "Transforms":
        """Join transforms that were estimated apart, towards one target and with the same options.

        Args:
            parts: The transforms, such as those of each shard of a corpus.
            shared: What to do about a speaker for whom two parts disagree. "error" refuses, and "surest"
                keeps the transform whose warp is the least uncertain.

        Returns:
            The `Transforms` of all their speakers. It keeps the warp that `for_unseen` chose for any part,
            and it is an error if two parts chose different warps.

        Example:
            first, *others = speakers
            both = kaldi_vtln.Transforms.join([transforms.subset([first]), transforms.subset(others)])
        """
        if isinstance(parts, Mapping) or not isinstance(parts, Iterable):
            raise VtlnError("`join` takes a list of transforms, as in Transforms.join([a, b])")
        listed = list(parts)
        if not listed:
            raise VtlnError("there are no transforms to join")
        for part in listed:
            check_transforms(part)
            check_alike(listed[0].settings, part.settings)
        results = joined_results([part._results for part in listed], shared)
        stand_ins = [part.unseen for part in listed if part.unseen]
        if len(warps := sorted({each.warp for each in stand_ins})) > 1:
            raise VtlnError(
                f"the parts give unseen speakers different warps, such as {warps[0]:g} and {warps[-1]:g}; "
                "call for_unseen after you join them"
            )
        unseen = stand_ins[0] if stand_ins else None
        return cls(listed[0].settings, results, summed_totals([part._totals for part in listed]), unseen)

    def subset(self, keys: Iterable[str]) -> "Transforms":
        """Keep the transforms of some speakers.

        Args:
            keys: Their names, each of which must have a transform of its own.

        Returns:
            The smaller `Transforms`.

        Example:
            trusted = transforms.subset(name for name, found in transforms.items() if not found.flags)
        """
        results = []
        for key in [keys] if isinstance(keys, str) else keys:
            if (known := self._known(key)) is None:
                raise VtlnError(f"there is no transform for {key}")
            results.append(self._results[known])
        return Transforms(self.settings, results, self._totals, self.unseen)

    def for_unseen(self, warp: float | str) -> "Transforms":
        """Choose a transform for speakers who have none here. By default, looking one up is an error.

        Their transform has the flag "unseen". It is the warp's matrix alone, and its `mean` is the average of
        the known speakers'. Pickles keep the choice, but `save` does not.

        Args:
            warp: A warp; "median" for the median of the warps that were measured; "unchanged" to leave their
                speech as it is; or "error".

        Returns:
            A copy that gives that transform for any name which it lacks. `in` and `len` are as before.

        Example:
            assert transforms.for_unseen("unchanged")["a stranger"].warp == 1
        """
        unseen = None if isinstance(warp, str) and warp == "error" else self._stand_in(warp)
        return Transforms(self.settings, self._results.values(), self._totals, unseen)

    def _stand_in(self, warp: float | str) -> Transform:
        """Make the transform for unseen speakers, whose uncertainty is the spread of the known warps."""
        measured = [each for each in self._results.values() if not UNMEASURED.intersection(each.flags)]
        if np.ndim(warp) or (isinstance(warp, str) and warp not in ("median", "unchanged")):
            raise VtlnError(f'an unseen speaker gets a warp, "median", "unchanged" or "error", not {warp!r}')
        if not measured:
            raise VtlnError("no speaker has a measured warp, so there is nothing to go by for unseen ones")
        warps = np.array([each.warp for each in measured])
        given = np.median(warps) if warp == "median" else 1.0 if warp == "unchanged" else warp
        value = round(AudioWarp(cast(float, given)).checked().warp, WARP_DECIMALS)
        result = Result("", value, float(np.sqrt(np.mean((warps - value) ** 2))), frames=0.0, gain=0.0)
        means = np.mean([cast(Array, each.archives.means) for each in measured], axis=0, dtype=float)
        raw = with_offset(self.settings.warp_matrices([result])[0]).astype(np.float32)
        built = Transform.of(result._replace(archives=Archives(raw, means=means)), self.settings)
        return replace(built, flags=("unseen",))

    def save(self, out_dir: Path | str) -> None:
        """Write the directory that `kaldi-vtln estimate` would write, for `load`, `apply` and `report`.

        Args:
            out_dir: A new directory, or one with earlier results to replace.

        Example:
            transforms.save("exp/warps")
        """
        if not self:
            raise VtlnError(f"there are no transforms to save in {out_dir}")
        check_output(Path(out_dir), [])
        results = {table_key(result.key): result for result in self._results.values()}
        if len(results) < len(self):
            raise VtlnError("two names become one key when white space is written as in a URL; rename one")
        with write_output_dir(Path(out_dir), self.settings) as writer:
            for key in sorted(results, key=encode):
                writer.add(expanded(results[key], self.settings)._replace(key=key))
            writer.totals |= self._totals | writer.totals  # what it has counted itself stands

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


def check_transforms(transforms: object) -> None:
    """Refuse an argument that is not a `Transforms`."""
    if isinstance(transforms, Transforms):
        return
    fault = f"expected the Transforms that `estimate` returns, not a {type(transforms).__name__}"
    if isinstance(transforms, Mapping):
        fault += "; join several with a | b or Transforms.join, and pick speakers with Transforms.subset"
    raise VtlnError(fault)
