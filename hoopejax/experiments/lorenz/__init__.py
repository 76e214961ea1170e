"""Experiments with Lorenz's models."""
