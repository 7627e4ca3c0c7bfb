"""A recogniser as a black box: one process for a list of files, whose answers are checked."""

import importlib.util
import os
import queue
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.evaluation.messages import quotation, read_messages
from kaldi_vtln.keys import decode, encode
from kaldi_vtln.threads import users_environment

# What each built-in kind of recogniser imports. The kind is also the name of the extra that installs it.
_PACKAGES = {"pocketsphinx": ("pocketsphinx",), "vosk": ("vosk",), "hf": ("transformers", "torch")}
# A file with one of these suffixes, if a command names it, is part of the recogniser's fingerprint.
_SCRIPTS = (".py", ".sh", ".pl", ".rb", ".js", ".gram", ".jsgf", ".lm", ".arpa")
_VOSK_NETWORKS = ("am/final.mdl", "final.mdl")  # where Vosk looks for a model's network
_LONGEST_LINE = 2**20  # bytes of the recogniser's output that are read as one line
_POLL_SECONDS = 0.5  # between checks of whether it has ended


@dataclass(frozen=True)
class Recogniser:
    """A command that reads lines of `id path` and prints lines of `id words`."""

    spec: str  # the value of `--recogniser`
    command: str | list[str]  # a string is the user's own, for a shell. Nothing is ever added to it
    language: str = ""  # which only a Hugging Face model is told
    vosk_dir: Path | None = None

    @classmethod
    def of(cls, spec: str, language: str = "") -> "Recogniser":
        """Make the recogniser that `spec` names: pocketsphinx[:FILE], vosk:DIR, hf:NAME or a command."""
        kind, _, model = spec.strip().partition(":")
        language = language if kind == "hf" else ""
        if kind not in _PACKAGES:
            return cls(spec, spec)
        model = os.path.expanduser(model)  # a shell does not expand a `~` after the colon
        if kind == "hf" and not model:
            raise VtlnError("hf: needs a model's name or folder, as in hf:openai/whisper-tiny")
        if kind == "pocketsphinx" and model and not os.path.isfile(model):
            raise VtlnError(
                f"there is no file {model}; PocketSphinx takes a JSGF grammar or a language model"
            )
        vosk_dir = _vosk_dir(model) if kind == "vosk" else None
        if lacking := [name for name in _PACKAGES[kind] if not importlib.util.find_spec(name)]:
            raise VtlnError(f"{spec} needs {lacking[0]}; in the clone, run pip install '.[{kind}]'")
        program = [sys.executable, "-m", "kaldi_vtln.evaluation.pretrained"]
        return cls(spec, [*program, kind, str(vosk_dir or model), language], language, vosk_dir)

    @property
    def fingerprint(self) -> str:
        """A string that identifies the recogniser, so that another one's kept passes are not reused.

        It changes with a Vosk model's network, and with the text of a script or grammar that the command
        names, but not with what those read.
        """
        words = list(self.command)
        if isinstance(self.command, str):
            try:
                words = shlex.split(self.command)
            except ValueError:
                words = self.command.split()
        files = [word for place, word in enumerate(words) if not place or word.lower().endswith(_SCRIPTS)]
        if self.vosk_dir:
            files += [str(self.vosk_dir / each) for each in _VOSK_NETWORKS]
        sums = [
            zlib.crc32(Path(each).read_bytes())
            for each in files
            if os.path.isfile(each) and os.access(each, os.R_OK)
        ]
        return f"{self.spec} {self.language} {sums}"

    def recognise(
        self, files: Mapping[str, Path], patience: float, messages: list[str] | None = None
    ) -> Iterator[tuple[str, str]]:
        """Run the recogniser on some files, and yield each id with its words as the answers come.

        Args:
            files: The WAV files, by id.
            patience: Seconds that it may go without an answer.
            messages: A list that gets the chief lines of its standard error, when it has ended well.
        """
        with tempfile.TemporaryFile() as asked, tempfile.TemporaryFile() as stderr:
            asked.writelines(encode(f"{key} {file}\n") for key, file in files.items())
            asked.seek(0)
            process = subprocess.Popen(
                self.command,
                shell=isinstance(self.command, str),
                stdin=asked,
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=users_environment(),
                start_new_session=True,
            )
            last_answer = []
            try:
                for key, words in _answers(process, set(files), patience):
                    last_answer = [f"{key} {words}"]
                    yield key, words
            except VtlnError as error:
                _stop(process)  # it shares the file's position, and must not write while that is read
                raise VtlnError(
                    f"the recogniser {error}{quotation(read_messages(stderr), last_answer)}"
                ) from error
            else:
                if messages is not None:
                    messages += read_messages(stderr)
            finally:
                _stop(process)


def _vosk_dir(name: str) -> Path:
    """Check the directory that follows `vosk:`."""
    directory = Path(name)
    if not (name and any((directory / each).is_file() for each in _VOSK_NETWORKS)):
        fault = f"{directory} has no {_VOSK_NETWORKS[0]}" if name else "vosk: names no model"
        raise VtlnError(f"{fault}; name the unpacked model's directory, as in vosk:vosk-model-small-en-us")
    return directory


def _lines(process: "subprocess.Popen[bytes]", patience: float) -> Iterator[str]:
    """Yield the lines that a process prints, and raise an error if it is silent for `patience` seconds.

    This stops when the process ends, even if something that it started still holds its output open.
    """
    lines: queue.Queue[bytes] = queue.Queue()

    def read(stream: IO[bytes]) -> None:
        with stream:
            while line := stream.readline(_LONGEST_LINE):
                lines.put(line)
        lines.put(b"")

    threading.Thread(target=read, args=[process.stdout], daemon=True).start()
    heard, is_open = time.monotonic(), True
    while time.monotonic() - heard < patience:
        has_ended = process.poll() is not None
        try:
            if is_open and (is_open := bool(line := lines.get(timeout=_POLL_SECONDS))) and line.strip():
                yield decode(line).lstrip("\ufeff").strip()
                heard = time.monotonic()
            elif not is_open:
                process.wait(_POLL_SECONDS)
                return
        except (queue.Empty, subprocess.TimeoutExpired):
            if has_ended:
                return
    raise VtlnError(
        f"seems to hang: it gave no answer for {patience:.0f} s; if it is only slow, raise `timeout`"
    )


def _answers(
    process: "subprocess.Popen[bytes]", keys: set[str], patience: float
) -> Iterator[tuple[str, str]]:
    """Yield each id with its words, and check that the process answers every key once and exits with 0."""
    waiting = set(keys)
    for line in filter(None, _lines(process, patience)):
        key, *words = line.split()
        if key not in waiting:
            fault = (
                f"answered {key} twice, the second time with {line[:200]!r}"
                if key in keys
                else f"gave an id that it was not asked for, in {line[:200]!r}"
            )
            raise VtlnError(f"{fault}; it must print one line of `id words` for each line of `id path`")
        waiting.remove(key)
        yield key, " ".join(words)
    if status := process.returncode:
        raise VtlnError(
            f"failed with exit status {status}" if status > 0 else f"was killed by signal {-status}"
        )
    if waiting:
        raise VtlnError(
            f"left out {len(waiting)} of {len(keys)} ids, such as {min(waiting)}; "
            "where it hears nothing, it must print the id alone"
        )


def _stop(process: "subprocess.Popen[bytes]") -> None:
    """Kill a process and whatever it started, unless it has ended by itself."""
    if process.poll() is None:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
        process.wait()
