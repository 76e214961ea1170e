"""The folder of a job that may be stopped: its lock, its identity and its checkpoints."""
