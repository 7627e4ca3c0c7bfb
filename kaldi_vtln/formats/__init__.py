"""File formats: Kaldi's files, sound files, shards, annotations, and the package's own `.npz` files.

Nothing here knows what a warp is.
"""
