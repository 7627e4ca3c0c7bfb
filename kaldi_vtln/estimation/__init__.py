"""Gaussians, targets, statistics, and the solver that turns them into transforms."""
