"""Control over which intermediate arrays XLA keeps in memory."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Shaped

Tree = TypeVar("Tree")


@jax.jit
def _identity(value: Array) -> Array:
    return jax.lax.optimization_barrier(value)


def keep_in_memory(tree: Tree) -> Tree:
    """The same arrays, each computed once by a loop of its own. This changes the speed only.

    XLA's CPU backend repeats cheap arithmetic inside every consumer, and fuses a whole scheme into one loop
    that is too tangled to vectorise. It drops optimisation barriers first, but it does not fuse through a
    call that is kept out of line, and such a call copies nothing.
    """
    if jax.default_backend() != "cpu":
        return tree
    with set_xla_metadata(inlineable="false"):
        return jax.tree.map(_identity, tree)


@jax.jit
def computed_once(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The same array, which XLA stores rather than computing it again wherever it is read.

    The CPU backend fuses every cheap operation into its consumers, even into a broadcast, and it drops
    optimization barriers first. But it does not repeat a division. This one, by ones that are hidden until
    fusion is over, is then folded away and costs nothing.
    """
    if jax.default_backend() != "cpu" or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return array / jax.lax.optimization_barrier(jnp.ones_like(array))
