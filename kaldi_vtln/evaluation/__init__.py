"""Measuring what VTLN does for a recogniser that is a black box, and finding the tuning that helps most."""
