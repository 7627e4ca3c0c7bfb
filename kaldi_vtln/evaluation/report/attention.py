"""The report's tables of speakers: those who need a look, and all of them where they are few."""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.evaluation.report.findings import Findings
from kaldi_vtln.evaluation.report.markup import counted, note, table

# With less speech than this, the report lists a warp as less certain. No measurement is recorded for either.
SPEAKER_FRAMES = 300  # of a speaker
UTTERANCE_FRAMES = 50  # of an utterance, after `--per-utt`


def _table(found: Findings, rows: Array) -> str:
    """Make a table of some speakers' figures, without the columns that would be empty."""
    columns = {
        found.noun: found.names(rows),
        "frames": [f"{frames:,.0f}" for frames in found.frames[rows]],
        "warp": [f"{warp:.3f}" for warp in found.warps[rows]],
        "&plusmn;": [f"{found.uncertainties[row]:.3f}" if found.frames[row] else "" for row in rows],
        "gain": [f"{gain:.2f}" for gain in found.gains[rows]],
        "band (Hz)": [f"{low:.0f} to {high:.0f}" if high else "" for low, high in found.bands_hz[rows]],
        "sex": found.sexes[rows].tolist(),
        "age": ["" if np.isnan(age) else f"{age:g}" for age in found.ages[rows]],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    return table(list(filled), zip(*filled.values(), strict=True))


def to_look_at(found: Findings, min_frames: int | None, max_rows: int) -> str:
    """Make the section that lists the speakers whose warps are in doubt, with advice for each cause.

    A table has at most `max_rows`, those with least speech first. Fewer than `min_frames` count as little
    speech, and None stands for `SPEAKER_FRAMES` or `UTTERANCE_FRAMES`.
    """
    if min_frames is None:
        min_frames = SPEAKER_FRAMES if found.noun == "speaker" else UTTERANCE_FRAMES
    frames, parts = found.frames, []
    for title, flagged, advice in (
        (
            "No speech",
            frames <= 0,
            "Their transform is the identity, and the charts leave them out. Check their features, and "
            "their alignments or VAD.",
        ),
        (
            "Poor fit",
            found.poor,
            "They do not fit the target as speech does. Their transform is the identity, and the charts "
            "leave them out. Listen for music or noise, and check that the config made these features.",
        ),
        (
            "Several voices",
            found.pooled,
            "Each seems to be several people, so the warp suits none of them. Say who speaks with "
            "<code>--speakers</code>.",
        ),
        (
            "Narrow band",
            found.bands_hz[:, 1] > 0,
            "Their recordings hold no speech outside this band, so only the band is scored and warped.",
        ),
        (
            "At a limit",
            found.at_limit,
            f"The best warp may lie outside {found.grid[0]:g} to {found.grid[-1]:g}. Widen "
            "<code>--min-warp</code> and <code>--max-warp</code>, or listen for noise or another voice.",
        ),
        (
            "Little speech",
            (frames > 0) & (frames < min_frames),
            f"Fewer than {min_frames:,} frames, so the warp is less certain.",
        ),
    ):
        rows = np.flatnonzero(flagged)
        if len(rows):
            shown = rows[np.argsort(frames[rows], kind="stable")[:max_rows]]
            parts += [
                f"<h3>{title}: {counted(len(rows), found.noun)}</h3>",
                note(advice),
                _table(found, shown),
            ]
        if len(rows) > max_rows:
            rest = len(rows) - max_rows
            parts += [
                note(f"And {rest:,} more: see <code>summary.json</code>, or raise <code>--max-rows</code>.")
            ]
    return (
        "".join(parts)
        or f"<p>All fit, none is at a limit, and each has {min_frames:,} frames of speech or more.</p>"
    )


def everyone(found: Findings) -> str:
    """Make the section that lists every speaker, in order of warp."""
    return _table(found, np.argsort(found.warps, kind="stable")) + note(
        "In order of warp. &plusmn; is its standard deviation, and the gain is in log-likelihood per frame."
    )
