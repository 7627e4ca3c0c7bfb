"""Choosing from an output directory the one warp that goes into a model: a speaker's, or a group's."""

import math
from collections.abc import Mapping, Sequence
from statistics import mean, median, median_high, median_low
from typing import NamedTuple

from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import EXPLANATIONS, UNMEASURED
from kaldi_vtln.estimation.results import Result
from kaldi_vtln.features.front_end import Band, FrontEnd, mel_to_hz
from kaldi_vtln.formats.kaldi.online_model import OnlineModel
from kaldi_vtln.keys import table_key
from kaldi_vtln.options import WARP_DECIMALS
from kaldi_vtln.progress import first_few, log

# In warp: how far from the median a speaker may be before a warning names them. It was chosen by hand, as
# about the distance between men and women.
_FAR_FROM_MEDIAN = 0.12
_MOST_NAMED = 10  # speakers in one message


class GroupWarp(NamedTuple):
    """The median warp of some speakers, and the channels of a model's front end that hold their speech."""

    warp: float
    band: Band
    speakers: list[str]


def _warn_of_other_target(results: OutputDir, model: OnlineModel) -> None:
    """Warn unless the warps were measured against this model, or tuned to a recogniser by `evaluate`."""
    settings = results.settings
    if settings.tuning and not settings.model_checksum:
        log.info("the warps were tuned by `evaluate`, so they suit this model if it was the recogniser")
    elif settings.model_checksum != model.checksum:
        if model.extractor:
            remedy = f"estimate them with `kaldi-vtln estimate --target=model --model-dir={model.directory}`"
        else:
            remedy = "check the copy on speech with transcripts"
        log.warning(
            "the warps in %s were estimated against %s, not against %s. They also move voices that this "
            "model already knows, such as women's, and it then makes MORE errors on those; %s",
            results.path,
            "another model" if settings.model_checksum else settings.towards,
            model.directory,
            remedy,
        )


def _by_speaker(results: OutputDir, speaker: str | None) -> dict[str, list[Result]]:
    """Give each speaker's results, which are several if each utterance has a warp, or only one speaker's."""
    groups: dict[str, list[Result]] = {}
    for key, entry in results.entries.items():
        groups.setdefault(entry.speaker or key, []).append(entry)
    if speaker is None:
        return groups
    key = table_key(speaker)
    if key in groups:
        return {key: groups[key]}
    if key in results.entries:
        return {key: [results.entries[key]]}
    raise VtlnError(
        f"{results.path} has no speaker {speaker}; give `speaker` one of {first_few(groups, _MOST_NAMED)}"
    )


def _measured(groups: Mapping[str, Sequence[Result]], results: OutputDir) -> dict[str, list[Result]]:
    """Drop the results whose warp is no measurement, and warn of those and of any others in doubt."""
    kept = {name: [each for each in own if UNMEASURED.isdisjoint(each.flags)] for name, own in groups.items()}
    lacking = [name for name, own in kept.items() if not own]
    if len(lacking) == len(kept):
        raise VtlnError(
            f"no warp was measured for {first_few(lacking, _MOST_NAMED) or 'anyone'} in {results.path}, "
            "as no usable speech was found; estimate again on more or clearer speech, or give `warp`"
        )
    if lacking:
        log.warning(
            "left out of the median, as no warp was measured for them: %s", first_few(lacking, _MOST_NAMED)
        )
    for flag, explanation in EXPLANATIONS.items():
        # Where each utterance has a warp, the median is proof against a few of them.
        shares = {name: mean(flag in each.flags for each in own) for name, own in kept.items() if own}
        if flagged := [name for name, share in shares.items() if share >= 0.5]:
            log.warning("%s: %s", first_few(flagged, _MOST_NAMED), explanation)
    return {name: own for name, own in kept.items() if own}


def _warn_of_those_left_behind(warps: Mapping[str, float], middle: float, *, is_tuned: bool) -> None:
    """Name the speakers whom a copy with the median does not suit.

    After a tuning, a warp of 1 marks a voice that the model knows, and any other marks one that it does not.
    """
    known = [name for name, own in warps.items() if is_tuned and own == 1]
    if known and middle != 1:
        log.warning(
            "the model already knows the voice of %s, so keep the original for them; they count towards the "
            "median unless they are left out of the estimate",
            first_few(known, _MOST_NAMED),
        )
    most = 0 if is_tuned and middle == 1 else _FAR_FROM_MEDIAN
    others = {name: own for name, own in warps.items() if name not in known}
    if far := [f"{name} ({own:g})" for name, own in others.items() if abs(own - middle) > most]:
        log.warning(
            "the median is far from the warp of %s; `speaker` makes a copy for one of them",
            first_few(far, _MOST_NAMED),
        )


def _usual_band(entries: Sequence[Result], measured_on: FrontEnd | None, front_end: FrontEnd) -> Band:
    """Find the channels of `front_end` that lie in the median usable band of some results.

    As for stored features, the warp function ends where that band does. Otherwise a warp below 1 would bring
    the empty channels above a telephone's band down into the speech.
    """
    lows, highs = [], []
    for entry in entries:
        low, high = 0.0, math.inf
        if entry.band and entry.band_hz and measured_on:
            low = entry.band_hz[0] if entry.band.first > 0 else low
            high = entry.band_hz[1] if entry.band.end < measured_on.num_mel_bins else high
        lows.append(low)
        highs.append(high)
    return channels_within(front_end, median_low(lows), median_high(highs))


def channels_within(front_end: FrontEnd, low_hz: float, high_hz: float) -> Band:
    """Find a front end's channels in a band whose edges were rounded to 1 Hz, or all if too few are in it."""
    edges_hz = mel_to_hz(front_end.edges_mel)
    first, end = int((edges_hz[:-2] < low_hz - 1).sum()), int((edges_hz[2:] <= high_hz + 1).sum())
    return Band(first, end) if end - first >= 3 else front_end.whole_band


def group_warp(results: OutputDir, model: OnlineModel, speaker: str | None) -> GroupWarp:
    """Take a speaker's warp for a model, or with None the median of all who have one.

    A warp that the user has corrected counts as measured.
    """
    groups = _measured(_by_speaker(results, speaker), results)
    _warn_of_other_target(results, model)
    settings = results.settings
    if settings.options.form.full or settings.options.form.shift_basis:
        log.warning(
            "only the warp goes into a model, not the rest of what %s fitted", settings.options.method
        )
    warps = {name: median(each.warp for each in own) for name, own in groups.items()}
    warp = median(warps.values())
    if len(warps) > 1:
        warp = round(warp, WARP_DECIMALS)
        low, high = min(warps.values()), max(warps.values())
        log.info(
            "the median warp of %d speakers is %g; theirs are from %g to %g", len(warps), warp, low, high
        )
    _warn_of_those_left_behind(warps, warp, is_tuned=settings.tuning is not None)
    entries = [each for own in groups.values() for each in own]
    measured_on = settings.family.front_end if settings.family else None
    return GroupWarp(warp, _usual_band(entries, measured_on, model.front_end), list(warps))
