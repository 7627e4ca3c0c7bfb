"""Tests of `kaldi_vtln/warp/`."""
