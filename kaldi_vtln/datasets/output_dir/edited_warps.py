"""Warps that the user has corrected by hand, in the `spk2warp` or `utt2warp` of an output directory."""

from collections.abc import Mapping
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.text import read_table
from kaldi_vtln.options import WARP_DECIMALS
from kaldi_vtln.progress import log
from kaldi_vtln.warp.warp_functions import WARP_LIMITS


def _warp(text: str, where: str) -> float:
    """Parse a warp that the user may have typed, with a decimal point or comma, and check its range."""
    try:
        warp = float(text.replace(",", "."))
    except ValueError:
        raise VtlnError(f"{where}: {text!r} is not a number") from None
    if not WARP_LIMITS[0] <= warp <= WARP_LIMITS[1]:
        raise VtlnError(f"{where}: a warp must be from {WARP_LIMITS[0]} to {WARP_LIMITS[1]}, not {text}")
    return warp


def edited_warps(path: Path, estimated: Mapping[str, float]) -> dict[str, float]:
    """Find the warps in a `spk2warp` or `utt2warp` that differ from the `estimated` ones.

    A difference that rounding explains is no edit. A line that was added or removed is an error.
    """
    if not path.exists():
        return {}
    table = read_table(path)
    if strays := table.keys() - estimated.keys():
        raise VtlnError(f"{path} has a warp for {min(strays)}, who was not estimated; remove that line")
    if lacking := estimated.keys() - table.keys():
        raise VtlnError(
            f"{path} has lost its line for {min(lacking)}; a warp of 1 leaves a speaker unchanged"
        )
    warps = {key: _warp(text, f"{path}, key {key}") for key, text in table.items()}
    edited = {
        key: warp for key, warp in warps.items() if abs(warp - estimated[key]) > 0.6 * 10**-WARP_DECIMALS
    }
    if edited:
        key = min(edited)
        log.warning(
            "using %d warps that were changed in %s, such as %s from %g to %g; trans.ark keeps the old ones",
            *(len(edited), path, key, estimated[key], edited[key]),
        )
    return edited
