"""Labels with a start and an end in seconds, as Audacity exports them, and pyannote writes its `.lab`."""

from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.roles import are_codes
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody, is_pause
from kaldi_vtln.formats.annotations.timed.label_lines import (
    NO_SPEAKERS,
    cues_of,
    labels_in,
    stamps_of,
    words_of,
)
from kaldi_vtln.formats.annotations.timed.label_speakers import speakers_in
from kaldi_vtln.formats.annotations.timed.prose_times import mentioned_times
from kaldi_vtln.formats.annotations.timed.source_text import read_if_small
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText

_LARGEST_WHOLE_SECONDS = 1000  # whole numbers from this up are taken for samples or the like; chosen by hand


def read(path: Path, hints: Hints) -> Document | None:
    """Read a file of labels in seconds, or give None if it is something else.

    A line that starts with a backslash has the frequencies of the label above it, and one with a hash is a
    comment. A lone line must have tabs, since a transcript may start with two numbers.
    """
    if not (source := read_if_small(path)):
        return None
    lines = [line for line in source.filled_lines() if not line.text.startswith(("\\", "# "))]
    if not (labels := labels_in(lines)):
        return None
    stamps, has_tabs = stamps_of(labels), all("\t" in line.text for line in lines)
    are_whole = all(source.text[slice(*stamp.span)].isdecimal() for stamp in stamps)
    if are_whole and (not has_tabs or max(stamp.seconds for stamp in stamps) >= _LARGEST_WHOLE_SECONDS):
        return None
    said = [label.text for label in labels if not is_pause(label.text) and not is_nobody(label.text)]
    if len(labels) == 1 and not has_tabs and said and not are_codes(said):
        return None
    comments = [line.text for line in source.lines() if line.text.startswith("# ")]
    turns, doubts = speakers_in(cues_of(labels, 1))
    return TimedText(
        path,
        "speakers' turns as labels in seconds" if turns else "labels in seconds",
        source=source,
        stamps=stamps,
        cues=turns,
        words=words_of(labels, 1) if said and not turns else None,
        notes=[] if turns else [NO_SPEAKERS],
        doubts=doubts,
        unmoved="times in comments" if any(any(mentioned_times(each)) for each in comments) else "",
    )
