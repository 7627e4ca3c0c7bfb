"""Recordings as a corpus. Their features are computed once, and wait in a temporary file."""

from collections import Counter
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.datasets.audio.recordings import FolderRecordings, Recordings, find_recordings
from kaldi_vtln.datasets.data_dir.finding_config import saved_configs
from kaldi_vtln.datasets.folder.pooled_speakers import pooled_speakers
from kaldi_vtln.datasets.output_dir.directory import SUMMARY_FILE, OutputDir
from kaldi_vtln.datasets.request import DEFAULT_MFCC_CONFIG, FrontEndOptions, Needs
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.blocks import SampleFile
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.front_end import KINDS
from kaldi_vtln.features.samples import DEFAULT_EXTRACTOR, features_and_fine, features_of, mono_file
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.keys import by_speaker
from kaldi_vtln.progress import log, progress
from kaldi_vtln.speech.contents import FeatureConfig, Scope, Source
from kaldi_vtln.speech.dataset import Corpus
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.spool import Spool
from kaldi_vtln.workers import forked_map

_ENOUGH_FRAMES, _ENOUGH_SHARE = 1000, 1 / 3  # either, of a speaker's at one rate, to estimate on those alone
_MOST_WITH_FINE = 40  # utterances; the scorer is seldom asked about more


class _Stored(NamedTuple):
    offset: int
    frames: int
    rate: int  # of the recording, up to that of the front end
    channels: int
    fine_offset: int | None


def extractor_of(config: FeatureConfig) -> Extractor:
    if config.front_end.pitch_dims or config.pitch_dims:
        raise VtlnError(f"{config.name} has pitch, which is not computed here; make the features with Kaldi")
    return Extractor(config.front_end, config.framing or DEFAULT_EXTRACTOR.framing)


@contextmanager
def _mono(recordings: Recordings, key: str, extractor: Extractor) -> Iterator[tuple[SampleFile, Sound]]:
    """The whole channel that an utterance is in."""
    with (
        recordings.opened(key, extractor.framing.channel) as (sound, channel),
        mono_file(sound.unit_blocks(), sound.rate, extractor.front_end, channel) as mono,
    ):
        yield mono, sound


def _part(mono: SampleFile, recordings: Recordings, key: str, extractor: Extractor) -> SampleFile:
    return mono.part(recordings.segments[key].rows(key, len(mono), round(extractor.front_end.sample_rate_hz)))


class _Computed(NamedTuple):
    """For the utterances of one channel."""

    feats: dict[str, tuple[Array, Array | None]]  # and any fine ones
    tally: Tally
    rate: int = 0
    channels: int = 0


def _computed(
    recordings: Recordings, extractor: Extractor, fine: Container[str], keys: list[str]
) -> _Computed:
    feats, tally = {}, Tally()
    try:
        with _mono(recordings, keys[0], extractor) as (mono, sound):
            for key in keys:
                try:
                    part = _part(mono, recordings, key, extractor)
                    feats[key] = (
                        features_and_fine(part, extractor)
                        if key in fine
                        else (features_of(part, extractor), None)
                    )
                except UnreadableSound as error:
                    tally.bad[key] = str(error)
    except UnreadableSound as error:
        return _Computed({}, Tally(bad=dict.fromkeys(keys, str(error))))
    if sound.shortfall:
        tally.partial[recordings.segments[keys[0]].recording] = sound.shortfall
    return _Computed(feats, tally, sound.rate, sound.channels)


def _set_aside(spk2utt: dict[str, list[str]], stored: dict[str, _Stored]) -> dict[str, int]:
    """One speaker has one band. So of their recordings, those count that have the best rate with enough."""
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


def _in_need_of_fine(utt2spk: dict[str, str], scope: Scope | None) -> Container[str]:
    """The utterances that the learned scorer may hear. It does without, for those that this misses."""
    if scope is None:
        return ()
    if scope.per_utt:
        return utt2spk
    used = (keys[: scope.max_utts or None] for keys in by_speaker(utt2spk).values())
    return {key for keys in used if len(keys) <= _MOST_WITH_FINE for key in keys}


def audio_source(
    recordings: Recordings,
    extractor: Extractor,
    stack: ExitStack,
    *,
    with_audio: bool = False,
    scope: Scope | None = None,
    check_pools: bool = False,
    num_workers: int = 1,
) -> Source:
    """`scope` is that of an estimate. Per utterance, a speaker's recordings at each rate are another's."""
    per_utt = bool(scope and scope.per_utt)
    spool, data = stack.enter_context(closing(Spool())), recordings.data
    top = round(extractor.front_end.sample_rate_hz)
    places = {key: f"{each.recording} {each.channel}" for key, each in recordings.segments.items()}
    groups, stored, faults = list(by_speaker(places).values()), {}, Tally()
    work = forked_map(
        partial(_computed, recordings, extractor, _in_need_of_fine(data.utt2spk, scope)), groups, num_workers
    )
    for found in progress(work, total=len(groups), what="computing features"):
        faults.bad |= found.tally.bad
        faults.partial |= found.tally.partial
        for key, (feats, fine) in found.feats.items():
            fine_offset = None if fine is None else spool.put(fine)
            stored[key] = _Stored(
                spool.put(feats), len(feats), min(found.rate, top), found.channels, fine_offset
            )
    utt2spk = {key: speaker for key, speaker in data.utt2spk.items() if key not in faults.bad}
    aside = _set_aside(by_speaker(utt2spk), stored)
    if per_utt:
        utt2spk, aside = utt2spk | {key: f"{utt2spk[key]}@{stored[key].rate}" for key in aside}, {}
    elif aside:
        log.info("%d recordings have another band than their speaker's others, and follow those", len(aside))

    highest_hz = {
        speaker: max(
            (stored[key].rate / 2 for key in keys if key in stored and key not in aside), default=np.inf
        )
        for speaker, keys in by_speaker(utt2spk).items()
    }

    def samples(key: str) -> Array:
        with _mono(recordings, key, extractor) as (mono, _):
            return _part(mono, recordings, key, extractor)[:]

    def audio(key: str) -> Callable[[], Array]:
        return partial(samples, key)

    def fine_of(key: str) -> Array | None:
        return None if (offset := stored[key].fine_offset) is None else spool.get(offset)

    source = Source(
        str(data.path),
        by_speaker(utt2spk),
        lambda key: spool.get(stored[key].offset) if key in stored else None,
        voiced=lambda key: np.zeros(aside[key]) if key in aside else None,
        audio=audio if with_audio else None,
        fine=fine_of,
        facts=recordings.facts,
        header=recordings.header,
        highest_hz=highest_hz,
        unreadable=faults.bad,
        partial=faults.partial,
        computed=True,
    )
    if not (check_pools and isinstance(recordings, FolderRecordings)):
        return source

    def is_mix(key: str) -> bool:
        return stored[key].channels > 1 and recordings.channel_of(key, extractor.framing.channel) is None

    return replace(
        source, pooled=frozenset(pooled_speakers(recordings, source, extractor, is_mix, num_workers))
    )


def _chosen_config(recordings: Recordings, options: FrontEndOptions, needs: Needs) -> FeatureConfig:
    """The one that was named; a reference's; a data directory's or its recipe's; or else our own."""
    if options.given:
        return options.read()
    if (vtln_dir := needs.target.vtln_dir) and (reference := needs.target.reference):
        if not (vtln_dir / SUMMARY_FILE).exists():
            return FeatureConfig(reference.front_end, str(vtln_dir))
        settings = OutputDir(vtln_dir).settings  # before format 3, only these have the frame shift
        front_end = (
            settings.family.front_end if reference.is_legacy and settings.family else reference.front_end
        )
        return FeatureConfig(front_end, str(vtln_dir), settings.framing)
    is_data_dir = not isinstance(recordings, FolderRecordings)
    if is_data_dir and (saved := saved_configs(recordings.data.path)):
        return options.naming(*next(iter(saved.items()))).read()
    if needs.system or (is_data_dir and DEFAULT_MFCC_CONFIG.exists()):
        return (
            options.naming("mfcc", DEFAULT_MFCC_CONFIG).read()
            if DEFAULT_MFCC_CONFIG.exists()
            else options.read()
        )
    return FeatureConfig(DEFAULT_EXTRACTOR.front_end, "the default front end")


def open_audio(
    path: Path, front_end: FrontEndOptions | None, scope: Scope, stack: ExitStack, needs: Needs
) -> Corpus:
    if front_end is None:
        raise VtlnError(f"--lvtln needs stored features, and {path} has no feats.scp")
    recordings = find_recordings(path, needs.speakers)
    if recordings.are_warped():
        log.warning("%s has audio that is already normalised; any warp found now is what that left", path)
    config = _chosen_config(recordings, front_end, needs)
    extractor = extractor_of(config)
    kind, rate = KINDS[extractor.front_end.kind], extractor.front_end.sample_rate_hz
    log.info("computing %s at %g Hz from the audio, as in %s", kind, rate, config.name)
    source = audio_source(
        recordings,
        extractor,
        stack,
        with_audio=needs.audio,
        scope=scope,
        check_pools=not scope.per_utt,
        num_workers=needs.num_workers,
    )
    return Corpus(source, config._replace(framing=extractor.framing), scope)
