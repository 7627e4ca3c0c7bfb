"""Corpora as they ship: a folder of audio, a manifest or one sound file."""
