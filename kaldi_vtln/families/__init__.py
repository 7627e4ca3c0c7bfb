"""A warp's matrices. `methods.py` names them."""
