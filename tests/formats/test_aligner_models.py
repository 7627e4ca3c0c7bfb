"""The models of the Montreal Forced Aligner."""

import json
import os
import re
import shutil
import zipfile
from pathlib import Path

import pytest

from kaldi_vtln import Model
from tests.support.constants import STORED
from tests.support.helpers import column


def test_a_model_of_the_montreal_forced_aligner_is_read(cli, recipe):
    lda, labels = STORED / "exp/lda", f"--ali=ark:{STORED}/exp/lda/first_pass/ali.1.gz"
    cli("estimate", f"--ali-dir={lda}", "--lang=lang", labels, "data", "expected")
    os.mkdir("mfa")
    for source, name in (
        (lda / "final.mdl", "final.mdl"),
        (lda / "final.mat", "lda.mat"),
        ("lang/phones.txt", "phones.txt"),
    ):
        shutil.copyfile(source, f"mfa/{name}")
    context = int(re.search(r"left-context=(\d)", (lda / "splice_opts").read_text())[1])
    features = {"high_frequency": 8000, "snip_edges": True, "uses_splices": False}
    features |= {"splice_left_context": context, "splice_right_context": context}
    Path("mfa/meta.json").write_text(json.dumps({"features": features, "optional_silence_phone": "SIL"}))
    command = (
        "estimate",
        "--ali-dir=mfa",
        "--lang=mfa",
        labels,
        "--mfcc-config=mfa/meta.json",
        "data",
        "out",
    )
    cli(*command)
    assert Path("out/trans.ark").read_bytes() == Path("expected/trans.ark").read_bytes()
    os.remove("mfa/lda.mat")
    error = cli(*command, status=1).err
    assert "final.mat is missing" in error and "pitch" not in error


@pytest.mark.parametrize("lacking", ["", "phones.txt"])
def test_the_aligners_model_needs_no_other_flag(cli, recipe, lacking):
    lda, names = (
        STORED / "exp/lda",
        [line.split()[0] for line in Path("lang/phones.txt").read_text().splitlines()],
    )
    cli("estimate", "--target=model", f"--model-dir={lda}", "--lang=lang", "data", "expected")
    context = int(re.search(r"left-context=(\d)", (lda / "splice_opts").read_text())[1])
    features = {
        "high_frequency": 8000,
        "snip_edges": True,
        "splice_left_context": context,
        "splice_right_context": context,
    }
    meta = {
        "features": features,
        "optional_silence_phone": "SIL",
        "phones": [name for name in names[2:] if name[0] != "#"],
    }
    with zipfile.ZipFile("model.zip", "w") as archive:
        archive.writestr("men/meta.json", json.dumps(meta))
        for source, name in (
            (lda / "final.mdl", "final.mdl"),
            (lda / "final.mat", "lda.mat"),
            ("lang/phones.txt", "phones.txt"),
        ):
            if name != lacking:
                archive.write(source, f"men/{name}")
    shutil.unpack_archive("model.zip", "unzipped")
    shutil.rmtree("conf")
    for model in ("model.zip", "unzipped", "unzipped/men"):
        cli("estimate", "--target=model", f"--model-dir={model}", "data", "out")
        assert Path("out/trans.ark").read_bytes() == Path("expected/trans.ark").read_bytes()
    os.remove("data/feats.scp")
    cli("estimate", "--target=model", "--model-dir=model.zip", "data", "out")
    assert column("out") == pytest.approx(column("expected"), abs=0.01)
    assert Model("model.zip").front_end.high_freq_hz == 8000
    Path("model.zip").write_bytes(Path("model.zip").read_bytes()[:999])
    assert (
        "zip file" in cli("estimate", "--target=model", "--model-dir=model.zip", "data", "out", status=1).err
    )
