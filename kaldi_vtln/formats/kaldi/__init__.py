"""Kaldi's files: tables, models, configs and data directories."""
