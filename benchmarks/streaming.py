"""How soon a stream reaches the batch warp, on speakers whom the reference and the scorer never heard."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from common import AN4, OCEAN, table

import kaldi_vtln
from kaldi_vtln.datasets.data_dir.stored_features import data_dir_contents
from kaldi_vtln.formats.kaldi.data_dir import read_data_dir

FRONT_END = kaldi_vtln.FrontEnd.mfcc(use_energy=False)
SECONDS = (1, 2, 5, 10)
CHUNK_FRAMES = 10
FOLDS = 4


def speakers_of(recipe: Path, *names: str) -> dict[str, list[np.ndarray]]:
    speakers = {}
    with ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        os.chdir(recipe)
        for name in names:
            contents = data_dir_contents(read_data_dir(Path("data", name)), stack)
            speakers |= {key: list(map(contents.read.feats, utts)) for key, utts in contents.spk2utt.items()}
    return speakers


def errors(reference: kaldi_vtln.Reference, utterances: list[np.ndarray]) -> list[float]:
    """Before any speech, at each of SECONDS, and at the end."""
    stream, feats = kaldi_vtln.StreamingEstimator(reference), np.concatenate(utterances)
    warps = [stream.warp]
    for start in range(0, len(feats), CHUNK_FRAMES):
        stream.accept(feats[start : start + CHUNK_FRAMES])
        if (start + CHUNK_FRAMES) / 100 in SECONDS:
            warps.append(stream.warp)
    stream.flush()
    return np.abs(np.array([*warps, stream.warp]) - reference.estimate(utterances).warp).tolist()


def rows(name: str, found: list[list[float]]) -> list[str]:
    medians, worst = np.percentile(found, [50, 90], axis=0)
    return [f"{name} ({len(found)})", *(f"{a:.3f} / {b:.3f}" for a, b in zip(medians, worst, strict=True))]


def main() -> None:
    an4, held_out = speakers_of(AN4, "train", "test"), []
    heard = speakers_of(AN4, "male")  # by the learned scorer
    for fold in range(FOLDS):
        tested = sorted(an4)[fold::FOLDS]
        reference = kaldi_vtln.fit({key: an4[key] for key in an4 if key not in tested}, FRONT_END)
        held_out += [errors(reference, an4[key]) for key in tested if key not in heard]
    men, adults = (kaldi_vtln.fit(each, FRONT_END) for each in (heard, speakers_of(OCEAN, "adults")))
    table(
        "Distance from the batch warp: median / 90th percentile",
        ["speakers", "none (warp 1)", *(f"{each} s" for each in SECONDS), "all"],
        [
            rows(f"AN4, {FOLDS} folds", held_out),
            rows(
                "AN4 women, reference of men",
                [errors(men, each) for each in speakers_of(AN4, "female").values()],
            ),
            rows(
                "speechocean762 children, reference of adults",
                [errors(adults, each) for each in speakers_of(OCEAN, "children").values()],
            ),
        ],
    )
    stream, feats = kaldi_vtln.StreamingEstimator(men), np.concatenate(an4["mblb"])
    minute, costs = np.resize(feats, (6000, feats.shape[1])), []
    for _ in range(10):
        began = time.process_time()
        for chunk in np.split(minute, len(minute) // CHUNK_FRAMES):
            stream.accept(chunk)
            stream.transform(chunk)
        costs.append(1000 * (time.process_time() - began) / 60)
    table("CPU milliseconds for a second of audio", ["minute 2", "minute 10"], [[costs[1], costs[-1]]])


if __name__ == "__main__":
    main()
