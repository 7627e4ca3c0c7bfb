"""The voices that ship with the package."""
