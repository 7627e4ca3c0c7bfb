"""The kinds of dataset that the commands take, each with its reader beside its writer.

- data_dir/ reads and writes Kaldi's data directories.
- folder/ reads and writes a corpus as it ships.
- packed/ does the same for a corpus in Parquet or tar shards.
- audio/ has what those share when they hold recordings, and find_recordings.py reads those of any.
- output_dir/ reads and writes the warps and transforms of an estimate.

request.py has the options that say how to read a dataset. alignments.py and vowels.py read the labels of its
frames.
"""
