"""Tests of `kaldi_vtln/formats/`."""
