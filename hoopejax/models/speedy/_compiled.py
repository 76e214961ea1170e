"""The compiled functions behind the methods of `Speedy`, which has checked their input."""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._xla import memory_budget, on_accelerator, per_platform
from ._clouds import MILLIMETRES_PER_DAY
from ._constants import REFERENCE_PRESSURE
from ._sphere import sphere
from ._state import Atmosphere, Diagnostics, State
from ._stepping import Setup, Thresholds, add_second_time_level, initial_state, leapfrog, resting_atmosphere

Fields: TypeAlias = dict[str, Float[Array, "... lat lon"]]

# The memory that the gradient of one member's six hours takes on a GPU, in horizontal fields.
_FIELDS_PER_MEMBER = 3000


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
