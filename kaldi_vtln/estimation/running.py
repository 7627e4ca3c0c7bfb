"""One speaker's warp as the frames arrive, at a cost and in a memory that do not grow.

The latest frames are held in a window. Each update centres them on the running mean, and gives them to the
Gaussians again under the current warp, so early mistakes are undone. Frames that leave the window are folded
into statistics, which follow the mean exactly as it moves. Long pauses are left out, or an open microphone
would make the mean that of the room.
"""

from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.reference_model import ReferenceModel
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.stats import Stats, transform_stats
from kaldi_vtln.features.maps import Frames, loudest_rows
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.features.utterances import Speaker, Utterance

_ITERS = 2  # of re-estimation in an update; the next update goes on from there
_RESTART_FRAMES = 300  # until there are more, each update searches afresh: the first sounds mislead
_PAUSE_FRAMES = 100
_PAUSE_RANGE = 2.3  # of the log power, so 10 dB; a second of speech spans about 30
_UNDECIDED = -1  # in place of a VAD's 0 or 1


class RunningEstimate:
    def __init__(
        self, reference: ReferenceModel, options: Options, window_frames: int, update_frames: int
    ) -> None:
        self._estimator, self._features = reference.estimator(options), reference.features()
        self._window_frames, self._update_frames = window_frames, update_frames
        self._context, dim = self._features.pipeline.context[0], reference.front_end.dim
        self._waiting = np.zeros((0, dim), np.float32), np.zeros(0, np.int8)
        self._window = self._latest = self._waiting
        self._folded_rows = 0  # at the start of the window, kept as the context of deltas
        self._cmvn = np.zeros((2, dim + 1))
        self._folded = Stats.zeros(1, self._estimator.space.size)
        self._lifted: Array | None = None
        self._stats, self._found = self._folded, self._solve(self._folded)

    @property
    def _moments(self) -> Moments:
        return Moments.from_stats(self._cmvn)

    def estimates(self) -> Estimates:
        return self._estimator.adjust(replace(self._found), self._stats)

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
        if self._in_pause(feats, decisions):
            return
        before = self._moments
        self._cmvn += cmvn_stats(feats)
        self._recentre(self._features.normalise(before.mean[None], self._moments)[0])
        self._window = _joined(self._window, (feats, decisions))
        centred = self._features.normalise(self._window[0], self._moments)
        rows = self._speech_rows(centred[:, 0])
        speech = self._features.pipeline.expand(self._features.pipeline.splice(centred), rows)
        if self._cmvn[0, -1] <= min(_RESTART_FRAMES, self._window_frames):
            self._restart(rows)
        leaving = max(len(centred) - self._window_frames, self._folded_rows)
        old = np.searchsorted(rows, leaving)
        self._add(self._folded, speech[:old])
        dropped = max(leaving - self._context, 0)
        self._window = self._window[0][dropped:], self._window[1][dropped:]
        self._folded_rows = leaving - dropped
        for _ in range(_ITERS):
            self._stats = Stats(*(each.copy() for each in vars(self._folded).values()))
            self._add(self._stats, speech[old:])
            self._found = self._solve(self._stats)
            self._lifted = self._estimator.space.lift(self._found.raw)[0]

    def _in_pause(self, feats: Array, decisions: Array) -> bool:
        """Whether these frames and those before them are unvoiced or, without a VAD, level."""
        feats, decisions = _joined(self._latest, (feats, decisions))
        self._latest = feats[-_PAUSE_FRAMES:], decisions[-_PAUSE_FRAMES:]
        if decisions.min() != _UNDECIDED:
            return not decisions.any()
        cepstra = self._features.cepstra
        spread = np.ptp(self._features.normalise(feats, self._moments)[:, 0])
        return bool(spread < _PAUSE_RANGE * (1 if cepstra.use_energy else np.sqrt(cepstra.num_mel_bins)))

    def _restart(self, rows: Array) -> None:
        feats = self._window[0]
        heard = [Utterance("stream", feats, voiced=np.isin(np.arange(len(feats)), rows))]
        (found,) = self._estimator.estimate([Speaker("stream", self._moments, lambda: heard)])
        self._lifted = self._estimator.space.lift(found.raw)[0]

    def _speech_rows(self, energy: Array) -> Array:
        decisions, loud = self._window[1], np.zeros(len(energy), bool)
        loud[loudest_rows(energy, self._features.speech_share)] = True
        rows = np.flatnonzero(np.where(decisions == _UNDECIDED, loud, decisions))
        return rows[rows >= self._folded_rows]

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
