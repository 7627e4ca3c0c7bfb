"""AN4's women played faster, which gives them a small child's formants: their warps, and word error rates."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from common import AN4, by_model, column, summary, table, vtln
from scipy.signal import resample_poly
from voices import folder_wer

from kaldi_vtln.formats.kaldi.text import read_table

SPEEDS = (10, 12, 14)  # in tenths


def write_faster(folder: Path, speed: int) -> None:
    for speaker, keys in read_table(AN4 / "data/female/spk2utt").items():
        (folder / speaker).mkdir(parents=True)
        for key in keys.split():
            samples, rate = soundfile.read(AN4 / f"audio/{speaker}/{key}.flac")
            faster = resample_poly(samples - samples.mean(), 10, speed)
            soundfile.write(folder / speaker / f"{key}.wav", faster, rate)


def rows(scratch: Path) -> Iterator[list[object]]:
    targets = {
        "`--target=men`": ["--target=men"],
        "a reference of the men": [f"--vtln-dir={scratch}/reference"],
        "`--target=model`": by_model("female"),
    }
    vtln(AN4, "train", "data/male", scratch / "reference")
    for speed in SPEEDS:
        write_faster(folder := scratch / str(speed), speed)
        yield [f"{speed / 10:g}", "none", "", "", "", folder_wer("female", folder), ""]
        for number, (name, options) in enumerate(targets.items()):
            out = scratch / f"{speed}-{number}"
            vtln(AN4, "estimate", *options, folder, out)
            vtln(AN4, "apply", "--audio", folder, out, out / "audio")
            errors = np.abs(column(out) - column(scratch / f"{SPEEDS[0]}-{number}") * SPEEDS[0] / speed)
            yield [
                "",
                name,
                f"{column(out).mean():.3f}",
                f"{errors.mean():.3f} / {errors.max():.3f}",
                sum(bool(facts["flags"]) for facts in summary(out)["speakers"].values()),
                folder_wer("female", folder, out / "raw_trans.ark"),
                folder_wer("female", out / "audio"),
            ]


def main() -> None:
    header = ["speed", "target", "mean warp", "error", "flagged", "%WER, matrices", "%WER, warped audio"]
    with tempfile.TemporaryDirectory() as scratch:
        table("Against her own warp over the speed: mean / largest", header, rows(Path(scratch)))


if __name__ == "__main__":
    main()
