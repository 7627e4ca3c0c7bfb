"""File formats. Nothing here knows what a warp is."""
