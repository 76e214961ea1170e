"""The columns of air that every process reads: eight sigma levels, counted from 0 at the top, and their humidity."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import matmul
from ..._xla import dot, keep_in_memory, on_accelerator
from ._constants import GRAVITY, HEAT_CAPACITY, REFERENCE_PRESSURE, Constant

INTERFACES = np.array([0.0, 0.05, 0.14, 0.26, 0.42, 0.6, 0.77, 0.9, 1.0])
SIGMA = (INTERFACES[1:] + INTERFACES[:-1]) / 2
THICKNESS = np.diff(INTERFACES)
LEVELS = len(SIGMA)
LOWEST = LEVELS - 1
STRATOSPHERE = 2  # The number of levels in it.
NO_LEVEL = LEVELS  # The top of a cloud that is not there: below every level.

LAYER_MASS = THICKNESS * REFERENCE_PRESSURE / GRAVITY  # kg/m² under the reference pressure

_INTERFACE_WEIGHT = np.log(INTERFACES[1:-1] / SIGMA[:-1]) / np.diff(np.log(SIGMA))

_TRIPLE_POINT = 273.16  # K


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


def stack_levels(values: dict[int, Float[Array, "*columns"]]) -> Float[Array, "level *columns"]:
    """A field from its values by level. It is zero at the levels left out."""
    zero = jnp.zeros_like(next(iter(values.values())))
    return keep_in_memory(jnp.stack([values.get(level, zero) for level in range(LEVELS)]))


def saturation_humidity(temperature: Float[Array, "..."], pressure: Constant) -> Float[Array, "..."]:
    """Tetens's formula over water or ice, in g/kg. `pressure` is in units of the reference pressure."""
    is_liquid = temperature >= _TRIPLE_POINT
    slope, offset = jnp.where(is_liquid, 17.269, 21.875), jnp.where(is_liquid, 35.86, 7.66)
    vapour_pressure = 6.108e-3 * jnp.exp(slope * (temperature - _TRIPLE_POINT) / (temperature - offset))
    return 622 * vapour_pressure / (pressure - 0.378 * vapour_pressure)


class Air(NamedTuple):
    """Columns of the atmosphere, of any horizontal shape."""

    pressure: Float[Array, "*columns"]  # at the surface, in units of the reference pressure
    temperature: Float[Array, "level *columns"]  # K
    geopotential: Float[Array, "level *columns"]  # m²/s²
    static_energy: Float[Array, "level *columns"]  # dry, J/kg
    humidity: Float[Array, "level *columns"]  # g/kg, never negative
    saturation: Float[Array, "level *columns"]  # g/kg
    relative_humidity: Float[Array, "level *columns"]


def describe_air(
    pressure: Float[Array, "*columns"],
    temperature: Float[Array, "level *columns"],
    geopotential: Float[Array, "level *columns"],
    humidity: Float[Array, "level *columns"],
) -> Air:
    """The columns with all that follows from these four fields. Negative humidity counts as none."""
    humidity = jnp.maximum(humidity, 0)
    saturation = saturation_humidity(temperature, per_level(SIGMA, temperature) * pressure)
    static_energy = HEAT_CAPACITY * temperature + geopotential
    return Air(pressure, temperature, geopotential, static_energy, humidity, saturation, humidity / saturation)


class HeldRadiation(NamedTuple):
    """What depends on clouds, and is computed on every third step only."""

    solar_heating: Float[Array, "level *columns"]  # K/s
    surface_sunlight: Float[Array, "*columns"]  # W/m², downward
    transmissivity: Float[Array, "level band *columns"]  # long-wave
    polar_night_cooling: Float[Array, "*columns"]  # W/m²
    stratospheric_emissivity: Float[Array, "*columns"]  # per unit of sigma
