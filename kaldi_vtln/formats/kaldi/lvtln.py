"""Kaldi's `final.lvtln`: one matrix for each of a list of warps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.formats.kaldi.records import array_bytes, integer_bytes, read_matrix, real_bytes
from kaldi_vtln.formats.kaldi.scanner import scan_object
from kaldi_vtln.formats.kaldi.streams import open_output


@dataclass(frozen=True)
class LinearVtln:
    """Kaldi's `LinearVtln`: a matrix and its log-determinant for each of W warps."""

    matrices: Array  # `(W, M, M)`, for the model's features
    logdets: Array  # `(W,)`
    warps: Array  # `(W,)`
    default_class: int  # the index of the warp for a speaker who has no frames


def read_lvtln(rxfilename: str | Path) -> LinearVtln:
    """Read and check a `final.lvtln`, binary or text."""
    with scan_object(rxfilename) as scanner:
        scanner.expect("<LinearVtln>")
        matrices, logdets, warps = [], [], []
        for _ in range(scanner.count()):
            scanner.expect("<A>")
            matrices.append(read_matrix(scanner))
            scanner.expect("<logdet>")
            logdets.append(scanner.real())
            scanner.expect("<warp>")
            warps.append(scanner.real())
        default_class = min((len(warps) + 1) // 2, len(warps) - 1)  # Kaldi's guess for files that lack one
        if scanner.expect("<DefaultClass>", "</LinearVtln>") == "<DefaultClass>":
            default_class = scanner.integer()
            scanner.expect("</LinearVtln>")
        if not 0 <= default_class < len(warps):
            raise scanner.error("corrupt: its default class is not one of its classes")
        dim = len(matrices[0])
        if not dim or any(matrix.shape != (dim, dim) for matrix in matrices):
            raise scanner.error("corrupt: its matrices are not square and of one size")
        with np.errstate(invalid="ignore"):
            lvtln = LinearVtln(np.array(matrices, float), np.array(logdets), np.array(warps), default_class)
        if not all((np.abs(part) < 1e9).all() for part in (lvtln.matrices, lvtln.logdets, lvtln.warps)):
            raise scanner.error("corrupt: it holds a value that is huge or not a number")
        return lvtln


def write_lvtln(wxfilename: str, lvtln: LinearVtln) -> None:
    """Write a `final.lvtln` in Kaldi's binary form."""
    with open_output(wxfilename) as stream:
        stream.write(b"\0B<LinearVtln> " + integer_bytes(len(lvtln.warps)))
        for matrix, logdet, warp in zip(lvtln.matrices, lvtln.logdets, lvtln.warps, strict=True):
            stream.write(b"<A> " + array_bytes(matrix))
            stream.write(b"<logdet> " + real_bytes(logdet) + b"<warp> " + real_bytes(warp))
        stream.write(b"<DefaultClass> " + integer_bytes(lvtln.default_class) + b"</LinearVtln> ")
