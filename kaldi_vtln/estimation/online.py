"""Estimating one speaker's warp as the frames arrive, in time and memory per frame that do not grow.

The latest frames are held in a window, and each update finds its stretches afresh. Those that leave the
window are collected, as a batch collects a speaker's. The warp comes from all the stretches together, by the
same selection and the same estimator as in a batch.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.sources import check_no_audio_needed
from kaldi_vtln.estimation.results import Result
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import Analysis, analysed
from kaldi_vtln.speech.selection import Candidates, Rule
from kaldi_vtln.speech.stretches import Section, Stretch, find_stretches
from kaldi_vtln.speech.utterances import Speaker, SpeakerInfo, Utterance
from kaldi_vtln.targets.target import Target

# No tuning is recorded for these. benchmarks/streaming.py measures streams with them, on AN4 and
# speechocean762.
WINDOW_FRAMES = 1000  # frames in which speech is found afresh, by default
_GROWTH = 0.02  # the share by which the amount of sound must change before a new estimate, by default
_KEPT_FRAMES = 12_000  # of the stretches that have left the window stand for them all
_PAUSE_FRAMES = 30  # at the usual shift, on each side of a stretch, count towards the running mean

KEY = "stream"  # the name of the one speaker, and of their one utterance
_UNDECIDED = -1  # in place of a VAD's 0 or 1, for a frame that came with no decision


def check_for_stream(options: Options) -> None:
    """Refuse a search or a method that needs all of the speech at once."""
    check_no_audio_needed(options)
    for name in ("search", "cox_features"):
        if (value := getattr(options, name)) != getattr(Options, name):
            raise VtlnError(f"{name}={value!r} needs all of the speech at once; a stream takes 'ml'")
    if options.form.full:
        raise VtlnError(
            f"method={options.method!r} needs all the speech at once; a stream takes {options.form.plain!r}"
        )


class OnlineEstimator:
    """The state of one stream, behind the public `StreamingEstimator` and `StreamingWarper`.

    Args:
        target: The voice to normalise towards, for speech with no labels.
        window_frames: How many of the latest frames are searched for speech at each update.
        update_frames: How many frames arrive between two updates.
        growth: The share by which the amount of sound must change before the warp is estimated again.
        audio_rate: The sample rate of the audio, if the frames are computed from it here. Each frame's
            columns are then followed by those of `FrontEnd.finer`.
    """

    _info, _growth = SpeakerInfo(), _GROWTH  # for the pickles that lack them

    def __init__(
        self,
        target: Target,
        window_frames: int,
        update_frames: int,
        *,
        growth: float = _GROWTH,
        audio_rate: int | None = None,
    ) -> None:
        # A stream keeps only a sample, so there are no frames for `exhaustive` to read again.
        target = replace(target, options=replace(target.options, exhaustive=False))
        self.estimator, self._front_end = Estimator(target), cast(FrontEnd, target.front_end)
        self._window_frames, self._update_frames, self._growth = window_frames, update_frames, growth
        columns = dim = self._front_end.dim
        if audio_rate:
            self._info, columns = SpeakerInfo(highest_hz=audio_rate / 2), dim + self._front_end.finer.dim
        # Each is a pair of features and VAD decisions. Frames wait until there are enough for an update.
        self._window = self._waiting = np.zeros((0, columns), np.float32), np.zeros(0, np.int8)
        # The stretches that have left the window, and those together with the window's.
        self._past = self._heard = Candidates(_KEPT_FRAMES)
        # Kaldi's CMVN statistics of the same two, without the long pauses.
        self._past_cmvn = self._cmvn = np.zeros((2, dim + 1))
        self._estimate()

    @property
    def _speaker(self) -> Speaker:
        """The speaker with their running mean. Their frames cannot be read again."""
        return Speaker(KEY, Moments.from_stats(self._cmvn), tuple, info=self._info)

    @property
    def estimated_on(self) -> Array:
        """The amounts of sound, as in `Candidates.amounts`, from which the warp was last estimated."""
        return self._estimated_on

    def result(self) -> Result:
        """Give the warp of the last estimate, with a transform for the running mean."""
        speeches = [replace(each, speaker=self._speaker) for each in self._found.speeches]
        (result,) = replace(self._found, speeches=speeches).results(with_trans=False)
        return result

    def accept(self, feats: Array, voiced: Array | None) -> bool:
        """Take frames `(T, D)` with any VAD decisions `(T,)`, and say whether they led to an update.

        An update comes after every `update_frames` frames, whatever the sizes of the chunks.
        """
        decisions = np.full(len(feats), _UNDECIDED) if voiced is None else voiced
        feats, decisions = _joined(self._waiting, (feats, decisions))
        due = len(feats) - len(feats) % self._update_frames
        for start in range(0, due, self._update_frames):
            block = slice(start, start + self._update_frames)
            self._update(feats[block], decisions[block])
            if np.any(np.abs(self._heard.amounts - self._estimated_on) > self._growth * self._estimated_on):
                self._estimate()
        self._waiting = feats[due:].copy(), decisions[due:].copy()
        return due > 0

    def flush(self) -> None:
        """Take in the frames that are waiting for an update, and estimate the warp again."""
        if len(self._waiting[0]):
            self._update(*self._waiting)
            self._waiting = self._waiting[0][:0], self._waiting[1][:0]
        self._estimate()

    def _estimate(self) -> None:
        """Run the estimator on all that has been heard, and keep what it finds."""
        speech = analysed(self._speaker, self._heard, cast(Analysis, self.estimator.target.analysis))
        (self._found,) = self.estimator.estimate([speech])
        self._estimated_on = self._heard.amounts

    def _update(self, feats: Array, decisions: Array) -> None:
        """Add frames to the window, find its stretches, and let those leave that no longer fit in it."""
        frames, decisions = self._window = _joined(self._window, (feats, decisions))
        window = self._with_decisions()
        feats = window.feats
        first, self._heard, counted = self._past.num_frames, self._past.copy(), np.zeros(len(feats), bool)
        leaving, margin = max(len(feats) - self._window_frames, 0), self._front_end.in_frames(_PAUSE_FRAMES)
        for section, stretches in find_stretches([window], self._front_end):
            for each in Rule().used(stretches):
                counted[max(each.start - margin, 0) : each.end + margin] = True
            # A stretch leaves whole, since the rest of one would be judged on too little.
            leaving = max([leaving, *(each.end for each in stretches if each.start < leaving)])
            self._heard.add(*_moved(section, stretches, first, len(feats)))
            if leaving > section.start:
                self._past.add(*_moved(section, stretches, first, leaving))
        # Until there is speech, the running mean is that of whatever the window holds.
        has_speech = counted.any() or self._past_cmvn[0, -1] > 0
        self._cmvn = self._past_cmvn + cmvn_stats(feats[counted] if has_speech else feats)
        self._past_cmvn = self._past_cmvn + cmvn_stats(feats[:leaving][counted[:leaving]])
        self._window = frames[leaving:], decisions[leaving:]

    def _with_decisions(self) -> Utterance:
        """Give the window as an utterance, with any VAD decisions that came with it.

        Where only some chunks had decisions, the package's own detection of speech fills the gaps.
        """
        (frames, decisions), dim = self._window, self._front_end.dim
        fine = frames[:, dim:] if frames.shape[1] > dim else None
        window = Utterance(KEY, np.ascontiguousarray(frames[:, :dim]), fine=fine)
        if decisions.max(initial=_UNDECIDED) == _UNDECIDED:
            return window
        voiced = decisions == 1
        if decisions.min() == _UNDECIDED:
            rows = replace(self._found.speeches[0], stretches={}, selection=None).rows_of(window)
            voiced[rows] |= decisions[rows] == _UNDECIDED
        return window._replace(voiced=voiced)


def _moved(section: Section, stretches: list[Stretch], first: int, end: int) -> tuple[Section, list[Stretch]]:
    """Cut a section of the window at the window's frame `end`, and count frames from the stream's start.

    `first` is the number of frames before the window.
    """
    own = [
        each._replace(start=first + each.start, end=first + each.end) for each in stretches if each.end <= end
    ]
    return section._replace(start=first + section.start, level=section.level[: end - section.start]), own


def _joined(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Concatenate two pairs of features and VAD decisions."""
    feats = np.concatenate([first[0], second[0]], dtype=np.float32)
    return feats, np.concatenate([first[1], second[1]], dtype=np.int8)
