"""Files as people have them give the result of clean ones."""

import gzip
import os
import shutil
from pathlib import Path

import kaldi_native_io as kio
import numpy as np
import pytest

from tests.support.constants import SMALL_PASS
from tests.support.helpers import (
    column,
    matrices,
    read_alignments,
    rows,
    subset,
    summary,
    write_alignments,
    write_matrices,
)

SPOILERS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "tabs": lambda text: "".join(line.replace(" ", "\t ", 1) for line in text.splitlines(True)).encode(),
    "blanks": lambda text: ("\n  " + text.replace("\n", "  \n\n ")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "unsorted": lambda text: "".join(reversed(text.splitlines(True))).encode(),
}


@pytest.fixture
def same(cli, recipe):
    """Checks that `estimate` still gives what it gave on the clean recipe."""
    cli("estimate", *SMALL_PASS, "data", "clean")

    def check(*options, data="data", out="out", atol=0.0):
        cli("estimate", *SMALL_PASS, *options, data, out)
        found, clean = (list(matrices(f"scp:{path}/trans.scp").values()) for path in (out, "clean"))
        np.testing.assert_allclose(found, clean, atol=atol, rtol=0)

    return check


@pytest.mark.parametrize("name", SPOILERS)
def test_every_text_file(cli, same, name):
    cli("apply", "data", "clean", "clean_data")
    Path("exp/cmvn_opts").write_text("--norm-means=true --norm-vars=false\n")
    Path("exp/delta_opts").write_text("--delta-order=2\n--delta-window=2\n")
    Path("ali.txt").write_bytes(gzip.decompress(Path("exp/ali/ali.1.gz").read_bytes()))
    names = [
        "conf/mfcc.conf",
        "lang/phones/silence.csl",
        "lang/phones.txt",
        "exp/cmvn_opts",
        "exp/delta_opts",
    ]
    for path in [*Path("data").iterdir(), *map(Path, [*names, "exp/ali/num_jobs", "ali.txt"])]:
        path.write_bytes(SPOILERS[name](path.read_text()))
    same()
    if name != "cr":  # an archive may hold binary records, so only its LF ends a line
        same("--ali=ark:ali.txt")
    cli("apply", "data", "out", "new")
    for table in ("text", "utt2spk", "spk2utt", "spk2gender", "wav.scp", "feats.ark", "cmvn.ark"):
        assert Path("new", table).read_bytes() == Path("clean_data", table).read_bytes()


@pytest.mark.parametrize(
    "name, atol", [("spk2utt", 0), ("utt2spk", 0), ("spk2gender", 0), ("cmvn.scp", 1e-3)]
)
def test_missing_tables(same, name, atol):
    os.remove(f"data/{name}")
    same(atol=atol)


@pytest.mark.parametrize(
    "form, writer, dtype", [("ark,t", kio.FloatMatrixWriter, "f4"), ("ark", kio.DoubleMatrixWriter, "f8")]
)
def test_text_and_double_archives(same, form, writer, dtype):
    table = {key: value.astype(dtype) for key, value in matrices("scp:data/feats.scp").items()}
    write_matrices(f"{form},scp:new.ark,data/feats.scp", table, writer)
    same(atol=1e-3)


def test_row_and_column_ranges(same):
    table = matrices("scp:data/feats.scp")
    write_matrices("ark,scp:new.ark,new.scp", {key: np.pad(value, 2) for key, value in table.items()})
    lines = [f"{key} {place}[2:{len(table[key]) + 1},2:14]\n" for key, (place,) in rows("new.scp").items()]
    Path("data/feats.scp").write_text("".join(lines))
    same(atol=1e-3)


def test_paths_and_ids_are_only_text(cli, same):
    odd = "a b;$(touch ran)'\"é"
    shutil.copytree("mfcc", f"{odd}.mfcc")
    shutil.copytree("data", odd)
    shutil.copytree("exp/ali", f"exp/{odd}")
    for name in ("feats.scp", "cmvn.scp"):
        Path(odd, name).write_text(Path(odd, name).read_text().replace("mfcc/", f"{odd}.mfcc/"))
    same(f"--ali-dir=exp/{odd}", data=odd, out=f"{odd}.out")
    cli("apply", odd, f"{odd}.out", f"{odd}.new")
    assert len(matrices(f"scp:{odd}.new/feats.scp")) == 19 and not Path("ran").exists()


@pytest.mark.parametrize("speaker", ["fé語\u00a0x".encode(), b"f\xe9", b"f`touch${IFS}ran`"])
def test_unusual_speaker_ids(cli, recipe, speaker):
    cli("estimate", *SMALL_PASS, "data", "clean")
    for name, old, new in [("utt2spk", b" fcat\n", b" %s\n"), ("cmvn.scp", b"fcat ", b"%s ")]:
        Path("data", name).write_bytes(Path("data", name).read_bytes().replace(old, new % speaker))
    cli("estimate", *SMALL_PASS, "data", "out")
    expected = sorted(Path("clean/spk2warp").read_bytes().replace(b"fcat", speaker).splitlines())
    assert Path("out/spk2warp").read_bytes().splitlines() == expected
    cli("apply", "data", "out", "new")
    assert speaker + b" fcat-" in Path("new/spk2utt").read_bytes() and not Path("ran").exists()


def test_sexes_and_ages_as_people_write_them(cli, same):
    Path("data/spk2gender").write_text("fann Female\nfbea M\nfcat F\n")
    Path("data/spk2age").write_text("fann 7\nfbea 30.5\nfcat unknown\n")
    same()
    assert column("out", "sex").tolist() == ["f", "m", "f"]
    assert [facts.get("age") for facts in summary("out")["speakers"].values()] == [7, 30.5, None]
    cli("apply", "data", "out", "new")
    assert Path("new/spk2gender").read_text() == "fann f\nfbea m\nfcat f\n"


def test_comments_and_underscores_in_a_conf(same):
    Path("conf/mfcc.conf").write_text(
        "# MFCCs\n--use_energy=F   # no energy\n--Sample_Frequency=16000.0\n--snip-edges\n"
    )
    same()


def test_alignments_in_many_jobs_in_another_order_with_a_stale_file(same):
    table = read_alignments("exp/ali/ali.1.gz")
    keys = list(table)[::-1]
    for job in range(11):
        write_alignments(f"exp/ali/ali.{job + 1}.gz", {key: table[key] for key in keys[job::11]})
    write_alignments("exp/ali/ali.12.gz", table)
    Path("exp/ali/num_jobs").write_text("11\n")
    same()


def test_alignments_for_a_few_utterances_only(cli, recipe):
    table = read_alignments("exp/ali/ali.1.gz")
    cli(
        "estimate", *SMALL_PASS, "--max-utts=3", subset(recipe / "data", recipe / "one", ["fann"]), "expected"
    )
    write_alignments("exp/ali/ali.1.gz", dict(list(table.items())[:3]))
    cli("estimate", *SMALL_PASS, "data", "out")
    assert column("out").tolist() == [column("expected")[0], 1, 1]
    assert summary("out")["totals"]["utterances_missing"] == 16
