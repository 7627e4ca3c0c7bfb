"""Reading a corpus in shards, which is a folder of them, a list of them or one file, as it is."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, fields
from itertools import groupby
from pathlib import Path

from kaldi_vtln.datasets.audio.computed_features import computed_dataset
from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings, recordings_of_turns
from kaldi_vtln.datasets.packed.packed_rows import PackedRows, RowSurroundings, read_rows
from kaldi_vtln.datasets.packed.packed_speakers import speakers_of_rows
from kaldi_vtln.datasets.request import Request
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import NO_HINTS, Hints
from kaldi_vtln.formats.annotations.listing import Listing, is_shard_name, walk
from kaldi_vtln.formats.annotations.merging import Claim
from kaldi_vtln.formats.annotations.rules import AUTO
from kaldi_vtln.formats.annotations.tables.row_sample import spread
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.kaldi.archive_marks import is_marked_audio
from kaldi_vtln.formats.packed.shard_lists import is_shard_list, listed_shards
from kaldi_vtln.formats.packed.shard_table import ShardTable
from kaldi_vtln.formats.sound.sound import Sound
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.dataset import Dataset

_MOST_SAMPLED_RUNS = 100  # row groups or gzipped shards; starting one may mean decoding 100 MB


@dataclass(frozen=True, kw_only=True)
class PackedRecordings(FolderRecordings):
    """The recordings in a corpus's shards. Its listing has each shard as a folder, and each row as a file."""

    has_reading_order = True

    rows: PackedRows
    tables: dict[int, ShardTable]  # by the index of the first of their shards

    def row_of(self, recording: str) -> str:
        """Give the name of the row that a recording is."""
        return "/".join(Path(self.sources[recording]).parts[len(self.rows.root.parts) :])

    def open(self, recording: str) -> AbstractContextManager[Sound]:
        return self.rows.open(self.row_of(recording))

    def reading_rank(self, recording: str) -> int:
        return self.rows.numbers[self.row_of(recording)]

    def sample_of(self, recordings: Sequence[str], most: int) -> Sequence[str]:
        """Pick the first few recordings of some runs of rows, since the others take longer to reach."""

        def run_of(recording: str) -> tuple[int, range]:
            shard, row = self.rows.place_of(self.row_of(recording))
            return shard, self.rows.shards[shard].run_of(row)

        ordered = sorted(recordings, key=self.reading_rank)
        runs = [list(own) for _, own in groupby(ordered, run_of)]
        if len(ordered) <= most or len(runs) == len(ordered):
            return super().sample_of(ordered, most)
        chosen = spread(runs, _MOST_SAMPLED_RUNS)
        return [recording for run in chosen for recording in run[: most // len(chosen)]]

    def are_warped(self) -> bool:
        return is_marked_audio(shard.path for shard in self.rows.shards)

    def _way_without_channels(self, keys: Sequence[str]) -> tuple[str, str]:
        if len({self.segments[key].recording for key in keys}) == 1:
            return "stretches", "an RTTM file as `speakers=FILE`"
        return "rows", "`columns=NAME:speaker`, `speakers=regex:PATTERN` or `speakers=file`"


def _claims(rows: PackedRows, tables: dict[int, ShardTable], account: Account) -> list[Claim]:
    """Read the turns that the shards give. A row of which its table says nothing is one turn."""
    claims = [
        Claim(table.path, list(table.turns(RowSurroundings(table, rows, account))))
        for table in tables.values()
    ]
    known = {turn.file for claim in claims for turn in claim.turns}
    return [*claims, Claim(rows.root, [SpeakerTurn(name) for name in rows.numbers if name not in known])]


def packed_recordings(path: Path, rule: str = AUTO, hints: Hints = NO_HINTS) -> PackedRecordings:
    """Read the rows of a corpus's shards, and find their speakers by `rule`, a value of `--speakers`.

    Whatever is passed over, in the shards or beside them, is named in a warning.
    """
    root, paths = (path, list(walk(path))) if path.is_dir() else (path.parent, [path])
    if is_shard_list(path):
        root, paths = listed_shards(path)
    files, account = sorted(file.relative_to(root).as_posix() for file in paths), Account()
    candidates = list(filter(is_shard_name, files))
    try:
        with read_rows(root, candidates, hints, account) as (rows, tables):
            if not rows.shards:
                raise VtlnError(
                    f"{path} has no sound files, and there is no audio inside {root / candidates[0]}"
                )
            tables = {
                first: each.fitted(RowSurroundings(each, rows, account)) for first, each in tables.items()
            }
            claims = _claims(rows, tables, account)
        shards = set(map(rows.name_of, rows.shards))
        listing = Listing(root, sorted(rows.numbers), [name for name in files if name not in shards])
        turns, rule = speakers_of_rows(rows, claims, listing, rule, hints, account)
        account.check_columns(
            path, [name for name, role in hints.columns.items() if role not in ("ignore", "file")]
        )
    finally:  # what was passed over may explain an error
        account.warn()
    found = recordings_of_turns(path, listing, turns, rule, hints, account)
    return PackedRecordings(
        **{each.name: getattr(found, each.name) for each in fields(found)}, rows=rows, tables=tables
    )


def open_packed(request: Request, scope: Scope, stack: ExitStack) -> Dataset:
    """Find the speakers of a corpus in shards, and compute their features."""
    recordings = packed_recordings(request.data, request.speakers or AUTO, request.hints)
    return computed_dataset(recordings, request, scope, stack)
