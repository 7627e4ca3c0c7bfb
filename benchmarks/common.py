"""What the benchmarks share: the reference corpora, the program, and tables."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

SHARED = Path(os.environ.get("KALDI_VTLN_SHARED", Path(__file__).resolve().parents[2] / "shared"))
AN4, OCEAN = SHARED / "an4", SHARED / "speechocean762"
PROGRAM = [sys.executable, "-m", "kaldi_vtln"]
# wer.py's tasks: recipe directory, test data, model, training data
TASKS = {
    "female": (AN4, "data/female", "exp/tri_male", "data/male"),
    "female-lda": (AN4, "data/female", "exp/lda_male", "data/male"),
    "matched": (AN4, "data/test", "exp/tri_all", "data/train"),
    "children": (OCEAN, "data/children", "exp/tri_adult", "data/adults"),
}
# For gmm-latgen-faster: the search of wer.py, and next to no lattice.
SEARCH = "--beam=11 --max-active=700 --lattice-beam=0.5 --acoustic-scale=0.0588 --allow-partial=true"


def run(command: Sequence[object], cwd: Path) -> str:
    if not SHARED.is_dir():
        sys.exit(f"{SHARED} is missing; set KALDI_VTLN_SHARED to the directory of reference corpora")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def vtln(recipe: Path, *arguments: object) -> None:
    run([*PROGRAM, *arguments], recipe)


def aligned(directory: str) -> list[str]:
    return [f"--ali-dir={directory}", "--lang=data/lang"]


def first_pass(task: str) -> list[str]:
    return aligned(f"{TASKS[task][2]}/first_pass")


def by_model(task: str) -> list[str]:
    return ["--target=model", f"--model-dir={TASKS[task][2]}", "--lang=data/lang"]


def voice(task: str) -> str:
    """The built-in one that is like the model's training data."""
    return "--target=men" if TASKS[task][3] == "data/male" else "--target=adults"


def wer(task: str, *arguments: object) -> float:
    return float(re.findall(r"%WER (\S+)", run([sys.executable, "wer.py", task, *arguments], SHARED))[0])


def summary(out_dir: Path) -> dict:
    return json.loads((out_dir / "summary.json").read_text())


def column(out_dir: Path, name: str = "warp") -> np.ndarray:
    return np.array([facts[name] for facts in summary(out_dir)["speakers"].values()])


def auc(out_dir: Path) -> float:
    """The chance that a woman's warp is below a man's."""
    warps, sexes = column(out_dir), column(out_dir, "sex")
    return float(np.mean(np.sign(warps[sexes == "m"] - warps[sexes == "f", None]) + 1) / 2)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
