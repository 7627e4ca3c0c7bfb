"""The first step of the algorithm: from a speaker's utterances to their speech, as a target scores it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.options import Options
from kaldi_vtln.speech.conditions import (
    SURVEY_FRAMES,
    Conditions,
    Stretch,
    Survey,
    is_digital_silence,
    survey,
)
from kaldi_vtln.speech.feature_maps import FeatureMap, Frames
from kaldi_vtln.speech.sample import Sample, thinning
from kaldi_vtln.speech.utterances import Labels, Speaker, Utterance

# Frames of speech that stand for a speaker, unless fMLLR or `exhaustive` needs more. When this was chosen,
# using every frame instead moved a warp by about 0.001 on AN4, and 0.002 on speechocean762's children.
SAMPLE_FRAMES = 3000
# Frames that are held in memory to iterate on. A speaker's further frames are added once, as they are read.
HELD_FRAMES = 60_000
# Frames of speech, at the usual shift, in `AnalysedSpeech.opening`; the learned scorer has no weight on more.
# No tuning is recorded. benchmarks/short_speech.py measures the scorer on little and on much speech.
OPENING_FRAMES = 1200
_CONTEXT_FRAMES = 10  # are kept after the opening, for its deltas

SpeechRows: TypeAlias = tuple[Utterance, Array]  # an utterance, and the rows of it that are speech


class Analysis(NamedTuple):
    """An analysis holds the settings that a target gives to `analyse`."""

    features_for: Callable[[Band], FeatureMap]  # gives the map for a speaker whose recordings have that band
    front_end: FrontEnd
    speech_share: float  # as in `TrainOptions`
    sample_frames: int = SAMPLE_FRAMES


def sample_frames_for(options: Options) -> int:
    """Give the size of the sample that these options need."""
    return HELD_FRAMES if options.form.full or options.exhaustive else SAMPLE_FRAMES


@dataclass(frozen=True, eq=False)
class AnalysedSpeech:
    """This is one speaker's speech, ready to be scored.

    Where labels say which frames are speech, it has only the first two attributes.

    Attributes:
        speaker: Whose it is.
        features: How their stored features become the frames that the target scores.
        conditions: The band, the noise and the pauses of their recordings.
        stretches: Where the speech is, by utterance. The survey of a speaker is bounded, so the stretches of
            their later utterances are found as those are read.
        sample: Some frames of the speech that stand for it all.
        kept_opening: What `opening` gives, if the utterances may not be read a second time.
        scorer_inputs: The learned scorer's inputs for the opening, from a stream that keeps no frames.
    """

    speaker: Speaker
    features: FeatureMap
    conditions: Conditions | None = None
    stretches: Mapping[str, Sequence[Stretch]] = field(default_factory=dict)
    sample: Sample | None = None
    kept_opening: Sequence[SpeechRows] | None = None
    scorer_inputs: Array | None = None

    @property
    def band(self) -> Band | None:
        """The channels that hold the speech, where those were looked for."""
        return self.conditions.band if self.conditions else None

    @property
    def centre(self) -> Moments:
        """The moments by which the features are normalised before they are scored."""
        return self.features.centre(self.speaker.moments, self.conditions)

    def rows_of(self, utterance: Utterance) -> Array:
        """Give the frames of an utterance that count as speech."""
        if not self.conditions:
            return utterance.labels.rows
        stretches = self.stretches.get(utterance.key)
        return _rows(self.conditions.find_stretches(utterance) if stretches is None else stretches)

    def utterances(self) -> Iterator[tuple[Utterance, Labels]]:
        """Read the utterances again, and give those that hold speech with the frames that count."""
        any_found = False
        for utterance in self._audible():
            if len(rows := self.rows_of(utterance)):
                any_found = True
                yield utterance, Labels(rows, rows) if self.conditions else utterance.labels
        # An utterance that is to get its own transform counts even if the person's others are far louder.
        if self.conditions and not any_found:
            for utterance in self._audible():
                if len(rows := _rows(self.conditions.find_stretches(utterance, however_faint=True))):
                    yield utterance, Labels(rows, rows)

    def _audible(self) -> Iterator[Utterance]:
        """Read the speaker's utterances, without those that are digital silence."""
        return (each for each in self.speaker.utterances() if not is_digital_silence(each.feats))

    def opening(self) -> Sequence[SpeechRows]:
        """Give the utterances that hold the first `OPENING_FRAMES` of speech, each with its rows of those."""
        if self.kept_opening is not None:
            return self.kept_opening
        return _opening(self.utterances(), self.features.spectra.cepstra.stored)

    def cleaned(self, feats: Array) -> Array:
        """Subtract the noise from stored features `(T, D)`, and move them to where the target expects."""
        if not self.conditions:
            return feats
        return self.features.place(self.conditions.without_noise(feats), self.conditions)

    def frames(self) -> Iterator[Frames]:
        """Read every frame of the speech, as the target scores it."""
        centre = self.centre
        for utterance, entries in self.utterances():
            yield from self.features.expand(
                self.features.normalise(self.cleaned(utterance.feats), centre), entries
            )

    def only(self, utterances: Sequence[Utterance]) -> "AnalysedSpeech":
        """Narrow the speech to some of its utterances. The result has no sample; `with_sample` draws one."""
        speaker = replace(
            self.speaker, utterances=lambda: utterances, whole=self.speaker.whole or self.speaker
        )
        return AnalysedSpeech(speaker, self.features, self.conditions, self.stretches)


def analyse(speaker: Speaker, analysis: Analysis, person: Survey | None = None) -> AnalysedSpeech:
    """Find a speaker's speech, measure how it was recorded, and draw a sample of its frames.

    Args:
        speaker: Whose utterances are read. Each is read once.
        analysis: What the target asks for.
        person: The survey of `speaker.whole`, if that has been made already.
    """
    if speaker.whole:
        person = person or survey(speaker.whole, analysis.front_end, analysis.speech_share)
        features = analysis.features_for(person.conditions.band)
        speech = AnalysedSpeech(speaker, features, person.conditions, person.stretches)
        return with_sample(speech, analysis.sample_frames)
    utterances = iter(speaker.utterances())
    found = survey(replace(speaker, utterances=lambda: utterances), analysis.front_end, analysis.speech_share)
    deque(utterances, 0)  # those that the survey did not need are still checked and counted
    speech = AnalysedSpeech(
        speaker, analysis.features_for(found.conditions.band), found.conditions, found.stretches
    )
    chosen, phases = thinning(found.phases, analysis.sample_frames)
    sample = _sample(speech, found.conditions, found.feats, found.rows[chosen], phases)
    return replace(speech, sample=sample._replace(total=len(found.rows)))


def analyse_each(
    speakers: Iterable[Speaker | AnalysedSpeech], analysis: Analysis | FeatureMap
) -> Iterator[AnalysedSpeech]:
    """Analyse speakers in turn, with one survey for consecutive utterances of the same person.

    Speech that is analysed already is passed on. Labelled speech needs no analysis, only its feature map.
    """
    whole, person = None, None
    for speaker in speakers:
        if isinstance(speaker, AnalysedSpeech):
            yield speaker
        elif isinstance(analysis, FeatureMap):
            yield AnalysedSpeech(speaker, analysis)
        else:
            if speaker.whole and speaker.whole is not whole:
                whole = speaker.whole
                person = survey(whole, analysis.front_end, analysis.speech_share)
            yield analyse(speaker, analysis, person)


def with_sample(speech: AnalysedSpeech, most: int) -> AnalysedSpeech:
    """Draw about `most` frames from utterances whose conditions were measured on all that the person said.

    The sample is of the first `SURVEY_FRAMES` of speech. The utterances are read once, to their end.
    """
    if not (conditions := speech.conditions):
        return speech
    utterances, samples, count = speech.utterances(), [speech.features.empty_sample()], 0

    def sampled() -> Iterator[tuple[Utterance, Labels]]:
        nonlocal count
        for utterance, entries in utterances:
            if len(rows := entries.rows[: max(SURVEY_FRAMES - count, 0)]):
                clean = conditions.without_noise(utterance.feats)
                samples.append(_sample(speech, conditions, clean, rows, np.arange(len(rows))))
                count += len(rows)
            yield utterance, entries

    reading = sampled()
    opening = _opening(reading, conditions.front_end)
    deque(reading, 0)
    return replace(speech, sample=Sample.joined(samples).thinned(most), kept_opening=opening)


def _rows(stretches: Sequence[Stretch]) -> Array:
    """Join the rows of speech of an utterance's stretches."""
    return np.concatenate([np.zeros(0, np.intp), *(stretch.rows for stretch in stretches)])


def _sample(
    speech: AnalysedSpeech, conditions: Conditions, clean: Array, rows: Array, phases: Array
) -> Sample:
    """Make a sample of some rows of stored features that are free of noise."""
    features = speech.features
    if not len(rows):
        return features.empty_sample()
    normalised = features.normalise(features.place(clean, conditions), speech.centre)
    spectra = features.spectra.of(clean, rows, conditions.clean_mean)
    return Sample(features.pipeline.expand_by_columns(normalised, rows), spectra, phases, len(rows))


def _opening(utterances: Iterator[tuple[Utterance, Labels]], front_end: FrontEnd) -> list[SpeechRows]:
    """Read utterances until they hold `OPENING_FRAMES` of speech, and give each with its rows of those.

    A long last utterance is cut short, so that the rest of it need not stay in memory.
    """
    opening, room = [], front_end.in_frames(OPENING_FRAMES)
    for utterance, (rows, *_) in utterances:
        if len(rows) > room:
            end = rows[room] + front_end.in_frames(_CONTEXT_FRAMES)
            fine = None if utterance.fine is None else utterance.fine[:end].copy()
            utterance = Utterance(utterance.key, utterance.feats[:end].copy(), fine=fine)
        opening.append((utterance, rows[:room]))
        if (room := room - len(rows)) <= 0:
            break
    return opening
