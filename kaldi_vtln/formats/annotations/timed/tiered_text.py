"""The document that the formats with tiers give."""

from collections.abc import Sequence
from dataclasses import dataclass

from kaldi_vtln.formats.annotations.timed.source_text import Source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp
from kaldi_vtln.formats.annotations.timed.tiers import Tier, read_tiers
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText


@dataclass(frozen=True, kw_only=True)
class TieredText(TimedText):
    """A text with tiers, whose speakers may each have a channel of their own.

    Attributes:
        end: Where all its tiers end, in seconds, if its format has them end together.
    """

    end: float | None = None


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
        stamps=[stamp._replace(owner=reading.owners.get(stamp.owner, "")) for stamp in stamps],
        cues=reading.turns,
        words=reading.words,
        notes=[*reading.notes, *notes],
        doubts=reading.doubts,
        end=end,
    )
