"""Where things are: grids, distances, interpolation weights and neighbours."""
