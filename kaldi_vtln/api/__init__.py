"""The public names of the package. `kaldi_vtln` exports them."""
