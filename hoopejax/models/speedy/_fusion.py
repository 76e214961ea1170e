"""Control over which intermediate arrays XLA keeps in memory."""

from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Tree = TypeVar("Tree")


@jax.jit
def _identity(value: Array) -> Array:
    return jax.lax.optimization_barrier(value)


def stored(tree: Tree) -> Tree:
    """The same arrays, each computed once by a loop of its own. This changes the speed only.

    XLA's CPU backend repeats cheap arithmetic inside every consumer, and fuses a whole scheme into one loop
    that is too tangled to vectorise. It drops optimisation barriers first, but it does not fuse through a
    call that is kept out of line, and such a call copies nothing.
    """
    if jax.default_backend() != "cpu":
        return tree
    with set_xla_metadata(inlineable="false"):
        return jax.tree.map(_identity, tree)
