"""Cuts against a built-in voice, and audio that is warped as it is loaded."""

import os
import random

import numpy as np
import pytest
import soundfile

if os.environ.get("CI") != "true":
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")

from lhotse import CutSet, Fbank, NumpyFilesWriter, Recording, SupervisionSegment
from lhotse.dataset import K2SpeechRecognitionDataset, OnTheFlyFeatures
from lhotse.utils import fastcopy

import kaldi_vtln
from kaldi_vtln import lhotse as vtln


@pytest.fixture(scope="module")
def cuts(synthetic):
    def cut(file):
        said = Recording.from_file(file)
        spoken = SupervisionSegment(said.id, said.id, 0, said.duration, speaker=said.id[0], text="a")
        return fastcopy(said.to_cut(), supervisions=[spoken])

    return CutSet.from_cuts(map(cut, sorted(synthetic.glob("wav/*"))))


@pytest.fixture(scope="module")
def reference(cuts):
    return vtln.fit(cuts, Fbank())


@pytest.mark.parametrize("name", ["women", "children"])
def test_a_voice_by_name_is_the_built_in_reference(cuts, name):
    voice = kaldi_vtln.Reference.built_in(name, vtln.front_end_of(Fbank()))
    by_name = vtln.estimate(cuts, name, Fbank())
    assert by_name.warps == vtln.estimate(cuts, voice, Fbank()).warps and by_name.options == voice.options()


@pytest.mark.parametrize("kind", ["audio", "features"])
def test_childlike_cuts_can_be_normalised_but_only_once(cuts, kind, tmp_path_factory):
    def moved(cuts, transforms):
        if kind == "audio":
            return vtln.warp_audio(cuts, transforms)
        with NumpyFilesWriter(tmp_path_factory.mktemp("feats")) as writer:
            return vtln.store_normalised(cuts, transforms, writer, Fbank())

    to_children = vtln.estimate(cuts, "children", Fbank(), scorer=False)
    childlike = moved(cuts, to_children)
    to_adults = vtln.estimate(childlike, "adults", Fbank(), scorer=False)  # it would hear their pitch
    assert np.median(list(to_adults.warps.values())) == pytest.approx(0.8, abs=0.03)
    for each in to_adults.values():  # the vowels of one fit two warps almost equally
        assert abs(each.warp - 0.8) < max(0.03, 2 * each.uncertainty)
    back = moved(childlike, to_adults)
    for transforms in (to_adults, to_children):
        with pytest.raises(kaldi_vtln.VtlnError, match="already normalised"):
            moved(back, transforms)


def test_a_recording_is_warped_when_it_is_loaded(cuts):
    old = cuts[0].recording
    new = Recording.from_dict(vtln.warp_audio(old, 0.85).to_dict())
    expected = kaldi_vtln.warp_audio(old.load_audio(), 16000, 0.85)
    np.testing.assert_allclose(new.load_audio(), expected, atol=1e-6)
    part = new.load_audio(offset=0.503, duration=1)
    assert np.corrcoef(part[0], expected[0, 8048:24048])[0, 1] > 0.99
    assert old.transforms is None and new.perturb_speed(1.1).load_audio().size < expected.size


def test_resampling_afterwards_does_not_change_the_warp(cuts):
    old = cuts[0].recording.resample(48000)
    later, sooner = vtln.warp_audio(old, 0.8).resample(16000), vtln.warp_audio(old.resample(16000), 0.8)
    assert np.corrcoef(later.load_audio()[0], sooner.load_audio()[0])[0, 1] > 0.99


def test_cuts_get_their_speakers_warps_once(cuts, reference, tmp_path):
    transforms = vtln.estimate(cuts, reference, Fbank())
    cuts.to_file(tmp_path / "old.jsonl")
    vtln.warp_audio(CutSet.from_jsonl_lazy(tmp_path / "old.jsonl"), transforms).to_file(
        tmp_path / "new.jsonl"
    )
    new = CutSet.from_file(tmp_path / "new.jsonl").to_eager()
    assert new[0].vtln_warp == transforms["a"].warp < 0.95
    assert list(vtln.estimate(new, reference, Fbank()).warps.values()) == pytest.approx([1] * 4, abs=0.03)
    for twice in (vtln.warp_audio, lambda *given: vtln.load_normalised(*given, Fbank())):
        with pytest.raises(kaldi_vtln.VtlnError, match="already normalised"):
            twice(new[0], transforms)
    joined = vtln.warp_audio(cuts[0].append(cuts[15]).pad(9), transforms).load_audio()
    expected = np.hstack([new[0].load_audio(), new[15].load_audio()])
    np.testing.assert_allclose(joined[:, : expected.size], expected, atol=1e-6)


def test_one_cut_cannot_have_two_warps(cuts, reference):
    (said,) = cuts[0].supervisions
    shared = fastcopy(cuts[0], supervisions=[said, fastcopy(said, id="other", speaker="d")])
    with pytest.raises(kaldi_vtln.VtlnError, match="trim_to_supervisions"):
        vtln.warp_audio(shared, vtln.estimate(cuts, reference, Fbank()))


def test_two_speakers_of_a_recording_keep_their_warps_through_decompose(cuts, reference, tmp_path):
    first, second = cuts[0], cuts[15]
    soundfile.write(tmp_path / "both.wav", first.append(second).load_audio()[0], 16000)
    turns = [
        SupervisionSegment("a-1", "both", 0, first.duration, speaker="a"),
        SupervisionSegment("d-1", "both", first.duration, second.duration, speaker="d"),
    ]
    both = CutSet.from_cuts(
        [fastcopy(Recording.from_file(tmp_path / "both.wav").to_cut(), supervisions=turns)]
    )
    warped = vtln.warp_audio(both.trim_to_supervisions().to_eager(), vtln.estimate(cuts, reference, Fbank()))
    again = CutSet.from_manifests(*warped.decompose()[:2]).trim_to_supervisions()
    expected, found = ({cut.supervisions[0].id: cut.load_audio() for cut in own} for own in (warped, again))
    assert len(found) == 2
    for key, samples in found.items():
        np.testing.assert_array_equal(samples, expected[key])


@pytest.mark.parametrize("storage", ["files", "shar"])
def test_stored_audio_keeps_its_mark(cuts, reference, tmp_path, storage):
    transforms = vtln.estimate(cuts, reference, Fbank())
    warped = vtln.warp_audio(cuts.subset(first=2), transforms)
    if storage == "files":
        stored = warped.save_audios(tmp_path, progress_bar=False)
    else:
        warped.to_shar(tmp_path, {"recording": "wav"})
        stored = CutSet.from_shar(in_dir=tmp_path)
    np.testing.assert_allclose(next(iter(stored)).load_audio(), warped[0].load_audio(), atol=1e-4)
    with pytest.raises(kaldi_vtln.VtlnError, match="already normalised"):
        list(vtln.warp_audio(stored, transforms))


def test_each_speaker_of_a_concatenated_cut_gets_their_own_random_warp(cuts):
    augment = vtln.RandomAudioWarp(target="children", min_warp=1, max_warp=1)
    apart = [cuts["a-1"], cuts["d-1"]]
    (joined,) = augment([apart[0].append(apart[1]).pad(30)])
    warps = [track.cut.recording.transforms[0].warp for track in joined.tracks[:2]]
    assert warps == [cut.recording.transforms[0].warp for cut in augment(apart)] and warps[0] < warps[1]
    assert joined.load_audio().shape == (1, 30 * 16000)


def test_a_long_cut_gets_the_warp_of_its_samples_though_only_its_middle_is_loaded(cuts, tmp_path):
    joined = np.concatenate([cuts[key].load_audio()[0] for key in ("a-1", "d-1", "d-2", "d-1", "a-1")])
    soundfile.write(tmp_path / "long.wav", joined, 16000)
    cut = Recording.from_file(tmp_path / "long.wav").to_cut().truncate(offset=0.31)
    assert cut.duration > 8
    (warped,) = vtln.RandomAudioWarp(target="adults", min_warp=1, max_warp=1)([cut])
    expected = kaldi_vtln.RandomAudioWarp(target="adults").warp_for(cut.load_audio(), 16000, 1)
    assert warped.recording.transforms[0].warp == expected.warp != 1


def test_one_recording_of_two_speakers_cannot_be_brought_to_a_target(cuts):
    first = cuts["a-1"].supervisions[0]
    turns = [fastcopy(first, duration=1.0), fastcopy(first, id="reply", start=1.0, duration=1.0, speaker="d")]
    both = fastcopy(cuts["a-1"], supervisions=turns)
    augment = vtln.RandomAudioWarp(target="children")
    for cut in (both, both.pad(30)):
        with pytest.raises(kaldi_vtln.VtlnError, match=r"several speakers.*trim_to_supervisions"):
            augment([cut])
    assert len(augment(both.trim_to_supervisions(keep_overlapping=False))) == 2
    assert vtln.RandomAudioWarp()([both])[0].recording.transforms


def test_a_lazy_set_gets_new_random_warps_each_time(cuts, tmp_path):
    cuts.to_file(tmp_path / "cuts.jsonl")
    warped = vtln.RandomAudioWarp()(CutSet.from_jsonl_lazy(tmp_path / "cuts.jsonl"))
    first, second = ([cut.recording.transforms[0].warp for cut in warped] for _ in range(2))
    assert warped.is_lazy and len(first) == len(cuts) and first != second


@pytest.mark.parametrize("target", [None, "children"])
def test_a_dataset_warps_its_cuts_at_random_as_the_callable_does(cuts, target):
    options, some = {"target": target, "audio_method": "envelope+pitch", "p": 0.6}, cuts.subset(first=5)
    random.seed(1)
    warped = list(vtln.RandomAudioWarp(**options)(some))
    random.seed(1)
    augment = kaldi_vtln.RandomAudioWarp(**options)
    for old, new in zip(some, warped, strict=True):
        stored = type(new).from_dict(new.to_dict())
        np.testing.assert_allclose(stored.load_audio(), augment(old.load_audio(), 16000), atol=1e-6)
    assert 0 < sum(bool(cut.recording.transforms) for cut in warped) < 5
    plain, changed = (
        K2SpeechRecognitionDataset(cut_transforms=each, input_strategy=OnTheFlyFeatures(Fbank()))[some][
            "inputs"
        ]
        for each in ([], [vtln.RandomAudioWarp(target=target, min_warp=1.1)])
    )
    assert changed.shape == plain.shape and (changed - plain).abs().mean() > 0.1


def test_the_transform_refuses_samples_that_are_not_as_lhotse_loads_them(cuts):
    import torch

    samples = cuts[0].load_audio()
    for other in (samples[0], torch.tensor(samples).repeat(3, 1), samples[None]):
        with pytest.raises(kaldi_vtln.VtlnError, match=r"use kaldi_vtln\.warp_audio"):
            vtln.WarpAudio(0.9)(other, 16000)
