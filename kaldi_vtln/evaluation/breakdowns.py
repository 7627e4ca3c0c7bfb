"""Telling a recogniser that has broken down in a pass from one that only finds the speech hard.

Both may go quiet, loop, or give one answer again and again, and still exit with 0. A few such answers are
ordinary. If there are too many, the recogniser is started again for two controls:

- It hears some unwarped clips that it answered before. If it now fails on those too, it is broken.
- It hears the doubtful clips again, the last first. If it now answers them, it had stopped working midway.

One that passes both finds those clips hard, and its errors count as any others do.
"""

import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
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
_LOOP_COMPRESSION = 2.4  # a text that zlib shrinks by more is repetitive; it is Whisper's own threshold
_LOOP_MARGIN = 20  # characters by which a loop is longer than twice its transcript
_QUOTED_ANSWERS = 3

_QUIET, _LOOP, _STUCK = "heard no word", "looped", "gave the same wrong answer again"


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
        self._harmless: set[str] = set()  # alarming messages that it also prints when all is well

    def remember_first_pass(self, texts: Mapping[str, str], words: Mapping[str, str]) -> None:
        """Take the answers for the speech as it is as the standard for all later passes."""
        self._texts = dict(texts)
        symptoms = self._symptoms(words)
        self._first = {key: answer for key, answer in words.items() if key not in symptoms}
        self._usual_share = max(len(symptoms) / len(words), _USUAL_SHARE)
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
        # A clip that it could not answer at first says nothing about whether it still works.
        words = {key: answer for key, answer in heard.words.items() if not self._first or key in self._first}
        if not (symptoms := self._symptoms(words)):
            return
        kinds = list(symptoms.values())
        what = f"the recogniser {max(kinds, key=kinds.count)} in {len(symptoms)} of {len(words)} utterances"
        sound = list(self._first) or [key for key in words if key not in symptoms]
        if not self._first and len(sound) <= max(_FEWEST_SOUND * len(words), 1):
            raise VtlnError(f"{what} of the speech as it is{_quote(heard, list(symptoms))}")
        doubtful, alarms = self._beyond_chance(list(words), symptoms), _alarms(heard) - self._harmless
        if not (doubtful or alarms or next(reversed(words)) in symptoms):
            return
        log.info("%s; checking that it still works", what)
        control = unwarped(sound[:: max(len(sound) // _CONTROL_CLIPS, 1)][:_CONTROL_CLIPS])
        failed = self._symptoms(control.words)
        if 2 * len(failed) >= len(control.words) or self._is_too_many(len(failed), len(control.words)):
            quote = _quote(heard._replace(messages=heard.messages or control.messages), list(symptoms))
            raise VtlnError(f"{what}, and now fails on unwarped speech that it answered before{quote}")
        if alarms and (failed or not alarms <= _alarms(control)):
            raise VtlnError(f"{what}, and reported a failure{_quote(heard, list(symptoms))}")
        self._harmless |= alarms
        if doubtful and self._recovers(words, again(doubtful[::-1][: len(control.words)])):
            raise VtlnError(f"{what}, but answers them when it is started again{_quote(heard, doubtful)}")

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

    def _is_too_many(self, symptoms: int, answers: int) -> bool:
        """Tell whether a working recogniser would hardly have symptoms in so many of its answers."""
        from scipy.special import bdtrc

        return bool(bdtrc(symptoms - 1, answers, self._usual_share) < _UNLIKELY)

    def _beyond_chance(self, keys: list[str], symptoms: Mapping[str, str]) -> list[str]:
        """Give the clips with symptoms if they are too many, or too many in a row, to be chance."""
        runs = [list(run) for has_symptom, run in groupby(keys, symptoms.__contains__) if has_symptom]
        if runs[-1][-1] == keys[-1] and self._usual_share ** len(runs[-1]) < _UNLIKELY:
            return runs[-1]
        if len(keys) * self._usual_share ** len(longest := max(runs, key=len)) < _UNLIKELY:
            return longest
        return list(symptoms) if self._is_too_many(len(symptoms), len(keys)) else []

    def _recovers(self, before: Mapping[str, str], again: Heard) -> bool:
        """Tell whether a new start gave sound answers for most of some clips that had symptoms.

        A recogniser that dies after so many clips will do so again, so its first answers are enough.
        """
        symptoms = self._symptoms(again.words)
        is_mended = [answer != before[key] and key not in symptoms for key, answer in again.words.items()]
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
