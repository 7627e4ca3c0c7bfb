"""The pages of charts, and the tables for a terminal."""
