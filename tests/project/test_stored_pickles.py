"""Pickles and lhotse manifests from an earlier release still load, and give what they gave then.

data/README.md says how they were made. Each `use_*` function below drives one kind of object through its
public interface, and `results/` holds what it returned on the objects before they were pickled. What an
object had stored comes back the same. What it estimates afresh, from a few seconds of speech, comes from
today's estimator, and is held only to the same warp within its uncertainty.
"""

import copy
import dataclasses
import gzip
import importlib
import multiprocessing
import pickle
import random
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_vtln
from tests.support.constants import DATA

STORED = Path("format3/objects")  # from DATA, where the relative paths in the pickles and manifests start
EARLIER = Path("earlier_pickles")
RATE = 16000
NUMBERS = ("warp", "uncertainty", "frames", "gain", "at_limit", "fit", "band_hz", "fmllr_share", "augments")
OPTIONS = ("method", "search", "min_warp", "max_warp", "scorer")
ARRAYS = ("mean", "level", "raw", "matrix", "trans")


@pytest.fixture(autouse=True)
def in_data(monkeypatch):
    monkeypatch.chdir(DATA)


def feats():
    return np.load(STORED / "feats.npy")


def samples():
    return soundfile.read(STORED / "a.wav", dtype="float32")[0]


def cuts():
    from lhotse import CutSet

    return CutSet.from_file(STORED / "plain.jsonl").to_eager()


def excerpt(audio):
    """Give every 16th sample, which is enough to tell one warp from another."""
    return audio[..., ::16]


def prefixed(prefix, results):
    return {f"{prefix}.{name}": value for name, value in results.items()}


def use_front_end(front_end):
    return {"matrix": kaldi_vtln.warp_matrix(front_end, 0.9)}


def use_options(options):
    return {name: getattr(options, name) for name in OPTIONS}


def use_transform(found):
    results = {name: value for name in (*NUMBERS, *ARRAYS) if (value := getattr(found, name)) is not None}
    return results | {
        "flags": " ".join(found.flags),
        "audio_method": found.audio_method,
        "feats": found.transform(feats()[:10]),
        "centred": found.transform(feats()[:10], subtract_mean=True),
        "audio": excerpt(kaldi_vtln.warp_audio(samples()[:8000], RATE, found)),
    }


def use_transforms(transforms):
    results = {"keys": " ".join(transforms), "warps": list(transforms.warps.values())}
    return results | prefixed("first", use_transform(next(iter(transforms.values()))))


def use_target(target):
    from_audio = kaldi_vtln.estimate_warp(samples(), RATE, target).warp
    return (
        use_transform(target.estimate(feats())) | use_options(target.options()) | {"from_audio": from_audio}
    )


def use_labelled_reference(reference):
    return use_transform(
        reference.estimate(kaldi_vtln.Speech(feats(), labels=np.arange(len(feats())) // 200))
    )


def use_speech(speech):
    return {name: getattr(speech, name) for name in ("feats", "voiced", "labels")}


def use_stream(stream):
    """It has had the first 410 frames, of which 10 wait for an update and 200 have left its window."""
    before = use_transform(stream.current)
    stream.accept(feats()[410:])
    stream.flush()
    return prefixed("before", before) | prefixed("after", use_transform(stream.current))


def use_audio_warp(warp):
    return {"audio": excerpt(kaldi_vtln.warp_audio(samples(), RATE, warp))}


def use_augmentation(augment):
    random.seed(1)
    return {"audio": excerpt(augment(samples(), RATE)), "warp": augment.parameters["warp"]}


def use_error(error):
    return {"message": str(error), "is_ours": isinstance(error, kaldi_vtln.VtlnError)}


def use_strategy(strategy):
    return {"feats": strategy(cuts())[0].numpy()[:, :20]}


def use_feature_warp(perturb):
    import torch

    torch.manual_seed(0)
    return {"feats": perturb(torch.tensor(cuts()[0].load_features())[None, :20]).numpy()}


def use_cuts(some):
    random.seed(1)
    (cut,) = some
    return {"audio": excerpt(cut.load_audio()), "warp": (cut.custom or {}).get("vtln_warp", 0.0)}


def use_cut_transform(perturb):
    random.seed(1)
    return use_cuts(perturb(cuts()))


def use_audio_transform(transform):
    return {"audio": excerpt(transform(samples()[None], RATE))}


def use_dataset(dataset):
    import torch

    random.seed(1)
    torch.manual_seed(0)
    return {"feats": dataset[cuts()]["inputs"].numpy()[:, :20]}


PICKLES = {
    "front_end_mfcc": use_front_end,
    "front_end_fbank": use_front_end,
    "front_end_plp": use_front_end,
    "options": use_options,
    "reference_fitted": use_target,
    "reference_fitted_used": use_target,
    "reference_loaded": use_target,
    "reference_loaded_used": use_target,
    "reference_built_in": use_target,
    "reference_built_in_used": use_target,
    "reference_labelled": use_labelled_reference,
    "reference_hierarchical": use_target,
    "reference_formant": use_target,
    "reference_tuned": use_target,
    "model": use_target,
    "model_used": use_target,
    "transform": use_transform,
    "transform_used": use_transform,
    "transform_flagged": use_transform,
    "transforms": use_transforms,
    "transforms_loaded": use_transforms,
    "transforms_fmllr": use_transforms,
    "speech": use_speech,
    "stream": use_stream,
    "audio_warp": use_audio_warp,
    "random_audio_warp": use_augmentation,
    "random_audio_warp_frozen": use_augmentation,
    "random_audio_warp_children": use_augmentation,
    "error": use_error,
}
LHOTSE_PICKLES = {
    "lhotse_normalised_features": use_strategy,
    "lhotse_normalised_on_the_fly": use_strategy,
    "lhotse_random_warp": use_feature_warp,
    "lhotse_random_audio_warp": use_cut_transform,
    "lhotse_warp_audio": use_audio_transform,
    "lhotse_dataset": use_dataset,
    "lhotse_cuts_warped": use_cuts,
    "lhotse_lazy_warped": use_cuts,
    "lhotse_lazy_attached": use_cuts,
    "lhotse_lazy_perturbed": use_cuts,
}
WARPED_MANIFESTS = ("warped_envelope", "warped_resample", "warped_by_number")


def unpickled(name, folder=STORED):
    return pickle.loads(gzip.decompress((folder / f"{name}.pickle.gz").read_bytes()))


def is_estimated_afresh(name, key):
    """Tell whether a result depends on a warp that is estimated with no labels once the object is loaded."""
    if key in (*OPTIONS, "flags", "mean", "band_hz", "audio_method", "augments"):
        return False
    return PICKLES.get(name) is use_target or key.startswith("after.") or name == "random_audio_warp_children"


def assert_gives_what_it_gave(name, results, folder=STORED):
    with np.load(folder / f"results/{name}.npz") as stored:
        assert set(results) == set(stored)
        for key, given in stored.items():
            if is_estimated_afresh(name, key):
                if key.endswith(("warp", "from_audio")):
                    most = max(0.05, 2 * results.get("uncertainty", 0))
                    assert results[key] == pytest.approx(float(given), abs=most), key
            elif given.dtype.kind in "Ub":
                assert np.array_equal(results[key], given), key
            elif key.endswith("audio") and given.ndim:
                # That release also warped what lies below a voice's pitch, which is now left as it is.
                np.testing.assert_allclose(results[key], given, atol=0.1 * given.std(), err_msg=key)
                assert np.sqrt(np.mean(np.square(results[key] - given))) <= 0.01 * given.std(), key
            elif name == "lhotse_dataset":  # whose features are of such audio
                np.testing.assert_allclose(results[key], given, atol=0.25, err_msg=key)
                assert np.median(np.abs(results[key] - given)) < 0.01, key
            else:
                np.testing.assert_allclose(results[key], given, rtol=1e-3, atol=1e-3, err_msg=key)


def test_every_stored_pickle_is_tested():
    assert {path.name.split(".")[0] for path in STORED.glob("*.pickle.gz")} == {*PICKLES, *LHOTSE_PICKLES}


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_gives_what_it_gave(name):
    assert_gives_what_it_gave(name, PICKLES[name](unpickled(name)))


@pytest.mark.parametrize("name", LHOTSE_PICKLES)
def test_a_pickle_for_lhotse_gives_what_it_gave(lhotse, name):
    assert_gives_what_it_gave(name, LHOTSE_PICKLES[name](unpickled(name)))


@pytest.mark.parametrize("name", PICKLES)
def test_what_was_unpickled_can_be_pickled_again(name):
    assert_gives_what_it_gave(name, PICKLES[name](pickle.loads(pickle.dumps(unpickled(name)))))


def test_unpickled_objects_are_of_the_public_classes():
    assert unpickled("front_end_mfcc") == kaldi_vtln.FrontEnd.mfcc(use_energy=False)
    assert dataclasses.asdict(unpickled("options")) == dataclasses.asdict(unpickled("model").options())
    classes = {
        "reference_fitted": kaldi_vtln.Reference,
        "model": kaldi_vtln.Model,
        "transform": kaldi_vtln.Transform,
        "transforms": kaldi_vtln.Transforms,
        "speech": kaldi_vtln.Speech,
        "stream": kaldi_vtln.StreamingEstimator,
        "random_audio_warp": kaldi_vtln.RandomAudioWarp,
    }
    for name, public in classes.items():
        assert isinstance(unpickled(name), public)


def test_unpickled_objects_can_be_saved(tmp_path):
    unpickled("reference_fitted").save(tmp_path / "voice")
    assert_gives_what_it_gave("reference_fitted", use_target(kaldi_vtln.Reference.load(tmp_path / "voice")))
    unpickled("transforms").save(tmp_path / "warps")
    assert_gives_what_it_gave("transforms", use_transforms(kaldi_vtln.Transforms.load(tmp_path / "warps")))


@pytest.mark.parametrize("name", WARPED_MANIFESTS)
def test_a_manifest_of_warped_cuts_gives_the_audio_that_it_gave(lhotse, name):
    import kaldi_vtln.lhotse  # noqa: F401, since lhotse finds our transform by its name

    assert_gives_what_it_gave(name, use_cuts(lhotse.CutSet.from_file(STORED / f"{name}.jsonl")))


def test_the_marks_in_manifests_still_stop_a_second_warp(lhotse):
    from kaldi_vtln import lhotse as vtln

    transforms = vtln.estimate(cuts(), "adults", lhotse.Mfcc())
    with pytest.raises(kaldi_vtln.VtlnError, match="already"):
        vtln.warp_audio(lhotse.CutSet.from_file(STORED / "warped_envelope.jsonl")[0], transforms)
    for name in ("normalised", "normalised_copy"):  # known by its storage key, and by its fingerprint
        with pytest.raises(kaldi_vtln.VtlnError, match="already"):
            vtln.load_normalised(lhotse.CutSet.from_file(STORED / f"{name}.jsonl")[0], transforms)
    augmented = lhotse.CutSet.from_file(STORED / "warped_by_number.jsonl")[0]
    assert vtln.warp_audio(augmented, transforms).load_audio().shape == (1, len(samples()))


def run_python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["audio_warp", "options", "speech", "model", "transforms", "stream"])
def test_a_pickle_loads_in_a_process_that_has_not_imported_the_package(name):
    run_python("import gzip, pickle, sys; pickle.load(gzip.open(sys.argv[1]))", STORED / f"{name}.pickle.gz")


def test_the_finder_of_old_modules_imports_nothing_until_it_is_needed():
    run_python(
        "import importlib.util, sys, kaldi_vtln\n"
        "assert importlib.util.find_spec('no_such_library') is None\n"
        "assert not {'numpy', 'kaldi_vtln.api.old_pickles'} & set(sys.modules)"
    )


@pytest.mark.parametrize("name", ["no_such_module", "kaldi.no_such_module", "estimation.no_such_module"])
def test_a_module_that_no_pickle_names_is_still_missing(name):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"kaldi_vtln.{name}")


def test_every_name_that_has_moved_is_found(lhotse):
    from kaldi_vtln.api.old_pickles import _MOVED, _RETIRED

    for name in (*_MOVED, *_RETIRED):
        assert importlib.import_module(f"kaldi_vtln.{name}").__spec__.origin is None, (
            f"{name} is on disk again"
        )
    assert pickle.loads(b"ckaldi_vtln.families.matrices\nwarp_matrix\n.") is kaldi_vtln.warp_matrix


def test_an_unpickled_stream_keeps_its_last_estimate():
    stream = unpickled("stream")
    stream._current = None  # as if it had been pickled before anyone asked for its warp
    assert_gives_what_it_gave("stream", use_stream(stream))


@pytest.mark.parametrize("name", ["format1_options", "format1_transform", "format2_transforms"])
def test_a_pickle_of_the_first_two_releases_gives_what_it_gave_in_the_third(name):
    use = PICKLES[name.partition("_")[2]]
    assert_gives_what_it_gave(name, use(unpickled(name, EARLIER)), EARLIER)


def test_transforms_of_the_second_release_can_be_saved(tmp_path):
    unpickled("format2_transforms", EARLIER).save(tmp_path)
    results = use_transforms(kaldi_vtln.Transforms.load(tmp_path))
    assert_gives_what_it_gave("format2_transforms", results, EARLIER)


def new_objects():
    """Make and use one object of each public class, and give each with its `use_*` function."""
    front_end = kaldi_vtln.FrontEnd.mfcc(use_energy=False)
    reference = kaldi_vtln.fit({"a": feats()}, front_end, num_gauss=8)
    model = kaldi_vtln.Model("kaldi/exp/tri", front_end, lang="kaldi/data/lang")
    stream = kaldi_vtln.StreamingEstimator(reference, window_frames=200)
    stream.accept(feats()[:410])
    return [
        (use_front_end, front_end),
        (use_options, reference.options()),
        (use_target, reference),
        (use_target, model),
        (use_transform, reference.estimate(feats())),
        (use_transforms, model.estimate({"a": feats()}, method="bli+fmllr")),
        (use_speech, kaldi_vtln.Speech(feats())),
        (use_stream, stream),
        (use_augmentation, kaldi_vtln.RandomAudioWarp(target="children")),
        (use_error, kaldi_vtln.VtlnError("a message")),
    ]


def new_objects_for_lhotse(lhotse):
    from kaldi_vtln import lhotse as vtln

    transforms = vtln.estimate(cuts(), "adults", lhotse.Mfcc())
    lazy = partial(lhotse.CutSet.from_file, STORED / "plain.jsonl")
    return [
        (use_strategy, vtln.NormalisedFeatures(transforms)),
        (use_feature_warp, vtln.RandomWarp(lhotse.Mfcc())),
        (use_cut_transform, vtln.RandomAudioWarp()),
        (use_audio_transform, vtln.WarpAudio(0.9)),
        (use_cuts, vtln.warp_audio(lazy(), transforms)),
        (use_cuts, vtln.attach_warps(lazy(), transforms)),
    ]


def assert_survives_copying(objects):
    """Check that a deep copy, a pickle and a copy from a spawned worker give what each original gives."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        for use, original in objects:
            returned = worker.submit(copy.deepcopy, original).result()
            copies = [copy.deepcopy(original), pickle.loads(pickle.dumps(original)), returned]
            expected = use(original)
            for each in copies:
                np.testing.assert_equal(use(each), expected)


@pytest.mark.slow
def test_new_objects_survive_copying():
    assert_survives_copying(new_objects())


@pytest.mark.slow
def test_new_objects_for_lhotse_survive_copying(lhotse):
    assert_survives_copying(new_objects_for_lhotse(lhotse))


@pytest.mark.slow
def test_a_spawned_worker_can_estimate_towards_a_reference():
    reference = kaldi_vtln.Reference.built_in("adults", kaldi_vtln.FrontEnd.mfcc(use_energy=False))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        assert worker.submit(reference.estimate, feats()).result().warp == reference.estimate(feats()).warp
