"""Speakers and their utterances, read on demand and checked on the way."""
