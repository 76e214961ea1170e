"""Members whose forecast failed or blew up."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._xla import on_accelerator
from ..analysis._ensemble import Ensemble, wild_members
from ..analysis._result import Analysis
from ..models._function import ExternalModel
from ..models._model import Model, has_type, innermost


def may_fail(model: Model) -> bool:
    """Whether a run looks for members that have failed, and continues without them. That takes a pass over all."""
    return isinstance(innermost(model), ExternalModel)


def failed_members(fields: Ensemble) -> Bool[Array, " members"]:
    """Those that are not finite or have blown up. None counts if fewer than two would be left: the run diverges."""
    leaves = [x.reshape(len(x), -1) for x in jax.tree.leaves(fields.state)]
    failed = jnp.stack([~jnp.isfinite(x).all(1) | wild_members(x) for x in leaves]).any(0)
    return failed & ((~failed).sum() >= 2)


def nan_if_spoilt(analysis: Analysis, predicted: Array) -> Analysis:
    """The analysis, with NaN for its members if one that has blown up has cost it its digits."""
    if on_accelerator():  # A conditional would wait for the host.
        spoilt = analysis.ill_conditioned & wild_members(predicted).any()
    else:
        spoilt = jax.lax.cond(analysis.ill_conditioned, lambda: wild_members(predicted).any(), lambda: False)
    members = jax.tree.map(lambda x: jnp.where(spoilt, jnp.nan, x), (analysis.ensemble, analysis.increments))
    return dataclasses.replace(analysis, ensemble=members[0], increments=members[1])


def copy_members(states: PyTree, sources: Int[Array, " members"]) -> PyTree:
    """The states of the members at these indices. Each member keeps its own random keys."""
    return jax.tree.map(lambda x: x if has_type(x, jax.dtypes.prng_key) else x[sources], states)


def replacement(failed: Bool[Array, " members"]) -> tuple[Int[Array, " members"], Callable[[Array], Array]]:
    """The healthy member that each starts from, and the function from an array of members to its change from there.

    A failed member goes to the mean of the healthy ones, and those spread out so that the whole ensemble has their
    covariance. The analysis then has the mean and the covariance that it would have with the healthy ones alone.
    """
    healthy, donor = (~failed).sum(), jnp.argmin(failed)
    sources = jnp.where(failed, donor, jnp.arange(len(failed)))

    def change(members: Array) -> Array:
        offsets = members[sources] - members[donor]
        mean = offsets.sum(0) / healthy.astype(members.dtype)
        widening = jnp.sqrt((len(failed) - 1) / (healthy - 1).astype(members.dtype)) - 1
        moves = jnp.where(failed.reshape(-1, *[1] * (members.ndim - 1)), mean, widening * (offsets - mean))
        return jnp.where(failed.any(), moves, 0)

    return sources, change
