"""The times within a table's texts and comments, when its recordings change in speed."""

import re

from kaldi_vtln.formats.annotations.document import Changes
from kaldi_vtln.formats.annotations.tables.cells import Cells, time_in
from kaldi_vtln.formats.annotations.tables.columns import HINTED, IGNORE, UNKNOWN
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.timed import prose_times
from kaldi_vtln.formats.annotations.timed.source_text import spliced
from kaldi_vtln.formats.annotations.timed.stamps import moved

_DIGIT = re.compile("[0-9]")


class CellTexts:
    """A mover of Whisper's tokens in a table's cells, which tells once of each column with other times.

    What is said may mention any time, so there only one in brackets counts. A column that the user has said
    to ignore is not searched.
    """

    def __init__(self, meaning: Meaning, changes: Changes) -> None:
        self._meaning, self._changes, self._told = meaning, changes, set[int]()
        each = meaning.columns.each
        is_searched = changes.moves_times and meaning.has_recordings
        self._places = [
            place
            for place in (meaning.columns.places("text", IGNORE, UNKNOWN) if is_searched else ())
            if place != meaning.file
            if each[place].role != IGNORE
            or (each[place].rank != HINTED and prose_times.is_comment(each[place].name))
        ]
        self._comments = {
            place
            for place in self._places
            if prose_times.is_comment(each[place].name)
            or (each[place].role == UNKNOWN and place not in meaning.tiers)
        }
        self._start, self._channel = meaning.columns.place("start"), meaning.columns.place("channel")

    def moved(self, cells: Cells) -> dict[int, str]:
        """Give the new text of each cell of a row whose tokens move, by its index."""
        edits = {}
        for place in self._places:
            if (
                _DIGIT.search(text := cells[place])
                and (name := self._meaning.recording_of(cells)) is not None
            ):
                if (new := self._with_tokens_moved(text, cells, name)) is not None:
                    edits[place], text = new, prose_times.without_tokens(text)
                if place not in self._told:
                    self._tell_of_times(place, text, name)
        return edits

    def _with_tokens_moved(self, text: str, cells: Cells, name: str) -> str | None:
        """Move a text's tokens, or give None unless it has some that count from the recording's start."""
        stamps = prose_times.whisper_stamps(text)
        is_part = self._start is not None and time_in(cells[self._start]) > 0
        if not stamps or is_part or text.startswith(("[", "{")) or not prose_times.are_in_order(stamps):
            return None
        channel = None if self._channel is None else self._meaning.channel(cells[self._channel])
        return spliced(text, moved(text, stamps, lambda moment, _: self._changes.time(moment, name, channel)))

    def _tell_of_times(self, place: int, text: str, name: str) -> None:
        """Record that a column's times stay, if this text has one that may be in its recording."""
        find = prose_times.mentioned_times if place in self._comments else prose_times.marked_times
        if any(time and prose_times.fits(time, self._meaning.sound(name)) for time in find(text)):
            self._told.add(place)
            self._changes.leave_unmoved(
                f"the times within the texts of {self._meaning.names([place])} stay as they were; "
                f"if they are not the recordings', say {self._meaning.flag(place, IGNORE)}"
            )
