"""Labels with a start and an end in seconds, as Audacity exports them, and pyannote writes its `.lab`."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.caption_voices import with_named_speakers
from kaldi_vtln.formats.annotations.timed.label_kinds import are_roles, is_nobody, is_pause
from kaldi_vtln.formats.annotations.timed.label_lines import Label, labels_in, stamps_of, words_of
from kaldi_vtln.formats.annotations.timed.source_text import read_if_small
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# These were chosen by hand; no measurement is recorded.
_SHORTEST_ROLE_SECONDS = 0.3  # the median length of turns whose labels are roles
_SHORTEST_NAME_SECONDS = 1.5  # that of turns with any other names: nobody takes so long to say a name
_SHORTEST_SENTENCE_SECONDS = 0.8  # that of labels with a name and words, and not a word and its score
_MOST_SPEAKERS = 20
_MOST_NAME_WORDS = 2
_LARGEST_WHOLE_SECONDS = 1000  # whole numbers from this up are taken for samples or the like


def _median_seconds(labels: Sequence[Label]) -> float:
    """Measure the median length of some labels."""
    return median(label.end.seconds - label.start.seconds for label in labels) if labels else 0.0


def _may_be_names(labels: Sequence[Label]) -> bool:
    """Tell whether labels are few and short, and last too long to be what is said."""
    names = {label.text for label in labels}
    are_short = all(
        len(name) > 1 and name[0].isalpha() and name[-1].isalnum() and len(name.split()) <= _MOST_NAME_WORDS
        for name in names
    )
    are_repeated = len(labels) > len(names)
    are_single_words = all(name.isascii() and " " not in name for name in names)
    return (
        1 < len(names) <= _MOST_SPEAKERS
        and are_short
        and (are_repeated or are_single_words)
        and _median_seconds(labels) >= _SHORTEST_NAME_SECONDS
    )


def _named_in_labels(labels: Sequence[Label]) -> list[SpeakerTurn]:
    """Give the turns of labels that start with one of a few names, before a colon or a tab, or else none."""
    cues = [
        SpeakerTurn(OWN_RECORDING, "", None, start.seconds, end.seconds, text.replace("\t", ": ", 1))
        for start, end, text in labels
    ]
    named, _ = with_named_speakers(cues)
    are_people = 0 < len({cue.speaker for cue in named} - {""}) <= _MOST_SPEAKERS
    return named if are_people and _median_seconds(labels) >= _SHORTEST_SENTENCE_SECONDS else []


def read(path: Path, hints: Hints) -> Document | None:
    """Read a file of labels in seconds, or give None if it is something else.

    A line that starts with a backslash has the frequencies of the label above it. A lone line must have
    tabs, since a transcript may start with two numbers.
    """
    if not (source := read_if_small(path)):
        return None
    lines = [line for line in source.filled_lines() if not line.text.startswith("\\")]
    if not (labels := labels_in(lines)):
        return None
    stamps, has_tabs = stamps_of(labels), all("\t" in line.text for line in lines)
    are_whole = all(source.text[slice(*stamp.span)].isdecimal() for stamp in stamps)
    if are_whole and (not has_tabs or max(stamp.seconds for stamp in stamps) >= _LARGEST_WHOLE_SECONDS):
        return None
    said = [label for label in labels if not is_pause(label.text) and not is_nobody(label.text)]
    names = list(dict.fromkeys(label.text for label in said))
    has_roles = are_roles(names) and _median_seconds(said) >= _SHORTEST_ROLE_SECONDS
    if len(labels) == 1 and not has_tabs and said and not has_roles:
        return None
    if not has_roles and (named := _named_in_labels(said)):
        return TimedText(
            path, "speakers' words as labels in seconds", source=source, stamps=stamps, cues=named
        )
    if not has_roles and not _may_be_names(said):
        return TimedText(
            path,
            "labels in seconds",
            source=source,
            stamps=stamps,
            words=words_of(labels, 1) if said else None,
            notes=["its labels are words or events, and no speakers"],
        )
    guess = f"its labels are taken for speakers ({listed(names)}); if they are not, pass `speakers=folder`"
    return TimedText(
        path,
        "speakers' turns as labels in seconds",
        source=source,
        stamps=stamps,
        cues=[
            SpeakerTurn(OWN_RECORDING, each.text, None, each.start.seconds, each.end.seconds) for each in said
        ],
        doubts=[] if has_roles else [guess],
    )
