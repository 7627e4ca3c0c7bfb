"""The directory of warps and transforms that `estimate` and `train` write."""
