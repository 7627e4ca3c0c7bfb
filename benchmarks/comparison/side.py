"""Run scenarios on one version of the package. `compare_commits.py` starts this in an empty directory.

usage: python -m comparison.side <code-dir> <results-dir> <network or ""> <scenario>...
"""

import pickle
import sys
import time
import warnings
from pathlib import Path

from comparison import command_scenarios, lhotse_scenarios, python_scenarios
from comparison.inputs import make_inputs
from comparison.recording import Runner, Scenario


def all_scenarios(network: str) -> dict[str, Scenario]:
    """Give every scenario by its name. Those that need a network are there only if one is named."""
    scenarios = command_scenarios.SCENARIOS | python_scenarios.SCENARIOS | lhotse_scenarios.SCENARIOS
    if network:
        scenarios |= command_scenarios.with_network(network)
    return scenarios


def check_imports(code: Path) -> None:
    """Stop if any module of the package came from elsewhere, as it can where there is an editable install."""
    import kaldi_vtln

    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None) if name.split(".")[0] == kaldi_vtln.__name__ else None
        if file and not Path(file).is_relative_to(code):
            sys.exit(f"{name} was imported from {file}, and not from {code}")


def main(code: str, results: str, network: str, *names: str) -> None:
    check_imports(Path(code))
    warnings.simplefilter("error", RuntimeWarning)
    make_inputs()
    runner = Runner(all_scenarios(network))
    for name in names:
        outcome = runner.outcome(name)
        check_imports(Path(code))
        unfinished = Path(results, f"{name}.unfinished")
        unfinished.write_bytes(pickle.dumps(outcome))
        unfinished.replace(Path(results, f"{name}.pickle"))
    print(f"that took {time.process_time():.0f} s of CPU", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
