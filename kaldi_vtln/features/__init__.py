"""The front end: samples to features, CMVN, deltas and LDA, and which frames are speech."""
