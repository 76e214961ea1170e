"""Scores of an ensemble, and of a filter against its observations."""
