"""Forecasts of a gauged river."""
