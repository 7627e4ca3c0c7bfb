"""The table of methods: the forms that a transform can take."""

from collections.abc import Callable
from typing import NamedTuple

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.warp.cox import shift_basis
from kaldi_vtln.warp.interpolation import bli, lilt

DEFAULT_METHOD = "bli"


class Method(NamedTuple):
    """A method says how a warp is made into a matrix, and what else is fitted with it."""

    interpolate: Callable[[Array, int], Array]  # makes the matrices that the warp is searched over
    shift_basis: Callable[[FrontEnd, int], Array] | None = None  # makes Cox's shifts, for so many bands
    warps: bool = True  # if not, the shift stands alone, and is fitted to the model's means as well
    from_audio: bool = False  # whether warps are scored, and applied, by computing the features again
    full: bool = False  # whether fMLLR follows the warp

    @property
    def plain(self) -> str:
        """The name of the method that has this one's warp, as a matrix, and nothing more."""
        return next(name for name, method in METHODS.items() if method == Method(self.interpolate))


METHODS = {
    "bli": Method(bli),
    "lilt": Method(lilt),
    "fft": Method(bli, from_audio=True),
    "cox": Method(bli, shift_basis, warps=False),
    "bli+cox": Method(bli, shift_basis),
    "lilt+cox": Method(lilt, shift_basis),
    "bli+fmllr": Method(bli, full=True),
    "lilt+fmllr": Method(lilt, full=True),
}
PLAIN_METHODS = [name for name, method in METHODS.items() if method.plain == name]
