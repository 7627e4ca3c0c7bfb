"""Telling a recogniser that has broken down in a pass from one that only finds the speech hard.

Both may go quiet, loop, or give one answer again and again, and still exit with 0. A few such answers are
ordinary. If there are too many, the recogniser is started again for two controls:

- It hears some unwarped clips that it answered before. If it now fails on those too, it is broken.
- It hears the doubtful clips again, the last first. If it now answers them, it had stopped working midway.

One that passes both finds those clips hard, and its errors count as any others do.

A failure may also look like words, as a server's message does. So the controls are run on too many answers
that are wholly wrong, whatever they say.

A first pass that failed would make every warp look good. So when a later pass is clearly better, the clips
that it mended are heard once more as they were recorded.
"""

import re
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import groupby, takewhile
from statistics import fmean
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.evaluation.messages import is_complaint, quotation, tells_of_failure
from kaldi_vtln.evaluation.text_comparison import TextComparison
from kaldi_vtln.evaluation.word_errors import tokens_of
from kaldi_vtln.progress import log

# All of these but the compression ratio were chosen by hand. Together they let three doubtful answers in a
# row go by, and suspect a run of five or six, or of four that ends the pass.
_USUAL_SHARE = 0.05  # of its answers, at least, that a working recogniser may have a symptom in
_UNLIKELY = 1e-4  # the chance below which so many symptoms call for the controls
_FEWEST_SOUND = 0.1  # share of the first pass's answers; with no more than this, nothing can be measured
_FEWEST_TEXTS = 3  # that must differ, as with only yes and no one answer for all is an ordinary mistake
_CONTROL_CLIPS = 16  # at most, that a control hears
_FEWEST_CONTROL_CLIPS = 4  # that a control needs, for wholly wrong answers in it to show a breakdown
_UNEVEN = 0.02  # the chance in a sign test below which a pass is clearly better; six clips to none are
_LOOP_COMPRESSION = 2.4  # a text that zlib shrinks by more is repetitive; it is Whisper's own threshold
_LOOP_MARGIN = 20  # characters by which a loop is longer than twice its transcript
_QUOTED_ANSWERS = 3

_QUIET, _LOOP, _STUCK = "heard no word", "looped", "gave the same wrong answer again"


class FirstPassFailed(VtlnError):
    """The recogniser proves to have failed in the first pass, by which all the later ones were checked."""


class Heard(NamedTuple):
    """What one run of a recogniser gave."""

    words: dict[str, str]  # by key, in the order of its answers
    messages: list[str]  # from its standard error


Rerun = Callable[[Sequence[str]], Heard]  # runs the recogniser on the clips with these keys, in this order


class BreakdownCheck:
    """Checks each pass of one evaluation for a breakdown.

    Args:
        comparison: How answers are compared with transcripts.
    """

    def __init__(self, comparison: TextComparison) -> None:
        self._comparison = comparison
        self._texts: dict[str, str] = {}
        self._first: dict[str, str] = {}  # the first pass's answers that had no symptom
        self._usual_share = _USUAL_SHARE
        self._partly_right: set[str] | None = None  # the first pass's clips that were not wholly wrong
        self._usual_wrong_share = _USUAL_SHARE
        self._wrong_at_first: dict[str, str] = {}  # its wholly wrong answers, until a control confirms them
        self._spoiled: list[int] = []  # how many other clips each later pass got wholly wrong
        self._harmless: set[str] = set()  # alarming messages that it also prints when all is well

    def remember_first_pass(self, texts: Mapping[str, str], words: Mapping[str, str]) -> None:
        """Take the answers for the speech as it is as the standard for all later passes."""
        self._texts = dict(texts)
        symptoms = self._symptoms(words)
        self._first = {key: answer for key, answer in words.items() if key not in symptoms}
        self._usual_share = max(len(symptoms) / len(words), _USUAL_SHARE)
        wrong = self._wholly_wrong(words)
        self._partly_right = words.keys() - wrong
        self._wrong_at_first = {key: words[key] for key in wrong}
        self._usual_wrong_share = max(len(wrong) / len(words), _USUAL_SHARE)
        if quiet := [key for key, symptom in symptoms.items() if symptom == _QUIET]:
            log.info("no word was heard in %d of %d utterances, such as %s", len(quiet), len(words), quiet[0])

    def check(self, texts: Mapping[str, str], heard: Heard, again: Rerun, unwarped: Rerun) -> None:
        """Raise an error that quotes the recogniser, if it broke down during a pass.

        Args:
            texts: The transcripts of the pass's clips, by key.
            heard: What it gave in the pass.
            again: Runs it on some clips as they were in this pass.
            unwarped: Runs it on some clips as they were recorded.
        """
        self._texts |= texts
        if complaints := self._complaints(heard.words):
            raise VtlnError(f"the recogniser answered with an error's message{_quote(heard, complaints)}")
        checked = self._check_symptoms(heard, again, unwarped)
        self._check_wholly_wrong(heard, again, unwarped, checked)
        self._check_first_pass(heard.words, unwarped)

    def _check_symptoms(self, heard: Heard, again: Rerun, unwarped: Rerun) -> list[str]:
        """Check a pass's empty, looping and stuck answers, and give the clips that proved to be only hard."""
        # A clip that it could not answer at first says nothing about whether it still works.
        words = {key: answer for key, answer in heard.words.items() if not self._first or key in self._first}
        if not (symptoms := self._symptoms(words)):
            return []
        kinds = list(symptoms.values())
        what = f"the recogniser {max(kinds, key=kinds.count)} in {len(symptoms)} of {len(words)} utterances"
        sound = list(self._first) or [key for key in words if key not in symptoms]
        if not self._first and len(sound) <= max(_FEWEST_SOUND * len(words), 1):
            raise VtlnError(f"{what} of the speech as it is{_quote(heard, list(symptoms))}")
        # The first pass's share is mostly of hard clips, which are left out here, so it excuses no last run.
        doubtful = _last_run(list(words), symptoms, _USUAL_SHARE) or _beyond_chance(
            list(words), symptoms, self._usual_share
        )
        alarms = _alarms(heard) - self._harmless
        if not (doubtful or alarms or next(reversed(words)) in symptoms):
            return []
        log.info("%s; checking that it still works", what)
        control = unwarped(_spread(sound))
        failed = self._symptoms(control.words)
        asked = len(control.words)
        if 2 * len(failed) >= asked or _is_too_many(len(failed), asked, self._usual_share):
            quote = _quote(heard._replace(messages=heard.messages or control.messages), list(symptoms))
            raise VtlnError(f"{what}, and now fails on unwarped speech that it answered before{quote}")
        if alarms and (failed or not alarms <= _alarms(control)):
            raise VtlnError(f"{what}, and reported a failure{_quote(heard, list(symptoms))}")
        self._harmless |= alarms
        if doubtful:
            second = again(doubtful[::-1][:asked]).words
            if _recovers(words, second, self._symptoms(second)):
                raise VtlnError(f"{what}, but answers them when it is started again{_quote(heard, doubtful)}")
        return doubtful

    def _check_wholly_wrong(self, heard: Heard, again: Rerun, unwarped: Rerun, checked: list[str]) -> None:
        """Check a pass's wholly wrong answers, other than those for the clips that are already `checked`."""
        is_first = self._partly_right is None
        known = set(heard.words if is_first else self._partly_right or ()).difference(checked)
        words = {key: answer for key, answer in heard.words.items() if key in known}
        if not (wrong := self._wholly_wrong(words)):
            return
        what = f"the recogniser was wholly wrong in {len(wrong)} of {len(words)} utterances"
        if not (doubtful := _beyond_chance(list(words), set(wrong), self._usual_wrong_share)):
            return
        log.info("%s; checking that it still works", what)
        sound = sorted(self._partly_right or words.keys() - wrong)
        if len(sound) >= _FEWEST_CONTROL_CLIPS:
            control = unwarped(_spread(sound)).words
            failed = len(self._wholly_wrong(control))
            is_worse = not is_first and _is_too_many(failed, len(control), self._usual_wrong_share)
            if is_worse or 4 * failed > 3 * len(control):
                quote = _quote(heard, doubtful)
                raise VtlnError(f"{what}, and now fails on unwarped speech that it answered before{quote}")
        second = again(doubtful[::-1][: min(max(len(sound), _FEWEST_CONTROL_CLIPS), _CONTROL_CLIPS)]).words
        if _recovers(words, second, self._wholly_wrong(second)):
            raise VtlnError(f"{what}, but answers them when it is started again{_quote(heard, doubtful)}")

    def _check_first_pass(self, words: Mapping[str, str], unwarped: Rerun) -> None:
        """Check that the clips which a later pass mended were not just failures of the first pass."""
        from scipy.special import bdtrc

        if not (first := self._wrong_at_first):
            return
        wrong = set(self._wholly_wrong(words))
        mended = [key for key in words if key in first and key not in wrong]
        self._spoiled.append(len(wrong - first.keys()))
        spoiled = round(fmean(self._spoiled))  # or one lucky pass in a dozen would seem clearly better
        if not mended or bdtrc(len(mended) - 1, len(mended) + spoiled, 0.5) >= _UNEVEN:
            return
        log.info("this pass is clearly better than the first; checking that the first can be repeated")
        second = unwarped(_spread(mended)).words
        if _recovers(first, second, self._wholly_wrong(second)):
            raise FirstPassFailed(
                f"the recogniser was wholly wrong in {len(first)} utterances of the first pass, but now "
                f"answers them with no warp{_quote(Heard(first, []), mended)}"
            )
        self._wrong_at_first = {}

    def _wholly_wrong(self, words: Mapping[str, str]) -> list[str]:
        """Find the clips whose answer has as many errors as their transcript has words, or more."""
        return [
            key
            for key, answer in words.items()
            if self._comparison.errors(self._texts[key], answer)
            >= max(len(self._comparison.words(self._texts[key])), 1)
        ]

    def _complaints(self, words: Mapping[str, str]) -> list[str]:
        """Find the clips whose answer is an error's message, which a shell's `2>&1` would put there."""
        return [key for key, answer in words.items() if is_complaint(answer, self._texts[key])]

    def _symptoms(self, words: Mapping[str, str]) -> dict[str, str]:
        """Name the symptom of each answer that has one. An answer that the first pass gave has none."""
        found, is_varied = {}, len(set(self._texts.values())) >= _FEWEST_TEXTS
        for answer, keys in groupby(words, words.__getitem__):
            earlier: set[tuple[str, ...]] = set()  # the transcripts of the clips before that got this answer
            for key in keys:
                text = self._texts[key]
                said = tuple(self._comparison.words(text))
                is_for_other_words, is_repeat = is_varied and bool(earlier - {said}), bool(earlier)
                earlier.add(said)
                if answer == self._first.get(key):
                    continue
                if not tokens_of(answer):
                    found[key] = _QUIET
                elif _is_loop(answer, text):
                    found[key] = _LOOP
                elif is_repeat and (errors := self._comparison.errors(text, answer)):
                    is_wholly_wrong_now = bool(self._first) and errors >= len(said)
                    if is_for_other_words or is_wholly_wrong_now:
                        found[key] = _STUCK
        return found


def _spread(keys: list[str]) -> list[str]:
    """Choose a control's clips evenly from among some."""
    return keys[:: max(len(keys) // _CONTROL_CLIPS, 1)][:_CONTROL_CLIPS]


def _is_too_many(failures: int, answers: int, usual_share: float) -> bool:
    """Tell whether a recogniser that fails in `usual_share` of its answers would hardly fail in so many."""
    from scipy.special import bdtrc

    return bool(bdtrc(failures - 1, answers, usual_share) < _UNLIKELY)


def _last_run(keys: list[str], failed: Collection[str], usual_share: float) -> list[str]:
    """Give the clips that `failed` in a row at the end of a pass, if they are too many to be chance."""
    run = list(takewhile(failed.__contains__, reversed(keys)))[::-1]
    return run if usual_share ** len(run) < _UNLIKELY else []


def _beyond_chance(keys: list[str], failed: Collection[str], usual_share: float) -> list[str]:
    """Give the clips that `failed` if they are too many, or too many in a row, to be chance."""
    if last := _last_run(keys, failed, usual_share):
        return last
    runs = [list(run) for has_failed, run in groupby(keys, failed.__contains__) if has_failed]
    if len(keys) * usual_share ** len(longest := max(runs, key=len)) < _UNLIKELY:
        return longest
    return [key for run in runs for key in run] if _is_too_many(len(failed), len(keys), usual_share) else []


def _recovers(before: Mapping[str, str], again: Mapping[str, str], failed_again: Collection[str]) -> bool:
    """Tell whether a new start gave sound answers for most of some clips that had failed.

    A recogniser that dies after so many clips will do so again, so its first answers are enough.
    """
    is_mended = [answer != before[key] and key not in failed_again for key, answer in again.items()]
    return all(is_mended[: len(is_mended) // 2 + 1]) or 4 * sum(is_mended) > 3 * len(is_mended)


def _is_loop(answer: str, transcript: str) -> bool:
    """Tell whether an answer is both repetitive and far longer than its transcript."""
    if len(answer) <= 2 * len(transcript) + _LOOP_MARGIN:
        return False
    encoded = answer.encode(errors="replace")
    return len(encoded) > _LOOP_COMPRESSION * len(zlib.compress(encoded))


def _alarms(heard: Heard) -> set[str]:
    """Give the messages that tell of a failure, without the times and sizes that change from run to run."""
    return {re.sub(r"\d+", "", line) for line in heard.messages if tells_of_failure(line)}


def _quote(heard: Heard, keys: Sequence[str]) -> str:
    """Quote a run's messages, and its first answers for some clips."""
    return quotation(heard.messages, (f"{key} {heard.words[key]}" for key in keys[:_QUOTED_ANSWERS]))
