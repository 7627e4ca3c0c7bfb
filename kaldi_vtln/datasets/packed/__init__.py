"""A corpus in shards: Parquet with the audio inside, or WebDataset's tar files.

Reading: packed_rows.py names and opens the rows, packed_speakers.py finds who speaks in them, and
packed_recordings.py makes them a dataset.

Writing: warped_shards.py writes the same shards with warped audio, and row_changes.py brings what they say of
it up to date.
"""
