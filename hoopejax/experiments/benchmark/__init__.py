"""The work that `benchmark` times, and its baselines in plain JAX."""
