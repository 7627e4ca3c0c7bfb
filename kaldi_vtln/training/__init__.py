"""Learning a reference voice."""
