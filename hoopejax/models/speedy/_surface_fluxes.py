"""Bulk fluxes of momentum, heat and water over the land and the sea of each grid box."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._columns import LOWEST, SIGMA, Air, saturation_humidity
from ._constants import (
    GAS_CONSTANT,
    GRAVITY,
    HEAT_CAPACITY,
    LATENT_HEAT,
    REFERENCE_PRESSURE,
    STANDARD_TEMPERATURE,
    STEFAN_BOLTZMANN,
    Constant,
    Constants,
)

# Extrapolates from the two lowest levels to σ = 0.99.
_EXTRAPOLATION = np.log(0.99 / SIGMA[LOWEST]) / np.log(SIGMA[LOWEST] / SIGMA[LOWEST - 1])


class SurfaceFluxes(Constants):
    """Each flux is ρ |V| × an exchange coefficient × a stability factor × the contrast across the surface.

    Over land, the skin temperature balances the fluxes against conduction into the soil.

    Attributes:
        wind_factor: The near-surface wind over that of the lowest level.
        gust_speed: In m/s, added in quadrature.
        land_drag: Coefficient for momentum.
        sea_drag: Coefficient for momentum.
        land_exchange: Coefficient for heat and water.
        sea_exchange: Coefficient for heat and water.
        orographic_drag: The relative rise of the drag over high ground.
        orographic_height: In m, the scale of that rise.
        stability_effect: The largest relative change of the exchange.
        stability_range: In K, the excess of surface temperature that gives it. A deficit counts half.
        daytime_warming: K per W/m² of sunlight: how much warmer the skin is when most exchange happens.
        soil_conductance: In W/(m² K).
        snow_conductance: In W/(m² K).
        emissivity: Long-wave.
        sea_albedo: Of open water.
        ice_albedo: Of sea ice.
        snow_albedo: Of land under full snow cover.
        covering_snow_depth: In kg/m², the least snow that gives full cover.
    """

    wind_factor: Constant = 0.95
    gust_speed: Constant = 5.0
    land_drag: Constant = 2.4e-3
    sea_drag: Constant = 1e-3
    land_exchange: Constant = 1.2e-3
    sea_exchange: Constant = 0.9e-3
    orographic_drag: Constant = 0.5
    orographic_height: Constant = 2000.0
    stability_effect: Constant = 0.67
    stability_range: Constant = 3.0
    daytime_warming: Constant = 0.01
    soil_conductance: Constant = 7.0
    snow_conductance: Constant = 7.0
    emissivity: Constant = 0.98
    sea_albedo: Constant = 0.07
    ice_albedo: Constant = 0.6
    snow_albedo: Constant = 0.6
    covering_snow_depth: Constant = 60.0


class Ground(NamedTuple):
    """What lies under each column."""

    sine_of_latitude: Array | np.ndarray
    geopotential: Array
    land_fraction: Array
    bare_albedo: Array
    land_temperature: Array
    soil_wetness: Array
    snow_depth: Array
    sea_temperature: Array  # The mean of water and ice.
    ice_fraction: Array

    def mean(self, land: Array, sea: Array) -> Array:
        """The mean over the grid box of a value over land and one over sea."""
        return sea + self.land_fraction * (land - sea)


class Tile(NamedTuple):
    """The exchange over one kind of surface. Fluxes are upward, but for `heat_uptake`."""

    drag: Array  # kg/(m² s): the stress on the air is -drag × the lowest level's wind.
    sensible_heat: Array  # W/m²
    evaporation: Array  # g/(m² s)
    emission: Array  # W/m²
    heat_uptake: Array  # W/m²
    skin_temperature: Array
    air_temperature: Array


class Exchange(NamedTuple):
    """The fluxes over each tile, and their mean over the grid box."""

    land: Tile
    sea: Tile
    mean: Tile


def snow_cover(scheme: SurfaceFluxes, ground: Ground) -> Array:
    """The share of the land under snow."""
    return jnp.minimum(ground.snow_depth * (1 / scheme.covering_snow_depth), 1)


def albedos(scheme: SurfaceFluxes, ground: Ground) -> tuple[Array, Array]:
    """The albedos of land with its snow, and of sea with its ice."""
    return (
        ground.bare_albedo + snow_cover(scheme, ground) * (scheme.snow_albedo - ground.bare_albedo),
        scheme.sea_albedo + ground.ice_fraction * (scheme.ice_albedo - scheme.sea_albedo),
    )


def exchange(
    scheme: SurfaceFluxes,
    air: Air,
    wind: tuple[Array, Array],
    ground: Ground,
    sunlight: Float[Array, "*columns"],
    back_radiation: Float[Array, "*columns"],
) -> Exchange:
    """The fluxes, given the lowest level's wind and the downward short-wave and long-wave in W/m²."""
    temperature, humidity = air.temperature[LOWEST], air.humidity[LOWEST]
    warmer = _EXTRAPOLATION * jnp.maximum(temperature - air.temperature[LOWEST - 1], 0)
    elevation = ground.geopotential / (-GAS_CONSTANT * STANDARD_TEMPERATURE * np.log(SIGMA[LOWEST]))
    land_air, sea_air = temperature + warmer, temperature + warmer * (1 + elevation)
    density = REFERENCE_PRESSURE / GAS_CONSTANT * air.pressure / ground.mean(land_air, sea_air)
    speed = jnp.sqrt(scheme.wind_factor**2 * (wind[0] ** 2 + wind[1] ** 2) + scheme.gust_speed**2)
    neutral_flow = density * speed

    def flow(surface_temperature: Array, geopotential: Constant) -> Array:
        excess = surface_temperature - (air.static_energy[LOWEST] - geopotential) / HEAT_CAPACITY
        instability = jnp.where(excess > 0, excess, excess / 2) * (1 / scheme.stability_range)
        return neutral_flow * (1 + scheme.stability_effect * jnp.clip(instability, -1, 1))

    land_albedo, sea_albedo = albedos(scheme, ground)
    absorbed = sunlight * (1 - land_albedo)
    daytime = scheme.daytime_warming * (1 - ground.sine_of_latitude**2) ** 0.25 * absorbed * air.pressure
    first_skin = ground.land_temperature + daytime
    height = jnp.maximum(ground.geopotential, 0) / (GRAVITY * scheme.orographic_height)
    land = _balance_skin(
        scheme,
        air,
        ground,
        first_skin,
        land_air,
        ventilation=scheme.land_exchange * flow(first_skin, ground.geopotential),
        radiation=absorbed + back_radiation,
        drag=scheme.land_drag * neutral_flow * (1 + scheme.orographic_drag * (1 - jnp.exp(-height))),
    )

    water = ground.sea_temperature
    sea_flow = flow(water, 0.0)
    sensible = scheme.sea_exchange * sea_flow * HEAT_CAPACITY * (water - sea_air)
    evaporation = scheme.sea_exchange * sea_flow * (saturation_humidity(water, air.pressure) - humidity)
    emission = scheme.emissivity * STEFAN_BOLTZMANN * water**4
    uptake = sunlight * (1 - sea_albedo) + back_radiation - emission - sensible - LATENT_HEAT * evaporation
    sea = Tile(scheme.sea_drag * sea_flow, sensible, evaporation, emission, uptake, water, sea_air)
    return Exchange(land, sea, jax.tree.map(ground.mean, land, sea))


def _balance_skin(
    scheme: SurfaceFluxes,
    air: Air,
    ground: Ground,
    skin: Array,
    air_temperature: Array,
    *,
    ventilation: Array,
    radiation: Array,
    drag: Array,
) -> Tile:
    """One Newton step from a first guess `skin` on the energy balance of the land's surface."""
    saturation = saturation_humidity(skin, air.pressure)
    dryness = ground.soil_wetness * saturation - air.humidity[LOWEST]
    dryness_slope = ground.soil_wetness * (saturation_humidity(skin + 1, air.pressure) - saturation)
    conductance = scheme.soil_conductance + snow_cover(scheme, ground) * (
        scheme.snow_conductance - scheme.soil_conductance
    )
    grey = scheme.emissivity * STEFAN_BOLTZMANN * skin**3

    # Each loss of the skin, and its change per kelvin.
    losses = [
        (ventilation * HEAT_CAPACITY * (skin - air_temperature), ventilation * HEAT_CAPACITY),
        tuple(jnp.where(dryness > 0, LATENT_HEAT * ventilation * x, 0) for x in (dryness, dryness_slope)),
        (grey * skin, 4 * grey),
        (conductance * (skin - ground.land_temperature), conductance),
    ]
    change = (radiation - sum(loss for loss, _ in losses)) / sum(slope for _, slope in losses)
    sensible, latent, emission, conduction = (loss + slope * change for loss, slope in losses)
    return Tile(drag, sensible, latent / LATENT_HEAT, emission, conduction, skin + change, air_temperature)
