"""The output directory of `estimate` and `train`. docs/files.md describes it."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln import __version__
from kaldi_vtln.arrays import Array
from kaldi_vtln.atomic import new_files
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi.scanner import encode
from kaldi_vtln.kaldi.streams import open_file
from kaldi_vtln.kaldi.writers import Write, staged_archive
from kaldi_vtln.workflows.stores import FORMAT_VERSION, REFERENCE_FILE, check_version

SUMMARY_FILE = "summary.json"
TRANSFORMS = ("raw_trans", "trans", "mean_trans")
ARCHIVES = (*TRANSFORMS, "curves", "means")
_OWNED = (
    "spk2warp",
    "utt2warp",
    "report.html",
    *(f"{n}.ark" for n in ARCHIVES),
    *(f"{n}.scp" for n in TRANSFORMS),
)
_HEADER_KEYS = ("format_version", "options", "per_utt", "front_end", "cmvn", "grid", "speakers", "totals")


class Result(NamedTuple):
    key: str
    facts: dict[str, Any]  # its entry in the summary
    arrays: dict[str, Array]  # by archive


class ResultWriter:
    """Results are written as they come, so that memory does not grow with their number."""

    def __init__(self, stage: Path, out_dir: Path, header: dict[str, Any], stack: ExitStack) -> None:
        self.stage, self._out_dir, self._stack = stage, out_dir, stack
        self.totals: dict[str, Any] = {"transforms": 0, "frames": 0.0, "at_limit": 0, "unusable": 0}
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

    def finish(self) -> None:
        self.totals["frames"] = round(self.totals["frames"], 1)
        self._summary.write(f'\n}},\n"totals": {json.dumps(self.totals)}\n}}\n')


@contextmanager
def write_results(
    out_dir: Path, header: dict[str, Any], *, with_reference: bool = False
) -> Iterator[ResultWriter]:
    """Earlier results in `out_dir` stay until the block succeeds. The summary is the last file to appear."""
    owned = (*_OWNED, REFERENCE_FILE) if with_reference else _OWNED
    with new_files(out_dir, owned=owned, marker=SUMMARY_FILE) as stage, ExitStack() as stack:
        writer = ResultWriter(stage, out_dir, header, stack)
        yield writer
        writer.finish()


def read_summary(out_dir: Path) -> dict[str, Any]:
    path = out_dir / SUMMARY_FILE
    if not path.exists():
        raise VtlnError(
            f"{out_dir} has no {SUMMARY_FILE}, so it is not the output of a finished `estimate` or `train`"
        )
    with open_file(path) as stream:
        try:
            summary = json.load(stream)
            check_version(summary, path)
            whole = all(key in summary for key in _HEADER_KEYS) and all(
                isinstance(facts[name], (int, float))
                for facts in summary["speakers"].values()
                for name in ("frames", "warp", "uncertainty", "gain", "at_limit")
            )
        except VtlnError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            whole = False
    if not whole:
        raise VtlnError(f"{path} is truncated or corrupt; run `kaldi-vtln estimate` again")
    return summary
