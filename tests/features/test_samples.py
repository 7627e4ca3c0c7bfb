"""Sound that is read in blocks gives what the whole of it does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln import FrontEnd
from kaldi_vtln.features.blocks import with_margins
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.resampling import resample, resampled
from kaldi_vtln.features.samples import sample_file


@given(st.lists(st.integers(0, 40), max_size=8), st.integers(1, 30), st.integers(0, 20))
def test_margins_are_the_neighbouring_samples(sizes, size, margin):
    whole = np.arange(1.0, 1 + sum(sizes))
    stretches = list(with_margins(np.split(whole, np.cumsum(sizes, dtype=int)), size, margin))
    assert [each.start for each in stretches] == list(range(0, len(whole), size))
    for start, length, samples, sound in stretches:
        assert list(range(sound.start, sound.stop)) == np.flatnonzero(samples).tolist()
        assert length == min(size, len(whole) - start)
        np.testing.assert_array_equal(samples, np.pad(whole, margin)[start : start + length + 2 * margin])


@pytest.mark.parametrize("rate", [8000, 44100])
def test_resampling_in_blocks_is_resampling_the_whole(rate):
    whole = np.random.default_rng(0).standard_normal(600_001)
    found = np.concatenate(list(resampled(np.array_split(whole, 7), rate, 16000)))
    np.testing.assert_allclose(
        found, resample(whole, from_hz=rate, to_hz=16000, zero_crossings=32), atol=1e-9
    )


@pytest.mark.parametrize("length", [90, 250, 160 * 2048 + 85, 160 * 2049])
def test_unsnipped_frames_from_disk_are_kaldis(length):
    knf = pytest.importorskip("kaldi_native_fbank")
    samples = 1000 * np.random.default_rng(0).standard_normal(length).astype(np.float32)
    options = knf.FbankOptions()
    options.frame_opts.dither, options.frame_opts.snip_edges, options.mel_opts.num_bins = 0, False, 23
    kaldi = knf.OnlineFbank(options)
    kaldi.accept_waveform(16000, samples.tolist())
    kaldi.input_finished()
    with sample_file([samples]) as mono:
        found = Extractor(FrontEnd.fbank(), Framing(dither=0, snip_edges=False)).compute(mono)
    np.testing.assert_allclose(found, [kaldi.get_frame(n) for n in range(kaldi.num_frames_ready)], atol=2e-3)
