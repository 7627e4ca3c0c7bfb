"""Finding each speaker's warp and transform. `estimator.py` has the algorithm."""
