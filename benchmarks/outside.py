"""The built-in voice on corpora that it was not trained on, beside pitch and Praat's formants.

It needs the `benchmarks` extra. docs/accuracy.md says where the corpora come from.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import parselmouth
import soundfile
from common import table
from scipy.signal import resample_poly

import kaldi_vtln

Takes = list[tuple[np.ndarray, int]]  # samples, and their rate
Speakers = dict[str, Takes]
PAIRS = 6  # of Hillenbrand's twelve words


def read(files: Iterable[Path], speaker_of: Callable[[str], str]) -> Speakers:
    speakers = defaultdict(list)
    for file in sorted(files):
        speakers[speaker_of(file.name)].append(soundfile.read(file))
    return dict(speakers)


def warp(takes: Takes) -> float:
    return kaldi_vtln.estimate_warp([samples for samples, _ in takes], takes[0][1]).warp


def by_pitch(takes: Takes) -> float:
    hz = np.concatenate([parselmouth.Sound(*take).to_pitch().selected_array["frequency"] for take in takes])
    return 1 / np.median(hz[hz > 0])


def by_formants(takes: Takes) -> float:
    """From F1 to F3 of the voiced frames, with Praat's defaults."""
    found = []
    for take in takes:
        sound = parselmouth.Sound(*take)
        pitch, formants = sound.to_pitch(), sound.to_formant_burg()
        voiced = pitch.xs()[pitch.selected_array["frequency"] > 0]
        found += [[formants.get_value_at_time(number, time) for number in (1, 2, 3)] for time in voiced]
    return float(np.exp(-np.nanmean(np.log(found))))


SIZES = {"kaldi-vtln": warp, "pitch": by_pitch, "Praat's formants": by_formants}  # each grows with the tract


def formant_scales(vowdata: Path) -> dict[str, float]:
    """Each speaker's mean of log F1 to F3, less each vowel's mean."""
    rows = [line.split() for line in vowdata.read_text().splitlines()]
    rows = [row for row in rows if len(row) == 16 and len(row[0]) == 5]
    speakers, vowels = np.array([(row[0][:3], row[0][3:]) for row in rows]).T
    logs = np.log([[float(hz) or np.nan for hz in row[3:6]] for row in rows])
    for vowel in set(vowels):
        logs[vowels == vowel] -= np.nanmean(logs[vowels == vowel], 0)
    return {speaker: np.nanmean(logs[speakers == speaker]) for speaker in set(speakers)}


def librispeech(roots: list[Path]) -> tuple[Speakers, np.ndarray]:
    """Those who are not among egs/training_speakers.py's, and whether they are men."""
    speakers, sexes = {}, {}
    for root in roots:
        listing = next(path for each in (root, root.parent) if (path := each / "SPEAKERS.TXT").exists())
        rows = [line.split("|") for line in listing.read_text().splitlines() if not line.startswith(";")]
        sexes |= {row[0].strip(): row[1].strip() for row in rows}
        heard = {row[0].strip() for row in rows if "train-clean-100" in row[2] and int(row[0]) % 3}
        files = (file for file in root.rglob("*.flac") if file.name.split("-")[0] not in heard)
        speakers |= read(files, lambda name: name.split("-")[0])
    return speakers, np.array([sexes[name] == "M" for name in speakers])


def sizes(method: Callable[[Takes], float], speakers: Speakers, part: slice = slice(None)) -> np.ndarray:
    return np.array([method(takes[part]) for takes in speakers.values()])


def auc(larger: np.ndarray, smaller: np.ndarray) -> str:
    return f"{np.mean(np.sign(larger - smaller[:, None]) + 1) / 2:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hillenbrand", type=Path, required=True, help="the folder of m01ae.wav and so on")
    parser.add_argument("--vowdata", type=Path, required=True, help="Hillenbrand's vowdata.dat")
    parser.add_argument("--librispeech", type=Path, nargs="+", required=True, help="folders of its subsets")
    parser.add_argument("--digits", type=Path, required=True, help="Free Spoken Digits' recordings")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    words, scales = read(args.hillenbrand.glob("*.wav"), lambda name: name[:3]), formant_scales(args.vowdata)
    truth, kinds = [-scales[name] for name in words], np.array([name[0] for name in words])
    readers, is_man = librispeech(args.librispeech)
    digits = read(args.digits.glob("*_?.wav"), lambda name: name.split("_")[1])

    def row(name: str) -> list[str]:
        whole, own = sizes(SIZES[name], words), sizes(SIZES[name], readers)
        pairs = [sizes(SIZES[name], words, slice(first, None, PAIRS)) for first in range(PAIRS)]
        correlations = np.corrcoef(truth, np.log([whole, *pairs]))[0, 1:]
        return [
            name,
            f"{correlations[0]:.3f}",
            f"{correlations[1:].mean():.3f} / {correlations[1:].min():.3f}",
            auc(whole[kinds == "m"], whole[kinds == "w"]),
            auc(whole[kinds == "w"], whole[np.isin(kinds, ["b", "g"])]),
            auc(own[is_man], own[~is_man]),
        ]

    header = [
        "r, 12 words",
        "r, 2 words",
        "AUC, men and women",
        "AUC, women and children",
        "AUC, LibriSpeech",
    ]
    table("Against the formant scale, and between groups", ["from", *header], map(row, SIZES))

    children = {name: takes for name, takes in words.items() if name[0] in "bg"}
    vowels, own = sizes(warp, words), sizes(warp, readers)
    groups = {
        "Hillenbrand's men": vowels[kinds == "m"],
        "Hillenbrand's women": vowels[kinds == "w"],
        "Hillenbrand's children": sizes(warp, children),
        "LibriSpeech's men": own[is_man],
        "LibriSpeech's women": own[~is_man],
        "Free Spoken Digits' men, at 8 kHz": sizes(warp, digits),
    }
    rows = ([n, len(w), f"{w.mean():.3f}", f"{w.min():.3f} to {w.max():.3f}"] for n, w in groups.items())
    table("Warps", ["speakers", "number", "mean", "range"], rows)
    print(f"\nMidpoint of LibriSpeech's men and women: {(own[is_man].mean() + own[~is_man].mean()) / 2:.3f}")
    faster = sizes(lambda takes: warp([(resample_poly(x, 20, 27), rate) for x, rate in takes]), children)
    errors = np.abs(faster - groups["Hillenbrand's children"] / 1.35)
    print(f"Error on the children, 1.35 times faster: mean {errors.mean():.3f}, largest {errors.max():.3f}")


if __name__ == "__main__":
    main()
