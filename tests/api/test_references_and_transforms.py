"""`fit`, `Reference` and `Transforms`, on the features of synthetic speakers."""

import pickle

import kaldiio
import numpy as np
import pytest

from kaldi_vtln import FrontEnd, Reference, Speech, Transforms, VtlnError, fit, warp_matrix
from tests.support.constants import TRACTS_CM
from tests.support.helpers import read_alignments, transitions
from tests.vowel_corpus import MEN_CM, PHONES, WOMEN_CM, speaker_of

FRONT_END = FrontEnd.mfcc(use_energy=False)


@pytest.fixture(scope="module")
def speakers(synthetic):
    feats = kaldiio.load_scp(str(synthetic / "feats.scp"))
    return {name: [feats[key] for key in feats if key.startswith(name)] for name in TRACTS_CM}


@pytest.fixture(scope="module")
def reference(speakers):
    return fit(speakers, FRONT_END)


def test_planted_warps_are_found(speakers, reference):
    planted = {name: cm / np.mean(list(TRACTS_CM.values())) for name, cm in TRACTS_CM.items()}
    assert reference.estimate(speakers).warps == pytest.approx(planted, abs=0.025)


def test_every_form_of_input_gives_the_same_warp(speakers, reference):
    (feats, *_), warp = speakers["a"], reference.estimate({"a": speakers["a"][:1]})["a"].warp
    for form in (
        feats,
        [feats],
        feats[None],
        Speech(feats),
        iter([feats]),
        [feats.tolist()],
        feats.astype(float),
    ):
        assert reference.estimate(form).warp == pytest.approx(warp, abs=2e-4)
    assert reference.estimate(feats.astype(np.float16)).warp == pytest.approx(warp, abs=2e-3)


@pytest.mark.slow
def test_python_and_the_commands_share_references_and_results(cli, synthetic, speakers, reference, tmp_path):
    config = f"--mfcc-config={synthetic}/mfcc.conf"
    cli("train", config, synthetic, tmp_path / "trained")
    found = reference.estimate(speakers)
    assert Reference.load(tmp_path / "trained").estimate(speakers).warps == pytest.approx(
        found.warps, abs=2e-4
    )
    for name in ("saved", "deep/saved.npz"):
        reference.save(tmp_path / name)
        cli("estimate", config, f"--vtln-dir={tmp_path / name}", synthetic, tmp_path / "out")
        assert Transforms.load(tmp_path / "out").warps == pytest.approx(found.warps, abs=2e-4)
    feats, matrix = speakers["a"][0], dict(kaldiio.load_ark(str(tmp_path / "out/raw_trans.ark")))["a"]
    as_kaldi = (feats - np.concatenate(speakers["a"]).mean(0)) @ matrix[:, :-1].T + matrix[:, -1]
    assert found["a"].transform(feats, subtract_mean=True) == pytest.approx(as_kaldi, abs=0.01)
    found.save(tmp_path / "found")
    cli("apply", synthetic, tmp_path / "found", tmp_path / "applied")
    cli("report", tmp_path / "found")
    applied = kaldiio.load_scp(str(tmp_path / "applied/feats.scp"))["a-1"]
    assert applied == pytest.approx(as_kaldi + found["a"].level, abs=0.01)


def test_transform_keeps_the_level_and_removes_the_warp(speakers, reference):
    found, feats = reference.estimate(speakers["a"]), np.concatenate(speakers["a"])
    before = feats.copy()
    normalised = found.transform(feats)
    assert normalised.dtype == np.float32 and (feats == before).all()
    assert normalised.mean(0) == pytest.approx(warp_matrix(FRONT_END, found.warp) @ feats.mean(0), abs=0.01)
    assert abs(reference.estimate(normalised).warp - 1) < abs(found.warp - 1) / 3
    assert found.transform(feats[0]) == pytest.approx(normalised[0], abs=1e-3)
    assert found.transform(feats[:0]).shape == (0, 13)


def test_transforms_survive_saving_and_pickling_whatever_the_names(speakers, reference, tmp_path):
    named = {"Zoë van\tDam": speakers["a"], "../b": speakers["b"]}
    found, feats = reference.estimate(named, method="bli+cox"), speakers["a"][0]
    found.save(tmp_path)
    for again in (Transforms.load(tmp_path), pickle.loads(pickle.dumps(found))):
        for name in named:
            assert again[name].transform(feats) == pytest.approx(found[name].transform(feats), abs=1e-3)
    (tmp_path / "means.ark").write_bytes(b"")
    with pytest.raises(VtlnError, match="no valid entry"):
        Transforms.load(tmp_path)


def test_transforms_for_a_system_without_cmn_are_loaded_as_they_act(cli, synthetic, speakers, tmp_path):
    data = tmp_path / "data"
    data.mkdir()
    for name in ("feats.scp", "utt2spk"):
        (data / name).write_bytes((synthetic / name).read_bytes())
    fake = np.zeros((2, 14))
    fake[0, -1], fake[1, :-1] = 1, 1
    kaldiio.save_ark(str(data / "cmvn.ark"), dict.fromkeys(TRACTS_CM, fake), scp=str(data / "cmvn.scp"))
    cli("train", f"--mfcc-config={synthetic}/mfcc.conf", data, tmp_path / "out")
    found, feats = Transforms.load(tmp_path / "out")["a"], speakers["a"][0]
    matrix = dict(kaldiio.load_ark(str(tmp_path / "out/raw_trans.ark")))["a"]
    expected = feats @ matrix[:, :-1].T + matrix[:, -1]
    assert found.transform(feats, subtract_mean=True) + found.level == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_per_utterance_and_in_workers(speakers, reference):
    found = reference.estimate(speakers, per_utt=True)
    assert list(found) == [f"{name}-{number}" for name in TRACTS_CM for number in range(4)]
    assert found["a-0"].warp < 0.96 and found["d-0"].warp > 1.04
    assert reference.estimate(speakers, per_utt=True, num_workers=2).warps == pytest.approx(
        found.warps, abs=2e-4
    )


def test_options_of_fit_carry_over_and_can_be_changed(speakers):
    reference = fit(speakers, FRONT_END, min_warp=0.95, num_gauss=np.int64(4), search="hierarchical")
    assert reference.estimate(speakers).options.search == "hierarchical"
    assert reference.estimate(speakers["a"], search="ml").at_limit
    assert reference.estimate(speakers["a"], search="ml", min_warp=0.7).warp < 0.95


def test_a_vad_chooses_the_frames(speakers, reference):
    feats = np.concatenate([speakers["a"][0], speakers["d"][0]])
    first = np.arange(len(feats)) < len(speakers["a"][0])
    short, long = (reference.estimate(Speech(feats, voiced=voiced)) for voiced in (first, ~first))
    assert short.frames == first.sum()
    assert short.warp < long.warp - 0.08


@pytest.mark.slow
def test_labels_give_each_class_a_gaussian(in_vowels, reference, tmp_path):
    label_of, speech = np.array([PHONES.index(p) if p in PHONES else -1 for p in transitions("tri")[0]]), {}
    for part in ("female", "male"):
        feats = kaldiio.load_scp(f"data/{part}/feats.scp")
        for key, alignment in read_alignments(f"exp/tri/ali_{part}/ali.1.gz").items():
            speech.setdefault(speaker_of(key), []).append(Speech(feats[key], labels=label_of[alignment]))
    fit(speech, FRONT_END, num_gauss=4).save(tmp_path)
    fitted = Reference.load(tmp_path)
    found = fitted.estimate(speech)
    assert found["fann"].frames == sum((each.labels >= 0).sum() for each in speech["fann"])
    tracts_cm = WOMEN_CM | MEN_CM
    planted = {name: cm / np.mean(list(tracts_cm.values())) for name, cm in tracts_cm.items()}
    assert found.warps == pytest.approx(planted, abs=0.02)
    with pytest.raises(VtlnError, match="fitted with no labels"):
        reference.estimate(speech)
    with pytest.raises(VtlnError, match="label 99, but the reference was fitted with labels up to"):
        fitted.estimate(Speech(np.ones((9, 13)), labels=np.full(9, 99)))


def test_a_speaker_with_no_speech_is_left_alone_and_a_bad_utterance_is_skipped(speakers, reference, caplog):
    feats = speakers["a"][0]
    found = reference.estimate(
        {"a": [feats, feats * np.nan, feats[:0]], "b": speakers["b"], "c": [], "d": feats * 0}
    )
    assert found["a"].warp == pytest.approx(reference.estimate(feats).warp, abs=2e-4)
    assert "a-1: it has NaN" in caplog.text
    for name in "cd":
        assert (found[name].frames, found[name].warp) == (0, 1)
        assert found[name].transform(feats) == pytest.approx(feats)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, x: fit([x], FRONT_END), "must be a mapping"),
        (lambda r, x: fit({1: x}, FRONT_END), "must be a mapping from names"),
        (lambda r, x: fit({}, FRONT_END), "no utterances"),
        (lambda r, x: fit({"a": x}, "mfcc"), "must be a FrontEnd"),
        (lambda r, x: fit({"a": x[:5]}, FRONT_END), "too few"),
        (lambda r, x: fit({"a": x}, FRONT_END, gauss=3), "no option gauss"),
        (lambda r, x: fit({"a": x}, FRONT_END, method="fft"), "need audio"),
        (lambda r, x: fit({"a": x}, FRONT_END, num_workers=0), "num_workers"),
        (lambda r, x: fit({"a": x @ FRONT_END.to_channels.T[:, :13]}, FRONT_END), "give the FrontEnd"),
        (lambda r, x: r.estimate(x.T), r"the front end gives \(frames, 13\)"),
        (lambda r, x: r.estimate(x[0]), r"shape is \(13,\)"),
        (lambda r, x: r.estimate("feats.ark"), "not str"),
        (lambda r, x: r.estimate(None), "not NoneType"),
        (lambda r, x: r.estimate([[[1.0], [1.0, 2.0]]]), "cannot be read as an array"),
        (lambda r, x: r.estimate(x * 1j), "real numbers"),
        (lambda r, x: r.estimate(x * np.nan), "NaN"),
        (lambda r, x: r.estimate(x, num_gauss=4), "no option num_gauss"),
        (lambda r, x: r.estimate(x, min_warp=2.5), "must be from"),
        (lambda r, x: r.estimate(x, per_utt=True), "needs a mapping"),
        (lambda r, x: r.estimate(Speech(x, voiced=[1, 0])), r"shape \(2,\)"),
        (lambda r, x: r.estimate(Speech(x, voiced=np.full(len(x), 0.3))), "threshold"),
        (lambda r, x: r.estimate(Speech(x, labels=x[:, 0])), "integers"),
        (lambda r, x: r.estimate([Speech(x, labels=np.zeros(len(x), int)), x]), "has no labels"),
        (lambda r, x: r.estimate(Speech(x, labels=np.full(len(x), -1))), "silence"),
        (lambda r, x: r.estimate(x).transform(x[:, 1:]), "the front end gives"),
        (lambda r, x: Reference.load(__file__), "not a kaldi-vtln reference"),
        (lambda r, x: r.save(f"{__file__}/below"), "cannot make the directory"),
    ],
)
def test_bad_input_is_named(speakers, reference, call, message):
    with pytest.raises(VtlnError, match=message):
        call(reference, speakers["a"][0])
