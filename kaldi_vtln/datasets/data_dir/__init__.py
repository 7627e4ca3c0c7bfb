"""Kaldi's data directories.

Reading:
- stored_features.py reads one that has features, and finding_config.py finds the config that made them.
- stored_audio.py reads one that has only a `wav.scp`.

Writing:
- normalised_dir.py writes one of normalised features, which new_features.py makes.
- warped_data_dir.py writes one of warped audio, and retimed_tables.py moves its times if need be.
- copied_tables.py copies the other tables for both.
- synthetic_dir.py writes one of synthetic speakers.
- staged_dir.py puts one that a recipe stage has built in its place.
"""
