"""What folders and data directories of audio share: recordings, their features and their warps.

Reading: recordings.py describes the recordings, and computed_features.py makes a dataset of them.

Writing: apply_to_audio.py writes their normalised features, and warped_audio.py their warped audio.
"""
