"""One leapfrog step of the whole model, and the two shorter steps that start a run."""

from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._xla import keep_in_memory
from ._boundary import Surface
from ._constants import GAS_CONSTANT, GRAVITY, STANDARD_LAPSE_RATE, STANDARD_TEMPERATURE, Constant
from ._damping import Damping, add_damping, filter_in_time, orographic_humidity
from ._dynamics import add_gravity_waves, explicit_tendencies, grid_geopotential
from ._humidity import describe_air
from ._levels import LEVELS, LOWEST, SIGMA, STRATOSPHERE, per_level
from ._physics import Effects, Physics, no_radiation, run_physics
from ._seasons import normals_of, season_of
from ._slabs import step_ice, step_land
from ._sphere import Spectral, sphere
from ._state import Atmosphere, Diagnostics, State
from ._surface_fluxes import Ground

Thresholds: TypeAlias = tuple[Array, Array] | None

_STEPS_PER_RADIATION = 3


class Setup(Protocol):
    """What a step reads from the model."""

    surface: Surface
    physics: Physics | None
    damping: Damping
    truncation: int
    steps_per_day: int
    step_size: float


def leapfrog(model: Setup, state: State, thresholds: Thresholds) -> State:
    """The state one step later."""
    step_of_day = state.clock % model.steps_per_day
    ground = _ground(model, state)
    correction = jax.lax.cond(
        step_of_day == 0, lambda: _humidity_correction(model, ground), lambda: state.orographic_humidity
    )
    state = state._replace(orographic_humidity=correction)
    effects = _physics(model, state, ground, thresholds, step_of_day % _STEPS_PER_RADIATION == 0)
    end = _leap(model, state, effects, 2 * model.step_size)
    now, ahead = filter_in_time(model.damping, state.now, state.ahead, end)
    state = state._replace(clock=state.clock + 1, now=now, ahead=ahead)
    if model.physics is None or effects is None:
        return state

    normals = keep_in_memory(normals_of(model.surface, season_of(state.clock // model.steps_per_day)))
    slabs, (land, sea, _) = model.physics.slabs, effects.exchange
    return state._replace(
        land_temperature=step_land(slabs, ground, land, normals.land_temperature, model.step_size),
        ice_temperature=step_ice(
            slabs,
            model.physics.surface_fluxes,
            ground,
            sea,
            effects.radiation.surface_sunlight,
            state.ice_temperature,
            normals.ice_temperature,
            model.step_size,
        ),
        radiation=effects.radiation,
        diagnostics=effects.diagnostics,
    )


def initial_state(model: Setup, atmosphere: Atmosphere, clock: Int[Array, ""]) -> State:
    """A state with both time levels alike, over a surface at its climatology."""
    normals = normals_of(model.surface, season_of(clock // model.steps_per_day))
    zero = jnp.zeros_like(normals.land_temperature)
    return State(
        clock=clock,
        now=atmosphere,
        ahead=atmosphere,
        land_temperature=normals.land_temperature,
        ice_temperature=normals.ice_temperature,
        orographic_humidity=jnp.zeros_like(atmosphere.log_pressure),
        radiation=no_radiation(zero),
        diagnostics=Diagnostics(zero, zero, zero),
    )


def add_second_time_level(model: Setup, state: State, thresholds: Thresholds) -> State:
    """Complete an `initial_state` with the level one step ahead, by the midpoint rule."""
    ground = _ground(model, state)
    state = state._replace(orographic_humidity=_humidity_correction(model, ground))
    effects = _physics(model, state, ground, thresholds, jnp.asarray(True))
    if effects is not None:
        state = state._replace(radiation=effects.radiation, diagnostics=effects.diagnostics)

    def stage(ahead: Atmosphere, interval: Array) -> tuple[Atmosphere, None]:
        return _leap(model, state._replace(ahead=ahead), effects, interval), None

    return state._replace(ahead=jax.lax.scan(stage, state.now, model.step_size * jnp.array([0.5, 1.0]))[0])


def resting_atmosphere(model: Setup) -> Atmosphere:
    """Calm air at 1013 hPa at sea level, with a constant lapse rate under a dry stratosphere at 216 K."""
    cooling = STANDARD_LAPSE_RATE / GRAVITY
    at_ground = STANDARD_TEMPERATURE - cooling * model.surface.geopotential
    pressure = 1.013 * (at_ground / STANDARD_TEMPERATURE) ** (1 / (GAS_CONSTANT * cooling))
    sigma = per_level(SIGMA, at_ground[None])
    is_troposphere = per_level(np.arange(LEVELS) >= STRATOSPHERE, sigma)
    temperature = jnp.where(is_troposphere, at_ground * sigma ** (GAS_CONSTANT * cooling), 216.0)
    humidity = is_troposphere * 0.7 * 0.622 * 17.0 * (sigma * pressure) ** 3  # 70% of 17 hPa at 1000 hPa
    to_spectral = sphere(model.truncation).to_spectral
    calm = jnp.zeros_like(to_spectral(humidity))
    return Atmosphere(calm, calm, to_spectral(temperature), to_spectral(humidity), to_spectral(jnp.log(pressure)))


def _leap(model: Setup, state: State, effects: Effects | None, interval: Constant) -> Atmosphere:
    """The atmosphere `interval` seconds after `state.now`, with the explicit dynamics of `state.ahead`."""
    grid, ground = sphere(model.truncation), model.surface.spectral_geopotential
    sources = None if effects is None else effects.sources
    rates = explicit_tendencies(sphere(model.truncation, turned=True), state.ahead, sources)
    rates = add_gravity_waves(grid, rates, state.now, ground, interval)
    rates = add_damping(model.damping, grid, rates, state.now, ground, state.orographic_humidity, interval)
    return jax.tree.map(lambda value, rate: value + interval * rate, state.now, rates)


def _physics(
    model: Setup, state: State, ground: Ground, thresholds: Thresholds, renew_radiation: Bool[Array, ""]
) -> Effects | None:
    """Physics reads the earlier time level: at the middle one, damping makes a leapfrog unstable."""
    if model.physics is None:
        return None
    grid, now = sphere(model.truncation), state.now
    temperature = grid.to_grid(now.temperature)
    lowest = jnp.stack([now.log_pressure, *grid.wind_coefficients(now.vorticity[LOWEST], now.divergence[LOWEST])])
    log_pressure, u, v = grid.to_grid(lowest)
    air = describe_air(
        jnp.exp(log_pressure),
        temperature,
        grid_geopotential(grid, now.temperature, temperature, ground.geopotential),
        grid.to_grid(now.humidity),
    )
    wind = u * grid.secant, v * grid.secant
    year_fraction = season_of(state.clock // model.steps_per_day).year_fraction
    return run_physics(model.physics, air, wind, ground, thresholds, year_fraction, state.radiation, renew_radiation)


def _ground(model: Setup, state: State) -> Ground:
    normals = keep_in_memory(normals_of(model.surface, season_of(state.clock // model.steps_per_day)))
    water = normals.water_temperature
    return Ground(
        sine_of_latitude=sphere(model.truncation).sine,
        geopotential=model.surface.geopotential,
        land_fraction=model.surface.land_fraction,
        bare_albedo=model.surface.bare_albedo,
        land_temperature=state.land_temperature,
        soil_wetness=normals.soil_wetness,
        snow_depth=normals.snow_depth,
        sea_temperature=water + normals.ice_fraction * (state.ice_temperature - water),
        ice_fraction=normals.ice_fraction,
    )


def _humidity_correction(model: Setup, ground: Ground) -> Spectral:
    temperature = ground.mean(ground.land_temperature, ground.sea_temperature)
    return orographic_humidity(model.damping, sphere(model.truncation), temperature, ground.geopotential)
