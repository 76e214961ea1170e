"""The assimilation cycle as one scan, its scores, and sweeps of it over devices."""
