"""CPU time of whole processes, ours beside Kaldi's, on speechocean762. Needs Kaldi on PATH."""

import argparse
import compileall
import resource
import shlex
import shutil
import sys
import tempfile
import time
from pathlib import Path

from common import AN4, OCEAN, PROGRAM, SEARCH, TASKS, aligned, by_model, run, table, vtln

import kaldi_vtln

DATA, ALI = "data/adults", "exp/tri_adult_ali"
CMVN = f"apply-cmvn --utt2spk=ark:{DATA}/utt2spk scp:{DATA}/cmvn.scp scp:{DATA}/feats.scp ark:-"
FEATS = f"'ark,s,cs:{CMVN} | add-deltas ark:- ark:- |'"
LVTLN = shlex.quote(str(AN4 / "kaldi_outputs/lvtln/final.lvtln"))  # 41 warps; their values do not matter here
SPK2UTT = f"--spk2utt=ark:{DATA}/spk2utt"
ONLY_READ = f"""
from pathlib import Path
from kaldi_vtln.kaldi import models, records, tables
models.read_model(Path("{ALI}/final.mdl"))
for _ in tables.read_archives([Path("{ALI}/ali.1.gz")], records.read_integers): pass
for _ in tables.read_in_order("scp:{DATA}/feats.scp", records.read_matrix): pass
"""


def seconds(command: list[object] | str, repeats: int) -> tuple[float, float]:
    """The least CPU time (user and system, children included) and wall time of some runs."""
    command = ["bash", "-o", "pipefail", "-c", command] if isinstance(command, str) else command
    cpu, wall = [], []
    for _ in range(repeats):
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        run(command, OCEAN)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        wall.append(time.perf_counter() - start)
        cpu.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(cpu), min(wall)


def kaldi_estimate(options: str, out: str) -> str:
    return (
        f"ali-to-post 'ark:gunzip -c {ALI}/ali.1.gz |' ark:- | "
        f"weight-silence-post 0 1 {ALI}/final.mdl ark:- ark:- | "
        f"gmm-post-to-gpost {ALI}/final.mdl {FEATS} ark:- ark:- | "
        f"gmm-est-lvtln-trans --logdet-scale=0 {options} {ALI}/final.mdl {LVTLN} {FEATS} "
        f"ark,s,cs:- ark:{out}/trans"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="runs of each quick command; the best counts")
    repeats = parser.parse_args().repeats
    if not shutil.which("gmm-est-lvtln-trans"):
        sys.exit("Kaldi's binaries are not on PATH")
    compileall.compile_dir(Path(kaldi_vtln.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as scratch:
        out, ubm = shlex.quote(scratch), shlex.quote(str(AN4 / "kaldi_outputs/ubm/final.dubm"))
        estimate = [*PROGRAM, "estimate", "--num-threads=1", DATA, f"{scratch}/out"]
        reference = f"--vtln-dir={scratch}/reference"
        vtln(OCEAN, "train", DATA, f"{scratch}/reference")
        kaldi_ubm = (
            f"gmm-global-get-post --n=15 {ubm} {FEATS} ark:- | gmm-global-est-lvtln-trans --logdet-scale=0 "
            f"{SPK2UTT} {ubm} {LVTLN} {FEATS} ark,s,cs:- ark:{out}/trans"
        )
        kaldi_apply = (
            f"{CMVN} | transform-feats --utt2spk=ark:{DATA}/utt2spk ark:{out}/reference/raw_trans.ark ark:- "
            f"ark,scp:{out}/feats.ark,{out}/feats.scp"
        )
        system, children = TASKS["children"][2], FEATS.replace(DATA, "data/children")
        kaldi_fmllr = (
            f"gmm-latgen-faster {SEARCH} {system}/final.mdl {system}/graph/HCLG.fst {children} ark:/dev/null "
            "ark:/dev/null ark:- | ali-to-post ark:- ark:- | "
            f"weight-silence-post 0 1 {system}/final.mdl ark:- ark:- | "
            f"gmm-est-fmllr --spk2utt=ark:data/children/spk2utt {system}/final.mdl {children} "
            f"ark,s,cs:- ark:{out}/trans"
        )
        fmllr = [*by_model("children"), "--method=bli+fmllr", "data/children", f"{scratch}/out"]
        jobs = [
            ("per speaker", [*estimate, *aligned(ALI)], kaldi_estimate(SPK2UTT, out), repeats),
            ("per utterance", [*estimate, *aligned(ALI), "--per-utt"], kaldi_estimate("", out), 1),
            ("reference; Kaldi does one estimate", [*estimate, reference], kaldi_ubm, repeats),
            (
                "the same, ours with `--num-iters=1`",
                [*estimate, reference, "--num-iters=1"],
                kaldi_ubm,
                repeats,
            ),
            (
                "`apply`",
                [*PROGRAM, "apply", DATA, f"{scratch}/reference", f"{scratch}/data"],
                kaldi_apply,
                repeats,
            ),
            (
                "`--target=model`, `bli+fmllr`; Kaldi decodes first",
                [*PROGRAM, "estimate", *fmllr],
                kaldi_fmllr,
                1,
            ),
        ]

        def beside_kaldi():
            for name, ours, theirs, their_repeats in jobs:
                mine, kaldi = seconds(ours, repeats)[0], seconds(theirs, their_repeats)[0]
                yield name, mine, kaldi, f"{kaldi / mine:.1f}"

        table("CPU seconds", ["job", "ours", "Kaldi", "ratio"], beside_kaldi())
        train = [*PROGRAM, "train", DATA, f"{scratch}/reference"]
        alone = [
            ("start Python and import numpy", [sys.executable, "-c", "import numpy"], repeats),
            ("only read the model, alignments and features", [sys.executable, "-c", ONLY_READ], repeats),
            ("`train`", train, 1),
            ("`train --num-threads=2`", [*train, "--num-threads=2"], 1),
            ("`estimate --vtln-dir`", [*estimate, reference], repeats),
            ("`estimate --vtln-dir --num-threads=2`", [*estimate, reference, "--num-threads=2"], repeats),
        ]
        table("Seconds", ["job", "CPU", "wall"], ((name, *seconds(*job)) for name, *job in alone))


if __name__ == "__main__":
    main()
