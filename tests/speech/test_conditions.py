"""Recordings as people have them: pauses, empty bands, noise, and features unlike the reference."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

from kaldi_vtln import Reference, StreamingEstimator, Transforms, VtlnError, fit
from tests.support.constants import STORED
from tests.support.helpers import after_cmvn, column, matrices, summary, transform
from tests.support.synthetic_speech import (
    CHANGES,
    FRONT_ENDS,
    MFCC,
    NOT_SPEECH,
    RATE,
    everyone,
    features,
    hiss,
    paused,
    speech,
    write_data,
)
from tests.vowel_corpus import MEN_CM, PLANTED_WARPS, TRACTS_CM, say


@pytest.fixture
def here(tmp_path, monkeypatch, fitted_men):
    monkeypatch.chdir(tmp_path)
    fitted_men().save("men")


@pytest.mark.slow
@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize("change", ["pauses", "digital silence", "hum", "gain", "slams", "crosstalk"])
def test_what_happens_between_the_speech_does_not_move_the_warp(name, change, fitted_men):
    tight, found = (fitted_men(name).estimate(speech("fann", each, name)) for each in ("tight", change))
    assert tight.warp == pytest.approx(PLANTED_WARPS["fann"], abs=0.02)
    assert found.warp == pytest.approx(tight.warp, abs=0.006) and not found.flags
    assert found.frames == pytest.approx(tight.frames, rel=0.1)


@pytest.mark.slow
def test_training_and_streaming_are_as_steady_and_so_is_a_reference_of_format_1(fitted_men):
    feats, expected = speech("fann", "pauses"), fitted_men().estimate(speech("fann")).warp
    assert fitted_men("mfcc", "pauses").estimate(feats).warp == pytest.approx(expected, abs=0.006)
    stream = StreamingEstimator(fitted_men(), update_frames=50)
    stream.accept(speech("fann", "hum")[0])
    assert stream.warp == pytest.approx(expected, abs=0.01)
    old = Reference.load(STORED.parent / "format1")
    assert old.estimate(feats).warp == pytest.approx(old.estimate(speech("fann")).warp, abs=0.003)


@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize("subtract_mean", [False, True])
def test_the_same_speech_comes_out_the_same_however_much_pause_is_round_it(name, subtract_mean, fitted_men):
    feats = speech("fann", "tight", name)[0]
    tight, found = (fitted_men(name).estimate(speech("fann", each, name)) for each in ("tight", "pauses"))
    first, second = (each.transform(feats, subtract_mean=subtract_mean) for each in (tight, found))
    assert np.abs(first - second).mean() < 0.1 * np.abs(tight.mean - found.mean).mean()
    assert np.abs(first - second)[:, 0].mean() < 0.1 * abs(tight.mean - found.mean)[0]


def test_a_model_that_was_trained_on_long_pauses_gets_them_as_it_knows_them(fitted_men):
    feats = speech("mdan", "pauses")
    found = fitted_men("mfcc", "pauses").estimate(feats)
    assert np.abs(found.transform(np.concatenate(feats), subtract_mean=True).mean(0)[0]) < 3


@pytest.mark.parametrize("norm_vars", [False, True])
def test_the_users_cmvn_then_the_transform_undoes_the_pauses_and_apply_agrees(cli, here, norm_vars):
    os.mkdir("exp")
    os.symlink(STORED / "exp/tri/final.mdl", "exp/final.mdl")
    Path("exp/cmvn_opts").write_text(f"--norm-vars={norm_vars}")
    outputs, count = {}, len(speech("fann")[0])
    for change in ("tight", "pauses"):
        write_data(change, everyone(["fann"], change))
        cli("estimate", "--vtln-dir=men", "--model-dir=exp", change, f"{change}_out")
        cli("apply", change, f"{change}_out", f"{change}_new")
        whole, feats = np.concatenate(speech("fann", change)), speech("fann", change)[0]
        normalised = (feats - whole.mean(0)) / (whole.std(0) if norm_vars else 1)
        outputs[change] = transform(matrices(f"ark:{change}_out/raw_trans.ark")["fann"], normalised)[:count]
        applied = after_cmvn(f"{change}_new", norm_vars=norm_vars)["fann-0"][:count]
        np.testing.assert_allclose(applied, outputs[change], atol=5e-3)
    assert np.abs(outputs["tight"] - outputs["pauses"]).mean() < 0.1 * outputs["tight"].std(0).mean()
    tight, loose = (matrices(f"scp:{change}_new/feats.scp")["fann-0"][:count, 0] for change in outputs)
    assert abs(tight - loose).mean() < 2  # 1.8 dB


@pytest.mark.parametrize("name", FRONT_ENDS)
@pytest.mark.parametrize("change, low, high", [("upsampled", 20, 3900), ("telephone", 250, 3450)])
def test_an_empty_band_is_found_and_neither_scored_nor_moved(name, change, low, high, fitted_men):
    found = fitted_men(name).estimate(speech("fann", change, name))
    assert found.warp == pytest.approx(PLANTED_WARPS["fann"], abs=0.025)
    assert found.band_hz[0] == pytest.approx(low, abs=110) and found.band_hz[1] == pytest.approx(
        high, abs=450
    )
    if name == "fbank":
        hz = FRONT_ENDS[name].centres_hz
        outside = (hz < found.band_hz[0]) | (hz > found.band_hz[1])
        np.testing.assert_allclose(found.raw[outside], np.eye(40, 41)[outside], atol=1e-5)
        np.testing.assert_allclose(found.raw[~outside][:, :-1][:, outside], 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [list(TRACTS_CM), ["fann", "fcat", "mdan", "mfox"]])
def test_training_on_narrow_or_mixed_bands_keeps_the_spread_and_tells_the_band(cli, here, narrow):
    write_data("data", everyone(TRACTS_CM) | everyone(narrow, "upsampled"))
    assert re.search(r"fann.*usable band is 20 to [34]\d{3} Hz", cli("train", "data", "out").err)
    planted = np.array([TRACTS_CM[key] for key in sorted(TRACTS_CM)]) / np.mean(list(TRACTS_CM.values()))
    np.testing.assert_allclose(column("out"), planted, atol=0.025)
    assert (column("out", "band_hz")[:, 1] < 8000).tolist() == [key in narrow for key in sorted(TRACTS_CM)]
    wide = Reference.load("out").estimate(speech("fann"))
    assert wide.band_hz == (20, 8000) and wide.warp == pytest.approx(planted[0], abs=0.025)
    cli("report", "out")
    assert f"Narrow band: {len(narrow)} speakers" in Path("out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", ["--method=fft", "--search=vote", "--search=hierarchical", "--method=bli+cox"]
)
def test_every_search_copes_with_pauses_and_a_narrow_band(cli, here, options):
    waves = CHANGES["upsampled"](paused([say(f"fann-{n}")[0] for n in (1, 2, 3)]))
    write_data("data", {"fann": [features(wave) for wave in waves]})
    for number, wave in enumerate(waves):
        soundfile.write(f"{number}.wav", wave.astype(np.int16), RATE)
    Path("data/wav.scp").write_text("".join(f"fann-{n} {n}.wav\n" for n in range(3)))
    fit(everyone(MEN_CM), MFCC, num_gauss=16, search="hierarchical").save("men")
    cli("estimate", "--vtln-dir=men", options, "data", "out")
    assert column("out") == pytest.approx(PLANTED_WARPS["fann"], abs=0.03)


@pytest.mark.slow
def test_steady_noise_moves_the_warp_little_and_is_not_taken_for_a_filterbank(fitted_men):
    noisy = {
        key: [features(say(f"{key}-{n}")[0] + hiss(9, 400)[: len(say(f"{key}-{n}")[0])]) for n in (1, 2, 3)]
        for key in PLANTED_WARPS
    }
    assert fitted_men().estimate(noisy).warps == pytest.approx(PLANTED_WARPS, abs=0.025)


@pytest.mark.parametrize("name", NOT_SPEECH)
def test_what_is_not_speech_is_left_alone_and_named_everywhere(cli, here, name, fitted_men):
    make, flag = NOT_SPEECH[name]
    write_data("data", {"0dd": [features(make())]} | everyone(["fann", "fbea"]))
    err = cli("estimate", "--vtln-dir=men", "--method=bli+cox", "data", "out").err
    assert re.search("WARNING.*0dd: .*the transform is the identity", err) and "most of" not in err
    odd, others = Transforms.load("out")["0dd"], column("out")[1:]
    assert (odd.warp, odd.uncertainty, odd.flags) == (1, 0.1, (flag,)) and (others < 0.93).all()
    assert np.array_equal(odd.raw, np.eye(13, 14))
    cli("report", "out")
    assert f"{flag.replace('_', ' ').capitalize()}: 1 speaker" in Path("out/report.html").read_text()
    stream = StreamingEstimator(fitted_men(), update_frames=100)
    stream.accept(features(make()))
    assert (stream.warp, stream.current.flags) == (1, (flag,))


@pytest.mark.slow
def test_features_unlike_the_reference_are_given_their_likely_cause(cli, here):
    whole = np.concatenate(speech("fann") + speech("mdan"))
    waves = {key: [say(f"{key}-{n}")[0].astype(float) for n in (1, 2, 3)] for key in ("fann", "fbea")}
    sets = {
        "variance normalisation": {
            key: [(x - whole.mean(0)) / whole.std(0) for x in speech(key)] for key in waves
        },
        "PLP": {key[:4]: [feats] for key, feats in matrices(STORED / "front_ends/plp/warp_1.00.ark").items()},
        "sample rate": {
            key: [features(signal.decimate(wave, 2)) for wave in own] for key, own in waves.items()
        },
    }
    for number, (cause, speakers) in enumerate(sets.items()):
        write_data(f"data{number}", speakers)
        err = cli(
            "estimate", "--vtln-dir=men", "--mfcc-config=data0/conf/mfcc.conf", f"data{number}", "out"
        ).err
        assert re.search(f"WARNING.*most of the features .* do not fit the target.*{cause}", err), err
        assert (column("out", "uncertainty") >= 0.05).all()
        assert all(facts["flags"] for facts in summary("out")["speakers"].values())
    with pytest.raises(VtlnError, match="variance normalisation"):
        fit(sets["variance normalisation"], MFCC)


def test_a_lone_speaker_is_told_that_nothing_was_normalised(cli, here):
    write_data("data", everyone(["fann"]))
    assert re.search("WARNING.*one speaker.*nothing is normalised", cli("estimate", "data", "out").err)
    assert "WARNING" not in cli("estimate", "--vtln-dir=men", "data", "other").err
