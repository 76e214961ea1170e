"""Learning a filter's settings and its model's closure from observations."""
