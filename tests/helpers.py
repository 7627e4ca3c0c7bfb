"""Reading results through code that the package does not share, and small recipe directories to spoil."""

import gzip
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import kaldi_native_io
import numpy as np

STORED = Path(__file__).resolve().parent / "data/kaldi"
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
    with kaldi_native_io.SequentialInt32VectorReader(f"ark:gunzip -c {shlex.quote(str(path))} |") as reader:
        return {key: list(value) for key, value in reader}


def write_alignments(path, table):
    text = "".join(f"{key} {' '.join(map(str, ids))} \n" for key, ids in table.items())
    Path(path).write_bytes(gzip.compress(text.encode()))


def transitions(system):
    """The phone's name and the pdf of each transition-id of a stored model, from `show-transitions`."""
    text = gzip.decompress((STORED / f"exp/{system}/transitions.txt.gz").read_bytes()).decode()
    phones, pdfs = [""], [-1]
    for phone, pdf, arcs in re.findall(r"phone = (\S+) .* pdf = (\d+)\n((?: Transition-id.*\n)+)", text):
        phones += [phone] * arcs.count("\n")
        pdfs += [int(pdf)] * arcs.count("\n")
    return np.array(phones), np.array(pdfs)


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


def small_recipe(vowels, root):
    """A writable recipe directory with the three women, the men's delta model and its first pass."""
    for name, source in {
        "conf/mfcc.conf": "conf/mfcc.conf",
        "lang/phones/silence.csl": "data/lang/phones/silence.csl",
        "lang/phones.txt": "data/lang/phones.txt",
        "exp/final.mdl": "exp/tri/final.mdl",
        "exp/cmvn_opts": "exp/tri/cmvn_opts",
        "exp/ali/num_jobs": "exp/tri/first_pass/num_jobs",
        "mfcc/female.ark": "mfcc/female.ark",
        "mfcc/cmvn_female.ark": "mfcc/cmvn_female.ark",
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(vowels / source, root / name)
    (root / "audio").symlink_to(vowels / "audio")
    shutil.copytree(vowels / "data/female", root / "data")
    write_alignments(root / "exp/ali/ali.1.gz", read_alignments(vowels / "exp/tri/first_pass/ali.1.gz"))
    return root


def train_on_men(corpus, out):
    """`train --search=hierarchical` on a corpus's `data/male`. Its UBM is that of a plain `train`."""
    command = [sys.executable, "-m", "kaldi_vtln", "train", "--search=hierarchical", "data/male", out]
    subprocess.run(command, cwd=corpus, check=True)
    return out


def replace_feats(table, data="data"):
    write_matrices(f"ark,scp:new.ark,{data}/feats.scp", table)
