"""Reading results through code that the package does not share, and small recipe directories to spoil."""

import gzip
import json
import shutil
from pathlib import Path

import kaldi_native_io
import numpy as np

FIRST_PASS = ("--ali-dir=exp/tri_male/first_pass", "--lang=data/lang")
SMALL_PASS = ("--ali-dir=exp/ali", "--lang=lang")


def matrices(rspecifier):
    if isinstance(rspecifier, Path):
        rspecifier = f"{rspecifier.suffix[1:]}:{rspecifier}"
    with kaldi_native_io.SequentialFloatMatrixReader(rspecifier) as reader:
        return {key: np.array(value) for key, value in reader}


def write_matrices(wspecifier, table, writer=kaldi_native_io.FloatMatrixWriter):
    with writer(wspecifier) as write:
        for key, value in table.items():
            write[key] = value


def summary(out_dir):
    return json.loads((Path(out_dir) / "summary.json").read_text())


def column(out_dir, name="warp"):
    return np.array([facts[name] for facts in summary(out_dir)["speakers"].values()])


def rows(path):
    return {line.split()[0]: line.split()[1:] for line in Path(path).read_text().splitlines()}


def snapshot(directory):
    return {str(path): path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


def transform(matrix, feats):
    return feats @ matrix[:, :-1].T + matrix[:, -1]


def read_alignments(path):
    with kaldi_native_io.SequentialInt32VectorReader(f"ark:gunzip -c {path} |") as reader:
        return {key: list(value) for key, value in reader}


def write_alignments(path, table):
    text = "".join(f"{key} {' '.join(map(str, ids))} \n" for key, ids in table.items())
    Path(path).write_bytes(gzip.compress(text.encode()))


def subset(source, target, speakers, most=None):
    """A data directory of some speakers, with no cmvn.scp unless they keep all their utterances."""
    target.mkdir(parents=True)
    spk2utt = {speaker: rows(source / "spk2utt")[speaker][:most] for speaker in speakers}
    keys = {*speakers, *(utt for utts in spk2utt.values() for utt in utts)}
    for name in ("feats.scp", "utt2spk", "text", "wav.scp", "spk2gender", *["cmvn.scp"] * (most is None)):
        if (source / name).exists():
            lines = (source / name).read_text().splitlines(keepends=True)
            (target / name).write_text("".join(line for line in lines if line.split()[0] in keys))
    (target / "spk2utt").write_text("".join(f"{key} {' '.join(utts)}\n" for key, utts in spk2utt.items()))
    return target


def small_recipe(an4, root):
    """A writable recipe directory with three women, `tri_male` and its first pass."""
    for name, source in {
        "conf/mfcc.conf": "conf/mfcc.conf",
        "lang/phones/silence.csl": "data/lang/phones/silence.csl",
        "lang/phones.txt": "data/lang/phones.txt",
        "exp/final.mdl": "exp/tri_male/final.mdl",
        "exp/cmvn_opts": "exp/tri_male/cmvn_opts",
        "exp/ali/num_jobs": "exp/tri_male/first_pass/num_jobs",
        "mfcc/female.ark": "mfcc/female.ark",
        "mfcc/cmvn_female.ark": "mfcc/cmvn_female.ark",
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(an4 / source, root / name)
    (root / "audio").symlink_to(an4 / "audio")
    data = subset(an4 / "data/female", root / "data", ["fash", "fbbh", "fcaw"])
    alignments = read_alignments(an4 / "exp/tri_male/first_pass/ali.1.gz")
    write_alignments(root / "exp/ali/ali.1.gz", {key: alignments[key] for key in rows(data / "utt2spk")})
    return root


def replace_feats(table, data="data"):
    write_matrices(f"ark,scp:new.ark,{data}/feats.scp", table)
