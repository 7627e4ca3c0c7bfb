"""Other ways to choose the warp than by its likelihood. `choices.py` names them."""
