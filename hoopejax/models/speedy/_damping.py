"""What keeps the dynamics smooth: horizontal diffusion, stratospheric drag and the time filter."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._columns import LEVELS, SIGMA, STRATOSPHERE, per_level, saturation_humidity
from ._constants import DAY, GAS_CONSTANT, GRAVITY, HOUR, STANDARD_LAPSE_RATE, Constant, Constants
from ._dynamics import Atmosphere
from ._sphere import Spectral, Sphere


class Damping(Constants):
    """Implicit horizontal diffusion, drag on the top level's zonal flow, and the leapfrog's filter.

    Temperature and humidity are diffused as if on pressure surfaces: what the orography alone would
    imprint on a sigma surface is taken off first. Diffusion times are those of the shortest wave.

    Attributes:
        hyperdiffusion_time: ∇⁸ on vorticity and temperature.
        divergence_hyperdiffusion_time: ∇⁸ on divergence and humidity.
        diffusion_time: ∇² on vorticity, divergence and temperature.
        stratospheric_drag_time: Of the zonal-mean wind at the top level.
        lapse_rate: K/m, for the orographic correction.
        relative_humidity: Near the ground, for the orographic correction.
        humidity_exponent: The correction to humidity falls off as σ to this power.
        filter_strength: Robert's coefficient.
        filter_share: Williams's share of the filter that goes to the middle time level.
    """

    hyperdiffusion_time: Constant = 2.4 * HOUR
    divergence_hyperdiffusion_time: Constant = 2.4 * HOUR
    diffusion_time: Constant = 12 * HOUR
    stratospheric_drag_time: Constant = 30 * DAY
    lapse_rate: Constant = STANDARD_LAPSE_RATE
    relative_humidity: Constant = 0.7
    humidity_exponent: Constant = 3.0
    filter_strength: Constant = 0.05
    filter_share: Constant = 0.53


def orographic_humidity(
    damping: Damping, sphere: Sphere, temperature: Float[Array, "lat lon"], ground: Float[Array, "lat lon"]
) -> Spectral:
    """How much moister, in g/kg, the air would be at sea level than on ground of this geopotential."""
    at_sea_level = temperature + damping.lapse_rate / GRAVITY * ground
    pressure = (temperature / at_sea_level) ** (GRAVITY / (GAS_CONSTANT * damping.lapse_rate))
    excess = saturation_humidity(at_sea_level, 1.0) - saturation_humidity(temperature, pressure)
    return sphere.to_spectral(damping.relative_humidity * excess)


def add_damping(
    damping: Damping,
    sphere: Sphere,
    tendencies: Atmosphere,
    start: Atmosphere,
    ground: Spectral,
    humidity_correction: Spectral,
    interval: Constant,
) -> Atmosphere:
    """The tendencies with diffusion and drag, and with nothing beyond the truncation."""
    level = np.arange(LEVELS)
    fast = sphere.relative_scale**4 / damping.hyperdiffusion_time
    fast_divergent = sphere.relative_scale**4 / damping.divergence_hyperdiffusion_time
    slow = sphere.relative_scale / damping.diffusion_time
    drag = per_level(level == 0, start.vorticity) * sphere.is_zonal / damping.stratospheric_drag_time

    def diffuse(tendency: Spectral, field: Spectral, rate: Constant | np.ndarray) -> Spectral:
        return (tendency - rate * field) * (sphere.is_resolved / (1 + rate * interval))

    def damp_wind(tendency: Spectral, field: Spectral, rate: Constant | np.ndarray) -> Spectral:
        return diffuse(diffuse(tendency, field, rate) - drag * field, field, slow)

    cooling = damping.lapse_rate / GRAVITY
    temperature_profile = (level > 0) * cooling * jnp.exp(np.log(SIGMA) * GAS_CONSTANT * cooling)
    humidity_profile = (level >= STRATOSPHERE) * jnp.exp(np.log(SIGMA) * damping.humidity_exponent)
    temperature = start.temperature + per_level(temperature_profile, start.temperature) * ground
    humidity = start.humidity + per_level(humidity_profile, start.humidity) * humidity_correction
    return Atmosphere(
        vorticity=damp_wind(tendencies.vorticity, start.vorticity, fast),
        divergence=damp_wind(tendencies.divergence, start.divergence, fast_divergent),
        temperature=diffuse(diffuse(tendencies.temperature, temperature, fast), temperature, slow),
        humidity=diffuse(tendencies.humidity, humidity, fast_divergent),
        log_pressure=tendencies.log_pressure * sphere.is_resolved,
    )


def filter_in_time(
    damping: Damping, start: Atmosphere, middle: Atmosphere, end: Atmosphere
) -> tuple[Atmosphere, Atmosphere]:
    """The middle and the end of a leapfrog step after the Robert-Asselin-Williams filter.

    As in SPEEDY, the end's correction takes the filtered middle in place of the start.
    """
    to_middle = damping.filter_strength * damping.filter_share
    to_end = damping.filter_strength - to_middle
    smooth = [b + to_middle * ((a - b) + (c - b)) for a, b, c in zip(start, middle, end, strict=True)]
    # Written with c - b again, that difference would be stored by a loop of its own.
    corrected = [c - to_end * ((a - b) - (b - c)) for a, b, c in zip(smooth, middle, end, strict=True)]
    return Atmosphere(*smooth), Atmosphere(*corrected)
