"""The primitive equations in sigma, with their gravity waves treated semi-implicitly.

Temperature is split as T = T̄(σ) + T'. The terms that are linear about a resting atmosphere at T̄ are

    ∂D/∂t = -∇²(Φ + R T̄ ln p),    ∂T/∂t = H D,    ∂ln p/∂t = -Δσ·D,

and are averaged between the two ends of a step. Everything else is evaluated on the grid, at its middle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._xla import keep_in_memory, on_accelerator
from ._columns import INTERFACES, LEVELS, LOWEST, SIGMA, STRATOSPHERE, THICKNESS, mix_levels, per_level
from ._constants import GAS_CONSTANT, GRAVITY, KAPPA, ROTATION_RATE, STANDARD_LAPSE_RATE, STANDARD_TEMPERATURE, Constant
from ._sphere import Spectral, Sphere

# Geopotential above the ground = HYDROSTATIC @ T: whole layers below, and the lower half of a level's own.
HYDROSTATIC = GAS_CONSTANT * (
    np.triu(np.tile(np.append(0.0, np.diff(np.log(INTERFACES[1:]))), (LEVELS, 1)), 1)
    + np.diag(np.log(INTERFACES[1:] / SIGMA))
)

# What the lapse rate within a layer adds to that. It is applied to the zonal mean only.
_HALF_LAYER = np.log(INTERFACES[2:-1] / SIGMA[1:-1])
_LAPSE_WEIGHT = GAS_CONSTANT * _HALF_LAYER**2 / (2 * np.log(SIGMA[2:] / SIGMA[:-2]))
_ZONAL_HYDROSTATIC = np.pad(_LAPSE_WEIGHT, 1)[:, None] * (np.eye(LEVELS, k=1) - np.eye(LEVELS, k=-1))

_BASIC_TEMPERATURE = STANDARD_TEMPERATURE * np.maximum(SIGMA, 0.2) ** (GAS_CONSTANT * STANDARD_LAPSE_RATE / GRAVITY)

# dσ/dt at the nine interfaces, from the mass divergence of the layers.
_CONTINUITY = (INTERFACES[:, None] - np.tri(LEVELS + 1, LEVELS, -1)) * THICKNESS

# H: the vertical advection of T̄ and its adiabatic change, per unit of mass divergence.
_BASIC_JUMP = np.pad(np.diff(_BASIC_TEMPERATURE), 1)[:, None] * _CONTINUITY
_ADIABATIC = KAPPA * _BASIC_TEMPERATURE[:, None] * (
    (_CONTINUITY[1:] + _CONTINUITY[:-1]) / (2 * SIGMA[:, None]) - THICKNESS
) - (_BASIC_JUMP[1:] + _BASIC_JUMP[:-1]) / (2 * THICKNESS[:, None])

# The vertical normal modes, in which the implicit equation for divergence is diagonal.
# They are real, but some versions of NumPy give them a complex type.
_SQUARED_WAVE_SPEEDS, _MODES = map(
    np.real, np.linalg.eig(GAS_CONSTANT * np.outer(_BASIC_TEMPERATURE, THICKNESS) - HYDROSTATIC @ _ADIABATIC)
)


class Atmosphere(NamedTuple):
    """Spectral coefficients at one time level, or their tendencies."""

    vorticity: Float[Array, "level 2 m n"]
    divergence: Float[Array, "level 2 m n"]
    temperature: Float[Array, "level 2 m n"]
    humidity: Float[Array, "level 2 m n"]
    log_pressure: Float[Array, "2 m n"]  # ln(surface pressure / reference pressure)


class Sources(NamedTuple):
    """The tendencies that physics adds. Only the lowest level has friction."""

    u: Float[Array, "*columns"]
    v: Float[Array, "*columns"]
    temperature: Float[Array, "level *columns"]
    humidity: Float[Array, "level *columns"]


def explicit_tendencies(sphere: Sphere, middle: Atmosphere, sources: Sources | None) -> Atmosphere:
    """Every term but the linear ones: advection, rotation, conversion of energy, and the sources.

    The sphere may be a turned one, but the sources are (lat, lon).
    """
    u, v = sphere.winds(middle.vorticity, middle.divergence)
    absolute_vorticity = sphere.to_grid(middle.vorticity) + 2 * ROTATION_RATE * sphere.sine
    divergence = sphere.to_grid(middle.divergence)
    temperature = sphere.to_grid(middle.temperature)
    humidity = sphere.to_grid(middle.humidity)
    anomaly = temperature - per_level(_BASIC_TEMPERATURE, u)
    eastward_slope, northward_slope = sphere.gradient(middle.log_pressure)

    pressure_advection = u * eastward_slope + v * northward_slope
    of_advection = mix_levels(np.vstack([_ADIABATIC, THICKNESS]), pressure_advection)
    basic_warming, mean_advection = of_advection[:-1], of_advection[-1]
    of_outflow = mix_levels(np.vstack([_CONTINUITY, THICKNESS]), divergence + pressure_advection)
    sinking_above, sinking_below, mean_outflow = of_outflow[:-2], of_outflow[1:-1], of_outflow[-1]

    def vertical_advection(field: Array, first_open_interface: int = 0) -> Array:
        weight = (np.arange(LEVELS + 1) >= first_open_interface) / 2
        from_above = per_level(weight[:-1] / THICKNESS, u) * sinking_above * (_neighbour(field, -1) - field)
        from_below = per_level(weight[1:] / THICKNESS, u) * sinking_below * (field - _neighbour(field, 1))
        return from_above + from_below

    u_rate = v * absolute_vorticity - GAS_CONSTANT * anomaly * eastward_slope + vertical_advection(u)
    v_rate = -u * absolute_vorticity - GAS_CONSTANT * anomaly * northward_slope + vertical_advection(v)
    compression = (sinking_above + sinking_below) * per_level(0.5 / SIGMA, u) - mean_outflow
    warming = (
        anomaly * (divergence + KAPPA * compression)
        + KAPPA * temperature * pressure_advection
        + vertical_advection(anomaly)
        + basic_warming
    )
    moistening = humidity * divergence + vertical_advection(humidity, STRATOSPHERE + 1)
    if sources is not None:
        sources = keep_in_memory(Sources(*(source.swapaxes(-1, -2) if sphere.turned else source for source in sources)))
        is_lowest = per_level(np.arange(LEVELS) == LEVELS - 1, u)
        u_rate, v_rate = u_rate + is_lowest * sources.u, v_rate + is_lowest * sources.v
        warming, moistening = warming + sources.temperature, moistening + sources.humidity

    def transport(field: Array, local_rate: Array) -> Spectral:
        return sphere.budget(keep_in_memory(local_rate), u * field, v * field)

    curl, spreading = sphere.curl_and_divergence(*keep_in_memory((u_rate, v_rate)))
    return Atmosphere(
        vorticity=curl,
        divergence=spreading + sphere.minus_laplacian * sphere.to_spectral((u**2 + v**2) / 2),
        temperature=transport(anomaly, warming),
        humidity=transport(humidity, moistening),
        log_pressure=-sphere.to_spectral(mean_advection),
    )


def add_gravity_waves(
    sphere: Sphere, explicit: Atmosphere, start: Atmosphere, ground: Spectral, interval: Constant
) -> Atmosphere:
    """The whole adiabatic tendency over `interval` seconds from `start`. `ground` is Φ at σ = 1."""
    half, explicit = interval / 2, keep_in_memory(explicit)

    def linear_response(divergence: Spectral) -> tuple[Spectral, Spectral]:
        linear = mix_levels(np.vstack([_ADIABATIC, THICKNESS]), divergence)
        return explicit.temperature + linear[:-1], (explicit.log_pressure - linear[-1]) * sphere.is_wave

    warming, pressure_rise = linear_response(start.divergence)
    zonal_part = mix_levels(_ZONAL_HYDROSTATIC, start.temperature[:, :, :1]) * sphere.is_zonal
    potential = (
        ground
        + mix_levels(HYDROSTATIC, start.temperature + half * warming)
        + zonal_part
        + per_level(GAS_CONSTANT * _BASIC_TEMPERATURE, warming) * (start.log_pressure + half * pressure_rise)
    )
    forcing = (explicit.divergence + sphere.minus_laplacian * potential) * sphere.is_wave
    stiffness = per_level(_SQUARED_WAVE_SPEEDS, forcing) * sphere.minus_laplacian * half**2
    spreading = mix_levels(_MODES, mix_levels(np.linalg.inv(_MODES), forcing) / (1 + stiffness))
    warming, pressure_rise = linear_response(start.divergence + half * spreading)
    return explicit._replace(divergence=spreading, temperature=warming, log_pressure=pressure_rise)


def grid_geopotential(
    sphere: Sphere, coefficients: Spectral, temperature: Float[Array, "level lat lon"], ground: Array
) -> Float[Array, "level lat lon"]:
    """Φ in m²/s², from temperature given both as `coefficients` and on the grid."""
    zonal_part = mix_levels(_ZONAL_HYDROSTATIC, sphere.zonal_mean(coefficients))
    return mix_levels(HYDROSTATIC, temperature) + ground + zonal_part


def _neighbour(field: Float[Array, "level *columns"], offset: int) -> Float[Array, "level *columns"]:
    """At each level, the value `offset` levels down. The top and the lowest level keep their own."""
    levels = np.clip(np.arange(LEVELS) + offset, 0, LOWEST)
    if on_accelerator():  # Under `vmap` a gather would put the levels before the members, and cost transposes.
        runs = np.split(levels, np.flatnonzero(np.diff(levels) != 1) + 1)
        return jnp.concatenate([field[run[0] : run[-1] + 1] for run in runs])
    return field.at[levels].get(mode="promise_in_bounds")  # A concatenation would stop vectorisation.
