"""A data directory of synthetic speakers, whose vocal tract lengths are known."""

from pathlib import Path

import numpy as np

from kaldi_vtln.features import synthesis
from kaldi_vtln.formats.kaldi.data_dir import write_data_dir
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf

LENGTHS_FILE = "spk2tract_cm"


def make_data_dir(path: Path, tracts_cm: dict[str, float], *, utterances_each: int, seed: int = 0) -> None:
    """Write a data directory of synthetic speech, with its audio, its MFCCs and their config.

    `tracts_cm` has each speaker's vocal tract length. The config is written twice: in `conf/`, where the
    commands find it, and at the top, for scripts.
    """
    import soundfile

    random = np.random.default_rng(seed)
    utt2spk = {f"{speaker}-{n + 1}": speaker for speaker in tracts_cm for n in range(utterances_each)}
    with write_data_dir(path, owned=["wav", "conf"], claim=LENGTHS_FILE) as new:
        for folder in ("wav", "conf"):
            (new.stage / folder).mkdir()
        for name in ("conf/mfcc.conf", "mfcc.conf"):
            (new.stage / name).write_text("--use-energy=false\n")
        extractor = read_feature_conf(new.stage / "mfcc.conf", "mfcc")
        for key, speaker in sorted(utt2spk.items()):
            pitch_hz = 110 * (synthesis.STANDARD_TRACT_CM / tracts_cm[speaker]) ** 2
            samples = synthesis.utterance(tracts_cm[speaker], pitch_hz, random)
            with open(new.stage / "wav" / f"{key}.wav", "wb") as stream:
                soundfile.write(stream, samples, synthesis.SAMPLE_RATE_HZ, format="WAV")
            new.write_feats(key, extractor.compute(samples, seed=seed))
        new.tables |= {
            "utt2spk": utt2spk,
            "wav.scp": {key: str(path.resolve() / "wav" / f"{key}.wav") for key in utt2spk},
            "spk2gender": {speaker: "f" if cm < 16 else "m" for speaker, cm in tracts_cm.items()},
            LENGTHS_FILE: {speaker: f"{cm:.2f}" for speaker, cm in tracts_cm.items()},
        }
