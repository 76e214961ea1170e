"""A function at many settings, in blocks on the devices."""
