"""`apply --warp-only`: warps from one front end, on the features of another."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

from kaldi_vtln import warp_matrix
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from tests.support.constants import STORED
from tests.support.helpers import matrices, rows, write_matrices

HIRES = STORED / "front_ends/hires"


@pytest.fixture
def hires(synthetic, synthetic_reference, tmp_path, monkeypatch):
    """A data directory of 40 MFCCs, for speaker `a` and for a speed-perturbed copy of `d`."""
    monkeypatch.chdir(tmp_path)
    feats = matrices(HIRES / "warp_1.00.ark")["mdan-clip"]
    Path("data/conf").mkdir(parents=True)
    Path("data/conf/mfcc.conf").write_bytes((HIRES / "mfcc.conf").read_bytes())
    Path("data/utt2spk").write_text("a-1 a\nsp0.9-d-1 sp0.9-d\n")
    write_matrices("ark,scp:feats.ark,data/feats.scp", {"a-1": feats, "sp0.9-d-1": feats})
    return feats


def test_each_gets_their_warp_and_a_perturbed_copy_its_originals(hires, synthetic_reference, cli):
    assert "--warp-only" in cli("apply", "data", synthetic_reference, "new", status=1).err
    cli("apply", "--warp-only", "data", synthetic_reference, "new")
    front_end, warps = (
        read_feature_conf(HIRES / "mfcc.conf", "mfcc").front_end,
        rows(synthetic_reference / "spk2warp"),
    )
    for (key, found), speaker in zip(matrices(Path("new/feats.scp")).items(), "ad", strict=True):
        np.testing.assert_allclose(found, hires @ warp_matrix(front_end, float(*warps[speaker])).T, atol=2e-3)
        stats = matrices(Path("new/cmvn.scp"))[key.removesuffix("-1")]
        np.testing.assert_allclose(stats[0, :-1] / stats[0, -1], found.mean(0), atol=1e-3)
    assert "already warped" in cli("apply", "--warp-only", "new", synthetic_reference, "twice", status=1).err


def test_a_narrow_band_keeps_its_place_in_hertz(hires, synthetic, synthetic_reference, cli):
    for name in "ad":
        speech = np.concatenate([soundfile.read(file)[0] for file in synthetic.glob(f"wav/{name}-*")])
        Path("phone").mkdir(exist_ok=True)
        soundfile.write(f"phone/{name}.wav", resample_poly(speech, 1, 2), 8000)
    cli("estimate", f"--vtln-dir={synthetic_reference}", "phone", "out")
    cli("apply", "--warp-only", "data", "out", "new")
    front_end = read_feature_conf(HIRES / "mfcc.conf", "mfcc").front_end
    moved = np.abs((matrices(Path("new/feats.scp"))["a-1"] - hires) @ front_end.to_channels.T).mean(0)
    assert moved[front_end.centres_hz > 4300].max() < 1e-3 < 0.2 < moved[front_end.centres_hz < 3000].mean()
