"""How often one speaker is taken for several, and how often a man and a woman under one name are noticed."""

from collections.abc import Iterator
from pathlib import Path

from real_voices import ROUTES, Corpora, Files, Route, median_pitch, run_parts, takes

# isort: split
import numpy as np
from common import table

POOLS = 60
BETWEEN_SEXES_HZ = 165


def flagged(groups: list[list[Path]], estimate: Route) -> str:
    found = ["several_voices" in estimate(takes(files)).flags for files in groups]
    return f"{sum(found)} of {len(found)}" if found else ""


def pools(speakers: Files, most: int) -> list[list[Path]]:
    """Pair random men with random women, with at most so many files of each."""
    men, women = ([name for name in speakers if name.startswith(sex)] for sex in "mf")
    random = np.random.default_rng(0)
    pairs = dict.fromkeys((random.choice(men), random.choice(women)) for _ in range(POOLS) if men and women)
    return [speakers[man][:most] + speakers[woman][:most] for man, woman in pairs]


def with_usual_pitch(speakers: Files) -> Files:
    """Keep the men whose pitch is below `BETWEEN_SEXES_HZ`, and the women whose pitch is above it."""
    return {
        name: files
        for name, files in speakers.items()
        if (median_pitch(files[:12]) > BETWEEN_SEXES_HZ) == name.startswith("f")
    }


def rows(corpora: Corpora) -> Iterator[list[str]]:
    for name, speakers, are_pooled in [
        ("AN4", corpora.an4(), True),
        ("speechocean762's adults", corpora.speechocean762(range(18, 200)), True),
        ("those whose pitch fits their sex", with_usual_pitch(corpora.speechocean762(range(18, 200))), True),
        ("Hillenbrand's adults, single words", corpora.hillenbrand("mw"), True),
        ("speechocean762's children", corpora.speechocean762(range(13)), False),
        (
            "Hillenbrand's children, LibriSpeech, digits",
            corpora.hillenbrand("bg") | corpora.librispeech() | corpora.digits(),
            False,
        ),
        ("ASED, calm and emotional together", corpora.ased("nfhsa"), False),
    ]:
        groups = [list(speakers.values()), *(pools(speakers, most) if are_pooled else [] for most in (12, 2))]
        for route, estimate in ROUTES.items():
            yield [name, route, *(flagged(each, estimate) for each in groups)]


def several_voices(corpora: Corpora) -> None:
    header = ["corpus", "from", "single speakers", "a man and a woman, 12 files each", "2 files each"]
    table("Flagged as several voices", header, rows(corpora))


if __name__ == "__main__":
    run_parts(__doc__, {"several_voices": several_voices})
