"""`analyse`, and the `AnalysedSpeech` that it gives."""

from dataclasses import FrozenInstanceError, fields

import numpy as np
import pytest

from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.options import Options
from kaldi_vtln.speech import conditions
from kaldi_vtln.speech.analysis import analyse
from kaldi_vtln.speech.bursts import MARGIN_FRAMES
from kaldi_vtln.speech.utterances import Speaker, Utterance
from kaldi_vtln.targets.reference_target import reference_target
from kaldi_vtln.targets.voices import built_in
from tests.support.synthetic_speech import MFCC, RATE, features, hiss, speech
from tests.vowel_corpus import say

FRAME_SAMPLES = RATE // 100
EDGE_SAMPLES = RATE // 4  # of pause, with which the synthesiser starts and ends a sentence


def analysed(all_feats):
    utterances = [Utterance(f"u{number}", feats) for number, feats in enumerate(all_feats)]
    speaker = Speaker("s", Moments.from_stats(sum(map(cmvn_stats, all_feats))), lambda: utterances)
    return analyse(speaker, reference_target(built_in("adults", MFCC), Options()).analysis)


def as_lists(stretches):
    return [(each.start, each.end, each.rows.tolist()) for each in stretches]


def test_no_attribute_can_be_set_or_added():
    found = analysed(speech("fann"))
    for part in (found, found.conditions, found.speaker):
        for name in (*(each.name for each in fields(part)), "memo"):
            with pytest.raises(FrozenInstanceError):
                setattr(part, name, None)
    with pytest.raises(AttributeError):
        found.stretches["u0"][0].start = 0


def test_estimation_leaves_it_as_it_was():
    def contents():
        arrays = (*found.sample[:3], found.conditions.mean, found.conditions.clean_mean)
        stretches = {key: as_lists(own) for key, own in found.stretches.items()}
        return (
            {name: id(value) for name, value in vars(found).items()},
            list(map(np.ndarray.tobytes, arrays)),
            stretches,
        )

    found = analysed(speech("fann"))
    before, estimator = contents(), Estimator(reference_target(built_in("adults", MFCC), Options()))
    (first,), (second,) = (estimator.estimate([found]) for _ in range(2))
    assert contents() == before and first.warps == second.warps != 1


def test_the_stretches_lie_where_speech_was_planted():
    first, second = (say(f"fann-{number}")[0][EDGE_SAMPLES:-EDGE_SAMPLES] for number in (1, 2))
    parts = [hiss(2), first, hiss(3), second, hiss(1)]
    planted = np.cumsum(list(map(len, parts)))[:4].reshape(2, 2) / FRAME_SAMPLES
    found = analysed([features(np.concatenate(parts)), features(hiss(4))])
    assert list(found.stretches) == ["u0", "u1"] and not found.stretches["u1"]
    for stretch, (start, end) in zip(found.stretches["u0"], planted, strict=True):
        assert (stretch.start, stretch.end) == pytest.approx(
            (start - MARGIN_FRAMES, end + MARGIN_FRAMES), abs=5
        )
        assert stretch.start <= stretch.rows.min() and stretch.rows.max() < stretch.end
        assert np.mean((start - 3 <= stretch.rows) & (stretch.rows <= end)) > 0.95
        assert len(stretch.rows) > 0.75 * (end - start)


@pytest.mark.parametrize(
    "change", ["tight", "pauses", "hum", "gain", "slams", "crosstalk", "telephone", "noise"]
)
def test_the_surveys_stretches_are_those_that_would_be_found_afresh(change):
    if change == "noise":
        waves = [say(f"fann-{number}")[0] for number in (1, 2, 3)]
        found = analysed([features(wave + hiss(9, 400)[: len(wave)]) for wave in waves])
        assert found.conditions.noise
    else:
        found = analysed(speech("fann", change))
    for utterance in found.speaker.utterances():
        assert as_lists(found.stretches[utterance.key]) == as_lists(
            found.conditions.find_stretches(utterance)
        )
    assert found.sample.total == sum(len(each.rows) for own in found.stretches.values() for each in own) > 0


def test_speech_beyond_the_survey_is_found_as_it_is_read(monkeypatch):
    whole = analysed(speech("fann"))
    monkeypatch.setattr(conditions, "SURVEY_FRAMES", 300)
    bounded = analysed(speech("fann"))
    assert 0 < len(bounded.stretches) < len(whole.stretches)
    for (_, found), (_, expected) in zip(bounded.utterances(), whole.utterances(), strict=True):
        np.testing.assert_array_equal(found.rows, expected.rows)
