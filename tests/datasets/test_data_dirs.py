"""Kaldi data directories: their marks, their speakers and their alignments."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.constants import SMALL_PASS
from tests.support.helpers import column, matrices, replace_feats, rows, write_matrices
from tests.vowel_corpus import PLANTED_WARPS


def test_the_mark_follows_the_features_and_not_the_directory(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    plain, marked = (Path(data, "feats.scp").read_text().splitlines(True) for data in ("data", "new"))
    mixed = shutil.copytree("data", "mixed")
    os.symlink(recipe / "new/feats.ark", "link.ark")
    key, place = marked[-1].split()
    for last in (marked[-1], f"{key} link.ark:{place.split(':')[1]}[0:99]", f"{key} copy-matrix {place} - |"):
        Path(mixed, "feats.scp").write_text("".join([*plain[:-1], last]))
        assert "already warped" in cli("apply", mixed, "out", "twice", status=1).err
    mark = json.loads(Path("new/vtln_applied.json").read_text())
    Path("new/vtln_applied.json").write_text(json.dumps({"data": "data", "transforms": "out"}))  # of format 1
    assert "already warped" in cli("apply", "new", "out", "twice", status=1).err
    Path("new/vtln_applied.json").write_text(json.dumps(mark))
    for archive in ("raw_mfcc_new.1.ark", "feats.ark"):
        write_matrices(f"ark,scp:new/{archive},new/feats.scp", matrices("scp:data/feats.scp"))
        cli("apply", "new", "out", "once")


@pytest.mark.parametrize("audio_format", ["wav", "flac"])
def test_features_of_warped_audio_are_not_warped_again(cli, recipe, audio_format):
    cli("estimate", *SMALL_PASS, "data", "out")
    os.makedirs("plain/fann")
    shutil.copy(rows(Path("data/wav.scp"))["fann-1"][0], "plain/fann")
    cli("apply", "--audio", f"--audio-format={audio_format}", "--speakers=folder", "plain", "out", "new")
    Path("data/wav.scp").write_text(f"fann-1 sox new/fann/fann-1.{audio_format} -t wav - |\n")
    assert "already warped" in cli("apply", "data", "out", "twice", status=1).err


def test_utterances_need_no_speakers(cli, recipe, male_reference):
    os.mkdir("bare")
    shutil.copy("data/feats.scp", "bare")
    assert "--per-utt" in cli("estimate", "--vtln-dir", male_reference, "bare", "out", status=1).err
    cli("estimate", "--per-utt", "--vtln-dir", male_reference, "bare", "out")
    assert np.median(column("out")) == pytest.approx(np.median(list(PLANTED_WARPS.values())), abs=0.03)
    cli("apply", "bare", "out", "new")
    assert rows("new/utt2spk") == {key: [key] for key in rows("bare/feats.scp")}


def test_alignments_fit_features_whose_edges_are_not_snipped(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "snipped")
    replace_feats(
        {key: np.pad(each, ((1, 1), (0, 0)), "edge") for key, each in matrices("scp:data/feats.scp").items()}
    )
    Path("all.conf").write_text("--use-energy=false\n--snip-edges=false\n")
    cli("estimate", *SMALL_PASS, "--mfcc-config=all.conf", "data", "out")
    np.testing.assert_allclose(column("out"), column("snipped"), atol=2e-4)
    assert "its alignment has" in cli("estimate", *SMALL_PASS, "data", "out", status=1).err
