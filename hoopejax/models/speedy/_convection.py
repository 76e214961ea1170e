"""Deep convection: an entraining updraught from the lowest layer, and the subsidence around it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._xla import keep_in_memory
from ._columns import LAYER_MASS, LOWEST, NO_LEVEL, SIGMA, Air, stack_levels, under
from ._constants import HOUR, LATENT_HEAT, Constant, Constants

_POSSIBLE_TOPS = (4, 3, 2)  # From the lowest up.
_ENTRAINMENT_PROFILE = np.maximum(SIGMA[:LOWEST] - 0.5, 0) ** 2
_ENTRAINMENT_PROFILE /= _ENTRAINMENT_PROFILE.sum()


class Convection(Constants):
    """A conditionally unstable column convects if its two lowest layers are moist enough.

    That is so when their moist static energy exceeds the saturated value aloft, or when q > Qthr1 in the
    lowest layer and q > Qthr2 in the next. The cloud-base mass flux relaxes the lowest layer towards Qthr1.

    Attributes:
        threshold_relative_humidity: RH_cnv. The thresholds are RH_cnv × q_sat unless they are parameters.
        relaxation_time: Of the lowest layer's humidity.
        minimum_pressure: No convection where surface pressure / 1000 hPa is less.
        maximum_mass_flux: In masses of the lowest layer per relaxation time.
        entrainment: The mass taken in on the way up, per mass at the cloud base.
        detrainment: The mass flux of shallower clouds, per mass flux at the cloud base.
        detrainment_relative_humidity: Those clouds moisten layers that are drier than this.
    """

    threshold_relative_humidity: Constant = 0.9
    relaxation_time: Constant = 6 * HOUR
    minimum_pressure: Constant = 0.8
    maximum_mass_flux: Constant = 5.0
    entrainment: Constant = 0.5
    detrainment: Constant = 0.8
    detrainment_relative_humidity: Constant = 0.7


class Updraught(NamedTuple):
    """What deep convection does to each column."""

    top: Int[Array, "*columns"]
    cloud_base_mass_flux: Float[Array, "*columns"]  # kg/(m² s)
    precipitation: Float[Array, "*columns"]  # g/(m² s)
    energy_gain: Float[Array, "level *columns"]  # W/m²
    water_gain: Float[Array, "level *columns"]  # g/(m² s)


def humidity_thresholds(scheme: Convection, saturation: Float[Array, "level *columns"]) -> tuple[Array, Array]:
    """Qthr1 and Qthr2 as RH_cnv × q_sat, in g/kg."""
    fraction = scheme.threshold_relative_humidity
    return fraction * saturation[LOWEST], fraction * saturation[LOWEST - 1]


def convect(scheme: Convection, air: Air, thresholds: tuple[Array, Array]) -> Updraught:
    """Fluxes of dry static energy and water, given Qthr1 and Qthr2 in g/kg."""
    top, excess = keep_in_memory(_trigger(scheme, air, thresholds))
    energy, humidity = air.static_energy, air.humidity

    rising_humidity = jnp.maximum(1.01 * humidity[LOWEST], air.saturation[LOWEST])
    sinking_humidity = jnp.minimum(under(humidity, LOWEST - 1), humidity[LOWEST])
    overturning = jnp.minimum(excess / (rising_humidity - sinking_humidity), scheme.maximum_mass_flux)
    lowland = jnp.minimum(2 * (air.pressure - scheme.minimum_pressure) / (1 - scheme.minimum_pressure), 1)
    base_flux = keep_in_memory(LAYER_MASS[LOWEST] * air.pressure * lowland * overturning / scheme.relaxation_time)

    # Per unit of mass at the cloud base: what rises through the top of a layer, and that less what sinks.
    mass, heat, water = 1.0, energy[LOWEST], rising_humidity
    energy_flux, water_flux = heat - under(energy, LOWEST - 1), water - sinking_humidity
    energy_gain, water_gain = {LOWEST: -energy_flux}, {LOWEST: -water_flux}
    rain = jnp.zeros_like(base_flux)
    for level in range(LOWEST - 1, min(_POSSIBLE_TOPS) - 1, -1):
        energy_gain[level], water_gain[level] = energy_flux, water_flux
        if level in _POSSIBLE_TOPS:
            condensed = jnp.where(top == level, jnp.maximum(water - mass * under(air.saturation, level), 0), 0)
            condensed = keep_in_memory(condensed)
            rain += condensed
            energy_gain[level] += LATENT_HEAT * condensed
            water_gain[level] -= condensed
        if level == min(_POSSIBLE_TOPS):
            break
        if _ENTRAINMENT_PROFILE[level]:
            intake = scheme.entrainment * _ENTRAINMENT_PROFILE[level] * air.pressure
            mass, heat, water = mass + intake, heat + intake * energy[level], water + intake * humidity[level]
        passes = top < level
        energy_flux = jnp.where(passes, heat - mass * under(energy, level - 1), 0)
        water_flux = jnp.where(passes, water - mass * under(humidity, level - 1), 0)
        deficit = scheme.detrainment_relative_humidity * air.saturation[level] - humidity[level]
        detrained = jnp.where(passes, scheme.detrainment * jnp.maximum(deficit, 0), 0)
        energy_flux, water_flux, detrained = keep_in_memory((energy_flux, water_flux, detrained))
        energy_gain[level] -= energy_flux
        water_gain[level] += detrained - water_flux
        water_gain[LOWEST] -= detrained
    return Updraught(
        top,
        base_flux,
        base_flux * rain,
        base_flux * stack_levels(energy_gain),
        base_flux * stack_levels(water_gain),
    )


def _trigger(scheme: Convection, air: Air, thresholds: tuple[Array, Array]) -> tuple[Array, Array]:
    """The level that convection reaches, and the humidity in g/kg that it has to remove from the lowest."""
    moist = air.static_energy + LATENT_HEAT * air.humidity
    saturated = air.static_energy + LATENT_HEAT * air.saturation
    saturated_parcel = jnp.maximum(moist[LOWEST], saturated[LOWEST])
    boundary_layer = jnp.minimum(moist[LOWEST], moist[LOWEST - 1])

    top = jnp.full(air.pressure.shape, NO_LEVEL, dtype=jnp.int32)
    surplus = jnp.zeros_like(air.pressure)  # Over the highest barrier that the boundary layer clears.
    for level in _POSSIBLE_TOPS:
        barrier = under(saturated, level)
        top = jnp.where(saturated_parcel > barrier, level, top)
        surplus = jnp.where(boundary_layer > barrier, moist[LOWEST] - barrier, surplus)

    excess = air.humidity[LOWEST] - thresholds[0]
    is_moist = (excess > 0) & (air.humidity[LOWEST - 1] > thresholds[1])
    is_active = (top < NO_LEVEL) & (air.pressure > scheme.minimum_pressure) & (is_moist | (surplus > 0))
    excess = jnp.maximum(excess, surplus / LATENT_HEAT)
    return jnp.where(is_active, top, NO_LEVEL), jnp.where(is_active, excess, 0)
