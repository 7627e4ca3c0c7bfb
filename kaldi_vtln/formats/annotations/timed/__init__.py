"""Transcripts, tiers, labels and captions: formats that put words or speakers on a recording's clock."""

# By a file's suffix in lower case, or its whole name: the modules here whose `read` is tried, in order.
READERS: dict[str, tuple[str, ...]] = {}
