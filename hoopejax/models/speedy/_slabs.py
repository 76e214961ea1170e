"""Slabs of soil and of sea ice, whose departures from the climatology follow the surface heat flux."""

import jax.numpy as jnp
from jaxtyping import Array

from ._boundary import FREEZING_POINT
from ._constants import LATENT_HEAT, STEFAN_BOLTZMANN, Constant, Constants
from ._surface_fluxes import Ground, SurfaceFluxes, Tile

_SMALLEST_TILE = 1 / 3  # Of a grid box. A smaller one keeps to the climatology.
_ICE_SHEET_ALBEDO = 0.4  # Brighter bare land is ice.


class Slabs(Constants):
    """C dT'/dt = F - C T'/τ, stepped implicitly, for the departure T' and the heat flux F.

    The default times τ are those of speedy.f90, 40 and 30 steps. Molteni's model has 40 and 30 days.

    Attributes:
        land_damping_time: τ.
        ice_damping_time: τ.
        soil_heat_capacity: In J/(m² K), for 1 m of soil.
        ice_sheet_heat_capacity: In J/(m² K), for 5 m of ice.
        polar_ice_heat_capacity: In J/(m² K), for 2.5 m of sea ice at the poles.
        equatorial_ice_heat_capacity: In J/(m² K), for the 1.5 m that it thins to with cos² of latitude.
        ice_conductance: In W/(m² K), to the water underneath.
        ice_anomaly_scale: In K. A departure this large is also halved at each step.
    """

    land_damping_time: Constant = 40 * 2400.0
    ice_damping_time: Constant = 30 * 2400.0
    soil_heat_capacity: Constant = 2.5e6
    ice_sheet_heat_capacity: Constant = 5 * 1.93e6
    polar_ice_heat_capacity: Constant = 2.5 * 1.93e6
    equatorial_ice_heat_capacity: Constant = 1.5 * 1.93e6
    ice_conductance: Constant = 1.0
    ice_anomaly_scale: Constant = 20.0


def step_land(slabs: Slabs, ground: Ground, land: Tile, normal: Array, interval: float) -> Array:
    """The land's temperature after `interval` seconds, when its climatological one is `normal`."""
    is_soil = ground.bare_albedo < _ICE_SHEET_ALBEDO
    response = jnp.where(is_soil, interval / slabs.soil_heat_capacity, interval / slabs.ice_sheet_heat_capacity)
    memory = slabs.land_damping_time / (slabs.land_damping_time + interval)
    departure = memory * (ground.land_temperature - normal + response * land.heat_uptake)
    return normal + jnp.where(ground.land_fraction >= _SMALLEST_TILE, departure, 0)


def step_ice(
    slabs: Slabs,
    surface: SurfaceFluxes,
    ground: Ground,
    sea: Tile,
    sunlight: Array,
    temperature: Array,
    normal: Array,
    interval: float,
) -> Array:
    """The ice's temperature after `interval` seconds, when its climatological one is `normal`."""
    ice_less_water = (
        (surface.sea_albedo - surface.ice_albedo) * sunlight
        + surface.emissivity * STEFAN_BOLTZMANN * (FREEZING_POINT**4 - temperature**4)
        + sea.sensible_heat
        + LATENT_HEAT * sea.evaporation
    )
    from_below = slabs.ice_conductance * (FREEZING_POINT - temperature)
    uptake = sea.heat_uptake + (1 - ground.ice_fraction) * ice_less_water + from_below
    thickening = slabs.polar_ice_heat_capacity - slabs.equatorial_ice_heat_capacity
    capacity = slabs.equatorial_ice_heat_capacity + thickening * ground.sine_of_latitude**2

    departure = temperature - normal
    memory = slabs.ice_damping_time / (slabs.ice_damping_time + interval)
    memory = memory * slabs.ice_anomaly_scale / (slabs.ice_anomaly_scale + jnp.abs(departure))
    departure = memory * (departure + interval / capacity * uptake)
    return normal + jnp.where(1 - ground.land_fraction >= _SMALLEST_TILE, departure, 0)
