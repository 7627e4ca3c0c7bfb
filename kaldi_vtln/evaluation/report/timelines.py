"""The report's charts of a doubtful speaker's stretches over time, which show why the warp is in doubt."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.checks import WIDE_UNCERTAINTY, Flag
from kaldi_vtln.estimation.results import Result, TimedStretch, Usage
from kaldi_vtln.evaluation.report.findings import Findings
from kaldi_vtln.evaluation.report.markup import figure, figures, note, text
from kaldi_vtln.evaluation.report.svg import Axis, Chart, Series
from kaldi_vtln.evaluation.report.terminal import duration, percentage
from kaldi_vtln.progress import counted
from kaldi_vtln.speech.selection import Fate

# These four only decide the look of a chart.
_HEIGHT = 150  # pixels of the plot
_LEAST_REACH = 0.1  # in warp, of the axis on each side of the median, so that slight scatter looks slight
_MOST_SECONDS = 180  # on the time axis; longer audio is shown in minutes
_NEARLY_ALL = 0.95  # of the stretches' length; if less is drawn, the caption says so

_SERIES = {
    Fate.USED: Series("used", "a"),
    Fate.OUTLIER: Series("dropped: far from the rest", "b", "cross"),
    Fate.RAISED: Series("dropped: raised voice", "b", "triangle"),
    Fate.FAINT: Series("dropped: faint", "b", "wedge"),
    Fate.WHISPER: Series("dropped: whisper", "c"),
    Fate.CRY: Series("dropped: cry", "c"),
    Fate.NOISE: Series("dropped: noise", "c"),
}
_NOT_SPEECH = Series("dropped: not voiced speech", "c")  # one legend entry for rows that have headings
_DROPPED_AS = {
    Fate.OUTLIER: "speech far from the rest",
    Fate.RAISED: "raised voice",
    Fate.FAINT: "faint speech",
    Fate.WHISPER: "whispering",
    Fate.CRY: "crying",
    Fate.NOISE: "noise",
}
_DOUBTS = {
    Flag.NO_SPEECH: "no speech",
    Flag.POOR_FIT: "poor fit",
    Flag.HALF_RATE: "half the sample rate",
    Flag.UNUSUAL_VOICE: "unusual voice",
    Flag.AT_LIMIT: "at a limit",
    Flag.SEVERAL_VOICES: "several voices",
}


def _clock(seconds: float) -> str:
    """Write a time in an utterance as an audio player shows it, as in "11:02.5"."""
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


def _hover(stretch: TimedStretch) -> str:
    """Say where to listen to a stretch, and what became of it. The result is text."""
    times = f"{_clock(stretch.start)} to {_clock(stretch.start + stretch.duration)}"
    warp = "" if stretch.warp is None else f"warp {stretch.warp:.2f}, "
    return f"{stretch.utterance}, {times}: {warp}{_SERIES[stretch.fate].label}"


def _add_warp(chart: Chart, found: Findings, result: Result, end: float) -> None:
    """Draw a speaker's warp across the chart up to `end`, with its uncertainty, unless it is no measurement.

    After a tuning it is the measured warp that is drawn, since that is on the scale of the stretches.
    """
    across, is_edited = np.array([0, end]), result.key in found.stored.edited
    if is_edited and result.measured_warp is None:
        chart.add("line", Series(f"your corrected warp, {result.warp:.3f}", "c"), across, [result.warp] * 2)
    elif result.frames and Flag.POOR_FIT not in result.flags:
        name, warp = f"{found.noun}'s warp", result.warp
        if result.measured_warp is not None:
            name, warp = "warp before tuning", result.measured_warp
        series = Series(f"{name}, {warp:.3f} &plusmn; {result.uncertainty:.3f}", "c")
        level = np.full(2, warp)
        chart.band(series, across, level - result.uncertainty, level + result.uncertainty)
        chart.add("line", series, across, level)


def _spans(stretches: Sequence[TimedStretch], unit_seconds: float) -> Array:
    """Give the start and end `(N, 2)` of some stretches on the time axis."""
    return np.array([(each.position, each.position + each.duration) for each in stretches]) / unit_seconds


def _chart(found: Findings, result: Result, usage: Usage) -> str:
    """Draw one speaker's stretches: at their warps, or in the strip below if they have none."""
    unit, unit_seconds = ("seconds", 1) if usage.seconds <= _MOST_SECONDS else ("minutes", 60)
    end = usage.seconds / unit_seconds
    time_axis = Axis(f"time ({unit})", covers=[0, end], margin=0.02)
    if warps := [each.warp for each in usage.stretches if each.warp is not None]:
        middle = float(np.median(warps))
        chart = Chart(time_axis, Axis("warp", [middle - _LEAST_REACH, middle + _LEAST_REACH]), _HEIGHT)
        _add_warp(chart, found, result, end)
    else:
        chart = Chart(time_axis, Axis("", covers=[0], ticks={}), height=0)
    for fate, series in _SERIES.items():
        own = [each for each in usage.stretches if each.fate is fate]
        if placed := [each for each in own if each.warp is not None]:
            times, heights = _spans(placed, unit_seconds).mean(1), [each.warp for each in placed]
            chart.add("dots", series, times, np.array(heights), list(map(_hover, placed)))
        if others := [each for each in own if each.warp is None]:
            look = series if fate.is_speech else _NOT_SPEECH
            chart.spans(fate.value, look, _spans(others, unit_seconds), list(map(_hover, others)))
    return chart.draw()


def _doubts(found: Findings, row: int, result: Result) -> str:
    """Name the reasons why a speaker has a chart."""
    if result.key in found.stored.edited:
        return "corrected by you"
    if Flag.UNUSUAL_VOICE in result.flags:  # which says more than a poor fit that comes with it
        return _DOUBTS[Flag.UNUSUAL_VOICE]
    if result.flags:
        return ", ".join(_DOUBTS[flag] for flag in result.flags)
    return "much dropped" if found.much_dropped[row] else "uncertain warp"


def _caption(usage: Usage) -> str:
    """Say how much of a speaker's audio was used and dropped, and whether all of that is drawn."""
    share = f" ({percentage(usage.used / usage.seconds)})" if usage.seconds else ""
    sentences = [f"Used {duration(usage.used)} of {duration(usage.seconds)}{share}."]
    if dropped := sorted(usage.dropped.items(), key=lambda item: -item[1]):
        amounts = ", ".join(f"{duration(seconds)} of {_DROPPED_AS[fate]}" for fate, seconds in dropped)
        sentences.append(f"Dropped {amounts}.")
    drawn = sum(each.duration for each in usage.stretches)
    if drawn < _NEARLY_ALL * (usage.used + sum(usage.dropped.values())):
        sentences.append("Only a sample of the stretches is drawn.")
    return " ".join(sentences)


def _worst_first(found: Findings, results: Sequence[Result]) -> list[int]:
    """Order the rows that have stretches by their flags, a wide uncertainty, and the share that was dropped.

    Those with any flag come first, and those whose warps the user has corrected come last.
    """

    def rank(row: int) -> tuple[bool, bool, float, float]:
        result, dropped = results[row], found.dropped_seconds[row]
        return (
            result.key in found.stored.edited,
            not result.flags,
            -max(result.uncertainty, WIDE_UNCERTAINTY),
            -dropped / (dropped + found.used_seconds[row]) if dropped else 0.0,
        )

    return sorted((row for row, each in enumerate(results) if each.usage and each.usage.stretches), key=rank)


def timelines(found: Findings, max_charts: int) -> str:
    """Make the section with a chart for each of the most doubtful speakers, or nothing if there are none."""
    results = list(found.stored.entries.values())
    rows, drawn = _worst_first(found, results), []
    if not rows:
        return ""
    for row in rows[:max_charts]:
        result, usage = results[row], cast(Usage, results[row].usage)
        title = f"<bdi>{text(result.key)}</bdi>: {_doubts(found, row, result)}"
        drawn.append(figure(title, _chart(found, result, usage), _caption(usage)))
    joined = "" if found.settings.per_utt else " A speaker's utterances are laid end to end."
    section = note(
        f"These are the {found.noun}s in doubt, worst first. Each point is a short stretch of speech, at the "
        "warp that it would have alone: one voice scatters around one level, and two voices around two. "
        f"Stretches that have no warp are bars in the rows below.{joined} "
        "Point at a mark to see where to listen."
    ) + figures(*drawn)
    if rest := len(rows) - len(drawn):
        section += note(
            f"Not drawn: {counted(rest, f'more {found.noun}', commas=True)}. See <code>stretches</code> in "
            "<code>summary.json</code>, or raise <code>--max-rows</code>."
        )
    return section
