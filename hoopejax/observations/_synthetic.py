"""Observations drawn from a known truth."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import check_range
from ..geometry._grid import Grid
from ._correlation import CorrelationLike
from ._network import AnyNetwork
from ._observations import Observations
from ._operators import apply_operator
from ._pressure import PressureLevels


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
    relative_error: ArrayLike | list | None = None,
    relative_to: Literal["forecast", "observed"] = "forecast",
    error_correlation: CorrelationLike = None,
) -> Observations:
    """Observe a nature run, with Gaussian errors.

    Args:
        fields: The true fields, one row per cycle.
        key: For the errors.
        grid: Where the fields lie, for interpolation to `network`.
        error_std, network, operator, interval, mask, relative_error, relative_to, error_correlation: As in
            `Observations`. A relative error is drawn from the true value.
    """

    def predict(row: PyTree, places: AnyNetwork | None, cycle: Array) -> Array:
        of_cycle = operator
        if isinstance(operator, PressureLevels):
            of_cycle = jax.tree.map(lambda x: jnp.asarray(x)[cycle] if x.ndim == 2 else x, operator)
        return apply_operator(row, of_cycle, places, grid)

    exact = jax.vmap(predict)(fields, network, jnp.arange(len(jax.tree.leaves(fields)[0])))
    check_range(error_std, "error_std", above=0)
    clean = Observations(exact, error_std, network=network, operator=operator, interval=interval, mask=mask)
    clean = clean.with_errors(
        relative_error=relative_error, relative_to=relative_to, error_correlation=error_correlation
    )
    return eqx.tree_at(lambda observations: observations.values, clean, clean.values + clean.draw_errors(key, exact))
