"""A cut's features, stored or computed, and checked against the front end that they are said to have."""


import numpy as np
from lhotse.cut import Cut

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.faults import blaming


def stored_features(cut: Cut) -> Array:
    with blaming(f"cannot load the features of cut {cut.id}"):
        feats = np.asarray(cut.load_features(), np.float32)
    if feats.ndim != 2:
        raise VtlnError(f"cut {cut.id} has features of several channels; split it with to_mono()")
    return feats
