"""Moving the times in a data directory whose recordings `--audio-method=resample` has changed in speed."""

from pathlib import Path

import numpy as np

from kaldi_vtln.datasets.audio.warped_audio import NewFile
from kaldi_vtln.datasets.folder.retiming import Timing
from kaldi_vtln.datasets.folder.unmoved_times import UnmovedTimes
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints, SoundFacts
from kaldi_vtln.formats.annotations.listing import Listing, is_one_recording
from kaldi_vtln.formats.annotations.side_files import opened
from kaldi_vtln.formats.annotations.turns import seconds
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.formats.kaldi.data_dir import DataDirWriter
from kaldi_vtln.warp.envelope import Turn
from kaldi_vtln.warp.speed_change import TimeMap


def move_times(path: Path, new: DataDirWriter, written: dict[str, NewFile], hints: Hints) -> None:
    """Move the times in a new data directory's tables, and in copied files such as `stm` and `ctm`.

    `path` is the old directory, and `written` has the new sound files by their keys in `wav.scp`. Tables of
    frames are left out, as they are no longer true. A file whose times cannot be moved is set aside.
    """
    tables, timings = new.tables, {key: file.timing for key, file in written.items() if file.timing}
    for name in ("utt2num_frames", "vad.scp"):
        tables.pop(name, None)
    for recording, timing in timings.items():
        _move_duration(tables, "reco2dur", recording, timing, 0.0, None)
        for key, (_, start, end, channel) in written[recording].turns.items():
            _move_duration(tables, "utt2dur", key, timing, start, channel)
            if key in tables.get("segments", ()):
                fields = tables["segments"][key].split()
                fields[1:3] = (
                    f"{timing.moved(each, channel):.4f}" if each < np.inf else "-1" for each in (start, end)
                )
                tables["segments"][key] = " ".join(fields)
    names, unmoved = _Names(path, tables, written), UnmovedTimes(new.stage)
    for file in sorted(new.stage.iterdir()):
        if file.name != MARK_FILE and file.is_file() and (source := path / file.name).is_file():
            try:
                _rewrite(source, file, names, hints, unmoved)
            except VtlnError as error:
                unmoved.set_aside(source, file.name, str(error))
    unmoved.account.warn()
    unmoved.write_list()


class _Names:
    """All that a file in a data directory may call a recording.

    That is its key, its file and side as in `reco2file_and_channel`, or an utterance.
    """

    def __init__(self, path: Path, tables: dict[str, dict[str, str]], written: dict[str, NewFile]) -> None:
        self._written, self._sides = written, dict[str, dict[int, str]]()
        for key, row in tables.get("reco2file_and_channel", {}).items():
            if key in written and len(fields := row.split()) > 1:
                side = int(fields[1].upper() in ("B", "2"))
                self._sides.setdefault(fields[0], {})[side] = written[key].recording
        self._copied = {file.recording for key, file in written.items() if key != file.recording}
        self._owners = {key: file for file in written.values() for key in file.turns}
        self._channels = {
            key: {turn.channel for turn in file.turns.values()} for key, file in written.items()
        }
        self.listing = Listing(
            path, sorted(f"{key}.wav" for key in {*written, *self._sides, *self._owners}), []
        )

    def timing(self, name: str, channel: int | None) -> tuple[Timing | None, int | None]:
        """Give the timing of what a name stands for, and its channel. An utterance's starts with itself."""
        if sides := self._sides.get(name):
            if len(sides) > 1 and channel not in sides:
                raise VtlnError(
                    f"the sides of a call now have different speeds, and it names none, such as {name}"
                )
            name = sides.get(channel or 0) or min(sides.values())
        if name in self._copied:
            raise VtlnError(f"a recording now has several copies at different speeds, such as {name}")
        if name in self._written:
            used = self._channels[name]
            return self._written[name].timing, channel if len(used) > 1 else next(iter(used))
        if (file := self._owners.get(name)) and file.timing:
            turn = file.turns[name]
            length = min(turn.end, file.timing.seconds) - turn.start
            return Timing(file.timing.rate, length, [TimeMap.of([Turn(turn.warp)])]), None
        return None, None


class _DataDirChanges:
    """The `Changes` of a data directory, as one of its documents sees them. No name changes."""

    moves_times = True

    def __init__(self, document: Document, names: _Names, account: Account) -> None:
        self._document, self._names, self._account = document, names, account
        self.has_found, self.stray = False, ""  # whether a time's recording was found, and one that was not
        self.unmoved: list[str] = []  # why some of its times stay as they were

    def _key(self, name: str) -> str:
        """Give the key that a name stands for, which may be a path that ends in it."""
        listing, document = self._names.listing, self._document
        if name == OWN_RECORDING:
            found = listing.find(document.media) or listing.mirrored_by(document.path.name)
        else:
            found = listing.find(name)
        return found[0].removesuffix(".wav") if is_one_recording(found) else name

    def sound(self, name: str = OWN_RECORDING) -> SoundFacts | None:
        """Describe a recording or an utterance as it was, or give None if the name fits none."""
        timing, _ = self._names.timing(self._key(name), 0)
        return timing and SoundFacts(timing.rate, timing.seconds, len(timing.maps))

    def note(self, text: str) -> None:
        """Record how some part of the document was taken."""
        self._account.note(self._document.path, text)

    def doubt(self, text: str) -> None:
        """Record that some part of the document was passed over or guessed at."""
        self._account.doubt(self._document.path, text)

    def leave_unmoved(self, cause: str) -> None:
        """Record that some times in the copy are as they were."""
        self.unmoved.append(cause)

    def time(self, seconds: float, name: str = OWN_RECORDING, channel: int | None = None) -> float:
        """Move a time. One in a recording that has no copy stays as it is."""
        timing, channel = self._names.timing(self._key(name), channel)
        if not timing:
            self.stray = name or self._document.path.stem
            return seconds
        self.has_found = True
        return timing.true_time(seconds, channel)

    def name(self, name: str) -> str:
        """Give a name back as it is."""
        return name


def _rewrite(source: Path, target: Path, names: _Names, hints: Hints, unmoved: UnmovedTimes) -> None:
    """Move the times in `target`, a copy of `source`. It is an error if any may have stayed."""
    found = opened(names.listing, source.name, hints, source)
    if not isinstance(found, Document):
        if found.suspicion:
            raise VtlnError(found.suspicion)
        return
    changes = _DataDirChanges(found, names, unmoved.account)
    with open(target, "wb") as stream:
        found.write(stream, changes)
    for cause in changes.unmoved:
        unmoved.add_partly_moved(source, target, cause)
    if changes.stray:
        unmoved.check_strays(source, target, changes.stray, has_others=changes.has_found)


def _move_duration(
    tables: dict[str, dict[str, str]], name: str, key: str, timing: Timing, start: float, channel: int | None
) -> None:
    """Update the duration of `key`, which begins at `start` seconds, if the table `name` has one."""
    if key in (table := tables.get(name, {})):
        end = start + seconds(table[key], f"{name}, key {key}")
        table[key] = f"{timing.moved(end, channel) - timing.moved(start, channel):.4f}"
