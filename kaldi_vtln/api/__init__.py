"""The Python interface, which works on numpy arrays. `kaldi_vtln` exports its public names."""
