"""Warps of AN4's speakers through lhotse's extractors: by sex, against Kaldi's features, and resampled."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import AN4, summary, table, vtln
from lhotse import CutSet, Fbank, Mfcc, Recording, SupervisionSegment

from kaldi_vtln import lhotse as on_cuts
from kaldi_vtln.formats.kaldi.text import read_table

SPEEDS = (0.9, 1.1)


def an4_cuts(part: str) -> CutSet:
    sexes, cuts = read_table(AN4 / "data" / part / "spk2gender"), []
    for key, speaker in read_table(AN4 / "data" / part / "utt2spk").items():
        cut = Recording.from_file(AN4 / "audio" / speaker / f"{key}.flac").to_cut()
        cut.supervisions = [
            SupervisionSegment(key, key, 0, cut.duration, speaker=speaker, gender=sexes[speaker])
        ]
        cuts.append(cut)
    return CutSet.from_cuts(cuts)


def kaldi_warps() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as work:
        train, test = Path(work, "train"), Path(work, "test")
        vtln(AN4, "train", "data/train", train)
        vtln(AN4, "estimate", f"--vtln-dir={train}", "data/test", test)
        return {
            key: facts["warp"] for out in (train, test) for key, facts in summary(out)["speakers"].items()
        }


def rows() -> Iterator[list[str]]:
    train, kaldi = an4_cuts("train"), kaldi_warps()
    cuts, women = train + an4_cuts("test"), np.array([key.startswith("f") for key in kaldi])
    for name, extractor in (("`Mfcc()`", Mfcc()), ("`Fbank()`, 80 bins", Fbank())):
        reference = on_cuts.fit(train, extractor)
        found = on_cuts.estimate(cuts, reference, extractor)
        warps = np.array([found[key].warp for key in kaldi])
        figures = [
            np.mean(np.sign(warps[~women] - warps[women, None]) + 1) / 2,
            np.corrcoef(warps, list(kaldi.values()))[0, 1],
        ]
        for speed in SPEEDS:  # faster speech has higher formants, and so a lower warp
            moved = on_cuts.estimate(cuts.perturb_speed(speed), reference, extractor)
            figures.append(np.median(np.abs(warps / [moved[key].warp for key in kaldi] - speed)))
        yield [name, *(f"{figure:.3f}" for figure in figures)]


if __name__ == "__main__":
    header = ["extractor", "AUC, women against men", "correlation with Kaldi's features"]
    table(
        "All 84 speakers", header + [f"median error of the ratio at speed {each}" for each in SPEEDS], rows()
    )
