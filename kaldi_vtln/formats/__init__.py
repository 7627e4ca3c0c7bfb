"""File formats: Kaldi's files, sound files, a corpus's annotations, and the package's own `.npz` files.

Nothing here knows what a warp is.
"""
