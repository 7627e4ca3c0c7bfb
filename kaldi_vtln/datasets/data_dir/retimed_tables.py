"""Moving the times in a data directory whose recordings `--audio-method=resample` has changed in speed."""

from collections.abc import Iterator
from functools import partial
from itertools import repeat
from pathlib import Path

import numpy as np

from kaldi_vtln.datasets.audio.warped_audio import NewFile
from kaldi_vtln.datasets.folder.retiming import Timing, channels_of, retimed
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.text_files import open_text
from kaldi_vtln.formats.annotations.time_stamps import Stamp, may_have_times
from kaldi_vtln.formats.annotations.turns import seconds
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.formats.kaldi.data_dir import DataDirWriter
from kaldi_vtln.warp.envelope import Turn
from kaldi_vtln.warp.speed_change import TimeMap


def move_times(path: Path, new: DataDirWriter, written: dict[str, NewFile]) -> None:
    """Move the times in a new data directory's tables, and in copied files such as `stm` and `ctm`.

    `path` is the old directory, and `written` has the new sound files by their keys in `wav.scp`. Tables of
    frames are left out, as they are no longer true. So is a file whose times cannot be moved.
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
    locate = partial(_located, tables, written)
    for file in filter(may_have_times, list(new.stage.iterdir())):
        if file.is_file() and file.name != MARK_FILE:
            with open_text(source := path / file.name) as old:
                moved = retimed(source, old.read(), partial(locate, source))
                coding = old.encoding, old.errors or "strict"
            if moved is None:
                file.unlink()
            else:
                file.write_bytes(moved.encode(*coding))


def _located(
    tables: dict[str, dict[str, str]], written: dict[str, NewFile], source: Path, stamps: list[Stamp]
) -> Iterator[tuple[Timing | None, int | None]]:
    """Yield the timing and the channel for each stamp of a file in a data directory.

    A row may name a recording, its file and side as in `reco2file_and_channel`, or an utterance. An
    utterance's times count from its own start. Any other row gets no timing.
    """
    rows = tables.get("reco2file_and_channel", {}).items()
    sides = {tuple(row.split()[:2]): written[key].recording for key, row in rows if key in written}
    has_copies = {file.recording for key, file in written.items() if key != file.recording}
    owners = {key: file for file in written.values() for key in file.turns}
    used = {key: {turn.channel for turn in file.turns.values()} for key, file in written.items()}
    channels = channels_of(stamps, source) if any(len(each) > 1 for each in used.values()) else repeat(None)
    for stamp, channel in zip(stamps, channels, strict=False):
        if (key := sides.get((stamp.name, stamp.channel), stamp.name)) in has_copies:
            raise VtlnError(f"{key} now has several copies, at different speeds")
        if key in written:
            yield written[key].timing, channel if len(used[key]) > 1 else next(iter(used[key]))
        elif key in owners and (timing := owners[key].timing):
            yield timing._replace(maps=[TimeMap.of([Turn(owners[key].turns[key].warp)])]), None
        else:
            yield None, None


def _move_duration(
    tables: dict[str, dict[str, str]], name: str, key: str, timing: Timing, start: float, channel: int | None
) -> None:
    """Update the duration of `key`, which begins at `start` seconds, if the table `name` has one."""
    if key in (table := tables.get(name, {})):
        end = start + seconds(table[key], f"{name}, key {key}")
        table[key] = f"{timing.moved(end, channel) - timing.moved(start, channel):.4f}"
