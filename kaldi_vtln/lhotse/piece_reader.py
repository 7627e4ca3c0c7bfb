"""Reading the features of the pieces that were sampled, and no more of their cuts than those need."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import torch
from lhotse.audio import AudioLoadingError, AudioSource, DurationMismatchError
from lhotse.cut import Cut

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.cut_features import CutFeatures
from kaldi_vtln.lhotse.cut_sample import WINDOW_SECONDS, Piece
from kaldi_vtln.lhotse.frames import hop_samples
from kaldi_vtln.lhotse.kept_cuts import KeptCut
from kaldi_vtln.lhotse.tracks import tracks_of
from kaldi_vtln.speech.tally import BadUtterance

# These were chosen by hand.
_MARGIN_FRAMES = 10  # are read on each side of a piece, so that its frames are those of the whole cut
_CACHE_BYTES = 2**25  # of the latest features are kept, since a speaker is read twice; 17 minutes of 80 bins

_SEEKABLE_STORAGE = ("lilcom_chunky", "chunked_lilcom_hdf5", "numpy_hdf5")


class PieceReader:
    """This reads an utterance's features by its key, as a dataset asks.

    Args:
        pieces: Those of each utterance, in order.
        source: What gives the features of cuts.
        unpack: Turns a piece's `cut` into a cut.
    """

    def __init__(
        self, pieces: Mapping[str, Sequence[Piece]], source: CutFeatures, unpack: Callable[[KeptCut], Cut]
    ) -> None:
        self._pieces, self._source, self._unpack = pieces, source, unpack
        self._cache: dict[Hashable, tuple[int, Array]] = {}  # the first row and the features, oldest first
        self._cached_bytes, self._process = 0, os.getpid()

    def __call__(self, key: str) -> Array:
        if os.getpid() != self._process:
            torch.set_num_threads(1)  # or an extractor may hang in a fork
        runs = [np.zeros((0, self._source.front_end.dim), np.float32)]
        for piece in self._pieces[key]:
            if bounds := piece.runs:
                first, feats = self._feats_around(piece)
                runs += [feats[a - first : b - first] for a, b in zip(bounds[::2], bounds[1::2], strict=True)]
        return np.concatenate(runs)

    def forget(self) -> None:
        """Let go of the features that were kept."""
        self._cache, self._cached_bytes = {}, 0

    def _feats_around(self, piece: Piece) -> tuple[int, Array]:
        """Give features of a piece's cut that include the piece, and the cut's row at which they start."""
        whole = piece.cut if isinstance(piece.cut, (bytes, int)) else ("held", id(piece.cut))
        if found := self._cache.get(whole) or self._cache.get((whole, piece.runs)):
            return found
        cut = self._unpack(piece.cut)
        if cut.duration <= WINDOW_SECONDS or not _can_seek(cut):
            return self._kept(whole, 0, self._feats_of(cut))
        step = hop_samples(self._source.frame_shift(cut), cut.sampling_rate) / cut.sampling_rate
        first, end = max(piece.runs[0] - _MARGIN_FRAMES, 0), piece.runs[-1] + _MARGIN_FRAMES
        duration = min(end * step, cut.duration) - first * step
        part = cut.truncate(offset=first * step, duration=duration, preserve_id=True)
        return self._kept((whole, piece.runs), first, self._feats_of(part))

    def _feats_of(self, cut: Cut) -> Array:
        """Give a cut's features. Damaged audio makes a bad utterance, which is skipped as on every route.

        A file that is not there is still an error, or a worker that cannot see the corpus would give all its
        speakers a warp of 1.
        """
        try:
            return self._source.of_checked(cut)
        except VtlnError as error:
            is_of_audio = isinstance(error.__cause__, (AudioLoadingError, DurationMismatchError))
            if not (is_of_audio and all(map(_is_within_reach, sources := _audio_sources(cut)))):
                raise
            files = " or ".join(each.source for each in sources if each.type == "file") or f"cut {cut.id}"
            raise BadUtterance(f"{files} is damaged, or is shorter than the manifest says") from error

    def _kept(self, name: Hashable, first: int, feats: Array) -> tuple[int, Array]:
        """Put some features in the cache, and drop the oldest that no longer fit."""
        while self._cache and self._cached_bytes + feats.nbytes > _CACHE_BYTES:
            self._cached_bytes -= self._cache.pop(next(iter(self._cache)))[1].nbytes
        self._cache[name], self._cached_bytes = (first, feats), self._cached_bytes + feats.nbytes
        return first, feats


def _can_seek(cut: Cut) -> bool:
    """Say whether part of a cut is cheaper to read than the whole, and sounds as it does there.

    Audio from a command or a URL is read whole anyway, as are most kinds of stored features. In part of a
    mixture, lhotse would set the level of the noise by that part's speech alone.
    """
    if any(track.snr is not None for track in tracks_of(cut)):
        return False
    if cut.has_features:
        return all(track.cut.features.storage_type in _SEEKABLE_STORAGE for track in tracks_of(cut))
    return all(source.type in ("file", "memory") for source in _audio_sources(cut))


def _audio_sources(cut: Cut) -> list[AudioSource]:
    return [source for track in tracks_of(cut) for source in track.cut.recording.sources]


def _is_within_reach(source: AudioSource) -> bool:
    """Say whether a source's bytes can surely be had. A command or a URL may fail only for a while."""
    return source.type == "memory" or (source.type == "file" and os.access(source.source, os.R_OK))
