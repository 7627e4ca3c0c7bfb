"""Kaldi's archives, script files and specifiers, against Kaldi's own table code."""

import gzip
import os
import pickle
import struct
import subprocess
import sys

import kaldi_native_io as kio
import kaldiio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.posteriors import read_gauss_post, read_posterior
from kaldi_vtln.formats.kaldi.records import read_integers, read_matrix, read_scalar, read_vector
from kaldi_vtln.formats.kaldi.tables import open_table, read_in_order
from kaldi_vtln.formats.kaldi.writers import open_writer
from tests.support.helpers import matrices, write_matrices

KEYS = st.text("abcé語-_.0", min_size=1, max_size=8)
VALUES = st.floats(-1e4, 1e4, width=32, allow_subnormal=False)
MATRICES = st.dictionaries(
    KEYS, arrays("f4", array_shapes(min_dims=2, max_dims=2), elements=VALUES), min_size=1
)


@pytest.fixture
def read(tmp_path):
    def run(raw, parser=read_matrix, flags="ark"):
        (tmp_path / "a.ark").write_bytes(raw)
        return {key: value.tolist() for key, value in read_in_order(f"{flags}:{tmp_path}/a.ark", parser)}

    return run


def assert_tables_close(found, expected, **tolerance):
    assert list(found) == list(expected)
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], **tolerance)


@pytest.mark.slow
@given(MATRICES, st.sampled_from(["ark", "ark,t"]))
def test_matrices_go_both_ways_between_us_and_kaldis_table_code(tmp_path, table, form):
    files = f"{form},scp:{tmp_path}/a.ark,{tmp_path}/a.scp"
    with open_writer(files) as write:
        for key, value in table.items():
            write(key, value)
    for name in ("a.ark", "a.scp"):
        assert_tables_close(matrices(tmp_path / name), table, rtol=0)
    write_matrices(files, table)
    for kind in ("ark", "scp"):
        assert_tables_close(dict(read_in_order(f"{kind}:{tmp_path}/a.{kind}", read_matrix)), table, rtol=1e-5)


@pytest.mark.parametrize("method", ["kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"])
def test_compressed_forms_decode_as_kaldi_and_kaldiio_do(tmp_path, method):
    random, path = np.random.default_rng(0), tmp_path / "a.ark"
    with kio.CompressedMatrixWriter(f"ark:{path}") as writer:
        for rows in (1, 4, 300):
            writer.write(
                f"u{rows}",
                random.normal(0, 20, (rows, 13)).astype("f4"),
                getattr(kio.CompressionMethod, method),
            )
    ours = dict(read_in_order(f"ark:{path}", read_matrix))
    assert_tables_close(ours, matrices(path), atol=1e-4)
    assert_tables_close(ours, dict(kaldiio.load_ark(str(path))), atol=1e-4)


@given(
    st.dictionaries(KEYS, st.lists(st.integers(0, 2**31 - 1), max_size=5)), st.sampled_from(["ark", "ark,t"])
)
def test_alignments_short_and_empty_ones_included(tmp_path, table, form):
    write_matrices(f"{form}:{tmp_path}/a", table, kio.Int32VectorWriter)
    assert {key: ids.tolist() for key, ids in read_in_order(f"ark:{tmp_path}/a", read_integers)} == table


@given(
    st.lists(st.lists(st.tuples(st.integers(1, 999), st.sampled_from([0.25, 1.0])), max_size=3), max_size=6),
    st.sampled_from(["ark", "ark,t"]),
)
def test_posteriors(tmp_path, frames, form):
    write_matrices(f"{form}:{tmp_path}/a", {"a": frames, "b": frames}, kio.PosteriorWriter)
    found = dict(read_in_order(f"ark:{tmp_path}/a", read_posterior))
    assert list(found) == ["a", "b"]
    for counts, ids, weights in found.values():
        assert counts.tolist() == [len(frame) for frame in frames]
        assert list(zip(ids, weights, strict=True)) == [entry for frame in frames for entry in frame]


def test_text_gaussian_posteriors(tmp_path):
    (tmp_path / "a").write_text("u 3 1 4  [ 0.25 0.75 ]\n0 2 1  [ 1 ]\n7  [ 0.5 ]\n\n")
    ((_, parts),) = read_in_order(f"ark:{tmp_path}/a", read_gauss_post)
    assert [part.tolist() for part in parts] == [[1, 0, 2], [4, 1, 7], [2, 1, 1], [0.25, 0.75, 1, 0.5]]


def test_text_that_kaldiio_misreads(read):
    assert read(b"spk1 1 2 \nspk2 1 ", read_integers) == {"spk1": [1, 2], "spk2": [1]}
    assert read(b"a [ 1 0.5 ]\n", read_vector) == {"a": [1, 0.5]}
    assert read(b"\xef\xbb\xbfa\t[\r\n 1 2\r\n 3 4 ]\r\n\r\nb [ ]") == {"a": [[1, 2], [3, 4]], "b": []}
    assert read("a 0.9\nb\t1\n".encode("utf-16"), read_scalar) == {"a": 0.9, "b": 1}


@pytest.mark.parametrize("zeros", [16, 20])
def test_an_empty_compressed_matrix_leaves_the_next_key_whole(read, zeros):
    assert read(b"a \0BCM " + bytes(zeros) + b"b [ 1 ]\n") == {"a": [], "b": [[1]]}


def test_every_truncation_of_a_binary_record_is_an_error(read):
    for record, parser in [
        (b"u \0BFV " + struct.pack("<bi3f", 4, 3, 1, 2, 3), read_vector),
        (b"u \0BFM " + struct.pack("<bibi2f", 4, 1, 4, 2, 1, 2), read_matrix),
        (b"u \0B" + struct.pack("<bibibi", 4, 2, 4, 7, 4, 8), read_integers),
    ]:
        assert read(record, parser)
        for end in range(3, len(record)):
            with pytest.raises(VtlnError, match="key u"):
                read(record[:end], parser)


def test_a_pickle_is_never_loaded(read, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(VtlnError, match="pickle"):
        read(b"u PKL" + pickle.dumps(Payload()))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("rows, message", [(2**30, "the limit is 268435456"), (2**24, "truncated")])
def test_a_huge_header_allocates_nothing(tmp_path, rows, message):
    (tmp_path / "a.ark").write_bytes(b"u \0BDM " + struct.pack("<bibi", 4, rows, 4, 16))
    code = (
        "import resource; from kaldi_vtln.formats.kaldi import records, tables\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))\n"
        "list(tables.read_in_order('ark:a.ark', records.read_matrix))"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert message in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "command", ["gunzip -c missing.gz", "false | cat", "echo 'a [ 1 ]'; exit 3", "echo 'a [ 1'; false"]
)
def test_a_failed_pipe_is_an_error(command):
    with pytest.raises(VtlnError, match="failed with status"):
        list(read_in_order(f"ark:{command} |", read_matrix))


def test_a_pipeline_cut_short_by_head_is_fine():
    assert len(dict(read_in_order("ark:seq 1000000 | sed 's/$/ [ 1 ]/' | head -n 2 |", read_matrix))) == 2


def test_output_pipes_and_script_files(tmp_path):
    (tmp_path / "w.scp").write_text(f"a {tmp_path}/a.mat\n")
    for wspecifier in (f"ark,t,f:| gzip -c > {tmp_path}/a.gz", f"scp:{tmp_path}/w.scp"):
        with open_writer(wspecifier) as write:
            write("a", np.eye(2, dtype="f4"))
    assert gzip.decompress((tmp_path / "a.gz").read_bytes()).split() == b"a [ 1 0 0 1 ]".split()
    assert matrices(tmp_path / "w.scp")["a"].tolist() == [[1, 0], [0, 1]]
    with (
        pytest.raises(VtlnError, match="failed with status 3"),
        open_writer("ark:| cat >/dev/null; exit 3") as write,
    ):
        write("a", np.eye(2))


@pytest.mark.parametrize("flags", ["ark,b", "ark,bg,ns,np", "ark,s,cs,o", "t,ark,no,ncs", "ark,p"])
def test_read_flags(read, flags):
    assert read(b"a [ 1 ]\n", flags=flags) == {"a": [[1]]}


def test_permissive_scp_goes_on_after_a_bad_entry(tmp_path):
    (tmp_path / "m").write_text("[ 1 ]")
    (tmp_path / "a.scp").write_text(f"a {tmp_path}/none\nb {tmp_path}/m\nc cat {tmp_path}/m |\n")
    assert list(dict(read_in_order(f"scp,p:{tmp_path}/a.scp", read_matrix))) == ["b", "c"]
    with pytest.raises(VtlnError, match=r"key a: cannot read .*none"):
        list(read_in_order(f"scp:{tmp_path}/a.scp", read_matrix))


@pytest.mark.parametrize("spans", ["1:2", "0:3,1:1", ":,0:1", "2:5"])
def test_ranges_are_as_in_kaldi(tmp_path, spans):
    write_matrices(f"ark:{tmp_path}/a.ark", {"u": np.arange(12, dtype="f4").reshape(4, 3)})
    (tmp_path / "a.scp").write_text(f"u {tmp_path}/a.ark:2[{spans}]\n")
    assert_tables_close(
        dict(read_in_order(f"scp:{tmp_path}/a.scp", read_matrix)), matrices(tmp_path / "a.scp")
    )


def test_random_access_in_any_order_and_the_checks_at_the_end(tmp_path):
    (tmp_path / "a").write_text("b 2\na 1\nc\n")
    with open_table(f"ark:{tmp_path}/a", read_integers) as table:
        assert [table.get(key).tolist() for key in "cab"] == [[], [1], [2]] and table.get("d") is None
    with (
        pytest.raises(VtlnError, match="a is out of order"),
        open_table(f"ark,s:{tmp_path}/a", read_integers) as table,
    ):
        table.get("a")
    (tmp_path / "a").write_text("a 1\nb 2\na 3\n")
    with (
        pytest.raises(VtlnError, match="duplicate key a"),
        open_table(f"ark:{tmp_path}/a", read_integers) as table,
    ):
        table.get("a")


def test_open_files_stay_bounded(tmp_path):
    for number in range(40):
        write_matrices(f"ark:{tmp_path}/{number}", {"u": np.eye(1, dtype="f4")})
    (tmp_path / "a.scp").write_text("".join(f"u{n} {tmp_path}/{n}:2\n" for n in range(40)))
    before = len(os.listdir("/dev/fd"))
    assert (
        max(len(os.listdir("/dev/fd")) for _ in read_in_order(f"scp:{tmp_path}/a.scp", read_matrix))
        <= before + 8
    )
