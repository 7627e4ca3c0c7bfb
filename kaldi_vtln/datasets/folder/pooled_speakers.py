"""Noticing that one "speaker" of a corpus is several people: their files, folders or channels disagree."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.datasets.audio.recordings import FolderRecordings
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import SpeakerFrames
from kaldi_vtln.estimation.several_voices import LEAST_ODDS, TwoVoices, two_voices
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.features.samples import features_of, mono_file
from kaldi_vtln.formats.kaldi.wav_scp import open_recording
from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.options import Options
from kaldi_vtln.progress import log, progress
from kaldi_vtln.speech.contents import Source
from kaldi_vtln.speech.utterances import Speaker, Utterance
from kaldi_vtln.targets.reference_target import ReferenceEstimator
from kaldi_vtln.targets.voices import VOICES, built_in
from kaldi_vtln.workers import forked_map

_FIRST_PARTS, _MOST_PARTS = 8, 32  # more are heard only if the first leave doubt
_CLEAR_ODDS = -0.5
_PART_FRAMES, _SCORED_FRAMES, _FEWEST_FRAMES = 500, 200, 25
_CALL_FILES, _CALL_BLOCKS = 2, 100  # of a speaker's files, and of each, in which channels are compared
_TURN_SECONDS, _DOMINANCE, _LEAST_TURNS = (
    0.25,
    4.0,
    0.1,
)  # a channel leads by this power, in this share of time
_MOST_WARNINGS = 10


class _Part(NamedTuple):
    curve: Array
    frames: float


class _Finding(NamedTuple):
    voices: TwoVoices
    between: str
    remedy: str


def _spread(count: int) -> list[int]:
    """All the places, in an order whose every start is spread evenly."""
    return np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1, kind="stable").tolist()


def _take_turns(samples: Array, rate: int) -> list[int]:
    """The channels that are each well above all the others for a while, as the sides of a call are."""
    size = int(_TURN_SECONDS * rate)
    power = samples[: len(samples) // size * size].reshape(-1, size, samples.shape[1]).var(1)
    loud = power[power.max(1) > power.max(initial=0) / 300]
    ordered = np.sort(loud, axis=1)
    leaders = loud.argmax(1)[ordered[:, -1] > _DOMINANCE * ordered[:, -2]]
    return np.flatnonzero(np.bincount(leaders, minlength=1) > _LEAST_TURNS * len(loud)).tolist()


class PoolCheck:
    """Parts are compared with a built-in voice, whatever the target is."""

    def __init__(self, recordings: FolderRecordings, source: Source, extractor: Extractor) -> None:
        self._recordings, self._source, self._extractor = recordings, source, extractor
        reference = built_in(VOICES[0], extractor.front_end)
        self._bands = ReferenceEstimator(reference, Options(), knows_rate=True)

    def _part(self, feats: Array, speaker: str) -> _Part | None:
        if len(feats) < _FEWEST_FRAMES:
            return None
        moments, highest_hz = Moments.from_stats(cmvn_stats(feats)), self._source.highest_hz[speaker]
        alone = Speaker("", moments, lambda: [Utterance("", feats)], highest_hz=highest_hz)
        estimator = self._bands.for_band(self._bands.band_of(alone))[0]
        sample = self._bands.reference.features(estimator.features.band).sample(alone, _SCORED_FRAMES)
        if (frames := sample.total * self._extractor.front_end.frame_weight) < _FEWEST_FRAMES:
            return None
        evidence = estimator.evidence(SpeakerFrames.of_sample(alone, sample))
        return None if evidence.fit.flags else _Part(evidence.curve, frames)

    def _compare(self, parts: Sequence[_Part]) -> TwoVoices:
        if len(parts) < 2:
            return TwoVoices(-np.inf, (1.0, 1.0))
        curves, frames = zip(*parts, strict=True)
        return two_voices(Options().grid, np.array(curves), np.array(frames))

    def _pieces(self, speaker: str) -> Iterator[tuple[str, Array]]:
        """Spread over the speaker's utterances, and then through each."""
        keys, size = self._source.spk2utt[speaker], self._extractor.front_end.in_frames(_PART_FRAMES)
        chosen = [keys[place] for place in _spread(len(keys))[:_MOST_PARTS]]
        cut = []
        for key in chosen:
            if (feats := self._source.feats(key)) is not None:
                pieces = np.array_split(feats, max(1, len(feats) // size))
                cut.append([(key, pieces[place].copy()) for place in _spread(len(pieces))[:_MOST_PARTS]])
        return (own[number] for number in range(_MOST_PARTS) for own in cut if number < len(own))

    def _by_files(self, speaker: str) -> _Finding | None:
        pieces = list(islice(self._pieces(speaker), 2 * _MOST_PARTS))
        heard = ((key, self._part(feats, speaker)) for key, feats in pieces * (len(pieces) > 1))
        scored = ((self._recordings.turns[key].file.split("/"), part) for key, part in heard if part)
        parts = list(islice(scored, _FIRST_PARTS))
        if self._compare([part for _, part in parts]).log_odds < _CLEAR_ODDS:
            return None
        parts += islice(scored, _MOST_PARTS - _FIRST_PARTS)
        if (voices := self._compare([part for _, part in parts])).log_odds < LEAST_ODDS:
            return None
        paths = [path for path, _ in parts]
        level = next((n for n, names in enumerate(zip(*paths, strict=False), 1) if len(set(names)) > 1), 0)
        by_name = "`speakers=regex:PATTERN`, `speakers=file` or a table as `speakers=FILE`"
        if not level:
            return _Finding(voices, "stretches", "an RTTM file or a TextGrid as `speakers=FILE`")
        if all(len(path) > level for path in paths):
            return _Finding(voices, "folders or files", f"`speakers=folder:{level}`, {by_name}")
        return _Finding(voices, "files", by_name)

    def _channel_parts(self, key: str, speaker: str) -> list[_Part]:
        with open_recording(self._recordings.sources[self._recordings.segments[key].recording]) as sound:
            samples = np.concatenate(
                [np.zeros((0, sound.channels), "f4"), *islice(sound.unit_blocks(), _CALL_BLOCKS)]
            )
        parts = []
        for channel in channels if len(channels := _take_turns(samples, sound.rate)) > 1 else ():
            with mono_file([samples], sound.rate, self._extractor.front_end, channel) as mono:
                parts.append(self._part(features_of(mono, self._extractor), speaker))
        return list(filter(None, parts))

    def __call__(self, speaker: str, is_mix: Callable[[str], bool]) -> _Finding | None:
        mixes = (
            key
            for key in self._source.spk2utt[speaker]
            if self._recordings.turns[key].is_whole and is_mix(key)
        )
        for key in islice(mixes, _CALL_FILES):
            try:
                if (voices := self._compare(self._channel_parts(key, speaker))).log_odds > 0:
                    return _Finding(voices, "channels", "`speakers=channel`")
            except UnreadableSound:
                continue
        return self._by_files(speaker)


def pooled_speakers(
    recordings: FolderRecordings,
    source: Source,
    extractor: Extractor,
    is_mix: Callable[[str], bool],
    num_workers: int,
) -> list[str]:
    """Those who seem to be several people, with a warning. `is_mix` is true of a mix of channels."""
    try:
        check = PoolCheck(recordings, source, extractor)
    except VtlnError:  # the built-in voice does not serve this front end
        return []
    speakers = list(source.spk2utt)
    groups = [speakers[start : start + 16] for start in range(0, len(speakers), 16)]
    work = forked_map(lambda group: [check(each, is_mix) for each in group], groups, num_workers)
    findings = (each for group in progress(work, total=len(groups), what="comparing files") for each in group)
    pooled = {speaker: found for speaker, found in zip(speakers, findings, strict=True) if found}
    for speaker, (voices, between, remedy) in islice(pooled.items(), _MOST_WARNINGS):
        log.warning(
            "%s seems to be several speakers: its %s have warps near %.2f and %.2f; separate them with %s",
            *(speaker, between, *voices.warps, remedy),
        )
    if len(pooled) > _MOST_WARNINGS:
        log.warning("so do %d more, who have the flag several_voices", len(pooled) - _MOST_WARNINGS)
    return list(pooled)
