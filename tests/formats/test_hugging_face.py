"""Loading and running Hugging Face's models. They are real classes, shrunk so that they run at once."""

import json
import sys

import numpy as np
import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.hugging_face import SpeechModel

pytestmark = pytest.mark.slow

GEORGIAN = "ბავშვები დილით სკოლაში წავიდნენ და იმღერეს"  # over 100 tokens, where English would take 10
ALPHABETS = {"eng": "abcdef", "ell": "αβγδεζηθ"}


@pytest.fixture
def transformers(needs):
    needs("transformers")
    import transformers

    transformers.set_seed(0)
    return transformers


def noise(seconds):
    return np.random.default_rng(0).normal(0, 0.1, round(16000 * seconds))


def small_ctc(transformers, folder, *, dtype="float32", processor="Wav2Vec2Processor"):
    """Save a wav2vec2 with random weights, and with an adapter and an alphabet for each of two languages."""
    import torch
    from safetensors.torch import save_file

    specials = ["<pad>", "<s>", "</s>", "<unk>", "|"]
    tokens = {name: {each: n for n, each in enumerate([*specials, *own])} for name, own in ALPHABETS.items()}
    (folder / "vocab.json").write_text(json.dumps(tokens))
    transformers.Wav2Vec2CTCTokenizer(folder / "vocab.json", target_lang="eng").save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    settings = json.loads((file := folder / "preprocessor_config.json").read_text())
    file.write_text(json.dumps(settings | {"processor_class": processor}))
    for name in reversed(ALPHABETS):
        config = transformers.Wav2Vec2Config(
            vocab_size=len(tokens[name]),
            hidden_size=16,
            num_hidden_layers=1,
            num_attention_heads=1,
            intermediate_size=16,
            conv_dim=[8] * 7,
            adapter_attn_dim=4,
            do_stable_layer_norm=True,
        )
        model = transformers.Wav2Vec2ForCTC(config).to(getattr(torch, dtype))
        adapter = {key: each.data for key, each in model._get_adapters().items()}
        save_file(adapter, folder / f"adapter.{name}.safetensors")
    model.save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def whisper_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("whisper")


@pytest.fixture
def whisper(transformers, whisper_folder):
    """A function that loads a small Whisper in float16, which says a given text whatever it hears."""
    name = "openai/whisper-tiny"
    if not any(whisper_folder.iterdir()):
        sizes = {"d_model": 12, "encoder_layers": 1, "decoder_layers": 1, "max_target_positions": 200}
        model = transformers.WhisperForConditionalGeneration(
            transformers.AutoConfig.from_pretrained(name, encoder_attention_heads=1, **sizes)
        )
        model.generation_config = transformers.GenerationConfig.from_pretrained(name)
        model.half().save_pretrained(whisper_folder)
        transformers.AutoProcessor.from_pretrained(name).save_pretrained(whisper_folder)

    def load(text_for_seconds, language="ka"):
        loaded, script = SpeechModel(str(whisper_folder), language), []
        tokenizer, extract = loaded._tokenizer, loaded._inputs

        def inputs(samples):
            text = text_for_seconds(len(samples) / 16000)
            script[:] = [*tokenizer(text, add_special_tokens=False).input_ids, tokenizer.eos_token_id]
            return extract(samples)

        def favour_the_next_token(_layer, _inputs, logits):
            logits[0, -1, script.pop(0)] += 50

        loaded._inputs = inputs
        loaded._model.proj_out.register_forward_hook(favour_the_next_token)
        return loaded

    return load


def test_a_decoder_gives_all_of_a_dense_text_and_stops_in_a_loop(whisper):
    texts = {3: GEORGIAN, 2: "well" + " and then" * 200, 8: " ".join([GEORGIAN] * 2), 40: "cut off"}
    model = whisper(lambda seconds: texts.get(seconds, GEORGIAN if seconds < 8 else "a part"))
    assert model.recognise(noise(3)).text == GEORGIAN

    looped = model.recognise(noise(2))
    assert 10 < len(looped.text.split()) < 50 and len(looped.log_probabilities) == 3

    # These need more tokens than the model can give, and more time than it can hear.
    assert model.recognise(noise(8)).text == texts[8]
    assert model.recognise(noise(40)).text == "a part a part"


def test_whisper_is_told_only_a_language_that_it_can_be_told(whisper):
    model = whisper(str, "Georgian")
    assert model._options_for("ka-GE")["language"] == model._decoder_options["language"] == "<|ka|>"
    with pytest.raises(VtlnError, match=r"no language kat.*such as ka,"):
        model._options_for("kat")
    model._model.generation_config.is_multilingual = False
    assert "language" not in model._options_for("en") | model._options_for("eng")
    with pytest.raises(VtlnError, match="only English"):
        model._options_for("ka")


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_each_language_gets_its_adapter_whatever_the_type_of_the_weights(transformers, tmp_path, dtype):
    folder = small_ctc(transformers, tmp_path, dtype=dtype)
    for language, alphabet in ALPHABETS.items():
        text, scores = SpeechModel(folder, language).recognise(noise(1))
        letters = set(text) & set("".join(ALPHABETS.values()))
        assert len(letters) > 1 and letters <= set(alphabet) and (scores < 0).all()


def test_a_model_of_many_languages_needs_one_of_its_own(transformers, tmp_path):
    folder = small_ctc(transformers, tmp_path)
    assert "listens for eng" in SpeechModel(folder).caveats[0]
    with pytest.raises(VtlnError, match=r"no language el.*such as ell"):
        SpeechModel(folder, "el")
    (tmp_path / "adapter.ell.safetensors").unlink()
    with pytest.raises(VtlnError, match="cannot load the adapter"):
        SpeechModel(folder, "ell")


def test_an_ngram_model_is_not_needed_and_its_absence_is_told(transformers, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "kenlm", None)
    folder = small_ctc(transformers, tmp_path, processor="Wav2Vec2ProcessorWithLM")
    plain, asked = SpeechModel(folder, "eng"), SpeechModel(folder, "eng", with_ngrams=True)
    assert not plain.caveats and "without its n-gram model" in asked.caveats[0]
    assert plain.recognise(noise(1)).text == asked.recognise(noise(1)).text != ""


def test_a_model_that_was_never_taught_letters_is_refused(transformers, tmp_path):
    folder = small_ctc(transformers, tmp_path)
    transformers.Wav2Vec2ForPreTraining(transformers.AutoConfig.from_pretrained(folder)).save_pretrained(
        folder
    )
    with pytest.raises(VtlnError, match="Wav2Vec2ForPreTraining, which has no layer for letters"):
        SpeechModel(folder, "eng")
