"""Telling the user how each of a table's columns was taken, and which were not understood."""

from kaldi_vtln.formats.annotations.tables.column_values import may_be_speakers
from kaldi_vtln.formats.annotations.tables.columns import IGNORE, TIME_ROLES, UNKNOWN, is_plainly_speaker
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.tables.row_sample import values_at

_USED_ONCE = ("speaker", "text", "channel", "sex", "age")  # of several such columns, only one is used


def _roles_taken(meaning: Meaning) -> dict[int, str]:
    """Say what each column that is used was taken for, by its index."""
    taken = {place: role for role in _USED_ONCE if (place := meaning.place(role)) is not None}
    if meaning.file is not None:
        taken[meaning.file] = "file"
    taken |= dict.fromkeys(meaning.tiers, "tier")
    has_turns = "start" in meaning.columns.roles
    if meaning.role_and_owner and not has_turns:
        taken |= dict.fromkeys(meaning.role_and_owner, "speaker")
    for place in meaning.columns.places(*TIME_ROLES):
        column = meaning.columns.each[place]
        unit = meaning.timing.units[place] if has_turns else column.unit
        taken[place] = f"{column.role} in {unit}" if unit else column.role
    return taken


def _could_add_speakers(meaning: Meaning, place: int) -> bool:
    """Tell whether a column could tell apart people whom the table's known columns do not."""
    speaker = meaning.place("speaker")
    if speaker is None or not values_at(meaning.sample, speaker):
        return not meaning.tiers
    if "start" not in meaning.columns.roles or is_plainly_speaker(meaning.columns.each[speaker]):
        return False
    return meaning.varies_within_recordings(place) and not meaning.varies_within_recordings(speaker)


def _empty_speakers_of_turns(meaning: Meaning) -> int | None:
    """Give the index of the column of speakers, if the rows are turns and none of them fills it."""
    place = meaning.place("speaker")
    are_turns = values_at(meaning.sample, meaning.columns.place("start")) and meaning.has_recordings
    return place if are_turns and not values_at(meaning.sample, place) else None


def _starts_with_a_row(meaning: Meaning, file: int) -> bool:
    """Tell whether the name of the column of recordings is itself that of a recording."""
    column = meaning.columns.each[file]
    return (
        column.role == UNKNOWN
        and not column.name.isdecimal()
        and bool(column.name and meaning.sound(column.name))
    )


def report_columns(meaning: Meaning) -> None:
    """Note how each column was taken, and doubt those that may hold speakers or times and were not read."""
    each, tell = meaning.columns.each, meaning.surroundings
    taken = _roles_taken(meaning)
    times = sorted([*meaning.likely_times, *(meaning.possible_times if meaning.has_recordings else ())])
    speakers = [
        place
        for place in meaning.unknown
        if meaning.has_recordings
        and place not in meaning.likely_times
        and _could_add_speakers(meaning, place)
        if may_be_speakers(each[place].name, values_at(meaning.sample, place))
    ]
    times = [place for place in times if place not in speakers]
    rest = [place for place in range(len(each)) if place not in (*taken, *times, *speakers)]
    harmless = [place for place in rest if each[place].role == IGNORE or place in meaning.unknown]
    spare = [place for place in rest if place not in harmless]
    if taken:
        tell.note("columns: " + ", ".join(f"{each[place].name} ({taken[place]})" for place in sorted(taken)))
    if harmless := [place for place in harmless if each[place].name or values_at(meaning.sample, place)]:
        tell.note(f"no speakers or times are taken from {meaning.names(harmless)}")
    if spare:
        tell.note(f"a likelier column is used in place of {meaning.names(spare)}")
    for remark in meaning.columns.remarks:
        tell.note(remark)
    if meaning.file is not None and _starts_with_a_row(meaning, meaning.file):
        tell.doubt("it seems to have no header; name its columns by number, as in `columns=1:file,2:speaker`")
    elif speakers:
        tell.doubt(
            f"{meaning.names(speakers)} may name speakers, and went unread; "
            f"say so with {meaning.flag(speakers[0], 'speaker')}, or {meaning.flag(speakers[0], IGNORE)}"
        )
    elif meaning.file is not None and meaning.place("speaker") is None and not meaning.tiers:
        tell.note("it names no speakers")
    elif (empty := _empty_speakers_of_turns(meaning)) is not None:
        tell.doubt(f"{meaning.names([empty])} is empty, so its turns are not used; fill it in")
    if times:
        tell.doubt(
            f"{meaning.names(times)} may hold times, and went unread; {remedy_for_times(meaning, times)}"
        )


def remedy_for_times(meaning: Meaning, places: list[int]) -> str:
    """Say how the user can settle columns that may hold times."""
    return f"name the role with {meaning.flag(places[0], 'ROLE')}: start, end, duration, time or ignore"


def ambiguous_unit(meaning: Meaning, places: list[int]) -> str:
    """Say that the unit of some columns is not known, and how the user can settle it."""
    return (
        f"the unit of {meaning.names(places)} is ambiguous, even beside the recordings' lengths; "
        "give `time_unit` as seconds, milliseconds or samples"
    )
