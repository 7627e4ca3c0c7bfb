"""Targets, statistics, searches and training. Knows arrays and warping, not files."""
