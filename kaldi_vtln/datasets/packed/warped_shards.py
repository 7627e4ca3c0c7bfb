"""`apply --audio` on a corpus in shards: the same shards, with warped sounds in the same rows."""

import posixpath
import tempfile
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from kaldi_vtln.datasets.audio.warped_audio import NewFile, method_of, open_inputs, planned_turns, write_one
from kaldi_vtln.datasets.data_dir.normalised_dir import ApplyOptions
from kaldi_vtln.datasets.folder.warped_folder import NewTree, check_folder, encoding_of_copy, new_tree
from kaldi_vtln.datasets.packed.packed_recordings import PackedRecordings
from kaldi_vtln.datasets.packed.row_changes import RowEditor, WarpedRow
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.listing import is_shard_name
from kaldi_vtln.formats.packed.shard import NewRow
from kaldi_vtln.formats.sound.sound import Sound
from kaldi_vtln.formats.sound.writing import LOSSLESS, Encoding
from kaldi_vtln.options import check_workers
from kaldi_vtln.progress import log, progress
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.warp.audio_methods import AudioMethod
from kaldi_vtln.workers import forked_map


class _Outcome(NamedTuple):
    """What came of warping one row."""

    row: WarpedRow
    file: Path  # which has the new sound, if the tally has used any of its utterances
    tally: Tally


def _warped(
    recordings: PackedRecordings, scratch: Path, audio_format: str, method: AudioMethod, new: NewFile
) -> _Outcome:
    """Warp one row's sound into a file in `scratch`."""
    name, suffix = recordings.row_of(new.recording), ""
    holds_files = recordings.rows.shards[recordings.rows.place_of(name)[0]].holds_files

    def encoding(sound: Sound) -> Encoding:
        nonlocal suffix
        if not holds_files:
            return Encoding.of(sound)
        if audio_format != "same" or sound.container not in LOSSLESS:
            suffix = ".flac" if audio_format == "flac" else ".wav"
        return encoding_of_copy(audio_format, sound)

    tally, timing = write_one(recordings, scratch, encoding, method, new)
    return _Outcome(WarpedRow(name, suffix, timing), scratch / new.name, tally)


class _ShardWriter:
    """A writer of a corpus's shards in order, which takes each row's outcome when a shard asks for it."""

    def __init__(
        self, recordings: PackedRecordings, outcomes: Iterator[_Outcome], tree: NewTree, tally: Tally
    ) -> None:
        self._rows, self._outcomes, self._tree, self._tally = recordings.rows, outcomes, tree, tally
        self._ready: dict[int, _Outcome] = {}  # by the number of the row in the corpus
        self._last = -1  # the number of the last row whose outcome was taken

    def _outcome(self, number: int) -> _Outcome | None:
        """Give the outcome of a row, or None if it has no new sound."""
        while self._last < number and (outcome := next(self._outcomes, None)):
            self._tally.absorb(outcome.tally)
            self._last, row = self._rows.numbers[outcome.row.name], outcome.row
            if outcome.tally.used:
                self._ready[self._last] = outcome
                self._tree.written[row.name] = NewFile(Path(row.renamed(row.name)), "", {}, row.timing)
        return self._ready.get(number)

    def write(self, index: int, editor: RowEditor, *, moves_times: bool) -> None:
        """Write one shard, and record any times in it that are no longer true."""
        shard, first, faults = self._rows.shards[index], self._rows.starts[index], dict[str, str]()
        self._ready = {number: outcome for number, outcome in self._ready.items() if number >= first}

        def new_row(row: int) -> NewRow | None:
            if not (outcome := self._outcome(first + row)):
                return None
            return NewRow(outcome.file, outcome.row.renamed, partial(editor.edited, outcome.row, faults))

        name = self._rows.name_of(shard)
        (target := self._tree.stage / name).parent.mkdir(parents=True, exist_ok=True)
        with open(target, "wb") as stream:
            shard.write(stream, new_row)
        self._tree.audio.append(name)
        causes = list(editor.untrue)
        if moves_times and shard.unread:
            causes.append(f"any times stay as they were in {', '.join(shard.unread)}")
        if faults:
            row, cause = next(iter(faults.items()))
            causes.append(
                f"the times of {len(faults)} rows stay, such as {posixpath.basename(row)}, as {cause}"
            )
        if causes:
            self._tree.untrue[name] = "; ".join(causes)


def _warn_of_old_sounds(recordings: PackedRecordings, tree: NewTree, audio_format: str) -> None:
    """Tell of the rows that keep their old sounds, and of those whose sounds have new suffixes."""
    if unwarped := [name for name in recordings.rows.numbers if name not in tree.written]:
        log.warning(
            "%d rows keep their old audio, being unreadable or given to no speaker, such as %s",
            len(unwarped),
            unwarped[0],
        )
    if old := next((name for name, new in tree.written.items() if new.name.as_posix() != name), None):
        names = posixpath.basename(old), tree.written[old].name.name
        hint = "; `audio_format=same` keeps FLAC" if audio_format == "wav" and old.endswith(".flac") else ""
        log.info("sounds have new suffixes, as %s is now %s%s", *names, hint)


def write_warped_shards(path: Path, out_dir: Path, new_dir: Path, options: ApplyOptions) -> None:
    """Copy the shards at `path`, and the files beside them, with their audio warped as `out_dir` says.

    Each sound waits in a file of its own only until its shard has taken it.
    """
    if is_shard_name(new_dir.name) and not new_dir.is_dir():
        raise VtlnError(f"the result is a folder that holds the new shards, so do not call it {new_dir}")
    check_folder(new_dir)
    check_workers(options.num_threads)
    stored, found = open_inputs(path, out_dir, new_dir, options)
    recordings, tally, method = cast(PackedRecordings, found), Tally(), method_of(stored, options)
    rows, firsts = recordings.rows, list(recordings.tables)
    planned = sorted(
        planned_turns(recordings, stored, tally), key=lambda each: recordings.reading_rank(each[0])
    )
    files = [NewFile(Path(str(number)), *each) for number, each in enumerate(planned)]
    editors = [RowEditor(table, rows, moves_times=method.moves_times) for table in recordings.tables.values()]
    with (
        new_tree(recordings, stored, new_dir, [Path(rows.name_of(shard)) for shard in rows.shards]) as tree,
        tempfile.TemporaryDirectory(dir=tree.stage) as scratch,
    ):
        warp = partial(_warped, recordings, Path(scratch), options.audio_format, method)
        work: Any = forked_map(warp, files, options.num_threads)
        outcomes: Any = progress(work, total=len(files), what="warping")
        with closing(work), closing(outcomes):  # so that no worker is still writing when `scratch` goes
            writer = _ShardWriter(recordings, outcomes, tree, tally)
            for index in range(len(rows.shards)):
                writer.write(index, editors[bisect_right(firsts, index) - 1], moves_times=method.moves_times)
        tally.check(str(path))
    _warn_of_old_sounds(recordings, tree, options.audio_format)
    log.info("wrote %s, with the audio of %s", new_dir, tally)
