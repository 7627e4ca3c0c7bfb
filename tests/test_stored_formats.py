"""What a release wrote opens in every later one. data/README.md says how these files were made."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import column, matrices, rows

from kaldi_vtln import Transforms, warp_audio

DATA = Path(__file__).parent / "data"
FORMAT_2 = DATA / "format2"
ON_FEATURES = [DATA / "format1", FORMAT_2 / "features"]


@pytest.mark.parametrize("stored", ON_FEATURES)
def test_a_reference_gives_the_warps_that_it_gave(cli, synthetic, tmp_path, stored):
    cli("estimate", "--vtln-dir", stored, "--mfcc-config", synthetic / "mfcc.conf", synthetic, tmp_path)
    np.testing.assert_allclose(column(tmp_path), column(stored), atol=0.005)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("data", ["female", "test"])
def test_a_reference_gives_real_adults_the_warps_that_it_gave(an4, cli, tmp_path, version, data):
    stored = DATA / f"format{version}/an4_men"
    cli("estimate", "--vtln-dir", stored, f"data/{data}", tmp_path)
    given = [float(warp) for (warp,) in rows(stored / f"{data}.spk2warp").values()]
    assert np.abs(column(tmp_path) - given).mean() < 0.01


@pytest.mark.parametrize("stored", [*ON_FEATURES, FORMAT_2 / "audio"])
def test_results_can_be_applied_loaded_and_reported(cli, synthetic, tmp_path, stored):
    out = shutil.copytree(stored, tmp_path / "out")
    cli("apply", synthetic, out, tmp_path / "new")
    old, new = (matrices(data / "feats.scp")["a-1"] for data in (synthetic, tmp_path / "new"))
    matrix = matrices(out / "raw_trans.ark")["a"][:, :-1]
    np.testing.assert_allclose(new - new[0], (old - old[0]) @ matrix.T, atol=1e-3)
    assert list(Transforms.load(out).warps.values()) == column(out).tolist()
    cli("report", out)
    assert (out / "report.html").exists()


def test_warps_of_audio_give_the_audio_that_they_gave(cli, synthetic, tmp_path):
    samples = soundfile.read(synthetic / "wav/a-1.wav", dtype="int16")[0][4000:8000]
    (tmp_path / "in/a").mkdir(parents=True)
    soundfile.write(tmp_path / "in/a/a-1.wav", samples, 16000)
    cli("apply", "--audio", tmp_path / "in", FORMAT_2 / "audio", tmp_path / "new")
    given = soundfile.read(FORMAT_2 / "warped/a/a-1.wav", dtype="int16")[0].astype(float)
    written = soundfile.read(tmp_path / "new/a/a-1.wav", dtype="int16")[0]
    for found in (written, warp_audio(samples, 16000, Transforms.load(FORMAT_2 / "audio")["a"])):
        assert (found - given).std() < 0.01 * (samples - given).std()


def test_the_marks_still_stop_a_second_warp(cli, tmp_path):
    err = cli("apply", "--audio", FORMAT_2 / "warped", FORMAT_2 / "audio", tmp_path / "new", status=1).err
    assert "already" in err
    (tmp_path / "data").mkdir()
    (tmp_path / "data/utt2spk").write_text("a-1 a\n")
    (tmp_path / "data/feats.scp").write_text(f"a-1 {FORMAT_2}/normalised/feats.ark:4\n")
    assert "already" in cli("apply", tmp_path / "data", FORMAT_2 / "audio", tmp_path / "new", status=1).err
