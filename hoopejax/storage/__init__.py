"""Jobs that may be stopped and resumed: their folders, their checkpoints and their reports."""
