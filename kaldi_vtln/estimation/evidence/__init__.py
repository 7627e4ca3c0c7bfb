"""The sources of evidence, each of which scores every warp. `sources.py` lists them."""
