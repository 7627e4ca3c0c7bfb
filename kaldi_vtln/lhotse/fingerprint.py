"""Fingerprints, which tell a copy of normalised features from features that were computed again.

A fingerprint holds a few values from before and after normalisation. A copy may be compressed, and may be any
stretch of the frames, so a checksum would not do.
"""

import base64

import numpy as np

from kaldi_vtln.arrays import Array

# No measurement is recorded for any of these. The first three say which values a fingerprint holds, so a
# change to them would spoil the fingerprints in existing manifests.
_COLUMNS = 8  # columns that are probed
_MAX_PROBES = 16  # frames that are probed, at most
_MIN_SPACING = 25  # frames from one probe to the next, at least
_SLACK = 2  # frames that lhotse may repeat at the end of a copy
_MAX_ERROR = 0.02  # the mean squared error that compression may cause, as a share of each column's variance
_MIN_VARIANCE = 1.0  # the floor on that variance, in the features' units squared


def _probed_rows(num_frames: int) -> range:
    """Choose the evenly spaced frames whose values a fingerprint holds."""
    spacing = max(_MIN_SPACING, -(-num_frames // _MAX_PROBES))
    return range(min(spacing, num_frames) // 2, num_frames, spacing)


def _probed_columns(feats: Array) -> Array:
    """Take evenly spaced columns of some features, away from the first and the last."""
    return feats[:, np.linspace(0, feats.shape[1] - 1, _COLUMNS + 2)[1:-1].round().astype(int)]


def fingerprint(plain: Array, normalised: Array) -> str:
    """Make the fingerprint of features `(T, D)`, from their values before and after normalisation.

    It is a string of T, D, and the probed values of both as float16 in base64.
    """
    rows = _probed_rows(len(plain))
    values = np.stack([_probed_columns(feats[rows]) for feats in (plain, normalised)]).astype("<f2")
    return f"{len(plain)} {plain.shape[1]} {base64.b64encode(values.tobytes()).decode()}"


def rules_out(text: str, feats: Array) -> bool:
    """Say whether the fingerprint `text` shows that `feats` are no stretch of the normalised features.

    A stretch that is so short that it could lie between the probes is never ruled out.
    """
    try:
        frames, columns, encoded = text.split(" ")
        num_frames, dim, rows = int(frames), int(columns), _probed_rows(int(frames))
        probes = np.frombuffer(base64.b64decode(encoded), "<f2").reshape(2, len(rows), _COLUMNS)
    except ValueError:  # a fingerprint that cannot be read still counts as a mark
        return False
    if feats.shape[1] != dim or len(feats) > num_frames + _SLACK:
        return True
    if len(feats) <= _SLACK:
        return False
    values = _probed_columns(feats[:num_frames]).astype(float)
    variance = np.maximum(values.var(0), _MIN_VARIANCE)
    starts = np.arange(min(num_frames - len(values) + _SLACK, num_frames) + 1)  # where the stretch may begin
    errors, counts = np.zeros((2, len(starts))), np.zeros(len(starts))
    for index, row in enumerate(rows):
        covering = starts[(starts <= row) & (row - starts < len(values))]
        errors[:, covering] += ((values[row - covering] - probes[:, index, None]) ** 2 / variance).mean(2)
        counts[covering] += 1
    if not counts.all():
        return False
    from_plain, from_normalised = (errors / counts).min(1)
    return bool(from_normalised > _MAX_ERROR or from_plain < from_normalised / 2)
