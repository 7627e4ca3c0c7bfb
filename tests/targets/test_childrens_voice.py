"""The built-in voice of children, which turns adults into training data."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from kaldi_vtln import FrontEnd, Reference, estimate_warp
from tests.support.an4_speech import takes
from tests.support.helpers import column

pytestmark = pytest.mark.slow


def test_the_voice_has_its_own_range_unless_one_is_given(an4, cli, tmp_path):
    said = cli("estimate", "--target=children", "--per-utt", "data/test", tmp_path / "own").err
    assert column(tmp_path / "own").max() > 1.35 and "sample rate" not in said
    cli("estimate", "--target=children", "--max-warp=1.3", "data/test", tmp_path / "usual")
    cli("estimate", "--target=children", "--min-warp=1.35", "data/test", tmp_path / "high")
    assert (column(tmp_path / "usual").max(), column(tmp_path / "high").min()) == (1.3, 1.35)
    Reference.built_in("children", FrontEnd.mfcc(use_energy=False)).save(tmp_path / "voice")
    cli("estimate", "--vtln-dir", tmp_path / "voice", "--per-utt", "data/test", tmp_path / "saved")
    np.testing.assert_allclose(column(tmp_path / "saved"), column(tmp_path / "own"), atol=1e-3)


def test_childlike_features_can_be_normalised_but_only_once(an4, cli, tmp_path):
    to_children, childlike, to_adults, back, twice = (tmp_path / name for name in "abcde")
    cli("estimate", "--target=children", "data/test", to_children)
    cli("apply", "data/test", to_children, childlike)
    assert "already" not in cli("estimate", "--target=adults", childlike, to_adults).err
    assert column(to_adults) == pytest.approx(0.8, abs=0.03)
    cli("apply", childlike, to_adults, back)
    for warps in (to_adults, to_children):
        assert "already" in cli("apply", back, warps, twice, status=1).err


def test_men_and_women_become_children(an4, cli, tmp_path):
    (tmp_path / "adults").mkdir()
    for name in ("fash", "fplp", "marh", "mjwl"):
        soundfile.write(tmp_path / f"adults/{name}.wav", np.concatenate(takes(name)) / 32768, 16000)
    for voice in ("adults", "children"):
        cli("estimate", f"--target={voice}", tmp_path / "adults", tmp_path / f"to_{voice}")
    warps = column(tmp_path / "to_children")
    np.testing.assert_allclose(warps, column(tmp_path / "to_adults") / 0.8, rtol=0.035)
    assert warps.min() > 1 and not column(tmp_path / "to_children", "at_limit").any()
    assert estimate_warp(takes("mjwl"), 16000, "children").warp == pytest.approx(warps[-1], abs=0.005)
    deeper = estimate_warp([signal.resample_poly(each, 9, 8) for each in takes("marh")], 16000, "children")
    assert deeper.warp > 1.35 and not deeper.flags  # beyond the usual range
    cli(
        "apply",
        "--audio",
        "--audio-method=envelope+pitch",
        *(tmp_path / n for n in ("adults", "to_children", "new")),
    )
    cli("estimate", "--target=adults", tmp_path / "new", tmp_path / "again")
    np.testing.assert_allclose(column(tmp_path / "again"), 0.8, atol=0.03)
    cli("apply", "--audio", *(tmp_path / name for name in ("new", "again", "back")))  # but only once
    assert "already" in cli("apply", "--audio", *(tmp_path / n for n in ("back", "again", "x")), status=1).err
