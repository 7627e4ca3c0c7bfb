"""Charts as inline SVG. Marks are added in data units, and the axes are fitted to them when drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldi_vtln.arrays import Array
from kaldi_vtln.evaluation.report.markup import text

_WIDTH = 360  # SVG pixels of a chart: a phone's width, so that the lettering stays legible on one
_LEFT = 54  # pixels from the chart's left edge to the start of the plot
_RIGHT = 346  # pixels from the same edge to the end of the plot
_TOP = 8  # pixels above the plot
_MAX_NAMED = 200  # points; a series with more does not show their names under the pointer
_STRIP_ROW = 16  # pixels of each row of the strip below a plot
_STRIP_GAP = 6  # pixels between the plot and that strip
_LEAST_SPAN = 1.5  # pixels; a span in the strip is drawn at least so wide
_SHAPES = {  # SVG paths, from the middle of a point
    "circle": "m-3 0a3 3 0 106 0a3 3 0 10-6 0",
    "ring": "m-5.5 0a5.5 5.5 0 1011 0a5.5 5.5 0 10-11 0m1.7 0a3.8 3.8 0 117.6 0a3.8 3.8 0 11-7.6 0",
    "triangle": "m0-4l4 7h-8z",
    "square": "m-2.5-2.5h5v5h-5z",
    "wedge": "m0 4l4-7h-8z",
    "cross": "m0-1.5l3-3 1.5 1.5-3 3 3 3-1.5 1.5-3-3-3 3-1.5-1.5 3-3-3-3 1.5-1.5z",
}
_SHAPE_OF_STYLE = {"a": "circle", "b": "triangle", "c": "square"}


class Series(NamedTuple):
    """The name and the look of one set of data in a chart."""

    label: str  # for the legend; empty for none
    style: str  # "a", "b" or "c": a colour and a dash in style.css, and a shape of point
    shape: str = ""  # a key of `_SHAPES`, for another point than the style's


@dataclass
class Axis:
    """An axis of a chart, whose range is fitted to the data when the chart is drawn."""

    label: str
    covers: Sequence[float] = ()  # values to include besides the data
    ticks: dict[float, str] | None = None  # by default, round numbers
    whole: bool = False  # whether the default ticks are integers
    margin: float = 0.05  # the share of the range that is added at each end

    def fit(self, values: list[Array]) -> tuple[float, float, dict[float, str]]:
        """Fit the axis to some values, and give its low end, its high end and its ticks' labels by value."""
        everything = np.concatenate([self.covers, *values])
        low, high = float(everything.min()), float(everything.max())
        room = (high - low) * self.margin if high - low > 1e-6 * max(abs(high), 1) else abs(high) / 100 + 0.5
        low, high = low - room, high + room
        if self.ticks is not None:
            return low, high, self.ticks
        least = max((high - low) / 6.5, self.whole)
        power = math.floor(math.log10(least))
        step = next(size for unit in (1, 2, 5, 10) if (size := unit * 10.0**power) >= least)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        steps = range(math.ceil(low / step), math.floor(high / step) + 1)
        return low, high, {n * step: f"{n * step:,.{decimals}f}" for n in steps}


def side_by_side(count: int, spacing: float) -> Array:
    """Give `count` evenly spaced offsets around zero, for series that would otherwise hide each other."""
    return (np.arange(count) - (count - 1) / 2) * spacing


class _Mark(NamedTuple):
    """One line, polygon or set of points in a chart."""

    kind: str  # a class in style.css
    series: Series
    x: Array
    y: Array
    names: Sequence[str]


class _Row(NamedTuple):
    """One row of the strip below a plot, for things that have a place on the x axis only."""

    heading: str
    series: Series
    spans: Array  # `(N, 2)`: where each starts and ends
    names: Sequence[str]


@dataclass
class Chart:
    """A plot that marks are added to, and that is then drawn. Labels are markup, and `names` are text."""

    x: Axis
    y: Axis
    height: int = 200  # pixels of the plot, without its axes
    _marks: list[_Mark] = field(default_factory=list)
    _strip: list[_Row] = field(default_factory=list)

    def add(self, kind: str, series: Series, x: ArrayLike, y: ArrayLike, names: Sequence[str] = ()) -> None:
        """Add a mark of the kind "line", "thin", "guide" or "dots", or a polygon: "band" or "bars".

        `names` show under the pointer. There is one for each dot, or one for a whole line.
        """
        self._marks.append(_Mark(kind, series, np.asarray(x, float), np.asarray(y, float), names))

    def trace(self, series: Series, x: ArrayLike, y: ArrayLike) -> None:
        """Add a line with its points marked."""
        self.add("line", series, x, y)
        self.add("dots", series, x, y)

    def band(self, series: Series, x: Array, low: Array, high: Array) -> None:
        """Shade the area between a low and a high curve."""
        self.add("band", series, np.append(x, x[::-1]), np.append(low, high[::-1]))

    def bars(self, series: Series, edges: Array, counts: Array) -> None:
        """Add a histogram, which has one more edge than it has counts."""
        self.add("bars", series, edges.repeat(4)[2:-2], np.outer(counts, [0, 1, 1, 0]).ravel())

    def guide(self, x: ArrayLike, y: ArrayLike) -> None:
        """Add a line of reference, which is not in the legend."""
        self.add("guide", Series("", "c"), x, y)

    def spans(self, heading: str, series: Series, spans: ArrayLike, names: Sequence[str]) -> None:
        """Add a row to the strip below the plot, with a bar for each start and end in `spans` `(N, 2)`.

        The heading stands beside the row, and has room for one short word.
        """
        self._strip.append(_Row(heading, series, np.asarray(spans, float), names))

    def _legend(self) -> str:
        """Make the legend, which shows a sample of the marks of each series that has a label."""
        samples: dict[Series, dict[str, str]] = {}
        for kind, series, *_ in self._marks:
            x, y = {"dots": ([14], [6]), "band": ([0, 28, 28, 0], [0, 0, 12, 12])}.get(
                kind, ([0, 28], [6, 6])
            )
            if kind == "bars":
                x, y = [8, 20, 20, 8], [0, 0, 12, 12]
            samples.setdefault(series, {})[kind] = _draw(_Mark(kind, series, np.array(x), np.array(y), ()))
        for row in self._strip:
            samples.setdefault(row.series, {})["spans"] = _draw_span(row.series, 12, 16, 6, "")
        items = "".join(
            f'<li><svg viewBox="0 0 28 12" aria-hidden="true">{"".join(kinds.values())}</svg>{label}</li>'
            for (label, *_), kinds in samples.items()
            if label
        )
        return f'<ul class="legend">{items}</ul>' if items else ""

    def draw(self) -> str:
        """Fit the axes to the marks, and give the legend and the chart as markup."""
        places = [mark.x for mark in self._marks] + [row.spans.ravel() for row in self._strip]
        x_low, x_high, x_ticks = self.x.fit(places)
        y_low, y_high, y_ticks = self.y.fit([mark.y for mark in self._marks])
        bottom = _TOP + self.height
        foot = bottom + _STRIP_GAP + _STRIP_ROW * len(self._strip) if self._strip else bottom

        def across(values: ArrayLike) -> Array:
            return np.interp(np.asarray(values), [x_low, x_high], [_LEFT, _RIGHT])

        def down(values: ArrayLike) -> Array:
            return np.interp(np.asarray(values), [y_low, y_high], [bottom, _TOP])

        parts = []
        for x, label in zip(across(list(x_ticks)), x_ticks.values(), strict=True):
            parts += [f'<path class="grid" d="M{x:.1f} {_TOP}V{foot}"/>']
            parts += [f'<text class="x" x="{x:.1f}" y="{foot + 15}">{label}</text>']
        every = math.ceil(len(y_ticks) * 16 / self.height) if y_ticks else 1
        for y, label in list(zip(down(list(y_ticks)), y_ticks.values(), strict=True))[::every]:
            parts += [f'<path class="grid" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>']
            parts += [f'<text class="y" x="{_LEFT - 5}" y="{y:.1f}" dy="4">{label}</text>']
        parts += [_draw(mark._replace(x=across(mark.x), y=down(mark.y))) for mark in self._marks]
        parts += [f'<path class="axis" d="M{_LEFT} {_TOP}V{bottom}H{_RIGHT}"/>']
        for number, row in enumerate(self._strip):
            middle = bottom + _STRIP_GAP + _STRIP_ROW * (number + 0.5)
            parts += [_draw_row(row._replace(spans=across(row.spans)), middle)]
        if self._strip:
            parts += [f'<path class="axis" d="M{_LEFT} {bottom}V{foot}H{_RIGHT}"/>']
        subject = self.y.label or ", ".join(row.heading for row in self._strip)
        return (
            f'{self._legend()}<svg class="chart" viewBox="0 0 {_WIDTH} {foot + 38}" role="img" '
            f'aria-label="{subject} against {self.x.label}">{"".join(parts)}'
            f'<text class="label" x="{(_LEFT + _RIGHT) // 2}" y="{foot + 32}">{self.x.label}</text>'
            f'<text class="label" transform="translate(11 {(_TOP + bottom) // 2})rotate(-90)">{self.y.label}'
            "</text></svg>"
        )


def _draw_row(row: _Row, middle: float) -> str:
    """Write a row of the strip as SVG, at the height `middle`. Its spans must be in pixels already."""
    bars = (
        _draw_span(row.series, start, end, middle, name)
        for (start, end), name in zip(row.spans, row.names, strict=True)
    )
    return f'<text class="row" x="{_LEFT - 5}" y="{middle:g}" dy="4">{row.heading}</text>{"".join(bars)}'


def _draw_span(series: Series, start: float, end: float, middle: float, name: str) -> str:
    """Write one bar of the strip as SVG, from pixels. Its `name` is text, and shows under the pointer."""
    outline = f"M{start:.1f} {middle - 5:g}h{max(end - start, _LEAST_SPAN):.1f}v10H{start:.1f}z"
    title = f"<title>{text(name)}</title>" if name else ""
    return f'<path class="spans {series.style}" d="{outline}">{title}</path>'


def _draw(mark: _Mark) -> str:
    """Write a mark as SVG paths. Its coordinates must be in pixels already."""
    points = [f"{x:.1f} {y:.1f}" for x, y in zip(mark.x, mark.y, strict=True)]
    if mark.kind != "dots":
        paths = ["M" + "L".join(points)]
    else:
        shape = _SHAPES[mark.series.shape or _SHAPE_OF_STYLE[mark.series.style]]
        paths = [f"M{point}{shape}" for point in points]
    start = f'<path class="{mark.kind} {mark.series.style}{" many" if len(paths) > _MAX_NAMED else ""}"'
    if not mark.names or len(paths) > _MAX_NAMED:
        return f'{start} d="{"".join(paths)}"/>'
    return "".join(
        f'{start} d="{path}"><title>{text(name)}</title></path>'
        for path, name in zip(paths, mark.names, strict=True)
    )
