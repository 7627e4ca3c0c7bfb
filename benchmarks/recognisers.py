"""What warped audio is worth to recognisers that were trained elsewhere (docs/audio.md).

    python benchmarks/recognisers.py --whisper=MODEL_DIR egs/speechocean762/s5/data/children
    python benchmarks/recognisers.py --pocketsphinx=MODEL_DIR egs/speechocean762/s5/data/children

The data directory needs a text, a utt2spk, and a wav.scp of 16 kHz files. Whisper's directory is in
CTranslate2's format, and needs `pip install faster-whisper`. PocketSphinx's is the `model/en-us` that comes
with `pip install pocketsphinx`.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import kaldialign
import numpy as np
import soundfile
from common import PROGRAM, table

from kaldi_vtln.kaldi.text import read_table

Recogniser = Callable[[np.ndarray], str]  # of 16-bit samples
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
MOST_HMMS = 3000  # a frame; PocketSphinx's own limit is ten times that, and children keep it there
MOST_TOKENS = 40  # twice what any prompt needs; it ends Whisper's loops


def whisper(model_dir: Path) -> Recogniser:
    from faster_whisper import WhisperModel

    model = WhisperModel(str(model_dir), compute_type="int8", cpu_threads=1, local_files_only=True)
    greedy = {"beam_size": 1, "temperature": 0, "without_timestamps": True, "max_new_tokens": MOST_TOKENS}
    return lambda samples: " ".join(
        part.text for part in model.transcribe(samples / np.float32(32768), **greedy)[0]
    )


def pocketsphinx(model_dir: Path) -> Recogniser:
    from pocketsphinx import Decoder

    files = {"hmm": "en-us", "lm": "en-us.lm.bin", "dict": "cmudict-en-us.dict"}
    decoder = Decoder(
        **{name: str(model_dir / file) for name, file in files.items()}, maxhmmpf=MOST_HMMS, loglevel="FATAL"
    )

    def recognise(samples: np.ndarray) -> str:
        decoder.start_utt()
        decoder.process_raw(samples.tobytes(), full_utt=True)
        decoder.end_utt()
        return decoder.hyp().hypstr if decoder.hyp() else ""

    return recognise


def words(text: str) -> list[str]:
    """The prompts spell out single digits, and have no punctuation."""
    return re.findall(r"[a-z']+", re.sub(r"\d", lambda digit: f" {DIGITS[int(digit[0])]} ", text.lower()))


def errors(recognise: Recogniser, data: Path, keys: list[str]) -> np.ndarray:
    files, texts = read_table(data / "wav.scp"), read_table(data / "text")
    heard = (words(recognise(soundfile.read(files[key], dtype="int16")[0])) for key in keys)
    pairs = zip(keys, heard, strict=True)
    return np.array([kaldialign.edit_distance(words(texts[key]), own)["total"] for key, own in pairs])


def compared(
    model: Path, load: Callable[[Path], Recogniser], old: Path, new: Path, every: int
) -> list[object]:
    """The standard error takes speakers, not utterances, for independent."""
    texts, utt2spk = read_table(old / "text"), read_table(old / "utt2spk")
    keys = sorted(texts)[::every]
    before, after = (errors(load(model), data, keys) for data in (old, new))
    count = sum(len(words(texts[key])) for key in keys)
    changes = np.bincount(np.unique([utt2spk[key] for key in keys], return_inverse=True)[1], after - before)
    error = changes.std(ddof=1) * np.sqrt(len(changes))
    return [
        load.__name__,
        len(keys),
        count,
        *(100 * each / count for each in (before.sum(), after.sum(), error)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--whisper", type=Path)
    parser.add_argument("--pocketsphinx", type=Path)
    parser.add_argument("--target", default="adults")
    parser.add_argument("--every", type=int, default=1, help="decode only every Nth utterance")
    args = parser.parse_args()
    models = [(path, load) for load in (whisper, pocketsphinx) if (path := getattr(args, load.__name__))]
    if not models:
        parser.error("name a model with --whisper or --pocketsphinx")
    with tempfile.TemporaryDirectory() as scratch:
        out, new = Path(scratch, "warps"), Path(scratch, "data")
        subprocess.run([*PROGRAM, "estimate", f"--target={args.target}", args.data, out], check=True)
        subprocess.run([*PROGRAM, "apply", "--audio", args.data, out, new], check=True)
        header = ["recogniser", "utterances", "words", "original", "warped", "standard error of the change"]
        table("%WER", header, (compared(*model, args.data, new, args.every) for model in models))


if __name__ == "__main__":
    main()
