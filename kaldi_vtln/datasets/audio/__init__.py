"""What folders and data directories of audio share: recordings, their features and their warps."""
