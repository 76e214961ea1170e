"""Observations drawn from a known truth."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import check_range, normal
from ..geometry._grid import Grid
from ._network import AnyNetwork
from ._observations import Observations
from ._operators import apply_operator


def observe(
    fields: PyTree,
    error_std: ArrayLike | list,
    key: PRNGKeyArray,
    *,
    network: AnyNetwork | None = None,
    grid: Grid | None = None,
    operator: Callable[[PyTree], Array] | None = None,
    interval: float | None = None,
    mask: ArrayLike | list | None = None,
) -> Observations:
    """Observe a nature run, with Gaussian errors.

    Args:
        fields: The true fields, one row per cycle.
        key: For the errors.
        grid: Where the fields lie, for interpolation to `network`.
        error_std, network, operator, interval, mask: As in `Observations`.
    """
    exact = jax.vmap(lambda row, places: apply_operator(row, operator, places, grid))(fields, network)
    check_range(error_std, "error_std", above=0)
    clean = Observations(exact, error_std, network=network, operator=operator, interval=interval, mask=mask)
    noise = jnp.asarray(clean.error_std, exact.dtype) * normal(key, exact.shape, exact.dtype)
    return eqx.tree_at(lambda observations: observations.values, clean, clean.values + noise)
