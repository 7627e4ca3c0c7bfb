"""Samples: sound files, their features, and the warp of the sound itself."""
