"""`kaldi-vtln report`: an output directory as one HTML page. docs/report.md describes it."""
