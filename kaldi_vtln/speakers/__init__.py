"""Who speaks where in a corpus as it ships: from its paths, its tables, or turns beside its recordings."""
