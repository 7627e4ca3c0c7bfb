"""Finding each speaker's warp and transform. `estimator.py` has the algorithm.

In shapes, N counts the speakers of a batch, W the warps of the grid, and T frames. D counts the columns of
the static features, M those of the model's features, and S the rows of a lifted transform (see
`targets/spaces.py`).
"""
