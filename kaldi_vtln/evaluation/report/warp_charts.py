"""The report's charts of the warps by sex and age, and of the likelihood curves that they came from."""

from itertools import pairwise

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.evidence.sources import SEARCHES
from kaldi_vtln.evaluation.report.findings import Findings
from kaldi_vtln.evaluation.report.markup import figure, figures, note
from kaldi_vtln.evaluation.report.svg import Axis, Chart, Series, side_by_side

_BIN_WIDTH = 0.02  # in warp, of a histogram's bins before they are rounded to whole steps of the grid
_MIN_BINS = 10  # a narrow range of warps gets narrower bins, so as to have about this many
_AGE_GROUPS = 3  # at most, each with its own histogram
_MAX_CURVES = 12  # speakers whose likelihood curves are drawn singly


def _warp_axis(found: Findings) -> Axis:
    """Make an axis that spans the grid of warps."""
    return Axis("warp", covers=found.grid[[0, -1]].tolist(), margin=0.02)


def _histograms(found: Findings, groups: list[tuple[Series, Array]]) -> str:
    """Draw a histogram of warps for each group of rows, one above another.

    Bins are centred on the grid's points, where the warps of `--search=vote` lie.
    """
    low, high, step = found.grid[0], found.grid[-1], found.grid[1] - found.grid[0]
    width = step * max(1, round(min(_BIN_WIDTH, (high - low) / _MIN_BINS) / step))
    edges = low + width * (np.arange(round((high - low) / width) + 2) - 0.5)
    drawings = []
    for series, rows in groups:
        warps = found.warps[rows]
        counts = np.histogram(warps.clip(edges[0], edges[-1]), edges)[0]
        label = f"{series.label}: {found.counted(len(rows))}, median {np.median(warps):.3f}"
        count_axis = Axis(f"{found.noun}s", whole=True, margin=0)
        chart = Chart(_warp_axis(found), count_axis, max(60, 270 // len(groups) - 70))
        chart.bars(series._replace(label=label), edges, counts)
        drawings.append(chart.draw())
    return "".join(drawings)


def _age_groups(found: Findings, rows: Array) -> list[tuple[Series, Array]]:
    """Split some rows by age into groups of about equal size. Those of one age are never parted."""
    ages = found.ages[rows]
    distinct, counts = np.unique(ages, return_counts=True)
    shares = (np.cumsum(counts) - counts / 2) / len(ages)  # of the rows below the middle of each age
    groups = []
    for low, high in pairwise(np.linspace(0, 1, _AGE_GROUPS + 1)):
        if len(own := distinct[(low <= shares) & (shares < high)]):
            label = f"age {own[0]:g} to {own[-1]:g}" if len(own) > 1 else f"age {own[0]:g}"
            groups.append((Series(label, "c"), rows[np.isin(ages, own)]))
    return groups


def _age_figures(found: Findings, rows: Array) -> list[str]:
    """Draw the warps of the rows that have an age: as histograms by age group, and as a scatter plot."""
    chart, (shown, sampled) = Chart(Axis("age (years)", whole=True), Axis("warp")), found.sample(rows)
    groups = found.by_sex(shown)
    for (series, members), offset in zip(groups, side_by_side(len(groups), 0.2), strict=True):
        chart.add("dots", series, found.ages[members] + offset, found.warps[members], found.names(members))
    unknown = len(found.usable) - len(rows)
    return [
        figure(
            "By age",
            _histograms(found, _age_groups(found, rows)),
            "The vocal tract grows until adulthood, so younger children should lie further left."
            + (f" Left out for want of an age: {found.counted(unknown)}." if unknown else ""),
        ),
        figure(
            "Warp against age",
            chart.draw(),
            f"Each point is one {found.noun}, with the sexes set slightly apart. Expect a rise through "
            f"childhood, which goes on longer in boys.{sampled}",
        ),
    ]


def _against_speech(found: Findings, rows: Array) -> str:
    """Draw each warp against the amount of speech that it was found from."""
    chart = Chart(Axis("frames of speech", covers=[0], whole=True), Axis("warp"))
    shown, sampled = found.sample(rows)
    for series, members in found.by_sex(shown):
        chart.add("dots", series, found.frames[members], found.warps[members], found.names(members))
    return figure(
        "Warp against amount of speech",
        chart.draw(),
        f"Each point is one {found.noun}. An unusual warp at the far left rests on little speech, so it is "
        f"less certain than one further right.{sampled}",
    )


def histograms(found: Findings) -> str:
    """Make the section on the warps, by sex and by age where the dataset gives those."""
    rows = found.usable
    aged, sexed = rows[np.isfinite(found.ages[rows])], bool((found.sexes[rows] != "").any())
    overall = figure(
        "By sex" if sexed else f"All {found.noun}s",
        _histograms(found, found.by_sex(rows)),
        "A warp below 1 means a shorter vocal tract than the target's, so women and children usually lie "
        "left of men. A pile at either end means that the range of the search is too narrow.",
    )
    hint = "The data gave no {}. They can come from a table's column <code>{}</code>, or <code>{}</code>."
    lacking = "" if sexed else note(hint.format("sexes", "sex", "spk2gender"))
    lacking += "" if len(aged) else note(hint.format("ages", "age", "spk2age"))
    others = _age_figures(found, aged) if len(aged) else [_against_speech(found, rows)]
    return figures(overall, *others) + lacking


def likelihoods(found: Findings) -> str:
    """Make the section on likelihood against warp: a few speakers' curves, and the median of them all."""
    grid, rows = found.grid, found.usable
    each, overall = (Chart(_warp_axis(found), Axis("score per frame")) for _ in range(2))
    ranks = np.linspace(0, len(rows) - 1, min(len(rows), _MAX_CURVES)).round().astype(int)
    shown = rows[np.argsort(found.warps[rows], kind="stable")[ranks]]
    for series, members in found.by_sex(shown):
        for row in members:
            each.add("thin", series, grid, found.curves[row], [found.keys[row]])
        peaks = [found.measured_warp(row) for row in members]
        tops = [np.interp(peak, grid, found.curves[row]) for peak, row in zip(peaks, members, strict=True)]
        each.add("dots", series, peaks, tops, found.names(members))
    for series, members in found.by_sex(rows):
        low, median, high = np.percentile(found.curves[members], [10, 50, 90], axis=0)
        overall.band(series, grid, low, high)
        overall.add("line", series, grid, median)
    where = (
        "It should be near the top of one clear peak; the prior draws it towards 1 where speech is scarce."
        if not SEARCHES[found.options.search].make
        else f"<code>--search={found.options.search}</code> does not use these curves, so they check it: "
        "the point should be near the peak."
    )
    point = "the chosen warp"
    meaning = "The further a peak is from 1, the more there is to gain from warping."
    if found.settings.tuning:
        point = "the warp that was measured against the built-in adults"
        meaning = (
            "These are against the built-in adults; the other sections' warps are towards "
            f"{found.settings.towards}."
        )
    spread = ""
    if len(shown) < len(rows):
        spread = f" These {len(shown)} are spread from the lowest warp to the highest."
    return figures(
        figure(
            f"Single {found.noun}s",
            each.draw(),
            f"A curve scores how well one {found.noun} fits the target at each warp. Its point is {point}. "
            + where
            + spread,
        ),
        figure(
            f"All {found.noun}s",
            overall.draw(),
            f"The line is the median score at each warp, and the band holds the middle 80%. {meaning}",
        ),
    )
