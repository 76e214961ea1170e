"""The `hoopejax` command. Commands import JAX inside their bodies, so that `--help` is quick."""

from ._app import main

__all__ = ["main"]
