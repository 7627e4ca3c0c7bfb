"""Sound files, which are read and written through libsndfile and FFmpeg."""
