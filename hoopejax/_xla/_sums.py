"""Short sums over the first axis, written out."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from ._fusion import computed_once

LONGEST_UNROLLED_SUM = 64


def _written_out(*factors: Array) -> Array:
    shape = jnp.broadcast_shapes(*(factor.shape for factor in factors))
    if not 0 < shape[0] <= LONGEST_UNROLLED_SUM or len(shape) == 1:
        return functools.reduce(jnp.multiply, factors).sum(0)
    rows = ([jax.lax.slice_in_dim(x, row, row + 1) for x in factors] for row in range(shape[0]))
    return computed_once(functools.reduce(jax.lax.add, (functools.reduce(jax.lax.mul, row) for row in rows))[0])


@jax.custom_jvp
def total(terms: Shaped[Array, "terms *rest"]) -> Shaped[Array, "*rest"]:
    """The sum over the first axis.

    XLA's CPU backend does not vectorise a reduction over a leading axis. Written out as additions, a short one
    is ten times quicker.
    """
    return jax.jit(_written_out)(terms)


@jax.custom_jvp
def dot(first: Float[Array, "terms *#rest"], second: Float[Array, "terms *#rest"]) -> Float[Array, "*rest"]:
    """`total(first * second)` for arrays of one rank, without storing the products."""
    return jax.jit(_written_out)(first, second)


total.defjvp(lambda primals, tangents: (total(*primals), tangents[0].sum(0)))
dot.defjvps(
    lambda change, _, __, second: (change * second).sum(0),
    lambda change, _, first, __: (first * change).sum(0),
)
