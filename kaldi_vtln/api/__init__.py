"""References and transforms, and their files. `kaldi_vtln` exports the public names."""
