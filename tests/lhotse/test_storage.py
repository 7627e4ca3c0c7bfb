"""Where cuts' features are kept: the mark of normalised ones, Kaldi's archives, HDF5 and Shar."""

import multiprocessing
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kaldiio
import numpy as np
import pytest

if os.environ.get("CI") != "true":
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")

import lhotse
from lhotse import CutSet, Fbank, FbankConfig, LilcomChunkyWriter, Mfcc, NumpyFilesWriter
from lhotse.features import io
from lhotse.kaldi import load_kaldi_data_dir
from lhotse.utils import fastcopy

from kaldi_vtln import Transforms, VtlnError
from kaldi_vtln import lhotse as vtln
from tests.support.cuts import expected, near, same, through_file

HDF5 = [io.NumpyHdf5Writer, io.LilcomHdf5Writer, io.ChunkedLilcomHdf5Writer]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.close_cached_file_handles()


def opened(writer_type, name):
    if writer_type in HDF5:
        pytest.importorskip("h5py")
    return writer_type(str(Path(name).absolute()))


def normalised(cuts, transforms, writer_type=NumpyFilesWriter, name="normalised"):
    with opened(writer_type, name) as writer:
        return through_file(vtln.store_normalised(cuts, transforms, writer), Path()).to_eager()


def copied(cuts, writer_type, name):
    with opened(writer_type, name) as writer:
        return CutSet.from_cuts(fastcopy(cut, features=cut.features.copy_feats(writer)) for cut in cuts)


def in_memory(cuts):
    return CutSet.from_cuts(cut.move_to_memory(load_audio=False) for cut in cuts)


def through_shar(cuts, name, kind="lilcom", shard_size=5):
    os.mkdir(name)
    cuts.to_shar(name, fields={"features": kind, "recording": "wav"}, shard_size=shard_size)
    return CutSet.from_shar(in_dir=name)


def recomposed(cuts):
    return CutSet.from_manifests(*cuts.decompose())


def through_kaldi(cuts, name):
    vtln.export_data_dir(cuts, name)
    return imported(name)


def imported(name):
    shutil.copy(f"{name}/utt2dur", f"{name}/reco2dur")
    return CutSet.from_manifests(*load_kaldi_data_dir(name, 16000, frame_shift=0.01), tolerance=0.1)


def refusals(cuts, transforms):
    found = set()
    for cut in cuts:
        try:
            vtln.load_normalised(cut, transforms)
            found.add(False)
        except VtlnError as error:
            assert "already normalised" in str(error)
            found.add(True)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("writer_type", [NumpyFilesWriter, LilcomChunkyWriter, io.KaldiWriter, *HDF5])
def test_the_mark_follows_the_features(cuts, transforms, writer_type):
    new = normalised(cuts, transforms, writer_type)
    assert all(cut.custom["vtln_applied"] is True for cut in new)
    assert same(new[0].load_features(), expected(cuts[0], transforms), 0.2)
    windows = new.cut_into_windows(0.7).filter(lambda cut: cut.duration > 0.05).to_eager()
    slivers = CutSet.from_cuts(cut.truncate(offset=0.5, duration=0.1) for cut in new)
    forms = {
        "windows": windows,
        "padded": new.pad(duration=9, direction="both"),
        "after plain": [cuts[0].append(new[5])],
        "as noise": [cuts[0].mix(new[5], snr=10)],
        "bare": [fastcopy(cuts[cut.id], features=cut.features) for cut in new],
        "recomposed": recomposed(new),
        "in memory": in_memory(new),
        "windows in memory": in_memory(windows),
        "slivers in memory": in_memory(slivers),
        "copied": copied(new, LilcomChunkyWriter, "chunky"),
        "copied and recomposed": recomposed(copied(new, LilcomChunkyWriter, "again")),
        "compressed by Kaldi": in_memory(copied(new, io.KaldiWriter, "kaldi")),
        "Shar": through_shar(windows, "shar"),
        "through Kaldi": through_kaldi(new, "data"),
    }
    if writer_type is not NumpyFilesWriter:  # lhotse cannot copy its own numpy files, whose keys have a slash
        forms["copy_data"] = new.copy_data("copy", verbose=False)
    for name, form in forms.items():
        assert refusals(form, transforms) == {True}, name


@pytest.mark.slow
@pytest.mark.parametrize("writer_type", [NumpyFilesWriter, LilcomChunkyWriter])
def test_features_computed_again_are_plain(cuts, transforms, writer_type):
    new = normalised(cuts, transforms, writer_type)
    options = {"storage_type": writer_type}
    for name, source in {"kept": new, "dropped": new.drop_features(), "fast": new.perturb_speed(1.1)}.items():
        single = source.compute_and_store_features(Fbank(), name, progress_bar=False, **options)
        batch = source.compute_and_store_features_batch(Fbank(), f"{name}-batch", num_workers=0, **options)
        for form in (single, batch, in_memory(single), recomposed(batch)):
            assert refusals(form, transforms) == {False}, name
    assert refusals([fastcopy(cut, features=cuts[cut.id].features) for cut in new], transforms) == {False}
    assert refusals(in_memory(normalised(batch, transforms, name="second")), transforms) == {True}
    over = new.compute_and_store_features(Fbank(), "normalised", progress_bar=False, **options)
    assert refusals(over, transforms) == {False}


def test_the_mark_of_an_earlier_release_is_honoured(audio, transforms):
    old = audio.compute_and_store_features(Fbank(), "old", progress_bar=False).to_eager()
    old = CutSet.from_cuts(cut.with_custom("vtln_applied", True) for cut in old)
    assert refusals(old, transforms) == refusals(through_kaldi(old, "data"), transforms) == {True}


def test_an_export_is_marked_while_any_of_its_features_are_normalised(cli, cuts, transforms):
    transforms.save("vtln")
    vtln.export_data_dir([*list(cuts)[:-1], normalised(cuts, transforms)[-1]], "data")
    assert "already" in cli("apply", "data", "vtln", "twice", status=1).err
    vtln.export_data_dir(cuts, "data")
    assert not Path("data/vtln_applied.json").exists()
    cli("apply", "data", "vtln", "once")
    assert refusals(imported("data"), transforms) == {False}
    assert refusals(imported("once"), transforms) == {True}
    by_script = fastcopy(
        cuts[0].features, storage_type="kaldiio", storage_path="once/feats.scp", storage_key="a-1"
    )
    assert refusals([fastcopy(cuts[0], features=by_script)], transforms) == {True}


def _exit_with_open_files():
    os._exit(
        io.lookup_reader_cache_or_open.cache_info().currsize + io.lookup_cache_or_open.cache_info().currsize
    )


@pytest.mark.slow
@pytest.mark.parametrize("writer_type", [io.KaldiWriter, *HDF5])
def test_forks_open_their_own_files(cuts, reference, writer_type):
    stored = copied(cuts, writer_type, "feats")
    alone = vtln.estimate(stored, reference, per_utt=True).warps
    assert vtln.estimate(stored, reference, per_utt=True, num_workers=2).warps == near(alone, 1e-6)
    child = multiprocessing.get_context("fork").Process(target=_exit_with_open_files)
    child.start()
    child.join()
    assert child.exitcode == 0


@pytest.mark.slow
def test_imported_cuts_keep_their_type_and_their_front_end(audio):
    mfcc = through_kaldi(audio.compute_and_store_features(Mfcc(), "mfcc", progress_bar=False), "data")
    reference = vtln.fit(mfcc, vtln.front_end_of(Mfcc()))
    new = normalised(mfcc, vtln.estimate(mfcc, reference))
    assert {cut.features_type for cut in new} == {mfcc[0].features_type}
    assert len(new[0].append(new[1]).load_features()) == new[0].num_frames + new[1].num_frames
    assert list(vtln.estimate(new, reference).warps.values()) == near([1.0] * 4, 0.03)


@pytest.mark.slow
def test_imported_cuts_that_were_made_childlike_can_be_normalised_once(audio):
    mfcc = through_kaldi(audio.compute_and_store_features(Mfcc(), "mfcc", progress_bar=False), "data")
    front_end = vtln.front_end_of(Mfcc())
    childlike = normalised(mfcc, vtln.estimate(mfcc, "children", front_end), name="childlike")
    to_adults = vtln.estimate(childlike, "adults", front_end)
    for form in (childlike, recomposed(childlike), in_memory(childlike)):
        assert refusals(form, to_adults) == {False}
    back = normalised(childlike, to_adults, name="back")
    assert refusals(back, to_adults) == {True}
    assert len(vtln.estimate(back, "adults", front_end)) == 4
    again = childlike.compute_and_store_features(
        Fbank(FbankConfig(num_mel_bins=13)), "13", progress_bar=False
    )
    with pytest.raises(VtlnError, match="kaldi-fbank features of 13"):  # these are no longer Kaldi's MFCCs
        vtln.estimate(again, "adults", front_end)


@pytest.mark.slow
def test_the_pitch_of_imported_cuts_is_found(cli, cuts):
    vtln.export_data_dir(cuts, "data")
    rng, front_end = np.random.default_rng(0), vtln.front_end_of(Fbank())
    plain = dict(kaldiio.load_scp("data/feats.scp"))
    wide = {key: np.hstack([x, rng.normal(size=(len(x), 3))]).astype("f") for key, x in plain.items()}
    kaldiio.save_ark("wide.ark", wide, scp="data/feats.scp")
    pitched = imported("data")
    reference = vtln.fit(pitched, front_end)
    found = vtln.estimate(pitched, reference, front_end)
    assert reference.front_end.pitch_dims == 3
    assert same(vtln.load_normalised(pitched[0], found, front_end)[:, 80:], wide["a-1"][:, 80:])
    pitched.to_file("pitched.jsonl")
    Path("fbank.conf").write_text("--num-mel-bins=80\n--high-freq=-400\n")
    cli("train", "--fbank-config=fbank.conf", "pitched.jsonl", "out")
    assert Transforms.load("out").front_end.pitch_dims == 3
    cli("train", "--fbank-config=fbank.conf", "--pitch-dims=0", "pitched.jsonl", "none", status=1)
    with pytest.raises(VtlnError, match="83 columns"):  # they may be 83 channels from lhotse
        vtln.fit(in_memory(pitched), front_end)


@pytest.mark.slow
@pytest.mark.parametrize("shard_size", [5, None])
def test_the_commands_take_a_shar_directory(cli, cuts, reference, transforms, shard_size):
    through_shar(cuts, "shar", "numpy", shard_size)
    Fbank().to_yaml("shar/fbank.yml")
    reference.save("vtln")
    cli("estimate", "--fbank-config=shar/fbank.yml", "--vtln-dir=vtln", "--num-threads=2", "shar", "out")
    assert Transforms.load("out").warps == near(transforms.warps)
    assert "leaves out the audio" in cli("apply", "shar", "out", "new").err
    for cut, before in zip(lhotse.load_manifest("new/cuts.jsonl.gz"), cuts, strict=True):
        assert same(cut.load_features(), expected(before, transforms), 0.05)
    assert "is an input" in cli("apply", "shar", "out", "shar/new.jsonl", status=1).err


def test_a_damaged_shar_directory_is_named(cli, cuts):
    through_shar(cuts, "shar")
    assert "whole Shar directory" in cli("train", "shar/cuts.000000.jsonl.gz", "out", status=1).err
    shard = Path("shar/features.000001.tar")
    for size in (shard.stat().st_size // 2, 0):
        os.truncate(shard, size)
        assert "shar" in cli("train", "shar", "out", status=1).err
    shard.unlink()
    assert "lacks the shard features.000001" in cli("train", "shar", "out", status=1).err
    assert not Path("out").exists()


def test_threads_do_not_get_each_others_features_from_a_kaldi_archive(
    cuts, reference, transforms, monkeypatch
):
    import kaldi_native_io

    class Interrupted(kaldi_native_io.RandomAccessFloatMatrixReader):
        """Lets another thread run before lhotse has copied the matrix, as Python may at any time."""

        def __getitem__(self, key):
            view = super().__getitem__(key)
            time.sleep(0.01)
            return view

    archived = copied(cuts, io.KaldiWriter, "archive")
    wanted, warps = [expected(cut, transforms) for cut in archived], vtln.estimate(archived, reference).warps
    io.close_cached_file_handles()
    monkeypatch.setattr(kaldi_native_io, "RandomAccessFloatMatrixReader", Interrupted)
    with ThreadPoolExecutor(4) as pool:
        stored = vtln.store_normalised(
            archived, transforms, "new", storage_type=NumpyFilesWriter, executor=pool
        )
        assert vtln.estimate(archived, reference, executor=pool).warps == near(warps, 2e-4)
    assert all(same(cut.load_features(), feats) for cut, feats in zip(stored, wanted, strict=True))
