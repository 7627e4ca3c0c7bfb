"""Where iteration starts. From a warp of 1 it would be slow for a child, and could stop at a local peak."""

import numpy as np

from kaldi_vtln.estimation.members import Member
from kaldi_vtln.estimation.peaks import find_peaks
from kaldi_vtln.estimation.solver import Solver
from kaldi_vtln.features.maps import Frames

_WARPS, _STRIDE = 7, 4
_FEW_FRAMES, _CLEAR_LEAD = 250, 0.3  # are enough if each gives one warp so much more log-likelihood


class CoarseSearch:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._grid = solver, np.linspace(solver.grid[0], solver.grid[-1], _WARPS)
        self._shared = None if solver.family.depends_on_speaker else solver.candidates(self._grid[None], [])

    def __call__(self, member: Member) -> float:
        if not member.sample:
            return self._peak(member, Frames.joined(member.head, _STRIDE), _STRIDE)[0]
        usual = 1 + len(member.sample.feats) // _STRIDE
        for most in sorted({min(_FEW_FRAMES, usual), usual}):
            (frames,) = member.part(most)
            warp, lead = self._peak(member, frames, member.sample.total / len(frames.feats))
            if lead > _CLEAR_LEAD:
                break
        return warp

    def _peak(self, member: Member, frames: Frames, stride: float) -> tuple[float, float]:
        """Also by how much a frame is likelier there than at any warp but its neighbours."""
        solver, grid, lifted = self._solver, self._grid, self._shared
        if lifted is None:
            lifted = solver.candidates(grid[None], [member.speaker.moments])
        scores = np.nan_to_num(
            [solver.target.log_likelihood(solver.moved(frames, each)) for each in lifted[0]]
        )
        evidence = stride * solver.target.evidence_scale * scores
        others = scores[np.abs(np.arange(len(grid)) - scores.argmax()) > 1]
        peak = find_peaks(grid, evidence[None], prior=solver.options.warp_prior).warps[0]
        return peak, (scores.max() - others.max()) / len(frames.feats)
