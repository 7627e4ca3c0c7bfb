"""How stored features become the frames that a target scores."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import Band, FrontEnd, hz_to_mel
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.speech.analysis import SURVEY_FRAMES, Conditions, survey
from kaldi_vtln.speech.blur import blurring
from kaldi_vtln.speech.sample import Sample, thinning
from kaldi_vtln.speech.utterances import NO_LABELS, Labels, Speaker, Utterance

USUAL_CEPS, _USUAL_BAND_HZ = 13, 8000.0
_SPECTRA_CEPS = 24  # of `Sample.spectra`, where the features have so many
_FRAMES_AT_ONCE, _CONTEXT_FRAMES = 2048, 10
LITTLE_FRAMES, _LITTLE_SPEECH = 1200, "little speech"  # the second is a key of `Speaker.scratch`


def analysis_ceps(front_end: FrontEnd) -> int:
    """How many a reference models. A wider band than the usual needs more, to see the formants as sharply."""
    return round(USUAL_CEPS * max(1.0, float(hz_to_mel(front_end.band_hz[1]) / hz_to_mel(_USUAL_BAND_HZ))))


class Frames(NamedTuple):
    feats: Array  # `(T, M)` float32, in the model's space
    pdfs: Array = NO_LABELS.pdfs
    weights: Array | None = None

    @classmethod
    def joined(cls, pieces: list["Frames"], stride: int = 1) -> "Frames":
        columns = (
            None if parts[0] is None else np.concatenate([part[::stride] for part in parts])
            for parts in zip(*pieces, strict=True)
        )
        return cls(*columns)  # type: ignore[arg-type]


class FeatureMap:
    """A Kaldi system's: through its own pipeline, on the labelled frames."""

    band: Band | None = None  # of the channels that are scored; None for all

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline

    def normalise(self, feats: Array, moments: Moments) -> Array:
        return self.pipeline.normalise(feats, moments)

    def expand(self, normalised: Array, entries: Labels) -> Iterator[Frames]:
        """In pieces that are small enough to stay in the cache, and to be summed in float32."""
        spliced = self.pipeline.splice(normalised)
        for start in range(0, len(entries.rows), _FRAMES_AT_ONCE):
            piece = slice(start, start + _FRAMES_AT_ONCE)
            weights = None if entries.weights is None else entries.weights[piece]
            yield Frames(self.pipeline.expand(spliced, entries.rows[piece]), entries.pdfs[piece], weights)

    def speech(self, speaker: Speaker) -> Iterator[tuple[Utterance, Labels]]:
        """Each utterance, with the frames that count."""
        for utterance in speaker.utterances():
            yield utterance, NO_LABELS if _is_digital_silence(utterance.feats) else utterance.labels

    def centre(self, speaker: Speaker) -> Moments:
        """What `normalise` takes."""
        return speaker.moments

    def cleaned(self, feats: Array, speaker: Speaker) -> Array:
        return feats

    def frames(self, speaker: Speaker) -> Iterator[Frames]:
        for utterance, entries in self.speech(speaker):
            if len(entries.rows):
                normalised = self.normalise(self.cleaned(utterance.feats, speaker), self.centre(speaker))
                yield from self.expand(normalised, entries)


class CepstralMap(FeatureMap):
    """A reference's: the first cepstra of a band, whatever the front end. Diagonal Gaussians suit those."""

    band: Band

    def __init__(self, stored: FrontEnd, band: Band, num_ceps: int, delta_spacing: float = 1.0) -> None:
        is_cepstral, self.stored, self.band = stored.is_cepstral, stored, band
        self.cepstra = cepstra = replace(
            stored,
            kind="mfcc",
            num_ceps=min(num_ceps, stored.num_ceps if is_cepstral else stored.num_mel_bins),
            cepstral_lifter=stored.cepstral_lifter if is_cepstral else 0.0,
            use_energy=stored.use_energy and is_cepstral,
            htk_compat=False,
            pitch_dims=0,
        ).within(band)
        self.reduction = cepstra.from_channels @ stored.to_channels[band.channels]  # `(d, D)`
        back = stored.from_channels[:, band.channels] @ cepstra.to_channels
        if cepstra.use_energy:
            self.reduction[0, stored.energy_column] = back[stored.energy_column, 0] = 1
        self.expansion = back @ np.linalg.pinv(self.reduction @ back)  # `(D, d)`; nothing outside the band
        super().__init__(Pipeline(cepstra.dim, delta_spacing=delta_spacing))

    def normalise(self, feats: Array, moments: Moments) -> Array:
        return self.reduce(feats - moments.mean.astype(np.float32))

    def reduce(self, feats: Array) -> Array:
        return feats if self.cepstra == self.stored else feats @ self.reduction.T.astype(np.float32)


class UnlabelledMap(FeatureMap):
    """With no labels, the speech is found from the signal, and cleaned. Only `band` is scored."""

    band: Band
    stored: FrontEnd
    _share: float

    @cached_property
    def spectral(self) -> CepstralMap:
        """To the cepstra of `Sample.spectra`."""
        return CepstralMap(self.stored, self.band, _SPECTRA_CEPS)

    @cached_property
    def _spectral_deltas(self) -> Pipeline:
        return self.pipeline.first_deltas(self.spectral.cepstra.dim)

    @property
    def sample_dims(self) -> tuple[int, int]:
        return len(self.pipeline.matrix), len(self._spectral_deltas.matrix)

    def spectra(self, feats: Array, rows: Array, mean: Array) -> Array:
        """`Sample.spectra` of some rows of stored features."""
        cepstra = self.spectral.reduce(feats)
        if (change := blurring(feats, self.stored, self.band)) is not None:
            change = change @ self.spectral.cepstra.from_channels.T.astype(np.float32)
            cepstra = cepstra + (change - change[rows].mean(0))
        spectra = self._spectral_deltas.expand_by_columns(cepstra, rows)
        spectra[:, : self._spectral_deltas.dim] -= self.spectral.reduction @ mean
        return spectra

    def _survey(self, speaker: Speaker) -> None:
        key, utterances = (self.stored, self._share), iter((speaker.whole or speaker.utterances)())
        audible = (each for each in utterances if not _is_digital_silence(each.feats))
        found, heard = survey(audible, speaker.moments, *key)
        band = self.stored.band_below(found.band, speaker.highest_hz)
        speaker.memo[key] = replace(found, noise=replace(found.noise, band=band))
        if not speaker.whole:
            speaker.scratch[key] = heard
            deque(utterances, 0)  # the rest are checked and counted

    def conditions(self, speaker: Speaker) -> Conditions:
        if (key := (self.stored, self._share)) not in speaker.memo:
            self._survey(speaker)
        return speaker.memo[key]

    def sample(self, speaker: Speaker, most: int) -> Sample:
        """About `most` frames of the speech, evenly spread, or all of it."""
        if speaker.whole:
            return self._sample_of_part(speaker).thinned(most)
        if (own := (self.stored, self._share, self.band, most)) not in speaker.memo:
            if own[:2] not in speaker.scratch:
                self._survey(speaker)
            clean, rows, phases = speaker.scratch.pop(own[:2])
            chosen, phases = thinning(phases, most)
            speaker.memo[own] = self._sample_of(clean, rows[chosen], phases, speaker)._replace(
                total=len(rows)
            )
        speaker.scratch.clear()
        return speaker.memo[own]

    def _sample_of(self, clean: Array, rows: Array, phases: Array, speaker: Speaker) -> Sample:
        if not len(rows):
            return Sample.empty(*self.sample_dims)
        normalised = self.normalise(self._placed(clean, speaker), self.centre(speaker))
        spectra = self.spectra(clean, rows, self.conditions(speaker).clean_mean)
        return Sample(self.pipeline.expand_by_columns(normalised, rows), spectra, phases, len(rows))

    def _sample_of_part(self, speaker: Speaker) -> Sample:
        """Of the first frames that a survey would look at. The rest are only read."""
        pieces, count, read = [Sample.empty(*self.sample_dims)], 0, []
        little = self.stored.in_frames(LITTLE_FRAMES)
        for utterance, entries in self.speech(speaker):
            if count < little:
                read.append(self._start_of(utterance, entries.rows, little - count))
            if len(rows := entries.rows[: max(SURVEY_FRAMES - count, 0)]):
                clean = self.conditions(speaker).noise.removed(utterance.feats)
                pieces.append(self._sample_of(clean, rows, np.arange(len(rows)), speaker))
                count += len(rows)
        speaker.scratch[_LITTLE_SPEECH] = read
        return Sample.joined(pieces)

    def _start_of(self, utterance: Utterance, rows: Array, most: int) -> tuple[Utterance, Array]:
        """As far as so many of these rows, so that a long one need not stay in memory."""
        if len(rows) <= most:
            return utterance, rows
        end = rows[most] + self.stored.in_frames(_CONTEXT_FRAMES)
        fine = None if utterance.fine is None else utterance.fine[:end].copy()
        return Utterance(utterance.key, utterance.feats[:end].copy(), fine=fine), rows[:most]

    def little_speech(self, speaker: Speaker) -> list[tuple[Utterance, Array]]:
        """The first `LITTLE_FRAMES` of `speech` again, after `sample`. Labels may be readable only once."""
        if speaker.whole:
            return list(speaker.scratch.pop(_LITTLE_SPEECH))
        read, room = [], self.stored.in_frames(LITTLE_FRAMES)
        for utterance, entries in self.speech(speaker):
            read.append(self._start_of(utterance, entries.rows, room))
            if (room := room - len(entries.rows)) <= 0:
                break
        return read

    def speech(self, speaker: Speaker) -> Iterator[tuple[Utterance, Labels]]:
        """An utterance that is to get its own transform counts even if the person's others are far louder."""
        conditions, any_found = self.conditions(speaker), False
        for however_faint in (False, True):
            for utterance in () if any_found else speaker.utterances():
                rows = conditions.speech_rows(utterance, however_faint=however_faint)
                if len(rows) and not _is_digital_silence(utterance.feats):
                    any_found = True
                    yield utterance, Labels(rows, rows)

    def cleaned(self, feats: Array, speaker: Speaker) -> Array:
        return self._placed(self.conditions(speaker).noise.removed(feats), speaker)

    def cleaned_mean(self, speaker: Speaker) -> Array:
        """Of the speech, after `cleaned`."""
        return self._placed(self.conditions(speaker).clean_mean[None], speaker)[0]

    def _placed(self, feats: Array, speaker: Speaker) -> Array:
        """What is left of `cleaned` once the noise is gone."""
        return feats


class SpeechMap(UnlabelledMap, CepstralMap):
    """A reference's, centred on the mean of the speech."""

    def __init__(
        self, stored: FrontEnd, band: Band, num_ceps: int, delta_spacing: float, speech_share: float
    ) -> None:
        super().__init__(stored, band, num_ceps, delta_spacing)
        self._share = speech_share

    def centre(self, speaker: Speaker) -> Moments:
        return speaker.moments._replace(mean=self.conditions(speaker).clean_mean)

    def uncentred_sample(self, clean: Array, rows: Array, phases: Array) -> Sample:
        """Of some rows of cleaned features whose mean is not yet known."""
        if not len(rows):
            return Sample.empty(*self.sample_dims)
        feats = self.pipeline.expand_by_columns(self.reduce(clean), rows)
        return Sample(feats, self.spectra(clean, rows, np.zeros(self.stored.dim)), phases, len(rows))

    def centred(self, sample: Sample, mean: Array) -> Sample:
        feats, spectra = sample.feats.copy("F"), sample.spectra.copy("F")
        feats[:, : self.cepstra.dim] -= self.reduction @ mean
        spectra[:, : self.spectral.cepstra.dim] -= self.spectral.reduction @ mean
        return sample._replace(feats=feats, spectra=spectra)


class ModelMap(UnlabelledMap):
    """A Kaldi system's. `speech_mean` `(D,)` is where its training speech lay after CMVN.

    Channels outside the band are set to their mean. Noise and a narrow band move the speech away from the
    mean that CMVN removes, and with no CMVN the channel does. The speech is then put back at `speech_mean`.
    """

    def __init__(
        self, pipeline: Pipeline, stored: FrontEnd, band: Band, speech_share: float, speech_mean: Array
    ) -> None:
        super().__init__(pipeline)
        self.stored, self.band, self._share, self._speech_mean = stored, band, speech_share, speech_mean
        channels = np.delete(np.arange(stored.num_mel_bins), band.channels)
        self.is_narrow = len(channels) > 0
        self.inside = np.eye(stored.dim) - stored.from_channels[:, channels] @ stored.to_channels[channels]

    def correction(self, speaker: Speaker) -> Array:
        """`(D,)`: what is added to the cleaned features."""
        heard, pipeline, moments = self.conditions(speaker), self.pipeline, speaker.moments
        wanted = self._speech_mean / pipeline.scale(moments) + pipeline.shift(moments)
        is_adrift = self.is_narrow | ~pipeline.normalised | pipeline.reverse
        return (
            np.maximum(heard.noise.strength, is_adrift) * self.stored.spectral * (wanted - heard.clean_mean)
        )

    def _placed(self, feats: Array, speaker: Speaker) -> Array:
        if self.is_narrow:
            mean = self.conditions(speaker).clean_mean.astype(np.float32)
            feats = mean + (feats - mean) @ self.inside.T.astype(np.float32)
        return feats + self.correction(speaker).astype(np.float32)


def _is_digital_silence(feats: Array) -> bool:
    return bool(feats[0, 0] == feats[-1, 0] and len(feats) > 1 and (feats == feats[0]).all())
