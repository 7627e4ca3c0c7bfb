"""A neural model as the target: voices that it knows are left alone, and others are brought to them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import resample_poly

import kaldi_vtln
from kaldi_vtln.estimation.known_voices import KnownVoices
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.formats.kaldi.online_model import open_online_model
from tests.support.an4_speech import MFCC, SPEAKERS, takes
from tests.support.helpers import matrices, put, save, summary, warps, write_matrices
from tests.support.neural_models import (
    DIM,
    EXTRACTOR,
    NETWORK,
    as_online,
    as_vosk,
    make_network,
    written_by_hand,
)

CHILD, WOMAN, MAN = 0.74, 0.92, 1.08  # typical warps against the built-in adults
BY_MODEL = "estimate", "--target=model"


@pytest.mark.parametrize(
    ("known", "voices"),
    [
        (KnownVoices(1.0, has_women=True, has_men=True), [0.925, WOMAN, MAN]),
        (KnownVoices(1.07, has_women=False, has_men=True), [1.07, 1.07, MAN]),
        (KnownVoices(0.9, has_women=True, has_men=False), [0.9, WOMAN, 0.9]),
        (KnownVoices(0.75, has_women=False, has_men=False), [CHILD, 0.75, 0.75]),
    ],
)
def test_unknown_voices_go_to_the_nearest_typical_one(known, voices):
    measured = np.array([CHILD, WOMAN, MAN])
    assert measured / known.tuning.applied(measured) == pytest.approx(voices, abs=1e-3)


@pytest.fixture
def speech(shared, tmp_path_factory):
    """A folder of some of AN4's speakers, and two of its women again at 1.25 times their speed."""
    folder = tmp_path_factory.mktemp("speech")
    for name in (*SPEAKERS, "fash-small", "fplp-small"):
        for number, samples in enumerate(takes(name[:4])):
            sound = resample_poly(samples, 4, 5) if "small" in name else samples
            save(folder / name / f"{number}.wav", sound / 32768)
    return folder


@pytest.mark.slow
def test_a_published_model_moves_small_voices_and_no_adults(vosk_model, speech, cli, tmp_path):
    said = cli(*BY_MODEL, f"--model-dir={vosk_model}", speech, tmp_path / "warps").err
    found = warps(tmp_path / "warps")
    assert [found[name] for name in SPEAKERS] == [1] * len(SPEAKERS) and "knows voices from 0.85 up" in said
    for name in ("fash", "fplp"):
        voice = kaldi_vtln.estimate_warp(takes(name), 16000).warp / 1.25
        assert voice / found[f"{name}-small"] == pytest.approx(WOMAN, abs=0.03)
    assert summary(tmp_path / "warps")["front_end"]["high_freq_hz"] == 7600
    cli("report", tmp_path / "warps")
    assert "measured against the built-in adults" in (tmp_path / "warps/report.html").read_text()
    copy = "warp-model", f"--vtln-dir={tmp_path}/warps", "--speaker=fash-small", vosk_model, tmp_path / "new"
    assert "WARNING" not in cli(*copy).err
    assert open_online_model(tmp_path / "new").recorded_warp.warp == found["fash-small"]
    again = cli(*BY_MODEL, f"--model-dir={tmp_path}/new", speech, tmp_path / "x", status=1)
    assert "name the original model" in again.err

    small = [resample_poly(each, 4, 5) for each in takes("fash")]
    in_python = kaldi_vtln.estimate_warp(small, 16000, kaldi_vtln.Model(vosk_model))
    assert in_python.warp == pytest.approx(found["fash-small"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("conf", "data"), [("data", "data"), ("data", "data/split2/1"), (".", "data")])
def test_stored_features_keep_their_own_front_end(vosk_model, shared, cli, tmp_path, monkeypatch, conf, data):
    monkeypatch.chdir(tmp_path)
    feats = [Extractor(MFCC, Framing()).compute(resample_poly(each, 4, 5)) for each in takes("fash")]
    put({f"{conf}/conf/mfcc.conf": "--use-energy=false\n", f"{data}/utt2spk": "a anna\n"})
    write_matrices(f"ark,scp:feats.ark,{data}/feats.scp", {"a": np.concatenate(feats)})
    cli(*BY_MODEL, f"--model-dir={vosk_model}", data, "warps")
    assert warps("warps")["anna"] == pytest.approx(1 / 1.25, abs=0.06)
    assert matrices(Path("warps/raw_trans.ark"))["anna"].shape == (13, 14)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["vosk", "vosk with pitch", "online", "experiment"])
def test_a_model_of_men_moves_women(ubm_of_men, in_neural_recipe, speech, cli, layout):
    for file in ubm_of_men.iterdir():
        shutil.copy(file, EXTRACTOR)
    put({each / "final.ie.id": "men\n" for each in (EXTRACTOR, NETWORK.parent)})
    if layout == "vosk with pitch":
        make_network(NETWORK, dim=DIM + 3)
    model = NETWORK.parent
    if layout != "experiment":
        model = as_online("model") if layout == "online" else as_vosk("model", pitch="pitch" in layout)
    cli(*BY_MODEL, f"--model-dir={model}", speech, "warps")
    found = warps("warps")
    assert [found[name] for name in SPEAKERS if name[0] == "m"] == [1, 1]
    assert [found[name] for name in SPEAKERS if name[0] == "f"] == pytest.approx([0.85] * 4, abs=0.06)


def test_with_no_extractor_the_error_says_what_to_do(cli, synthetic, tmp_path):
    model = written_by_hand(tmp_path / "model")
    said = cli(*BY_MODEL, f"--model-dir={model}", synthetic, tmp_path / "warps", status=1).err
    assert "no i-vector extractor" in said and "kaldi-vtln evaluate" in said and "--target=women" in said
    said = cli("estimate", f"--model-dir={model}", synthetic, tmp_path / "warps", status=1).err
    assert "with --target=model" in said and not (tmp_path / "warps").exists()


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("models/small.zip", "unpack it"),
        ("models", "models/small"),
        ("models/small/conf", "the directory above it"),
        ("models/small/am/final.mdl", "name the model's directory"),
    ],
)
def test_what_holds_a_model_is_not_taken_for_a_gmm_system(cli, synthetic, tmp_path, name, remedy):
    shutil.make_archive(written_by_hand(tmp_path / "models/small"), "zip", tmp_path / "models", "small")
    put({tmp_path / "models/small/conf/model.conf": ""})
    assert remedy in cli(*BY_MODEL, f"--model-dir={tmp_path / name}", synthetic, tmp_path / "w", status=1).err


def test_a_model_is_no_place_for_results_and_no_reference(cli, synthetic, tmp_path):
    model = written_by_hand(tmp_path / "model")
    assert "lies in" in cli(*BY_MODEL, f"--model-dir={model}", synthetic, model / "am", status=1).err
    with pytest.raises(kaldi_vtln.VtlnError, match=r"kaldi_vtln\.Model"):
        kaldi_vtln.StreamingWarper(16000, target=model)


def test_an_extractor_in_place_of_its_model_gets_a_warning(in_neural_recipe, caplog):
    kaldi_vtln.Model(EXTRACTOR, open_online_model(NETWORK.parent).front_end)
    assert "name the neural model's own directory" in caplog.text


def test_a_tiny_ubm_is_refused(in_neural_recipe, cli, synthetic):
    assert (
        "too few Gaussians" in cli(*BY_MODEL, f"--model-dir={NETWORK.parent}", synthetic, "w", status=1).err
    )


def test_fmllr_and_the_models_own_directory_are_refused(vosk_model, cli, synthetic, tmp_path):
    command = *BY_MODEL, f"--model-dir={vosk_model}", f"--mfcc-config={synthetic}/mfcc.conf"
    assert "only a warp" in cli(*command, "--method=bli+fmllr", synthetic, tmp_path / "w", status=1).err
    assert "is an input" in cli(*command, synthetic, vosk_model, status=1).err
