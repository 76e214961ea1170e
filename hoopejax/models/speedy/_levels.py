"""The eight sigma levels, counted from 0 at the top, and linear operators along them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import matmul
from ..._xla import dot, keep_in_memory, on_accelerator
from ._constants import GAS_CONSTANT, GRAVITY, REFERENCE_PRESSURE

INTERFACES = np.array([0.0, 0.05, 0.14, 0.26, 0.42, 0.6, 0.77, 0.9, 1.0])
SIGMA = (INTERFACES[1:] + INTERFACES[:-1]) / 2
THICKNESS = np.diff(INTERFACES)
LEVELS = len(SIGMA)
LOWEST = LEVELS - 1
STRATOSPHERE = 2  # The number of levels in it.
NO_LEVEL = LEVELS  # The top of a cloud that is not there: below every level.

LAYER_MASS = THICKNESS * REFERENCE_PRESSURE / GRAVITY  # kg/m² under the reference pressure

_INTERFACE_WEIGHT = np.log(INTERFACES[1:-1] / SIGMA[:-1]) / np.diff(np.log(SIGMA))

# Geopotential above the ground = HYDROSTATIC @ T: whole layers below, and the lower half of a level's own.
HYDROSTATIC = GAS_CONSTANT * (
    np.triu(np.tile(np.append(0.0, np.diff(np.log(INTERFACES[1:]))), (LEVELS, 1)), 1)
    + np.diag(np.log(INTERFACES[1:] / SIGMA))
)

# What the lapse rate within a layer adds to that. It is applied to the zonal mean only.
_HALF_LAYER = np.log(INTERFACES[2:-1] / SIGMA[1:-1])
_LAPSE_WEIGHT = GAS_CONSTANT * _HALF_LAYER**2 / (2 * np.log(SIGMA[2:] / SIGMA[:-2]))
ZONAL_HYDROSTATIC = np.pad(_LAPSE_WEIGHT, 1)[:, None] * (np.eye(LEVELS, k=1) - np.eye(LEVELS, k=-1))


def per_level(profile: Array | np.ndarray, like: Float[Array, "level ..."]) -> Float[Array, "level ..."]:
    """A profile shaped to broadcast against a field whose first axis is the level."""
    return jnp.asarray(profile.reshape((-1,) + (1,) * (like.ndim - 1)))


def mix_levels(matrix: np.ndarray, field: Float[Array, "level *rest"]) -> Float[Array, "row *rest"]:
    """`matrix @ field` along the levels."""
    if on_accelerator():  # These sums join their neighbours' kernel. A product under `vmap` would need two transposes.
        return dot(jnp.asarray(matrix.T.reshape(*matrix.T.shape, *[1] * (field.ndim - 1)), field.dtype), field[:, None])
    columns = keep_in_memory(field).reshape(len(field), -1)
    return matmul(matrix.astype(columns.dtype), columns).reshape(len(matrix), *field.shape[1:])


def under(field: Float[Array, "level *columns"], level: int) -> Float[Array, "*columns"]:
    """A field at the interface under `level`, interpolated in the logarithm of pressure."""
    return field[level] + _INTERFACE_WEIGHT[level] * (field[level + 1] - field[level])


def level_above(field: Float[Array, "level *columns"]) -> Float[Array, "level *columns"]:
    """At each level, the value one level up. The top level keeps its own."""
    return _take(field, np.maximum(np.arange(LEVELS) - 1, 0))


def level_below(field: Float[Array, "level *columns"]) -> Float[Array, "level *columns"]:
    """At each level, the value one level down. The lowest level keeps its own."""
    return _take(field, np.minimum(np.arange(LEVELS) + 1, LOWEST))


def _take(field: Array, levels: np.ndarray) -> Array:
    if on_accelerator():  # Under `vmap` a gather would put the levels before the members, and cost transposes.
        runs = np.split(levels, np.flatnonzero(np.diff(levels) != 1) + 1)
        return jnp.concatenate([field[run[0] : run[-1] + 1] for run in runs])
    return field.at[levels].get(mode="promise_in_bounds")  # A concatenation would stop vectorisation.


def stack_levels(values: dict[int, Float[Array, "*columns"]]) -> Float[Array, "level *columns"]:
    """A field from its values by level. It is zero at the levels left out."""
    zero = jnp.zeros_like(next(iter(values.values())))
    return keep_in_memory(jnp.stack([values.get(level, zero) for level in range(LEVELS)]))
