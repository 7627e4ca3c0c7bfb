"""The synthetic speakers behind tests/data/kaldi. As a script, writes their audio and tables here."""

import zlib
from pathlib import Path

import numpy as np
import soundfile

from kaldi_vtln.features import synthesis

WOMEN_CM = {"fann": 14.9, "fbea": 15.3, "fcat": 15.7}
MEN_CM = {"mdan": 17.0, "medd": 15.9, "mfox": 18.1, "mgus": 16.4, "mhal": 17.6}
TRACTS_CM = WOMEN_CM | MEN_CM
# The women's warps against a model of the men.
PLANTED_WARPS = {name: cm / np.mean(list(MEN_CM.values())) for name, cm in WOMEN_CM.items()}
# Short utterances, whose features are stored in every front end.
CLIPS = ("fann-clip", "mdan-clip")
UTTERANCES = sorted(
    [*CLIPS, *(f"{name}-{n + 1}" for name in TRACTS_CM for n in range(6 if name in WOMEN_CM else 4))]
)
# In the synthesiser's order. Three are named as glides, so that not all speech counts as a vowel.
PHONES = ("Y", "IH", "EH", "AE", "AA", "AO", "UH", "W", "AH", "R")


class RecordingGenerator:
    """Keeps the one array of integers that the synthesiser draws: its choice of sounds."""

    def __init__(self, seed):
        self._random, self.sounds = np.random.default_rng(seed), []

    def integers(self, *limits, size=None):
        drawn = self._random.integers(*limits, size=size)
        if size is not None:
            self.sounds.extend(drawn)
        return drawn

    def __getattr__(self, name):
        return getattr(self._random, name)


def speaker_of(key):
    return key.partition("-")[0]


def say(key):
    """An utterance's samples and its words. Each word is one phone, in lower case."""
    tract_cm, random = TRACTS_CM[speaker_of(key)], RecordingGenerator(zlib.crc32(key.encode()))
    pitch_hz = 110 * (synthesis.STANDARD_TRACT_CM / tract_cm) ** 2
    if key in CLIPS:  # with 60 ms of each pause
        samples = synthesis.utterance(tract_cm, pitch_hz, random, num_sounds=4)[3040:-3040]
    else:
        samples = synthesis.utterance(tract_cm, pitch_hz, random)
    return samples, ["sil", *(PHONES[sound].lower() for sound in random.sounds), "sil"]


def write_audio(root):
    """Writes `audio/<key>.wav` and returns the transcripts."""
    (root / "audio").mkdir()
    text = {}
    for key in UTTERANCES:
        samples, text[key] = say(key)
        soundfile.write(root / f"audio/{key}.wav", samples, synthesis.SAMPLE_RATE_HZ)
    return text


def write_sources(root):
    """What Kaldi starts from: the audio, two data directories and a dictionary."""
    text = write_audio(root)
    files = {
        "dict/silence_phones.txt": ["SIL"],
        "dict/optional_silence.txt": ["SIL"],
        "dict/nonsilence_phones.txt": sorted(PHONES),
        "dict/lexicon.txt": [f"{phone.lower()} {phone}" for phone in sorted(["SIL", *PHONES])],
    }
    for part, names in (("female", WOMEN_CM), ("male", MEN_CM)):
        keys = [key for key in UTTERANCES if speaker_of(key) in names]
        files[f"data/{part}/wav.scp"] = [f"{key} audio/{key}.wav" for key in keys]
        files[f"data/{part}/text"] = [" ".join([key, *text[key]]) for key in keys]
        files[f"data/{part}/utt2spk"] = [f"{key} {speaker_of(key)}" for key in keys]
        files[f"data/{part}/spk2gender"] = [f"{name} {part[0]}" for name in names]
    for name, lines in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    write_sources(Path())
