"""Tests of `kaldi_vtln/datasets/`."""
