"""Observed values with their errors."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import Leaf, as_leaf, check_range
from .._errors import InputError
from ..geometry._grid import Grid
from ._network import AnyNetwork
from ._operators import apply_operator


class Observations(eqx.Module):
    """What was observed: one row for a single analysis, or one row per cycle.

    Args:
        values: Shape (observations,) or (cycles, observations). NaN marks a missing value.
        error_std: The standard deviation of the independent errors: one number, one per observation, or
            one per value.
        network: Where the observations are. Localization needs it.
        operator: A function from one member's fields to its (observations,). The default interpolates to
            the network, or, with no network, observes every value of the state.
        interval: The model time between rows. The first row is one interval after the initial ensemble.
        mask: False where a value is to be left out. It has the same effect as NaN.
        offset: When each observation was made, counted from its cycle's analysis: from minus one interval up
            to 0. It is then compared with the forecast at its own time. None puts all at the analysis time.
    """

    values: Leaf
    error_std: Leaf
    network: AnyNetwork | None
    operator: Callable[[PyTree], Array] | None
    offset: Leaf | None
    interval: float | None = eqx.field(static=True)

    def __init__(
        self,
        values: ArrayLike | list,
        error_std: ArrayLike | list,
        *,
        network: AnyNetwork | None = None,
        operator: Callable[[PyTree], Array] | None = None,
        interval: float | None = None,
        mask: ArrayLike | list | None = None,
        offset: ArrayLike | list | None = None,
    ) -> None:
        values, error_std = as_leaf(values, "values"), as_leaf(error_std, "error_std")
        if values.ndim not in (1, 2):
            raise InputError(f"values must have shape (observations,) or (cycles, observations), not {values.shape}.")
        if network is not None and len(network) != values.shape[-1]:
            raise InputError(f"values has shape {values.shape}, but the network has {len(network)} observations.")
        for places in jax.tree.leaves(network):
            _check_fits(places, values, "The network")
        _check_fits(error_std, values, "error_std")
        if mask is not None:
            mask = as_leaf(mask, "mask")
            _check_fits(mask, values, "mask")
            traced = isinstance(values, Tracer) or isinstance(mask, Tracer)
            values = (jnp if traced else np).where(mask, values, np.nan)
        if not isinstance(values, Tracer) and np.isinf(values).any():
            raise InputError("values holds an infinity. Mark a missing observation with NaN.")
        if not isinstance(error_std, Tracer):
            present = ~np.isnan(error_std if isinstance(values, Tracer) else values)
            check_range(np.where(present | ~np.isnan(error_std), error_std, 1), "error_std", above=0)
        self.values, self.error_std, self.network, self.operator = values, error_std, network, operator
        self.interval = None if interval is None else float(check_range(interval, "interval", above=0))
        self.offset = None if offset is None else as_leaf(offset, "offset")
        if self.offset is not None:
            _check_fits(self.offset, values, "offset")
            if not isinstance(self.offset, Tracer):
                earliest = self.interval and -self.interval * (1 + 1e-6)
                check_range(np.nan_to_num(self.offset), "offset", least=earliest, most=0)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, cycles: Any) -> Self:
        """The row of one cycle, or the rows of a slice of cycles."""
        if self.values.ndim != 2:
            raise InputError("These observations are of one time, so they have no cycles to choose from.")
        if isinstance(cycles, slice) and cycles.step not in (None, 1):
            raise InputError("A slice of observations must be of consecutive cycles. Mask the others instead.")

        def rows(array: Leaf) -> Leaf:
            if array.ndim < 2:
                return array
            whole = jnp if isinstance(cycles, Tracer) or isinstance(array, jax.Array) else np
            return whole.broadcast_to(array, self.values.shape)[cycles]

        def by_cycle(observations: Observations) -> list[Leaf]:
            parts = (observations.values, observations.error_std, observations.offset, observations.network)
            return jax.tree.leaves(parts)

        return eqx.tree_at(by_cycle, self, replace_fn=rows)

    def predict(self, fields: PyTree, grid: Grid | None = None) -> Float[Array, " observations"]:
        """What would be observed, with no error, if one member's `fields` were the truth."""
        predicted = apply_operator(fields, self.operator, self.network, grid)
        if predicted.shape != self.values.shape[-1:]:
            source = "The operator returns" if self.operator else "With no network or operator, the state gives"
            raise InputError(f"{source} shape {predicted.shape}, but a row of values has {self.values.shape[-1:]}.")
        return predicted


def _check_fits(array: Leaf, values: Leaf, name: str) -> None:
    pairs = zip(array.shape[::-1], values.shape[::-1], strict=False)
    if array.ndim > values.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise InputError(f"{name} has shape {array.shape}, which does not fit values of shape {values.shape}.")
