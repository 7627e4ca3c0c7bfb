"""Compare what two versions of the package give, on every route, target, method and search.

    python benchmarks/compare_commits.py b4cd9f5                    # against this working tree
    python benchmarks/compare_commits.py b4cd9f5 HEAD --cache DIR   # a commit is run only once
    python benchmarks/compare_commits.py b4cd9f5 ../other --only 'lhotse|stream'
    python benchmarks/compare_commits.py b4cd9f5 --network hf:facebook/wav2vec2-base-960h

Each side is a commit, or a directory that holds `kaldi_vtln/`. It is copied as the run starts, so you may go
on editing, and is driven only through the commands and the public names. The speech comes from the reference
corpora. The script also needs lhotse, and Kaldi's programs on PATH.

A line for each scenario gives the largest difference of each kind. The exit status is 1 if one is beyond its
limit in `comparison/differences.py`, if a result is lost, or if a scenario fails on either side. A changed
message and an added result are shown as notes. With `--strict`, all but identical results fail.

To add a scenario, add a line to `comparison/command_scenarios.py` or a function to one of its neighbours.
"""

import argparse
import hashlib
import importlib.metadata
import io
import os
import pickle
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from common import SHARED
from comparison.differences import compare, describe
from comparison.recording import Outcome
from comparison.side import all_scenarios

BENCHMARKS = Path(__file__).resolve().parent
ROOT = BENCHMARKS.parent
LIBRARIES = ("numpy", "scipy", "soundfile", "lhotse", "torch")


def git(*arguments: str) -> bytes:
    """Run git on the repository that holds this script, and return what it prints."""
    done = subprocess.run(["git", "-C", str(ROOT), *arguments], capture_output=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)} failed; give a commit or a directory\n{done.stderr.decode()}")
    return done.stdout


def copy_code(side: str, destination: Path) -> str | None:
    """Put a side's package into `destination`. Return its commit, or None if the side is a directory."""
    if (package := Path(side, "kaldi_vtln")).is_dir():
        shutil.copytree(package, destination / "kaldi_vtln", ignore=shutil.ignore_patterns("__pycache__"))
        return None
    commit = git("rev-parse", "--verify", f"{side}^{{commit}}").decode().strip()
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "kaldi_vtln"))) as archive:
        archive.extractall(destination, filter="data")
    return commit


def conditions_digest() -> str:
    """Hash what a commit's results depend on besides its code: the scenarios, and the libraries' versions."""
    digest = hashlib.sha256(repr([sys.version, *map(importlib.metadata.version, LIBRARIES)]).encode())
    for path in sorted(BENCHMARKS.glob("comparison/*.py")):
        if path.name != "differences.py":
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def load_outcome(results: Path, name: str) -> Outcome:
    """Read a scenario's outcome. One that was never written counts as a failure."""
    if not (path := results / f"{name}.pickle").exists():
        return Outcome({}, failure="the process ended before this scenario did")
    return pickle.loads(path.read_bytes())


def run_side(side: str, scratch: Path, results: Path, names: list[str], network: str) -> None:
    """Run in one process those scenarios that `results` lacks, on the code that is in `scratch`."""
    if not (missing := [name for name in names if load_outcome(results, name).failure]):
        return
    print(f"running {len(missing)} scenarios on {side}", file=sys.stderr, flush=True)
    results.mkdir(parents=True, exist_ok=True)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(scratch / "code"), str(BENCHMARKS)]),
        "KALDI_VTLN_SHARED": str(SHARED.resolve()),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "LC_ALL": "C.UTF-8",
    }
    (scratch / "recipe").mkdir()
    command = [sys.executable, "-m", "comparison.side", scratch / "code", results, network, *missing]
    if status := subprocess.run(command, cwd=scratch / "recipe", env=environment).returncode:
        sys.exit(f"the process that ran {side} ended with status {status}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("old", help="a commit or a directory")
    parser.add_argument("new", nargs="?", default=str(ROOT), help="the same (default: this working tree)")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep each commit's results here")
    parser.add_argument("--only", default="", metavar="PATTERN", help="a regular expression for the names")
    parser.add_argument("--network", default="", metavar="hf:NAME", help="also run --search=confidence")
    parser.add_argument("--strict", action="store_true", help="fail on any difference or note")
    parser.add_argument("--quiet", action="store_true", help="leave out the scenarios that are identical")
    parser.add_argument("--list", action="store_true", help="print the scenarios' names, and stop")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    names = [name for name in all_scenarios(arguments.network) if re.search(arguments.only, name)]
    if not names:
        sys.exit(f"no scenario matches {arguments.only!r}; see --list")
    if arguments.list:
        print("\n".join(names))
        return 0
    if not SHARED.is_dir():
        sys.exit(f"{SHARED} is missing; set KALDI_VTLN_SHARED to the directory of reference corpora")
    if not shutil.which("compute-mfcc-feats"):
        sys.exit("Kaldi's programs make the inputs; put them on PATH, as .ci/run does")

    with tempfile.TemporaryDirectory(prefix="compare-commits-") as temporary:
        sides = {
            Path(temporary, "old").resolve(): arguments.old,
            Path(temporary, "new").resolve(): arguments.new,
        }
        commits = {scratch: copy_code(side, scratch / "code") for scratch, side in sides.items()}
        results = []
        for scratch, side in sides.items():
            if arguments.cache and (commit := commits[scratch]):
                results.append(arguments.cache.resolve() / f"{commit[:12]}-{conditions_digest()}")
            else:
                results.append(scratch / "results")
            run_side(side, scratch, results[-1], names, arguments.network)
        comparisons = {name: compare(*(load_outcome(each, name) for each in results)) for name in names}

    for name, comparison in comparisons.items():
        if not (arguments.quiet and comparison.is_identical):
            print(describe(name, comparison))
    different = [name for name, each in comparisons.items() if each.faults]
    noted = [name for name, each in comparisons.items() if each.notes]
    identical = sum(each.is_identical for each in comparisons.values())
    print(
        f"\n{len(names)} scenarios, {sum(each.count for each in comparisons.values())} values: "
        f"{identical} identical, {len(different)} different, {len(noted)} with notes"
    )
    return int(bool(different or (arguments.strict and identical < len(names))))


if __name__ == "__main__":
    sys.exit(main())
