"""A `.txt` or `.lab` that has only the words of its recording."""

import re
from pathlib import Path

from kaldi_vtln.formats.annotations.document import PLAIN_TEXT, Document, Hints
from kaldi_vtln.formats.annotations.roles import is_no_word, is_person
from kaldi_vtln.formats.annotations.timed.caption_voices import LEAST_NAMED, split_name
from kaldi_vtln.formats.annotations.timed.prose_times import (
    are_in_order,
    marked_times,
    whisper_stamps,
    without_marks,
    without_tokens,
)
from kaldi_vtln.formats.annotations.timed.source_text import Line, read_if_small
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, joined

_FRACTION = r"[0-9]{1,9}(?::[0-9]{2}){0,2}[.,][0-9]+"
_TIME = rf"(?:{_FRACTION}|[0-9]{{1,2}}(?::[0-9]{{2}}){{1,2}})"
# Two times side by side, as in a row of a table, or one that stands at the line's edge or between tabs.
_PAIR = re.compile(rf"(?<![\w.:]){_TIME}s?[\s,;|>–-]{{1,8}}{_TIME}")  # noqa: RUF001
_LONE = re.compile(rf"^\W{{0,2}}(?:{_FRACTION}|[0-9]{{4,}}\s)|[\t,;|](?:{_TIME}|[0-9]{{3,}})\s*(?:[\t,;|]|$)")
# A time that is marked off from the words: in brackets, between bars, or as the value of a name.
_MARKED = re.compile(rf"[\[(<{{|] ?{_FRACTION}s?(?: ?- ?{_FRACTION}s?)? ?[\])>}}|]|\w={_FRACTION}")


def _looks_timed(lines: list[Line]) -> bool:
    """Tell whether half of the lines, or more, have numbers that are laid out as times would be."""
    if 0 < len(lines) <= 2 * sum(bool(_MARKED.search(line.text)) for line in lines):
        return True
    if len(lines) == 1:
        return "\t" in lines[0].text and bool(_PAIR.search(lines[0].text))
    timed = sum(bool(_PAIR.search(line.text) or _LONE.search(line.text)) for line in lines)
    return timed > 1 and 2 * timed >= len(lines)


def read(path: Path, hints: Hints) -> Document | None:
    """Read a transcript. Give None for a file that is not text, or seems to have times in some other form.

    Where most lines start with one of several names, as in a dialogue, those are not among its words.
    """
    if not (source := read_if_small(path)):
        return None
    lines = source.filled_lines()
    if stamps := whisper_stamps(source.text):
        lines = [line._replace(text=without_tokens(line.text)) for line in lines]
    if "\0" in source.text or _looks_timed(lines):
        return None
    has_others = any(any(marked_times(line.text)) for line in lines)
    texts, notes = [without_marks(line.text) for line in lines], []
    parts = [split_name(text.strip()) for text in texts]
    names = [name for name, _ in parts if name]
    if names and all(map(is_no_word, names)) and len(set(names)) == 1:
        texts = [text for _, text in parts]
    elif len(set(names)) > 1 and (len(names) >= LEAST_NAMED * len(lines) or all(map(is_person, names))):
        texts = [text for _, text in parts]
        notes = [f"it has no times, so it cannot tell its speakers apart, such as {names[0]}"]
    return TimedText(
        path,
        "text with Whisper's time tokens" if stamps else PLAIN_TEXT,
        has_times=bool(stamps) or has_others,
        is_sidecar=False,
        source=source,
        stamps=stamps,
        words=joined(texts),
        notes=notes,
        unmoved="times in brackets" if has_others else "",
        obstacle="" if are_in_order(stamps) else "its time tokens start again, and do not say from where",
    )
