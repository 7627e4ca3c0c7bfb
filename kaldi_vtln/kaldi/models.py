"""Kaldi's GMM files: `final.mdl` and `final.dubm`, binary or text."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array, starts_of
from kaldi_vtln.kaldi.records import array_bytes, integer_bytes, read_matrix, read_vector
from kaldi_vtln.kaldi.scanner import Scanner, scan_object
from kaldi_vtln.kaldi.streams import open_output
from kaldi_vtln.kaldi.transitions import TransitionModel, read_transition_model, transition_model_bytes


@dataclass(frozen=True)
class Mixtures:
    """Diagonal Gaussians, pdf after pdf: weights `(G,)`, means and variances `(G, D)`.

    Those of pdf p run from `first_gaussian[p]` to `first_gaussian[p + 1]`. A UBM is one pdf.
    """

    weights: Array
    means: Array
    variances: Array
    first_gaussian: Array


@dataclass(frozen=True)
class AcousticModel:
    transitions: TransitionModel
    mixtures: Mixtures


def _read_mixtures(scanner: Scanner, num_pdfs: int) -> Mixtures:
    weights, scaled_means, precisions = [], [], []
    for _ in range(num_pdfs):
        scanner.expect("<DiagGMM>", "<DiagGMMBegin>")
        if scanner.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
            read_vector(scanner)
            scanner.expect("<WEIGHTS>")
        weights.append(read_vector(scanner))
        scanner.expect("<MEANS_INVVARS>")
        scaled_means.append(read_matrix(scanner))
        scanner.expect("<INV_VARS>")
        precisions.append(read_matrix(scanner))
        scanner.expect("</DiagGMM>", "<DiagGMMEnd>")
        shape = (len(weights[-1]), precisions[0].shape[1])
        if not all(shape) or scaled_means[-1].shape != shape or precisions[-1].shape != shape:
            raise scanner.error("corrupt: the sizes of a mixture's weights, means and variances differ")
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
    with scan_object(rxfilename) as scanner:
        return _read_mixtures(scanner, 1)


def read_model(rxfilename: str | Path) -> AcousticModel:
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
    """In binary form."""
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
