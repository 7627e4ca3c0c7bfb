"""Tests of `kaldi_vtln/features/`."""
