"""What a recogniser prints to standard error: the lines that are worth quoting, and those of a failure."""

import re
from collections.abc import Iterable
from typing import IO

from rapidfuzz import fuzz

CAVEAT_PREFIX = "kaldi-vtln: note: "  # begins a line in which a built-in recogniser tells the user something

_LONGEST_LINE = 400  # characters of a line that are quoted
_QUOTED_LINES = 5  # at most, of each kind
_READ_BYTES = 2**16  # at most, as one line
# Signs that the machine or the program failed. The word "error" is not one: PocketSphinx prints it whenever
# an utterance does not fit its grammar.
_FAILURE = re.compile(
    r"(?i:out of memory|cannot allocate|failed to allocate|bad_alloc|(cuda|cudnn|cublas)[ _](error|status)"
    r"|segmentation fault|core dumped|no space left|no such file|(:|command) not found$"
    r"|connection (refused|reset)|too many requests|service unavailable|internal server error)"
    r"|\b(Runtime|\w*Memory|OS|IO|Connection|Timeout|HTTP|Import|ModuleNotFound|ResourceExhausted)Error\b"
)
# These are signs only on standard error. In an answer they may be speech, as when a CTC model misspells ROOM.
_ONE_WORD_FAILURE = re.compile(r"(^|\d +)Killed( {2}|$)|\bOOM\b")
# Percent by which a sign in an answer must match a part of the transcript, to be taken for speech. It was
# chosen by hand, so that "no such file" may be heard for "no such pile".
_LIKE_THE_TRANSCRIPT = 75


def tells_of_failure(line: str) -> bool:
    """Tell whether a line is the message of a crash, or of a lack of memory, a file or a server."""
    return bool(_FAILURE.search(line) or _ONE_WORD_FAILURE.search(line))


def is_complaint(answer: str, transcript: str) -> bool:
    """Tell whether an answer holds the message of a failure, which is unlike anything that was said."""
    for sign in _FAILURE.finditer(answer):
        said = transcript.lower().ljust(len(sign[0]))  # or a short transcript would be sought in the sign
        if fuzz.partial_ratio(sign[0].lower(), said) < _LIKE_THE_TRANSCRIPT:
            return True
    return False


def read_messages(stream: IO[bytes]) -> list[str]:
    """Pick from a recogniser's standard error its caveats, its first signs of failure and its last lines.

    Each line is given once. A traceback is cut down to its last line.
    """
    stream.seek(0)
    caveats: list[str] = []
    failures: dict[str, None] = {}  # these two are ordered sets
    last: dict[str, None] = {}
    is_traceback = False
    while raw := stream.readline(_READ_BYTES):
        for whole in raw.decode(errors="replace").splitlines():
            if whole.startswith(("Traceback (most recent call last)", '  File "')):
                is_traceback = True
                last.clear()
            elif not (is_traceback and whole.startswith(" ")) and (line := printable(whole)):
                is_traceback = False
                if line.startswith(CAVEAT_PREFIX):
                    caveats.append(line)
                elif len(failures) < _QUOTED_LINES and tells_of_failure(line):
                    failures[line] = None
                elif line not in failures:
                    last[line] = None
                    if len(last) > _QUOTED_LINES:
                        del last[next(iter(last))]
    return [*caveats, *last, *failures]


def printable(line: str) -> str:
    """Cut a line that a recogniser printed to a length and to characters that a terminal can show."""
    shown = "".join(filter(str.isprintable, line[:_LONGEST_LINE].replace("\t", " "))).strip()
    return f"{shown} ..." if len(line) > _LONGEST_LINE else shown


def quotation(messages: Iterable[str], output: Iterable[str] = ()) -> str:
    """Quote a recogniser's standard error and some lines of its output, for the end of an error's message."""
    said = [line for line in dict.fromkeys(messages) if not line.startswith(CAVEAT_PREFIX)]
    parts = {"It said:": said, "It answered:": list(map(printable, output))}
    quoted = ["\n  ".join([heading, *lines]) for heading, lines in parts.items() if lines]
    return ". " + "\n".join(quoted) if quoted else ""
