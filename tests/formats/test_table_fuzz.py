"""A damaged table gives sound turns and a copy, or raises VtlnError. FUZZ_EXAMPLES=5000 searches harder."""

import gzip
import io
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.annotations import tables
from kaldi_vtln.formats.annotations.document import Hints
from tests.support.tables import MINUTE, Corpus, copy_of, document_of

CSV = b'path,speaker,start,end,channel,x,text\na.wav,anna,0,1.5,1,7,"so, on"\na.wav,ben,2,0:03,2,9,yes\n'
SAMPLES = {  # by the module that reads it
    "delimited": ("t.csv", CSV),
    "gzipped": ("t.csv.gz", gzip.compress(CSV, mtime=0)),
    "headerless": ("t.lst", b"u a.wav 60000 so on\nv b.wav 60000 and on\n"),
    "fairseq_lists": ("t.tsv", b"/old\na.wav\t960000\nb.wav\t960000\n"),
    "json_tables": (
        "t.json",
        b'{"u": {"wav": {"file": "a.wav", "start": 32000, "stop": 480000}, "spk": "anna", '
        b'"words": [{"start": 2.5, "duration": 1, "x": [1, 2]}]}}\n',
    ),
    "kaldi_lists": ("utt2spk", b"a anna\nb.wav ben\n"),
    "speaker_lists": (
        "SPEAKERS.TXT",
        b"; A list\n;ID  |SEX| SUBSET |MINUTES| NAME\n14 | F | train | 25.03 | K\n",
    ),
}
NASTY = [
    *b'" , \\ { } [ ] : - -1 nan 1e999 1e-320 0 null \\ud800 \xff \xef\xbb\xbf \xc2\xb2 $r/'.split(),
    b"9" * 5000,
]
NASTY += [b"\n", b"\r", b"\t", b"\0", b" ", b"\x1a", b"\xc2\x85", b'""']
EDITS = st.lists(
    st.tuples(
        st.integers(0, 999), st.sampled_from([0, 1, 4, 9999]), st.sampled_from(NASTY) | st.binary(max_size=2)
    ),
    min_size=1,
    max_size=3,
)


def check_damaged(name, content, edits):
    for place, length, new in edits:
        start = place * len(content) // 1000
        content = content[:start] + new + content[start + length :]
    corpus = Corpus(a=MINUTE._replace(channels=2), b=MINUTE, own=MINUTE)
    with tempfile.TemporaryDirectory() as folder, suppress(VtlnError):
        (path := Path(folder, name)).write_bytes(content)
        if document := document_of(path, hints=Hints()):
            with suppress(VtlnError):
                assert all(0 <= turn.start < turn.end for turn in document.turns(corpus))
                document.transcript(corpus)
            with suppress(VtlnError):
                copy_of(document, corpus)
            if not name.endswith((".gz", ".parquet")):
                assert copy_of(document, Corpus(moves_times=False, other=MINUTE)) == content


@pytest.mark.parametrize("module", SAMPLES)
@given(EDITS)
def test_a_damaged_table(module, edits):
    check_damaged(*SAMPLES[module], edits)


def test_damaged_parquet(needs):
    needs("pyarrow")
    import pyarrow
    from pyarrow import parquet

    table = pyarrow.table({"file_name": ["a.wav"], "speaker": ["anna"], "start": [2.0], "end": [14.0]})
    parquet.write_table(table, stream := io.BytesIO(), store_schema=False, write_statistics=False)

    @given(st.integers(0, 999), st.binary(min_size=1, max_size=2))
    def check(place, new):
        check_damaged("t.parquet", stream.getvalue(), [(place, len(new), new)])

    check()


def test_every_reader_has_a_sample():
    assert {module for modules in tables.READERS.values() for module in modules} == {
        *SAMPLES,
        "parquet_tables",
    }
