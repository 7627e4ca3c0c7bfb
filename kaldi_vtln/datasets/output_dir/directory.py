"""The one reader and the one writer of an output directory. docs/files.md describes it."""

import json
import re
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln import __version__
from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.atomic import new_files
from kaldi_vtln.datasets.output_dir.edited_warps import edited_warps
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.results import Result, Settings
from kaldi_vtln.formats.kaldi.records import read_matrix, read_vector
from kaldi_vtln.formats.kaldi.streams import open_file
from kaldi_vtln.formats.kaldi.tables import read_archives
from kaldi_vtln.formats.kaldi.writers import Write, staged_archive
from kaldi_vtln.keys import encode
from kaldi_vtln.targets.reference_files import FORMAT_VERSION, REFERENCE_FILE, check_version
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

SUMMARY_FILE, EVALUATION_FILE = "summary.json", "evaluation.json"
TRANSFORMS = ("raw_trans", "trans", "mean_trans")
ARCHIVES = (*TRANSFORMS, "curves", "means", "levels")
_OF_THE_WARP = (*TRANSFORMS, "levels")
_OWNED = (
    "spk2warp",
    "utt2warp",
    "report.html",
    *(f"{n}.ark" for n in ARCHIVES),
    *(f"{n}.scp" for n in TRANSFORMS),
)
_FACTS = ("frames", "warp", "uncertainty", "gain", "at_limit")
_SPEED_PREFIX = re.compile(r"^sp[0-9.]+-")  # from utils/perturb_data_dir_speed.sh
HUGE = 1e15
REMEDY = "run `kaldi-vtln estimate` again"


class OutputWriter:
    """Results are written as they come, so that memory does not grow with their number."""

    def __init__(self, stage: Path, out_dir: Path, header: dict[str, Any], stack: ExitStack) -> None:
        self.stage, self._out_dir, self._stack = stage, out_dir, stack
        self.totals: dict[str, Any] = {
            "transforms": 0,
            "frames": 0.0,
            "at_limit": 0,
            "unusable": 0,
            "poor_fit": 0,
        }
        self._archives: dict[str, Write] = {}
        self._warps = stack.enter_context(
            (stage / ("utt2warp" if header["per_utt"] else "spk2warp")).open("wb")
        )
        self._summary = stack.enter_context((stage / SUMMARY_FILE).open("w"))
        header = {"format_version": FORMAT_VERSION, "version": __version__, **header}
        self._summary.write(
            "{\n" + "".join(f'"{name}": {json.dumps(value)},\n' for name, value in header.items())
        )
        self._summary.write('"speakers": {')

    def add(self, result: Result) -> None:
        key, facts, arrays = result
        for name, array in arrays.items():
            if name not in self._archives:
                final_dir = self._out_dir if name in TRANSFORMS else None
                self._archives[name] = self._stack.enter_context(
                    staged_archive(self.stage, name, final_dir=final_dir)
                )
            self._archives[name](key, array.astype(np.float32, copy=False))
        self._warps.write(encode(f"{key} {facts['warp']:.4f}\n"))
        comma = "," if self.totals["transforms"] else ""
        self._summary.write(f"{comma}\n{json.dumps(key)}: {json.dumps(facts)}")
        self.totals["transforms"] += 1
        self.totals["frames"] += facts["frames"]
        self.totals["at_limit"] += facts["at_limit"]
        self.totals["unusable"] += not facts["frames"]
        self.totals["poor_fit"] += "poor_fit" in facts.get("flags", ())

    def finish(self) -> None:
        self.totals["frames"] = round(self.totals["frames"], 1)
        self._summary.write(f'\n}},\n"totals": {json.dumps(self.totals)}\n}}\n')


@contextmanager
def write_output_dir(
    out_dir: Path, header: dict[str, Any], *, with_reference: bool = False, also_owned: Collection[str] = ()
) -> Iterator[OutputWriter]:
    """Earlier results in `out_dir` stay until the block succeeds. The summary is the last file to appear."""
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
        writer = OutputWriter(stage, out_dir, header, stack)
        yield writer
        writer.finish()


def check_output(out: Path, inputs: list[Path | None]) -> None:
    if any(path and path.resolve() == out.resolve() for path in inputs):
        raise VtlnError(f"{out} is an input, and inputs are never written to; name another output directory")
    if (out / "feats.scp").exists() or (out / "wav.scp").exists():
        raise VtlnError(
            f"{out} is a data directory, where steps/make_mfcc.sh would apply a spk2warp; "
            "name another output directory"
        )


class OutputDir:
    """A finished one. Its archives are read directly, not through the scp files, so it may have moved."""

    def __init__(self, path: Path) -> None:
        self.path, file = path, path / SUMMARY_FILE
        if not file.exists() and (path / EVALUATION_FILE).exists():
            raise VtlnError(f"{path} is from `evaluate`; first run `kaldi-vtln estimate --vtln-dir={path}`")
        if not file.exists():
            raise VtlnError(
                f"{path} has no {SUMMARY_FILE}, so it is not the output of a finished `estimate` or `train`"
            )
        with open_file(file) as stream, self.checking():
            header = json.load(stream)
            version = {"format_version": header["format_version"]}
        check_version(version, file)
        with self.checking():
            self.entries: dict[str, dict[str, Any]] = header.pop("speakers")
            self.totals: dict[str, Any] = header.pop("totals")
            self.settings, self._grid_size = Settings(header, str(path)), len(header["grid"])
            if not all(isinstance(e[name], (int, float)) for e in self.entries.values() for name in _FACTS):
                raise ValueError("an entry lacks a number")
            if not all(WARP_LIMITS[0] <= e["warp"] <= WARP_LIMITS[1] for e in self.entries.values()):
                raise ValueError("a warp is out of range")
            if self.totals["transforms"] != len(self.entries):
                raise ValueError("its totals do not match its entries")
        self._warps_file = path / ("utt2warp" if self.settings.per_utt else "spk2warp")
        self._edited = edited_warps(
            self._warps_file, {key: each["warp"] for key, each in self.entries.items()}
        )
        for key, warp in self._edited.items():
            self.entries[key] |= {"warp": warp, "at_limit": False, "flags": []}

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Whatever goes wrong in the block is blamed on the summary."""
        try:
            yield
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise VtlnError(
                f"{self.path / SUMMARY_FILE} is truncated or corrupt: {cause}; {REMEDY}"
            ) from error

    def record_for(self, data: Path | str) -> dict[str, Any]:
        """For the mark of what these transforms make of that data."""
        augments = {"augments": True} if self.settings.augments else {}
        return {"data": str(data), "transforms": str(self.path), **augments}

    def facts(self, key: str) -> dict[str, Any]:
        if key not in self.entries:
            kind = "utterance" if self.settings.per_utt else "speaker"
            raise VtlnError(
                f"{self.path} has no transform for {kind} {key}; "
                "run `estimate` on this data, or give the data that it ran on"
            )
        return self.entries[key]

    def warp_facts(self, key: str) -> dict[str, Any]:
        """For the warp alone. A copy at another speed that has none of its own gets its original's."""
        original = _SPEED_PREFIX.sub("", key)
        return self.facts(original if key not in self.entries and original in self.entries else key)

    def archive(self, name: str) -> Generator[tuple[str, Array], None, None]:
        """Its records, checked against the summary, in whose order they are."""
        path, dim = (
            self.path / f"{name}.ark",
            self.settings.family.front_end.dim if self.settings.family else 0,
        )
        shape = {
            "raw_trans": (dim, dim + 1),
            "curves": (self._grid_size,),
            "means": (dim,) * bool(dim),
            "levels": (2, dim),
        }.get(name)
        records = read_archives([path], read_vector if name in ("curves", "means") else read_matrix)
        for expected, record in zip_longest(self.entries, records):
            if record is None:
                raise VtlnError(f"{path} lacks {expected}: no valid entry for a key of the summary; {REMEDY}")
            key, array = record
            if key != expected or array.shape != (shape or array.shape):
                raise VtlnError(f"{path}, key {key}: does not match {SUMMARY_FILE}; {REMEDY}")
            with np.errstate(invalid="ignore"):  # damage can make a signalling NaN
                if not (np.abs(array) < HUGE).all():
                    raise VtlnError(f"{path}, key {key}: numbers are out of range; {REMEDY}")
            yield (
                key,
                self._for_edited_warp(name, key) if key in self._edited and name in _OF_THE_WARP else array,
            )

    @cached_property
    def _edited_means(self) -> dict[str, Array]:
        return {key: mean.astype(float) for key, mean in self.archive("means") if key in self._edited}

    def _for_edited_warp(self, name: str, key: str) -> Array:
        """The plain matrix of the warp: whatever was fitted beside the old one does not suit it."""
        settings, family, entry = self.settings, self.settings.warping, self.entries[key]
        if name == "levels":
            return settings.warped_levels([entry], self._edited_means[key])[0].astype(np.float32)
        form = settings.options.form
        if name != "raw_trans" or family.depends_on_speaker or form.full or form.shift_basis:
            raise VtlnError(
                f"the warp of {key} was changed in {self._warps_file}, and {name}.ark cannot be made "
                "from a warp alone; use `apply --warp-only`, `apply --audio` or `warp-to-trans`, "
                "or undo the change"
            )
        return with_offset(settings.warp_matrices([entry])[0]).astype(np.float32)

    def results(self, *names: str) -> Iterator[Result]:
        """With these archives, or all that it has. They are closed before the last result is given."""
        names = names or tuple(name for name in ARCHIVES if (self.path / f"{name}.ark").exists())
        if "means" in names and "levels" not in names and self.settings.has_levels:
            names += ("levels",)
        rows = zip(*map(self.archive, names), strict=True)
        for number, row in enumerate(rows, 1):
            if number == len(self.entries):
                next(rows, None)
            key = row[0][0]
            yield Result(
                key, self.entries[key], {name: array for name, (_, array) in zip(names, row, strict=True)}
            )
