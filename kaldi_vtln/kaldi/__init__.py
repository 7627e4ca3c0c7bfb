"""Kaldi's files and conventions, with no Kaldi binaries. Knows formats, not the maths."""
