"""Saturation, and the columns of air that every physical process reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._constants import HEAT_CAPACITY, Constant
from ._levels import SIGMA, per_level

_TRIPLE_POINT = 273.16  # K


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
