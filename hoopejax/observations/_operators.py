"""Observation operators: a user's function, interpolation, or the identity."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Leaf, field_names
from .._errors import InputError
from .._xla import total
from ..geometry._grid import Grid
from ..geometry._interpolation import Stencil, stencil
from ._network import AnyNetwork, check_inside, levels_on, of_areas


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
