"""The state of a member, its leapfrog step, and the compiled functions behind the methods of `Speedy`."""

import functools
import math
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._xla import keep_in_memory, memory_budget, on_accelerator, per_platform
from ._boundary import Surface, normals_of, season_of
from ._clouds import MILLIMETRES_PER_DAY
from ._columns import LEVELS, LOWEST, SIGMA, STRATOSPHERE, HeldRadiation, describe_air, per_level
from ._constants import GAS_CONSTANT, GRAVITY, REFERENCE_PRESSURE, STANDARD_LAPSE_RATE, STANDARD_TEMPERATURE, Constant
from ._damping import Damping, add_damping, filter_in_time, orographic_humidity
from ._dynamics import Atmosphere, add_gravity_waves, explicit_tendencies, grid_geopotential
from ._physics import Diagnostics, Effects, Physics, no_radiation, run_physics
from ._slabs import step_ice, step_land
from ._sphere import Spectral, sphere
from ._surface_fluxes import Ground

Thresholds: TypeAlias = tuple[Array, Array] | None
Fields: TypeAlias = dict[str, Float[Array, "... lat lon"]]

_STEPS_PER_RADIATION = 3
# The memory that the gradient of one member's six hours takes on a GPU, in horizontal fields.
_FIELDS_PER_MEMBER = 3000


class State(NamedTuple):
    """One member of `Speedy`. Read and change it through the model: its layout is private."""

    clock: Int[Array, ""]  # Steps since 1970-01-01 00:00.
    now: Atmosphere  # Valid at the clock's time.
    ahead: Atmosphere  # The leapfrog's other level, one step later.
    land_temperature: Float[Array, "lat lon"]
    ice_temperature: Float[Array, "lat lon"]
    orographic_humidity: Float[Array, "2 m n"]  # For horizontal diffusion; renewed daily.
    radiation: HeldRadiation
    diagnostics: Diagnostics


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


@jax.jit
def grid_fields(model: Setup, now: Atmosphere) -> Fields:
    """One time level on the grid."""
    grid = sphere(model.truncation)
    u, v = grid.winds(now.vorticity, now.divergence)
    pressure = REFERENCE_PRESSURE * jnp.exp(grid.to_grid(now.log_pressure))
    return {
        "u": u,
        "v": v,
        "t": grid.to_grid(now.temperature),
        "q": grid.to_grid(now.humidity),
        "ps": pressure,
    }


@jax.jit
def add_increments(model: Setup, state: State, increments: Fields) -> State:
    """Add the same increments to both time levels."""
    change = _to_atmosphere(model, increments, jnp.log1p(increments["ps"] / grid_fields(model, state.now)["ps"]))
    now, ahead = (jax.tree.map(jnp.add, level, change) for level in (state.now, state.ahead))
    return state._replace(now=now, ahead=ahead)


def _to_atmosphere(model: Setup, fields: Fields, log_pressure: Float[Array, "lat lon"]) -> Atmosphere:
    grid = sphere(model.truncation)
    scalars = (grid.to_spectral(field) for field in (fields["t"], fields["q"], log_pressure))
    return Atmosphere(*grid.curl_and_divergence(fields["u"], fields["v"]), *scalars)


def name_diagnostics(diagnostics: Diagnostics) -> Fields:
    """The fluxes under their public names and in their public units."""
    convective = MILLIMETRES_PER_DAY * diagnostics.convective_precipitation
    large_scale = MILLIMETRES_PER_DAY * diagnostics.large_scale_precipitation
    return {
        "precipitation": convective + large_scale,
        "convective_precipitation": convective,
        "large_scale_precipitation": large_scale,
        "outgoing_longwave": diagnostics.outgoing_longwave,
    }


_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
step = jax.jit(leapfrog)
_checkpointed_step = _checkpoint(step)


@jax.jit
def start(model: Setup, fields: Fields | None, clock: Array, thresholds: Thresholds) -> State:
    """A state with these fields, or at rest if there are none."""
    if fields is None:
        atmosphere = resting_atmosphere(model)
    else:
        atmosphere = _to_atmosphere(model, fields, jnp.log(fields["ps"] / REFERENCE_PRESSURE))
    return add_second_time_level(model, initial_state(model, atmosphere, clock), thresholds)


@functools.partial(jax.jit, static_argnames="steps")
def run(model: Setup, state: State, thresholds: Thresholds, steps: int) -> tuple[State, Fields]:
    """One member `steps` steps later, and its mean fluxes."""

    def body(carry: tuple[State, Diagnostics], _: None) -> tuple[tuple[State, Diagnostics], None]:
        state = _checkpointed_step(model, carry[0], thresholds)
        return (state, jax.tree.map(jnp.add, carry[1], state.diagnostics)), None

    nothing = jax.tree.map(jnp.zeros_like, state.diagnostics)
    state, total = jax.lax.scan(body, (state, nothing), length=steps)[0]
    return state, name_diagnostics(jax.tree.map(lambda flux: flux / steps, total))


@functools.partial(jax.jit, static_argnames="steps")
def advance(model: Setup, states: State, thresholds: Thresholds, steps: int) -> State:
    """An ensemble `steps` steps later."""
    return per_platform(_advance_members, model, states, thresholds, steps)


def members_at_once(model: Setup, members: int) -> int:
    """How many of these members an accelerator runs together: even batches, as large as its memory budget allows."""
    field = model.surface.geopotential
    most = max(1, memory_budget() // (_FIELDS_PER_MEMBER * field.size * field.dtype.itemsize))
    return math.ceil(members / math.ceil(members / most))


def _advance_members(model: Setup, states: State, thresholds: Thresholds, steps: int) -> State:
    """A CPU runs members in turn, so that each stays in its cache. An accelerator runs them together.

    Under `vmap` the step's conditionals become selections, so radiation is computed at every step and used at
    every third. That spares the device from waiting for the host to choose a branch.
    """

    def advance_member(inputs: tuple[State, Thresholds]) -> State:
        def body(state: State, _: None) -> tuple[State, None]:
            return _checkpointed_step(model, state, inputs[1]), None

        return jax.lax.scan(body, inputs[0], length=steps)[0]

    members = len(states.clock)
    batch = members_at_once(model, members) if on_accelerator() else None
    if members > (batch or 1) and steps > 1:
        advance_member = _checkpoint(advance_member)
    return jax.lax.map(advance_member, (states, thresholds), batch_size=batch)
