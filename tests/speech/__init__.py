"""Tests of `kaldi_vtln/speech/`."""
