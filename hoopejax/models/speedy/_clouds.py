"""Diagnostic clouds: one deep layer, and stratiform cloud on top of the boundary layer."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._arrays import safe_sqrt
from ._columns import LOWEST, NO_LEVEL, STRATOSPHERE, Air
from ._constants import DAY, Constant, Constants

MILLIMETRES_PER_DAY = DAY / 1000  # in 1 g/(m² s)


class Clouds(Constants):
    """Cover grows with the square of the highest relative humidity and the square root of precipitation.

    Attributes:
        clear_relative_humidity: Below it there is no cloud.
        overcast_relative_humidity: At it the cover is full.
        minimum_humidity: In g/kg. Drier layers of the free troposphere hold no cloud.
        precipitation_weight: Cover per √(mm/day).
        maximum_precipitation: In mm/day. More adds no cover.
        maximum_stratiform_cover: Under a clear sky and a strong inversion.
        stratiform_displacement: Stratiform cover lost per unit of deep cover.
        minimum_land_stratiform_cover: Over land, at saturation.
        weak_stability: The gradient ds/dΦ of dry static energy at which stratiform cloud begins.
        strong_stability: That at which it is fully formed.
    """

    clear_relative_humidity: Constant = 0.3
    overcast_relative_humidity: Constant = 1.0
    minimum_humidity: Constant = 0.2
    precipitation_weight: Constant = 0.2
    maximum_precipitation: Constant = 10.0
    maximum_stratiform_cover: Constant = 0.6
    stratiform_displacement: Constant = 1.2
    minimum_land_stratiform_cover: Constant = 0.15
    weak_stability: Constant = 0.25
    strong_stability: Constant = 0.4


class Sky(NamedTuple):
    """The clouds of each column."""

    top: Int[Array, "*columns"]
    cover: Float[Array, "*columns"]
    stratiform_cover: Float[Array, "*columns"]


def form_clouds(
    scheme: Clouds,
    air: Air,
    precipitation: Float[Array, "*columns"],
    precipitation_top: Int[Array, "*columns"],
    land_fraction: Float[Array, "*columns"],
) -> Sky:
    """The clouds, given the precipitation in g/(m² s) and the highest level that it falls from."""
    base = LOWEST - 1
    dampest = jnp.maximum(air.relative_humidity[base], scheme.clear_relative_humidity)
    top = jnp.where(air.relative_humidity[base] > scheme.clear_relative_humidity, base, NO_LEVEL)
    for level in range(STRATOSPHERE, base):
        is_damper = (air.relative_humidity[level] > dampest) & (air.humidity[level] > scheme.minimum_humidity)
        dampest = jnp.where(is_damper, air.relative_humidity[level], dampest)
        top = jnp.where(is_damper, level, top)
    dampness = _ramp(dampest, scheme.clear_relative_humidity, scheme.overcast_relative_humidity)

    rain = jnp.minimum(MILLIMETRES_PER_DAY * precipitation, scheme.maximum_precipitation)
    cover = jnp.minimum(scheme.precipitation_weight * safe_sqrt(rain) + dampness**2, 1)

    stability = (air.static_energy[base] - air.static_energy[LOWEST]) / (
        air.geopotential[base] - air.geopotential[LOWEST]
    )
    room = jnp.maximum(scheme.maximum_stratiform_cover - scheme.stratiform_displacement * cover, 0)
    over_sea = room * _ramp(stability, scheme.weak_stability, scheme.strong_stability)
    over_land = jnp.maximum(over_sea, scheme.minimum_land_stratiform_cover) * air.relative_humidity[LOWEST]
    return Sky(jnp.minimum(top, precipitation_top), cover, over_sea + land_fraction * (over_land - over_sea))


def _ramp(value: Array, low: Constant, high: Constant) -> Array:
    return jnp.clip((value - low) / (high - low), 0, 1)
