"""Local fields follow the global parameters, as in Friedland's (1969) two-stage filter.

A global parameter learns from all observations, and a point only from those near it. Left so, the point keeps the error
that the parameter caused after the parameter is corrected. The next analysis corrects the parameter for it again, and
the estimate swings. So each point analyses its own copy θ_l of the globals, which gives the regression β of its values
x on them. Then each member takes the globals' true analysis θ in place of the copy:

    x ← x + β (θ - θ_l).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import centre, divide, einsum, spread

_RIDGE = 1e-3
_MEMBERS_PER_GLOBAL = 3

Stacked = Float[Array, "members values levels points"]


class Globals(NamedTuple):
    """The global values' prior anomalies, and how the observations changed each member, over the prior's spread."""

    prior: Float[Array, "members globals"]
    learned: Float[Array, "members globals"]


def globals_to_follow(priors: list[Array], learned: list[Array]) -> Globals | None:
    """Those of these fields, or None if the members are too few for a regression on them beside a local analysis."""
    if not priors or sum(x[0].size for x in priors) * _MEMBERS_PER_GLOBAL >= len(priors[0]):
        return None
    prior, change = (jnp.concatenate([x.reshape(len(x), -1) for x in part], 1) for part in (priors, learned))
    size = spread(prior)
    return Globals(*(divide(x, jnp.where(size > 0, size, 1)) for x in (prior, change)))


def follow_globals(leaders: Globals, posterior: Stacked, copy_step: Stacked, copy_move: Array) -> tuple[Array, Array]:
    """The change of the mean and of the anomalies of x, from its `posterior` anomalies and the increments of θ_l."""
    copies = leaders.prior[..., None, None] + copy_step
    gram = einsum("mi...,mj...->...ij", copies, copies)
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)
    gram = gram * (1 + _RIDGE * identity) + 1e-12 * identity
    slopes = jnp.linalg.solve(gram, einsum("mi...,mf...->...if", copies, posterior))
    return centre(einsum("mi...,...if->mf...", leaders.learned[..., None, None] - copy_step - copy_move, slopes))
