"""Corpora as they ship: a folder of audio, a manifest or one sound file.

Reading:
- folder_recordings.py finds the recordings and their speakers.
- origins.py says how to separate a speaker who seems to be several people.

Writing:
- warped_folder.py writes the same tree with warped audio. companions.py copies its other files, with new
  names from renaming.py and new times from retiming.py. unmoved_times.py sets aside those that cannot follow,
  and earlier_tree.py finds what a rerun removes.
- prepared_dir.py writes a Kaldi data directory that points to the corpus, with the speakers and transcripts
  from folder_tables.py.
"""
