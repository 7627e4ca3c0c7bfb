"""Reports on an estimate or an evaluation: HTML pages of charts, and tables for a terminal."""
