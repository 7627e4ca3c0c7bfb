"""The HTML page of an evaluation: its verdict, its gains, and charts of errors against warp."""

import shlex
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.evaluation.report.markup import code, document, figure, figures, note, table, text
from kaldi_vtln.evaluation.report.svg import Axis, Chart, Series
from kaldi_vtln.evaluation.report.verdict import (
    gain_table,
    how_it_was_scored,
    next_commands,
    source_of_results,
    verdict,
)
from kaldi_vtln.evaluation.response import TRIED_AUDIO_METHODS, Trials

_GROUPS = 6  # of speakers, at most; each is a point on a line of pooled error rates
_FEWEST_IN_A_GROUP = 3  # speakers
_MOST_JOINED = 60  # speakers whose two points are joined; more lines would fill the chart


def _pooled(x: Array, errors: Array, words: Array) -> tuple[list[float], list[float]]:
    """Pool speakers into a few groups in order of `x`, and give each one's mean `x` and error rate in %."""
    groups = np.array_split(np.argsort(x, kind="stable"), min(_GROUPS, max(len(x) // _FEWEST_IN_A_GROUP, 1)))
    return [x[own].mean() for own in groups], [100 * errors[own].sum() / words[own].sum() for own in groups]


def _before_and_after(record: dict[str, Any]) -> str:
    """Draw each speaker's error rate against their warp, with and without VTLN."""
    rows = {name: row for name, row in record["speakers"].items() if row["warp"] is not None}
    warps, words = (np.array([row[name] for row in rows.values()]) for name in ("warp", "words"))
    chart = Chart(Axis("the speaker's warp"), Axis("% errors", covers=[0]))
    before, after = (
        np.array([row[f"errors_{when}"] for row in rows.values()]) for when in ("before", "after")
    )
    if len(rows) <= _MOST_JOINED:
        for warp, *rates in zip(warps, 100 * before / words, 100 * after / words, strict=True):
            chart.add("thin", Series("", "c"), [warp, warp], rates)
    for series, errors in ((Series("as it is", "b", "ring"), before), (Series("with VTLN", "a"), after)):
        chart.add("dots", series, warps, 100 * errors / words, list(rows))
        chart.add("line", series, *_pooled(warps, errors, words))
    how = (
        "Each speaker has a ring and a dot, and a dot inside its ring means no change. "
        "A thick line pools neighbours. Shorter vocal tracts are on the left."
    )
    return figure("Before and after", chart.draw(), how)


def _search(record: dict[str, Any]) -> str:
    """Draw each trial's error rate against the median voice that it moved speakers to, by audio method."""
    if not record["trials"]:
        return ""
    trials = Trials(**{name: np.array(each) for name, each in record["trials"].items()})
    chart, centres = (
        Chart(Axis("target voice, as a warp"), Axis("% errors")),
        trials.measured[:, None] / trials.applied,
    )
    rates = 100 * trials.errors.sum(0) / trials.words.sum()
    places = np.median(centres, axis=0)
    for method, (name, style) in enumerate(zip(TRIED_AUDIO_METHODS, "ab", strict=True)):
        own = 1 + np.flatnonzero(trials.methods[1:] == method)
        chart.trace(Series(name, style), places[own], rates[own])
    chart.add("line", Series("as it is", "c"), [places[1:].min(), places[1:].max()], [rates[0]] * 2)
    how = (
        "A point is a pass in which every speaker was moved towards that voice, by one of two audio methods. "
        "Points below the dotted line made fewer errors than the speech as it is."
    )
    return figure("The trials", chart.draw(), how)


def evaluation_page(record: dict[str, Any], out_dir: str) -> str:
    """Make the whole page from the contents of evaluation.json. The suggested commands name `out_dir`."""
    headings, *rows = gain_table(record)
    outcome, *details = map(text, verdict(record))
    head = f"<p>The recogniser was {code(record['recogniser'])}.</p><p><strong>{outcome}</strong></p>"
    head += "".join(f"<p>{each}</p>" for each in details)
    if commands := "\n".join(map(code, map(shlex.join, next_commands(record, out_dir)))):
        head += f"<p>Next, on this speech or any other:</p><pre>{commands}</pre>"
    meaning = (
        "The gain is the fall in the error rate, in points. It may be chance if its interval takes in 0."
    )
    notes = note(text(f"{meaning} {source_of_results(record)}"))
    if scoring := how_it_was_scored(record):
        notes += note(text(" ".join(scoring)))
    sections = {
        "Gain": table(list(map(text, headings)), rows) + notes,
        "Errors against warp": figures(_before_and_after(record), _search(record)),
    }
    return document(record["data"], head, sections)
