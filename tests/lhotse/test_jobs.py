"""`fit`, `estimate` and `store_normalised` in jobs: on a real Dask cluster, and on Python's executors."""

import gc
import multiprocessing
import os
import pickle
import queue
import random
import re
import subprocess
import sys
import tarfile
import tracemalloc
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

if os.environ.get("CI") != "true":
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")

from lhotse import AudioSource, CutSet, Fbank, LilcomChunkyWriter, NumpyFilesWriter, NumpyHdf5Writer
from lhotse.features.io import KaldiWriter, MemoryRawWriter
from lhotse.utils import fastcopy

from kaldi_vtln import VtlnError
from kaldi_vtln import lhotse as vtln
from kaldi_vtln.lhotse import executors, parts
from kaldi_vtln.lhotse.feature_folder import FeatureFolder, new_writer_name
from tests.support.constants import ROOT
from tests.support.cuts import WatchedFbank, expected, fingerprint_of, listed_again, near, same, through_file


@pytest.fixture(scope="module")
def client(needs, tmp_path_factory):
    needs("distributed")
    from distributed import Client

    scratch = tmp_path_factory.mktemp("dask")
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory=scratch
    ) as started:
        yield started


class Recorded(ThreadPoolExecutor):
    """Runs each task from its pickle, as another machine would, and keeps the sizes of what crosses."""

    def __init__(self):
        super().__init__(2)
        self.sizes = []

    def submit(self, call):
        def run(sent):
            returned = pickle.dumps(pickle.loads(sent)())
            self.sizes += [len(sent), len(returned)]
            return pickle.loads(returned)

        return super().submit(run, pickle.dumps(call))


@pytest.fixture(scope="module")
def long(audio):
    """Each speaker has more than is sampled."""
    return listed_again(audio, 12)


@pytest.fixture(scope="module")
def long_warps(long, reference):
    return vtln.estimate(long, reference, Fbank()).warps


@pytest.fixture(scope="module")
def shar(long, tmp_path_factory):
    """Every speaker is spread over the shards."""
    path = tmp_path_factory.mktemp("shar")
    long.shuffle(random.Random(0)).to_shar(path, {"recording": "wav"}, shard_size=40)
    return path


@pytest.mark.slow
def test_dask_gives_the_warps_of_one_process(
    client, long, long_warps, shar, reference, tmp_path, monkeypatch
):
    monkeypatch.setattr(parts, "_BLOCK_BYTES", 20_000)
    for cuts in (through_file(long, tmp_path).shuffle(), CutSet.from_shar(in_dir=shar, shuffle_shards=True)):
        assert vtln.estimate(cuts, reference, Fbank(), executor=client, num_jobs=2).warps == near(
            long_warps, 2e-4
        )


@pytest.mark.slow
def test_dask_stores_as_one_process_does(client, cuts, transforms, tmp_path):
    lazy = through_file(cuts, tmp_path)
    with LilcomChunkyWriter(tmp_path / "normalised", tick_power=-9) as writer:
        stored = vtln.store_normalised(lazy, transforms, writer, executor=client, num_jobs=2)
    assert len({cut.features.storage_path for cut in stored}) > 1
    for old, new in zip(cuts, stored, strict=True):
        assert new.id == old.id and same(new.load_features(), expected(old, transforms))
    with pytest.raises(VtlnError, match="already normalised"):
        vtln.store_normalised(stored, transforms, tmp_path, storage_type=NumpyFilesWriter, executor=client)


@pytest.mark.slow
def test_the_manual_runs_on_dask(client, audio, cuts, transforms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    audio.to_file("cuts.jsonl.gz")
    names = {"client": client}
    for code in re.findall(r"^```python\n(.*?)^```$", (ROOT / "docs/clusters.md").read_text(), re.M | re.S):
        exec(code, names)
    assert names["transforms"].warps == near(transforms.warps, 2e-4) == names["joined"].warps
    for old, new in zip(cuts, names["normalised"], strict=True):
        assert same(new.load_features(), expected(old, transforms), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [True, False])
def test_a_killed_worker_costs_only_the_tasks_in_hand(
    on_dask, request, audio, reference, transforms, tmp_path
):
    fbank = WatchedFbank(tmp_path / "log", kills_at=fingerprint_of(audio[-1].load_audio()))
    executor = request.getfixturevalue("client") if on_dask else None
    found = vtln.estimate(audio, reference, fbank, executor=executor, num_jobs=2)
    assert found.warps == near(transforms.warps, 2e-4)
    counts = Counter(mark for process, _, mark in fbank.extractions if process != os.getpid())
    again = {cut.supervisions[0].speaker for cut in audio if counts[fingerprint_of(cut.load_audio())] > 1}
    assert audio[-1].supervisions[0].speaker in again and len(again) <= (1 if on_dask else 2)


def test_dask_does_not_hold_on_to_finished_tasks(client):
    """The scheduler is in this process too. Left alone, Dask would keep 160 MB, which is each task twice."""
    tracemalloc.start()
    try:
        lengths = list(executors.Jobs(client, 2).map(len, (os.urandom(400_000) for _ in range(200))))
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert lengths == [400_000] * 200
    assert held < 30e6


def test_a_cluster_with_no_workers_is_warned_of(needs, tmp_path, monkeypatch):
    needs("distributed")
    from distributed import Client

    monkeypatch.setattr(executors, "_PATIENCE_SECONDS", 0.05)
    said = queue.Queue()
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(n_workers=0, processes=False, local_directory=tmp_path, **where) as empty:
        monkeypatch.setattr(executors.log, "warning", said.put)
        with ThreadPoolExecutor(1) as caller:
            done = caller.submit(list, executors.Jobs(empty, 1).map(abs, [-1]))
            try:
                assert "has no workers" in said.get(timeout=30)
            finally:
                empty.cluster.scale(1)
        assert done.result() == [1]
    with pytest.raises(VtlnError, match="the Client is closed"):
        vtln.estimate([], "adults", executor=empty)


def test_a_task_that_always_kills_its_worker_is_an_error(audio, reference, tmp_path):
    fbank = WatchedFbank(tmp_path / "log", kills_at=fingerprint_of(audio[-1].load_audio()), is_fatal=True)
    with pytest.raises(VtlnError, match="killed 3 times"):
        vtln.estimate(audio, reference, fbank, num_jobs=2)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(VtlnError, match="a Dask Client survives"),
    ):
        vtln.estimate(audio, reference, fbank, executor=pool)


@pytest.mark.parametrize("changed", [False, True])
def test_no_audio_crosses_from_shar(changed, shar, long, long_warps, reference, tmp_path):
    cuts = CutSet.from_shar(in_dir=shar)
    cuts = cuts.filter(bool).modify_ids(str.upper) if changed else cuts
    audio_bytes = sum(2 * cut.num_samples for cut in long)
    with Recorded() as executor:
        found = vtln.estimate(cuts, reference, Fbank(), executor=executor)
    assert found.warps == near(long_warps, 2e-4) and 0 < sum(executor.sizes) < audio_bytes / 10


def test_shar_is_stored_by_jobs_into_a_lazy_manifest(audio, cuts, transforms, tmp_path, caplog):
    audio.to_shar(tmp_path, {"recording": "wav"}, shard_size=5)
    manifest, shar = tmp_path / "new/cuts.jsonl.gz", CutSet.from_shar(in_dir=tmp_path)
    where = {"writer": tmp_path / "new", "storage_type": NumpyFilesWriter, "extractor": Fbank()}
    with Recorded() as executor:
        lazy = vtln.store_normalised(shar, transforms, **where, executor=executor, manifest_path=manifest)
        assert sum(executor.sizes) < sum(2 * cut.num_samples for cut in audio) / 2
        eager = vtln.store_normalised(shar, transforms, **where, executor=executor)
    assert lazy.is_lazy and "leaves out the audio" in caplog.text
    for old, *new in zip(cuts, lazy, eager, strict=True):
        assert all(same(each.load_features(), expected(old, transforms)) for each in new)
        assert same(new[1].load_audio(), old.load_audio())


@pytest.mark.parametrize("writer_type", [KaldiWriter, MemoryRawWriter])
def test_jobs_write_as_the_open_writer_would(writer_type, cuts, transforms, tmp_path):
    with writer_type(tmp_path / "feats", compression_method=3) as writer:
        stored = vtln.store_normalised(cuts, transforms, writer, num_jobs=2)
    assert {cut.features.storage_type for cut in stored} == {writer_type.name}
    assert all(
        same(new.load_features(), expected(old, transforms)) for old, new in zip(cuts, stored, strict=True)
    )


def test_a_failed_store_leaves_nothing(cuts, transforms, tmp_path):
    lost = fastcopy(cuts[-1], features=fastcopy(cuts[-1].features, storage_key="gone.npy"))
    with pytest.raises(VtlnError, match=f"cannot load the features of cut {lost.id}"):
        vtln.store_normalised(
            [*list(cuts)[:-1], lost],
            transforms,
            tmp_path,
            storage_type=LilcomChunkyWriter,
            manifest_path=tmp_path / "cuts.jsonl.gz",
            num_jobs=2,
        )
    assert not os.listdir(tmp_path)
    lazy = through_file(cuts, tmp_path)
    with pytest.raises(VtlnError, match="is an input"):
        vtln.store_normalised(
            lazy, transforms, tmp_path, storage_type=KaldiWriter, manifest_path=lazy.data.path
        )


def test_jobs_report_bad_utterances_as_one_process_does(audio, reference, caplog):
    """One job has nothing but a bad utterance, which is no error while most others are good."""
    sliver = audio[0].truncate(duration=0.01).drop_supervisions().with_id("0-sliver")
    cuts = [sliver, *audio]
    here = vtln.estimate(cuts, reference, Fbank(), per_utt=True)
    warnings = list(caplog.messages)
    caplog.clear()
    assert vtln.estimate(cuts, reference, Fbank(), per_utt=True, num_jobs=2).warps == near(here.warps, 2e-4)
    assert caplog.messages == warnings and "skipping utterance 0-sliver: it is empty" in warnings


@pytest.mark.parametrize("num_jobs", [1, 2])
def test_damaged_audio_is_skipped_but_a_missing_file_is_an_error(
    num_jobs, audio, reference, tmp_path, caplog
):
    whole = Path(audio[0].recording.sources[0].source).read_bytes()
    cuts = list(audio)
    for place, content in enumerate([b"", whole[: len(whole) // 2], b"not audio" * 99]):
        (path := tmp_path / f"{place}.flac").write_bytes(content)
        recording = fastcopy(cuts[place].recording, sources=[AudioSource("file", [0], str(path))])
        cuts[place] = fastcopy(cuts[place], recording=recording)
    found = vtln.estimate(cuts, reference, Fbank(), num_jobs=num_jobs)
    assert found.warps == near(vtln.estimate(cuts[3:], reference, Fbank()).warps, 2e-4)
    for place in range(3):
        assert caplog.text.count(f"{tmp_path / f'{place}.flac'} is damaged") == 1
    path.unlink()
    with pytest.raises(VtlnError, match=f"cut {cuts[2].id}: .*{path}"):
        vtln.estimate(cuts, reference, Fbank(), num_jobs=num_jobs)


def test_a_manifest_that_is_listed_twice_is_refused(long, reference, tmp_path):
    lazy = through_file(long, tmp_path)
    with ThreadPoolExecutor(1) as executor, pytest.raises(VtlnError, match="two cuts with the id"):
        vtln.estimate(lazy + lazy, reference, Fbank(), executor=executor)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_jobs": 0}, "`num_jobs` must be 1 or more"),
        ({"num_jobs": 1.5}, "`num_jobs` must be 1 or more"),
        ({"executor": ThreadPoolExecutor}, "must be a Dask Client"),
        ({"executor": "dask"}, "must be a Dask Client"),
        ({"num_jobs": 2, "num_workers": 2}, "cannot go with"),
    ],
)
def test_bad_arguments_are_named(arguments, message, cuts, reference):
    with pytest.raises(VtlnError, match=message):
        vtln.estimate(cuts, reference, **arguments)


@pytest.mark.slow
def test_warped_cuts_load_in_a_process_that_never_imported_us(audio, tmp_path):
    warped = vtln.warp_audio(audio.subset(first=1), 0.9)
    sent = pickle.dumps(through_file(warped, tmp_path).filter(bool))
    code = "import pickle, sys; print(next(iter(pickle.load(sys.stdin.buffer))).load_audio()[0, 9000])"
    done = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    assert float(done.stdout) == near(warped[0].load_audio()[0, 9000], 1e-6)
    # Where the package is not installed, the pickle still opens.
    assert pickle.loads(sent.replace(b"kaldi_vtln", b"not_at_all")).is_lazy


class Repeating(ThreadPoolExecutor):
    """Runs each task again after it has given its result, as Dask does if that task's worker then dies."""

    def submit(self, call):
        return super().submit(lambda: [call(), call()][0])


def test_a_task_that_is_repeated_leaves_its_first_features_whole(needs, cuts, transforms, tmp_path):
    needs("h5py")
    with Repeating(1) as executor:
        stored = vtln.store_normalised(
            cuts, transforms, tmp_path, storage_type=NumpyHdf5Writer, executor=executor
        )
    for old, new in zip(cuts, stored, strict=True):
        assert same(new.load_features(), expected(old, transforms))
    assert set(map(str, tmp_path.glob("*/*"))) == {cut.features.storage_path for cut in stored}


def test_a_task_that_outlives_a_failed_store_leaves_nothing(cuts, tmp_path):
    folder, feats = FeatureFolder.of(tmp_path, NumpyFilesWriter), cuts[0].load_features()
    with ExitStack() as task:
        with suppress(KeyboardInterrupt), folder.made():
            writer = task.enter_context(folder.writer(new_writer_name(0)))
            raise KeyboardInterrupt
        writer.write("late", feats)  # which makes the folder again
    with pytest.raises(VtlnError, match="cannot see"), folder.writer(new_writer_name(1)):
        pass
    assert not os.listdir(tmp_path)


def test_a_shard_that_is_cut_short_is_named(audio, reference, transforms, tmp_path):
    audio.to_shar(tmp_path, {"recording": "wav"})
    os.truncate(tar := tmp_path / "recording.000000.tar", tar.stat().st_size // 2)
    cuts = CutSet.from_shar(in_dir=tmp_path)
    with pytest.raises(VtlnError, match=f"cannot read the shard {tar}"):
        vtln.estimate(cuts, reference, Fbank())
    with ThreadPoolExecutor(1) as pool, pytest.raises(VtlnError, match=f"cannot read the shard {tar}"):
        vtln.store_normalised(cuts, transforms, tmp_path, Fbank(), storage_type=KaldiWriter, executor=pool)


def test_a_shard_that_ends_between_two_cuts_loses_none_in_silence(audio, reference, transforms, tmp_path):
    (shar := tmp_path / "shar").mkdir()
    audio.to_shar(shar, {"recording": "wav"})
    with tarfile.open(tar := shar / "recording.000000.tar") as opened:
        members, end = opened.getmembers(), opened.offset
    cuts = CutSet.from_shar(in_dir=shar).filter(bool)

    def store():
        return vtln.store_normalised(cuts, transforms, tmp_path, Fbank(), storage_type=NumpyFilesWriter)

    os.truncate(tar, end)  # only the mark of the end is lost
    assert len(store()) == len(audio)
    for size in (members[4].offset + 100, members[4].offset):
        os.truncate(tar, size)
        for call in (
            store,
            lambda: vtln.estimate(cuts, reference, Fbank()),
            lambda: vtln.export_data_dir(cuts, tmp_path / "data"),
        ):
            with pytest.raises(VtlnError, match="has data for 2; a shard is cut short"):
                call()


def test_shar_is_not_written_over_nor_added_to_in_silence(cuts, transforms, tmp_path, caplog):
    (shar := tmp_path / "shar").mkdir()
    files = cuts.drop_recordings().to_shar(shar, {"features": "numpy"}, shard_size=5)
    before = {path: path.read_bytes() for path in shar.iterdir()}
    by_files, by_directory = CutSet.from_shar(fields=files), CutSet.from_shar(in_dir=shar).shuffle()

    def warns(source, folder, manifest):
        caplog.clear()
        vtln.store_normalised(
            source, transforms, folder, storage_type=NumpyFilesWriter, manifest_path=manifest
        )
        return "writing into the Shar directory" in caplog.text

    for source in (by_files, by_directory):
        with pytest.raises(VtlnError, match="is an input"):
            warns(source, tmp_path, files["cuts"][0])
    assert not warns(by_directory, tmp_path, tmp_path / "cuts.jsonl.gz")
    assert {path: path.read_bytes() for path in shar.iterdir()} == before
    assert warns(by_directory, tmp_path, shar / "cuts_vtln.jsonl.gz")
    assert warns(by_directory, shar / "vtln", None)


def test_shards_are_found_from_another_directory(shar, long, tmp_path, monkeypatch):
    monkeypatch.chdir(shar)
    shards = list(parts.parts_of(CutSet.from_shar(in_dir=".")))
    monkeypatch.chdir(tmp_path)
    assert {cut.id for shard in shards for cut in shard} == set(long.ids)


def test_shuffled_shar_is_not_read_for_its_first_cut(shar, long_warps, reference, monkeypatch):
    monkeypatch.delattr("lhotse.shar.readers.lazy.TarIterator")  # which reads every cut's audio
    found = vtln.estimate(CutSet.from_shar(in_dir=shar).shuffle(), reference, Fbank())
    assert found.warps == near(long_warps, 2e-4)


def test_cuts_that_never_end_are_refused(cuts, reference, transforms, tmp_path):
    lazy = through_file(cuts, tmp_path)
    for endless in (lazy.repeat().shuffle(), CutSet.mux(lazy, lazy.repeat()), CutSet.infinite_mux(lazy)):
        with pytest.raises(VtlnError, match="never ends"):
            vtln.estimate(endless, reference)
        with pytest.raises(VtlnError, match="never ends"):
            vtln.store_normalised(endless, transforms, tmp_path, storage_type=NumpyFilesWriter)
    assert vtln.estimate(CutSet.mux(lazy, lazy.repeat(), stop_early=True), reference).keys() == set(
        transforms
    )
