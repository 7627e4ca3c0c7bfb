"""What a release wrote opens in every later one. `data/format1` is `train --num-gauss=16` on `synthetic`."""

import shutil
from pathlib import Path

import numpy as np
from helpers import column, matrices

FORMAT_1 = Path(__file__).parent / "data/format1"


def test_a_reference_of_format_1_gives_the_warps_that_it_gave(cli, synthetic, tmp_path):
    cli("estimate", "--vtln-dir", FORMAT_1, "--mfcc-config", synthetic / "mfcc.conf", synthetic, tmp_path)
    np.testing.assert_allclose(column(tmp_path), column(FORMAT_1), atol=0.005)


def test_results_of_format_1_can_be_applied_and_reported(cli, synthetic, tmp_path):
    out = shutil.copytree(FORMAT_1, tmp_path / "out")
    cli("apply", synthetic, out, tmp_path / "new")
    old, new = (matrices(data / "feats.scp")["a-1"] for data in (synthetic, tmp_path / "new"))
    matrix = matrices(out / "raw_trans.ark")["a"][:, :-1]
    np.testing.assert_allclose(new - new[0], (old - old[0]) @ matrix.T, atol=1e-3)
    cli("report", out)
    assert (out / "report.html").exists()
