"""The step from a table's rows to its turns, which every format of table shares."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from pathlib import Path
from sys import intern
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING
from kaldi_vtln.formats.annotations.tables.cells import MISSING, Cells, Row, is_open_end, time_in
from kaldi_vtln.formats.annotations.tables.column_report import (
    ambiguous_unit,
    remedy_for_times,
    report_columns,
)
from kaldi_vtln.formats.annotations.tables.column_values import are_roles
from kaldi_vtln.formats.annotations.tables.meaning import Meaning, holds_tiers
from kaldi_vtln.formats.annotations.tables.row_sample import values_at
from kaldi_vtln.formats.annotations.tables.tier_rows import turns_of_tiers, with_a_row_for_each_tier
from kaldi_vtln.formats.annotations.tables.time_units import Placement, per_second
from kaldi_vtln.formats.annotations.timed.caption_voices import split_name
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_USUAL_RATE = 16000  # in Hz; it stands in for that of a recording which is not there, and so is never read


class _Entry(NamedTuple):
    """One row, with its times in seconds. A time that the row does not give is NaN."""

    line: int
    turn: SpeakerTurn
    start: float
    end: float
    duration: float
    channel: str


def seconds_at(meaning: Meaning, cells: Cells, place: int | None, recording: str) -> float:
    """Read one time of a row in seconds. It is NaN if the cell is empty, and infinite for an end of -1."""
    if place is None or cells[place] in MISSING:
        return math.nan
    if is_open_end(cells[place]) and meaning.columns.each[place].role != "start":
        return math.inf
    if math.isnan(value := time_in(cells[place])):
        raise VtlnError(f"{cells[place]!r} is not a time, in {meaning.names([place])}")
    if cells[place][-1].isalpha():
        return value
    if value and place in meaning.with_own_units and ":" not in cells[place]:
        raise VtlnError(f"{cells[place]!r} has no unit, though others in {meaning.names([place])} do; add it")
    if not (unit := meaning.timing.units[place]):
        raise VtlnError(ambiguous_unit(meaning, [place]))
    sound = meaning.sound(recording) if unit == "samples" else None
    return value / per_second(unit, sound.rate if sound else _USUAL_RATE)


def _whole_turns(meaning: Meaning, rows: Iterable[Row], has_times: bool) -> Iterator[tuple[Row, SpeakerTurn]]:
    """Yield each row that names a recording, with its turn as if that were the whole of it.

    This is all the work that a row of Common Voice takes. Strings are interned, since speakers repeat within
    a table, and files and texts from one table to the next.
    """
    speaker, text, sex, age = map(meaning.place, ("speaker", "text", "sex", "age"))
    speaker, owner = (None if has_times else meaning.role_and_owner) or (speaker, None)
    recording_of, nameless = meaning.recording_of, []
    for row in rows:
        cells = row[1]
        name = "" if speaker is None or cells[speaker] in MISSING else intern(cells[speaker])
        if name and owner is not None and cells[owner] not in MISSING:
            name = intern(f"{cells[owner]}-{name}")
        if (recording := recording_of(cells)) is None:
            nameless += [row[0]] if name else []
            continue
        words = None if text is None else intern(cells[text])
        own_sex = "" if sex is None or cells[sex] in MISSING else intern(cells[sex])
        own_age = "" if age is None or cells[age] in MISSING else intern(cells[age])
        yield row, SpeakerTurn(intern(recording), name, None, 0.0, math.inf, words, own_sex, own_age)
    _doubt_rows(meaning, nameless, "names no recording", "is passed over")


def _doubt_rows(meaning: Meaning, lines: list[int], fault: str, outcome: str) -> None:
    """Warn once of the rows that have some fault, if there are any, and say what became of them."""
    if lines:
        others = f", as do {len(lines) - 1} more" if lines[1:] else ""
        meaning.surroundings.doubt(f"line {min(lines)} {fault}{others}; such a row {outcome}")


def _entries(path: Path | str, meaning: Meaning, rows: Iterable[Row], has_times: bool) -> Iterator[_Entry]:
    """Read the times and the channel of each row."""
    places = [meaning.columns.place(role) if has_times else None for role in ("start", "end", "duration")]
    if places[1] is not None and (places[2] in meaning.timing.lengths or not _has_unit(meaning, places[2])):
        places[2] = None
    channel = meaning.place("channel")
    for (line, cells), turn in _whole_turns(meaning, rows, has_times):
        try:
            start, end, duration = (seconds_at(meaning, cells, place, turn.file) for place in places)
        except VtlnError as error:
            raise VtlnError(f"{path}, line {line}: {error}") from error
        yield _Entry(line, turn, start, end, duration, "" if channel is None else intern(cells[channel]))


def _has_unit(meaning: Meaning, place: int | None) -> bool:
    """Tell whether there is a column of times here, and its unit is known."""
    return place is not None and bool(meaning.timing.units[place])


class _Spans:
    """A finder of the starts and ends of a recording's turns, which keeps count of what it had to guess."""

    def __init__(self, path: Path | str, meaning: Meaning) -> None:
        self._path, self._meaning = path, meaning
        self._has_ends = "end" in meaning.columns.roles
        starts = [meaning.columns.each[place].name for place in meaning.columns.places("start")]
        self._may_omit_start = starts == ["offset"] and not self._has_ends  # as NeMo does when it is 0
        self._guesses: dict[tuple[str, str], list[int]] = defaultdict(list)

    def of_recording(self, entries: list[_Entry]) -> Iterator[tuple[_Entry, float, float]]:
        """Yield each of one recording's rows that is a turn, with its start and its end."""
        is_lone = len(entries) == 1 or len(entries) == len({entry.channel for entry in entries})
        starts = sorted({entry.start for entry in entries if not math.isnan(entry.start)})
        following = dict(pairwise(starts))
        takes_turns = len({entry.turn.speaker for entry in entries}) > 1
        for entry in entries:
            start, end = self._given(entry, is_lone)
            if math.isnan(start) and not is_lone:
                self._guesses["lacks times", "is passed over"].append(entry.line)
                continue
            if math.isnan(start):
                if not self._may_omit_start:
                    self._guesses["lacks times", "is taken for its whole file"].append(entry.line)
                start, end = 0.0, math.inf
            elif math.isnan(end):
                if not is_lone and not takes_turns:
                    raise VtlnError(
                        f"{self._path}, line {entry.line}: it has a start but no end or duration; "
                        "name such a column with `columns=NAME:end`"
                    )
                end = math.inf if is_lone else following.get(start, math.inf)
                if start or not is_lone:
                    self._guesses["lacks an end", "runs to the next start, or to the end"].append(entry.line)
            if end < start:
                raise VtlnError(f"{self._path}, line {entry.line}: it ends at {end:g} s, before its start")
            if end == start:
                self._guesses["ends where it starts", "is passed over"].append(entry.line)
            else:
                yield entry, start, end

    def _given(self, entry: _Entry, is_lone: bool) -> tuple[float, float]:
        """Give a row's start and end as far as its own cells tell them, with NaN for the rest."""
        start, end = entry.start, entry.end
        if math.isnan(end):
            if not self._has_ends and not start > 0 and is_lone and self._is_whole_length(entry):
                return start, math.inf if start == 0 else math.nan
            if math.isnan(start) and not math.isnan(entry.duration) and self._may_omit_start:
                self._guesses["lacks an offset", "starts at 0"].append(entry.line)
                start = 0.0
            end = start + entry.duration
        if self._has_ends and math.isnan(start) != math.isnan(end):
            raise VtlnError(f"{self._path}, line {entry.line}: it has only one of its start and its end")
        return start, end

    def _is_whole_length(self, entry: _Entry) -> bool:
        """Tell whether a row's duration only describes its recording."""
        meaning = self._meaning
        are_lengths = meaning.columns.place("duration") in meaning.timing.lengths
        return are_lengths or meaning.reaches_end(entry.turn.file, entry.duration)

    def report(self) -> None:
        """Warn of each kind of guess that was made."""
        for what, lines in self._guesses.items():
            _doubt_rows(self._meaning, lines, *what)


def _channels(path: Path | str, meaning: Meaning, entries: list[_Entry]) -> dict[str, int | None]:
    """Give the channel for each label in one recording's rows. A lone label in a mono recording is None."""
    labels = {entry.channel: entry.line for entry in reversed(entries)}
    if len(labels) == 1:
        may_have_several = any(labels) and any(sound.channels > 1 for _, sound in meaning.measured)
        sound = meaning.sound(entries[0].turn.file) if may_have_several else None
        if not sound or sound.channels == 1:
            return dict.fromkeys(labels)
    found = {}
    for label, line in labels.items():
        try:
            found[label] = meaning.channel(label)
        except VtlnError as error:
            raise VtlnError(f"{path}, line {line}: {error}") from error
    return found


def _doubt_lone_channel(meaning: Meaning) -> None:
    """Warn if a table's only channel is 1, which is the first to some programs and the second to others."""
    place = meaning.place("channel")
    if place is None or meaning.columns.each[place].unit or set(values_at(meaning.sample, place)) != {"1"}:
        return
    if any(sound.channels > 1 for _, sound in meaning.measured):
        meaning.surroundings.doubt(
            f"its only channel is 1, which is taken for the first; say {meaning.flag(place, 'channel1')}, "
            f"or {meaning.flag(place, 'channel0')} if it counts from 0"
        )


def _has_usable_times(path: Path | str, meaning: Meaning) -> bool:
    """Tell whether a table's rows are turns, and not whole files. It is an error if that cannot be known."""
    start, end, duration = map(meaning.columns.place, ("start", "end", "duration"))
    keys = [place for place in (meaning.file, meaning.place("channel")) if place is not None]
    are_parts = len({tuple(cells[place] for place in keys) for cells in meaning.sample}) < len(meaning.sample)
    if start is None or not values_at(meaning.sample, start):
        times = [*meaning.likely_times, *([] if end is None or not values_at(meaning.sample, end) else [end])]
        if times and are_parts:
            raise VtlnError(
                f"{path}: its rows seem to be turns, but no start is known, and {meaning.names(times)} may "
                f"hold times; {remedy_for_times(meaning, times)}"
            )
        return start is not None and end in times  # if so, the first row with only an end will be named
    edges = [place for place in (start, duration if end is None else end) if place is not None]
    is_unplaced = not _has_unit(meaning, start) or meaning.timing.placement is Placement.OUTSIDE
    if edges == [start] and is_unplaced and not are_parts:
        meaning.surroundings.doubt(
            f"{meaning.names(edges)} has no times in the recordings, so each row is taken for a whole file; "
            f"say {meaning.flag(start, 'ignore')}, or give `time_unit`"
        )
        return False
    if unsettled := [place for place in edges if not _has_unit(meaning, place)]:
        raise VtlnError(f"{path}: {ambiguous_unit(meaning, unsettled)}")
    if (placement := meaning.timing.placement) is Placement.OUTSIDE:
        raise VtlnError(
            f"{path}: the times in {meaning.names(edges)} lie {placement.value}; give `time_unit`, "
            f"or {meaning.flag(start, 'ignore')} if each row is a whole file"
        )
    if placement is Placement.SOURCE:
        meaning.surroundings.note(f"its times lie {placement.value}, so each row is a whole file")
    return placement is Placement.INSIDE


def _lists_only_speakers(meaning: Meaning) -> bool:
    """Tell whether a table that names no recording gives no turns, and tell the user why not."""
    speakers, tell = values_at(meaning.sample, meaning.place("speaker")), meaning.surroundings
    has_times = "start" in meaning.columns.roles or bool(meaning.likely_times)
    if not speakers:
        return not _has_roles_in_texts(meaning)
    if meaning.file is not None and (has_times or not meaning.has_only_row_ids):
        return False
    if meaning.sound(OWN_RECORDING) and (has_times or len(set(speakers)) == 1):
        return False
    if not has_times and len(set(speakers)) == len(speakers) and "text" not in meaning.columns.roles:
        tell.note("it lists speakers, and does not say which recordings they are in")
    else:
        tell.doubt(
            "it names speakers, but no recordings or turns; name such a column with `columns=NAME:file`"
        )
    return True


def _turns(path: Path | str, meaning: Meaning, rows: Iterable[Row]) -> Iterator[SpeakerTurn]:
    """Yield the turns of a table whose recordings are known."""
    has_times = _has_usable_times(path, meaning)
    if not has_times and meaning.place("channel") is None:
        yield from (turn for _, turn in _whole_turns(meaning, rows, has_times))
        return
    _doubt_lone_channel(meaning)
    spans = _Spans(path, meaning)
    entries = sorted(_entries(path, meaning, rows, has_times), key=lambda entry: entry.turn.file)
    found = []
    for _, group in groupby(entries, lambda entry: entry.turn.file):
        own = list(group)
        channels = _channels(path, meaning, own)
        timed = spans.of_recording(own) if has_times else ((entry, 0.0, math.inf) for entry in own)
        for entry, start, end in timed:
            found.append(
                (entry.line, entry.turn._replace(channel=channels[entry.channel], start=start, end=end))
            )
    spans.report()
    yield from (turn for _, turn in sorted(found, key=lambda pair: pair[0]))


def _has_roles_in_texts(meaning: Meaning) -> bool:
    """Tell whether a table's rows are turns whose texts start with roles, as in "[SPEAKER_00]: so"."""
    texts = values_at(meaning.sample, meaning.place("text")) if "start" in meaning.columns.roles else []
    return are_roles([split_name(text)[0] for text in texts])


def _without_own_name(turn: SpeakerTurn) -> SpeakerTurn:
    """Take a speaker's name from the start of their own text, as in "[SPEAKER_00]: so"."""
    if not (turn.speaker and turn.text and turn.speaker in turn.text):
        return turn
    name, text = split_name(turn.text)
    return turn._replace(text=text) if name == turn.speaker else turn


def _of_people(meaning: Meaning, turns: Iterable[SpeakerTurn]) -> Iterable[SpeakerTurn]:
    """Leave out the turns of classes such as SPEECH, and take roles from the texts if no column has them."""
    if meaning.place("text") is not None and values_at(meaning.sample, meaning.place("speaker")):
        turns = map(_without_own_name, turns)
    if "start" not in meaning.columns.roles:
        return turns
    if speakers := set(values_at(meaning.sample, meaning.place("speaker"))):
        if classes := sorted(filter(is_nobody, speakers)):
            meaning.surroundings.note(f"these labels are no speakers: {', '.join(classes)}")
        return (turn for turn in turns if turn.is_whole or not is_nobody(turn.speaker))
    if not _has_roles_in_texts(meaning):
        return turns
    parts = ((turn, *split_name(turn.text or "")) for turn in turns)
    return (turn._replace(speaker=name, text=text) for turn, name, text in parts)


def turns_of_rows(path: Path | str, meaning: Meaning, rows: Iterable[Row]) -> Iterator[SpeakerTurn]:
    """Yield the turns in a table's rows, and tell its surroundings how the columns were taken.

    A fault in a table that names speakers is an error, since they would be mistaken without it. In any other
    table it is a warning.
    """
    report_columns(meaning)
    if meaning.tiers:
        meaning, rows = with_a_row_for_each_tier(meaning, rows)
    speaker = meaning.place("speaker")
    has_speakers = bool(values_at(meaning.sample, speaker))
    if (meaning.file is None or has_speakers) and _lists_only_speakers(meaning):
        return
    try:
        turns = _turns(path, meaning, rows)
        are_tiers = speaker is not None and holds_tiers(meaning.columns.each[speaker])
        yield from turns_of_tiers(turns, meaning.surroundings) if are_tiers else _of_people(meaning, turns)
    except VtlnError as error:
        if has_speakers or (speaker is not None and not meaning.sample):  # its first row may be the fault
            raise
        meaning.surroundings.doubt(str(error).removeprefix(str(path)).lstrip(",: "))
