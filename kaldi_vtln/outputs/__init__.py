"""New data that a command writes."""
