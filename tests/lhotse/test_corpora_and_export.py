"""Corpus preparation, the export to Kaldi, the example recipe, and real speech through lhotse."""

import os
import runpy
import shutil
import subprocess
from pathlib import Path

import kaldiio
import numpy as np
import pytest

if os.environ.get("CI") != "true":
    pytest.importorskip("lhotse", reason="the lhotse extra is not installed")

from lhotse import (
    CutSet,
    Fbank,
    Mfcc,
    NumpyFilesWriter,
    Recording,
    SupervisionSegment,
    SupervisionSet,
    load_manifest,
)
from lhotse.kaldi import load_kaldi_data_dir
from lhotse.utils import fastcopy

import kaldi_vtln
from kaldi_vtln import VtlnError
from kaldi_vtln import lhotse as vtln
from kaldi_vtln.formats.kaldi.text import read_table
from tests.support.constants import ROOT
from tests.support.corpora import write_an4, write_speechocean762


@pytest.fixture
def small_an4(synthetic, tmp_path):
    return write_an4(tmp_path / "the corpus", synthetic)


@pytest.fixture
def ocean(synthetic, tmp_path):
    return write_speechocean762(tmp_path / "ocean", synthetic)


@pytest.fixture
def cuts(small_an4, tmp_path):
    cuts = CutSet.from_manifests(**vtln.prepare_an4(small_an4)["train"])
    with NumpyFilesWriter(tmp_path / "mfcc") as writer:
        return [cut.compute_and_store_features(Mfcc(), writer) for cut in cuts]


def odd_cuts(cuts):
    """Part of a recording, two speakers joined, and audio that exists only in lhotse."""
    part = cuts[0].truncate(offset=0.5, duration=1.0)
    return [part, cuts[2].append(cuts[4]), cuts[1].pad(duration=5, direction="left")]


def test_an4_is_prepared(small_an4, tmp_path):
    manifests = vtln.prepare_an4(str(small_an4), tmp_path / "manifests")
    first = manifests["train"]["supervisions"][0]
    assert (first.id, first.speaker, first.gender, first.text) == ("fash-an1", "fash", "f", "YES NO")
    assert [len(manifests[part]["recordings"]) for part in ("train", "test")] == [6, 2]
    assert list(load_manifest(tmp_path / "manifests/an4_supervisions_test.jsonl.gz")) == list(
        manifests["test"]["supervisions"]
    )


def test_prepare_writes_data_directories_and_replaces_only_its_own(cli, ocean, tmp_path):
    data = tmp_path / "data"
    for _ in range(2):
        cli("prepare", "speechocean762", ocean, data)
        assert not (data / "test/feats.scp").exists()
        (data / "test/feats.scp").write_text("stale\n")
    assert (data / "test/text").read_text() == "0003-002 KATE LOVES CHINA\n0024-001 TWO\n"
    assert (data / "test/spk2age").read_text() == "0003 6\n0024 25\n"
    assert (data / "test/spk2gender").read_text() == "0003 m\n0024 f\n"
    assert read_table(data / "test/wav.scp")["0003-002"] == str(ocean / "WAVE/b-1.wav")
    assert "that no export wrote" in cli("prepare", "speechocean762", ocean, ocean, status=1).err
    assert "an4 or speechocean762" in cli("prepare", "timit", ocean, data, status=1).err
    assert "top directory" in cli("prepare", "an4", ocean, data, status=1).err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("test/text", "001 TWO\n", "no entry for 002"),
        ("test/spk2age", "0003 six\n0024 25\n", "'six' is not a valid value"),
        ("test/wav.scp", "001 WAVE/gone.wav\n", "gone.wav, which is missing"),
        ("test/utt2spk", "", "lists no utterances"),
        ("WAVE/b-1.wav", "not audio", "cannot read .*b-1.wav"),
    ],
)
def test_a_damaged_corpus_is_named_and_nothing_is_written(ocean, tmp_path, name, content, message):
    (ocean / name).write_text(content)
    with pytest.raises(VtlnError, match=message):
        vtln.prepare_speechocean762(ocean, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_exported_features_give_the_warps_that_the_cuts_do(cli, cuts, tmp_path):
    vtln.export_data_dir(cuts[::-1], tmp_path / "data")
    feats = kaldiio.load_scp(str(tmp_path / "data/feats.scp"))
    assert list(feats) == [cut.supervisions[0].id for cut in cuts]
    assert (feats["fash-an1"] == cuts[0].load_features()).all()
    (tmp_path / "mfcc.conf").write_text("--use-energy=false\n--high-freq=-400\n--snip-edges=false\n")
    reference = vtln.fit(cuts, Mfcc())
    reference.save(tmp_path / "vtln")
    cli(
        "estimate",
        f"--vtln-dir={tmp_path}/vtln",
        f"--mfcc-config={tmp_path}/mfcc.conf",
        tmp_path / "data",
        tmp_path / "out",
    )
    found = kaldi_vtln.Transforms.load(tmp_path / "out").warps
    assert found == pytest.approx(vtln.estimate(cuts, reference).warps, abs=2e-4)


@pytest.mark.slow
def test_mfccs_imported_from_kaldi_are_known_by_their_config(cli, synthetic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(synthetic, "data")
    shutil.copy("data/utt2spk", "data/text")
    recordings, supervisions, features = load_kaldi_data_dir("data", 16000, frame_shift=0.01)
    supervisions = SupervisionSet(
        [each.trim(each.end - 0.03) for each in supervisions]
    )  # Kaldi snips the edges
    CutSet.from_manifests(recordings, supervisions, features).to_file("cuts.jsonl.gz")
    assert "conf/mfcc.conf" in cli("train", "cuts.jsonl.gz", "out", status=1).err
    for data, out in (("cuts.jsonl.gz", "out"), (synthetic, "direct")):
        cli("train", f"--mfcc-config={synthetic}/mfcc.conf", data, out)
    found, direct = map(kaldi_vtln.Transforms.load, ("out", "direct"))
    assert found.warps == pytest.approx(direct.warps, abs=0.01)
    cli("apply", "cuts.jsonl.gz", "out", "new.jsonl.gz")
    assert load_manifest("new.jsonl.gz")[0].load_features().shape[1] == 13


def test_odd_cuts_are_exported_with_their_own_audio(cuts, tmp_path):
    vtln.export_data_dir([cut.drop_features() for cut in odd_cuts(cuts)], tmp_path / "data")
    segments, audio = (read_table(tmp_path / "data" / name) for name in ("segments", "wav.scp"))
    assert segments["fash-an1"] == "fash-an1 0.5000000 1.5000000"
    for key, cut in (("mdcs2-an1", cuts[4]), ("fash-an2", cuts[1])):
        assert (Recording.from_file(audio[key]).load_audio() == cut.load_audio()).all()


def test_what_kaldi_could_not_use_is_not_exported(cuts, tmp_path):
    def renamed(cut, **changes):
        return cut.map_supervisions(lambda each: fastcopy(each, **changes))

    for bad, message in [
        ([cuts[0], cuts[0]], "occurs twice"),
        ([cuts[0], cuts[1].drop_features()], "fash-an2 has no features"),
        ([renamed(cuts[0], speaker="a", id="z"), renamed(cuts[1], speaker="a-b", id="z")], "rename one"),
    ]:
        with pytest.raises(VtlnError, match=message):
            vtln.export_data_dir(bad, tmp_path / "data")
    assert not (tmp_path / "data").exists()


@pytest.mark.slow
def test_kaldi_validates_the_exports(kaldi, cuts, ocean, tmp_path):
    recipe = Path(os.environ.get("KALDI_ROOT", "")) / "egs/wsj/s5"
    if not recipe.is_dir():
        pytest.skip("KALDI_ROOT has no egs/wsj/s5")
    (tmp_path / "utils").symlink_to(recipe.resolve() / "utils")
    children = CutSet.from_manifests(**vtln.prepare_speechocean762(ocean)["test"])
    for some, options in [
        (cuts, []),
        (children, ["--no-feats"]),
        ([cut.drop_features() for cut in odd_cuts(cuts)], ["--no-feats"]),
        ([cuts[0].truncate(duration=1.0), cuts[2]], []),
        ([cut.drop_supervisions().drop_recording() for cut in cuts], ["--no-wav", "--no-text"]),
    ]:
        vtln.export_data_dir(some, tmp_path / "data")
        subprocess.run(["utils/validate_data_dir.sh", *options, "data"], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_the_example_goes_from_the_corpus_to_normalised_cuts(small_an4, tmp_path, capsys):
    example = runpy.run_path(str(ROOT / "egs/lhotse/run.py"))
    example["run"]("an4", small_an4, tmp_path / "exp")
    assert "train   1 women    median warp 0." in capsys.readouterr().out
    cuts = load_manifest(tmp_path / "exp/cuts_train.jsonl.gz")
    assert cuts[0].load_features().shape == (cuts[0].num_frames, 80)
    assert cuts[0].vtln_warp < 1 < cuts[5].vtln_warp


@pytest.mark.slow
@pytest.mark.parametrize("extractor", [Mfcc, Fbank])
def test_warps_of_real_speech_follow_sex_kaldi_and_resampling(an4, extractor):
    """On every third speaker's first five utterances; benchmarks/lhotse_warps.py takes them all."""
    spk2utt = {key: row.split()[:5] for key, row in list(read_table("data/train/spk2utt").items())[::3]}
    stored, cuts = kaldiio.load_scp("data/train/feats.scp"), []
    for speaker, keys in spk2utt.items():
        for key in keys:
            cuts.append(Recording.from_file(f"audio/{speaker}/{key}.flac").to_cut())
            cuts[-1].supervisions = [SupervisionSegment(key, key, 0, cuts[-1].duration, speaker=speaker)]
    reference = vtln.fit(cuts, extractor())

    def warps(some):
        return np.array(list(vtln.estimate(some, reference, extractor()).warps.values()))

    found, women = warps(cuts), np.array([speaker[0] == "f" for speaker in spk2utt])
    assert np.mean(found[women, None] < found[~women]) >= 0.95
    arrays = {speaker: [stored[key] for key in keys] for speaker, keys in spk2utt.items()}
    from_kaldi = kaldi_vtln.fit(arrays, kaldi_vtln.FrontEnd.mfcc(use_energy=False)).estimate(arrays)
    assert np.corrcoef(found, list(from_kaldi.warps.values()))[0, 1] >= 0.9
    for speed in (0.9, 1.1):
        moved = warps([cut.perturb_speed(speed) for cut in cuts[:60]])
        assert np.median(np.abs(found[:12] / moved - speed)) <= 0.03
