"""The record of a finished job: its command, the digests of what it read, and the files that it wrote.

A job writes its own record as its last act, so one that is killed has none. When a stage runs again, a job
whose record still holds gets its files back in place of a run. The scripts round it, Kaldi's included, then
go on as if it had run, although they delete or overwrite such files as they go.

A store is a directory of records. It has a folder for each `Ticket`, and in that one for each job's number.
"""

import hashlib
import os
import re
import secrets
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from kaldi_vtln import __version__
from kaldi_vtln.cli.resuming.digests import Digests, Stamp, write_json
from kaldi_vtln.cli.resuming.named_files import (
    files_of_directory,
    files_of_systems,
    options_from_configs,
    paths_in,
    with_what_they_name,
)
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.text import words
from kaldi_vtln.user_edits import link_or_copy, read_record

_TICKET_FILE = "ticket.json"
_INNER_STORE = "jobs"  # in a step's folder
_DOUBT_FILE = "doubtful"  # in the folder of a job that ended well, but may have left out some of its work
# A job can end well although a program that it read from or wrote to failed: Kaldi only warns of that, and
# ours skip the utterance. These words in a log show such a failure, whose cause may pass, as a full disk's or
# a network's does. Kaldi's statuses 13 and 36096 are SIGPIPE, which only means that the reader had enough.
_HIDDEN_FAILURE = re.compile(
    rb"failed with status|had nonzero return status (?!(13|36096)\b)|\b(ERROR|ASSERTION_FAILED) \("
    rb"|\b(Killed|Terminated)\b|Segmentation fault|Bus error|bad_alloc|Traceback \(most recent"
    rb"|(command|:) not found|Input/output error|Stale file handle|Cannot allocate memory"
    rb"|No space left on device|Disk quota exceeded|Too many open files"
)
_NO_RESULTS = re.compile(r"log|q|split\d+(utt)?|\..*")  # the names of such folders
# Kaldi's scripts write over some of their jobs' files in place, which would spoil a hard link. So a file is
# copied unless it has this size. Chosen by hand, to be above that of a GMM.
_LINKED_BYTES = 2**27


@dataclass(frozen=True)
class Ticket:
    """What is known of a job, or of an array of them, before it runs. A whole script of Kaldi's is a *step*.

    Attributes:
        command: The words of the shell command.
        root: The stage's output directory. Only files there, or in a sibling such as `<root>.si`, can be a
            job's outputs.
        log: The path of its log, or of a step's directory of logs. This tells it from other tickets.
        variable: The text that stands for a job's number in the other fields, such as JOB, if any.
        reads: Paths that it reads without naming them, with spaces between.
        unread: Directories that it names, and of which it reads only what `reads` has.
        writes: Directories in which it writes files without naming them.
        is_guarded: Whether the command checks those files for a user's edits. They are then never replaced
            from the record.
        is_step: Whether it is a step, and so reads the files of all jobs.
        run: A random name for this run of the stage. It tells its jobs from those of a run that was killed,
            which may still be on the queue.
    """

    command: list[str]
    root: str
    log: str
    variable: str = ""
    reads: str = ""
    unread: str = ""
    writes: str = ""
    is_guarded: bool = False
    is_step: bool = False
    run: str = field(default_factory=lambda: secrets.token_hex(8))

    def save(self, store: Path) -> Path:
        """Put the ticket in a store, and give its folder."""
        folder = store / hashlib.sha256(os.fsencode(os.path.normpath(self.log))).hexdigest()[:16]
        write_json(folder / _TICKET_FILE, asdict(self))
        return folder

    @classmethod
    def load(cls, folder: Path) -> "Ticket":
        """Read the ticket in a folder that `save` gave."""
        try:
            return cls(**read_record(folder / _TICKET_FILE))
        except TypeError:
            raise VtlnError(
                f"{folder} does not describe a job; run the stage again, with the same version of "
                "kaldi-vtln and the same files on every machine"
            ) from None


def inner_store(step_folder: Path) -> Path:
    """Give the store for the jobs of a step."""
    return step_folder / _INNER_STORE


def forget_jobs_above(folder: Path, last: int) -> None:
    """Remove the records of an earlier run that had more jobs."""
    for job in folder.iterdir():
        if job.name.isdecimal() and int(job.name) > last:
            shutil.rmtree(job)


def _results_below(directory: str) -> Iterator[str]:
    """Yield the files below a directory, without logs, splits and what the stages keep for themselves."""
    for parent, folders, names in os.walk(directory):
        folders[:] = [name for name in folders if not _NO_RESULTS.fullmatch(name)]
        yield from (os.path.join(parent, name) for name in names if not name.endswith(".log"))


def _transfer(source: str, destination: str, *, by_link: bool) -> None:
    """Replace a file with a copy of another, or with a hard link to it. A symbolic link stays one."""
    Path(destination).unlink(missing_ok=True)
    if by_link or os.path.islink(source) or os.path.getsize(source) >= _LINKED_BYTES:
        link_or_copy(Path(source), Path(destination))
    else:
        Path(destination).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, destination)


class Job:
    """One job of the ticket in `folder`. A job that is not in an array has the number 0."""

    def __init__(self, folder: Path, number: int) -> None:
        self._ticket = ticket = Ticket.load(folder)
        self._command, self._reads, writes, self._log = (
            text.replace(ticket.variable, str(number)) if ticket.variable else text
            for text in (" ".join(ticket.command), ticket.reads, ticket.writes, ticket.log)
        )
        self._writes = [str(Path(directory)) for directory in words(writes)]
        self._own = folder / str(number)
        self._record_file, self._start_file = self._own / "record.json", self._own / "start.json"
        self._digests = Digests(folder.parent / "digests" / f"{number}.json")

    def _identity(self) -> list[str]:
        """Give what must be the same in a rerun, besides the inputs. An scp holds the current directory."""
        return [__version__, os.getcwd(), self._command]

    def _kept(self, index: int) -> str:
        """Give the path at which the record keeps one of its outputs."""
        return str(self._own / "files" / str(index))

    def _content(self, output: str) -> str:
        """Describe an output by its digest, or by where it points. One that is missing has no description."""
        if os.path.islink(output):
            return f"link to {os.readlink(output)}"
        return self._digests.of(output) if os.path.isfile(output) else ""

    def _named_files(self) -> Counter[str]:
        """Count how often the command names each file that exists now."""
        return Counter(filter(os.path.isfile, paths_in(self._command)))

    def _inputs(self, named: set[str]) -> set[str]:
        """Find all that the job reads, given the files in its command that it reads."""
        reads = f"{self._reads} {options_from_configs(f'{self._command} {self._reads}')}"
        declared = paths_in(reads)
        unread = set(map(os.path.abspath, [*words(self._ticket.unread), *self._writes]))
        directories = {
            path
            for path in paths_in(self._command)
            if os.path.isdir(path) and os.path.abspath(path) not in unread
        }
        files = with_what_they_name(named | set(filter(os.path.isfile, declared)))
        for directory in directories | set(filter(os.path.isdir, declared)):
            files |= files_of_directory(directory, of_all_jobs=self._ticket.is_step)
        return files | files_of_systems(f"{self._command} {reads}")

    def _written_stamps(self) -> dict[str, list[int]]:
        """Give the stamps of the files in the directories that the job writes to."""
        files = (file for directory in self._writes for file in _results_below(directory))
        return {file: list(Stamp.of(file, follow_symlinks=False)) for file in files}

    def _may_write(self, path: str) -> bool:
        """Tell whether a file is the stage's own. If any other changes, somebody else has changed it."""
        root = os.path.realpath(self._ticket.root)
        return os.path.realpath(path).startswith((root + os.sep, root + "."))

    def restore(self) -> bool:
        """Put back what the job wrote, if it has finished with these inputs. Tell whether it has."""
        record = read_record(self._record_file)
        if record.get("identity") != self._identity():
            return False
        inputs, outputs = record["inputs"], record["outputs"]
        present = self._inputs(self._named_files().keys() - (outputs.keys() - inputs.keys()))
        holds = (
            present == inputs.keys()
            and all(self._digests.of(path) == digest for path, digest in inputs.items())
            and all(self._content(self._kept(n)) == content for n, content in enumerate(outputs.values()))
        )
        left_alone = set(filter(os.path.lexists, outputs)) if self._ticket.is_guarded else set()
        holds = holds and all(self._content(path) == outputs[path] for path in left_alone)
        self._digests.save()
        if not holds:
            return False
        for index, path in enumerate(outputs):
            if path not in left_alone:
                _transfer(self._kept(index), path, by_link=record["is_linked"])
        for path in record["removed"]:
            os.unlink(path)
        return True

    def belongs_to(self, run: str) -> bool:
        """Tell whether the ticket is still that of a run, and so describes the commands that it submitted."""
        return run == self._ticket.run

    def distrust(self) -> None:
        """See that the job is run again, even if it is running now, as another has written to its files."""
        self._start_file.unlink(missing_ok=True)
        self._record_file.unlink(missing_ok=True)

    def begin(self) -> None:
        """Drop any earlier record, and note the state of the job's files just before it runs."""
        earlier_outputs = list(read_record(self._record_file).get("outputs", ()))
        self._record_file.unlink(missing_ok=True)
        shutil.rmtree(self._own, ignore_errors=True)
        files = self._inputs(set(self._named_files()))
        start = {
            "identity": self._identity(),
            "stamps": {path: Stamp.of(path) for path in files},
            "digests": {path: self._digests.of(path) for path in files},
            "named": list(self._named_files()),
            "written": self._written_stamps(),
            "earlier_outputs": earlier_outputs,
        }
        write_json(self._start_file, start)
        self._digests.save()

    def _is_doubtful(self) -> bool:
        """Tell whether the job's log shows that a part of it failed, or that of one of a step's jobs did."""
        if self._ticket.is_step:
            return any(inner_store(self._own.parent).glob(f"*/*/{_DOUBT_FILE}"))
        return os.path.isfile(self._log) and bool(_HIDDEN_FAILURE.search(Path(self._log).read_bytes()))

    def end(self, *, has_failed_part: bool = False) -> None:
        """Write the record of a job that has succeeded.

        It gets none if a part of it failed, if it wrote no file that can be seen, or if an input changed
        while it ran.
        """
        start = read_record(self._start_file)
        if start.get("identity") != self._identity():
            return
        self._start_file.unlink(missing_ok=True)
        if has_failed_part or self._is_doubtful():
            (self._own / _DOUBT_FILE).touch()
            return

        def is_unchanged(path: str) -> bool:
            before = start["stamps"].get(path)
            return bool(before) and os.path.isfile(path) and Stamp.of(path).has_same_writing(Stamp(*before))

        named = self._named_files()
        changed = {path for path in named if not is_unchanged(path)}
        removed = set(start["named"]) - named.keys()
        inputs = self._inputs(named.keys() - changed)
        if not (all(map(is_unchanged, inputs)) and all(map(self._may_write, changed | removed))):
            return
        # A file that is named twice may be read as well as written, as by `gmm-mixup 1.mdl 1.occs 1.mdl`.
        inputs |= removed | {path for path in changed if named[path] > 1 and path in start["stamps"]}
        kept_on = set(start["earlier_outputs"])  # a program need not write again what is right already
        outputs = changed | {
            path
            for path, stamp in self._written_stamps().items()
            if stamp != start["written"].get(path) or path in kept_on
        }
        if not outputs:
            return
        is_linked, contents = bool(self._writes), {}
        for index, path in enumerate(sorted(outputs)):
            _transfer(path, self._kept(index), by_link=is_linked)
            contents[path] = self._content(self._kept(index))
        record = {
            "identity": self._identity(),
            "inputs": {path: start["digests"][path] for path in inputs},
            "outputs": contents,
            "removed": sorted(removed),
            "is_linked": is_linked,
        }
        write_json(self._record_file, record)
        self._digests.save()

    def shrink(self) -> None:
        """Free the room that the record takes, once the step that the job belongs to has finished.

        Outputs that are still in place become hard links. If none is, as with a pass's accumulators, the
        record goes.
        """
        record = read_record(self._record_file)
        outputs = enumerate(record.get("outputs", {}).items())
        in_place = {index: path for index, (path, content) in outputs if self._content(path) == content}
        self._digests.save()
        if not in_place:
            shutil.rmtree(self._own)
            return
        for index, path in in_place.items():
            _transfer(path, self._kept(index), by_link=True)
        write_json(self._record_file, record | {"is_linked": True})


def shrink_store(store: Path) -> None:
    """Free the room that the records of a finished step's jobs take."""
    for ticket_file in sorted(store.glob(f"*/{_TICKET_FILE}")):
        folder = ticket_file.parent
        for number in filter(str.isdecimal, os.listdir(folder)):
            Job(folder, int(number)).shrink()
        if os.listdir(folder) == [_TICKET_FILE]:
            shutil.rmtree(folder)
