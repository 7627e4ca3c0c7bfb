"""Tests of `kaldi_vtln/evaluation/`."""
