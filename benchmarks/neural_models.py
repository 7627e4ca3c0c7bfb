"""What a warp in a network's weights gains, beside the opposite warp and the same warp on the audio.

Each part runs `estimate --target=model` and `warp-model` as a user would, and decodes with stock Vosk or with
Kaldi's online decoder. docs/accuracy.md says where the model and the corpora come from.
"""

import argparse
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from common import run, table, vtln
from scipy.signal import resample_poly

from kaldi_vtln.evaluation.gains import gain_of
from kaldi_vtln.evaluation.recogniser import Recogniser
from kaldi_vtln.evaluation.word_errors import count_errors, tokens_of
from kaldi_vtln.formats.kaldi.text import read_table

RATE = 16000
PANSORI_SECONDS = 60  # of each speaker
# Six of Hillenbrand's words, as a Korean would write them.
KOREAN_WORDS = {"iy": "히드", "eh": "헤드", "ah": "하드", "oa": "호드", "uw": "후드", "uh": "허드"}
HEADER = ["speakers", "moved", "as it is", "in the weights", "95% interval of the gain", "opposite warp"]
HEADER += ["median for all", "envelope", "resample"]


class Clip(NamedTuple):
    speaker: str
    key: str
    source: Path
    tokens: list[str]


# From a model, and some files by key, to what was heard in each. The files are one speaker's.
Decoder = Callable[[Path, dict[str, Path]], dict[str, list[str]]]


def by_vosk(model: Path, files: dict[str, Path]) -> dict[str, list[str]]:
    return {key: tokens_of(words) for key, words in Recogniser.of(f"vosk:{model}").recognise(files, 3600)}


def by_vosk_with_a_choice(model_dir: Path, files: dict[str, Path]) -> dict[str, list[str]]:
    """Let Vosk choose among `KOREAN_WORDS`. Anything but just the right word is one error."""
    import vosk

    vosk.SetLogLevel(-1)
    model, grammar = vosk.Model(str(model_dir)), json.dumps(list(KOREAN_WORDS.values()), ensure_ascii=False)
    heard = {}
    for key, file in files.items():
        recogniser = vosk.KaldiRecognizer(model, RATE, grammar)
        recogniser.AcceptWaveform(soundfile.read(file, dtype="int16")[0].tobytes())
        heard[key] = [json.loads(recogniser.FinalResult())["text"]]
    return heard


def by_online_decoder(graph: Path, model: Path, files: dict[str, Path]) -> dict[str, list[str]]:
    """Decode with the recipe's search and a language model weight of 1. The i-vector carries over."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "wav.scp").write_text("".join(f"{key} {file}\n" for key, file in files.items()))
        Path(name, "spk2utt").write_text(f"speaker {' '.join(files)}\n")
        search = (
            "--beam=13 --lattice-beam=1 --max-active=1000 --acoustic-scale=1 --frame-subsampling-factor=3"
        )
        decoder = ["online2-wav-nnet3-latgen-faster", f"--config={model}/conf/online.conf", *search.split()]
        run(
            [*decoder, model / "final.mdl", graph / "HCLG.fst", "ark:spk2utt", "scp:wav.scp", "ark:lat"], name
        )
        lines = run(["lattice-best-path", "ark:lat", "ark,t:-"], name).splitlines()
    words = {number: word for word, number in read_table(graph / "words.txt").items()}
    heard = {key: " ".join(map(words.get, numbers)) for key, *numbers in map(str.split, lines)}
    return {key: tokens_of(heard.get(key, "")) for key in files}


class Trial:
    """One group of speakers, with their warps against a model."""

    def __init__(self, clips: list[Clip], model: Path, decode: Decoder, scratch: Path, speed: float) -> None:
        self.clips, self.model, self.decode, self.scratch = clips, model, decode, scratch
        for clip in clips:
            samples, rate = soundfile.read(clip.source)
            (scratch / "in" / clip.speaker).mkdir(parents=True, exist_ok=True)
            faster = resample_poly(samples, RATE, round(rate * speed)).clip(-1, 1)
            soundfile.write(self.file(clip, "in"), faster, RATE, "PCM_16")
        vtln(scratch, "estimate", "--target=model", f"--model-dir={model}", "in", "warps")
        self.warps = {key: float(warp) for key, warp in read_table(scratch / "warps/spk2warp").items()}
        self.before = np.concatenate([self.errors(speaker, model) for speaker in self.warps])

    def file(self, clip: Clip, folder: str) -> Path:
        return self.scratch / folder / clip.speaker / f"{clip.key}.wav"

    def errors(self, speaker: str, model: Path, folder: str = "in") -> list[int]:
        own = [clip for clip in self.clips if clip.speaker == speaker]
        heard = self.decode(model, {clip.key: self.file(clip, folder) for clip in own})
        return [count_errors(clip.tokens, heard[clip.key]) for clip in own]

    def copy(self, *options: str) -> Path:
        shutil.rmtree(self.scratch / "copy", ignore_errors=True)
        vtln(self.scratch, "warp-model", *options, self.model, "copy")
        return self.scratch / "copy"

    def after(self, errors_of: Callable[[str], list[int]]) -> np.ndarray:
        """Count each clip's errors once its speaker is warped. Those at warp 1 are not decoded again."""
        errors, speakers = self.before.copy(), np.array([clip.speaker for clip in self.clips])
        for speaker, warp in self.warps.items():
            if warp != 1:
                errors[speakers == speaker] = errors_of(speaker)
        return errors

    def with_median(self) -> np.ndarray:
        if np.median(list(self.warps.values())) == 1:
            return self.before
        copy = self.copy("--vtln-dir=warps")
        return np.concatenate([self.errors(speaker, copy) for speaker in self.warps])

    def on_audio(self, method: str) -> np.ndarray:
        vtln(self.scratch, "apply", "--audio", f"--audio-method={method}", "in", "warps", method)
        return self.after(lambda speaker: self.errors(speaker, self.model, method))

    def row(self) -> list[object]:
        words, speakers = np.array([len(clip.tokens) for clip in self.clips]), [c.speaker for c in self.clips]
        own = self.after(lambda name: self.errors(name, self.copy("--vtln-dir=warps", f"--speaker={name}")))
        opposite = self.after(lambda name: self.errors(name, self.copy(f"--warp={1 / self.warps[name]}")))
        gain = gain_of(words, self.before, own, np.array(speakers), len(self.warps))
        others = opposite, self.with_median(), self.on_audio("envelope"), self.on_audio("resample")
        moved = [warp for warp in self.warps.values() if warp != 1]
        changes = [
            (own - self.before)[mine].sum() / words[mine].sum()
            for mine in np.equal.outer(list(self.warps), speakers)
        ]
        return [
            f"{len(moved)} of {len(self.warps)}"
            + (f", by {min(moved):.2f} to {max(moved):.2f}" if moved else ""),
            f"{gain.before:.1f}",
            f"{gain.after:.1f} (worst speaker {100 * max(changes):+.1f})",
            f"{gain.low:.1f} to {gain.high:.1f}",
            *(f"{100 * each.sum() / words.sum():.1f}" for each in others),
        ]


def row(name: str, clips: list[Clip], model: Path, decode: Decoder, speed: float = 1.0) -> list[object]:
    with tempfile.TemporaryDirectory() as scratch:
        return [name, *Trial(sorted(clips), model.resolve(), decode, Path(scratch), speed).row()]


def talks(corpus: Path, sex: str) -> list[Clip]:
    """List the start of each of Pansori's talks by one speaker of this sex, as its README gives that."""
    clips = []
    for place in re.findall(rf"/(data/[^)]+)\) +\|[^|]+\| {sex} \|", (corpus / "README.md").read_text()):
        (texts,), seconds = (corpus / place).glob("*.trans.txt"), 0.0
        for key, text in read_table(texts).items():
            if seconds < PANSORI_SECONDS and (file := corpus / place / f"{key}.flac").exists():
                clips.append(Clip(place.split("/")[1], key, file, tokens_of(text)))
                seconds += soundfile.info(file).duration
    return clips


def pansori(corpus: Path, model: Path) -> Iterator[list[object]]:
    yield row("women at 1.25 times their speed", talks(corpus, "F"), model, by_vosk, 1.25)
    yield row("women as they are", talks(corpus, "F"), model, by_vosk)
    yield row("men as they are", talks(corpus, "M"), model, by_vosk)


def hillenbrand(folder: Path, model: Path) -> Iterator[list[object]]:
    """Their warps come from the six words that are decoded."""
    for name, groups in {"children": "bg", "women": "w", "men": "m"}.items():
        files = (file for file in folder.glob(f"[{groups}]*.wav") if file.stem[3:] in KOREAN_WORDS)
        clips = [Clip(file.stem[:3], file.stem, file, [KOREAN_WORDS[file.stem[3:]]]) for file in files]
        yield row(name, clips, model, by_vosk_with_a_choice)


def chain(recipe: Path) -> Iterator[list[object]]:
    """Decode the children of egs/speechocean762 with its plain network, prepared for the online decoder."""
    exp, data = "exp/adults_to_children/chain", recipe / "data/children"
    with tempfile.TemporaryDirectory() as online:
        prepare = ["steps/online/nnet3/prepare_online_decoding.sh", "--mfcc-config", "conf/mfcc_hires.conf"]
        run([*prepare, "data/lang_chain", f"{exp}/plain/extractor", f"{exp}/plain/seed1", online], recipe)
        files, texts = read_table(data / "wav.scp"), read_table(data / "text")
        clips = [
            Clip(speaker, key, recipe / files[key], tokens_of(texts[key]))
            for key, speaker in read_table(data / "utt2spk").items()
        ]
        decode = partial(by_online_decoder, (recipe / exp / "tree/graph").resolve())
        yield row("children", clips, Path(online), decode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vosk", type=Path, help="Vosk's small Korean model, for the next two")
    parser.add_argument("--pansori", type=Path, help="a clone of the corpus")
    parser.add_argument("--hillenbrand", type=Path, help="the folder of m01ae.wav and so on")
    parser.add_argument("--recipe", type=Path, help="egs/speechocean762/s5 after its stage 7; needs Kaldi")
    args = parser.parse_args()
    if args.pansori:
        table("Vosk on Pansori, % errors by character", HEADER, pansori(args.pansori, args.vosk))
    if args.hillenbrand:
        table("Vosk on a choice of six words, % errors", HEADER, hillenbrand(args.hillenbrand, args.vosk))
    if args.recipe:
        table("Our chain network on speechocean762, %WER", HEADER, chain(args.recipe))


if __name__ == "__main__":
    main()
