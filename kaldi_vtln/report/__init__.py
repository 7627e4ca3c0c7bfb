"""`kaldi-vtln report`: an output directory as one HTML page. docs/files.md describes it."""
