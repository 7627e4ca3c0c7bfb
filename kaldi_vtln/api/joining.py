"""Joining results that were estimated apart, such as those of a corpus's shards."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import UNMEASURED
from kaldi_vtln.estimation.results import Result, Settings
from kaldi_vtln.keys import table_key
from kaldi_vtln.progress import first_few

RULES_FOR_SHARED = ("error", "surest")
_MOST_NAMED = 3  # speakers in an error


def check_alike(first: Settings, other: Settings) -> None:
    """Refuse to join two sets of results whose warps would not mean the same."""

    def target_of(settings: Settings) -> tuple[object, ...]:
        history = [dict(entry) for entry in settings.history]  # which identifies a trained reference
        return settings.target, settings.voice, settings.model_checksum, settings.tuning, history

    def cmvn_of(settings: Settings) -> tuple[object, ...]:
        cmvn = settings.pipeline
        return cmvn.norm_means, cmvn.norm_vars, list(cmvn.skip_dims), cmvn.reverse

    names = [item.name for item in fields(first.options)]
    options = [f"`{name}`" for name in names if getattr(first.options, name) != getattr(other.options, name)]
    if differences := first.warping.front_end.differences(other.warping.front_end):
        cause = f"other front ends ({'; '.join(differences)})"
    elif target_of(first) != target_of(other):
        cause = "other targets; fit one reference, and estimate every part towards it"
    elif options or first.per_utt != other.per_utt:
        cause = f"other values of {', '.join(options) or '`per_utt`'}"
    elif cmvn_of(first) != cmvn_of(other):
        cause = "other options of mean normalisation"
    elif first.has_levels != other.has_levels:
        cause = "releases that store them differently; estimate the older part again"
    else:
        return
    raise VtlnError(f"cannot join transforms that were estimated with {cause}")


def joined_results(parts: Sequence[Mapping[str, Result]], shared: str) -> list[Result]:
    """Give one result for each key of some parts. `shared` is the rule for a key that is in several."""
    if shared not in RULES_FOR_SHARED:
        raise VtlnError(f"`shared` is one of {', '.join(RULES_FOR_SHARED)}, not {shared!r}")
    joined: dict[str, Result] = {}
    disputed: dict[str, None] = {}
    for result in _spelled_alike(parts):
        earlier = joined.setdefault(result.key, result)
        if (earlier.warp, round(earlier.frames)) != (result.warp, round(result.frames)):
            disputed[result.key] = None
            joined[result.key] = min(earlier, result, key=_doubt)
    if disputed and shared == "error":
        raise VtlnError(
            f"more than one part has a transform for {first_few(disputed, _MOST_NAMED)}; estimate on all the "
            'cuts together, or keep the least uncertain of each with Transforms.join(parts, shared="surest")'
        )
    return list(joined.values())


def _spelled_alike(parts: Sequence[Mapping[str, Result]]) -> Iterator[Result]:
    """Give the results of all the parts, with one key for each speaker.

    A part that was saved and loaded has "Dr%20A" where a new one has "Dr A". Both then get the saved key,
    which `Transforms` finds under either spelling.
    """
    keys = {key for part in parts for key in part}
    for part in parts:
        for key, result in part.items():
            saved = table_key(key)
            yield result._replace(key=saved) if saved in keys and saved not in part else result


def _doubt(result: Result) -> tuple[bool, float, float, float]:
    """Rank one speaker's results, the surest first, whatever the order in which they come."""
    return (
        bool(UNMEASURED.intersection(result.flags)),
        round(result.uncertainty, 4),
        -result.frames,
        result.warp,
    )


def summed_totals(totals: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Add up the parts' counts of the utterances that were used and skipped.

    Subsets of one estimate all hold its counts, as the same object, and those are counted once.
    """
    summed: Counter[str] = Counter()
    for each in {id(each): each for each in totals}.values():
        summed.update(each)
    return dict(summed)
