"""What a table's columns mean, once its values and the recordings round it have been consulted."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Hints, SoundFacts, Surroundings
from kaldi_vtln.formats.annotations.tables import column_values
from kaldi_vtln.formats.annotations.tables.cells import (
    MISSING,
    Cells,
    channel_in,
    has_sound_suffix,
    means_all_channels,
    split_root,
    unit_in,
)
from kaldi_vtln.formats.annotations.tables.columns import (
    HINTED,
    IGNORE,
    TIERS,
    TIME_ROLES,
    UNKNOWN,
    Column,
    Columns,
    is_occasion,
    is_plainly_speaker,
    is_vague,
)
from kaldi_vtln.formats.annotations.tables.row_sample import spread, values_at
from kaldi_vtln.formats.annotations.tables.time_units import SAME_SECONDS, Timing, settle_units

_TRIED_NAMES = 6  # values of a column that are looked up, to see whether they are recordings
_MEASURED_RECORDINGS = 24  # recordings whose lengths and channels are compared with a table
_ANNOTATIONS = (".eaf", ".TextGrid")  # an export of these names them, and not their recordings


def holds_tiers(column: Column) -> bool:
    """Tell whether a column is of tiers, and the user has not said that they are all people."""
    return column.unit == TIERS and column.rank != HINTED


def filled_place(columns: Columns, sample: Sequence[Cells], role: str) -> int | None:
    """Give the index of the likeliest column with a role, passing over those that are empty in a sample."""
    return next((place for place in columns.places(role) if values_at(sample, place)), columns.place(role))


@dataclass(frozen=True)
class Meaning:
    """A table's columns, as they are to be read in its corpus. Each part is worked out when first needed.

    Attributes:
        columns: The roles that their names and values give them.
        sample: Some of the rows, from all through the table.
        surroundings: The corpus.
        hints: What the user has said.
        aliases: The paths of recordings that the rows call by an id, as Kaldi's `wav.scp` has them.
        folder: What goes before each name of a recording, as fairseq's first line does.
        may_be_facts: Whether the table is one JSON object, which may describe the clip beside it.
    """

    columns: Columns
    sample: Sequence[Cells]
    surroundings: Surroundings
    hints: Hints = field(default_factory=Hints)
    aliases: Mapping[str, str] = field(default_factory=dict)
    folder: str = ""
    may_be_facts: bool = False

    @cached_property
    def sound(self) -> Callable[[str], SoundFacts | None]:
        """A function that describes a recording, and opens none twice."""
        return cache(self.surroundings.sound)

    def path_in(self, cell: str) -> str:
        """Give the name by which the corpus knows the recording in a cell."""
        if cell.endswith(_ANNOTATIONS):
            return cell.rpartition(".")[0]
        return self.aliases.get(cell) or self.folder + split_root(cell)[1]

    def recording_of(self, cells: Cells) -> str | None:
        """Give the name of a row's recording, or None if that cell is empty."""
        if self.file is None:
            return OWN_RECORDING
        return None if cells[self.file] in MISSING else self.path_in(cells[self.file])

    def _share_found(self, place: int) -> float:
        """Give the share of a few of a column's values that are recordings."""
        names = spread(list(dict.fromkeys(values_at(self.sample, place))), _TRIED_NAMES)
        return sum(bool(self.sound(self.path_in(name))) for name in names) / max(len(names), 1)

    def _describes_own_clip(self, named: list[int]) -> bool:
        """Tell whether a lone row is about the clip beside it, and has a path that is out of date."""
        is_lone = len(self.sample) == 1 and "start" not in self.columns.roles
        return (
            is_lone
            and self.may_be_facts
            and bool(self.sound(OWN_RECORDING))
            and not any(map(self._share_found, named))
        )

    @cached_property
    def file(self) -> int | None:
        """The index of the column of recordings, or None if all the rows are about the table's own."""
        each, named = self.columns.each, self.columns.places("file")
        if self._describes_own_clip(named):
            return None
        for place in named:
            if each[place].rank == HINTED or column_values.mostly(
                has_sound_suffix, values_at(self.sample, place)
            ):
                return place
        clear = [place for place in named if not is_vague(each[place])]
        if found := [place for place in clear if self._share_found(place)]:
            return found[0]
        has_own = bool(self.sound(OWN_RECORDING))
        for place in (*named, *self.columns.places(UNKNOWN), *self.columns.places(IGNORE)):
            values = values_at(self.sample, place)
            are_row_numbers = (has_own or each[place].role == IGNORE) and all(map(str.isdecimal, values))
            if not are_row_numbers and not column_values.is_prose(values) and self._share_found(place) > 0.5:
                return place
        if has_own and not any(len(set(values_at(self.sample, place))) > 1 for place in clear):
            return None
        return next(iter(clear or named), None)

    @property
    def has_recordings(self) -> bool:
        """Whether the rows are about any recording at all, as those of a list of prompts are not."""
        return self.file is not None or bool(self.sound(OWN_RECORDING))

    @property
    def has_only_row_ids(self) -> bool:
        """Whether the column of recordings is one such as `id`, and none of those tried is a recording."""
        return self.file is not None and is_vague(self.columns.each[self.file]) and not self.measured

    def place(self, role: str) -> int | None:
        """Give the index of the column that is used for a role, or None if there is none."""
        return self._speaker if role == "speaker" else filled_place(self.columns, self.sample, role)

    def varies_within_recordings(self, place: int) -> bool:
        """Tell whether a column has several values in the rows of some one recording."""
        pairs = {
            (self.recording_of(cells), cells[place]) for cells in self.sample if cells[place] not in MISSING
        }
        return len(pairs) > len({recording for recording, _ in pairs})

    @cached_property
    def _speaker(self) -> int | None:
        """The index of the column of speakers.

        Among turns, a column that tells a recording's people apart comes first. The others may only say whose
        session it was, as `child_id` does beside `speaker_type`.
        """
        likeliest = filled_place(self.columns, self.sample, "speaker")
        if (
            likeliest is None
            or self.columns.each[likeliest].rank == HINTED
            or "start" not in self.columns.roles
        ):
            return likeliest
        people = (
            place for place in self.columns.places("speaker") if not holds_tiers(self.columns.each[place])
        )
        return next(filter(self.varies_within_recordings, people), likeliest)

    @cached_property
    def role_and_owner(self) -> tuple[int, int] | None:
        """The indices of a column of roles and of one that says whose they are, if a speaker needs both.

        Among whole files, `CHI` is another child for each `session`, and one `child_id` has a mother too.
        """
        each, speaker = self.columns.each, self._speaker
        people = [place for place in self.columns.places("speaker") if values_at(self.sample, place)]
        roles = [place for place in people if column_values.are_roles(values_at(self.sample, place))]
        if speaker is None or not roles:
            return None
        if speaker not in roles:
            pairs = {(cells[speaker], cells[roles[0]]) for cells in self.sample}
            is_shared = len(pairs) > len(dict(pairs)) and not is_plainly_speaker(each[speaker])
            return (roles[0], speaker) if is_shared else None
        occasions = [place for place, column in enumerate(each) if is_occasion(column)]
        owners = (place for place in (*people, *occasions) if place not in (*roles, self.file))
        return next(((speaker, own) for own in owners if len(set(values_at(self.sample, own))) > 1), None)

    @cached_property
    def measured(self) -> list[tuple[Cells, SoundFacts]]:
        """The sample's rows about a few of its recordings, each with the facts of that recording."""
        names = [self.recording_of(cells) for cells in self.sample]
        distinct = [name for name in dict.fromkeys(names) if name is not None]
        sounds: dict[str | None, SoundFacts] = {}
        for name in (*spread(distinct, _MEASURED_RECORDINGS), *distinct):
            if len(sounds) < _MEASURED_RECORDINGS and (sound := self.sound(name)):
                sounds[name] = sound
        return [
            (cells, sounds[name]) for cells, name in zip(self.sample, names, strict=True) if name in sounds
        ]

    @cached_property
    def timing(self) -> Timing:
        """The units of the times, and where they lie."""
        has_times = bool(self.columns.places(*TIME_ROLES))
        return settle_units(
            self.columns, self.sample, self.measured if has_times else [], self.hints.time_unit
        )

    @cached_property
    def with_own_units(self) -> set[int]:
        """The indices of the columns in which some times are written in milliseconds, as `1500ms` is."""
        places = self.columns.places(*TIME_ROLES)
        return {place for place in places if "milliseconds" in map(unit_in, values_at(self.sample, place))}

    @cached_property
    def unknown(self) -> list[int]:
        """The indices of the columns that are not understood."""
        return [place for place in self.columns.places(UNKNOWN) if place not in (self.file, *self.tiers)]

    @cached_property
    def tiers(self) -> list[int]:
        """The indices of the columns that are each a tier, as ELAN exports them."""
        return [
            place for place in column_values.tier_columns(self.columns, self.sample) if place != self.file
        ]

    @cached_property
    def likely_times(self) -> list[int]:
        """The indices of those among the `unknown` columns that look like times."""
        found = column_values.likely_times(self.columns, self.sample, self.file)
        return [place for place in found if place in self.unknown]

    @cached_property
    def possible_times(self) -> list[int]:
        """The indices of the other `unknown` columns whose values could be times."""
        others = (place for place in self.unknown if place not in self.likely_times)
        values = {place: values_at(self.sample, place) for place in others}
        return [
            each for each in values if column_values.may_be_times(self.columns.each[each].name, values[each])
        ]

    @cached_property
    def first_channel(self) -> int:
        """The number that the table gives to a recording's first channel: 0 or 1."""
        place = self.place("channel")
        if place is not None and self.columns.each[place].unit:
            return int(self.columns.each[place].unit)
        labels = set(values_at(self.sample, place))
        return 0 if any(channel_in(label, 0) == 0 and channel_in(label, 1) is None for label in labels) else 1

    def channel(self, label: str) -> int | None:
        """Give the index of the channel that a label names, or None for all of them."""
        if means_all_channels(label):
            return None
        if (index := channel_in(label, self.first_channel)) is None:
            raise VtlnError(f"{label!r} is not a channel; write 1 and 2, or A and B")
        return index

    def reaches_end(self, recording: str, seconds: float) -> bool:
        """Tell whether a duration is as long as its recording. One that is not known is taken to be."""
        sound = None if math.isnan(seconds) else self.sound(recording)
        return not sound or seconds > sound.seconds - SAME_SECONDS

    def names(self, places: Sequence[int]) -> str:
        """Name some columns, for a message."""
        names = [self.columns.each[place].name or "(no name)" for place in places]
        return ("the columns " if len(names) > 1 else "the column ") + ", ".join(names)

    def flag(self, place: int, role: str) -> str:
        """Spell the option that would give a column a role, for a message."""
        return f"`columns={self.columns.each[place].name}:{role}`"
