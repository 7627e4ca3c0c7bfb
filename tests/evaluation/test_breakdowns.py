"""Which recognisers are refused as broken, and which are only bad at the speech."""

import io
from contextlib import suppress

import numpy as np
import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.evaluation.breakdowns import BreakdownCheck, Heard
from kaldi_vtln.evaluation.clips import write_clip
from kaldi_vtln.evaluation.messages import is_complaint, read_messages
from kaldi_vtln.evaluation.passes import Passes, Treatment
from kaldi_vtln.evaluation.recogniser import Recogniser
from kaldi_vtln.evaluation.text_comparison import TextComparison
from kaldi_vtln.warp.envelope import AudioWarp

TEXTS = {f"u{number:02}": f"this is sentence {number}" for number in range(40)}
SYMPTOMS = {"quiet": "", "loop": "and then " * 30, "stuck": "thank you"}
NO_MEMORY = "torch.OutOfMemoryError: CUDA out of memory. Tried to allocate 20 MiB"


def evaluate(answer, messages=lambda start, words: [], passes=5):
    """Check some passes of a recogniser, of which only the first is unwarped, and count its starts.

    `answer` takes the number of the start, the place of a clip in it, the clip's key and whether it is
    warped. It gives None for the right words.
    """
    check, starts = BreakdownCheck(TextComparison()), []

    def run(keys, is_warped):
        starts.append(keys)
        given = {key: answer(len(starts), place, key, is_warped) for place, key in enumerate(keys)}
        words = {key: TEXTS[key] if each is None else each for key, each in given.items()}
        return Heard(words, messages(len(starts), words))

    for is_warped in [False] + [True] * (passes - 1):
        heard = run(list(TEXTS), is_warped)
        check.check(TEXTS, heard, lambda keys, own=is_warped: run(keys, own), lambda keys: run(keys, False))
        if not is_warped:
            check.remember_first_pass(TEXTS, heard.words)
    return len(starts)


@pytest.mark.parametrize("symptom", SYMPTOMS.values(), ids=list(SYMPTOMS))
@pytest.mark.parametrize("first", [1, 3, 5])
@pytest.mark.parametrize(
    "is_broken",
    [
        pytest.param(
            lambda since, place: since > 0 or (since == 0 and place >= 38), id="for good, at the end"
        ),
        pytest.param(lambda since, place: since >= 0, id="for good, from the start"),
        pytest.param(lambda since, place: since == 0, id="for one pass"),
        pytest.param(lambda since, place: since == 0 and 10 <= place < 18, id="for a while"),
        pytest.param(lambda since, place: since >= 0 and place >= 5, id="early in each run"),
        pytest.param(lambda since, place: since >= 0 and place >= 30, id="late in each run"),
        pytest.param(lambda since, place: since >= 0 and place % 4 > 0, id="now and then"),
    ],
)
def test_a_breakdown_at_any_point_is_an_error_that_quotes_the_answers(is_broken, first, symptom):
    with pytest.raises(VtlnError, match=rf"It answered:\n  u\d\d ?{symptom[:9]}"):
        evaluate(lambda start, place, *_: symptom if is_broken(start - first, place) else None)


@pytest.mark.parametrize("symptom", SYMPTOMS.values(), ids=list(SYMPTOMS))
@pytest.mark.parametrize(
    ("is_hard", "starts"),
    [
        pytest.param(lambda key, is_warped: key in ("u03", "u04", "u20"), 5, id="a few clips"),
        pytest.param(lambda key, is_warped: is_warped and key == "u07", 5, id="one warped clip"),
        pytest.param(lambda key, is_warped: key >= "u25", 7, id="the last speakers"),
        pytest.param(lambda key, is_warped: is_warped, 13, id="all warped speech"),
    ],
)
def test_speech_that_is_hard_is_no_breakdown(is_hard, starts, symptom):
    assert evaluate(lambda start, place, *clip: symptom if is_hard(*clip) else None) == starts


def test_speech_that_is_half_unheard_does_not_hide_a_breakdown():
    def answer(start, place, key, is_warped):
        return "" if int(key[1:]) % 2 or (start == 5 and place >= 20) else None

    with pytest.raises(VtlnError, match="heard no word in 10 of 20 utterances, but answers them"):
        evaluate(answer)


def server_message(key):
    return f'{{"error": "quota exceeded", "request": "{key}"}}'


@pytest.mark.parametrize("first", [1, 3, 5])
@pytest.mark.parametrize(
    "is_broken",
    [
        pytest.param(lambda since, place: since > 0 or (since == 0 and place >= 20), id="for good"),
        pytest.param(lambda since, place: since == 0, id="for one pass"),
        pytest.param(lambda since, place: since == 0 and 10 <= place < 18, id="for a while"),
        pytest.param(lambda since, place: since >= 0 and place >= 5, id="early in each run"),
    ],
)
def test_a_failure_that_looks_like_words_is_an_error_that_quotes_them(is_broken, first):
    with pytest.raises(VtlnError, match=r"(?s)wholly wrong.*It answered:\n  u\d\d .*quota exceeded"):
        evaluate(
            lambda start, place, key, _: server_message(key) if is_broken(start - first, place) else None
        )


@pytest.mark.parametrize(
    "is_hard",
    [
        pytest.param(lambda key, is_warped: True, id="all speech"),
        pytest.param(lambda key, is_warped: is_warped, id="all warped speech"),
        pytest.param(lambda key, is_warped: not is_warped and key > "u01", id="nearly all unwarped speech"),
    ],
)
def test_speech_that_is_always_wholly_misheard_is_no_breakdown(is_hard):
    assert evaluate(lambda start, place, *clip: f"other words {start}x{place}" if is_hard(*clip) else None)


def test_scattered_failures_in_the_first_pass_are_not_taken_for_a_gain():
    with pytest.raises(VtlnError, match="6 utterances of the first pass, but now answers them with no warp"):
        evaluate(lambda start, place, *_: "" if start == 1 and place % 7 == 0 else None)


def test_a_real_gain_has_the_first_pass_checked_only_once():
    assert evaluate(lambda start, place, key, is_warped: None if is_warped or int(key[1:]) % 7 else "") == 6


def test_a_kept_first_pass_that_had_failed_is_not_the_baseline_of_a_rerun(tmp_path):
    clips = [write_clip(tmp_path, key, "anna", "hello", np.zeros(1600), 16000) for key in TEXTS]
    treatments = dict.fromkeys(TEXTS, Treatment(AudioWarp(0.9), "resample"))
    server, out_dir = tmp_path / "server_is_up", tmp_path / "out"
    command = f'while read id path; do test -e "{server}" && echo $id hello || echo $id denied$id; done'

    def start():
        passes = Passes(Recogniser.of(command), out_dir, tmp_path, 2, 60, 1)
        passes.run(clips, {}, "as it is")
        return passes

    start()
    server.touch()
    with pytest.raises(VtlnError, match=r"(?s)u00 deniedu00.*none is kept"):
        start().run(clips, treatments, "warped")
    assert set(start().run(clips, treatments, "warped").values()) == {"hello"}


def test_a_recogniser_that_hears_nothing_at_random_is_seldom_refused():
    random, finished = np.random.default_rng(0), 0
    for _ in range(50):
        with suppress(VtlnError):
            finished += bool(evaluate(lambda *_: "" if random.random() < 0.08 else None, passes=12))
    assert finished >= 48


def one_quiet_clip(start, place, key, is_warped):
    return "" if is_warped and key == "u07" else None


def test_one_quiet_clip_is_a_failure_if_the_recogniser_says_so():
    with pytest.raises(VtlnError, match=r"reported a failure\. It said:\n  torch\.OutOfMemoryError"):
        evaluate(one_quiet_clip, lambda start, words: [NO_MEMORY] * ("" in words.values()))


def test_a_message_that_it_always_prints_or_that_is_about_the_speech_is_no_failure():
    assert evaluate(one_quiet_clip, lambda start, words: [f"{start} s: CUDA error, so using the CPU"]) == 6
    grammar = 'ERROR: "fsg_search.c", line 944: Final result does not match the grammar in frame 90'
    assert evaluate(one_quiet_clip, lambda start, words: [grammar] * ("" in words.values())) == 5


def test_an_errors_message_is_not_taken_for_words():
    with pytest.raises(VtlnError, match=r"u09 torch\.OutOfMemoryError"):
        evaluate(lambda start, place, *_: NO_MEMORY if (start, place) == (4, 9) else None)


@pytest.mark.parametrize(
    ("answer", "transcript", "expected"),
    [
        ("IN THE OOM", "IN THE ROOM", False),
        ("Killed", "KILLED", False),
        ("There is no such file.", "there is no such pile", False),
        ("I ran out of memory", "I RAN OUT OF MEMORIES", False),
        ("CUDA out of memory", "out", True),
        ("in the RuntimeError: bad size", "in the room", True),
    ],
)
def test_misheard_speech_is_not_taken_for_an_errors_message(answer, transcript, expected):
    assert is_complaint(answer, transcript) == expected


def test_a_failure_is_quoted_once_from_among_any_amount_of_chatter():
    traceback = f'Traceback (most recent call last):\n  File "a.py", line 1\n    run()\n{NO_MEMORY}\n'
    chatter = "".join(f"\rdecoded {number}" for number in range(1000))
    messages = read_messages(io.BytesIO((3 * traceback + chatter).encode()))
    assert messages == [*(f"decoded {number}" for number in range(995, 1000)), NO_MEMORY]
