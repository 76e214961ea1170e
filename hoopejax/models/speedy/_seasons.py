"""The Gregorian calendar, and the surface climatology of each day."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._boundary import Surface

FREEZING_POINT = 271.4  # K, of sea water

_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTH_STARTS = np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS
_DAYS_FROM_MARCH_OF_YEAR_0_TO_1970 = 719468


class Season(NamedTuple):
    """Where a day's noon lies in a year of 365 days. 29 February runs on past the end of its month."""

    month: Int[Array, ""]  # 0 is January.
    month_fraction: Float[Array, ""]
    year_fraction: Float[Array, ""]


class Normals(NamedTuple):
    """The surface climatology of one day."""

    land_temperature: Float[Array, "lat lon"]
    snow_depth: Float[Array, "lat lon"]
    soil_wetness: Float[Array, "lat lon"]
    water_temperature: Float[Array, "lat lon"]
    ice_temperature: Float[Array, "lat lon"]
    ice_fraction: Float[Array, "lat lon"]


def season_of(day: Int[Array, ""]) -> Season:
    """The season of a day that is counted from 1970-01-01."""
    # In years that begin on 1 March, the leap day ends each cycle of 4, 100 or 400 years.
    in_century = (4 * (day + _DAYS_FROM_MARCH_OF_YEAR_0_TO_1970) + 3) % 146097 // 4
    in_year = (4 * in_century + 3) % 1461 // 4
    from_march = (5 * in_year + 2) // 153
    noon = in_year - (153 * from_march + 2) // 5 + 0.5
    month = (from_march + 2) % 12
    start, length = (jnp.asarray(table.astype(float))[month] for table in (_MONTH_STARTS, _MONTH_LENGTHS))
    return Season(month, noon / length, (start + noon) / 365)


def normals_of(surface: Surface, season: Season) -> Normals:
    """Monthly means interpolated to a day, with the sea split into open water and ice."""
    x = season.month_fraction

    def blend(monthly: Array, weights: dict[int, Array]) -> Array:
        month = (jax.lax.dynamic_index_in_dim(monthly, (season.month + k) % 12, keepdims=False) for k in weights)
        return sum((w * mean for w, mean in zip(weights.values(), month, strict=True)), jnp.zeros(()))

    linear = {-1: jnp.maximum(0.5 - x, 0), 0: 1 - jnp.abs(x - 0.5), 1: jnp.maximum(x - 0.5, 0)}
    bulge = 3 * x * (1 - x)  # Temperatures follow a parabola that keeps each month's mean.
    twelfths = (x - 1 + bulge, 7 - 8 * x - 6 * bulge, 7 + 10 * bulge, 8 * x - 1 - 6 * bulge, bulge - x)
    smooth = {offset: weight / 12 for offset, weight in enumerate(twelfths, -2)}

    excess = blend(surface.sea_surface_temperature, smooth) - FREEZING_POINT
    ice, is_open = blend(surface.sea_ice_fraction, linear), excess > 0
    ice = jnp.where(is_open, jnp.minimum(ice, 0.5), jnp.maximum(ice, 0.5))
    excess = excess / jnp.where(is_open, 1 - ice, ice)  # All of it belongs to the larger part.
    return Normals(
        land_temperature=blend(surface.land_temperature, smooth),
        snow_depth=blend(surface.snow_depth, linear),
        soil_wetness=blend(surface.soil_wetness, linear),
        water_temperature=FREEZING_POINT + jnp.maximum(excess, 0),
        ice_temperature=FREEZING_POINT + jnp.minimum(excess, 0),
        ice_fraction=ice,
    )
