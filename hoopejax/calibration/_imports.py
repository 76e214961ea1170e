"""Importing GPJax and BlackJAX where they are used, since they start JAX's backend."""

import contextlib
import warnings
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def first_import() -> Iterator[None]:
    """Import them within this block, or inside `jit` the arrays that they make as they load are tracers."""
    with jax.ensure_compile_time_eval(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # Of a progress bar that we do not use.
        yield
