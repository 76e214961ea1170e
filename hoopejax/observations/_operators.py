"""Observation operators: a user's function, the identity, or interpolation to places or to pressure levels."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import Leaf, as_leaf, check_range, copy_with, field_names, is_traced
from .._errors import InputError
from .._xla import total
from ..geometry._grid import Grid
from ..geometry._interpolation import Stencil, stencil
from ._network import AnyNetwork, MovingNetwork, Network, check_inside, levels_on, of_areas


def apply_operator(
    fields: PyTree, operator: Callable[[PyTree], Array] | None, network: AnyNetwork | None, grid: Grid | None
) -> Float[Array, " observations"]:
    """One member's fields in observation space."""
    if network is None:
        if operator is None:
            return jnp.concatenate([jnp.ravel(field) for field in jax.tree.leaves(fields)])
        return jnp.asarray(operator(fields))
    areas = np.flatnonzero(of_areas(network))
    computed = None if operator is None else jnp.asarray(operator(fields))
    if computed is not None and not (0 < computed.size == len(areas) < len(network)):  # It gives every observation.
        return computed.reshape(1) if computed.size == len(areas) == 1 else computed
    if computed is None and len(areas):
        raise InputError(f"Observation {areas[0]} has an extent, so it cannot be interpolated to. Give an operator.")
    if grid is None:
        raise InputError("Interpolation to a network needs a grid. Give a grid, or an operator.")
    predicted = interpolate(fields, grid, network)
    return predicted if computed is None else predicted.at[areas].set(computed.ravel().astype(predicted.dtype))


def interpolate(fields: PyTree, grid: Grid, network: AnyNetwork) -> Float[Array, " observations"]:
    """One member's fields, interpolated linearly to a network's places and levels."""
    sources = find_observed_fields(fields, grid, network)
    check_inside(grid, network)
    return sources.read(fields, sources.stencil(grid, network))


class ObservedFields(eqx.Module):
    """Which field each observation is interpolated from. The observed fields are laid end to end.

    Attributes:
        leaves: The observed fields, by their index among the state's.
        layered: Whether any of them has levels.
        start, size: For each observation, where its field begins and how many values it has.
    """

    leaves: tuple[int, ...] = eqx.field(static=True)
    layered: bool = eqx.field(static=True)
    start: Int[Leaf, " observations"]
    size: Int[Leaf, " observations"]

    def stencil(self, grid: Grid, network: AnyNetwork) -> Stencil:
        """Interpolation from the observed fields. For a field without levels, `% size` removes an index's level."""
        found = stencil(grid, network.coordinates, levels_on(grid, network) if self.layered else None)
        return found._replace(indices=found.indices % self.size + self.start) if len(self.leaves) > 1 else found

    def read(self, fields: PyTree, stencil: Stencil) -> Float[Array, " observations"]:
        """One member's fields at the observations."""
        leaves = jax.tree.leaves(fields)
        corners = jnp.concatenate([jnp.ravel(leaves[index]) for index in self.leaves])[stencil.indices]
        return corners[0] if len(corners) == 1 else total(corners * jnp.asarray(stencil.weights, corners.dtype))


def find_observed_fields(fields: PyTree, grid: Grid, network: AnyNetwork) -> ObservedFields:
    """The `ObservedFields` of a network among one member's fields, of which only the names and shapes are read."""
    names, shapes = field_names(fields, "state"), [field.shape for field in jax.tree.leaves(fields)]
    if network.variable is None and len(names) > 1:
        raise InputError(f"The state has the fields {', '.join(names)}. Say which is observed: Network(variable=...).")
    source = np.zeros(len(network), int)
    if network.variable is not None and len(network) and not jax.tree_util.all_leaves([fields]):
        known = np.isin(network.variable, names)
        if (unknown := ~known & ~of_areas(network)).any():
            name = str(network.variable[unknown][0])
            raise InputError(f"The network observes {name!r}, but the state's fields are {', '.join(names)}.")
        for index, name in enumerate(names):
            source[network.variable == name] = index
        source[~known] = source[known.argmax()]
    observed = np.unique(source) if len(network) else np.zeros(1, int)
    layered = None if grid.levels is None else (len(grid.levels), *grid.shape)
    for index in np.unique(source):
        if shapes[index] not in (grid.shape, layered):
            raise InputError(
                f"{names[index]!r} has shape {shapes[index]}, which does not fit {grid}. To be observed without "
                f"an operator, {names[index]} must be an array of shape {layered or grid.shape}."
            )
    sizes = np.array([np.prod(shapes[index]) for index in observed], np.int32)
    rank, starts = np.searchsorted(observed, source), np.cumsum(sizes, dtype=np.int32) - sizes
    has_levels = any(shapes[index] == layered for index in observed)
    return ObservedFields(tuple(observed.tolist()), has_levels, starts[rank], sizes[rank])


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
        if not is_traced(self.pressure):
            check_range(np.where(np.isnan(self.pressure), 1, self.pressure), "pressure", above=0)
        self.grid, self.network, self.surface_pressure = grid, network, surface_pressure

    def __call__(self, fields: Mapping[str, Array]) -> Float[Array, " observations"]:
        """One member's fields at the observations."""
        levels = np.asarray(self.grid.levels)
        level = jnp.clip(self._log_sigma(fields), levels.min().item(), levels.max().item())
        rows = {name: values[None] for name, values in self.network.coordinates.items()}
        places = MovingNetwork(**rows, level=level[None], variable=self.network.variable)
        return interpolate(fields, self.grid, jax.tree.map(lambda rows: rows[0], places))

    def covered(self, fields: Mapping[str, Array]) -> Bool[Array, " observations"]:
        """Which observations are at the surface or between the levels: a `mask` for those that are drawn."""
        level, levels = self._log_sigma(fields), np.asarray(self.grid.levels)
        return ~((level < levels.min().item()) | (level > levels.max().item()))

    def _log_sigma(self, fields: Mapping[str, Array]) -> Float[Array, " observations"]:
        if isinstance(self.network, Network):
            ground = Network(**self.network.coordinates, variable=self.surface_pressure)
        else:
            ground = copy_with(self.network, level=None, _labels=(self.surface_pressure,) * len(self.network))
        at_surface = jnp.isnan(self.pressure)
        sigma = jnp.where(at_surface, 1, self.pressure) / interpolate(fields, self.grid, ground)
        return jnp.where(at_surface, jnp.nan, jnp.log(sigma))
