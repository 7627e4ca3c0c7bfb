"""Tests of `kaldi_vtln/targets/`."""
