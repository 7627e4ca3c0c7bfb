"""How often one speaker is taken for several, and how often a man and a woman in one folder are noticed."""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from common import AN4, summary, table, vtln

from kaldi_vtln.formats.kaldi.text import read_table

Speakers = dict[str, list[Path]]
POOLS = 60


def grouped(files: Iterable[Path], speaker_of: Callable[[Path], str]) -> Speakers:
    speakers = defaultdict(list)
    for file in sorted(files):
        speakers[speaker_of(file)].append(file)
    return dict(speakers)


def flagged(folders: Speakers) -> str:
    with tempfile.TemporaryDirectory() as name:
        for folder, files in folders.items():
            Path(name, "in", folder).mkdir(parents=True)
            for number, file in enumerate(files):
                Path(name, "in", folder, f"{number}{file.suffix}").symlink_to(file.resolve())
        vtln(Path(name), "estimate", "--target=adults", "in", "out")
        found = [
            "several_voices" in each["flags"] for each in summary(Path(name, "out"))["speakers"].values()
        ]
    return f"{sum(found)} of {len(found)}"


def pools(speakers: Speakers, one: list[str], other: list[str], most: int) -> Speakers:
    """Pairs, with at most so many files of each."""
    random = np.random.default_rng(0)
    pairs = ((str(random.choice(one)), str(random.choice(other))) for _ in range(POOLS))
    return {f"{a}+{b}": speakers[a][:most] + speakers[b][:most] for a, b in pairs if a != b}


def row(name: str, speakers: Speakers, is_man: Callable[[str], bool] | None) -> list[str]:
    men, women = ([key for key in speakers if is_man and is_man(key) == wanted] for wanted in (True, False))
    mixed = [flagged(pools(speakers, men, women, most)) if men and women else "" for most in (12, 2)]
    return [name, flagged(speakers), *mixed]


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    heard = read_table(AN4 / "data/male/spk2utt")
    files = (file for file in AN4.glob("audio/*/*") if file.parent.name not in heard)
    yield row("AN4", grouped(files, lambda file: file.parent.name), lambda key: key[0] == "m")
    if ocean := args.speechocean762:
        ages, sexes = (read_table(ocean / "test" / name) for name in ("spk2age", "spk2gender"))
        for name, youngest, oldest in (("adults", 18, 200), ("children", 0, 12)):
            folders = (ocean / f"WAVE/SPEAKER{key}" for key in ages if youngest <= int(ages[key]) <= oldest)
            speakers = grouped(
                chain.from_iterable(map(Path.iterdir, folders)), lambda file: file.parent.name[7:]
            )
            yield row(
                f"speechocean762's test {name}",
                speakers,
                (lambda key: sexes[key] == "m") if youngest else None,
            )
    if args.hillenbrand:
        speakers = grouped(args.hillenbrand.glob("[mw]*.wav"), lambda file: file.name[:3])
        yield row("Hillenbrand's adults, single words", speakers, lambda key: key[0] == "m")
    if args.librispeech:
        speakers = grouped(args.librispeech.rglob("*.flac"), lambda file: file.name.split("-")[0])
        yield row("LibriSpeech", speakers, None)
    if args.digits:
        yield row(
            "Free Spoken Digits",
            grouped(args.digits.glob("*.wav"), lambda file: file.name.split("_")[1]),
            None,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("speechocean762", "hillenbrand", "librispeech", "digits"):
        parser.add_argument(f"--{name}", type=Path, help="its audio")
    header = ["corpus", "single speakers", "a man and a woman, 12 files each", "2 files each"]
    table("Flagged as several voices", header, rows(parser.parse_args()))


if __name__ == "__main__":
    main()
