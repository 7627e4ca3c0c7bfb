"""A speaker while they are being estimated: the frames that are held, and the warp so far."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.solver import Choice
from kaldi_vtln.features.maps import FeatureMap, Frames, UnlabelledMap
from kaldi_vtln.features.sample import Sample
from kaldi_vtln.features.utterances import Speaker

HEAD_FRAMES = 60_000  # of a speaker are held in memory to iterate on; the rest are added once, streaming
SAMPLE_FRAMES, ITERATED_FRAMES = 3000, 700  # the most of a sample that count, and that are iterated on

Chooser = Callable[[Speaker], Choice | None]  # None where the speaker gave it nothing to go on


@dataclass
class Member:
    speaker: Speaker
    head: list[Frames]
    tail: Iterator[Frames]
    choice: Choice | None
    sample: Sample | None = None  # if the warp comes from that, and not from all of the head and the tail
    warp: float = 1.0
    lifted: Array | None = None  # the transform that posteriors are taken under
    settled: bool = False
    step: float = 0.0  # from its warp to its estimate, in the last round
    overshot: bool = False  # once it has, its estimates are taken as they are

    @classmethod
    def of(cls, speaker: Speaker, features: FeatureMap, options: Options, choose: Chooser | None) -> "Member":
        choice = choose(speaker) if choose else None
        if choose and not choice:
            return cls(speaker, [], iter(()), None)
        if isinstance(features, UnlabelledMap) and not options.exhaustive:
            sample = features.sample(speaker, HEAD_FRAMES if options.form.full else SAMPLE_FRAMES)
            if not len(sample.feats):
                return cls(speaker, [], iter(()), choice)
            return cls(speaker, [Frames(sample.feats)], iter(()), choice, sample)
        stream, head, count = features.frames(speaker), [], 0
        while count < HEAD_FRAMES and (frames := next(stream, None)):
            head.append(frames)
            count += len(frames.feats)
        speaker.scratch.clear()
        return cls(speaker, head, stream, choice)

    @property
    def iterates_on_part(self) -> bool:
        """If so, one last round takes all of the sample."""
        return self.sample is not None and len(self.sample.feats) > ITERATED_FRAMES

    def part(self, most: int) -> list[Frames]:
        return [Frames(self.sample.thinned(most).feats)] if self.sample else self.head
