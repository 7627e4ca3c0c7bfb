"""These are the parts of `compare_commits.py`: its inputs, its scenarios, and how results are compared."""
