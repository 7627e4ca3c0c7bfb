"""Tests of `kaldi_vtln/training/`."""
