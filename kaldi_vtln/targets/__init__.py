"""What speakers are normalised towards: a built-in voice, a trained reference or a Kaldi model."""
