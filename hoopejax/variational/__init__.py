"""What gradients make possible: 4D-Var, and a filter that tunes itself."""
