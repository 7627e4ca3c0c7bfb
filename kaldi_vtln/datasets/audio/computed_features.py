"""Recordings as a dataset. Their features are computed once, and wait in a temporary file."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import ROWS_IN_MEMORY, Array, LazyRows, Rows, row_blocks
from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.datasets.output_dir.writer import SUMMARY_FILE
from kaldi_vtln.datasets.request import DEFAULT_MFCC_CONFIG, FrontEndOptions, Request
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR, Extractor, fine_features
from kaldi_vtln.features.front_end import KINDS
from kaldi_vtln.features.samples import SampleFile, mono_file
from kaldi_vtln.formats.kaldi.wav_scp import Segment
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.sound_files import PlainWavSound
from kaldi_vtln.keys import by_speaker
from kaldi_vtln.options import check_workers
from kaldi_vtln.progress import log, map_with_progress
from kaldi_vtln.speech.contents import Contents, FeatureConfig, Provenance, Readers, Scope
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.speech.utterances import SpeakerInfo
from kaldi_vtln.spool import Spool
from kaldi_vtln.workers import shared_lock

# A speaker's recordings at one sample rate are enough to estimate on if they reach either of these.
# Both were chosen by hand; no measurement is recorded.
_ENOUGH_FRAMES = 1000  # 10 s at the usual frame shift
_ENOUGH_SHARE = 1 / 3  # of the speaker's frames


class _Place(NamedTuple):
    """A place is the room in the spool for one matrix, which is written and read some rows at a time."""

    offset: int
    shape: tuple[int, int]
    dtype: type[np.generic]

    @classmethod
    def reserved(cls, spool: Spool, shape: tuple[int, int], dtype: type[np.generic]) -> "_Place":
        """Reserve the room for a matrix."""
        return cls(spool.reserve(shape[0] * shape[1] * dtype().itemsize), shape, dtype)

    def _offset_of(self, row: int) -> int:
        return self.offset + row * self.shape[1] * self.dtype().itemsize

    def write(self, spool: Spool, first: int, block: Array) -> None:
        """Write the rows from `first` on."""
        spool.write(self._offset_of(first), block.astype(self.dtype, copy=False))

    def rows(self, spool: Spool) -> LazyRows:
        """Give the matrix, without reading it yet."""
        return LazyRows(
            self.shape,
            lambda first, end: spool.read(self._offset_of(first), (end - first, self.shape[1]), self.dtype),
            self.dtype,
        )


class _Stored(NamedTuple):
    """Where an utterance's features are in the spool, and what they were computed from."""

    feats: _Place
    fine: _Place | None  # of the same frames in `FrontEnd.finer`, if they were computed
    rate: int  # in Hz: the recording's, or the front end's if that is lower
    channels: int  # of the recording

    @property
    def frames(self) -> int:
        return self.feats.shape[0]


def extractor_of(config: FeatureConfig) -> Extractor:
    """Make the extractor that computes a config's features. A config with pitch is an error."""
    if config.front_end.pitch_dims or config.pitch_dims:
        raise VtlnError(f"{config.name} has pitch, which is not computed here; make the features with Kaldi")
    return Extractor(config.front_end, config.framing or DEFAULT_EXTRACTOR.framing)


@contextmanager
def open_channel(
    recordings: Recordings, key: str, configured: int = -1
) -> Iterator[tuple[Sound, int | None]]:
    """Open an utterance's recording, and yield it with the utterance's channel, or None for the mix.

    `configured` is `Framing.channel`. A recording that has one channel serves for any that a segment names,
    since a command in `wav.scp` or a mix may have left only that one.
    """
    segment, channel = recordings.segments[key], recordings.channel_of(key, configured)
    with recordings.open(segment.recording) as sound:
        if sound.channels == 1 and segment.channel is not None:
            channel = 0
        if (channel or 0) >= sound.channels:
            raise UnreadableSound(f"{sound.name} has no channel {channel}")
        yield sound, channel


@contextmanager
def _mono(recordings: Recordings, key: str, extractor: Extractor) -> Iterator[tuple[SampleFile, Sound]]:
    """Yield the whole channel that an utterance is in, at the extractor's rate, and its open recording."""
    with open_channel(recordings, key, extractor.framing.channel) as (sound, channel):
        is_mix = channel is None and sound.channels > 1
        if (
            isinstance(sound, PlainWavSound)
            and sound.rate == extractor.front_end.sample_rate_hz
            and not is_mix
        ):
            yield sound.channel(channel or 0), sound
        else:
            with mono_file(sound.unit_blocks(), sound.rate, extractor.front_end, channel) as mono:
                yield mono, sound


def _part(mono: SampleFile, segment: Segment, key: str, extractor: Extractor) -> SampleFile:
    """Cut an utterance out of its channel, unless it is the whole of it."""
    if not segment.start and segment.end == -1:
        return mono
    return mono.part(segment.rows(key, len(mono), round(extractor.front_end.sample_rate_hz)))


def _spooled(
    samples: SampleFile, extractor: Extractor, spool: Spool, with_fine: bool
) -> tuple[_Place, _Place | None]:
    """Compute an utterance's features and any fine ones into the spool, a block at a time."""
    front_end, count, done = extractor.front_end, extractor.num_frames(len(samples)), 0
    feats = _Place.reserved(spool, (count, front_end.dim), np.float32)
    fine = _Place.reserved(spool, (count, front_end.finer.dim), np.int16) if with_fine else None
    for block, steps in extractor.blocks(samples, with_fine=with_fine):
        feats.write(spool, done, block)
        if fine:
            fine.write(spool, done, steps)
        done += len(block)
    if extractor.framing.subtract_mean and count:
        mean = sum(block.sum(0, dtype=float) for block in row_blocks(feats.rows(spool))) / count
        for number, block in enumerate(row_blocks(feats.rows(spool))):
            feats.write(spool, number * ROWS_IN_MEMORY, block - mean)
    return feats, fine


def _computed(
    recordings: Recordings, extractor: Extractor, spool: Spool, with_fine: bool, keys: list[str]
) -> tuple[dict[str, _Stored], Tally]:
    """Put the features of utterances that lie in one channel in the spool. It is decoded only once.

    Returns where they are, and a tally of the audio that was bad or not whole.
    """
    stored, tally = {}, Tally()
    try:
        with _mono(recordings, keys[0], extractor) as (mono, sound):
            rate = min(sound.rate, round(extractor.front_end.sample_rate_hz))
            for key in keys:
                try:
                    part = _part(mono, recordings.segments[key], key, extractor)
                    stored[key] = _Stored(*_spooled(part, extractor, spool, with_fine), rate, sound.channels)
                except UnreadableSound as error:
                    tally.bad[key] = str(error)
    except UnreadableSound as error:
        return {}, Tally(bad=dict.fromkeys(keys, str(error)))
    if sound.shortfall:
        tally.partial[recordings.segments[keys[0]].recording] = sound.shortfall
    return stored, tally


def _set_aside(spk2utt: dict[str, list[str]], stored: dict[str, _Stored]) -> dict[str, int]:
    """Choose the utterances to leave out of the estimate for their sample rate, and count their frames.

    One speaker has one band. So only a speaker's recordings at one rate count: the highest rate at which they
    have enough frames.
    """
    aside: dict[str, int] = {}
    for keys in spk2utt.values():
        own, frames = [key for key in keys if key in stored], Counter[int]()
        for key in own:
            frames[stored[key].rate] += stored[key].frames
        if len(frames) > 1:
            enough = min(_ENOUGH_FRAMES, _ENOUGH_SHARE * frames.total(), max(frames.values()))
            best = max(rate for rate, count in frames.items() if count >= enough)
            aside |= {key: stored[key].frames for key in own if stored[key].rate != best}
    return aside


def computed_contents(
    recordings: Recordings,
    extractor: Extractor,
    stack: ExitStack,
    *,
    scope: Scope | None = None,
    with_audio: bool = False,
    num_workers: int = 1,
) -> Contents:
    """Compute the features of some recordings, and describe the dataset that they make.

    Args:
        recordings: Whose utterances are computed.
        extractor: What computes them.
        stack: Takes the temporary file.
        scope: That of an estimate, if they are for one. Every utterance then has fine features too. With
            `per_utt`, a speaker's recordings at each other sample rate become another speaker's.
        with_audio: Whether the samples will be read again.
        num_workers: Processes to fork.
    """
    check_workers(num_workers)
    spool = stack.enter_context(closing(Spool(shared_lock() if num_workers > 1 else None)))
    per_utt = bool(scope and scope.per_utt)
    stored, faults = _compute_all(recordings, extractor, spool, scope is not None, num_workers)
    utt2spk = {key: speaker for key, speaker in recordings.data.utt2spk.items() if key not in faults.bad}
    aside = _set_aside(by_speaker(utt2spk), stored)
    if per_utt:
        utt2spk, aside = utt2spk | {key: f"{utt2spk[key]}@{stored[key].rate}" for key in aside}, {}
    elif aside:
        log.info("%d recordings have another band than their speaker's others, and follow those", len(aside))

    def feats(key: str) -> Rows | None:
        """Read an utterance's features, unless it is long: those are read as they are needed."""
        if key not in stored:
            return None
        own = stored[key]
        return own.feats.rows(spool) if own.frames > ROWS_IN_MEMORY else spool.read(*own.feats)

    def voiced(key: str) -> Array | None:
        """Give a VAD that finds no speech for an utterance that is set aside, and none for the rest."""
        return np.zeros(aside[key]) if key in aside else None

    def fine(key: str) -> LazyRows | None:
        return fine_features(place.rows(spool)) if (place := stored[key].fine) else None

    def samples(key: str) -> Array:
        with _mono(recordings, key, extractor) as (mono, _):
            return _part(mono, recordings.segments[key], key, extractor)[:]

    channel, spk2utt, speakers = extractor.framing.channel, by_speaker(utt2spk), {}
    mixes = {
        key for key, own in stored.items() if own.channels > 1 and recordings.channel_of(key, channel) is None
    }
    for speaker, keys in spk2utt.items():
        rates = [stored[key].rate for key in keys if key in stored and key not in aside]
        speakers[speaker] = recordings.speakers.get(speaker, SpeakerInfo())._replace(
            highest_hz=max(rates, default=np.inf) / 2,
            way_to_separate=recordings.way_to_separate(mixes),
        )
    return Contents(
        str(recordings.data.path),
        spk2utt,
        Readers(feats, voiced, fine, (lambda key: partial(samples, key)) if with_audio else None),
        speakers=speakers,
        provenance=Provenance(
            computed=True, speakers_from=recordings.speakers_from, **recordings.hints._asdict()
        ),
        faults=faults,
    )


def _compute_all(
    recordings: Recordings, extractor: Extractor, spool: Spool, with_fine: bool, num_workers: int
) -> tuple[dict[str, _Stored], Tally]:
    """Put each utterance's features in the spool, a channel at a time.

    Returns where they are, and a tally of the audio that was bad or not whole.
    """
    places = {key: f"{each.recording} {each.channel}" for key, each in recordings.segments.items()}
    work = partial(_computed, recordings, extractor, spool, with_fine)
    groups, faults = list(by_speaker(places).values()), Tally()
    if recordings.has_reading_order:
        groups.sort(key=lambda keys: recordings.reading_rank(recordings.segments[keys[0]].recording))
    stored: dict[str, _Stored] = {}
    for own, tally in map_with_progress(work, groups, what="computing features", num_workers=num_workers):
        stored |= own
        faults.bad |= tally.bad
        faults.partial |= tally.partial
    return stored, faults


def _chosen_config(
    options: FrontEndOptions, request: Request, own_configs: Mapping[str, Path]
) -> FeatureConfig:
    """Choose the config by which features are computed from audio.

    It is the first that there is of these: the one that was named, a reference's, the dataset's own, the
    recipe's if there is a Kaldi system, and the package's default.
    """
    if options.given:
        return options.read()
    if (vtln_dir := request.target.vtln_dir) and (reference := request.target.reference):
        if not (vtln_dir / SUMMARY_FILE).exists():
            return FeatureConfig(reference.front_end, str(vtln_dir))
        settings = OutputDir(vtln_dir).settings  # before format 3, only these have the frame shift
        front_end = (
            settings.family.front_end if reference.is_legacy and settings.family else reference.front_end
        )
        return FeatureConfig(front_end, str(vtln_dir), settings.framing)
    if own_configs:
        return options.naming(*next(iter(own_configs.items()))).read()
    if request.has_system:
        return (
            options.naming("mfcc", DEFAULT_MFCC_CONFIG) if DEFAULT_MFCC_CONFIG.exists() else options
        ).read()
    return FeatureConfig(DEFAULT_EXTRACTOR.front_end, "the default front end")


def computed_dataset(
    recordings: Recordings,
    request: Request,
    scope: Scope,
    stack: ExitStack,
    own_configs: Mapping[str, Path] | None = None,
) -> Dataset:
    """Make a dataset of recordings, by computing their features as the request says.

    `own_configs` has any feature configs that go with the recordings, by kind.
    """
    if request.front_end is None:
        raise VtlnError(f"--lvtln needs stored features, and {request.data} has no feats.scp")
    if recordings.are_warped():
        log.warning(
            "%s has audio that is already normalised, so any warp found now is only what remains",
            request.data,
        )
    config = _chosen_config(request.front_end, request, own_configs or {})
    extractor = extractor_of(config)
    kind, rate = KINDS[extractor.front_end.kind], extractor.front_end.sample_rate_hz
    log.info("computing %s at %g Hz from the audio, as in %s", kind, rate, config.name)
    contents = computed_contents(
        recordings,
        extractor,
        stack,
        scope=scope,
        with_audio=request.needs_audio,
        num_workers=request.num_workers,
    )
    return Dataset(contents, config._replace(framing=extractor.framing), scope)
