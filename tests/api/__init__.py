"""Tests of `kaldi_vtln/api/`."""
