"""Features from sound that is still arriving, at any sample rate."""

from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.extraction import Extractor, fine_features
from kaldi_vtln.features.resampling import block_and_margin, resampled_block
from kaldi_vtln.features.samples import one_channel

_BLOCK_SECONDS = 0.25  # of sound that are worked on together; chosen by hand, as less only costs more


class LiveFeatures:
    """This computes the frames that an extractor would give for the whole sound, a block at a time.

    Args:
        extractor: What makes the features. A stream has no ends to mirror, and no mean to subtract.
        rate: The sample rate of the sound, in Hz.
        channels: How many it has. They are mixed.
    """

    def __init__(self, extractor: Extractor, rate: int, channels: int) -> None:
        self._extractor = replace(extractor, framing=replace(extractor.framing, snip_edges=True))
        self._rates = rate, round(extractor.front_end.sample_rate_hz)
        self._size, self._margin = block_and_margin(*self._rates, round(_BLOCK_SECONDS * rate))
        self._held = np.zeros((self._margin, channels))  # a margin, and then the samples of the next block
        self._unframed = np.zeros(0)  # at the extractor's rate, from the start of the next frame

    @property
    def samples_due(self) -> int:
        """The number of samples that would complete the next block."""
        return self._size + 2 * self._margin - len(self._held)

    def accept(self, samples: Array) -> list[Array]:
        """Take samples `(N, channels)`, and give the blocks of frames that they complete.

        A frame has the columns of the front end, and then those of `FrontEnd.finer`.
        """
        held, blocks = np.concatenate([self._held, samples]), []
        while len(held) >= self._size + 2 * self._margin:
            blocks += self._frames(held[: self._size + 2 * self._margin])
            held = held[self._size :]
        self._held = held if held.base is None else held.copy()  # a view would keep a long chunk in memory
        return blocks

    def finish(self) -> list[Array]:
        """Give the frames of the samples that are held back, as the end of a sound. Another may follow."""
        blocks = []
        if len(self._held) > self._margin:
            blocks = self._frames(np.pad(self._held, ((0, self._margin), (0, 0))))
        self._held, self._unframed = np.zeros_like(self._held[: self._margin]), np.zeros(0)
        return blocks

    def _frames(self, block: Array) -> list[Array]:
        """Compute the frames that end in a block of samples, which has a margin to each side."""
        mono, (rate, wanted), margin = one_channel(block, None), self._rates, self._margin
        mono = mono[margin:-margin] if rate == wanted else resampled_block(mono, margin, rate, wanted)
        samples, extractor = np.concatenate([self._unframed, mono]), self._extractor
        self._unframed = samples[extractor.num_frames(len(samples)) * extractor.shift :]
        blocks = extractor.blocks(samples, with_fine=True)
        return [np.hstack([feats, fine_features(fine)[:]]) for feats, fine in blocks]
