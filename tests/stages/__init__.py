"""Tests of the shell scripts in local/, with real Kaldi."""
