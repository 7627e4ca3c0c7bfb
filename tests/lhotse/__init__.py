"""Tests of `kaldi_vtln/lhotse/`."""
