"""An output directory, read into arrays and checked, so that the report's sections can trust it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.datasets.output_dir.reader import HUGE, OutputDir
from kaldi_vtln.estimation.checks import Flag
from kaldi_vtln.estimation.results import Settings, Usage
from kaldi_vtln.estimation.transform_builder import MUCH_DROPPED
from kaldi_vtln.evaluation.report.svg import Series
from kaldi_vtln.options import Options
from kaldi_vtln.progress import counted
from kaldi_vtln.warp.cox import band_of_channel
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

MAX_POINTS = 1000  # in a scatter plot, to keep the page small

_MAX_AGE = 150  # years; a greater age is taken as unknown


class Stage(NamedTuple):
    """The iterations that trained one model of the reference. Each array has a row for each iteration."""

    gaussians: Array  # how many the model had
    log_likelihood: Array  # per frame
    mean_warp: Array
    moved: Array  # the share of speakers whose warp changed from the previous iteration
    drifted: Array  # the share whose warp changed from the first
    spread: Array  # `(iterations, 2)`: the 10th and 90th percentiles of the warps


@dataclass(frozen=True, eq=False)
class Findings:
    """What an estimate found, as arrays with a row for each of N keys, which are speakers or utterances."""

    stored: OutputDir
    grid: Array  # `(W,)`: the warps that were scored
    keys: list[str]
    frames: Array
    warps: Array
    uncertainties: Array
    gains: Array  # in log-likelihood per frame
    at_limit: Array  # whether the warp is at an end of the grid
    poor: Array  # whether the fit was too poor to transform by
    unusual: Array  # whether their sound is hardly like ordinary speech, as whispers and cries are not
    pooled: Array  # whether they seem to be several people
    seconds: Array  # of all their audio; this and the next two are 0 where they were not recorded
    used_seconds: Array
    dropped_seconds: Array
    bands_hz: Array  # `(N, 2)`: the usable band where it is narrow, and otherwise zeros
    sexes: Array  # "f", "m" or ""
    ages: Array  # NaN where unknown
    shifts: dict[str, Array]  # Cox's alpha and gamma `(N, 2, num_bands)`, on the "features" or "means"
    stages: dict[str, Stage]  # by the model that was trained
    curves: Array  # `(N, W)`: the gain per frame at each warp
    means: Array  # `(N, D)`: of the stored features; empty without a front end

    @property
    def settings(self) -> Settings:
        """How the results were estimated."""
        return self.stored.settings

    @property
    def options(self) -> Options:
        """The options of the estimate."""
        return self.settings.options

    @property
    def noun(self) -> str:
        """The word for what a key is: "speaker" or "utterance"."""
        return "utterance" if self.settings.per_utt else "speaker"

    def counted(self, number: int) -> str:
        """Write a count of speakers or utterances with its noun, as in "1 speaker" or "1,200 utterances"."""
        return counted(number, self.noun, commas=True)

    @property
    def usable(self) -> Array:
        """The rows whose speech fitted the target, which are those that the charts show.

        The others have a warp of 1, which is no measurement.
        """
        return np.flatnonzero((self.frames > 0) & ~self.poor)

    @property
    def much_dropped(self) -> Array:
        """Whether much of each one's sound was dropped, beside what was used."""
        return self.dropped_seconds > MUCH_DROPPED * self.used_seconds

    def by_sex(self, rows: Array) -> list[tuple[Series, Array]]:
        """Split some rows by sex, and give each group that is not empty with the series that draws it."""
        rest = "sex not given" if (self.sexes != "").any() else f"all {self.noun}s"
        kinds = {"f": Series("female", "b"), "m": Series("male", "a"), "": Series(rest, "c")}
        groups = ((series, rows[self.sexes[rows] == sex]) for sex, series in kinds.items())
        return [(series, members) for series, members in groups if len(members)]

    def measured_warp(self, row: int) -> float:
        """Give a row's warp on the scale of its curve, which is before any tuning changed it."""
        return self.stored.entries[self.keys[row]].measured_warp or float(self.warps[row])

    def names(self, rows: Array) -> list[str]:
        """Give the keys of some rows."""
        return [self.keys[row] for row in rows]

    def sample(self, rows: Array) -> tuple[Array, str]:
        """Draw at most `MAX_POINTS` of some rows, with a sentence for the caption if any are left out."""
        if len(rows) <= MAX_POINTS:
            return rows, ""
        chosen = np.sort(np.random.default_rng(0).choice(rows, MAX_POINTS, replace=False))
        return chosen, f" The points are a random {MAX_POINTS:,} of the {len(rows):,} {self.noun}s."


def _numbers(values: Any, *shape: int) -> Array:
    """Convert values to floats, and check their range and shape. With no `shape`, a vector is expected."""
    array = np.array(values, float)
    if array.shape != (shape or (len(values),)) or not (np.abs(array) < HUGE).all():
        raise ValueError("numbers are missing or out of range")
    return array


def _warps(values: Any) -> Array:
    """Convert values to warps, and check that there are some and that they are within `WARP_LIMITS`."""
    warps = _numbers(values)
    if not len(warps) or warps.min() < WARP_LIMITS[0] or warps.max() > WARP_LIMITS[1]:
        raise ValueError("warps are missing or out of range")
    return warps


def _stages(history: Sequence[Mapping[str, Any]]) -> dict[str, Stage]:
    """Group the iterations of a reference's training by the model that they trained."""
    stages = {}
    for target in dict.fromkeys(str(entry["target"]) for entry in history):
        entries = [entry for entry in history if str(entry["target"]) == target]
        columns = {name: _numbers([entry[name] for entry in entries]) for name in Stage._fields[:-1]}
        spread = np.array([np.percentile(_warps(entry["warps"]), [10, 90]) for entry in entries])
        stages[target] = Stage(**columns, spread=spread)
    return stages


def _parse(stored: OutputDir) -> dict[str, Any]:
    """Read and check the fields of `Findings` that come from summary.json."""
    options, family, entries = stored.settings.options, stored.settings.family, list(stored.entries.values())
    _numbers([value + 0 for value in stored.totals.values()])
    shifts = {}
    for side in ("features", "means"):
        if any(side in (each.cox or ()) for each in entries):
            alphas_and_gammas = [(each.cox or {})[side].T[[0, 2]] for each in entries]
            shifts[side] = _numbers(alphas_and_gammas, len(entries), 2, options.num_bands)
    if family and shifts:  # fails here if the bands do not fit
        band_of_channel(family.front_end, options.num_bands)
    full = (None, family and family.front_end.whole_band)
    ages = np.array([each.age for each in entries], float)
    usages = [each.usage or Usage(0.0, 0.0, {}) for each in entries]
    return {
        "grid": options.grid,
        "keys": list(stored.entries),
        "frames": _numbers([each.frames for each in entries]),
        "warps": _warps([each.warp for each in entries]),
        "uncertainties": _numbers([each.uncertainty for each in entries]),
        "gains": _numbers([each.gain for each in entries]),
        "at_limit": np.array([Flag.AT_LIMIT in each.flags for each in entries]),
        "poor": np.array([Flag.POOR_FIT in each.flags for each in entries]),
        "unusual": np.array([Flag.UNUSUAL_VOICE in each.flags for each in entries]),
        "pooled": np.array([Flag.SEVERAL_VOICES in each.flags for each in entries]),
        "seconds": _numbers([each.seconds for each in usages]),
        "used_seconds": _numbers([each.used for each in usages]),
        "dropped_seconds": _numbers([sum(each.dropped.values()) for each in usages]),
        "bands_hz": _numbers(
            [(0, 0) if each.band in full else each.band_hz for each in entries], len(entries), 2
        ),
        "sexes": np.array([each.sex if each.sex in ("f", "m") else "" for each in entries]),
        "ages": np.where((ages >= 0) & (ages <= _MAX_AGE), ages, np.nan),
        "shifts": shifts,
        "stages": _stages(stored.settings.history),
    }


def read_findings(out_dir: Path) -> Findings:
    """Read an output directory's summary, curves and means. A corrupt one raises `VtlnError`."""
    stored = OutputDir(out_dir)
    with stored.checking():
        parsed = _parse(stored)
    names = ("curves", "means") if stored.settings.family else ("curves",)
    arrays = {name: np.array([row for _, row in stored.archive(name)], float) for name in names}
    return Findings(stored, **parsed, curves=arrays["curves"], means=arrays.get("means", np.zeros(0)))
