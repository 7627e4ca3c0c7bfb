"""Kaldi's `Posterior` and `GaussPost` records, which kaldiio lacks."""

import struct

import numpy as np

from kaldi_vtln.arrays import Array, ranges
from kaldi_vtln.formats.kaldi.records import CELL, parse_numbers, read_vector
from kaldi_vtln.formats.kaldi.scanner import Scanner

# The number of entries on each frame `(T,)`; then each entry's id `(E,)` and its weight `(E,)`.
Posterior = tuple[Array, Array, Array]
# The number of entries on each frame `(T,)`; each entry's pdf `(E,)` and number of Gaussians `(E,)`; and the
# Gaussians' weights, entry after entry.
GaussPost = tuple[Array, Array, Array, Array]

_GAUSS_ENTRY = struct.Struct("<bi3sbi")  # a binary pdf, and the header of its vector of weights


def _finite(scanner: Scanner, weights: Array) -> Array:
    """Convert weights to float32, and refuse any that is not finite."""
    with np.errstate(all="ignore"):
        weights = weights.astype(np.float32)
    if not np.isfinite(weights).all():
        raise scanner.error("corrupt: a posterior is not a finite number")
    return weights


def _binary_posterior(scanner: Scanner) -> Posterior:
    """Read the binary form of a `Posterior`."""
    # Every value is a cell of five bytes, but where a frame starts depends on the frames before it. So the
    # walk over frames is a Python loop. It takes only the cells that it knows must exist.
    num_frames = scanner.count()
    cells, counts, heads, at = bytearray(), [], [], 0
    for frame in range(num_frames):
        if 5 * at >= len(cells):
            cells += scanner.take(5 * (at + num_frames - frame) - len(cells))
        count = int.from_bytes(cells[5 * at + 1 : 5 * at + 5], "little")
        counts.append(count)
        heads.append(at)
        at += 1 + 2 * count
        if count > 255:
            scanner.checked_size(at)
    cells += scanner.take(5 * at - len(cells))
    table = np.frombuffer(cells, CELL)
    if (table["size"] != 4).any():
        raise scanner.error("corrupt, or not a posterior with single-precision weights")
    pairs = np.delete(table["value"], heads).reshape(-1, 2)
    return np.array(counts, np.intp), pairs[:, 0].astype(np.intp), _finite(scanner, pairs[:, 1].view("<f4"))


def read_posterior(scanner: Scanner) -> Posterior:
    """Read one utterance's `Posterior`, binary or text, as `lattice-to-post` writes it."""
    if scanner.binary:
        return _binary_posterior(scanner)
    *groups, after = scanner.until(b"\n", or_eof=True).split(b"]")
    frames = [group.replace(b"[", b"[ ").split() for group in groups]
    if after.strip() or any(frame[:1] != [b"["] or len(frame) % 2 == 0 for frame in frames):
        raise scanner.error("truncated, or not a posterior such as [ 12 0.6 7 0.4 ] [ 12 1 ]")
    ids, weights = parse_numbers(scanner, [word for frame in frames for word in frame[1:]]).reshape(-1, 2).T
    if not ((np.abs(ids) < 2**31) & (ids == np.floor(ids))).all():
        raise scanner.error("corrupt: an id in a posterior is not an integer")
    counts = np.array([len(frame) // 2 for frame in frames], np.intp)
    return counts, ids.astype(np.intp), _finite(scanner, weights)


def _gauss_entry(scanner: Scanner) -> tuple[int, bytes]:
    """Read one entry of a `GaussPost`: a pdf, and its Gaussians' weights as float32 bytes."""
    if scanner.binary and (head := scanner.peek(_GAUSS_ENTRY.size))[5:9] == b"FV \4" and head[0] == 4:
        _, pdf, _, _, size = _GAUSS_ENTRY.unpack(scanner.take(_GAUSS_ENTRY.size))
        return pdf, scanner.take(4 * scanner.checked_size(size))
    return scanner.integer(), _finite(scanner, read_vector(scanner)).tobytes()


def read_gauss_post(scanner: Scanner) -> GaussPost:
    """Read one utterance's `GaussPost`, binary or text, as `gmm-post-to-gpost` writes it."""
    # Where an entry starts depends on the sizes of all those before it, so this walk is a Python loop too.
    counts, entries = [], []
    for _ in range(scanner.count()):
        counts.append(scanner.count())
        entries += [_gauss_entry(scanner) for _ in range(counts[-1])]
    return (
        np.array(counts, np.intp),
        np.array([pdf for pdf, _ in entries], np.intp),
        np.array([len(weights) // 4 for _, weights in entries], np.intp),
        _finite(scanner, np.frombuffer(b"".join(weights for _, weights in entries), "<f4")),
    )


def frame_of_entry(counts: Array) -> Array:
    """Give the frame `(E,)` of each entry of a posterior, from the number of entries on each frame."""
    return np.repeat(np.arange(len(counts)), counts)


def by_gaussian(post: GaussPost, first_gaussian: Array) -> tuple[Array, Array] | None:
    """Give the frame of each weight of a `GaussPost`, and its Gaussian's index in the whole model.

    `first_gaussian` is that of `Mixtures`. The result is None if the entries do not fit that model.
    """
    counts, pdfs, sizes, _ = post
    if ((pdfs < 0) | (pdfs >= len(first_gaussian) - 1)).any() or (
        np.diff(first_gaussian)[pdfs] != sizes
    ).any():
        return None
    return np.repeat(frame_of_entry(counts), sizes), ranges(first_gaussian[pdfs], sizes)
