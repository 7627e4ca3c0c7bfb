"""The matrices of `band_matrix` in torch, for a batch of features with a warp for each item.

Where a warp puts each filter is tabulated by the code that `band_matrix` runs, so every front end and warp
function is served. Only the interpolation between the channels is written again here. This module imports
torch, so only `kaldi_vtln.nn` and `kaldi_vtln.lhotse` may import it.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd, cosine_basis
from kaldi_vtln.warp.methods import DEFAULT_METHOD
from kaldi_vtln.warp.warp_functions import DEFAULT_WARP_FUNCTION, WARP_LIMITS, warped_edges_mel

# Channels by which a filter may lie from its true place, halfway between two warps of the table. It is a few
# times float32's rounding of a position, and gives a table of about a thousand warps.
_TOLERANCE = 2e-5
_FIRST_STEPS = 128  # from a warp of 1 to each limit, before the table is refined
_MOST_HALVINGS = 12  # of a step, after which its ends are a few values of float32 apart


def _shifts(front_end: FrontEnd, warps: Array, function: str) -> Array:
    """Compute by how many channels each of W warps moves each of the N filters: `(W, N)`."""
    centres = warped_edges_mel(front_end, warps, function=function)[:, 1:-1]
    return np.where(warps[:, None] == 1, 0, front_end.positions(centres) - np.arange(front_end.num_mel_bins))


def _is_possible(front_end: FrontEnd, warp: float, function: str) -> bool:
    """Tell whether a front end can take a warp. If its knees are close together, a strong one swaps them."""
    try:
        warped_edges_mel(front_end, warp, function=function)
    except VtlnError:
        return False
    return True


@lru_cache(8)
def _shift_table(front_end: FrontEnd, function: str) -> tuple[Array, Array]:
    """Tabulate the filters' shifts so finely that straight lines may join them.

    A shift has a corner where its filter passes a knee of the warp function, so the steps are uneven.

    Returns:
        The warps `(W,)`, which rise, include 1 and are exact in float32; and their shifts `(W, N)`.
    """
    _shifts(front_end, np.ones(1), function)  # raises for an unknown function
    lower, higher = (np.geomspace(1, limit, _FIRST_STEPS + 1) for limit in WARP_LIMITS)
    warps = np.union1d(lower, higher).astype(np.float32).astype(float)
    warps = warps[[_is_possible(front_end, warp, function) for warp in warps]]
    for _ in range(_MOST_HALVINGS):
        middles = ((warps[:-1] + warps[1:]) / 2).astype(np.float32).astype(float)
        shifts, shares = _shifts(front_end, warps, function), (middles - warps[:-1]) / np.diff(warps)
        on_lines = shifts[:-1] + shares[:, None] * np.diff(shifts, axis=0)
        is_off = np.abs(_shifts(front_end, middles, function) - on_lines).max(1) > _TOLERANCE
        if not is_off.any():
            break
        warps = np.union1d(warps, middles[is_off])
    return warps, _shifts(front_end, warps, function)


def _interpolated(at: Tensor, nodes: Tensor, rows: Tensor) -> Tensor:
    """Follow straight lines through `rows` `(K, M)`, one at each of the rising `nodes`, even past the ends.

    The result is `(*at.shape, M)`. On a node, its gradient is the mean of the slopes to either side. A warp
    of exactly 1 is on one, and must be able to move either way.
    """

    def on_line(passed: Tensor) -> Tensor:
        left = (passed.sum(-1) - 1).clamp(0, len(nodes) - 2)
        share = (at - nodes[left]) / (nodes[left + 1] - nodes[left])
        return rows[left] + share[..., None] * (rows[left + 1] - rows[left])

    return (on_line(at[..., None] > nodes) + on_line(at[..., None] >= nodes)) / 2


def _lilt_change(shifts: Tensor, channels: Tensor) -> Tensor:
    """Give the weights of `interpolation.lilt` less the identity, `(B, N, N)`, for shifts `(B, N)`."""
    identity = (channels[:, None] == channels).to(shifts.dtype)
    return _interpolated(channels + shifts, channels, identity) - identity


def _bli_change(shifts: Tensor, channels: Tensor) -> Tensor:
    """Give the change `(B, N, N)` in each cosine of `interpolation.bli` at each filter, for shifts `(B, N)`.

    The difference of two cosines is taken as a product of sines, which is exactly zero with no shift.
    """
    rates, halves = math.pi / len(channels) * channels, shifts[..., None] / 2
    sines = torch.sin((channels[:, None] + 0.5 + halves) * rates) * torch.sin(halves * rates)
    return -2 * math.sqrt(2 / len(channels)) * sines


class _Interpolation(NamedTuple):
    """An interpolation expands the channels in some functions, and reads those at the filters' new places."""

    expansion: Callable[[int], Array]  # makes the matrix `(N, N)` from N channels to the functions' weights
    change: Callable[[Tensor, Tensor], Tensor]  # gives how each function changes at each filter


_INTERPOLATIONS = {
    "bli": _Interpolation(lambda size: cosine_basis(np.arange(size), size).T, _bli_change),
    "lilt": _Interpolation(np.eye, _lilt_change),
}


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Turn autocast off for a block, on a device that has it."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return cast(AbstractContextManager[Any], torch.autocast(device.type, enabled=False))


class _PreciseProduct(torch.autograd.Function):  # type: ignore[misc]
    """This multiplies matrices `(B, I, J)` and `(B, J, K)`, and keeps autocast out of their gradients."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        context.save_for_backward(left, right)
        return torch.bmm(left, right)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        left, right = context.saved_tensors
        with _without_autocast(gradient.device):
            return gradient @ right.mT, left.mT @ gradient


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices, of which at least one is a batch, so that their gradients keep their precision.

    `torch.compile` builds the backward pass under the caller's autocast, even where the forward pass turned
    it off. A warp's gradient is a small sum of large terms, which half precision would lose.
    """
    if not torch.compiler.is_compiling():
        return left @ right
    size = (left if left.ndim == 3 else right).shape[0]
    return _PreciseProduct.apply(left.expand(size, -1, -1), right.expand(size, -1, -1))


def _as_vector(values: Any, name: str, size: int) -> Tensor:
    """Convert a caller's values to a tensor, and check that it has one number for each item of a batch."""
    if not isinstance(values, Tensor):
        try:
            values = torch.as_tensor(values, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise VtlnError(f"the {name} must be a tensor of numbers: {error}") from error
    if values.dtype == torch.bool or values.is_complex():
        raise VtlnError(f"the {name} must be real numbers, not {values.dtype}")
    if values.ndim != 1 or values.shape[0] != size:
        raise VtlnError(
            f"the {name} have the shape {tuple(values.shape)}, but the batch needs ({size},): "
            "give one for each item"
        )
    return values


def _check_range(values: Tensor, name: str, low: float, high: float, rule: str) -> None:
    """Refuse values that lie outside a range, or are NaN. Those on the meta device cannot be looked at."""
    inside = (low <= values) & (values <= high)
    if torch.compiler.is_compiling():  # a graph cannot branch on a value, but it can stop with a RuntimeError
        torch._assert_async(inside.all(), f"{name} must be {rule}")
    elif not values.is_meta and not inside.all():
        raise VtlnError(f"{name} must be {rule}, not {values[~inside][0].item():g}")


class BatchWarp(torch.nn.Module):  # type: ignore[misc]
    """This is `kaldi_vtln.nn.Warp` for a `FrontEnd`. That class adds lhotse's extractors, a later layer.

    The tables are neither parameters nor buffers. So they stay out of a checkpoint, and are not rounded when
    a network is cast to half precision.
    """

    def __init__(
        self, front_end: FrontEnd, *, method: str = DEFAULT_METHOD, function: str = DEFAULT_WARP_FUNCTION
    ) -> None:
        super().__init__()
        if not isinstance(method, str) or method not in _INTERPOLATIONS:
            raise VtlnError(f"a warp matrix is made by {' or '.join(_INTERPOLATIONS)}, not {method!r}")
        self.front_end, self.method, self.function = front_end, method, function
        self._make_tables(torch.device("cpu"))

    def _make_tables(self, device: torch.device) -> None:
        """Make the constants that `forward` needs, on a device, and in float32, which every device has."""
        front_end, size = self.front_end, self.front_end.num_mel_bins
        warps, shifts = _shift_table(front_end, self.function)
        to_weights = _INTERPOLATIONS[self.method].expansion(size) @ front_end.to_channels
        tables = warps, shifts, np.arange(size), to_weights, front_end.from_channels
        with torch.inference_mode(False):  # or a module that was moved under it could never be trained
            self._tables = [torch.tensor(each, dtype=torch.float32, device=device) for each in tables]
        self._dim, self._limits = front_end.dim, (float(warps[0]), float(warps[-1]))
        self._range = f"from {warps[0]:.3g} to {warps[-1]:.3g}"

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "BatchWarp":
        """Follow the network to another device, but not to another type. `to` and its kin all call this."""
        if (device := fn(self._tables[0]).device) != self._tables[0].device:
            self._make_tables(device)
        return super()._apply(fn, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the tables out of a pickle or a copy, which makes its own on the CPU."""
        return {name: value for name, value in super().__getstate__().items() if name != "_tables"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._make_tables(torch.device("cpu"))

    def extra_repr(self) -> str:
        return f"{self.front_end.kind}, dim={self._dim}, method={self.method!r}, function={self.function!r}"

    def forward(self, feats: Tensor, warps: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Warp each item of a batch by its own warp.

        Args:
            feats: `(B, T, D)` in any floating-point type, before masking or any scaling of single columns.
            warps: `(B,)`, each from 0.5 to 2. A warp of 1 changes nothing.
            lengths: `(B,)`, the frames of each item before its padding. Without them, any frame that has one
                value throughout is taken for padding.

        Returns:
            Features of the same shape, type and device, with the padding as it was. They are computed in at
            least float32, even under autocast.

        Example:
            warped = kaldi_vtln.nn.Warp(front_end)(batch, torch.full((len(batch),), 0.9))
        """
        self.check_features(feats)
        warps = _as_vector(warps, "warps", feats.shape[0])
        _check_range(warps, "a warp", *self._limits, self._range)
        padding, device = self._padding(feats, lengths), feats.device
        with _without_autocast(device):
            precise = feats.to(torch.promote_types(feats.dtype, torch.float32))
            changes = self._changes(warps.to(device, precise.dtype))
            # The padding may be infinite, so it must not be multiplied, even by zero.
            sound = torch.where(padding[..., None], 0, precise)
            return _product(sound, changes.mT).add_(precise).to(feats.dtype)

    def check_features(self, feats: Tensor) -> None:
        """Refuse anything but a batch of the front end's features."""
        if not isinstance(feats, Tensor):
            raise VtlnError(
                f"the features must be a torch tensor, not a {type(feats).__name__}; see warp_matrix"
            )
        if feats.ndim != 3 or feats.shape[2] != self._dim:
            raise VtlnError(
                f"the features have the shape {tuple(feats.shape)}, but the front end gives "
                f"(batch, frames, {self._dim})"
            )
        if not feats.is_floating_point():
            raise VtlnError(f"the features must be floating-point numbers, not {feats.dtype}")

    @staticmethod
    def _padding(feats: Tensor, lengths: Tensor | None) -> Tensor:
        """Make a mask `(B, T)` of the frames that are padding."""
        if lengths is None:
            return feats.detach().amax(2) == feats.detach().amin(2)
        lengths = _as_vector(lengths, "lengths", feats.shape[0])
        if lengths.is_floating_point():
            raise VtlnError(f"the lengths must be whole numbers of frames, not {lengths.dtype}")
        lengths = lengths.long()  # a narrow type may not hold the batch's number of frames
        _check_range(lengths, "a length", 0, feats.shape[1], "from 0 to the batch's number of frames")
        return torch.arange(feats.shape[1], device=feats.device) >= lengths.to(feats.device)[:, None]

    def _changes(self, warps: Tensor) -> Tensor:
        """Make the warps' matrices `(B, D, D)`, less the identity, in their type and on their device."""
        nodes, shifts, channels, to_weights, from_channels = (each.to(warps) for each in self._tables)
        # A traced or exported graph may have lost the check of the range, and then gives NaN.
        warps = torch.where((nodes[0] <= warps) & (warps <= nodes[-1]), warps, math.nan)
        change = _INTERPOLATIONS[self.method].change(_interpolated(warps, nodes, shifts), channels)
        return _product(from_channels, _product(change, to_weights))
