"""Deciding whether the labels of a file are the names of its speakers, and not what they say."""

from collections.abc import Sequence
from statistics import median

from kaldi_vtln.formats.annotations.roles import are_codes, is_person
from kaldi_vtln.formats.annotations.timed.caption_voices import with_named_speakers
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody, is_pause
from kaldi_vtln.formats.annotations.timed.timed_text import listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# These were chosen by hand; no measurement is recorded. The first four are median lengths of labels.
_SHORTEST_CODE_SECONDS = 0.3  # where they are codes such as CHI
_SHORTEST_SENTENCE_SECONDS = 0.8  # where they have a name and words, and not a word and its score
_SHORTEST_NAME_SECONDS = 1.5  # where they are any other names, since nobody takes so long to say one
_SHORTEST_LONE_SECONDS = 3.0  # where each of those names stands only once, and has no capital
_MOST_SPEAKERS = 20
_MOST_NAME_WORDS = 2


def _may_be_names(labels: Sequence[str], seconds: float) -> bool:
    """Tell whether labels with a median length of `seconds` are few, and too short to fill that time.

    Those of two words, or in a script that may have no spaces, must come again.
    """
    names = set(labels)
    are_short = all(
        len(name) > 1 and name[0].isalpha() and name[-1].isalnum() and len(name.split()) <= _MOST_NAME_WORDS
        for name in names
    )
    are_single_words = all(name.isascii() and " " not in name for name in names)
    look_so = seconds >= _SHORTEST_LONE_SECONDS or all(name.istitle() or is_person(name) for name in names)
    are_likely = len(labels) > len(names) or (are_single_words and look_so)
    return 1 < len(names) <= _MOST_SPEAKERS and are_short and are_likely and seconds >= _SHORTEST_NAME_SECONDS


def speakers_in(cues: Sequence[SpeakerTurn]) -> tuple[list[SpeakerTurn], list[str]]:
    """Give the turns of cues whose texts are names or start with names, and any doubt about that.

    There are no turns if the texts are words or events.
    """
    said = [cue for cue in cues if not is_pause(cue.text or "") and not is_nobody(cue.text or "")]
    seconds = median(cue.end - cue.start for cue in said) if said else 0.0
    if seconds < _SHORTEST_CODE_SECONDS:
        return [], []
    labels = [cue.text or "" for cue in said]
    turns = [cue._replace(speaker=label, text=None) for cue, label in zip(said, labels, strict=True)]
    if are_codes(set(labels)):
        return turns, []
    if seconds >= _SHORTEST_SENTENCE_SECONDS:
        named, _ = with_named_speakers(
            [cue._replace(text=(cue.text or "").replace("\t", ": ", 1)) for cue in said]
        )
        if 0 < len({cue.speaker for cue in named} - {""}) <= _MOST_SPEAKERS:
            return named, []
    if not _may_be_names(labels, seconds):
        return [], []
    guess = f"its labels are taken for speakers ({listed(labels)}); if they are not, pass `speakers=folder`"
    return turns, [] if all(map(is_person, labels)) else [guess]
