"""How a transform of the stored features acts on a model's features.

A *raw* transform `(D, D+1)` acts on the stored features after CMVN. *Lifted*, it is `(S, S+1)`, the form that
`Stats` scores: S is D for a system with deltas, and the model's dimension M for one with LDA. The *full*
transform `(M, M+1)` acts on all the model's features.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_vtln.arrays import Array, repeated, with_offset
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.options import Options
from kaldi_vtln.targets.gaussians import Gaussians
from kaldi_vtln.warp.family import Family, keep_variances


class Space(ABC):
    """The rule that carries raw transforms through a system's deltas or LDA."""

    size: int  # S
    blocks: int  # the model's features are this many runs of S

    @abstractmethod
    def lift(self, raw: Array) -> Array:
        """Lift raw transforms `(..., D, D+1)` to `(..., S, S+1)`. This is linear, and keeps the identity."""

    @abstractmethod
    def full(self, lifted: Array) -> Array:
        """Expand lifted transforms to ones `(..., M, M+1)` of all the features that the model scores."""

    def with_constant(self, full: Array) -> Array:
        """Adapt full transforms for Kaldi's `transform-feats`.

        Its input includes any constant that an LDA matrix adds, which `Pipeline.expand` leaves out.
        """
        return full

    def model_transform(self, lifted: Array) -> Array:
        """Turn lifted transforms into the matrices `(..., M, M+1)` that `transform-feats` takes."""
        return self.with_constant(self.full(lifted))

    def tied(self, quadratic: Array, linear: Array) -> tuple[Array, Array]:
        """Reduce one speaker's statistics for a full transform to those for a lifted one."""
        return quadratic, linear

    @abstractmethod
    def raw_covariance(self, gaussians: Gaussians) -> Array:
        """Estimate the covariance `(D, D)` of the stored features from a model's Gaussians.

        The static and the dynamic features are weighted by their precisions in `gaussians`.
        """

    @abstractmethod
    def recover(self, deltas: Pipeline) -> tuple[Array, Array | None]:
        """Find the best linear estimate of static features and their `deltas` from the model's features.

        Returns:
            A matrix `(B, D, M)` for the B blocks that `deltas` makes, and the covariance `(B, D, D)` of the
                estimate's error, or None if it is exact.
        """

    def logdets(self, lifted: Array) -> Array:
        """Give the log-determinant of each lifted transform, as it acts on all the model's features."""
        return self.blocks * np.maximum(np.linalg.slogdet(lifted[..., :-1])[1], -1e3)

    def restore_variances(self, lifted: Array) -> Array:
        """Undo any loss of variance in `lift`, which would otherwise win the likelihood."""
        return lifted

    def apply(self, lifted: Array, feats: Array) -> Array:
        """Transform the model's features `(T, M)`. They stay stored by rows, or by columns."""
        matrix = lifted.astype(np.float32)
        if not feats.flags.c_contiguous:
            columns = matrix[:, :-1] @ feats.T.reshape(-1, self.size, len(feats))
            columns[0] += matrix[:, -1:]
            return columns.reshape(feats.shape[::-1]).T
        out = (feats.reshape(-1, self.size) @ matrix[:, :-1].T).reshape(feats.shape)
        out[:, : self.size] += matrix[:, -1]
        return out


class BlockSpace(Space):
    """The space of static features and their deltas.

    The lift is exact, because a filter in time commutes with the matrix.
    """

    def __init__(self, size: int, blocks: int) -> None:
        self.size, self.blocks = size, blocks

    def lift(self, raw: Array) -> Array:
        return raw

    def tied(self, quadratic: Array, linear: Array) -> tuple[Array, Array]:
        size = self.size
        squares, sums = np.zeros((size, size + 1, size + 1)), np.zeros((size, size + 1))
        for start in range(0, size * self.blocks, size):
            rows = np.arange(start, start + size)
            columns = rows if start else np.append(rows, -1)
            squares[:, : len(columns), : len(columns)] += quadratic[np.ix_(rows, columns, columns)]
            sums[:, : len(columns)] += linear[np.ix_(rows, columns)]
        return squares, sums

    def full(self, lifted: Array) -> Array:
        return repeated(lifted, self.blocks)

    def recover(self, deltas: Pipeline) -> tuple[Array, Array | None]:
        rows = np.eye(self.blocks * self.size).reshape(self.blocks, self.size, -1)
        return rows[: deltas.delta_order + 1], None

    def raw_covariance(self, gaussians: Gaussians) -> Array:
        precisions = _mean_precisions(gaussians).reshape(self.blocks, self.size)
        weights = np.exp(np.log(precisions).mean(1))
        covariance = gaussians.covariance.reshape(self.blocks, self.size, self.blocks, self.size)
        return np.einsum("b,bibj->ij", weights / weights[0], covariance)


class LdaSpace(Space):
    """The space of spliced and projected features.

    LDA drops dimensions, so the lift is a least-squares fit.
    """

    blocks = 1

    def __init__(self, pipeline: Pipeline, gaussians: Gaussians) -> None:
        self._pipeline, self._covariance = pipeline, gaussians.covariance
        self.size = len(pipeline.matrix)
        if np.linalg.matrix_rank(pipeline.matrix) < self.size:
            raise VtlnError("the rows of final.mat are not independent, so it is not an LDA matrix")
        self._spliced = _spliced_covariance(pipeline, self._covariance)
        self._projection = pipeline.matrix.reshape(self.size, pipeline.width, pipeline.dim)
        self._regression = _regression(pipeline.matrix, self._spliced)

    def lift(self, raw: Array) -> Array:
        spliced = self._projection.reshape(-1, self._pipeline.dim) @ raw[..., :-1]
        square = spliced.reshape(*raw.shape[:-2], self.size, -1) @ self._regression
        return with_offset(square, raw[..., -1] @ self._projection.sum(1).T)

    def full(self, lifted: Array) -> Array:
        return lifted

    def with_constant(self, full: Array) -> Array:
        constant = self._pipeline.constant
        return with_offset(full[..., :-1], full[..., -1] + constant - full[..., :-1] @ constant)

    def raw_covariance(self, gaussians: Gaussians) -> Array:
        width, dim = self._pipeline.width, self._pipeline.dim
        spliced = self._spliced.reshape(width, dim, width, dim)
        precisions, variances = _mean_precisions(gaussians), np.einsum("aiai->i", spliced)
        weights = np.einsum("m,mai,mbi,i->ab", precisions, self._projection, self._projection, variances)
        return np.einsum("ab,aibj->ij", weights, spliced)

    def recover(self, deltas: Pipeline) -> tuple[Array, Array | None]:
        dim = deltas.dim
        left, right = (dim * (reach - deltas.context[0]) for reach in self._pipeline.context)
        wanted = np.pad(deltas.matrix, ((0, 0), (left, right))).reshape(-1, dim, len(self._spliced))
        lost = self._spliced - self._regression @ self._pipeline.matrix @ self._spliced
        return wanted @ self._regression, wanted @ lost @ wanted.swapaxes(1, 2)

    def restore_variances(self, lifted: Array) -> Array:
        return with_offset(keep_variances(lifted[..., :-1], self._covariance), lifted[..., -1])


def _mean_precisions(gaussians: Gaussians) -> Array:
    """Average the precisions over the mixture: `(M,)`."""
    return gaussians.gmm.weights @ (1 / gaussians.gmm.variances)


def _regression(projection: Array, covariance: Array) -> Array:
    """Give the matrix that best estimates a vector with this covariance from its projection."""
    return np.linalg.solve(projection @ covariance @ projection.T, projection @ covariance).T


def _spliced_covariance(pipeline: Pipeline, projected: Array, *, num_iters: int = 30) -> Array:
    """Estimate the covariance of spliced frames from `projected`, their covariance after LDA.

    This is EM for a Kronecker product of a covariance over time and one over coefficients, with the dropped
    dimensions as the hidden data. It needs no features, so every job of a split finds the same.
    """
    projection, width, dim = pipeline.matrix, pipeline.width, pipeline.dim
    over_time = 0.9 ** np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    over_columns = np.eye(dim)
    for _ in range(num_iters):
        prior = np.kron(over_time, over_columns)
        regression = _regression(projection, prior)
        full = prior + regression @ (projected - projection @ prior @ projection.T) @ regression.T
        blocks = full.reshape(width, dim, width, dim)
        over_columns = np.einsum("aibj,ab->ij", blocks, np.linalg.inv(over_time)) / width
        over_time = np.einsum("aibj,ij->ab", blocks, np.linalg.inv(over_columns)) / dim
    return full


def space_of(pipeline: Pipeline, gaussians: Gaussians) -> Space:
    """Make the space of a pipeline. The Gaussians are needed only if it has LDA."""
    if pipeline.lda is None:
        return BlockSpace(pipeline.dim, pipeline.delta_order + 1)
    return LdaSpace(pipeline, gaussians)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The transforms that a target's Gaussians choose among: a family of warps, lifted into their space."""

    family: Family
    space: Space
    keeps_variances: bool

    def at(self, warps: Array, moments: Sequence[Moments]) -> Array:
        """Give the lifted transforms `(N or 1, W, S, S+1)` that warps `(N or 1, W)` are scored as."""
        lifted = self.space.lift(self.family.at(warps, moments))
        return self.space.restore_variances(lifted) if self.keeps_variances else lifted


def warp_candidates(
    options: Options, front_end: FrontEnd, pipeline: Pipeline, gaussians: Gaussians
) -> Candidates:
    """Make the candidates of the method in `options`, for the front end that `pipeline` takes."""
    space = space_of(pipeline, gaussians)
    family = options.family(front_end, pipeline, space.raw_covariance(gaussians))
    return Candidates(family, space, options.normalize_var)
