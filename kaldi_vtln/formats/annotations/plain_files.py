"""Telling which of the files that no reader takes are known to hold no speakers or times.

Some are known by their names. Any other text is searched for times, speakers and the names of recordings, and
is cleared only if it has none.
"""

import posixpath
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.formats.annotations.listing import Listing, is_shard_name
from kaldi_vtln.formats.annotations.registry import is_text
from kaldi_vtln.formats.annotations.text_files import open_text

UNMOVED_SUFFIX = ".unmoved"  # ends the name of a copy whose times are those of the original recordings
UNMOVED_LIST = "vtln_unmoved.txt"  # names such copies
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".7z")

_BY_NAME = {  # patterns of a whole name in lower case
    "documentation": r"(.*[_.-])?(readme|licen[cs]e|copying|notice|citation|authors|change(s|log)|0metadata)"
    r"([_-]\w+)?(\.(txt|md|rst|html?|pdf|docx?|cff|cdc))?|.*\.(bib|cff)",
    "a picture": r".*\.(png|jpe?g|gif|bmp|svg|tiff?|webp|ico|eps)",
    "a program": r".*\.(py|pyc|sh|pl|r|m|praat|ipynb|js|css|bat)|makefile",
    "a lexicon or a language model": r".*\.(dic|dict|lex|vocab|arpa|lm|fst|jsgf|gram)(\.gz|\.bin|\.dmp)?|"
    r"(.*[_.-])?(lexiconp?|vocab(ulary)?|timitdic)(\.\w+)?",
    "a list of checksums": r".*\.(md5|sha\d*)|(md5|sha\d*|check)sums?(\.txt)?",
    "settings of a program": r"thumbs\.db|desktop\.ini|.*\.(pfsx|conf|cfg|ini|toml|lock)",
    # Those of TIMIT, Common Voice, Hugging Face and BIDS, in that order.
    "a description of the corpus": r"(prompts|spkrsent)\.txt|"
    r"(reported|(un)?validated_sentences)\.tsv|(dataset_(infos?|dict)|state)\.json|dataset_description\.json",
    "a record of this program's": rf"vtln_\w+\.(json|txt)|.*{re.escape(UNMOVED_SUFFIX)}",
}
_NAMES = {what: re.compile(pattern) for what, pattern in _BY_NAME.items()}
_PAPERS = (".md", ".rst", ".pdf", ".doc", ".docx", ".odt", ".rtf", ".html", ".htm", ".tex")
_STRUCTURED = ("{", "[", "<")  # how JSON and XML start
_HEAD_CHARACTERS = 2**15  # of a text, that are searched
_HEAD_LINES = 200  # likewise
_LEAST_SHARE = 0.2  # of the lines, that show what a text holds. Chosen by hand; no measurement is recorded.
_LEAST_TICKS = 100  # a smaller whole number is not taken for the end of a span. Chosen likewise.

_FIELD = re.compile(r"""[^\s,;|"'=()\[\]{}<>]+""")
_CLOCK = re.compile(r"\d:\d\d[:.,]\d|^\W*\d+:\d\d\b")
_LAST_CLOCK = re.compile(r"\d:\d\d[\s)\]:]*$")
_DECIMAL = re.compile(r"\d*\.\d+s?(?:-\d*\.\d+s?)?")
_NUMBERS = re.compile(r"\d\d|\d\W+\d")  # more than a lone digit
_JOINED_SPAN = re.compile(r"(?<![\w-])\W?\d{3,}[_-]\d{3,}(?![\w-])")
_SPEAKER_LABEL = re.compile(r"\W?[^\W\d][\w .-]{0,24}:\s")
_TIME_WORDS = r"start|begin|(?<![a-z])end(?![a-z]{2})|stop|onset|offset|(?<![a-z])dur|time|[tx]m(?:in|ax)"
_TELLING_KEY = re.compile(rf"(?:speaker|spk|talker|{_TIME_WORDS})[\w-]*[\"']?\s*[:=>]", re.IGNORECASE)
_TIME_COLUMN = re.compile(_TIME_WORDS, re.IGNORECASE)
_NUMBER_PAIR = re.compile(r"\d\s*,\s*\d|\d\.\d+\D+\d+\.\d+\D+\d+\.\d|\{\d+\}\{\d+\}")
_FRACTION_FIELD = re.compile(r"""(\w{1,20})["']? ?[:=>] ?["']?\d+\.\d""")


MAY_BE_TRANSCRIPT = "it may be a transcript, in a format that is not read"
_NO_TIMES = "text that names no recording and has no times"
PROSE = ("documentation", _NO_TIMES)  # the descriptions of files that may still mention a time or two


class Verdict(NamedTuple):
    """What a file is known to be, or else why it may hold speakers or times. One of the two is empty."""

    description: str = ""
    suspicion: str = ""


_UNKNOWN_TIMES = Verdict(suspicion="it seems to hold times, in no format that is known")


def known_by_name(name: str) -> str:
    """Say what a file is if its name alone shows that it holds no speakers or times, or else give ""."""
    last = posixpath.basename(name).lower()
    return next((what for what, pattern in _NAMES.items() if pattern.fullmatch(last)), "")


def _has_time(line: str) -> bool:
    """Tell whether a line has a clock's time, a decimal number, or two rising whole numbers in a row."""
    fields = _FIELD.findall(line)
    if _CLOCK.search(line) or _JOINED_SPAN.search(line) or any(map(_DECIMAL.fullmatch, fields)):
        return True
    numbers = [int(each) if each.isdecimal() and len(each) < 20 else -1 for each in fields]
    return any(0 <= start < end >= _LEAST_TICKS for start, end in pairwise(numbers))


def _has_fraction(data: str) -> bool:
    """Tell whether a field of JSON, XML or the like has a decimal number, other than a version's."""
    return any("version" not in name.lower() for name in _FRACTION_FIELD.findall(data))


def _is_common(found: list[bool]) -> bool:
    """Tell whether enough of a text's lines show something."""
    return sum(found) > _LEAST_SHARE * len(found)


def _head(path: Path) -> tuple[str, list[str]]:
    """Read the start of a text, and give it with those of its lines that are not blank."""
    with open_text(path) as stream:
        head = stream.read(_HEAD_CHARACTERS).lstrip("\ufeff \t\r\n")
    return head, [line for line in head.splitlines()[:_HEAD_LINES] if line.strip()]


def is_words(name: str) -> bool:
    """Tell whether a file's suffix is one that a plain transcript has."""
    return name.lower().endswith((".txt", ".lab"))


def may_be_a_recordings(name: str) -> bool:
    """Tell whether a file that is `known_by_name` may be something else if it has a recording's name."""
    return is_words(name) or name.lower().endswith((".ini", ".toml"))


def verdict_on_transcript(path: Path) -> Verdict | None:
    """Give a suspicion if the lines of a recording's plain transcript have names or a clock's times."""
    _, lines = _head(path)
    stamped = [bool(_CLOCK.search(line) or _LAST_CLOCK.search(line)) for line in lines]
    if sum(stamped) > 1 and _is_common(stamped):
        return _UNKNOWN_TIMES
    labelled = [bool(_SPEAKER_LABEL.match(line)) for line in lines]
    if sum(labelled) > 1 and _is_common(labelled):
        return Verdict(suspicion="it seems to name speakers, but does not say when they speak")
    return None


def _of_a_recording(path: Path, lines: list[str]) -> Verdict:
    """Judge a text that has a recording's name. A plain transcript's reader refuses only what has times."""
    if is_words(path.name) or any(map(_NUMBERS.search, lines)):
        return _UNKNOWN_TIMES
    return verdict_on_transcript(path) or Verdict("text about one recording, with no speakers or times")


def _of_the_corpus(lines: list[str], listing: Listing) -> Verdict:
    """Judge a text that is not one recording's own."""
    rows = [_FIELD.findall(line) for line in lines]
    if all(listing.namesakes(line.strip()) for line in lines):
        return Verdict("a list of recordings")
    if _is_common(
        [any(not each.isdecimal() and listing.namesakes(each) for each in row) for row in rows]
    ) or (_is_common([bool(row and listing.namesakes(row[0])) for row in rows])):
        return Verdict(
            suspicion="it names recordings, in no form that is known; if it is a table, give it a header, "
            "or name its columns as in `columns=NAME:file,NAME:speaker`"
        )
    has_time_column = len(rows) > 1 and _TIME_COLUMN.search(lines[0]) and re.search(r"\d", lines[1])
    if has_time_column or _is_common(list(map(_has_time, lines))):
        return _UNKNOWN_TIMES
    return Verdict(_NO_TIMES)


def verdict_on(path: Path, listing: Listing, *, has_recording: bool) -> Verdict:
    """Judge a file that no reader takes. `has_recording` says whether it has the name of a recording."""
    name = path.name.lower()
    if name.endswith(_PAPERS):
        if has_recording:
            return Verdict(suspicion=MAY_BE_TRANSCRIPT)
        return Verdict("documentation")
    if is_shard_name(name):
        return Verdict(
            suspicion="it is an archive or a shard beside other audio; to read any audio in it, give it "
            "alone, or in a folder that has only shards"
        )
    if name.endswith(ARCHIVE_SUFFIXES):
        return Verdict(suspicion="it is an archive; unpack it if it has more of the corpus")
    if not is_text(path):
        return Verdict(suspicion="it is in no format that is known")
    head, lines = _head(path)
    if not lines:
        return Verdict("an empty file")
    is_prose = is_words(name) and not head.startswith(('{"', "[{", "<?xml"))
    if name.endswith((".yaml", ".yml")) or (head.startswith(_STRUCTURED) and not is_prose):
        names = (each.rstrip(":") for each in _FIELD.findall(head) if not each.isdecimal())
        names_others = not has_recording and any(map(listing.namesakes, names))
        has_numbers = _NUMBER_PAIR.search(head) or (has_recording and _has_fraction(head))
        if _TELLING_KEY.search(head) or has_numbers or names_others:
            return Verdict(suspicion="it may hold speakers or times, in a layout that is not known")
        return Verdict("data with no speakers or times")
    return _of_a_recording(path, lines) if has_recording else _of_the_corpus(lines, listing)
