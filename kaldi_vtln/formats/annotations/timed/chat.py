"""CHAT transcripts (`.cha`), as CHILDES and TalkBank keep them. A bullet gives an utterance's time.

pylangacq is not used: it reads none of the older bullets, and writes a file with its lines broken anew.
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.chat_codes import without_chat_codes
from kaldi_vtln.formats.annotations.timed.source_text import Line, Source, read_source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_milliseconds
from kaldi_vtln.formats.annotations.timed.timed_text import Mention, TimedText, joined, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_HEAD = re.compile(r"([@*%][^:]*):?")
_MILLISECONDS = r"(?P<start>[0-9]{1,12})[_ ](?P<end>[0-9]{1,12})"
# Today's bullet has only the two times. Older ones name their recording. Pasted text has a dot for the mark.
_BULLET = re.compile(rf'[\x15•·](?:(?:%(?:snd|mov):)?\s*"(?P<name>[^"]*)"[_ ])?{_MILLISECONDS}-?[\x15•·]')
_SOUND_TIER = re.compile(rf'^%(?:snd|mov):\s*"(?P<name>[^"]*)"[_ ]{_MILLISECONDS}\b')  # older than any bullet
_PICTURE = re.compile(r"\x15%(?:pic|txt):[^\x15]*\x15")
_MEDIA = re.compile(r'@Media:\s*"?([^,"]*[^,"\s])')
_AGE = re.compile(r"([0-9]{1,3})(?:;(?:([0-9]{1,2})(?:\.([0-9]{1,2})?)?)?)?")  # years;months.days
_OTHER_TIMES = re.compile(r"^(?:@Time (?:Duration|Start)|%tim):|\([0-9:]+\.[0-9]*\)|\[# [0-9]", re.MULTILINE)
_NO_PERSON = {"media", "environment", "non_human", "group"}  # roles
_LENA_CODES = {"CHN", "FAN", "MAN", "CXN"}  # a transcript that was made from LENA's output has some of these
_LENA_SOUNDS = {"SIL", "NON", "NOF", "TVN", "TVF", "OLN", "OLF"}


class _Entry(NamedTuple):
    """A header, a main tier or a dependent tier, with the lines that continue it."""

    head: str  # such as "@ID", "*CHI" or "%wor"
    text: str
    lines: list[Line]


class _Participant(NamedTuple):
    """What the headers say of a speaker. The `age` is in years."""

    role: str = ""
    sex: str = ""
    age: str = ""


class _Bullet(NamedTuple):
    """A stretch of time, and the recording that an older bullet names."""

    start: Stamp
    end: Stamp
    mention: Mention | None


def _entries(source: Source) -> Iterator[_Entry]:
    """Yield a transcript's entries. A line that starts none continues the one before."""
    groups: list[list[Line]] = []
    for line in source.filled_lines():
        if _HEAD.match(line.text) or not groups:
            groups.append([])
        groups[-1].append(line)
    for lines in groups:
        head = _HEAD.match(lines[0].text)
        text = " ".join(line.text for line in lines)[head.end() if head else 0 :]
        yield _Entry(head[1].strip() if head else "", text.strip(), lines)


def _years(age: str) -> str:
    """Turn an age such as 2;06.15 into years, or give an empty text if it is not one."""
    if not (match := _AGE.fullmatch(age)):
        return ""
    years, months, days = map(int, match.groups("0"))
    return f"{round(years + months / 12 + days / 365, 2):g}"


def _participants(entries: list[_Entry]) -> dict[str, _Participant]:
    """Read what `@Participants` and `@ID` say, by the speakers' codes."""
    found: dict[str, _Participant] = {}
    for entry in entries:
        if entry.head == "@Participants":
            for words in filter(None, map(str.split, entry.text.split(","))):
                found.setdefault(words[0], _Participant(words[-1].lower()))
        elif entry.head == "@ID" and len(fields := [each.strip() for each in entry.text.split("|")]) > 7:
            found[fields[2]] = _Participant(fields[7].lower(), fields[4].lower(), _years(fields[3]))
    return found


def _bullets(entry: _Entry) -> list[_Bullet]:
    """Find the bullets in an entry."""
    bullets = []
    for line in entry.lines:
        for match in list(_BULLET.finditer(line.text)) or _SOUND_TIER.finditer(line.text):
            start, end = (
                Stamp(line.span(match, key), int(match[key]) / 1000, as_milliseconds)
                for key in ("start", "end")
            )
            mention = Mention(line.span(match, "name"), match["name"]) if match["name"] else None
            bullets.append(_Bullet(start, end, mention))
    return bullets


def _utterances(entries: list[_Entry], bullets: list[list[_Bullet]]) -> list[tuple[_Entry, list[_Bullet]]]:
    """Pair each main tier with its bullets, or else with those of its tier of words or of sound."""
    found: list[tuple[_Entry, list[_Bullet]]] = []
    for entry, own in zip(entries, bullets, strict=True):
        if entry.head.startswith("*"):
            found.append((entry, own))
        elif entry.head in ("%wor", "%xwor", "%snd", "%mov") and found and not found[-1][1]:
            found[-1] = found[-1][0], own
    return found


def _is_person(code: str, participants: dict[str, _Participant]) -> bool:
    """Tell whether a speaker's code stands for one person, and not a television, a noise or a crowd."""
    is_lena_sound = code in _LENA_SOUNDS and not _LENA_CODES.isdisjoint(participants)
    return participants.get(code, _Participant()).role not in _NO_PERSON and not is_lena_sound


def _untimed(codes: list[str], turns: list[SpeakerTurn]) -> tuple[list[str], list[str]]:
    """Make the note or the doubt that tells of the utterances with no time, whose speakers are `codes`.

    They are a doubt if they are most of someone's utterances, and another speaks too.
    """
    timed, untimed = Counter(turn.speaker for turn in turns), Counter(codes)
    lost = [code for code, count in untimed.items() if count > timed[code]]
    if not lost or len(timed | untimed) < 2:
        return [f"{len(codes)} utterances have no time"] if codes and turns else [], []
    if not turns:
        return [], [f"it has no times, so {listed(lost)} cannot be told apart; align it with its recording"]
    return [], [f"most utterances of {listed(lost)} have no time, and are left out; align them"]


def read(path: Path, hints: Hints) -> Document | None:
    """Read a CHAT transcript, or give None if the file has neither CHAT's headers nor a bullet."""
    source = read_source(path)
    if not re.search(r"^\ufeff?@(?:Begin|Participants)|\x15", source.text.replace("\r", "\n"), re.MULTILINE):
        return None
    entries = list(_entries(source))
    participants, bullets = _participants(entries), [_bullets(entry) for entry in entries]
    lines = [line for entry in entries for line in entry.lines]
    headers = [Mention(line.span(found, 1), found[1]) for line in lines if (found := _MEDIA.match(line.text))]
    named = [bullet.mention for own in bullets for bullet in own if bullet.mention]
    is_for_one = len({mention.name for mention in named}) < 2

    def recording(bullet: _Bullet) -> str:
        return OWN_RECORDING if is_for_one or not bullet.mention else bullet.mention.name

    turns, untimed, others, said = [], [], [], []
    for entry, own in _utterances(entries, bullets):
        code, text = entry.head[1:], without_chat_codes(entry.text)
        said.append(text)
        if not _is_person(code, participants):
            others.append(code)
        elif own := [bullet for bullet in own if bullet.start.seconds < bullet.end.seconds]:
            start, end = min(each.start.seconds for each in own), max(each.end.seconds for each in own)
            _, sex, age = participants.get(code, _Participant())
            turns.append(SpeakerTurn(recording(own[0]), code, None, start, end, text, sex, age))
        else:
            untimed.append(code)
    notes, doubts = _untimed(untimed, turns)
    if others:
        notes.append(f"these participants are not one person each, and are no speakers: {listed(others)}")
    odd = [line.number for line in lines if "\x15" in _PICTURE.sub("", _BULLET.sub("", line.text))]
    obstacle = f"the bullet in line {odd[0]} is not understood; mend it" if odd else ""
    stamps = [stamp._replace(name=recording(each)) for own in bullets for each in own for stamp in each[:2]]
    return TimedText(
        path,
        "a CHAT transcript",
        has_times=bool(stamps or odd),
        is_for_one_recording=is_for_one,
        media=next((mention.name for mention in headers + named if is_for_one), ""),
        source=source,
        stamps=stamps,
        mentions=headers + named,
        cues=turns,
        words=joined(said) or None,
        notes=notes,
        doubts=[*doubts, obstacle] if obstacle else doubts,
        unmoved="lengths of pauses and times of day" if _OTHER_TIMES.search(source.text) else "",
        obstacle=obstacle,
    )
