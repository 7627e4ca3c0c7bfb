"""The built-in voices on other front ends, and the word error rate of warped audio (docs/accuracy.md)."""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import kaldialign
import numpy as np
import soundfile
from common import AN4, SHARED, TASKS, table, voice, vtln

from kaldi_vtln import FrontEnd, Reference
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.samples import mono_file
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.tables import read_archives
from kaldi_vtln.formats.kaldi.text import read_table

USUAL = FrontEnd.mfcc(use_energy=False)
OTHERS = {
    "MFCC with energy": FrontEnd.mfcc(),
    "PLP": FrontEnd.plp(),
    "40 MFCCs of 40 channels": replace(USUAL, num_mel_bins=40, num_ceps=40, high_freq_hz=-400),
    "80 channels": FrontEnd.fbank(num_mel_bins=80, high_freq_hz=-400),
    "MFCC at 8 kHz": replace(USUAL, sample_rate_hz=8000),
    "MFCC at 44.1 kHz": replace(USUAL, sample_rate_hz=44100),
    "80 channels at 48 kHz": FrontEnd.fbank(sample_rate_hz=48000, num_mel_bins=80),
}


def features(file: Path, front_end: FrontEnd = USUAL) -> np.ndarray:
    with mono_file([soundfile.read(file, always_2d=True)[0]], 16000, front_end) as mono:
        return Extractor(front_end, Framing()).compute(mono)


def warps(front_end: FrontEnd) -> np.ndarray:
    """Of AN4's speakers whom the voice has not heard, from six utterances each."""
    speakers = {**read_table(AN4 / "data/female/spk2utt"), **read_table(AN4 / "data/test/spk2utt")}
    feats = {
        key: [features(file, front_end) for file in sorted((AN4 / "audio" / key).iterdir())[:6]]
        for key in speakers
    }
    return np.array(list(Reference.built_in("adults", front_end).estimate(feats).warps.values()))


def spread_over_kaldis_front_ends() -> float:
    found = []
    for config in AN4.glob("kaldi_outputs/mfcc/*/*.conf"):
        feats = dict(read_archives([config.with_name("warp_1.00.ark")], read_matrix))
        reference = Reference.built_in("adults", read_feature_conf(config, config.stem).front_end)
        found.append(list(reference.estimate(feats).warps.values()))
    return float(np.median(np.ptp(found, axis=0)))


def folder_wer(task: str, folder: Path, raw_trans: Path | None = None) -> float:
    """With MFCCs that are computed from `<speaker>/<utterance>.wav`."""
    sys.path.insert(0, str(SHARED))
    sys.dont_write_bytecode = True
    from wer import Recogniser

    _, data, model, _ = TASKS[task]
    spk2utt, texts = read_table(AN4 / data / "spk2utt"), read_table(AN4 / data / "text")
    recogniser = Recogniser(AN4 / model)
    matrices = dict(read_archives([raw_trans], read_matrix)) if raw_trans else {}

    def errors(speaker: str) -> Iterator[int]:
        feats = {key: features(folder / f"{speaker}/{key}.wav") for key in spk2utt[speaker].split()}
        mean = np.concatenate(list(feats.values())).mean(0)
        matrix = matrices[speaker] if raw_trans else np.eye(USUAL.dim, USUAL.dim + 1)
        for key, own in feats.items():
            heard = recogniser.decode(
                recogniser.model_features((own - mean) @ matrix[:, :-1].T + matrix[:, -1])
            )
            yield kaldialign.edit_distance(texts[key].split(), heard[1])["total"]

    return 100 * sum(sum(errors(speaker)) for speaker in spk2utt) / len(" ".join(texts.values()).split())


def audio_wer(task: str, scratch: Path) -> float:
    """From the audio alone."""
    (scratch / task / "in").mkdir(parents=True)
    for speaker in read_table(AN4 / TASKS[task][1] / "spk2utt"):
        (scratch / task / "in" / speaker).symlink_to(AN4 / "audio" / speaker)
    vtln(scratch / task, "estimate", voice(task), "in", "warps")
    vtln(scratch / task, "apply", "--audio", "in", "warps", "new")
    return folder_wer(task, scratch / task / "new")


def main() -> None:
    usual = warps(USUAL)
    changes = ((name, np.abs(warps(front_end) - usual)) for name, front_end in OTHERS.items())
    rows = ([name, f"{np.median(change):.3f}", f"{change.max():.3f}"] for name, change in changes)
    table(
        f"Distance from the warp on 13 MFCCs, over {len(usual)} speakers",
        ["front end", "median", "largest"],
        rows,
    )
    print(f"\nMedian range over Kaldi's six front ends: {spread_over_kaldis_front_ends():.3f}")
    tasks = [task for task in TASKS if TASKS[task][0] == AN4]
    with tempfile.TemporaryDirectory() as scratch:
        table("%WER of warped audio", tasks, [[audio_wer(task, Path(scratch)) for task in tasks]])


if __name__ == "__main__":
    main()
