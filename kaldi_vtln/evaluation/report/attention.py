"""The report's tables of speakers: those who need a look, and all of them where they are few."""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.evaluation.report.findings import Findings
from kaldi_vtln.evaluation.report.markup import note, table
from kaldi_vtln.evaluation.report.terminal import duration, percentage

# With less speech than this, the report lists a warp as less certain. No measurement is recorded for either.
SPEAKER_FRAMES = 300  # of a speaker
UTTERANCE_FRAMES = 50  # of an utterance, after `--per-utt`


def _audio_used(found: Findings, row: int) -> str:
    """Write the share of one speaker's audio that was used, or nothing if that was not recorded."""
    seconds = found.seconds[row]
    return f"{percentage(found.used_seconds[row] / seconds)} of {duration(seconds)}" if seconds else ""


def _way_to_separate(found: Findings) -> str:
    """Say how to separate people who share a key, in the kind of input that the results came from."""
    settings = found.settings
    if settings.per_utt:
        return "Split each utterance where the speaker changes."
    if settings.provenance.speakers_from or settings.format_version < 3:  # those flagged only folders
        return "Say who speaks with <code>--speakers</code>."
    if settings.provenance.extractor:
        return "Give each person supervisions of their own, with their own <code>speaker</code>."
    return (
        "Give each person a speaker id of their own: in <code>utt2spk</code> for a data directory, in the "
        "supervisions for lhotse, or as a key in Python. Split any utterance in which the speaker changes."
    )


def _table(found: Findings, rows: Array) -> str:
    """Make a table of some speakers' figures, without the columns that would be empty."""
    columns = {
        found.noun: found.names(rows),
        "frames": [f"{frames:,.0f}" for frames in found.frames[rows]],
        "audio used": [_audio_used(found, row) for row in rows],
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
            (frames <= 0) & ~found.poor,
            "Their transform is the identity, and the charts above leave them out. Listen for silence or "
            "noise, and check their features, and their alignments or VAD.",
        ),
        (
            "Poor fit",
            found.poor & ~found.unusual,
            "They do not fit the target as speech does. Their transform is the identity, and the charts "
            "above leave them out. Listen for music or noise, and check that the config made these features.",
        ),
        (
            "Unusual voice",
            found.unusual,
            "Their sound is hardly like ordinary speech: it may be whispers or cries. Any warp is rough, and "
            "with a poor fit there is none. A few seconds of their ordinary speech would give a good one.",
        ),
        (
            "Several voices",
            found.pooled,
            f"Each seems to be several people, so the warp suits none of them. {_way_to_separate(found)}",
        ),
        (
            "Much dropped",
            found.much_dropped & (frames > 0) & ~found.poor,
            "Much of their sound was dropped as noise, or as unlike their ordinary speech. The warp comes "
            "from the rest, so check that this is the person you meant.",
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
                f"<h3>{title}: {found.counted(len(rows))}</h3>",
                note(advice),
                _table(found, shown),
            ]
        if len(rows) > max_rows:
            rest = len(rows) - max_rows
            parts += [
                note(f"And {rest:,} more: see <code>summary.json</code>, or raise <code>--max-rows</code>.")
            ]
    return "".join(parts) or (
        f"<p>None. Every {found.noun} fits the target, has a warp within the range of the search, and has "
        f"{min_frames:,} frames of speech or more.</p>"
    )


def everyone(found: Findings) -> str:
    """Make the section that lists every speaker, in order of warp."""
    return _table(found, np.argsort(found.warps, kind="stable")) + note(
        "The rows are in order of warp. &plusmn; is the warp's uncertainty, as a standard deviation, and the "
        "gain is how much the whole transform raises the log-likelihood of a frame. The curves above are on "
        "another scale, since they weigh several kinds of evidence."
        + (
            " Audio that was not used is pauses, tones, music or dropped sound."
            if found.seconds.any()
            else ""
        )
    )
