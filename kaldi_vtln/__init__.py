"""Vocal tract length normalisation as a matrix on stored features."""

__version__ = "0.1.0"
