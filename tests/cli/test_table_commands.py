"""The commands on rspecifiers, against Kaldi's stored outputs and, where it is installed, Kaldi itself."""

import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import astuple
from pathlib import Path

import kaldi_native_io as kio
import numpy as np
import pytest

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.formats.kaldi.lvtln import read_lvtln
from kaldi_vtln.formats.kaldi.models import read_model
from kaldi_vtln.formats.kaldi.posteriors import frame_of_entry, read_posterior
from kaldi_vtln.formats.kaldi.records import read_integers
from kaldi_vtln.formats.kaldi.tables import read_archives
from kaldi_vtln.speech.feature_maps import Frames
from kaldi_vtln.targets.gaussians import PdfMixtures
from kaldi_vtln.targets.gmm import Gmm
from tests.support.constants import SMALL_PASS, STORED, TUPLES_MODEL
from tests.support.helpers import after_cmvn, column, matrices, rows, write_matrices
from tests.vowel_corpus import PLANTED_WARPS

OURS = shlex.join([sys.executable, "-m", "kaldi_vtln"])
CMVN = "apply-cmvn --utt2spk=ark:data/utt2spk scp:data/cmvn.scp scp:data/feats.scp ark:-"
FEATS = f"'ark,s,cs:{CMVN} | add-deltas ark:- ark:- |'"
SPLICE = "splice-feats --left-context=3 --right-context=3 ark:- ark:-"
LDA_FEATS = f"'ark,s,cs:{CMVN} | {SPLICE} | transform-feats exp/final.mat ark:- ark:- |'"


@pytest.fixture
def lda_recipe(recipe):
    """`recipe` with the LDA+MLLT system, and Kaldi's LVTLN and UBM for it."""
    for name in ("exp/lda/final.mdl", "exp/lda/final.mat", "exp/lda/splice_opts"):
        shutil.copy(STORED / name, "exp")
    shutil.copytree(STORED / "exp/lda/first_pass", "exp/ali", dirs_exist_ok=True)
    for name in ("lvtln/final.lvtln", "ubm/final.dubm"):
        shutil.copy(STORED / name, "exp")
    return recipe


def gpost_command(feats):
    return (
        "ali-to-post 'ark:gunzip -c exp/ali/ali.1.gz |' ark:- | "
        "weight-silence-post 0 1 exp/final.mdl ark:- ark:- | "
        f"gmm-post-to-gpost exp/final.mdl {feats} ark:- ark:-"
    )


def through_lda(feats):
    padded = np.pad(feats, ((3, 3), (0, 0)), mode="edge")
    spliced = np.hstack([padded[shift : shift + len(feats)] for shift in range(7)])
    return (spliced @ kio.FloatMatrix.read("exp/final.mat").numpy().T).astype("f4")


def shell(command):
    subprocess.run(["bash", "-o", "pipefail", "-c", command], check=True)


def assert_same(first, second, atol=1e-3):
    first, second = matrices(f"ark:{first}"), matrices(f"ark:{second}")
    assert first and first.keys() <= second.keys()
    for key in first:
        np.testing.assert_allclose(first[key], second[key], atol=atol)


def write_gpost(feats, posteriors):
    """What `weight-silence-post 0 1 | gmm-post-to-gpost` gives, as text."""
    model = read_model("exp/final.mdl")
    first = model.mixtures.first_gaussian
    target = PdfMixtures(Gmm(*astuple(model.mixtures)[:3]), first)
    with open("gpost", "w") as out:
        for key in feats:
            counts, ids, weights = posteriors[key]
            speech = model.transitions.phone[ids] != 1
            frames, pdfs = frame_of_entry(counts)[speech], model.transitions.pdf[ids[speech]]
            shares = target.shares(Frames(feats[key][frames], pdfs, weights[speech])).weights
            entries = [[] for _ in counts]
            for frame, pdf, part in zip(
                frames, pdfs, np.split(shares, np.cumsum(np.diff(first)[pdfs])), strict=False
            ):
                entries[frame].append(f"{pdf} [ {' '.join(map(str, part.tolist()))} ]")
            print(key, len(counts), *(f"{len(each)} {' '.join(each)}" for each in entries), file=out)


@pytest.mark.parametrize("name", ["none_0", "offset_0", "offset_1", "diag_1", "lattice_offset_0"])
def test_est_lvtln_trans_matches_kaldis_stored_outputs(cli, lda_recipe, name):
    stored, (norm_type, scale) = STORED / "lvtln", name.split("_")[-2:]
    feats = {key: through_lda(value) for key, value in after_cmvn("data").items()}
    write_matrices("ark:feats", feats)
    if name.startswith("lattice"):
        posteriors = dict(read_archives([Path("exp/ali/post.1.gz")], read_posterior))
    else:
        best = read_archives([Path("exp/ali/ali.1.gz")], read_integers)
        posteriors = {key: (np.ones_like(ids), ids, np.ones(len(ids), "f4")) for key, ids in best}
    write_gpost(feats, posteriors)
    options = [] if name == "offset_1" else [f"--norm-type={norm_type}", f"--logdet-scale={scale}"]
    files = ["exp/final.mdl", stored / "final.lvtln", "ark:feats", "ark:gpost", "ark:trans", "ark,t:warps"]
    cli("est-lvtln-trans", "--spk2utt=ark:data/spk2utt", *options, *files)
    assert_same("trans", stored / f"{name}.trans")
    assert rows("warps") == rows(stored / f"{name}.warp")
    Path("gpost").write_text("")
    assert "no utterance" in cli("est-lvtln-trans", *files, status=1).err
    assert len(matrices("ark:trans")) == 3


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--spk2utt=ark:data/spk2utt --norm-type=diag --logdet-scale=0.3", ""])
@pytest.mark.parametrize("ubm", [False, True])
def test_drop_in_commands_match_real_kaldi_in_a_pipeline(kaldi, lda_recipe, options, ubm):
    model = "exp/final.dubm" if ubm else "exp/final.mdl"
    source = f"gmm-global-get-post --n=5 {model} {LDA_FEATS} ark:-" if ubm else gpost_command(LDA_FEATS)
    name, inputs = "global-" * ubm + "est-lvtln-trans", f"{model} exp/final.lvtln {LDA_FEATS} ark,s,cs:-"
    for who, program in (("ours", f"{OURS} {name}"), ("theirs", f"gmm-{name}")):
        shell(f"{source} | {program} {options} {inputs} ark:- ark,t:{who}.w > {who}")
    assert_same("theirs", "ours")
    assert rows("ours.w") == rows("theirs.w")


@pytest.mark.parametrize("labels", ["ali", "post"])
@pytest.mark.parametrize("normalised", [False, True])
def test_est_trans_is_estimate(cli, recipe, vowels, labels, normalised):
    source = f"ark:gunzip -c {vowels}/exp/tri/first_pass/{labels}.1.gz |"
    cli("estimate", *SMALL_PASS, f"--{labels}={source}", "data", "out")
    write_matrices("ark:feats", {key: value.astype("f4") for key, value in after_cmvn("data").items()})
    feats = ["ark:feats"] if normalised else ["--cmvn=scp:data/cmvn.scp", "scp:data/feats.scp"]
    options = [f"--input={labels}", "--spk2utt=ark:data/spk2utt", "--raw-trans=ark:raw"]
    cli("est-trans", *options, "exp", "lang", *feats, source, "ark:trans", "ark,t:warps")
    assert_same("out/trans.ark", "trans")
    assert_same("out/raw_trans.ark", "raw")
    stored = cli("est-trans", *options, "exp", "lang", "scp:data/feats.scp", source, "ark:x")
    assert "does not look mean-normalised" in stored.err
    assert [float(warp) for (warp,) in rows("warps").values()] == column("out").tolist()


def test_warp_to_trans(cli, recipe):
    cli("estimate", *SMALL_PASS, "--norm-type=none", "data", "out")
    cli("warp-to-trans", "--model-dir=exp", "--lang=lang", "ark:out/spk2warp", "ark:trans")
    assert_same("out/trans.ark", "trans", atol=1e-6)
    cli("warp-to-trans", "--method=lilt", "ark:echo a 0.9 |", "ark:plain")
    expected = warp_matrix(FrontEnd(use_energy=False), 0.9, method="lilt")
    np.testing.assert_allclose(matrices("ark:plain")["a"], np.c_[expected, np.zeros(13)], atol=1e-6)
    assert "key a: a warp must be" in cli("warp-to-trans", "ark:echo a 90 |", "ark:x", status=1).err


def test_with_normalised_variances_the_warp_is_conjugated(cli, recipe):
    Path("exp/cmvn_opts").write_text("--norm-vars=true")
    command = (
        "warp-to-trans",
        "--model-dir=exp",
        "--raw",
        "--normalize-var=false",
        "ark:echo fann 0.9 |",
        "ark:raw",
    )
    assert "--cmvn" in cli(*command, status=1).err
    cli(*command, "--cmvn=scp:data/cmvn.scp")
    centred, scaled = after_cmvn("data")["fann-2"], after_cmvn("data", norm_vars=True)["fann-2"]
    expected = centred @ warp_matrix(FrontEnd(use_energy=False), 0.9).T * (scaled.std(0) / centred.std(0))
    np.testing.assert_allclose(scaled @ matrices("ark:raw")["fann"][:, :-1].T, expected, atol=1e-3)


@pytest.mark.parametrize("system", ["tri", "lda"])
def test_make_lvtln_holds_the_matrices_that_estimate_searches(cli, in_vowels, tmp_path, system):
    cli("make-lvtln", "--lang=data/lang", f"exp/{system}", tmp_path / "lvtln")
    lvtln = read_lvtln(tmp_path / "lvtln")
    np.testing.assert_allclose(
        lvtln.matrices[lvtln.default_class], np.eye(lvtln.matrices.shape[1]), atol=1e-5
    )
    options = (
        "estimate",
        f"--ali-dir=exp/{system}/first_pass",
        "--lang=data/lang",
        "--max-utts=3",
        "data/female",
    )
    cli(*options, tmp_path / "direct")
    cli(*options, tmp_path / "file", "--lvtln", tmp_path / "lvtln")
    np.testing.assert_allclose(column(tmp_path / "file"), column(tmp_path / "direct"), atol=0.005)


@pytest.mark.slow
def test_real_kaldi_takes_what_we_write(kaldi, cli, recipe):
    cli("make-lvtln", "exp", "lvtln")
    estimate = f"gmm-est-lvtln-trans --logdet-scale=0 --spk2utt=ark:data/spk2utt exp/final.mdl lvtln {FEATS}"
    shell(f"{gpost_command(FEATS)} | {estimate} ark:- ark:/dev/null ark,t:warps")
    warps = {speaker: float(warp) for speaker, (warp,) in rows("warps").items()}
    assert warps == pytest.approx(PLANTED_WARPS, abs=0.025)
    cli("estimate", *SMALL_PASS, "data", "direct")
    assert list(warps.values()) == pytest.approx(column("direct"), abs=0.015)
    cli("estimate", *SMALL_PASS, "--method=cox", "data", "out")
    cli("apply", "data", "out", "new")
    transform = "transform-feats --utt2spk=ark:data/utt2spk"
    shell(f"{CMVN} | {transform} scp:out/raw_trans.scp ark:- ark:- | add-deltas ark:- ark:by_raw")
    shell(f"{transform} scp:out/trans.scp {FEATS} ark:by_trans")
    shell(f"{CMVN.replace('data/', 'new/')} | add-deltas ark:- ark:by_apply")
    assert_same("by_raw", "by_trans")
    assert_same("by_raw", "by_apply")
    cli("adapt-model", "out", "fann", "exp/final.mdl", "ours.mdl")
    shell("gmm-transform-means out/mean_trans.ark:5 exp/final.mdl theirs.mdl && gmm-copy ours.mdl copy.mdl")
    np.testing.assert_allclose(
        read_model("copy.mdl").mixtures.means, read_model("theirs.mdl").mixtures.means, atol=1e-4
    )


def test_real_kaldis_tuples_and_text_ubm_are_read(kaldi, lda_recipe):
    from kaldi_vtln.formats.kaldi.models import read_ubm

    Path("a.txt").write_text(TUPLES_MODEL.replace("<MEANS_INVVARS> [", "<MEANS_INVVARS> [\n"))
    ubm = "exp/final.dubm"
    shell(f"gmm-copy a.txt a.mdl && gmm-global-copy --binary=false {ubm} ubm.txt")
    assert read_model("a.mdl").transitions.pdf[1:].tolist() == [1, 0, 1, 2]
    np.testing.assert_allclose(read_ubm("ubm.txt").means, read_ubm(ubm).means, rtol=1e-4)


def test_install_local_keeps_a_users_edits(cli, tmp_path):
    cli("install-local", tmp_path)
    script = sorted((tmp_path / "local/vtln").glob("decode*.sh"))[0]
    assert os.access(script, os.X_OK)
    script.write_text("mine")
    assert "--force" in cli("install-local", tmp_path, status=1).err and script.read_text() == "mine"
