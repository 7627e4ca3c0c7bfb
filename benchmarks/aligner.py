"""The Montreal Forced Aligner, trained on AN4's men, on its women as they are and played faster.

It needs `mfa` on PATH. The truth is what a model that was trained on the women finds at their own speed.
"""

import argparse
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from common import AN4, run, table, vtln
from praatio.textgrid import openTextgrid
from scipy.signal import resample_poly

from kaldi_vtln.formats.kaldi.text import read_table

STAGES = """training:
  - monophone: {num_iterations: 20, max_gaussians: 500}
  - triphone: {num_iterations: 12, num_leaves: 400, max_gaussians: 2000}
  - lda: {num_iterations: 12, num_leaves: 400, max_gaussians: 2000}
  - sat: {num_iterations: 12, num_leaves: 400, max_gaussians: 2500}
"""  # the aligner's own stages, sized for half an hour of speech
SPEEDS = (10, 13)  # in tenths


def write_corpus(folder: Path, part: str, speed: int = 10) -> None:
    speakers = read_table(AN4 / f"data/{part}/utt2spk")
    for key, text in read_table(AN4 / f"data/{part}/text").items():
        (own := folder / speakers[key]).mkdir(parents=True, exist_ok=True)
        samples = soundfile.read(AN4 / f"audio/{speakers[key]}/{key}.flac")[0]
        soundfile.write(own / f"{key}.wav", resample_poly(samples, 10, speed), 16000)
        (own / f"{key}.lab").write_text(text.lower())


def mfa(work: Path, *arguments: object) -> None:
    os.environ["MFA_ROOT_DIR"] = str(work / "mfa")
    run(["mfa", *arguments, "--clean", "--num_jobs=1", "--no_use_mp", "--quiet"], work)


def trained(work: Path, part: str) -> str:
    if not (work / f"{part}.zip").exists():
        write_corpus(work / f"train_{part}", part)
        mfa(work, "train", f"train_{part}", "an4.dict", f"{part}.zip", "--config_path=stages.yaml")
    return f"{part}.zip"


def aligned_dir(work: Path, corpus: str, model: str) -> Path:
    return work / f"{corpus}_by_{model[:-4]}"


def boundaries(work: Path, corpus: str, model: str) -> dict[str, np.ndarray]:
    """The start and end of each word, by utterance, as shares of its length."""
    if not (aligned := aligned_dir(work, corpus, model)).exists():
        mfa(work, "align", corpus, "an4.dict", model, aligned)
    grids = {file.stem: openTextgrid(str(file), False) for file in aligned.rglob("*.TextGrid")}
    return {
        key: np.array([each[:2] for each in grid.getTier("words").entries]) / grid.maxTimestamp
        for key, grid in grids.items()
    }


def rows(work: Path) -> Iterator[list[object]]:
    men, women = trained(work, "male"), trained(work, "female")
    for speed in SPEEDS:
        write_corpus(work / (corpus := f"women{speed}"), "female", speed)
        truth = boundaries(work, f"women{SPEEDS[0]}", women)
        lengths = {file.stem: soundfile.info(file).duration for file in (work / corpus).rglob("*.wav")}
        vtln(work, "estimate", "--target=model", f"--model-dir={men}", corpus, f"{corpus}_warps")
        for method in ("", "envelope", "resample"):
            if method:
                arguments = corpus, f"{corpus}_warps", f"{corpus}{method}"
                vtln(work, "apply", "--audio", f"--audio-method={method}", *arguments)
                shutil.rmtree(aligned_dir(work, corpus + method, men), ignore_errors=True)
            found = boundaries(work, corpus + method, men)
            gaps = 1000 * np.concatenate(
                [
                    np.abs(found[key] - truth[key]).ravel() * lengths[key]
                    for key in found.keys() & truth.keys()
                ]
            )
            figures = (
                f"{each:.1f}" for each in (gaps.mean(), np.percentile(gaps, 95), 100 * np.mean(gaps > 50))
            )
            yield [
                speed / 10,
                method or "as it is",
                f"{len(lengths) - len(found)} of {len(lengths)}",
                *figures,
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dictionary", type=Path, help="AN4's etc/an4.dic")
    parser.add_argument("work", type=Path, help="a folder; what does not depend on VTLN is kept there")
    args = parser.parse_args()
    (work := args.work.resolve()).mkdir(parents=True, exist_ok=True)
    lines = (re.sub(r"\(\d\)", "", line).split(None, 1) for line in args.dictionary.read_text().splitlines())
    (work / "an4.dict").write_text("".join(f"{word.lower()}\t{phones}\n" for word, phones in lines))
    (work / "stages.yaml").write_text(STAGES)
    header = ["speed", "audio", "failed", "mean error, ms", "95th percentile", "% over 50 ms"]
    table("Word boundaries", header, rows(work))


if __name__ == "__main__":
    main()
