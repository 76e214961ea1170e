"""Models: advance a state, given parameters."""
