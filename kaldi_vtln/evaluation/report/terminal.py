"""A short table of the warps, for a terminal."""

from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.estimation.results import Result

_MOST_ROWS = 24  # speakers or utterances in the table


def _row(result: Result, frame_seconds: float) -> list[str]:
    """Format a result's key, warp, uncertainty, seconds of speech and flags."""
    name = "".join(char if char.isprintable() else "?" for char in result.key)
    seconds, flags = result.frames * frame_seconds, ", ".join(flag.value for flag in result.flags)
    return [name, f"{result.warp:.3f}", f"{result.uncertainty:.3f}", f"{seconds:.1f}", flags]


def warp_table(stored: OutputDir) -> str:
    """Format an output directory's warps as a table. Where not all fit, those with flags are shown."""
    settings, entries = stored.settings, stored.entries
    kind, seconds = "utterance" if settings.per_utt else "speaker", 0.01
    if settings.family:
        seconds = settings.family.front_end.frame_shift_ms / 1000
    shown = set(sorted(entries, key=lambda key: not entries[key].flags)[:_MOST_ROWS])
    rows = [[kind, "warp", "+/-", "speech (s)", "flags"]]
    rows += [_row(result, seconds) for key, result in entries.items() if key in shown]
    width = max(len(row[0]) for row in rows)
    lines = [f"{name:{width}}  {a:>5}  {b:>5}  {c:>10}  {flags}".rstrip() for name, a, b, c, flags in rows]
    if left_out := len(entries) - len(shown):
        table = stored.path / ("utt2warp" if settings.per_utt else "spk2warp")
        lines.append(f"... and {left_out} more in {table}")
    return "\n".join([*lines, f"A warp below 1 is a shorter vocal tract than that of {settings.towards}."])
