"""Thermal radiation in four bands: the window, carbon dioxide, and weak and strong water vapour."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._xla import keep_in_memory
from ._clouds import Sky
from ._columns import LEVELS, LOWEST, STRATOSPHERE, THICKNESS, Air, HeldRadiation, per_level, stack_levels, under
from ._constants import STEFAN_BOLTZMANN, Constant, Constants

# Outside the window, a band's share of black-body emission is share + curvature × (T - centre)².
_SHARE = np.array([0.148, 0.356, 0.314])
_CURVATURE = np.array([-3e-6, -5.2e-6, 1e-5])
_CENTRE = np.array([247.0, 282.0, 315.0])
# The same as polynomials in T - 280 K, with the window taking the rest.
_POLYNOMIALS = np.stack([_SHARE + _CURVATURE * (280 - _CENTRE) ** 2, 2 * _CURVATURE * (280 - _CENTRE), _CURVATURE])
_POLYNOMIALS = np.column_stack([np.array([1, 0, 0]) - _POLYNOMIALS.sum(axis=1), _POLYNOMIALS])


class Longwave(Constants):
    """Absorption and emission by each layer, with a source that is linear in optical depth.

    Absorptivities are optical depths per 1000 hPa, and for vapour also per g/kg.

    Attributes:
        window_absorptivity: Of clear air.
        carbon_dioxide_absorptivity: In its own band.
        weak_vapour_absorptivity: In its own band.
        strong_vapour_absorptivity: In its own band.
        thick_cloud_absorptivity: In the window, from the cloud top down.
        thin_cloud_absorptivity: In the window above the cloud top, and the least in the vapour bands.
        black_share: Of the spectrum, outside the four bands. It is absorbed where it is emitted, but for an
            exchange between the surface and the lowest layer, and a loss from the stratosphere to space.
        polar_night_cooling: In W/m². The top layer loses what insolation falls short of this.
    """

    window_absorptivity: Constant = 0.3
    carbon_dioxide_absorptivity: Constant = 6.0
    weak_vapour_absorptivity: Constant = 0.7
    strong_vapour_absorptivity: Constant = 50.0
    thick_cloud_absorptivity: Constant = 12.0
    thin_cloud_absorptivity: Constant = 0.6
    black_share: Constant = 0.05
    polar_night_cooling: Constant = 6.0


class Emission(NamedTuple):
    """Black-body emission in W/m²."""

    middle: Float[Array, "level *columns"]
    gradient: Float[Array, "level *columns"]  # How much more the bottom of the layer emits.


class ThermalFluxes(NamedTuple):
    """One pass through the column, in W/m²."""

    absorbed: Float[Array, "level *columns"]
    leaving_by_band: Float[Array, "band *columns"]
    leaving: Float[Array, "*columns"]  # Absorbed by the surface, or lost to space.


def transmissivities(scheme: Longwave, air: Air, sky: Sky) -> Float[Array, "level band *columns"]:
    """The share of each band that passes each layer. The top one holds no vapour, and the lowest no cloud."""
    level = per_level(np.arange(LEVELS), air.humidity)
    cover = jnp.where((level >= STRATOSPHERE) & (level < LOWEST), sky.cover, 0)
    thin = scheme.thin_cloud_absorptivity * cover
    humidity = jnp.where(level > 0, air.humidity, 0)
    absorptivities = [
        scheme.window_absorptivity + jnp.where(level < sky.top, thin, scheme.thick_cloud_absorptivity * cover),
        jnp.full_like(humidity, scheme.carbon_dioxide_absorptivity),
        jnp.maximum(scheme.weak_vapour_absorptivity * humidity, thin),
        jnp.maximum(scheme.strong_vapour_absorptivity * humidity, thin),
    ]
    path = per_level(THICKNESS, humidity) * air.pressure
    return jnp.stack([jnp.exp(-path * absorptivity) for absorptivity in absorptivities], axis=1)


def stratospheric_losses(scheme: Longwave, pressure: Array, insolation: Array) -> tuple[Array, Array]:
    """The polar-night cooling in W/m², and the emissivity outside the bands per unit of sigma."""
    cooling = jnp.maximum(scheme.polar_night_cooling - insolation, 0)
    return cooling * pressure, scheme.black_share / THICKNESS[:STRATOSPHERE].sum() * pressure


def band_shares(scheme: Longwave, temperature: Float[Array, "*columns"]) -> Float[Array, "band *columns"]:
    """Each band's share of black-body emission, at the nearest whole kelvin from 200 to 320."""
    return _shares_at(scheme, _whole_kelvins(temperature))


def _whole_kelvins(temperature: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The argument of the shares' polynomials."""
    return keep_in_memory(jnp.clip(jnp.floor(temperature + 0.5), 200, 320) - 280)


def _shares_at(scheme: Longwave, kelvins: Float[Array, "*columns"]) -> Float[Array, "band *columns"]:
    offset = kelvins[None]
    constant, linear, square = (per_level((1 - scheme.black_share) * row, offset) for row in _POLYNOMIALS)
    return constant + offset * (linear + offset * square)


def black_body_emission(temperature: Float[Array, "level *columns"]) -> Emission:
    """Stratospheric layers emit at their mean temperature, the others with their lapse rate."""
    edge = [under(temperature, level) for level in range(LOWEST)]
    emitting = {
        0: 0.75 * temperature[0] + 0.25 * edge[0],
        1: 0.5 * temperature[1] + 0.25 * (edge[0] + edge[1]),
    }
    emitting |= {level: temperature[level] for level in range(STRATOSPHERE, LEVELS)}
    rise = {level: (edge[level] - edge[level - 1]) / 2 for level in range(STRATOSPHERE, LOWEST)}
    rise[LOWEST] = temperature[LOWEST] - edge[-1]
    return Emission(
        stack_levels({k: STEFAN_BOLTZMANN * value**4 for k, value in emitting.items()}),
        stack_levels({k: 4 * STEFAN_BOLTZMANN * temperature[k] ** 3 * jnp.maximum(rise[k], 0) for k in rise}),
    )


def radiate_down(
    scheme: Longwave, temperature: Array, emission: Emission, held: HeldRadiation, emissivity: Constant
) -> ThermalFluxes:
    """The pass from space down to a surface of this `emissivity`."""
    dark = jnp.zeros_like(held.transmissivity[0])
    by_band, absorbed = _traverse(scheme, dark, temperature, emission, held.transmissivity, upward=False)
    black = scheme.black_share * emissivity * emission.middle[LOWEST]
    absorbed -= _is_level(LOWEST, absorbed) * black
    return ThermalFluxes(absorbed, by_band, keep_in_memory(emissivity * _sum_bands(by_band) + black))


def radiate_up(
    scheme: Longwave,
    temperature: Array,
    emission: Emission,
    held: HeldRadiation,
    surface_temperature: Float[Array, "*columns"],
    emitted: Float[Array, "*columns"],
    reflected: Float[Array, "band *columns"],
) -> ThermalFluxes:
    """The pass up to space, from a surface that has `emitted` and `reflected` these fluxes."""
    entering = band_shares(scheme, surface_temperature) * emitted + reflected
    by_band, absorbed = _traverse(scheme, entering, temperature, emission, held.transmissivity, upward=True)
    upper = THICKNESS[0] * held.stratospheric_emissivity * emission.middle[0] + held.polar_night_cooling
    lower = THICKNESS[1] * held.stratospheric_emissivity * emission.middle[1]
    upper, lower = keep_in_memory((upper, lower))
    absorbed += _is_level(LOWEST, absorbed) * scheme.black_share * emitted
    absorbed -= _is_level(0, absorbed) * upper + _is_level(1, absorbed) * lower
    return ThermalFluxes(absorbed, by_band, _sum_bands(by_band) + upper + lower)


def _traverse(
    scheme: Longwave, entering: Array, temperature: Array, emission: Emission, passed: Array, *, upward: bool
) -> tuple[Float[Array, "band *columns"], Float[Array, "level *columns"]]:
    """The flux that leaves the last layer, and what each layer absorbs less what it emits."""

    levels = range(LEVELS)[:: -1 if upward else 1]
    flux, totals, kelvins = keep_in_memory(entering), [], _whole_kelvins(temperature)
    for k in levels:
        totals.append(_sum_bands(flux))
        opacity = 1 - passed[k]
        edge = emission.middle[k] + opacity * (-emission.gradient[k] if upward else emission.gradient[k])
        flux = keep_in_memory(flux + opacity * (_shares_at(scheme, kelvins[k]) * edge - flux))
    totals.append(_sum_bands(flux))
    interfaces = keep_in_memory(jnp.stack(totals[::-1] if upward else totals))
    return flux, (interfaces[1:] - interfaces[:-1]) * (1 if upward else -1)


def _sum_bands(flux: Float[Array, "band *columns"]) -> Float[Array, "*columns"]:
    return (flux[0] + flux[1]) + (flux[2] + flux[3])  # Fuses with its neighbours, as a reduction does not.


def _is_level(level: int, like: Array) -> Array:
    return per_level(np.arange(LEVELS) == level, like)
