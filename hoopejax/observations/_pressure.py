"""Observations at pressure levels of a model on sigma levels."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import Leaf, as_leaf, check_range, copy_with
from .._errors import InputError
from ..geometry._grid import Grid
from ._network import AnyNetwork, MovingNetwork, Network
from ._operators import interpolate


class PressureLevels(eqx.Module):
    """An operator for `Observations` that interpolates in ln p, with each member's own surface pressure.

    Beyond the top or the lowest level it takes that level's value. `covered` tells where that happens.

    Args:
        grid: Its levels must be ln σ, as SPEEDY's are.
        network: Where each observation is, and of what. Its levels only serve localization: give ln(p / pₛ)
            for a usual surface pressure pₛ.
        pressure: That of each observation, in the unit of the surface pressure. NaN means the surface.
            With a `MovingNetwork` it may have a row for each cycle.
        surface_pressure: The name of that field.
    """

    grid: Grid
    network: AnyNetwork
    pressure: Leaf
    surface_pressure: str = eqx.field(static=True)

    def __init__(
        self, grid: Grid, network: AnyNetwork, pressure: ArrayLike | list, *, surface_pressure: str = "ps"
    ) -> None:
        if grid.levels is None or grid.levels.max() > 0:
            raise InputError("PressureLevels needs a grid whose levels are ln σ, so none is above 0.")
        if not isinstance(network, AnyNetwork) or network.variable is None:
            raise InputError("PressureLevels needs a Network that says what is observed: give its variable.")
        self.pressure = as_leaf(pressure, "pressure")
        if self.pressure.shape not in ((), (len(network),), next(iter(network.coordinates.values())).shape):
            raise InputError(
                f"pressure has shape {self.pressure.shape}, but the network has {len(network)} observations."
            )
        if not isinstance(self.pressure, Tracer):
            check_range(np.where(np.isnan(self.pressure), 1, self.pressure), "pressure", above=0)
        self.grid, self.network, self.surface_pressure = grid, network, surface_pressure

    def __call__(self, fields: Mapping[str, Array]) -> Float[Array, " observations"]:
        """One member's fields at the observations."""
        level = jnp.clip(self._log_sigma(fields), *self._ends())
        rows = {name: values[None] for name, values in self.network.coordinates.items()}
        places = MovingNetwork(**rows, level=level[None], variable=self.network.variable)
        return interpolate(fields, self.grid, jax.tree.map(lambda rows: rows[0], places))

    def covered(self, fields: Mapping[str, Array]) -> Bool[Array, " observations"]:
        """Which observations are at the surface or between the levels: a `mask` for those that are drawn."""
        level, (top, lowest) = self._log_sigma(fields), self._ends()
        return ~((level < top) | (level > lowest))

    def _ends(self) -> tuple[float, float]:
        assert self.grid.levels is not None
        return float(self.grid.levels.min()), float(self.grid.levels.max())

    def _log_sigma(self, fields: Mapping[str, Array]) -> Float[Array, " observations"]:
        if isinstance(self.network, Network):
            ground = Network(**self.network.coordinates, variable=self.surface_pressure)
        else:
            ground = copy_with(self.network, level=None, _labels=(self.surface_pressure,) * len(self.network))
        at_surface = jnp.isnan(self.pressure)
        sigma = jnp.where(at_surface, 1, self.pressure) / interpolate(fields, self.grid, ground)
        return jnp.where(at_surface, jnp.nan, jnp.log(sigma))
