"""Writing cuts as a Kaldi data directory.

lhotse's own `lhotse kaldi export` writes no features, spk2utt or speaker tables.
"""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np
import soundfile
from lhotse import CutSet
from lhotse.cut import Cut, MixedCut

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.pipeline import cmvn_stats
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.formats.kaldi.data_dir import DataDirWriter, write_data_dir
from kaldi_vtln.keys import by_speaker, kaldi_sorted, table_key
from kaldi_vtln.lhotse.applied import is_normalised
from kaldi_vtln.lhotse.extractors import warn_if_unlike_kaldi
from kaldi_vtln.lhotse.faults import blaming, checked_cuts
from kaldi_vtln.lhotse.parts import check_shards
from kaldi_vtln.lhotse.recipes import Manifests
from kaldi_vtln.lhotse.spans import Span, spans_of, speaker_info_of
from kaldi_vtln.lhotse.storage import stored_features
from kaldi_vtln.progress import log

_MARKER = ".exported_from_cuts"  # this file shows that a directory is an export, which another may replace
_AUDIO_DIR = "exported_audio"
_EDGE_SECONDS = 1e-4  # an utterance this near both ends of its recording is all of it; chosen by hand
# An export replaces the files that it writes, and those that Kaldi's scripts derive, which would go stale.
_REPLACED = re.compile(
    rf"(utt|spk|reco)2\w+|\w+\.scp|(feats|cmvn)\.ark|text|segments|frame_shift|split\d+(utt)?|{_AUDIO_DIR}"
    rf"|{re.escape(MARK_FILE)}"
)


def _replaceable(data_dir: Path) -> list[str]:
    """List the files of a directory that an export replaces, and refuse if no export wrote them."""
    names = [path.name for path in data_dir.iterdir()] if data_dir.is_dir() else []
    replaced = [name for name in names if _REPLACED.fullmatch(name)]
    if replaced and _MARKER not in names:
        raise VtlnError(f"{data_dir} has a {replaced[0]} that no export wrote; remove it or name another")
    return replaced


def export_data_dir(cuts: Iterable[Cut], data_dir: Path | str) -> None:
    """Write a Kaldi data directory, with an utterance for each supervision, or for each cut that has none.

    Stored features go in `feats.scp` and `cmvn.scp`. Audio that Kaldi cannot read where it is, such as
    resampled or mixed audio, is written into the directory.

    Args:
        cuts: A `CutSet`, or any finite iterable of cuts.
        data_dir: A new directory, or an earlier export to replace.

    Example:
        vtln.export_data_dir(cuts, "data/exported")
    """
    check_shards(cuts)
    target = Path(data_dir)
    with write_data_dir(target, owned=_replaceable(target), claim=_MARKER, marker="utt2spk") as new:
        export = _Export(new, target)
        for cut in checked_cuts(cuts):
            export.add(cut)
        export.finish()


def export_parts(parts: Manifests, data_root: Path) -> None:
    """Write a data directory under `data_root` for each part of a corpus, such as "train" and "test"."""
    for part in parts:  # so that no part is written if any would be refused
        _replaceable(data_root / part)
    for part, manifests in parts.items():
        export_data_dir(CutSet.from_manifests(**manifests), data_root / part)
        log.info("wrote %s, with %d utterances", data_root / part, len(manifests["supervisions"]))


def _audio_in_place(cut: Cut) -> str | None:
    """Give the entry of wav.scp for a cut's whole recording, if Kaldi can read that as lhotse does."""
    if isinstance(cut, MixedCut) or cut.recording.transforms or cut.recording.num_channels > 1:
        return None
    source = cut.recording.sources[0]
    if source.type != "file" or not re.fullmatch(r"(?i).*\.(wav|flac)", str(source.source)):
        return None
    path = str(Path(source.source).absolute())
    with blaming(f"cannot read the audio of cut {cut.id}"):
        info = soundfile.info(path)
    if info.subtype != "PCM_16" or not path.isprintable() or Path(path).parent.name == _AUDIO_DIR:
        return None
    return {"WAV": path, "FLAC": f"flac -c -d -s {shlex.quote(path)} |"}.get(info.format)


class _Export:
    """This gathers the tables of a data directory, and writes its features and audio, a cut at a time."""

    def __init__(self, new: DataDirWriter, target: Path) -> None:
        self._new, self._stage, self._stats, self._target = new, new.stage, new.stats, target
        self._tables: dict[str, dict[str, str]] = defaultdict(dict)
        self._recordings: dict[str, str] = {}  # wav.scp by recording, in case there are segments
        self._whole = True  # whether every utterance is a whole recording

    def add(self, cut: Cut) -> None:
        """Add an utterance for each span of a cut."""
        spans = spans_of(cut)
        feats = stored_features(cut) if spans and cut.has_features else None
        if feats is not None and not self._new.normalised_by and is_normalised(cut):
            self._new.normalised_by = {"cut": cut.id}
        if feats is not None and not self._stats:
            warn_if_unlike_kaldi(cut)
        for span in spans:
            speaker, key = table_key(span.speaker), table_key(span.utterance)
            key = key if key == speaker or key.startswith(f"{speaker}-") else f"{speaker}-{key}"
            if key in self._tables["utt2spk"]:
                raise VtlnError(f"utterance {key} occurs twice; give each supervision its own id")
            self._tables["utt2spk"][key] = speaker
            self._tables["utt2dur"][key] = str(round(span.end - span.start, 7))
            if span.supervision and span.supervision.text is not None:
                self._tables["text"][key] = " ".join(span.supervision.text.split())
            info = speaker_info_of(span)
            if info.sex:
                self._tables["spk2gender"].setdefault(speaker, info.sex)
            if info.age is not None:
                self._tables["spk2age"].setdefault(speaker, f"{info.age:g}")
            if cut.has_recording:
                self._add_audio(key, cut, span)
            if feats is not None:
                self._add_features(key, speaker, feats[span.rows(cut.frame_shift)])

    def _add_audio(self, key: str, cut: Cut, span: Span) -> None:
        """Enter an utterance in wav.scp and segments, and write its audio unless Kaldi can read it."""
        entry, recording, start, end = _audio_in_place(cut), key, 0.0, span.end - span.start
        if entry:
            recording, start, end = table_key(cut.recording_id), cut.start + span.start, cut.start + span.end
            self._whole &= start < _EDGE_SECONDS and end > cut.recording.duration - _EDGE_SECONDS
        else:
            with blaming(f"cannot read the audio of cut {cut.id}"):
                samples = cut.truncate(offset=span.start, duration=end).load_audio()
            if len(samples) > 1:
                raise VtlnError(f"cut {cut.id} has several channels; split it with to_mono()")
            name = Path(_AUDIO_DIR, f"{len(self._tables['wav.scp'])}.wav")
            (self._stage / _AUDIO_DIR).mkdir(exist_ok=True)
            integers = np.clip(np.round(samples[0] * 32768), -32768, 32767).astype(np.int16)
            soundfile.write(self._stage / name, integers, cut.sampling_rate)
            entry = str(self._target.resolve() / name)
        if self._recordings.setdefault(recording, entry) != entry:
            raise VtlnError(f"two recordings have the id {recording}")
        self._tables["wav.scp"][key] = entry
        self._tables["segments"][key] = f"{recording} {start:.7f} {end:.7f}"

    def _add_features(self, key: str, speaker: str, feats: Array) -> None:
        """Write an utterance's features, and add them to its speaker's CMVN statistics."""
        stats = cmvn_stats(feats)
        if not len(feats):
            raise VtlnError(f"utterance {key} is shorter than a frame; filter it out")
        if stats.shape != next(iter(self._stats.values()), stats).shape:
            raise VtlnError(f"utterance {key} has {feats.shape[1]} columns, unlike those before it")
        self._new.write_feats(key, feats)
        self._stats[speaker] = self._stats.get(speaker, 0) + stats
        self._tables["utt2num_frames"][key] = str(len(feats))

    def finish(self) -> None:
        """Check that the tables make a valid data directory, and hand them to the writer."""
        tables, utt2spk = self._tables, self._tables["utt2spk"]
        spk2utt = by_speaker(utt2spk)
        for key, other in zip(chain(*spk2utt.values()), kaldi_sorted(utt2spk), strict=True):
            if key != other:
                raise VtlnError(
                    f"Kaldi needs utterances to sort as their speakers do, which those of {utt2spk[key]} "
                    f"and {utt2spk[other]} do not; rename one of these speakers"
                )
        if not (tables["wav.scp"] or self._stats):
            raise VtlnError("these cuts have neither audio nor features")
        for name, what in (("wav.scp", "audio"), ("utt2num_frames", "features")):
            if tables[name] and (lacking := utt2spk.keys() - tables[name].keys()):
                raise VtlnError(f"utterance {min(lacking)} has no {what}, and others have; Kaldi needs all")
        for name, keys in (("text", utt2spk), ("spk2gender", spk2utt), ("spk2age", spk2utt)):
            if tables[name] and (lacking := keys.keys() - tables[name].keys()):
                log.warning("leaving out %s, which would have no entry for %s", name, min(lacking))
                del tables[name]
        if self._whole:
            tables["segments"] = {}
        else:
            tables["wav.scp"] = self._recordings
        self._new.tables |= {name: table for name, table in tables.items() if table}
        (self._stage / _MARKER).touch()
