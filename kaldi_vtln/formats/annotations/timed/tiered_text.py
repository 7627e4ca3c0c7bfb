"""The document that the formats with tiers give."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Surroundings
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Source
from kaldi_vtln.formats.annotations.timed.speaker_channels import speaker_channels
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, moved
from kaldi_vtln.formats.annotations.timed.tiers import Reading, Tier, read_tiers
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn


@dataclass(frozen=True, kw_only=True)
class TieredText(TimedText):
    """A text with tiers, whose speakers may each have a channel of their own.

    Attributes:
        reading: How its tiers were taken. The `owner` of each of its stamps is the name of a tier.
        end: Where all its tiers end, in seconds, if its format has them end together.
    """

    reading: Reading
    end: float | None = None

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the turns of the tiers that are people, each in its speaker's channel if they have one."""
        turns = list(super().turns(surroundings))
        names = listed(turn.speaker for turn in turns)
        channels = speaker_channels(turns, surroundings)
        if self.reading.are_one_speech and not channels:
            surroundings.doubt(
                f"the tiers {names} cover the same time, so they are not taken for speakers; "
                "if they are people, give each a channel and pass `speakers=channel`"
            )
            return []
        if self.reading.owners and turns:
            surroundings.note(f"these tiers are speakers: {names}")
        return [turn._replace(channel=channels.get(turn.speaker)) for turn in turns]

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give the words, but not those of several tiers that say the same thing."""
        return self.words if self.reading.are_one_speech else super().transcript(surroundings)

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Give an edit for each time that has changed."""
        return moved(self.source.text, self.stamps, self.new_times(changes))

    def new_times(self, changes: Changes) -> Callable[[float, Stamp], float]:
        """Make the function that moves a moment at the speed of the channel of its stamp's tier.

        Tiers that ended together still do, at the end of the longer channel.
        """
        channels = speaker_channels(self.lasting_cues, changes)

        def new_time(moment: float, stamp: Stamp) -> float:
            if channels and moment == self.end:
                return max(changes.time(moment, OWN_RECORDING, channel) for channel in (0, 1))
            return changes.time(moment, stamp.name, channels.get(self.reading.owners.get(stamp.owner, "")))

        return new_time


def tiered_text(
    source: Source,
    description: str,
    tiers: Sequence[Tier],
    stamps: Sequence[Stamp],
    *,
    end: float | None = None,
    notes: Sequence[str] = (),
) -> TieredText:
    """Make the document of some tiers. The `owner` of each stamp is the name of its tier, if any."""
    reading = read_tiers(tiers)
    return TieredText(
        source.path,
        description,
        source=source,
        stamps=stamps,
        cues=reading.turns,
        words=reading.words,
        notes=[*reading.notes, *notes],
        reading=reading,
        end=end,
    )
