"""One speaker's warp as the frames arrive, at a cost and in a memory that do not grow.

The latest frames are held in a window. Each update finds the speech in it, and gives that to the Gaussians
again under the current warp and mean, so early mistakes are undone. Frames that leave the window are folded
into statistics, which follow the mean exactly as it moves. The middle of a long pause is dropped, so that an
open microphone does not push the speech out.
"""

from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.estimation.by_band import BandEstimator
from kaldi_vtln.estimation.fit import sample_of
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.reference_model import ReferenceModel
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.stats import Stats, transform_stats
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.features.maps import Frames
from kaldi_vtln.features.pipeline import Moments, Pipeline, cmvn_stats
from kaldi_vtln.features.utterances import Speaker, Utterance

_ITERS = 2  # of re-estimation in an update; the next update goes on from there
_RESTART_FRAMES = (
    250  # of speech; until there are more, each update searches afresh: the first sounds mislead
)
_AFTER_SPEECH, _BEFORE_SPEECH = 40, 60  # frames of a pause that stay
_UNDECIDED = -1  # in place of a VAD's 0 or 1


class RunningEstimate:
    def __init__(
        self, reference: ReferenceModel, options: Options, window_frames: int, update_frames: int
    ) -> None:
        self._bands, self._front_end = BandEstimator(reference, options), reference.front_end
        self._window_frames, self._update_frames, dim = window_frames, update_frames, reference.front_end.dim
        self._window = self._waiting = np.zeros((0, dim), np.float32), np.zeros(0, np.int8)
        self._folded_rows = 0  # at the start of the window, kept as the context of deltas
        self._cmvn = np.zeros((2, dim + 1))
        self._folded_sums = np.zeros((2, dim))  # of the speech as it is, and cleaned
        self._means = np.zeros((2, dim))  # of the same, with that in the window
        self._use(reference.front_end.whole_band)
        self._stats, self._found = self._folded, self._solve(self._folded)

    def _use(self, band: Band) -> None:
        """The band can change until the first frames are folded."""
        self._band, (self._features, self._estimator, _) = band, self._bands.for_band(band)
        self._folded, self._sample = Stats.zeros(1, self._estimator.space.size), np.zeros((0, 0))
        self._lifted: Array | None = None

    @property
    def _moments(self) -> Moments:
        return Moments.from_stats(self._cmvn)

    def estimates(self) -> Estimates:
        found = self._estimator.adjust(
            replace(self._found, moments=[self._moments], samples=[self._sample]), self._stats
        )
        found = self._bands.judged(found, self._band)
        return self._bands.finish(
            found, self._band, self._means[:1], found.moments, Pipeline(self._front_end.dim)
        )

    def accept(self, feats: Array, voiced: Array | None) -> bool:
        """Say whether there was an update. They fall on a fixed grid, whatever the sizes of the chunks."""
        decisions = np.full(len(feats), _UNDECIDED) if voiced is None else voiced
        feats, decisions = _joined(self._waiting, (feats, decisions))
        due = len(feats) - len(feats) % self._update_frames
        for start in range(0, due, self._update_frames):
            block = slice(start, start + self._update_frames)
            self._update(feats[block], decisions[block])
        self._waiting = feats[due:].copy(), decisions[due:].copy()
        return due > 0

    def flush(self) -> None:
        if len(self._waiting[0]):
            self._update(*self._waiting)
            self._waiting = self._waiting[0][:0], self._waiting[1][:0]

    def _update(self, feats: Array, decisions: Array) -> None:
        self._window, self._cmvn = _joined(self._window, (feats, decisions)), self._cmvn + cmvn_stats(feats)
        speaker = self._speaker()
        heard, (utterance,) = self._features.conditions(speaker), speaker.utterances()
        rows = heard.speech_rows(utterance)
        self._shorten_pause(rows[-1] + 1 + _AFTER_SPEECH if len(rows) else self._folded_rows)
        rows, feats = rows[rows >= self._folded_rows], self._window[0]
        leaving = max(len(feats) - self._window_frames, self._folded_rows)
        if len(rows):
            if not self._folded.counts[0] and heard.band != self._band:
                self._use(heard.band)
            if self._lifted is None or self._folded.counts[0] + len(rows) <= _RESTART_FRAMES:
                self._restart(speaker)
            self._estimate(
                np.array([feats, heard.noise.removed(feats)]), rows, np.searchsorted(rows, leaving)
            )
        elif self._stats.counts[0] > self._folded.counts[0]:  # what seemed to be speech was not
            self._stats, self._found = self._folded, self._solve(self._folded)
        dropped = max(leaving - self._features.pipeline.context[0], 0)
        self._window = feats[dropped:], self._window[1][dropped:]
        self._folded_rows = leaving - dropped

    def _speaker(self) -> Speaker:
        feats, decisions = self._window
        heard = Utterance("stream", feats)
        if decisions.max() != _UNDECIDED:
            voiced = decisions == 1
            if decisions.min() == _UNDECIDED:
                rows = self._features.conditions(
                    Speaker("stream", self._moments, lambda: [heard])
                ).speech_rows(heard)
                voiced[rows] |= decisions[rows] == _UNDECIDED
            heard = heard._replace(voiced=voiced)
        return Speaker("stream", self._moments, lambda: [heard])

    def _shorten_pause(self, start: int) -> None:
        feats, decisions = self._window
        middle = slice(max(start, self._folded_rows), max(len(feats) - _BEFORE_SPEECH, 0))
        self._cmvn -= cmvn_stats(feats[middle])
        self._window = np.delete(feats, middle, 0), np.delete(decisions, middle)

    def _restart(self, speaker: Speaker) -> None:
        (found,) = self._estimator.estimate([speaker])
        self._lifted = self._estimator.space.lift(found.raw)[0]

    def _estimate(self, both: Array, rows: Array, old: np.intp) -> None:
        """`both` is the window as it is, and cleaned. The first `old` of its rows of speech are leaving."""
        before, pipeline = self._means[1], self._features.pipeline
        self._means = (self._folded_sums + both[:, rows].sum(1, dtype=float)) / (
            self._folded.counts[0] + len(rows)
        )
        self._folded_sums += both[:, rows[:old]].sum(1, dtype=float)
        centre = self._moments._replace(mean=self._means[1])
        self._recentre(self._features.reduction @ (before - centre.mean))
        speech = pipeline.expand(pipeline.splice(self._features.normalise(both[1], centre)), rows)
        self._sample = sample_of([speech])
        self._add(self._folded, speech[:old])
        for _ in range(_ITERS):
            self._stats = Stats(*(each.copy() for each in vars(self._folded).values()))
            self._add(self._stats, speech[old:])
            self._found = self._solve(self._stats)
            self._lifted = self._estimator.space.lift(self._found.raw)[0]

    def _recentre(self, shift: Array) -> None:
        stats, size = self._folded, self._folded.size
        quadratic, stats.linear[0] = transform_stats(
            stats.quadratic()[0], stats.linear[0], with_offset(np.eye(size), shift)
        )
        rows, columns = np.triu_indices(size + 1)
        stats.packed[0] = quadratic[:, rows, columns]

    def _add(self, stats: Stats, speech: Array) -> None:
        if len(speech):
            self._estimator.accumulate(stats, 0, Frames(speech), self._lifted)

    def _solve(self, stats: Stats) -> Estimates:
        return self._estimator.solve(stats, [Speaker("stream", self._moments, tuple)], [None])


def _joined(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    feats = np.concatenate([first[0], second[0]], dtype=np.float32)
    return feats, np.concatenate([first[1], second[1]], dtype=np.int8)
