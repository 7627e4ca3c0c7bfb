"""Plain functions and constants that tests share. Shared set-up is in the fixtures of `conftest.py`."""
