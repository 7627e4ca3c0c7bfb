"""Tests of the whole project: its layout, manual and wheel, and the files of earlier releases."""
