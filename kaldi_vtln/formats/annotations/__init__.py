"""The files that come with a corpus and say who speaks, where, and what they say."""
