"""Telling from a whole corpus whether the tiers of its TextGrids and ELAN files are people.

One file cannot show it: a tier called `target` looks just like one called `anna`.
"""

import posixpath
from collections import Counter, defaultdict
from statistics import median

from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.merging import Claim
from kaldi_vtln.formats.annotations.roles import is_local, is_long_label, is_role

_TIERED = (".textgrid", ".eaf")
# These three were chosen by hand; no measurement is recorded.
_LEAST_RECORDINGS = 4  # in one folder, that must all have the same tiers before those are doubted
_MOST_MARKS = 2  # intervals of a tier in one recording; people in talk have more turns
_LONGEST_MARK_SECONDS = 3.0  # of the median interval; a person's only turn is longer


def _are_marks(grids: list[Claim]) -> bool:
    """Tell whether the tiers have only a short interval or two in each file, as the parts of a phrase do."""
    counts = [count for grid in grids for count in Counter(turn.speaker for turn in grid.turns).values()]
    lengths = [turn.end - turn.start for grid in grids for turn in grid.turns]
    return median(counts) <= _MOST_MARKS and median(lengths) < _LONGEST_MARK_SECONDS


def _is_everywhere(grids: list[Claim]) -> tuple[set[str], int]:
    """Find the names, other than roles, that are in every folder, or else in every recording of the only one.

    Also give the number of folders. A name that a folder or a file has too is a person's, and is left out.
    """
    turns = [turn for grid in grids for turn in grid.turns]
    files = {turn.file for turn in turns}
    folders = set(map(posixpath.dirname, files))
    if len(folders) == 1 and len(files) < _LEAST_RECORDINGS:
        return set(), 1
    places = defaultdict(set)
    for turn in turns:
        places[turn.speaker].add(posixpath.dirname(turn.file) if len(folders) > 1 else turn.file)
    parts = {part for folder in folders for part in folder.lower().split("/")}
    count = len(folders if len(folders) > 1 else files)
    common = {name for name, own in places.items() if len(own) == count}
    return {
        name for name in common if not (is_local(name) or is_long_label(name)) and name.lower() not in parts
    }, len(folders)


def _in_every_grid(grids: list[Claim]) -> list[str]:
    """List the names, other than roles, that all the files have, unless those are about one recording."""
    if len({grid.turns[0].file for grid in grids}) < 2:
        return []
    common = set.intersection(*(grid.names for grid in grids))
    return sorted(name for name in common if not (is_local(name) or is_long_label(name)))


def without_other_tiers(claims: list[Claim], account: Account) -> list[Claim]:
    """Leave out the turns of the tiers that are not people, and tell the account."""
    if not (grids := [claim for claim in claims if claim.path.suffix.lower() in _TIERED]):
        return claims
    names = set().union(*(grid.names for grid in grids))
    common, folders = _is_everywhere(grids)
    listed, others = ", ".join(sorted(common)), set()
    if len(names) == 1 and not is_role(only := min(names)):
        tell, text, others = (
            account.note,
            f"the tier {only} is the corpus's only one, so it names no speaker",
            names,
        )
    elif common and _are_marks([_with(grid, common) for grid in grids]):
        text = f"the tiers {listed} are short and are everywhere, so they are not taken for speakers"
        tell, text, others = account.doubt, f"{text}; if they are, list their turns in an RTTM file", common
    elif common and folders > 1:
        text = f"the tiers {listed} are taken for the same people in all {folders} folders"
        tell, text = account.doubt, f"{text}; if they are not people, give `speakers=folder`"
    elif len(alike := _in_every_grid(grids)) > 1:
        text = f"the tiers {', '.join(alike)} are taken for the same people in all {len(grids)} recordings"
        tell, text = account.doubt, f"{text}; if they are roles, call them A, B and so on"
    else:
        return claims
    for grid in grids:
        tell(grid.path, text)
    kept = (
        _with(claim, names - others) if claim.path.suffix.lower() in _TIERED else claim for claim in claims
    )
    return [claim for claim in kept if claim.turns]


def _with(claim: Claim, names: set[str]) -> Claim:
    """Keep only the turns of these speakers."""
    return claim._replace(turns=[turn for turn in claim.turns if turn.speaker in names])
