"""A given warp, as a matrix on features or as a change to the sound itself."""
