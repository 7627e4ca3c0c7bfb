"""Writing an output directory, which docs/files.md describes."""

import json
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import Flag
from kaldi_vtln.estimation.results import Archives, Result, Settings, Usage
from kaldi_vtln.formats.kaldi.records import Write, staged_archive
from kaldi_vtln.keys import encode
from kaldi_vtln.options import WARP_DECIMALS
from kaldi_vtln.targets.reference_files import REFERENCE_FILE

SUMMARY_FILE = "summary.json"
EVALUATION_FILE = "evaluation.json"
TRANSFORMS = ("raw_trans", "trans", "mean_trans")  # the archives that get an scp file
# The files of an earlier run that go, whether or not they are written again.
_OWNED = (
    "spk2warp",
    "utt2warp",
    "report.html",
    *(f"{n}.ark" for n in Archives._fields),
    *(f"{n}.scp" for n in TRANSFORMS),
)
# Fields of the front end that summary.json repeats under `framing`. Formats 1 and 2 have them only there.
ALSO_IN_FRAMING = ("frame_shift_ms", "use_power")
SECONDS_DECIMALS = 2  # of a time in summary.json, which is thus exact at the usual frame shift
_STRETCH_DECIMALS = 3  # of the warp of one stretch


def header_of(settings: Settings) -> dict[str, Any]:
    """Turn settings into the head of summary.json. What does not apply is left out."""
    front_end, pipeline = settings.family and settings.family.front_end, settings.pipeline
    shared = {name: getattr(front_end, name) for name in ALSO_IN_FRAMING if front_end}
    cmvn = {"norm_means": pipeline.norm_means, "norm_vars": pipeline.norm_vars}
    return {
        "format_version": settings.written_by[0],
        "version": settings.written_by[1],
        "target": settings.target,
        **_given(
            model_checksum=settings.model_checksum,
            voice=settings.voice,
            tuning=settings.tuning and asdict(settings.tuning),
        ),
        "options": asdict(settings.options),
        "front_end": asdict(front_end) if front_end else None,
        "cmvn": cmvn | _given(skip_dims=pipeline.skip_dims, reverse=pipeline.reverse),
        "grid": settings.options.grid.tolist(),
        **_given(speakers_from=settings.provenance.speakers_from, extractor=settings.provenance.extractor),
        **_given(columns=dict(settings.provenance.columns), time_unit=settings.provenance.time_unit),
        "data": settings.data,
        "per_utt": settings.per_utt,
        "framing": asdict(settings.framing) | shared if settings.framing else None,
        "training": settings.history,
    }


def _given(**values: Any) -> dict[str, Any]:
    """Keep only the values that are not empty, false or None."""
    return {name: value for name, value in values.items() if value}


def _entry_of(result: Result) -> dict[str, Any]:
    """Turn a result into its entry in summary.json. What does not apply is left out."""
    entry: dict[str, Any] = {"frames": round(result.frames, 1), "warp": result.warp}
    if result.measured_warp is not None:
        entry["measured_warp"] = result.measured_warp
    entry["uncertainty"], entry["gain"] = round(result.uncertainty, 4), round(result.gain, 4)
    entry["at_limit"] = Flag.AT_LIMIT in result.flags
    if result.fit is not None:
        entry["fit"] = round(result.fit, 3)
    if result.fmllr_share is not None:
        entry["fmllr_share"] = round(result.fmllr_share, 3)
    if result.band and result.band_hz:
        entry["band"], entry["band_hz"] = result.band, result.band_hz
    entry["flags"] = [flag.value for flag in result.flags]
    if result.cox:
        entry["cox"] = {side: _cox_entry(*shifts.T) for side, shifts in result.cox.items()}
    if result.sex:
        entry["sex"] = result.sex
    if result.age is not None:
        entry["age"] = result.age
    if result.speaker:
        entry["speaker"] = result.speaker
    if result.usage:
        entry |= _usage_entry(result.usage)
    return entry


def _rounded_seconds(seconds: float) -> float:
    """Round a time as summary.json holds it."""
    return round(float(seconds), SECONDS_DECIMALS)


def _usage_entry(usage: Usage) -> dict[str, Any]:
    """Turn what became of a speaker's audio into keys of their entry. The stretches become named columns."""
    entry: dict[str, Any] = {
        "seconds": _rounded_seconds(usage.seconds),
        "used_seconds": _rounded_seconds(usage.used),
    }
    if usage.dropped:
        entry["dropped_seconds"] = {fate.value: _rounded_seconds(own) for fate, own in usage.dropped.items()}
    if stretches := usage.stretches:
        entry["stretches"] = {
            "utterance": [each.utterance for each in stretches],
            "start": [_rounded_seconds(each.start) for each in stretches],
            "position": [_rounded_seconds(each.position) for each in stretches],
            "duration": [_rounded_seconds(each.duration) for each in stretches],
            "warp": [each.warp and round(float(each.warp), _STRETCH_DECIMALS) for each in stretches],
            "fate": [each.fate.value for each in stretches],
        }
    return entry


def _cox_entry(alpha: Array, beta: Array, gamma: Array, eta: Array) -> dict[str, list[float]]:
    """Turn the weights of Cox's shift in each band into their entry in summary.json."""
    named = {"alpha": alpha, "beta": beta, "gamma": gamma, "eta": eta}
    return {name: value.round(4).tolist() for name, value in named.items()}


class OutputWriter:
    """A writer that stores results as they come, so that memory does not grow with their number.

    Attributes:
        stage: Where the files are until they are all finished. A caller may add a reference there.
        totals: The counts for the end of summary.json. A caller adds those of the dataset's tally.
    """

    def __init__(self, stage: Path, out_dir: Path, settings: Settings, stack: ExitStack) -> None:
        self.stage, self._out_dir, self._stack = stage, out_dir, stack
        self.totals: dict[str, float] = {
            "transforms": 0,
            "frames": 0.0,
            "at_limit": 0,
            "unusable": 0,
            "poor_fit": 0,
            "unusual_voice": 0,
        }
        self._archives: dict[str, Write] = {}
        self._warps = stack.enter_context(
            (stage / ("utt2warp" if settings.per_utt else "spk2warp")).open("wb")
        )
        self._summary = stack.enter_context((stage / SUMMARY_FILE).open("w"))
        lines = (f'"{name}": {json.dumps(value)},\n' for name, value in header_of(settings).items())
        self._summary.write("{\n" + "".join(lines) + '"speakers": {')

    def add(self, result: Result) -> None:
        """Write one result to the archives, the table of warps and the summary, and count it."""
        for name, array in zip(Archives._fields, result.archives, strict=True):
            if array is None:
                continue
            if name not in self._archives:
                final_dir = self._out_dir if name in TRANSFORMS else None
                self._archives[name] = self._stack.enter_context(
                    staged_archive(self.stage, name, final_dir=final_dir)
                )
            self._archives[name](result.key, array.astype(np.float32, copy=False))
        self._warps.write(encode(f"{result.key} {result.warp:.{WARP_DECIMALS}f}\n"))
        entry, comma = _entry_of(result), "," if self.totals["transforms"] else ""
        self._summary.write(f"{comma}\n{json.dumps(result.key)}: {json.dumps(entry)}")
        self._count(result, entry)

    def _count(self, result: Result, entry: dict[str, Any]) -> None:
        """Add a result to the totals. Its entry's rounded figures are summed, as they are in `merge`."""
        is_poor = Flag.POOR_FIT in result.flags
        self.totals["transforms"] += 1
        self.totals["frames"] += entry["frames"]
        self.totals["at_limit"] += entry["at_limit"]
        self.totals["unusable"] += not entry["frames"] and not is_poor
        self.totals["poor_fit"] += is_poor
        self.totals["unusual_voice"] += Flag.UNUSUAL_VOICE in result.flags
        if result.usage:
            amounts = {
                "seconds": entry["seconds"],
                "used_seconds": entry["used_seconds"],
                "dropped_seconds": sum(entry.get("dropped_seconds", {}).values()),
            }
            for name, seconds in amounts.items():
                self.totals[name] = _rounded_seconds(self.totals.get(name, 0) + seconds)

    def finish(self) -> None:
        """End the summary with the totals."""
        self.totals["frames"] = round(self.totals["frames"], 1)
        self._summary.write(f'\n}},\n"totals": {json.dumps(self.totals)}\n}}\n')


@contextmanager
def write_output_dir(
    out_dir: Path, settings: Settings, *, with_reference: bool = False, also_owned: Collection[str] = ()
) -> Iterator[OutputWriter]:
    """Yield a writer whose results replace those in `out_dir` if the block succeeds.

    The summary is the last file to appear. With `with_reference`, an earlier reference goes too, as do any
    files in `also_owned`.
    """
    owned = (*_OWNED, REFERENCE_FILE) if with_reference else _OWNED
    with (
        new_files(
            out_dir,
            owned=(*owned, *also_owned),
            marker=SUMMARY_FILE,
            unguarded=["report.html"],
            recomputed=[REFERENCE_FILE],  # by the recipe stages
        ) as stage,
        ExitStack() as stack,
    ):
        writer = OutputWriter(stage, out_dir, settings, stack)
        yield writer
        writer.finish()


def check_output(out: Path, inputs: list[Path | None]) -> None:
    """Refuse an output directory that is one of the inputs, or is a data directory."""
    if any(path and path.resolve() == out.resolve() for path in inputs):
        raise VtlnError(f"{out} is an input, and inputs are never written to; name another output directory")
    if (out / "feats.scp").exists() or (out / "wav.scp").exists():
        raise VtlnError(
            f"{out} is a data directory, where steps/make_mfcc.sh would apply a spk2warp; "
            "name another output directory"
        )
