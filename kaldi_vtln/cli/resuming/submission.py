"""A call of one of Kaldi's job runners, such as `run.pl` or `slurm.pl`, for only some of its jobs."""

import os
import re
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from kaldi_vtln.errors import VtlnError

_ARRAY = re.compile(r"(\w+)=(\d+)(?::(\d+))?")
_WORDS_OF_OPTION = {"-V": 1, "-pe": 3}  # any other has two
_MOST_SUBMISSIONS = 64  # at once to a queue, since each is a process that polls it; chosen by hand
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Submission:
    """The parts of a command line such as `slurm.pl --mem 2G JOB=1:4 log/a.JOB.log program ...`.

    Without an array, `variable` is empty and the one job has the number 0.
    """

    runner: list[str]
    options: list[str]
    variable: str
    numbers: range
    log: str
    command: list[str]

    @classmethod
    def parse(cls, runner: Sequence[str], arguments: Sequence[str]) -> "Submission":
        """Parse the arguments that a script gives to its `$cmd`, which is `runner`."""
        rest, variable, numbers = list(arguments), "", range(1)
        options: list[str] = []
        while rest:
            if rest[0].startswith("-"):
                count = _WORDS_OF_OPTION.get(rest[0], 2)
                options, rest = options + rest[:count], rest[count:]
            elif not variable and (array := _ARRAY.fullmatch(rest[0])):
                variable, numbers = array[1], range(int(array[2]), int(array[3] or array[2]) + 1)
                del rest[0]
            else:
                break
        if not runner or len(rest) < 2 or not numbers:
            given = " ".join([*runner, *arguments])
            raise VtlnError(f"expected a job runner, then [JOB=1:N] <log> <command>, not '{given}'")
        return cls(list(runner), options, variable, numbers, rest[0], rest[1:])

    def _recording_command(self, folder: Path, run: str) -> list[str]:
        """Put round the command the two that write its record. It stays as it is, for its log."""
        job = ["--print-args=false", str(folder), run]
        before, after = ["kaldi-vtln", "begin-job", *job], ["kaldi-vtln", "end-job", *job]
        statuses = ["$?", "${PIPESTATUS[*]}"]
        if self.variable and self.variable in " ".join([*before, *after, *statuses, "exit"]):
            return self.command  # the runner would put the job's number into those words too
        number = self.variable or "0"
        command = self.command[:-1] if self.command[-1] == ";" else self.command
        return [*before, number, "||", "exit", "1", ";", *command, ";", *after, number, *statuses]

    def _calls(self, numbers: Sequence[int], folder: Path, run: str) -> list[list[str]]:
        """Give the runner's command lines for these jobs: one array if they follow on, or else one each.

        Several arrays cannot be in a queue at once, as Kaldi names their scripts after the log without JOB.
        """
        start, command = [*self.runner, *self.options], self._recording_command(folder, run)
        if not self.variable:
            return [[*start, self.log, *command]]
        if numbers[-1] - numbers[0] + 1 == len(numbers):
            return [[*start, f"{self.variable}={numbers[0]}:{numbers[-1]}", self.log, *command]]
        return [
            [*start, f"{self.variable}={n}:{n}", self.log.replace(self.variable, str(n)), *command]
            for n in numbers
        ]

    def _most_at_once(self) -> int:
        """Give how many separate jobs may run together, as the runner would have limited an array."""
        limits = [
            int(value)
            for name, value in pairwise([*self.runner, *self.options])
            if name in ("--max-jobs-run", "-tc") and value.isdecimal()
        ]
        is_local = os.path.basename(self.runner[0]) == "run.pl"
        return max(1, min([*limits, (os.cpu_count() or 1) if is_local else _MOST_SUBMISSIONS]))

    def submit(self, numbers: Sequence[int], folder: Path, run: str) -> bool:
        """Run these jobs, whose ticket is in `folder` and names this `run`, and tell whether all succeeded.

        A failure does not stop the others, whose work a rerun can use. An interrupt is passed on to the
        runners, so that they take their jobs off the queue.
        """
        waiting, started = self._calls(numbers, folder, run), list[subprocess.Popen[bytes]]()
        try:
            for call in waiting:
                while sum(process.poll() is None for process in started) >= self._most_at_once():
                    time.sleep(_POLL_SECONDS)
                # A shell starts it, as in Kaldi's scripts, so that it needs no #! line.
                started.append(subprocess.Popen(["bash", "-c", '"$@"', "bash", *call]))
            statuses = [process.wait() for process in started]
            return not any(statuses)
        finally:
            for process in started:
                process.terminate()
