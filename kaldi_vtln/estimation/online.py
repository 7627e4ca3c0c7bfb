"""Estimating one speaker's warp as the frames arrive, in time and memory per frame that do not grow.

The latest frames are held in a window, and each update finds the speech in it afresh. Speech that leaves the
window joins a sample, which is thinned as it fills. The warp comes from the two together, as it does in a
batch. The middle of a long pause is dropped, so that an open microphone does not push the speech out.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.scorer import can_score, scorer_inputs, stride_for
from kaldi_vtln.estimation.results import Result
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.speech.analysis import OPENING_FRAMES, SAMPLE_FRAMES, AnalysedSpeech, Analysis
from kaldi_vtln.speech.conditions import Conditions, survey
from kaldi_vtln.speech.feature_maps import ReferenceMap
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.utterances import Speaker, Utterance
from kaldi_vtln.targets.reference_target import ReferenceTarget

# No tuning is recorded for these three. benchmarks/streaming.py measures streams with them, on AN4 and
# speechocean762.
_GROWTH = 0.02  # the share by which the amount of speech must change before the warp is estimated again
_AFTER_SPEECH = 40  # frames, at the usual shift, that are kept from the start of a long pause
_BEFORE_SPEECH = 60  # frames, at the usual shift, that are kept from its end

_KEY = "stream"  # the name of the one speaker, and of their one utterance
_UNDECIDED = -1  # in place of a VAD's 0 or 1, for a frame that came with no decision


class OnlineEstimator:
    """The state of one stream, behind the public `StreamingEstimator`.

    Args:
        target: The reference to normalise towards.
        window_frames: How many of the latest frames are searched for speech at each update.
        update_frames: How many frames arrive between two updates.
    """

    def __init__(self, target: ReferenceTarget, window_frames: int, update_frames: int) -> None:
        # A stream keeps only a sample, so there are no frames for `exhaustive` to read again.
        target = replace(target, options=replace(target.options, exhaustive=False))
        self.estimator, self._target, self._front_end = Estimator(target), target, target.front_end
        self._window_frames, self._update_frames, dim = window_frames, update_frames, target.front_end.dim
        # Each is a pair of features and VAD decisions. Frames wait until there are enough for an update.
        self._window = self._waiting = np.zeros((0, dim), np.float32), np.zeros(0, np.int8)
        self._past_rows = 0  # leading rows of the window that have left it, and stay as context for deltas
        # The count and the sums of the frames of speech that have left, with their noise and without it.
        self._past_count, self._past_sums = 0, np.zeros((2, dim))
        self._cmvn = np.zeros((2, dim + 1))  # Kaldi's CMVN statistics of all but the dropped pauses
        self._means = np.zeros((2, dim))  # of all the speech, with its noise and without it
        self._past_inputs: list[Array] = []  # the scorer's inputs for speech that has left, while it is short
        self._inputs: Array | None = None  # the scorer's inputs, thinned from the first `OPENING_FRAMES`
        self._use(target.reference.band)
        self._recent = self._past
        self._estimate()

    def _use(self, band: Band) -> None:
        """Score the speech on this band from now on. It can change until speech first leaves the window."""
        self._band = band
        self._features = cast(ReferenceMap, cast(Analysis, self._target.analysis).features_for(band))
        self._has_scorer = can_score(self._target, self._features)
        self._past = self._features.empty_sample()  # of the speech that has left, with no mean removed

    @property
    def _moments(self) -> Moments:
        return Moments.from_stats(self._cmvn)

    def result(self) -> Result:
        """Give the warp of the last estimate, with a transform for the running mean."""
        (result,) = replace(self._found, speeches=[self._speech()]).results(with_trans=False)
        return result

    def _speech(self, sample: Sample | None = None) -> AnalysedSpeech:
        """Describe all the speech so far as `analyse` would, though its frames cannot be read again."""
        moments, share = self._moments, self._target.reference.train_options.speech_share
        conditions = Conditions(self._front_end, self._band, self._means[0], self._means[1], moments, share)
        speaker = Speaker(_KEY, moments, tuple)
        return AnalysedSpeech(speaker, self._features, conditions, sample=sample, scorer_inputs=self._inputs)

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
        self._waiting = feats[due:].copy(), decisions[due:].copy()
        return due > 0

    def flush(self) -> None:
        """Take in the frames that are waiting for an update, and estimate the warp again."""
        if len(self._waiting[0]):
            self._update(*self._waiting)
            self._waiting = self._waiting[0][:0], self._waiting[1][:0]
        self._estimate()

    def _update(self, feats: Array, decisions: Array) -> None:
        """Add frames to the window, find its speech, and estimate again if that has changed enough."""
        self._window, self._cmvn = _joined(self._window, (feats, decisions)), self._cmvn + cmvn_stats(feats)
        (heard, rows), band = self._speech_in(self._with_decisions()), self._band
        self._shorten_pause(rows[-1] + 1 + self._front_end.in_frames(_AFTER_SPEECH) if len(rows) else 0)
        rows, feats = rows[rows >= self._past_rows], self._window[0]
        leaving = max(len(feats) - self._window_frames, self._past_rows)
        if len(rows) and not self._past_count:
            self._use(heard.band)
        old = int((rows < leaving).sum())
        self._take_inputs(Utterance(_KEY, feats), rows, old, heard.band)
        self._take_speech(np.array([feats, heard.without_noise(feats)]), rows, old)
        known, count = self._found.frames[0], self._past_count + self._recent.total
        if abs(count - known) > _GROWTH * known or band != self._band:
            self._estimate()
        dropped = max(leaving - self._features.pipeline.context[0], 0)
        self._window = feats[dropped:], self._window[1][dropped:]
        self._past_rows = leaving - dropped

    def _speech_in(self, window: Utterance) -> tuple[Conditions, Array]:
        """Survey the window, and give its conditions and its rows of speech."""
        speaker = Speaker(_KEY, self._moments, lambda: [window])
        found = survey(speaker, self._front_end, self._target.reference.train_options.speech_share)
        speech = AnalysedSpeech(speaker, self._features, found.conditions, found.stretches)
        return found.conditions, speech.rows_of(window)

    def _with_decisions(self) -> Utterance:
        """Give the window as an utterance, with any VAD decisions that came with it.

        Where only some chunks had decisions, the package's own detection of speech fills the gaps.
        """
        feats, decisions = self._window
        window = Utterance(_KEY, feats)
        if decisions.max(initial=_UNDECIDED) == _UNDECIDED:
            return window
        voiced = decisions == 1
        if decisions.min() == _UNDECIDED:
            _, rows = self._speech_in(window)
            voiced[rows] |= decisions[rows] == _UNDECIDED
        return window._replace(voiced=voiced)

    def _shorten_pause(self, start: int) -> None:
        """Drop the window's frames from `start` on, except for the last `_BEFORE_SPEECH`."""
        feats, decisions = self._window
        middle = slice(
            max(start, self._past_rows), max(len(feats) - self._front_end.in_frames(_BEFORE_SPEECH), 0)
        )
        self._cmvn -= cmvn_stats(feats[middle])
        self._window = np.delete(feats, middle, 0), np.delete(decisions, middle)

    def _take_inputs(self, window: Utterance, rows: Array, old: int, band: Band) -> None:
        """Update the scorer's inputs from the window's `rows` of speech, whose first `old` are leaving."""
        room = self._front_end.in_frames(OPENING_FRAMES) - self._past_count
        if room <= 0 or not self._has_scorer:
            self._past_inputs.clear()
            return
        own = [scorer_inputs(window, rows, self._front_end, band)] if len(rows) else []
        if heard := self._past_inputs + [each[:room] for each in own]:
            inputs = np.concatenate(heard)
            self._inputs = inputs[:: stride_for(len(inputs), self._front_end)].copy()
        if old:
            self._past_inputs.append(own[0][:old].copy())

    def _take_speech(self, both: Array, rows: Array, old: int) -> None:
        """Update the means and the samples from the window's `rows` of speech, whose first `old` are leaving.

        `both` `(2, T, D)` is the window with its noise and without it.
        """
        count = self._past_count + len(rows)
        self._means = (self._past_sums + both[:, rows].sum(1, dtype=float)) / max(count, 1)
        self._past_sums += both[:, rows[:old]].sum(1, dtype=float)
        speech = self._uncentred_sample(both[1], rows, np.arange(self._past_count, count))
        self._past_count += old
        self._past = Sample.joined([self._past, speech.part(slice(old))])
        self._past = self._past.part(self._past.phases % _stride(self._past_count) == 0)
        self._recent = speech.part(slice(old, None))

    def _estimate(self) -> None:
        """Run the estimator on a sample of all the speech so far, and keep what it finds."""
        count, speech = self._past_count + self._recent.total, Sample.joined([self._past, self._recent])
        speech = speech.part(speech.phases % (stride := _stride(count)) == 0)
        sample = self._centred(speech)._replace(phases=speech.phases // stride, total=count)
        (self._found,) = self.estimator.estimate([self._speech(sample)])

    def _uncentred_sample(self, clean: Array, rows: Array, phases: Array) -> Sample:
        """Make a sample of some rows of cleaned features, whose mean is not yet known."""
        features = self._features
        if not len(rows):
            return features.empty_sample()
        feats = features.pipeline.expand_by_columns(features.cepstra.reduce(clean), rows)
        return Sample(
            feats, features.spectra.of(clean, rows, np.zeros(self._front_end.dim)), phases, len(rows)
        )

    def _centred(self, sample: Sample) -> Sample:
        """Subtract the mean of the speech so far from a sample that `_uncentred_sample` made."""
        feats, spectra = sample.feats.copy("F"), sample.spectra.copy("F")
        for frames, cepstra in ((feats, self._features.cepstra), (spectra, self._features.spectra.cepstra)):
            frames[:, : cepstra.front_end.dim] -= cepstra.reduction @ self._means[1]
        return sample._replace(feats=feats, spectra=spectra)


def _stride(count: int) -> int:
    """Give the step that thins `count` frames to at most `SAMPLE_FRAMES`.

    It is a power of two, so that the frames which a later step keeps have all been kept by the earlier ones.
    """
    return 1 << (max(count - 1, 0) // SAMPLE_FRAMES).bit_length()


def _joined(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Concatenate two pairs of features and VAD decisions."""
    feats = np.concatenate([first[0], second[0]], dtype=np.float32)
    return feats, np.concatenate([first[1], second[1]], dtype=np.int8)
