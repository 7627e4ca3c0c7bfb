"""Datasets of speakers, and the analysis that finds the speech in a speaker's frames."""
