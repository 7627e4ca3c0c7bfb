"""The recordings on which the judging of stretches is measured, and the two routes that they are put through.

Each corpus is a clone of its repository under one directory; docs/accuracy.md names them. The package has
been neither trained nor tuned on the speakers and sounds that are read here.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np
import soundfile
from common import AN4
from scipy.signal import resample_poly

import kaldi_vtln
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR
from kaldi_vtln.formats.kaldi.text import read_table

RATE = 16000
Files = dict[str, list[Path]]  # by speaker; a name starts with "m" or "f" where the sex is known
Route = Callable[[list[np.ndarray]], kaldi_vtln.Transform]


@cache
def samples_of(file: Path) -> np.ndarray:
    """Read a file as one channel at `RATE`."""
    samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
    return resample_poly(samples.mean(1), RATE, rate)


def takes(files: Iterable[Path]) -> list[np.ndarray]:
    return list(map(samples_of, files))


def median_pitch(files: list[Path]) -> float:
    """Measure the median pitch of some files with Praat."""
    import parselmouth

    tracks = (parselmouth.Sound(each.astype(float), RATE).to_pitch() for each in takes(files))
    hz = np.concatenate([track.selected_array["frequency"] for track in tracks])
    return float(np.median(hz[hz > 0]))


def from_audio(waves: list[np.ndarray]) -> kaldi_vtln.Transform:
    return kaldi_vtln.estimate_warp(waves, RATE)


@cache
def _adults() -> kaldi_vtln.Reference:
    return kaldi_vtln.Reference.built_in("adults", DEFAULT_EXTRACTOR.front_end)


def from_mfccs(waves: list[np.ndarray]) -> kaldi_vtln.Transform:
    """Estimate from 13 stored MFCCs, which show far less than the audio does."""
    return _adults().estimate(
        [feats for each in waves if len(feats := DEFAULT_EXTRACTOR.compute(32768 * each))]
    )


ROUTES: dict[str, Route] = {"audio": from_audio, "13 MFCCs": from_mfccs}


def has_no_warp(found: kaldi_vtln.Transform) -> bool:
    return bool({"no_speech", "poor_fit"} & set(found.flags))


def grouped(files: Iterable[Path], speaker_of: Callable[[Path], str]) -> Files:
    speakers = defaultdict(list)
    for file in sorted(files):
        speakers[speaker_of(file)].append(file)
    return dict(speakers)


class Corpora:
    """The files of each corpus under a directory."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def _found(self, pattern: str) -> list[Path]:
        if not (files := sorted(self.root.glob(pattern))):
            raise SystemExit(
                f"{self.root} has no {pattern}; docs/accuracy.md says where the corpora come from"
            )
        return files

    def an4(self) -> Files:
        """List AN4's women and test men."""
        heard = read_table(AN4 / "data/male/spk2utt")
        files = (file for file in AN4.glob("audio/*/*") if file.parent.name not in heard)
        return grouped(files, lambda file: file.parent.name)

    def speechocean762(self, ages: range) -> Files:
        """List its test speakers of these ages."""
        (test,) = self._found("speechocean762/test")
        sexes, wanted = read_table(test / "spk2gender"), read_table(test / "spk2age")
        keys = (key for key, age in wanted.items() if int(age) in ages)
        return {sexes[key] + key: self._found(f"speechocean762/WAVE/SPEAKER{key}/*") for key in keys}

    def librispeech(self) -> Files:
        files = self._found("Resemblyzer/audio_data/librispeech_test-other/*/*.flac")
        return grouped(files, lambda file: file.parent.name)

    def hillenbrand(self, groups: str) -> Files:
        """List the twelve words of each of his men (m), women (w), boys (b) or girls (g)."""
        files = self._found(f"vowel_classifier/vowels/audioclips/[{groups}]*.wav")
        return grouped(files, lambda file: file.name[:3].replace("w", "f"))

    def digits(self) -> Files:
        files = self._found("free-spoken-digit-dataset/recordings/*.wav")
        return grouped(files, lambda file: "m" + file.name.split("_")[1])

    def ased(self, emotions: str) -> Files:
        """List the Amharic sentences that are neutral (n), fearful (f), happy (h), sad (s) or angry (a)."""
        files = self._found(f"ASED_V1/*/[{emotions}]*.wav")
        return grouped(files, lambda file: "fm"[int(file.stem.split("-")[3]) - 1] + file.stem.split("-")[4])

    def boy(self) -> list[Path]:
        """List the clips in which the boy of five, and nobody else, reads or talks."""
        (listing,) = self._found("Parent-Child-Vocal-Interaction-Dataset/dataset/*.json")
        rooms, _ = json.JSONDecoder().raw_decode(listing.read_text())  # the file goes on after its end
        return [
            listing.parent / room / f"{name}.wav"
            for room, clips in rooms.items()
            for name, facts in clips.items()
            if facts["speaker"] == "b" and facts["label"] in (1, 4)
        ]

    def whispers(self, manner: str) -> Files:
        """List the sentences that are whispered (w) or voiced (p)."""
        files = self._found(f"whispered-speech-tone-identification/*/Stimuli/Unaltered/*-{manner}.wav")
        return grouped(files, lambda file: file.name[:5])

    def cries(self) -> list[Path]:
        return self._found("ESC-10/*Baby cry/*.ogg")

    def esc10(self, *classes: str) -> list[Path]:
        """List the clips of its fifth fold."""
        return [file for name in classes for file in self._found(f"ESC-10/*{name}*/5-*.ogg")]

    def nonverbal(self, *classes: str) -> list[Path]:
        return [
            file
            for name in classes
            for file in self._found(f"Nonverbal-Vocalization-Dataset/dataset/{name}/*")
        ]


def run_parts(description: str, parts: dict[str, Callable[[Corpora], None]]) -> None:
    """Run the parts of a benchmark that its command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("corpora", type=Path, help="the directory that holds the clones")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in args.parts:
        parts[name](Corpora(args.corpora))
        samples_of.cache_clear()
