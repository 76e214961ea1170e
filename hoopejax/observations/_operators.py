"""Observation operators: the user's own, interpolation, or the identity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import field_names
from .._errors import InputError
from .._xla import total
from ..geometry._grid import Grid
from ..geometry._interpolation import stencil
from ._network import AnyNetwork, check_inside, levels_on


def apply_operator(
    fields: PyTree, operator: Callable[[PyTree], Array] | None, network: AnyNetwork | None, grid: Grid | None
) -> Float[Array, " observations"]:
    """One member's fields in observation space."""
    if operator is not None:
        return jnp.asarray(operator(fields))
    if network is None:
        return jnp.concatenate([jnp.ravel(field) for field in jax.tree.leaves(fields)])
    if grid is None:
        raise InputError("Interpolation to a network needs a grid. Give a grid, or an operator.")
    return interpolate(fields, grid, network)


def interpolate(fields: PyTree, grid: Grid, network: AnyNetwork) -> Float[Array, " observations"]:
    """One member's fields, interpolated linearly to a network's places and levels."""
    named = dict(zip(field_names(fields, "state"), jax.tree.leaves(fields), strict=True))
    if network.variable is None and len(named) > 1:
        raise InputError(f"The state has the fields {', '.join(named)}. Say which is observed: Network(variable=...).")
    check_inside(grid, network)
    if isinstance(fields, jax.Array | np.ndarray) or network.variable is None:
        variables = np.full(len(network), next(iter(named)))
    else:
        variables = network.variable
    levels = levels_on(grid, network)
    parts, order = [], []
    for name in map(str, np.unique(variables)):
        if name not in named:
            raise InputError(f"The network observes {name!r}, but the state's fields are {', '.join(named)}.")
        field, chosen = jnp.asarray(named[name]), np.flatnonzero(variables == name)
        layered = grid.levels is not None and field.shape == (len(grid.levels), *grid.shape)
        if not layered and field.shape != grid.shape:
            raise InputError(f"{name!r} has shape {field.shape}, which does not fit {grid}. Give an operator.")
        places = {axis: values[chosen] for axis, values in network.coordinates.items()}
        indices, weights, _ = stencil(grid, places, levels[chosen] if layered and levels is not None else None)
        corners = field.ravel()[indices]
        parts.append(corners[0] if len(corners) == 1 else total(corners * jnp.asarray(weights, field.dtype)))
        order.append(chosen)
    if len(parts) < 2:
        return parts[0] if parts else jnp.zeros(0, next(iter(named.values())).dtype)
    return jnp.concatenate(parts)[np.argsort(np.concatenate(order))]
