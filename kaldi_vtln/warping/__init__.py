"""Frequency warps as matrices, and the signal processing behind them. Knows arrays only."""
