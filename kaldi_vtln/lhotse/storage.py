"""Reading stored features through lhotse, safely in threads and forked workers too."""

import os
import threading
from contextlib import nullcontext

import numpy as np
from lhotse import Features
from lhotse.cut import Cut
from lhotse.features.io import close_cached_file_handles

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.faults import blaming
from kaldi_vtln.lhotse.held_data import with_data
from kaldi_vtln.lhotse.tracks import tracks_of

# lhotse keeps Kaldi and HDF5 files open once it has read them. Forks, ours or a DataLoader's, would share one
# file offset, so one could read from the place that another had moved it to.
os.register_at_fork(after_in_child=close_cached_file_handles)

# Threads share lhotse's one reader of each Kaldi scp file. It gives a view of its own buffer, which the next
# read overwrites, so they must take turns. A fork waits its turn too, or it could inherit the lock held.
_KALDI_LOCK = threading.Lock()
os.register_at_fork(
    before=_KALDI_LOCK.acquire, after_in_parent=_KALDI_LOCK.release, after_in_child=_KALDI_LOCK.release
)


def stored_features(cut: Cut) -> Array:
    """Load a cut's stored features as float32 `(T, D)`, or raise a `VtlnError` that names the cut."""
    if isinstance(features := getattr(cut, "features", None), Features) and features.is_placeholder:
        raise VtlnError(f"the features of cut {cut.id} are in a Shar archive; give the whole Shar directory")
    with (
        blaming(f"cannot load the features of cut {cut.id}"),
        _KALDI_LOCK if _reads_scp(cut) else nullcontext(),
    ):
        feats = np.asarray(with_data(cut).load_features(), np.float32)
    if feats.ndim != 2:
        raise VtlnError(f"cut {cut.id} has features of several channels; split it with to_mono()")
    return feats


def _reads_scp(cut: Cut) -> bool:
    """Say whether any of a cut's features are read through a Kaldi scp file."""
    stored = (track.cut.features for track in tracks_of(cut) if track.cut.has_features)
    return any(each.storage_type == "kaldiio" and not is_imported(each) for each in stored)


def is_imported(features: Features) -> bool:
    """Say whether stored features come from `lhotse kaldi import`.

    Those point into an archive, whereas the features of lhotse's `KaldiWriter` point to its scp file.
    """
    return features.storage_type == "kaldiio" and not str(features.storage_path).endswith(".scp")
