"""A model's own files: reading an ensemble, and writing its analysis."""
