"""The recordings of a dataset, and which part of which one each utterance is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import NO_HINTS, Hints
from kaldi_vtln.formats.kaldi.data_dir import DataDir
from kaldi_vtln.formats.kaldi.wav_scp import Segment
from kaldi_vtln.formats.sound.sound import Sound
from kaldi_vtln.keys import by_speaker
from kaldi_vtln.speech.utterances import SpeakerInfo


@dataclass(frozen=True)
class Recordings(ABC):
    """A dataset of audio, in the terms of a Kaldi data directory. Each kind of dataset has a subclass."""

    has_reading_order: ClassVar[bool] = False  # whether `reading_rank` tells any recordings apart

    data: DataDir
    sources: Mapping[str, str | Path]  # by recording: entries of wav.scp, or plain files
    segments: dict[str, Segment]  # of each utterance that has audio
    speakers: Mapping[str, SpeakerInfo]  # sex and age, for the speakers whose dataset gives them
    speakers_from: str = ""  # as in `Provenance`
    hints: Hints = NO_HINTS  # by which its tables were read
    account: Account = field(default_factory=Account)  # of its other files and its columns, for `inspect`

    @cached_property
    def utterances(self) -> dict[str, list[str]]:
        """The utterances of each recording that has any."""
        return by_speaker({key: segment.recording for key, segment in self.segments.items()})

    @abstractmethod
    def open(self, recording: str) -> AbstractContextManager[Sound]:
        """Open one of the recordings."""

    @abstractmethod
    def channel_of(self, key: str, configured: int) -> int | None:
        """Give an utterance's channel, or None for the mix of them all. `configured` is `Framing.channel`."""

    @abstractmethod
    def are_warped(self) -> bool:
        """Tell whether the recordings bear the mark of audio that this package has warped."""

    def listed_seconds(self) -> Mapping[str, float]:
        """Give the lengths of those recordings whose tables state them, so that they need not be opened."""
        return {}

    def reading_rank(self, recording: str) -> int:
        """Give a key that sorts recordings into the order in which they are quickest to read."""
        return 0

    def sample_of(self, recordings: Sequence[str], most: int) -> Sequence[str]:
        """Pick up to `most` recordings from all through a list, to be opened in the order given."""
        count = min(len(recordings), most)
        return [recordings[number * len(recordings) // count] for number in range(count)]

    def way_to_separate(self, mixes: Container[str]) -> Callable[[Sequence[str]], tuple[str, str]] | None:
        """Give `SpeakerInfo.way_to_separate`, if the speakers are a guess and not named by the dataset.

        `mixes` has the utterances that are a mix of several channels.
        """
        return None
