"""The tests. They are a package so that a folder such as `lhotse/` hides no library of that name."""
