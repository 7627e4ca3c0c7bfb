"""Whole jobs: Kaldi's files in, estimation, files out. The command line is a thin layer over these."""
