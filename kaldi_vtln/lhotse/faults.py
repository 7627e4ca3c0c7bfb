"""lhotse reports bad data with assertions and a dozen kinds of exception. These become one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lhotse.cut import Cut

from kaldi_vtln.errors import VtlnError


@contextmanager
def blaming(what: str) -> Iterator[None]:
    try:
        yield
    except (VtlnError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:300]
        raise VtlnError(f"{what}: {type(error).__name__}: {cause}") from error


def checked_cuts(cuts: Iterable[Cut], name: str = "the cut set") -> Iterator[Cut]:
    """One pass, in which a lazy manifest may turn out to be damaged, empty or not of cuts at all."""
    if isinstance(cuts, (str, Path, Cut)):
        raise VtlnError(f"expected a CutSet, not a {type(cuts).__name__}; see CutSet.from_file and from_cuts")
    empty = True
    with blaming(f"cannot read {name}"):
        for cut in cuts:
            if not isinstance(cut, Cut):
                raise VtlnError(f"{name} holds a {type(cut).__name__}, not a cut")
            empty = False
            yield cut
    if empty:
        raise VtlnError(f"{name} has no cuts")
