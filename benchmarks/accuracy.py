"""Word error rates of every route with default options, and how good the warps and matrices are."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import (
    AN4,
    OCEAN,
    TASKS,
    aligned,
    auc,
    by_model,
    column,
    first_pass,
    summary,
    table,
    voice,
    vtln,
    wer,
)

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.tables import read_archives
from kaldi_vtln.targets.voices import VOICES

# name: (target, options, archive)
ROUTES = {
    "reference": ("reference", [], "raw_trans"),
    "reference, `--per-utt`": ("reference", ["--per-utt"], "raw_trans"),
    "reference, `bli+cox`": ("reference", ["--method=bli+cox"], "raw_trans"),
    "reference, `bli+fmllr`": ("reference", ["--method=bli+fmllr"], "trans"),
    "built-in voice": ("voice", [], "raw_trans"),
    "the voice nearest the training data": ("nearest", [], "raw_trans"),
    "model": ("model", [], "trans"),
    "model, `--per-utt`": ("model", ["--per-utt"], "trans"),
    "model, `bli+fmllr`": ("model", ["--method=bli+fmllr"], "trans"),
    "model, `bli+fmllr`, by `raw_trans.ark`": ("model", ["--method=bli+fmllr"], "raw_trans"),
    "model, `bli+fmllr`, `--per-utt`": ("model", ["--method=bli+fmllr", "--per-utt"], "trans"),
    "model, `lilt+fmllr`": ("model", ["--method=lilt+fmllr"], "trans"),
    "first pass": ("first pass", [], "raw_trans"),
    "first pass, `lilt`": ("first pass", ["--method=lilt"], "raw_trans"),
    "first pass, `--per-utt`": ("first pass", ["--per-utt"], "raw_trans"),
    "first pass, `bli+cox`": ("first pass", ["--method=bli+cox"], "raw_trans"),
    "first pass, `lilt+cox`": ("first pass", ["--method=lilt+cox"], "raw_trans"),
    "first pass, `bli+fmllr`": ("first pass", ["--method=bli+fmllr"], "trans"),
    "first pass, `cox` on the features": ("first pass", ["--method=cox"], "raw_trans"),
    "first pass, `cox` on the means": ("first pass", ["--method=cox"], "mean_trans"),
    "first pass, `vote`": ("first pass", ["--search=vote"], "raw_trans"),
}
VARIANTS = [
    "--norm-type=none",
    "--norm-type=diag",
    "--normalize-var=false",
    "--merge-mixtures=false",
    "--merge-mixtures=false --num-iters=1",
    "--logdet-scale=1",
    "--warp-function=paper",
    "--method=cox --cox-features=inverse",
    "--lvtln=kaldi_outputs/lvtln/final.lvtln",
]


def reference(scratch: Path, task: str) -> str:
    """Trained on the data that the task's model was."""
    recipe, _, _, train = TASKS[task]
    path = scratch / Path(train).name
    if not path.exists():
        vtln(recipe, "train", train, path)
    return f"--vtln-dir={path}"


def nearest_voice(scratch: Path, task: str) -> str:
    """The built-in one against which the model's training speakers have the mean warp that is nearest 1."""
    recipe, _, _, train = TASKS[task]

    def distance(target: str) -> float:
        vtln(recipe, "estimate", target, train, scratch / "out")
        return abs(column(scratch / "out").mean() - 1)

    return min((f"--target={name}" for name in VOICES), key=distance)


def score(scratch: Path, task: str, options: list[str], ark: str) -> float:
    recipe, data, _, _ = TASKS[task]
    vtln(recipe, "estimate", *options, data, scratch / "out")
    return wer(task, scratch / f"out/{ark}.ark", *["--means"] * (ark == "mean_trans"))


def routes(scratch: Path, tasks: list[str], targets_wanted: list[str]) -> Iterator[list[object]]:
    kinds = {
        "reference": lambda task: [reference(scratch, task), f"--model-dir={TASKS[task][2]}"],
        "voice": lambda task: [voice(task), f"--model-dir={TASKS[task][2]}"],
        "nearest": lambda task: [nearest_voice(scratch, task)],
        "model": by_model,
        "first pass": first_pass,
    }
    yield ["no adaptation", *map(wer, tasks)]
    for name, (kind, options, ark) in ROUTES.items():
        if kind not in targets_wanted:
            continue
        targets = map(kinds[kind], tasks)
        yield [
            name,
            *(
                score(scratch, task, [*target, *options], ark)
                for task, target in zip(tasks, targets, strict=True)
            ),
        ]


def calibration(scratch: Path, recipe: Path, data: str, *target: str) -> list[float]:
    """The shares of utterances whose own warp is within one and two uncertainties of their speaker's."""
    vtln(recipe, "estimate", *target, "--warp-prior=0", data, scratch / "whole")
    vtln(recipe, "estimate", *target, "--warp-prior=0", "--per-utt", data, scratch / "each")
    whole = summary(scratch / "whole")["speakers"]
    truth = [whole[speaker]["warp"] for speaker in column(scratch / "each", "speaker")]
    errors = np.abs(column(scratch / "each") - truth) / column(scratch / "each", "uncertainty")
    return [float(np.mean(errors < limit)) for limit in (1, 2)]


def residuals(directory: Path) -> list[str]:
    (conf,) = directory.glob("*.conf")
    front_end = read_feature_conf(conf, conf.stem).front_end

    def centred(warp: float) -> np.ndarray:
        records = read_archives([directory / f"warp_{warp:.2f}.ark"], read_matrix)
        return np.concatenate([feats - feats.mean(0) for _, feats in records])

    plain, cells = centred(1), [directory.name]
    for method in ("bli", "lilt"):
        left = [
            np.square(plain @ warp_matrix(front_end, warp, method=method).T - centred(warp)).sum()
            / np.square(plain - centred(warp)).sum()
            for warp in (0.8, 0.9, 1.1, 1.2)
        ]
        cells.append(f"{min(left):.0%} to {max(left):.0%}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="children is the slow one"
    )
    kinds = list(dict.fromkeys(kind for kind, _, _ in ROUTES.values()))
    parser.add_argument("--targets", nargs="+", choices=kinds, default=kinds, help="the rows to measure")
    args = parser.parse_args()
    tasks = args.tasks
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        table("%WER", ["route", *(f"`{task}`" for task in tasks)], routes(scratch, tasks, args.targets))
        table(
            "%WER of `trans.ark` from the first pass",
            ["task", "options", "%WER"],
            (
                [
                    f"`{task}`",
                    f"`{options}`" * bool(options),
                    score(scratch, task, first_pass(task) + options.split(), "trans"),
                ]
                for task, options in [("female-lda", ""), *(("female", options) for options in VARIANTS)]
            ),
        )
        targets = {task: reference(scratch, task) for task in ("matched", "children")}
        table(
            "Women against men, with no target",
            ["data", "AUC"],
            ([n, f"{auc(scratch / n):.3f}"] for n in ("train", "adults")),
        )
        cases = [
            ("AN4 `test`, first pass", AN4, "data/test", *first_pass("matched")),
            ("AN4 `test`, reference", AN4, "data/test", targets["matched"]),
            ("`adults`, forced alignments", OCEAN, "data/adults", *aligned("exp/tri_adult_ali")),
            ("`children`, reference", OCEAN, "data/children", targets["children"]),
        ]
        table(
            "Uncertainty",
            ["data", "within 1", "within 2"],
            ([n, *calibration(scratch, *case)] for n, *case in cases),
        )
    front_ends = sorted(path for path in (AN4 / "kaldi_outputs/mfcc").iterdir() if path.is_dir())
    table(
        "Squared difference from truly warped features that is left",
        ["front end", "BLI", "LILT"],
        map(residuals, front_ends),
    )


if __name__ == "__main__":
    main()
