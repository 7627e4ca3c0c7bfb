"""Kaldi's data directories."""
