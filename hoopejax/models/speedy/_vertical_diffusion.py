"""Shallow convection, slow diffusion of humidity, and the removal of dry instability."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._xla import keep_in_memory
from ._columns import INTERFACES, LEVELS, LOWEST, SIGMA, THICKNESS, Air, mix_levels, per_level, stack_levels
from ._constants import HEAT_CAPACITY, HOUR, LATENT_HEAT, Constant, Constants

_MEAN_THICKNESS = THICKNESS[1:LOWEST].mean()
_DIFFUSING = [level for level in range(LOWEST) if INTERFACES[level + 1] > 0.5]
_SHALLOW_EXCHANGE = (np.eye(LEVELS)[LOWEST - 1] - np.eye(LEVELS)[LOWEST]) / THICKNESS

# Heat given to an unstable layer (column) is taken evenly from all the air under it (rows).
_DRY_ADJUSTMENT = np.diag(1 / THICKNESS)[:, :-1] - np.tri(LEVELS, LOWEST, -1) / (1 - INTERFACES[1:-1])


class VerticalDiffusion(Constants):
    """Upward fluxes of heat and water between layers. Momentum is not mixed.

    Attributes:
        shallow_convection_time: Between the two lowest layers, when they are conditionally unstable.
        deep_convection_factor: On shallow convection where there is deep convection too.
        humidity_diffusion_time: Below σ = 0.5, where relative humidity falls off quickly with height.
        relative_humidity_gradient: The dRH/dσ at which that diffusion begins.
        dry_adjustment_time: Where the lapse rate is nearly dry-adiabatic.
        minimum_stability: The gradient ds/dΦ of dry static energy that the adjustment restores.
    """

    shallow_convection_time: Constant = 6 * HOUR
    deep_convection_factor: Constant = 0.5
    humidity_diffusion_time: Constant = 24 * HOUR
    relative_humidity_gradient: Constant = 0.5
    dry_adjustment_time: Constant = 6 * HOUR
    minimum_stability: Constant = 0.1


def diffuse(
    scheme: VerticalDiffusion, air: Air, is_convecting: Bool[Array, "*columns"]
) -> tuple[Float[Array, "level *columns"], Float[Array, "level *columns"]]:
    """The tendencies of temperature in K/s and of humidity in g/(kg s)."""
    energy, upper = air.static_energy, LOWEST - 1
    contrast = {k: air.relative_humidity[k + 1] - air.relative_humidity[k] for k in _DIFFUSING}
    water_flux = {}  # Up into each level from the one under it.
    for k in _DIFFUSING:
        rate = _MEAN_THICKNESS * INTERFACES[k + 1] / scheme.humidity_diffusion_time
        is_steep = contrast[k] > scheme.relative_humidity_gradient * (SIGMA[k + 1] - SIGMA[k])
        water_flux[k] = jnp.where(is_steep, rate * air.saturation[k] * contrast[k], 0)

    buoyancy = energy[LOWEST] - energy[upper] + LATENT_HEAT * (air.humidity[LOWEST] - air.saturation[upper])
    rate = THICKNESS[LOWEST] / scheme.shallow_convection_time
    rate = jnp.where(is_convecting, scheme.deep_convection_factor * rate, rate)
    shallow_water = rate * air.saturation[LOWEST] * jnp.maximum(contrast[upper], 0)
    water_flux[upper] = jnp.where(buoyancy >= 0, shallow_water, water_flux[upper])
    shallow_heat = rate * jnp.maximum(buoyancy, 0) / HEAT_CAPACITY

    stable = energy[1:] + scheme.minimum_stability * (air.geopotential[:-1] - air.geopotential[1:])
    rate = _MEAN_THICKNESS / HEAT_CAPACITY / scheme.dry_adjustment_time
    dry = mix_levels(_DRY_ADJUSTMENT, rate * jnp.maximum(stable - energy[:-1], 0))
    water_flux = keep_in_memory(water_flux)
    moist_levels = range(_DIFFUSING[0], LEVELS)
    moistening = {k: (water_flux.get(k, 0) - water_flux.get(k - 1, 0)) / THICKNESS[k] for k in moist_levels}
    return dry + per_level(_SHALLOW_EXCHANGE, dry) * keep_in_memory(shallow_heat), stack_levels(moistening)
