"""Observations: values, errors, places, masks and operators."""
