"""The real PocketSphinx and Vosk, and real models from Hugging Face."""

import json
import shutil
from pathlib import Path

import pytest
from scipy.signal import resample_poly

import kaldi_vtln
from kaldi_vtln import VtlnError
from kaldi_vtln.evaluation.clips import Clip
from kaldi_vtln.evaluation.passes import Passes, Treatment
from kaldi_vtln.evaluation.recogniser import Recogniser
from kaldi_vtln.evaluation.warpable_model import IN_WEIGHTS, WarpableModel
from kaldi_vtln.evaluation.word_errors import tokens_of
from tests.support.an4_speech import takes
from tests.support.helpers import put, read, rows, save, warps
from tests.support.neural_models import EXTRACTOR, as_vosk


@pytest.fixture
def spoken(shared, tmp_path, monkeypatch):
    """The file and the words of each of AN4's women's utterances that are only digits."""
    monkeypatch.chdir(tmp_path)
    digits = {"ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE", "ZERO", "OH"}
    put({"digits.gram": f"#JSGF V1.0;\ngrammar d;\npublic <d> = ({' | '.join(sorted(digits)).lower()})+;\n"})
    texts = rows(shared / "an4/data/female/text")
    return {
        shared / f"an4/audio/{key.split('-')[0]}/{key}.flac": own
        for key, own in texts.items()
        if set(own) <= digits
    }


@pytest.mark.slow
def test_pocketsphinx_gains_on_small_voices(needs, spoken, cli):
    needs("pocketsphinx")
    for file, words in spoken.items():
        save(f"in/{file.parent.name}/{file.stem}.wav", resample_poly(read(file, "float64"), 10, 13))
        put({f"in/{file.parent.name}/{file.stem}.txt": " ".join(words)})
    cli(
        "evaluate",
        "--recogniser=pocketsphinx:digits.gram",
        "--max-passes=6",
        "--max-minutes=0.8",
        "in",
        "out",
    )
    record = json.loads(Path("out/evaluation.json").read_text())
    assert record["helps"] and record["gains"]["all"]["after"] < record["gains"]["all"]["before"] / 2


@pytest.mark.slow
def test_vosk_hears_in_the_weights_what_it_hears_with_the_copy_that_is_advised(
    needs, ubm_of_men, in_neural_recipe, cli
):
    """The model's weights are random, so it gains nothing, but its words follow every change of warp."""
    needs("vosk")
    for file in ubm_of_men.iterdir():
        shutil.copy(file, EXTRACTOR)
    files = {f"anna-{number}": Path(f"in/anna/{number}.wav") for number in range(6)}
    for file, samples in zip(files.values(), takes("fash"), strict=False):
        save(file, samples / 32768)
        put({file.with_suffix(".txt"): "never said"})
    said = cli("evaluate", f"--recogniser=vosk:{as_vosk('model')}", "--max-passes=6", "in", "tuned").out
    record = json.loads(Path("tuned/evaluation.json").read_text())
    assert record["passes"] <= 6 and "no gain" in said and "With the warps in the model" in said

    model = WarpableModel.open(Path("model"))
    cli("estimate", "--target=model", "--model-dir=model", "in", "warps")
    cli("warp-model", "--vtln-dir=warps", "model", "advised")
    warp = kaldi_vtln.Transforms.load("warps")["anna"].audio_warp
    passes = Passes(Recogniser.of("vosk:model"), Path("out"), Path(), 1, 60, 1, model)
    clips = [Clip(key, "anna", "", file, 1.0) for key, file in files.items()]
    heard = passes.run(clips, dict.fromkeys(files, Treatment(warp, IN_WEIGHTS)), "")
    assert heard == dict(Recogniser.of("vosk:advised").recognise(dict(reversed(files.items())), 60))
    assert heard != dict(Recogniser.of("vosk:model").recognise(files, 60))


@pytest.mark.parametrize("name", ["", "nowhere"])
def test_vosk_needs_a_models_directory(name):
    with pytest.raises(VtlnError, match="unpacked model's directory"):
        Recogniser.of(f"vosk:{name}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "package"),
    [("pocketsphinx", "pocketsphinx"), ("hf:facebook/wav2vec2-base-960h", "transformers")],
)
def test_each_hears_a_sentence_at_any_rate(needs, shared, tmp_path, spec, package):
    needs(package)
    samples = read(shared / "an4/audio/fbbh/fbbh-cen8.flac", "float64")
    files = {"narrow": tmp_path / "a.wav", "wide": tmp_path / "b.wav", "tiny": tmp_path / "c.wav"}
    save(files["narrow"], samples)
    save(files["wide"], samples, 44100)
    save(files["tiny"], samples[:50])
    heard = dict(Recogniser.of(spec, "en").recognise(files, 600))
    assert tokens_of(heard["narrow"])[0] == "march" and tokens_of(heard["wide"]) == tokens_of(heard["narrow"])


def test_a_model_that_cannot_be_loaded_is_one_line(needs, spoken):
    needs("pocketsphinx")
    put({"digits.gram": "#JSGF V1.0;\ngrammar d;\npublic <d> = zzyzxq;\n"})
    with pytest.raises(VtlnError, match=r"(?s)exit status 1.*zzyzxq") as raised:
        list(Recogniser.of("pocketsphinx:digits.gram").recognise({"a": next(iter(spoken))}, 60))
    assert "Traceback" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["facebook/wav2vec2-base-960h", "openai/whisper-tiny"])
def test_a_network_is_surest_of_a_small_voice_when_it_is_slowed(
    needs, shared, tmp_path, monkeypatch, cli, model
):
    needs("transformers")
    monkeypatch.chdir(tmp_path)
    samples = read(shared / "an4/audio/fbbh/fbbh-cen8.flac", "float64")
    save("in/small.wav", resample_poly(samples, 10, 15))
    search = "estimate", "--target=adults", "--search=confidence"
    cli(*search, f"--recogniser=hf:{model}", "--language=en", "in", "out")
    assert (warp := warps("out")["small"]) in (0.82, 0.88)
    cli("apply", "--audio", "in", "out", "new")
    assert len(read("new/small.wav")) == round(len(read("in/small.wav")) / warp)
    assert "needs a model" in cli(*search, "in", "x", status=1).err
    assert "cannot load" in cli(*search, "--recogniser=hf:in", "in", "x", status=1).err
    assert "goes with" in cli("estimate", "--recogniser=pocketsphinx", "in", "x", status=1).err


def test_a_tilde_after_the_colon_is_the_home_directory(needs, tmp_path, monkeypatch):
    needs("pocketsphinx")
    monkeypatch.setenv("HOME", str(tmp_path))
    (grammar := tmp_path / "words.gram").touch()
    assert str(grammar) in Recogniser.of("pocketsphinx:~/words.gram").command
