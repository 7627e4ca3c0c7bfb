"""The model as the target, and fMLLR, beside Kaldi's own adaptation. Needs Kaldi and flac on PATH."""

import argparse
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import AN4, SEARCH, TASKS, by_model, run, table, vtln, wer

AMOUNTS = (1, 2, 5, 0)  # of each speaker's utterances; 0 for all
WARPS = np.linspace(0.7, 1.3, 31).round(2)


class Kaldi:
    """Kaldi's programs on one task, with silence at weight 0. Each estimate returns its archive's path."""

    def __init__(self, task: str, scratch: Path) -> None:
        self.recipe, self.data, self.system, self.train = TASKS[task]
        self.scratch, self.model = scratch, f"{self.system}/final.mdl"
        self.dir = shlex.quote(str(scratch))
        is_lda = (self.recipe / self.system / "final.mat").exists()
        splice = "splice-feats --left-context=3 --right-context=3 ark:- ark:-"
        last = f"{splice} | transform-feats {self.system}/final.mat" if is_lda else "add-deltas"
        self.expand = f"{last} ark:- ark:-"
        self.speakers = f"--spk2utt=ark:{self.dir}/spk2utt"
        self.first_pass = f"'ark:gunzip -c {self.system}/first_pass/ali.1.gz |'"

    def shell(self, command: str, recipe: Path | None = None) -> str:
        return run(["bash", "-o", "pipefail", "-ec", command], recipe or self.recipe)

    def features(self, data: str, script: str) -> str:
        return (
            f"apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{script} ark:- | {self.expand}"
        )

    def use(self, amount: int) -> None:
        """Adapt on each speaker's first utterances."""
        lines = (self.recipe / self.data / "spk2utt").read_text().splitlines()
        kept = [line.split()[: amount + 1 if amount else None] for line in lines]
        (self.scratch / "spk2utt").write_text("".join(" ".join(row) + "\n" for row in kept))
        keys = {key for row in kept for key in row[1:]}
        script = (self.recipe / self.data / "feats.scp").read_text().splitlines(keepends=True)
        (self.scratch / "feats.scp").write_text("".join(line for line in script if line.split()[0] in keys))
        self.shell(f"{self.features(self.data, f'{self.dir}/feats.scp')} > {self.dir}/feats")

    def feats(self, trans: str = "") -> str:
        plain = f"ark:{self.dir}/feats"
        moved = f"transform-feats --utt2spk=ark:{self.data}/utt2spk ark:{self.dir}/{trans} {plain} ark:- |"
        return shlex.quote(f"ark:{moved}") if trans else plain

    def posteriors(self, ali: str) -> str:
        """In a file, because a reader that needs only some of them would break a pipe."""
        post = f"ark:{self.dir}/post"
        self.shell(f"ali-to-post {ali} ark:- | weight-silence-post 0 1 {self.model} ark:- {post}")
        return post

    def gaussians(self, ali: str, trans: str = "") -> str:
        return f"gmm-post-to-gpost {self.model} {self.feats(trans)} {self.posteriors(ali)} ark:-"

    def decode(self, trans: str) -> str:
        graph, ali = f"{self.system}/graph/HCLG.fst", f"ark:{self.dir}/ali"
        self.shell(
            f"gmm-latgen-faster {SEARCH} {self.model} {graph} {self.feats(trans)} "
            f"ark:/dev/null ark:/dev/null {ali}"
        )
        return ali

    def train_lvtln(self) -> None:
        """On 100 utterances of AN4. speechocean762 is stored without audio, and has the same front end."""
        source = self.train if self.recipe == AN4 else "data/train"
        waves = (AN4 / source / "wav.scp").read_text().splitlines(keepends=True)
        (self.scratch / "wav.scp").write_text("".join(waves[:: len(waves) // 100][:100]))

        def warped(warp: float) -> str:
            mfcc = f"compute-mfcc-feats --config=conf/mfcc.conf --vtln-warp={warp} ark:{self.dir}/waves ark:-"
            return f"{mfcc} | apply-cmvn-sliding --center --cmn-window=10000 ark:- ark:- | {self.expand}"

        lvtln = f"{self.dir}/final.lvtln"
        commands = [
            f"wav-copy scp:{self.dir}/wav.scp ark:{self.dir}/waves",
            f"{warped(1.0)} > {self.dir}/plain",
            f"gmm-init-lvtln --dim=$(feat-to-dim ark:{self.dir}/plain -) "
            f"--num-classes={len(WARPS)} --default-class={len(WARPS) // 2} {lvtln}",
        ]
        commands += [
            f"{warped(warp)} | gmm-train-lvtln-special --warp={warp} --normalize-var=true "
            f"{index} {lvtln} {lvtln} ark:{self.dir}/plain ark:-"
            for index, warp in enumerate(WARPS)
        ]
        self.shell("\n".join(commands), AN4)

    def train_basis(self) -> None:
        """From each training utterance, as Kaldi's recipes do."""
        feats = shlex.quote(f"ark,s,cs:{self.features(self.train, f'{self.train}/feats.scp')} |")
        posteriors = self.posteriors(f"'ark:gunzip -c {self.system}_ali/ali.1.gz |'")
        self.shell(
            f"gmm-post-to-gpost {self.model} {feats} {posteriors} ark:- | "
            f"gmm-basis-fmllr-accs-gpost {self.model} {feats} ark,s,cs:- {self.dir}/accs; "
            f"gmm-basis-fmllr-training {self.model} {self.dir}/basis {self.dir}/accs"
        )

    def _estimate(self, program: str, models: str, ali: str, trans: str) -> str:
        """Of the plain features, with the posteriors that they have after `trans`."""
        self.shell(
            f"{self.gaussians(ali, trans)} | {program} {self.speakers} {self.model} {models} {self.feats()} "
            f"ark:- ark:{self.dir}/new; mv {self.dir}/new {self.dir}/trans"
        )
        return "trans"

    def lvtln_then_fmllr(self) -> str:
        trans = ""
        for _ in range(3):
            trans = self._estimate(
                "gmm-est-lvtln-trans --logdet-scale=0", f"{self.dir}/final.lvtln", self.first_pass, trans
            )
        posteriors = self.posteriors(self.decode(trans))
        self.shell(
            f"gmm-est-fmllr {self.speakers} {self.model} {self.feats(trans)} {posteriors} ark:- | "
            f"compose-transforms --b-is-affine=true ark:- ark:{self.dir}/{trans} ark:{self.dir}/both"
        )
        return "both"

    def iterated(self, program: str, models: str = "") -> str:
        """Three estimates, each from a new decode."""
        trans = self._estimate(program, models, self.first_pass, "")
        for _ in range(2):
            trans = self._estimate(program, models, self.decode(trans), trans)
        return trans

    def ours(self, amount: int, *options: str) -> str:
        vtln(self.recipe, "estimate", f"--max-utts={amount}", *options, self.data, self.scratch / "out")
        return "out/trans.ark"


def rows(task: str, scratch: Path, with_kaldi: bool) -> Iterator[list[object]]:
    kaldi, full = Kaldi(task, scratch), "--method=bli+fmllr"

    def second_pass(amount: int) -> str:
        ali = kaldi.decode(kaldi.ours(amount, *by_model(task), full))
        return kaldi.ours(amount, f"--ali-dir={kaldi.system}", "--lang=data/lang", f"--ali={ali}", full)

    routes = {
        ("`--target=model`", 0): lambda amount: kaldi.ours(amount, *by_model(task)),
        ("that, `bli+fmllr`", 0): lambda amount: kaldi.ours(amount, *by_model(task), full),
        ("that, a decode, `bli+fmllr` again", 1): second_pass,
    }
    theirs = {
        ("Kaldi: LVTLN, then fMLLR", 2): lambda _: kaldi.lvtln_then_fmllr(),
        ("Kaldi: fMLLR, iterated", 3): lambda _: kaldi.iterated("gmm-est-fmllr-gpost"),
        ("Kaldi: basis fMLLR, iterated", 3): lambda _: kaldi.iterated(
            "gmm-est-basis-fmllr-gpost", f"{kaldi.dir}/basis"
        ),
    }
    if with_kaldi:
        kaldi.train_lvtln()
        kaldi.train_basis()
        routes |= theirs
    for (name, decodes), route in routes.items():
        cells = []
        for amount in AMOUNTS:
            kaldi.use(amount)
            cells.append(wer(task, scratch / route(amount)))
        yield [name, decodes, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="children is the slow one"
    )
    parser.add_argument("--only-ours", action="store_true", help="leave out Kaldi's rows, which are slow")
    args = parser.parse_args()
    if not shutil.which("gmm-est-basis-fmllr-gpost"):
        sys.exit("Kaldi's binaries are not on PATH")
    for task in args.tasks:
        with tempfile.TemporaryDirectory() as scratch:
            header = ["route", "decodes first", *(amount or "all" for amount in AMOUNTS)]
            table(
                f"%WER on `{task}`, by utterances of each speaker",
                list(map(str, header)),
                rows(task, Path(scratch), not args.only_ours),
            )


if __name__ == "__main__":
    main()
