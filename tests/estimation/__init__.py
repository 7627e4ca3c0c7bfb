"""Tests of `kaldi_vtln/estimation/`."""
