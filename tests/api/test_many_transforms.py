"""Transforms in bulk: they are kept without their matrices, can be joined, and can cover unseen speakers."""

import json
import pickle

import numpy as np
import pytest
import soundfile

import kaldi_vtln
from kaldi_vtln import FrontEnd, Transforms, VtlnError
from kaldi_vtln.api.feature_arrays import array_dataset
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.targets.resolve import resolve_target

FBANK = FrontEnd.fbank(num_mel_bins=80)


def features(synthetic, front_end):
    extractor, speakers = Extractor(front_end, Framing(dither=0.0)), {}
    for path in sorted((synthetic / "wav").iterdir()):
        samples = soundfile.read(path, dtype="int16")[0].astype(np.float32)
        speakers.setdefault(path.name[0], []).append(extractor.compute(samples))
    return speakers


@pytest.fixture(scope="module")
def speakers(synthetic):
    return features(synthetic, FBANK)


@pytest.fixture(scope="module")
def reference(speakers):
    return kaldi_vtln.fit(speakers, FBANK)


@pytest.fixture(scope="module")
def transforms(speakers, reference):
    return reference.estimate(speakers)


@pytest.mark.parametrize(
    ("front_end", "options", "is_small"),
    [
        (FBANK, {}, True),
        (FBANK, {"method": "lilt", "normalize_var": False}, True),
        (FrontEnd.fbank(num_mel_bins=64, use_energy=True), {}, True),
        (FrontEnd.mfcc(num_mel_bins=40, num_ceps=40), {}, True),
        (FBANK, {"method": "bli+cox"}, False),
    ],
)
def test_a_matrix_that_is_built_again_is_the_one_that_was_estimated(synthetic, front_end, options, is_small):
    speakers, adults = features(synthetic, front_end), kaldi_vtln.Reference.built_in("adults", front_end)
    dataset, _ = array_dataset(speakers, front_end, Scope())
    estimator = Estimator(resolve_target(adults.choice, dataset.facts, adults.options(**options)))
    whole = {each.key: each.archives.raw_trans for each in estimator.results_of_dataset(dataset)}
    found = adults.estimate(speakers, **options)
    assert any(abs(warp - 1) > 0.02 for warp in found.warps.values())
    for name, transform in pickle.loads(pickle.dumps(found)).items():
        assert np.abs(transform.raw - whole[name]).max() < 1e-6 * np.abs(whole[name]).max()
    per_key = (len(pickle.dumps(found)) - len(pickle.dumps(found.subset([])))) / len(found)
    assert (per_key < 2500) == is_small


def test_saving_and_loading_change_no_matrix(transforms, tmp_path):
    transforms.save(tmp_path / "warps")
    loaded = Transforms.load(tmp_path / "warps")
    assert all(np.array_equal(loaded[name].raw, transforms[name].raw) for name in transforms)
    assert transforms["a"] is transforms["a"]


def test_parts_join_to_the_whole(speakers, reference, transforms, tmp_path):
    first, second = (reference.estimate({name: speakers[name] for name in names}) for names in ("ab", "cd"))
    second.save(tmp_path / "second")
    joined = first | Transforms.load(tmp_path / "second")
    assert joined.warps == transforms.warps == Transforms.join([joined, first]).warps
    joined.save(tmp_path / "both")
    assert np.allclose(Transforms.load(tmp_path / "both")["d"].matrix, transforms["d"].matrix, atol=1e-4)


def test_a_speaker_in_two_parts_needs_a_rule(speakers, reference, transforms):
    little = reference.estimate({"a": speakers["a"][0][:80]})
    with pytest.raises(VtlnError, match=r'a transform for a;.*shared="surest"'):
        little | transforms
    for parts in ([little, transforms], [transforms, little]):
        assert Transforms.join(parts, shared="surest").warps == transforms.warps


def test_a_name_with_a_space_is_one_speaker_in_a_saved_part_and_a_new_one(speakers, reference, tmp_path):
    whole = reference.estimate({"Dr A": speakers["a"]})
    little = reference.estimate({"Dr A": speakers["a"][0][:80]})
    whole.save(tmp_path / "whole")
    loaded = Transforms.load(tmp_path / "whole")
    with pytest.raises(VtlnError, match="more than one part"):
        loaded | little
    for parts in ([loaded, little], [little, loaded], [whole, loaded]):
        joined = Transforms.join(parts, shared="surest")
        assert joined.warps == loaded.warps and joined["Dr A"].warp == whole["Dr A"].warp
    two = reference.estimate({"Dr A": speakers["a"], "Dr%20A": speakers["d"]})
    assert (two | two).warps == two.warps


def test_unlike_parts_are_refused(speakers, reference, transforms):
    stranger = {"e": speakers["a"]}
    other_reference = kaldi_vtln.fit({name: speakers[name] for name in "abc"}, FBANK)
    for other, message in (
        (other_reference.estimate(stranger), "other targets"),
        (reference.estimate(stranger, method="lilt"), "other values of `method`"),
        (reference.estimate(stranger, per_utt=True), "other values of `per_utt`"),
        (dict(transforms), "not a dict; join several with"),
    ):
        with pytest.raises(VtlnError, match=message):
            transforms | other


def test_unseen_speakers(speakers, transforms):
    feats, median = speakers["a"][0], np.median(list(transforms.warps.values()))
    with pytest.raises(KeyError):
        transforms.for_unseen(0.9).for_unseen("error")["stranger"]
    assert transforms.for_unseen("median")["stranger"].warp == pytest.approx(median, abs=1e-4)
    lenient = pickle.loads(pickle.dumps(transforms.for_unseen(0.9)))
    assert "stranger" not in lenient and lenient.warps == transforms.warps
    assert lenient["stranger"].flags == ("unseen",)
    wanted = feats @ kaldi_vtln.warp_matrix(FBANK, 0.9).T
    assert np.allclose(lenient["stranger"].transform(feats), wanted, atol=1e-3)
    for bad in ("mean", 9.0, None, np.array([0.9, 1.1])):
        with pytest.raises(VtlnError, match="warp"):
            transforms.for_unseen(bad)


def test_a_join_keeps_the_choice_for_unseen_speakers_only_if_the_parts_agree(transforms):
    first, second = transforms.subset("a"), transforms.subset("d")
    assert (first | second.for_unseen(0.9))["stranger"].warp == 0.9
    assert (first.for_unseen(0.9) | second.for_unseen(0.9))["stranger"].warp == 0.9
    with pytest.raises(VtlnError, match=r"different warps.*after you join"):
        first.for_unseen("median") | second.for_unseen("median")
    with pytest.raises(VtlnError, match="takes a list"):
        Transforms.join(None)


def test_subsets_that_are_joined_again_count_each_utterance_once(speakers, transforms, tmp_path):
    Transforms.join(transforms.subset([name]) for name in transforms).save(tmp_path / "joined")
    totals = json.loads((tmp_path / "joined/summary.json").read_text())["totals"]
    assert totals["utterances_used"] == sum(map(len, speakers.values()))


def test_no_transforms_are_not_saved(transforms, tmp_path):
    with pytest.raises(VtlnError, match="no transforms to save"):
        transforms.subset([]).save(tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_a_speaker_with_a_number_for_a_name_is_not_taken_for_unseen(speakers, reference):
    numbered = reference.estimate({"19": speakers["a"]}).for_unseen("unchanged")
    for number in (19, np.int64(19), np.array(19)):
        assert number in numbered and numbered[number] is numbered["19"]
        assert numbered.subset([number]).warps == numbered.warps
    assert numbered[20].flags == numbered[None].flags == ("unseen",)
