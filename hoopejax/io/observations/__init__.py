"""Readers of observation files, and the table that they return."""
