"""How far each speaker's warp moves when something happens to the recording."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import logging
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile
from common import AN4, OCEAN, table
from degradations import CONDITIONS, Waves
from scipy import fft, signal

import kaldi_vtln
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.formats.kaldi.text import read_table

FRONT_ENDS = {
    "MFCC": kaldi_vtln.FrontEnd.mfcc(use_energy=False),
    "filterbank": kaldi_vtln.FrontEnd.fbank(num_mel_bins=80),
}
Speakers = dict[str, list[Path]]


def features(waves: Waves) -> dict[str, list[np.ndarray]]:
    """In each front end, as Kaldi makes them from 16-bit files."""
    extractors = {name: Extractor(front_end, Framing()) for name, front_end in FRONT_ENDS.items()}
    banks = {name: each.filterbanks(each.front_end.edges_mel[None]) for name, each in extractors.items()}
    feats = {name: [] for name in extractors}
    for seed, wave in enumerate(waves):
        blocks = extractors["MFCC"].frames(wave.round().clip(-32768, 32767), seed=seed)
        spectra = [(np.abs(fft.rfft(frames.astype("f4"), 512)[:, :256]) ** 2, e) for frames, e in blocks]
        for name, extractor in extractors.items():
            feats[name].append(
                np.concatenate([extractor.features(*each, banks[name])[0] for each in spectra])
            )
    return feats


def read(paths: list[Path]) -> Waves:
    return [soundfile.read(path, dtype="int16")[0].astype(float) for path in paths]


def an4() -> tuple[Speakers, Speakers]:
    """Every fourth speaker is tested, from the second on, against a reference of the rest."""
    files = {path.name: sorted(path.iterdir()) for path in sorted((AN4 / "audio").iterdir())}
    tested = {key: files.pop(key) for key in list(files)[1::4]}
    return files, tested


def speechocean762(corpus: Path) -> tuple[Speakers, Speakers]:
    """Eight utterances each. Every sixth adult and every fourth child is tested, against the other adults."""
    adults, children = (
        {
            key: sorted((corpus / f"WAVE/SPEAKER{key}").iterdir())[:8]
            for key in read_table(OCEAN / f"data/{name}/spk2utt")
        }
        for name in ("adults", "children")
    )
    tested = {key: adults.pop(key) for key in list(adults)[1::6]}
    return adults, tested | dict(list(children.items())[1::4])


def changes(training: Speakers, tested: Speakers) -> Iterator[list[str]]:
    """For each condition, a cell for each front end."""
    feats = {key: features(read(paths)) for key, paths in training.items()}
    references = [
        kaldi_vtln.fit({key: feats[key][name] for key in feats}, each) for name, each in FRONT_ENDS.items()
    ]
    waves = {key: read(paths) for key, paths in tested.items()}

    def warps(own: Waves) -> list[float]:
        return [
            each.estimate(part).warp for each, part in zip(references, features(own).values(), strict=True)
        ]

    clean = np.array([warps(own) for own in waves.values()])
    for change in CONDITIONS.values():
        found = [
            warps(change(own, np.random.default_rng(zlib.crc32(key.encode())))) for key, own in waves.items()
        ]
        yield [f"{errors.mean():.3f} / {errors.max():.3f}" for errors in np.abs(found - clean).T]


def spreads_kept(speakers: Speakers) -> list[str]:
    """With no target: the deviation of the warps of speech that was stored at 11 kHz, over that at 16 kHz."""

    def spreads(change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        feats = {key: features(list(map(change, read(paths)))) for key, paths in speakers.items()}
        own = [{key: feats[key][name] for key in feats} for name in FRONT_ENDS]
        found = (
            kaldi_vtln.fit(*each).estimate(each[0]) for each in zip(own, FRONT_ENDS.values(), strict=True)
        )
        return np.array([np.std(list(each.warps.values())) for each in found])

    narrow = spreads(
        lambda wave: signal.resample_poly(signal.resample_poly(wave, 441, 640).round(), 640, 441)
    )
    return [f"{share:.0%}" for share in narrow / spreads(np.asarray)]


def unseen_adults(corpus: Path) -> Speakers:
    ages = read_table(corpus / "test/spk2age")
    return {key: sorted((corpus / f"WAVE/SPEAKER{key}").iterdir()) for key in ages if int(ages[key]) >= 18}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speechocean762", type=Path, help="the unpacked corpus, for its audio")
    ocean = parser.parse_args().speechocean762
    logging.disable(logging.WARNING)
    corpora = {"AN4": an4()} | ({"speechocean762": speechocean762(ocean)} if ocean else {})
    columns = zip(CONDITIONS, *(changes(*each) for each in corpora.values()), strict=True)
    table(
        "Change of warp: mean / largest",
        ["condition", *(f"{corpus}, {name}" for corpus in corpora for name in FRONT_ENDS)],
        ([name, *(cell for part in cells for cell in part)] for name, *cells in columns),
    )
    if ocean:
        table("Spread that is kept at 11 kHz", list(FRONT_ENDS), [spreads_kept(unseen_adults(ocean))])


if __name__ == "__main__":
    main()
