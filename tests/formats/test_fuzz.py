"""Damaged files either parse or raise VtlnError. FUZZ_EXAMPLES=5000 searches harder."""

import gzip
import io
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi import lvtln, models, posteriors, records, specifiers
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.formats.kaldi.tables import read_archives
from kaldi_vtln.formats.kaldi.text import read_table
from tests.support.constants import GMM, TUPLES_MODEL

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


@pytest.mark.slow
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
def test_garbled_specifiers_and_ranges(parts):
    text = "".join(parts)
    with suppress(VtlnError):
        assert specifiers.parse_rspecifier(text).filename == text.partition(":")[2].strip()
    with suppress(VtlnError):
        spec = specifiers.parse_wspecifier(text)
        assert (spec.ark, spec.scp) != (None, None)
    with suppress(VtlnError):
        assert specifiers.take_range(FEATS, text, name="u").size


@given(
    kind=st.sampled_from(["ark", "scp"]),
    name=st.sampled_from(["a", "-", "a b.ark", "a:12", "a,b", "gunzip -c a.gz |", "²"]),
    order=st.lists(st.sampled_from(["s", "ns"]), max_size=2),
    strictness=st.lists(st.sampled_from(["p", "np"]), max_size=2),
    form=st.lists(st.sampled_from(["t", "b"]), max_size=2),
    rows=st.lists(st.integers(0, 9), min_size=2, max_size=2).map(sorted),
    columns=st.sampled_from([(0, 0), (0, 1), (1, 1)]),
)
def test_specifiers_and_ranges(kind, name, order, strictness, form, rows, columns):
    """Whatever is well formed is taken, and of two flags the last one counts."""
    read = specifiers.parse_rspecifier(f"{','.join([*order, kind, *strictness, *form])}:{name}")
    assert (read.filename, read.is_scp) == (name, kind == "scp")
    assert (read.is_sorted, read.permissive) == (order[-1:] == ["s"], strictness[-1:] == ["p"])

    write = specifiers.parse_wspecifier(f"{','.join([kind, *form])}:{name}")
    assert (write.ark, write.scp) == ((name, None) if kind == "ark" else (None, name))
    assert write.text == (form[-1:] == ["t"])
    both = specifiers.parse_wspecifier(f"{','.join(['ark', *form, 'scp'])}:x.ark,{name}")
    assert (both.ark, both.scp, both.text) == ("x.ark", name, write.text)

    (top, bottom), (left, right) = rows, columns
    for spans, expected in {
        f"{top}:{bottom}": FEATS[top : bottom + 1],
        f"{top}:{bottom},{left}:{right}": FEATS[top : bottom + 1, left : right + 1],
        f":,{left}:{right}": FEATS[:, left : right + 1],
        f"{top}:12": FEATS[top:],  # Kaldi lets the rows overshoot a little
    }.items():
        assert specifiers.split_range(f"{name}[{spans}]") == (name, spans)
        assert np.array_equal(specifiers.take_range(FEATS, spans, name="u"), expected)
    for spans in (f"{bottom + 1}:{top}", f"{top}:13", f":,{left}:2", f"{top}"):
        with pytest.raises(VtlnError, match="range"):
            specifiers.take_range(FEATS, spans, name="u")
    for parse in (specifiers.parse_rspecifier, specifiers.parse_wspecifier):
        for text in (name, f"{kind},x:{name}", f"scp,ark:{name},{name}"):
            with pytest.raises(VtlnError, match="specifier"):
                parse(text)
