"""Finding who speaks in captions that have no field for it, and start a cue with `Name:` instead."""

import re
from collections import Counter
from collections.abc import Sequence

from kaldi_vtln.formats.annotations.roles import is_no_word, is_person
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody
from kaldi_vtln.formats.annotations.timed.source_text import Source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# "Anna: so", "[SPEAKER_00]: so", "[[anna]]so", ">> ANNA: so", or a role: "(speaker 0) so", "SPEAKER_00 so".
_NAMED = re.compile(
    r"(?:>>|-)?\s*(?:(?P<bare>SPEAKER_[0-9]+)(?:\||\s(?!\s*:))|\[\[?(?P<closed>[^\[\]]{1,60})\][:\]]|"
    r"(?P<open>[^\W\d_][^:\uff1a!?\"]{0,60})(?::(?!\S)|\uff1a)|"
    r"[\[(](?P<role>[^\[\]()]{1,20})[\])])\s*"
)
_NEW_VOICE = re.compile(r">>|-\s")  # how broadcasters mark a change of speaker without naming them
_VOICE_MARK = re.compile(r"(?<!\S)(?:>>+|\[?(?P<name>(?:Speaker )?\w{2,16})\]?:(?!\S))")
_MOST_NAME_WORDS = 6  # Zoom shows whatever someone has typed, such as "Dr Anna Lee (she/her)"
LEAST_NAMED = 0.6  # the share of the cues that have names, if each cue is to have its own; chosen by hand


def split_name(text: str) -> tuple[str, str]:
    """Split a cue's text into the name that it starts with, which is empty if there is none, and the rest."""
    if match := _NAMED.match(text):
        name = (match["bare"] or match["closed"] or match["open"] or match["role"]).strip()
        is_name = is_person(name) if match["role"] else len(name.split()) <= _MOST_NAME_WORDS
        if is_name and not is_nobody(name):
            return name, text[match.end() :]
    return "", text


def without_voices(text: str) -> str:
    """Remove from anywhere in some words each `>>`, and each label such as `MOT:` that cannot be a word."""
    bare = _VOICE_MARK.sub(
        lambda mark: mark[0] if mark["name"] and not is_no_word(mark["name"]) else "", text
    )
    return text if bare == text else " ".join(bare.split())


def _has_other_voice(name: str, text: str) -> bool:
    """Tell whether the rest of a named cue has the label of someone else."""
    return any(each and each != name and is_no_word(each) for each in _VOICE_MARK.findall(text))


def _carried_on(cues: Sequence[SpeakerTurn], parts: Sequence[tuple[str, str]]) -> list[SpeakerTurn]:
    """Give each cue to the speaker who was last named, until a change of speaker is marked."""
    named, speaker = [], ""
    for cue, (name, text) in zip(cues, parts, strict=True):
        if name or _NEW_VOICE.match(text):
            speaker = name
        named.append(cue._replace(speaker=speaker, text=text))
    return named


def with_named_speakers(cues: Sequence[SpeakerTurn]) -> tuple[list[SpeakerTurn], list[str]]:
    """Move the names that start the cues' texts to their speakers, and also give any doubt about that.

    A meeting's captions name the speaker in nearly every cue. A broadcast's name them only where they change,
    and those names are believed if they are roles, are in capitals, or come again.
    """
    if any(cue.speaker for cue in cues):
        return list(cues), []
    cues = sorted(cues, key=lambda cue: cue.start)
    parts = [split_name(cue.text or "") for cue in cues]
    counts = Counter(name for name, _ in parts if name)
    sure = {name for name, count in counts.items() if count > 1 or name.isupper() or is_person(name)}
    if counts.total() >= LEAST_NAMED * len(cues) and (len(cues) > 1 or any(map(is_person, counts))):
        return [
            cue._replace(speaker="" if _has_other_voice(name, text) else name, text=text)
            for cue, (name, text) in zip(cues, parts, strict=True)
        ], []
    if len(sure) > 1 or (len(counts) > 1 and parts[0][0]):
        kept = sure if len(sure) > 1 else set(counts)
        # A name that is not believed may still be someone's, so the last speaker stops there.
        marked = [
            (name, text) if name in kept or not name else ("", f">> {name}: {text}") for name, text in parts
        ]
        named = _carried_on(cues, marked)
        return [
            new if name in kept or not name else old
            for old, new, (name, _) in zip(cues, named, parts, strict=True)
        ], []
    doubt = f"a few cues start with {listed(counts)}, which are not taken for speakers; name one in every cue"
    return cues, [doubt] if len(counts) > 1 else []


def captions(
    source: Source,
    description: str,
    cues: Sequence[SpeakerTurn],
    stamps: Sequence[Stamp],
    *,
    obstacle: str = "",
    unmoved: str = "",
) -> TimedText:
    """Make the document of some captions. An `obstacle` to moving their times is a doubt as well."""
    named, doubts = with_named_speakers(cues)
    unnamed = sum(not cue.speaker for cue in named)
    return TimedText(
        source.path,
        description,
        has_times=bool(stamps or obstacle),
        source=source,
        stamps=stamps,
        cues=named,
        notes=[f"{unnamed} cues have no one speaker"] if 0 < unnamed < len(named) else [],
        doubts=[*doubts, obstacle] if obstacle else doubts,
        unmoved=unmoved,
        obstacle=obstacle,
    )
