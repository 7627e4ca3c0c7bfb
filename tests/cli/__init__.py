"""Tests of `kaldi_vtln/cli/`."""
