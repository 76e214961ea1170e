"""Sunlight as a daily mean, in a visible and a near-infrared band."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._xla import keep_in_memory
from ._clouds import Sky
from ._columns import LEVELS, LOWEST, SIGMA, STRATOSPHERE, THICKNESS, Air, per_level
from ._constants import Constant, Constants

# Spencer's Fourier series in the angle of the year: the mean, then cosine and sine terms.
_DECLINATION = (0.006918, (-0.399912, 0.070257), (-0.006758, 0.000907), (-0.002697, 0.00148))
_INVERSE_SQUARE_DISTANCE = (1.00011, (0.034221, 0.00128), (0.000719, 0.000077))
_OBLIQUITY = np.radians(23.45)


class Shortwave(Constants):
    """Absorption by ozone, air, aerosol, vapour and cloud; reflection by cloud tops and the surface.

    Absorptivities are optical depths per 1000 hPa, and for vapour and cloud water also per g/kg.

    Attributes:
        solar_constant: In W/m².
        infrared_share: Of sunlight. Only vapour absorbs it, and nothing reflects it.
        ozone_absorption: The scale of the share of sunlight that ozone absorbs.
        air_absorptivity: Visible.
        aerosol_absorptivity: Visible, at the ground. It falls off as σ².
        vapour_absorptivity: Visible.
        infrared_vapour_absorptivity: Near-infrared.
        cloud_absorptivity: Visible, per g/kg of humidity at the cloud base.
        maximum_cloud_absorptivity: The limit of that product.
        cloud_albedo: At full cover.
        stratiform_albedo: At full cover.
    """

    solar_constant: Constant = 1368.0
    infrared_share: Constant = 0.05
    ozone_absorption: Constant = 0.02
    air_absorptivity: Constant = 0.033
    aerosol_absorptivity: Constant = 0.033
    vapour_absorptivity: Constant = 0.022
    infrared_vapour_absorptivity: Constant = 15.0
    cloud_absorptivity: Constant = 0.015
    maximum_cloud_absorptivity: Constant = 0.15
    cloud_albedo: Constant = 0.43
    stratiform_albedo: Constant = 0.5


class Sun(NamedTuple):
    """One day's sunlight, by latitude."""

    insolation: Array  # W/m² at the top
    slant: Array  # The length of the path through the air, relative to the vertical.
    upper_ozone: Array  # W/m² absorbed in the top layer, under the reference pressure
    lower_ozone: Array  # and in the next


class SolarFluxes(NamedTuple):
    """In W/m²."""

    absorbed: Float[Array, "level *columns"]
    down_at_surface: Float[Array, "*columns"]
    net_at_surface: Float[Array, "*columns"]
    net_at_top: Float[Array, "*columns"]


def daily_sun(scheme: Shortwave, year_fraction: ArrayLike, sine: Array | np.ndarray) -> Sun:
    """The sun at the latitudes with this `sine`."""
    cosine = jnp.sqrt(1 - sine**2)
    angle = 2 * np.pi * jnp.asarray(year_fraction)

    def series(mean: float, *terms: tuple[float, float]) -> Array:
        waves = (a * jnp.cos(k * angle) + b * jnp.sin(k * angle) for k, (a, b) in enumerate(terms, 1))
        return sum(waves, jnp.asarray(mean))

    declination = series(*_DECLINATION)
    sunset = jnp.arccos(jnp.clip(-jnp.tan(declination) * sine / cosine, -1, 1))
    height = sunset * sine * jnp.sin(declination) + jnp.sin(sunset) * cosine * jnp.cos(declination)
    insolation = scheme.solar_constant / np.pi * series(*_INVERSE_SQUARE_DISTANCE) * height

    winter = jnp.cos(angle + 2 * np.pi * 10 / 365)  # 1 at the December solstice.
    slant = 1 + (1 - cosine * jnp.cos(_OBLIQUITY * winter) + sine * jnp.sin(_OBLIQUITY * winter)) ** 2
    ozone = scheme.ozone_absorption * insolation * slant
    lower_share = 0.4 * (1 + jnp.maximum(winter, 0) * sine + 0.9 * (3 * sine**2 - 1))
    return Sun(insolation, slant, 0.5 * ozone, lower_share * ozone)


def absorb_sunlight(
    scheme: Shortwave, air: Air, sky: Sky, sun: Sun, surface_albedo: Float[Array, "*columns"]
) -> SolarFluxes:
    """The solar fluxes from one pass down the column and one back up."""
    level = per_level(np.arange(LEVELS), air.humidity)
    path = per_level(THICKNESS, air.humidity) * (air.pressure * sun.slant)
    humidity = jnp.where(level > 0, air.humidity, 0)
    aerosol = per_level(scheme.aerosol_absorptivity * SIGMA**2, path) * (level > 0)
    droplets = scheme.cloud_absorptivity * air.humidity[LOWEST - 1]
    cloud = sky.cover * jnp.minimum(droplets, scheme.maximum_cloud_absorptivity)
    cloud = jnp.where((level >= sky.top) & (level < LOWEST), cloud, 0)
    visible_depth = scheme.air_absorptivity + aerosol + scheme.vapour_absorptivity * humidity + cloud
    visible_passed = jnp.exp(-path * visible_depth)
    infrared_passed = jnp.exp(-path * scheme.infrared_vapour_absorptivity * humidity)

    ozone = (sun.upper_ozone * air.pressure, sun.lower_ozone * air.pressure)
    insolation = jnp.broadcast_to(sun.insolation, air.pressure.shape)
    visible, infrared = (1 - scheme.infrared_share) * insolation, scheme.infrared_share * insolation
    net, albedos, arriving = [insolation], {}, {}  # The net downward flux at each interface.
    for k in range(LEVELS):
        if k < STRATOSPHERE:
            visible -= ozone[k]
        else:
            deep = jnp.where(sky.top == k, scheme.cloud_albedo * sky.cover, 0)
            albedos[k] = scheme.stratiform_albedo * sky.stratiform_cover if k == LOWEST else deep
            arriving[k], visible = visible, visible * (1 - albedos[k])
        visible, infrared = keep_in_memory((visible * visible_passed[k], infrared * infrared_passed[k]))
        net.append(visible + infrared)

    down_at_surface, rising = net[-1], surface_albedo * visible
    net[-1] -= rising
    for k in reversed(range(LEVELS)):
        rising = keep_in_memory(rising * visible_passed[k] + albedos.get(k, 0) * arriving.get(k, 0))
        net[k] -= rising
    interfaces = keep_in_memory(jnp.stack(net))
    return SolarFluxes(interfaces[:-1] - interfaces[1:], down_at_surface, net[-1], net[0])
