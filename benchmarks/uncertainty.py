"""Whether the uncertainties are honest: between halves of a speaker, with emotion, and on repeated words."""

from collections.abc import Iterator
from pathlib import Path

from real_voices import ROUTES, Corpora, Files, has_no_warp, median_pitch, run_parts, takes

# isort: split
import numpy as np
from common import table

Pairs = list[tuple[list[Path], list[Path]]]  # the files whose warp is judged, and those that it is judged by
FEWEST_SENTENCES = 4  # of each manner, for a speaker of ASED to count
HEADER = ["comparison", "from", "cases", "difference", "median uncertainty", "within 1", "within 2"]


def halves(speakers: Files) -> Pairs:
    """Deal each speaker's files into two halves."""
    return [(files[::2], files[1::2]) for files in speakers.values()]


def rows(name: str, pairs: Pairs) -> Iterator[list[object]]:
    """Compare the warps of each pair. A difference is measured in the uncertainties of both."""
    for route, estimate in ROUTES.items():
        known = {
            key: estimate(takes(key))
            for key in dict.fromkeys(tuple(files) for pair in pairs for files in pair)
        }
        found = [(known[tuple(one)], known[tuple(other)]) for one, other in pairs]
        kept = [pair for pair in found if not any(map(has_no_warp, pair))]
        errors = np.array([abs(one.warp - other.warp) for one, other in kept])
        spreads = np.array([np.hypot(one.uncertainty, other.uncertainty) for one, other in kept])
        yield [
            name,
            route,
            len(pairs) if len(kept) == len(pairs) else f"{len(kept)} of {len(pairs)}",
            f"{errors.mean():.3f} / {errors.max():.3f}",
            f"{np.median([one.uncertainty for one, _ in kept]):.3f}",
            *(f"{np.mean(errors < count * spreads):.0%}" for count in (1, 2)),
        ]


def between_halves(corpora: Corpora) -> None:
    groups = {
        "AN4": corpora.an4(),
        "speechocean762's adults": corpora.speechocean762(range(18, 200)),
        "speechocean762's children": corpora.speechocean762(range(13)),
        "LibriSpeech": corpora.librispeech(),
        "Hillenbrand's words": corpora.hillenbrand("mwbg"),
    }
    table(
        "Two halves of a speaker",
        HEADER,
        (row for name, own in groups.items() for row in rows(name, halves(own))),
    )


def with_emotion(corpora: Corpora) -> None:
    calm = {name: files for name, files in corpora.ased("n").items() if len(files) >= FEWEST_SENTENCES}

    def pairs(*emotions: str) -> Pairs:
        stirred = [item for each in emotions for item in corpora.ased(each).items()]
        return [
            (files, calm[name]) for name, files in stirred if name in calm and len(files) >= FEWEST_SENTENCES
        ]

    groups = {"all four emotions": pairs("fhsa"), "each emotion alone": pairs(*"fhsa")}
    table("ASED against calm speech", HEADER, (row for each in groups.items() for row in rows(*each)))


def on_repeated_words(corpora: Corpora) -> None:
    def pairs(count: int) -> Pairs:
        chosen = ["0123456789"[first : first + count] for first in range(0, 11 - count, count)]
        return [
            ([each for each in files if each.name[0] in digits], files)
            for files in corpora.digits().values()
            for digits in chosen
        ]

    found = (row for count in (1, 2, 3) for row in rows(f"50 takes of {count}", pairs(count)))
    table("A few digits again and again, against all ten", HEADER, found)


def children_agree(corpora: Corpora) -> None:
    """Correlate two halves of each child's words, by their warps and by their pitch."""
    words, sentences = corpora.hillenbrand("bg"), corpora.speechocean762(range(9))
    groups = {
        "Hillenbrand's children, six words": halves(words),
        "the same, three words": [(files[:6:2], files[1:6:2]) for files in words.values()],
        "speechocean762's children under nine, two sentences": [
            (files[:2], files[2:4]) for files in sentences.values()
        ],
    }

    def row(name: str, pairs: Pairs) -> list[object]:
        measures = [lambda files, route=route: route(takes(files)).warp for route in ROUTES.values()]
        values = [
            np.log([list(map(measure, pair)) for pair in pairs]) for measure in (*measures, median_pitch)
        ]
        return [name, len(pairs), *(float(np.corrcoef(each.T)[0, 1]) for each in values)]

    table(
        "Correlation between halves",
        ["each half", "children", *ROUTES, "pitch"],
        (row(*each) for each in groups.items()),
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        {each.__name__: each for each in (between_halves, with_emotion, on_repeated_words, children_agree)},
    )
