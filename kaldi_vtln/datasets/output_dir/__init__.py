"""The directory of warps and transforms that `estimate` and `train` write.

writer.py writes it. reader.py reads it, with the user's corrections that edited_warps.py finds.
"""
