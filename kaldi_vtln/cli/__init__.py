"""The `kaldi-vtln` program."""
