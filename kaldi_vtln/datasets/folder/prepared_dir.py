"""`prepare`: a corpus as it ships, as a Kaldi data directory that points to its files."""

import json
import os
import re
import shlex
from pathlib import Path

from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings, folder_recordings
from kaldi_vtln.datasets.folder.folder_tables import add_speakers, add_text
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.kaldi.data_dir import ids_in_speaker_order, write_data_dir
from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.formats.sound.sound_files import LibsndfileSound, PlainWavSound, open_sound
from kaldi_vtln.keys import by_speaker
from kaldi_vtln.progress import log, progress
from kaldi_vtln.speech.tally import Tally

_CLAIM = "vtln_prepared.json"  # the file that says that `prepare` made a directory
_TABLES = ("wav.scp", "segments", "utt2spk", "spk2utt", "text", "spk2gender", "spk2age")
_PLAIN_PATH = re.compile(r"[\w/.+@,=-]+\.wav", re.ASCII | re.IGNORECASE)


def _check_new_dir(path: Path, new_dir: Path) -> None:
    """Refuse a new directory that is the input, or has any file that `prepare` did not write."""
    if new_dir.resolve() == path.resolve():
        raise VtlnError(f"{new_dir} is an input, and inputs are never written to; name a new directory")
    names = {name for name in (os.listdir(new_dir) if new_dir.is_dir() else ()) if not name.startswith(".")}
    if others := names - {*_TABLES, _CLAIM} if _CLAIM in names else names:
        raise VtlnError(f"{new_dir} has a {min(others)} that `prepare` did not make; name a new directory")


def _entry(file: Path, channel: int | None, rate: int, needs_length: bool) -> tuple[str, float]:
    """Give a sound file's entry in `wav.scp`, and its length in seconds if `needs_length`, or else 0.

    The entry is the file's path if Kaldi can read it as it is, and otherwise a command that converts it.
    """
    name = os.path.abspath(file)
    if re.search(r"[\n\r]", name):
        raise UnreadableSound(f"{name!r} has a line break in its name, which wav.scp cannot hold")
    with open_sound(file, str(file)) as sound:
        needs_no_ffmpeg = isinstance(sound, PlainWavSound | LibsndfileSound)
        is_plain = needs_no_ffmpeg and not sound.shortfall and _PLAIN_PATH.fullmatch(name)
        form = sound.container, getattr(sound, "coding", ""), sound.channels, sound.rate
        length = 0.0 if not needs_length else sum(map(len, sound.blocks())) / sound.rate
    if is_plain and form == ("WAV", "PCM_16", 1, rate):
        return name, length
    options = ["--print-args=false", f"--sample-frequency={rate}"]
    if channel is not None:
        options.append(f"--channel={channel}")
    return shlex.join(["kaldi-vtln", "to-wav", *options, name, "-"]) + " |", length


def _index(recordings: FolderRecordings, rate: int, tally: Tally) -> tuple[dict[str, str], dict[str, str]]:
    """Make the tables `wav.scp` and `segments`, and count the utterances in `tally`.

    If any turn has times, `wav.scp` has a recording for each channel that has turns. Otherwise it is keyed by
    utterance, and `segments` is empty.
    """
    segments = recordings.segments
    has_times = any(each.start or each.end >= 0 for each in segments.values())
    sides = {
        key: each.recording if each.channel is None else f"{each.recording}-ch{each.channel + 1}"
        for key, each in segments.items()
    }
    groups, times = by_speaker(sides), {}
    entries: dict[str, str] = {}
    for side, keys in progress(groups.items(), total=len(groups), what="opening files"):
        first, is_open_ended = segments[keys[0]], any(segments[key].end < 0 for key in keys)
        try:
            entry, length = _entry(
                Path(recordings.sources[first.recording]), first.channel, rate, has_times and is_open_ended
            )
        except UnreadableSound as error:
            tally.absorb(Tally(bad=dict.fromkeys(keys, str(error))))
            continue
        tally.used.update(keys)
        if not has_times:
            entries |= dict.fromkeys(keys, entry)
            continue
        entries[side] = entry
        for key in keys:
            start, end = segments[key].start, length if segments[key].end < 0 else segments[key].end
            times[key] = f"{side} {start:.3f} {max(end, start + 1e-3):.3f}"
    return entries, times


def write_prepared_dir(path: Path, new_dir: Path, rule: str, rate: int, hints: Hints) -> None:
    """Write a Kaldi data directory that reads the corpus at `path` where it lies, at `rate` Hz.

    Its speakers are found by `rule`, and have the names that `estimate` gives them on the corpus itself.
    """
    _check_new_dir(path, new_dir)
    recordings, tally = folder_recordings(path, rule, hints), Tally()
    entries, times = _index(recordings, rate, tally)
    tally.check(str(path))
    ids = ids_in_speaker_order(by_speaker({key: recordings.data.utt2spk[key] for key in tally.used}))
    with write_data_dir(new_dir, owned=_TABLES, claim=_CLAIM, marker="wav.scp") as new:
        (new.stage / _CLAIM).write_text(
            json.dumps({"data": str(path), "speakers_from": recordings.speakers_from}) + "\n"
        )
        new.tables["wav.scp"] = entries if times else {ids[key]: entry for key, entry in entries.items()}
        if times:
            new.tables["segments"] = {ids[key]: row for key, row in times.items()}
        add_speakers(new, recordings, ids)
        add_text(new, recordings, ids)
    log.info("wrote %s, with %s", new_dir, tally)
