"""A damaged shard gives rows and a copy, or raises VtlnError. FUZZ_EXAMPLES=5000 searches harder."""

import gzip
import io
import json
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln import VtlnError
from kaldi_vtln.datasets.folder.retiming import Timing
from kaldi_vtln.datasets.packed.packed_recordings import packed_recordings
from kaldi_vtln.datasets.packed.row_changes import RowEditor, WarpedRow
from kaldi_vtln.formats.packed.shard import NewRow
from kaldi_vtln.warp.envelope import AudioWarp, Turn
from kaldi_vtln.warp.speed_change import time_maps
from tests.support.shards import sound, write_parquet, write_tar

WAV = sound(0.002)
RECORD = {"speaker": "anna", "duration": 0.002, "wav": "a.flac", "words": [{"start": 0.0, "end": 0.001}]}
EDITS = st.lists(
    st.tuples(
        st.integers(0, 9999),
        st.sampled_from([0, 1, 1, 1, 4, 9999]),
        st.binary(min_size=1, max_size=1) | st.sampled_from([b"\xff" * 4, b"\0" * 4, b"-", b"7"]),
    ),
    min_size=1,
    max_size=3,
)
KEYS = st.sampled_from(
    [
        "speaker",
        "speakers",
        "start",
        "end",
        "timestamps_end",
        "duration",
        "channel",
        "text",
        "words",
        "a.flac",
        "x",
    ]
)
SCALARS = st.sampled_from(
    [None, True, -1, 0, 0.001, 1e300, float("nan"), "", "A", "a.flac", "0:01", "\ud800"]
)
VALUES = st.recursive(SCALARS, lambda own: st.lists(own, max_size=3) | st.dictionaries(KEYS, own, max_size=4))


def read_and_copy(path):
    with suppress(VtlnError):
        recordings = packed_recordings(path)
        rows, (table,) = recordings.rows, recordings.tables.values()
        assert all(0 <= turn.start < turn.end and turn.speaker for turn in recordings.turns.values())
        assert all(facts is None or facts.rate > 0 for facts in map(rows.facts, rows.numbers))
        editor, names = RowEditor(table, rows, moves_times=True), list(rows.numbers)
        timing = Timing(16000, 0.002, time_maps([Turn(AudioWarp(0.9), 0.0, 1.0, None)], 1))

        def new_row(number):
            (file := path.with_name(f"{number}.wav")).write_bytes(WAV)
            row = WarpedRow(names[number], ".wav", timing)
            return NewRow(file, row.renamed, partial(editor.edited, row, {}))

        rows.shards[0].write(io.BytesIO(), new_row)


def damaged(content, edits):
    for place, length, new in edits:
        place %= len(content) + 1
        content = content[:place] + new + content[place + length :]
    return content


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@given(edits=EDITS, is_outside=st.booleans())
def test_a_damaged_archive(pack, edits, is_outside):
    with tempfile.TemporaryDirectory() as folder:
        path = write_tar(Path(folder, "a.tar"), {"a.flac": WAV, "a.json": RECORD, f"{'b' * 120}.wav": WAV})
        content = path.read_bytes()[: 11 * 512]
        path.write_bytes(damaged(pack(content), edits) if is_outside else pack(damaged(content, edits)))
        read_and_copy(path)


@given(records=st.lists(st.dictionaries(KEYS, VALUES, max_size=5) | VALUES, min_size=1, max_size=2))
def test_any_json_beside_a_sound(records):
    members = {f"{key}.json": json.dumps(record) for key, record in zip("ab", records, strict=False)}
    with tempfile.TemporaryDirectory() as folder:
        read_and_copy(write_tar(Path(folder, "a.tar"), members | {"a.flac": WAV, "b.flac": WAV}))


def test_damaged_parquet(needs, tmp_path):
    needs("pyarrow")
    rows = [{"audio": {"bytes": WAV, "path": "a.flac"}} | RECORD] * 2
    path = write_parquet(tmp_path / "a.parquet", rows, compression="none", store_schema=False)
    content = path.read_bytes()

    @given(edits=EDITS)
    def check(edits):
        path.write_bytes(damaged(content, edits))
        read_and_copy(path)

    check()
