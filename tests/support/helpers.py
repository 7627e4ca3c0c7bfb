"""Reading results through code that the package does not share, and small recipe directories to spoil."""

import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import kaldi_native_io
import numpy as np
import soundfile
from scipy.signal import resample_poly

from kaldi_vtln.features.pipeline import Pipeline
from tests.support.constants import STORED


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


def warps(out):
    return {key: facts["warp"] for key, facts in summary(out)["speakers"].items()}


def read(path, kind="int16"):
    return soundfile.read(os.fsencode(path), dtype=kind)[0]


def save(path, samples, rate=16000, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(os.fsencode(path), resample_poly(samples, rate, 16000), rate, **options)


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


def textgrid(turns):
    """In Praat's long form, from rows of tier, start, end and label. Pauses are intervals too."""
    end, tiers = max(turn[2] for turn in turns), dict.fromkeys(turn[0] for turn in turns)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {end}"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, tier in enumerate(tiers, 1):
        own = {turn[1]: turn for turn in turns if turn[0] == tier}
        edges = sorted({0, end, *own, *(turn[2] for turn in own.values())})
        lines += [f"    item [{number}]:", '        class = "IntervalTier"', f'        name = "{tier}"']
        lines += ["        xmin = 0", f"        xmax = {end}", f"        intervals: size = {len(edges) - 1}"]
        for place, (first, last) in enumerate(pairwise(edges), 1):
            label = own[first][3].replace('"', '""') if first in own else ""
            lines += [f"        intervals [{place}]:", f"            xmin = {first}"]
            lines += [f"            xmax = {last}", f'            text = "{label}"']
    return "".join(f"{line} \n" for line in lines)


def put(files):
    """Text files by their paths, in folders that are made for them."""
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def rttm(recording, turns):
    """From rows of speaker, start and end."""
    return "".join(
        f"SPEAKER {recording} 1 {start:.3f} {end - start:.3f} <NA> <NA> {name} <NA> <NA>\n"
        for name, start, end, *_ in turns
    )


def after_cmvn(data, *, norm_means=True, norm_vars=False):
    """Give a data directory's features as `apply-cmvn` would."""
    stats, speakers, found = matrices(f"scp:{data}/cmvn.scp"), rows(f"{data}/utt2spk"), {}
    for key, feats in matrices(f"scp:{data}/feats.scp").items():
        sums = stats[speakers[key][0]].astype(float)
        mean, square = sums[:, :-1] / sums[0, -1]
        found[key] = (feats - mean * norm_means) / (np.sqrt(square - mean**2) if norm_vars else 1)
    return found


def deltas(feats):
    """Append deltas by the package's own pipeline, which features/test_pipeline.py holds to Kaldi's."""
    pipeline = Pipeline(feats.shape[1])
    return pipeline.expand(pipeline.splice(feats), np.arange(len(feats)))
