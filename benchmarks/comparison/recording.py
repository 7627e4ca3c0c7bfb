"""Run a scenario, and record all that it gives as plain values under names such as `summary.json/grid`."""

import logging
import os
import random
import re
import shlex
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from comparison.reading import flattened, read_file

TRANSFORM_ATTRIBUTES = (
    *("warp", "uncertainty", "frames", "gain", "flags", "at_limit", "fit", "band_hz", "fmllr_share"),
    *("mean", "level", "raw", "matrix", "trans", "audio_warp", "audio_method", "augments"),
)


class Outcome(NamedTuple):
    """This is what one scenario gave on one side."""

    values: dict[str, Any]  # arrays, numbers and texts
    failure: str = ""  # why the scenario did not end as it should
    cpu_seconds: float = 0.0


class Run:
    """A scenario acts through this. Whatever it writes under `out` is recorded, with what it gives `keep`."""

    def __init__(self, name: str, runner: "Runner") -> None:
        self.out, self.values, self._runner = Path("out", name), {}, runner
        self._commands = 0

    def output_of(self, name: str) -> Path:
        """Give the directory of another scenario, which is run first if need be."""
        if self._runner.outcome(name).failure:
            raise RuntimeError(f"this needs the scenario {name}, which failed")
        return Path("out", name)

    def command(self, line: str, status: int = 0) -> str:
        """Run `kaldi-vtln` with a line of arguments, check its exit status, and return what it prints.

        In the line, `@` stands for this scenario's directory, and `@name` for that of another.
        """
        from kaldi_vtln.cli.main import main

        line = re.sub(r"@([\w+-]*)", lambda name: str(self.output_of(name[1]) if name[1] else self.out), line)
        with captured(1) as printed, captured(2) as log:
            found = main(shlex.split(line))
        self._commands += 1
        self.keep(f"command {self._commands}", {"status": found, "printed": "\n".join(printed)})
        self.keep(f"command {self._commands}/log", warnings_in(log))
        if found != status:
            raise RuntimeError(
                f"`{line}` ended with status {found}, and not {status}:\n" + "\n".join(log[-5:])
            )
        log_to_stderr()
        return "\n".join(printed)

    def keep(self, name: str, value: Any) -> None:
        """Record an array, a number or a text, or nested lists and dictionaries of those."""
        self.values |= flattened(name, value)

    def keep_transforms(self, name: str, found: Any) -> None:
        """Record the documented attributes of a `Transform`, or of each one in a mapping."""
        if isinstance(found, Mapping):
            for key, transform in found.items():
                self.keep_transforms(f"{name}/{key}", transform)
        else:
            self.keep(name, {attribute: getattr(found, attribute) for attribute in TRANSFORM_ATTRIBUTES})

    @contextmanager
    def refused(self, name: str) -> Iterator[None]:
        """Check that a block raises `VtlnError`, and record its message."""
        from kaldi_vtln import VtlnError

        try:
            yield
        except VtlnError as error:
            self.keep(f"{name}/log", str(error))
        else:
            raise RuntimeError(f"{name} was not refused")


Scenario = Callable[[Run], object]


class Runner:
    """This runs each scenario at most once, in the current directory."""

    def __init__(self, scenarios: dict[str, Scenario]) -> None:
        self._scenarios = scenarios
        self._outcomes: dict[str, Outcome] = {}

    def outcome(self, name: str) -> Outcome:
        if name not in self._outcomes:
            self._outcomes[name] = self._run(name)
        return self._outcomes[name]

    def _run(self, name: str) -> Outcome:
        run, start, failure = Run(name, self), time.process_time(), ""
        run.out.mkdir(parents=True)
        random.seed(0)
        with captured(2) as log:
            log_to_stderr()
            try:
                self._scenarios[name](run)
                for path in sorted(run.out.rglob("*")):
                    if path.is_file():
                        run.keep(str(path.relative_to(run.out)), read_file(path))
            except (Exception, SystemExit):
                failure = traceback.format_exc(limit=-3)
        run.keep("log", warnings_in(log))
        return Outcome(run.values, failure, time.process_time() - start)


@contextmanager
def captured(descriptor: int) -> Iterator[list[str]]:
    """Give a list that, after the block, has the lines that any process wrote to stdout (1) or stderr (2)."""
    lines: list[str] = []
    stream = sys.stdout if descriptor == 1 else sys.stderr
    stream.flush()
    original = os.dup(descriptor)
    with tempfile.TemporaryFile() as file:
        os.dup2(file.fileno(), descriptor)
        try:
            yield lines
        finally:
            stream.flush()
            os.dup2(original, descriptor)
            os.close(original)
            file.seek(0)
            lines += file.read().decode(errors="replace").splitlines()


def log_to_stderr() -> None:
    """Send the package's warnings to stderr, undoing whatever a command did to its logger."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
    logger = logging.getLogger("kaldi_vtln")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.WARNING)


def warnings_in(log: list[str]) -> str:
    """Give the warnings and errors of a log, sorted because their order is no part of the result."""
    return "\n".join(sorted(line for line in log if line.startswith(("WARNING", "ERROR"))))


def scenarios_in(namespace: dict[str, Any], prefix: str) -> dict[str, Scenario]:
    """Collect a module's functions whose names start with `prefix`, naming them with hyphens."""
    return {name.replace("_", "-"): each for name, each in namespace.items() if name.startswith(prefix)}
