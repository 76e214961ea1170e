"""Settings to a filter, and a TOML file to an experiment."""
