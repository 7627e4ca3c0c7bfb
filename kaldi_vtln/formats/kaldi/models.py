"""Kaldi's GMM files: `final.mdl` and `final.dubm`, binary or text."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array, starts_of
from kaldi_vtln.formats.kaldi.records import array_bytes, integer_bytes, read_matrix, read_vector
from kaldi_vtln.formats.kaldi.scanner import Scanner, scan_object
from kaldi_vtln.formats.kaldi.streams import open_output
from kaldi_vtln.formats.kaldi.transitions import (
    TransitionModel,
    read_transition_model,
    transition_model_bytes,
)

_USUAL_START = b"<DiagGMM> <GCONSTS> "


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The diagonal Gaussians of all P pdfs of a model, one pdf after another. A UBM is one pdf.

    Those of pdf p run from `first_gaussian[p]` up to `first_gaussian[p + 1]`.
    """

    weights: Array  # `(G,)`
    means: Array  # `(G, M)`
    variances: Array  # `(G, M)`
    first_gaussian: Array  # `(P + 1,)`


@dataclass(frozen=True)
class AcousticModel:
    """The contents of a GMM system's `final.mdl`."""

    transitions: TransitionModel
    mixtures: Mixtures


@lru_cache(256)
def _usual_layout(size: int, dim: int) -> struct.Struct:
    """Describe a mixture of `size` Gaussians as Kaldi writes it in binary: headers and arrays by turns."""
    headers = _usual_headers(size, dim)
    lengths = (4 * size, 4 * size, 4 * size * dim, 4 * size * dim, 0)
    return struct.Struct(
        "".join(f"{len(header)}s{length}s" for header, length in zip(headers, lengths, strict=True))
    )


@lru_cache(256)
def _usual_headers(size: int, dim: int) -> tuple[bytes, ...]:
    """Give the bytes that stand before, between and after the four arrays of a binary mixture."""
    vector = b"FV " + integer_bytes(size)
    matrix = b"FM " + integer_bytes(size) + integer_bytes(dim)
    return (
        _USUAL_START + vector,
        b"<WEIGHTS> " + vector,
        b"<MEANS_INVVARS> " + matrix,
        b"<INV_VARS> " + matrix,
        b"</DiagGMM> ",
    )


def _read_usual_mixture(scanner: Scanner, dim: int) -> tuple[Array, Array, Array] | None:
    """Read a binary mixture in one step, or read nothing and give None if its layout is unusual.

    The result is that of `_read_mixture`. Reading a whole model token by token took a fifth of a run.
    """
    size = int.from_bytes(scanner.peek(len(_USUAL_START) + 8)[-4:], "little")
    if not (scanner.binary and 0 < size * dim < 2**20):
        return None
    layout = _usual_layout(size, dim)
    parts = layout.unpack(scanner.peek(layout.size).ljust(layout.size))
    if parts[::2] != _usual_headers(size, dim):
        return None
    scanner.take(layout.size)
    return (
        np.frombuffer(parts[3], "<f4"),
        np.ndarray((size, dim), "<f4", parts[5]),
        np.ndarray((size, dim), "<f4", parts[7]),
    )


def _read_mixture(scanner: Scanner) -> tuple[Array, Array, Array]:
    """Read one `DiagGmm` token by token, as its weights, means times precisions, and precisions."""
    scanner.expect("<DiagGMM>", "<DiagGMMBegin>")
    if scanner.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        read_vector(scanner)
        scanner.expect("<WEIGHTS>")
    weights = read_vector(scanner)
    scanner.expect("<MEANS_INVVARS>")
    scaled_means = read_matrix(scanner)
    scanner.expect("<INV_VARS>")
    precisions = read_matrix(scanner)
    scanner.expect("</DiagGMM>", "<DiagGMMEnd>")
    return weights, scaled_means, precisions


def _read_mixtures(scanner: Scanner, num_pdfs: int) -> Mixtures:
    """Read the mixtures of so many pdfs, and check their sizes and values."""
    pdfs = [_read_mixture(scanner)]
    dim = pdfs[0][1].shape[1]
    pdfs += [_read_usual_mixture(scanner, dim) or _read_mixture(scanner) for _ in range(num_pdfs - 1)]
    if not dim or any(not len(w) or m.shape != (len(w), dim) or p.shape != m.shape for w, m, p in pdfs):
        raise scanner.error("corrupt: the sizes of a mixture's weights, means and variances differ")
    weights, scaled_means, precisions = zip(*pdfs, strict=True)
    first = starts_of([len(pdf) for pdf in weights])
    with np.errstate(all="ignore"):
        weight, scaled, precision = (
            np.concatenate(p, dtype=float) for p in (weights, scaled_means, precisions)
        )
        mixtures = Mixtures(weight, scaled / precision, 1 / precision, first)
        sane = (
            (weight >= 0).all()
            and (np.abs(np.add.reduceat(weight, first[:-1]) - 0.5) < 1e6).all()
            and (np.add.reduceat(weight, first[:-1]) > 0).all()
            and ((precision > 1e-15) & (precision < 1e15) & (np.abs(mixtures.means) < 1e9)).all()
        )
    if not sane:
        raise scanner.error("corrupt: a weight, mean or variance is negative, huge or not a number")
    return mixtures


def read_ubm(rxfilename: str | Path) -> Mixtures:
    """Read a diagonal UBM, such as `final.dubm`."""
    with scan_object(rxfilename) as scanner:
        return _read_mixtures(scanner, 1)


def read_model(rxfilename: str | Path) -> AcousticModel:
    """Read a diagonal GMM acoustic model, such as `final.mdl`. A neural model is an error."""
    with scan_object(rxfilename) as scanner:
        transitions = read_transition_model(scanner)
        token = scanner.token()
        if token.startswith("<Nnet"):
            raise scanner.error(
                "a neural model, which has no Gaussians to normalise towards; use the GMM system that "
                "aligned its data, or a reference from `kaldi-vtln train`"
            )
        if token != "<DIMENSION>":
            raise scanner.error(f"corrupt, or not a diagonal GMM model: found {token[:30]!a}")
        dim = scanner.count()
        scanner.expect("<NUMPDFS>")
        num_pdfs = scanner.count()
        if transitions.pdf.max() >= num_pdfs:
            raise scanner.error("corrupt: its transitions name more pdfs than it has")
        mixtures = _read_mixtures(scanner, num_pdfs)
        if mixtures.means.shape[1] != dim:
            raise scanner.error("corrupt: its Gaussians do not have the dimension that it states")
        return AcousticModel(transitions, mixtures)


def write_model(wxfilename: str, model: AcousticModel) -> None:
    """Write an acoustic model in Kaldi's binary form, with its Gaussians' constants computed anew."""
    gmm = model.mixtures
    precisions = 1 / gmm.variances
    with np.errstate(divide="ignore"):
        constants = np.log(gmm.weights) - 0.5 * (
            np.log(2 * np.pi / precisions) + gmm.means**2 * precisions
        ).sum(1)
    parts = {
        b"<GCONSTS> ": constants,
        b"<WEIGHTS> ": gmm.weights,
        b"<MEANS_INVVARS> ": gmm.means * precisions,
        b"<INV_VARS> ": precisions,
    }
    with open_output(wxfilename) as stream:
        stream.write(b"\0B" + transition_model_bytes(model.transitions))
        stream.write(b"<DIMENSION> " + integer_bytes(gmm.means.shape[1]))
        stream.write(b"<NUMPDFS> " + integer_bytes(len(gmm.first_gaussian) - 1))
        for start, end in zip(gmm.first_gaussian[:-1], gmm.first_gaussian[1:], strict=True):
            body = b"".join(token + array_bytes(values[start:end]) for token, values in parts.items())
            stream.write(b"<DiagGMM> " + body + b"</DiagGMM> ")
