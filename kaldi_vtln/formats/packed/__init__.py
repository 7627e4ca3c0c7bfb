"""Shards, which are files that hold many recordings: Hugging Face's Parquet, and WebDataset's tar files.

shard.py says what both kinds offer, shard_files.py opens one, and sound_store.py reads their
sounds in any order. shard_table.py reads what shards say of their recordings as a table.
"""
