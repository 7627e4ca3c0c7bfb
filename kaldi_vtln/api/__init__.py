"""The Python interface, on arrays. `kaldi_vtln` exports it."""
