"""Damaged files either parse or raise VtlnError. FUZZ_EXAMPLES=5000 searches harder."""

import gzip
import io
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_models import GMM, TUPLES_MODEL

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi import lvtln, models, posteriors, records, specifiers
from kaldi_vtln.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.kaldi.tables import read_archives
from kaldi_vtln.kaldi.text import read_table
from kaldi_vtln.warping.matrices import warp_matrix

LVTLN = "<LinearVtln> 2 " + "<A> [ 1 0\n0 1 ] <logdet> 0 <warp> 1 " * 2 + "<DefaultClass> 1 </LinearVtln>"
CONF = "--num-ceps=13\n--num-mel-bins=23 # c\n--low_freq=20\n--cepstral-lifter=22\n--htk-compat\n"
NASTY = [
    b"-1",
    b"0",
    b"nan",
    b"inf",
    b"1e39",
    b"1e400",
    b"9" * 12,
    b"[",
    b"]",
    b"\n",
    b" ",
    b"\0B",
    b"\xff" * 4,
]
NASTY += [struct.pack("<i", n) for n in (0, 1, 2**27, 2**31 - 1)] + [b"\x01\x00\x80\x7f"]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(range(1000)),
        st.sampled_from([0, 1, 2, 4, 9999]),
        st.binary(max_size=2) | st.sampled_from(NASTY),
    ),
    min_size=1,
    max_size=3,
)


def cells(*values):
    return b"".join(struct.pack("<bf" if isinstance(v, float) else "<bi", 4, v) for v in values)


def record(array, **form):
    stream = io.BytesIO()
    records.write_record(stream, array, **form)
    return b"u " + stream.getvalue()


def archive(parser):
    return lambda path: list(read_archives([path], parser))


def front_end(path):
    assert np.isfinite(warp_matrix(read_feature_conf(path, "mfcc").front_end, 0.9)).all()


FEATS = np.arange(20, dtype="f4").reshape(10, 2)
SEEDS = {
    "text model": (TUPLES_MODEL.encode(), models.read_model),
    "binary model": (TUPLES_MODEL.encode(), models.read_model, models.write_model),
    "ubm": (GMM.encode(), models.read_ubm),
    "text lvtln": (LVTLN.encode(), lvtln.read_lvtln),
    "binary lvtln": (LVTLN.encode(), lvtln.read_lvtln, lvtln.write_lvtln),
    "text posterior": (b"u [ 1 0.5 2 0.5 ] [ ] [ 3 1 ]\n", archive(posteriors.read_posterior)),
    "binary posterior": (
        b"u \0B" + cells(3, 2, 1, 0.5, 2, 0.5, 0, 1, 3, 1.0),
        archive(posteriors.read_posterior),
    ),
    "text gpost": (b"u 2 1 4 [ 0.5 0.5 ]\n0 \n", archive(posteriors.read_gauss_post)),
    "binary gpost": (
        b"u \0B" + cells(2, 1, 4) + records.array_bytes(np.ones(2)) + cells(0),
        archive(posteriors.read_gauss_post),
    ),
    "text alignment": (b"u 1 2 3\nv 4\n", archive(records.read_integers)),
    "gzipped alignment": (gzip.compress(b"u \0B" + cells(2, 7, 8), mtime=0), archive(records.read_integers)),
    "matrix": (record(FEATS[:2]), archive(records.read_matrix)),
    "text matrix": (record(FEATS[:2], text=True), archive(records.read_matrix)),
    "compressed": (record(FEATS, compress=True), archive(records.read_matrix)),
    "two-byte": (record(FEATS[:2], compress=True), archive(records.read_matrix)),
    "table": (b"a x\nb y z\n", read_table),
    "conf": (CONF.encode(), front_end),
}


@pytest.mark.parametrize("name", SEEDS)
@given(edits=EDITS)
def test_damaged_files(tmp_path, name, edits):
    (raw, read, *to_binary), path = SEEDS[name], tmp_path / "file"
    path.write_bytes(raw)
    whole = read(path)
    for write in to_binary:
        write(str(path), whole)
        raw = path.read_bytes()
    for place, length, new in edits:
        at = place % (len(raw) + 1)
        raw = raw[:at] + new + raw[at + length :]
    path.write_bytes(raw)
    with suppress(VtlnError):
        read(path)


@given(
    st.lists(
        st.sampled_from(["ark", "scp", ",", ":", "t", "p", "ns", "|", "-", " ", "a", "[", "]", "1", "²"])
    )
)
def test_specifiers_and_ranges(parts):
    text = "".join(parts)
    with suppress(VtlnError):
        assert specifiers.parse_rspecifier(text).filename == text.partition(":")[2].strip()
    with suppress(VtlnError):
        spec = specifiers.parse_wspecifier(text)
        assert (spec.ark, spec.scp) != (None, None)
    with suppress(VtlnError):
        assert specifiers.take_range(FEATS, text, name="u").size
