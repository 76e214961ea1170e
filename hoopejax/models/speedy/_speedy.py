"""SPEEDY behind the model interface."""

import datetime
import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from ..._arrays import count
from ..._errors import InputError
from ...geometry._grid import Grid
from .._model import Model
from . import _inputs, _stepping
from ._boundary import Boundary, Surface, surface_of
from ._clouds import MILLIMETRES_PER_DAY
from ._constants import DAY, GRAVITY, REFERENCE_PRESSURE
from ._convection import humidity_thresholds
from ._damping import Damping
from ._humidity import saturation_humidity
from ._levels import SIGMA, per_level
from ._physics import Physics
from ._sphere import sphere
from ._state import Atmosphere, Diagnostics, State

Fields: TypeAlias = dict[str, Float[Array, "... lat lon"]]
Parameters: TypeAlias = Mapping[str, ArrayLike] | None
Date: TypeAlias = str | datetime.date | np.datetime64


class Speedy(Model):
    """The SPEEDY atmosphere of Molteni (2003): spectral primitive equations on 8 levels, with simple physics.

    Fields are "u" and "v" (m/s), "t" (K) and "q" (g/kg) as (level, lat, lon), and "ps" (Pa) as (lat, lon).
    Levels run from the top down, latitudes from south to north, and longitudes eastward from 0°.

    Parameters are None, or the convection thresholds {"qthr1": ..., "qthr2": ...} of the lowest level and the
    next, in g/kg, as numbers or (lat, lon). With None they are RH_cnv × q_sat.

    A state carries its own date, so no method reads its `time` argument.

    Args:
        boundary: From `hoopejax.io.read_speedy_boundary` or `Boundary.aquaplanet`.
        truncation: 30 gives a 96 × 48 grid, and 21 a 64 × 32 one.
        steps_per_day: 36 suits truncations up to 30.
        physics: Its constants. True takes the defaults, and False runs the dynamics alone.
        damping: The constants of horizontal diffusion and of the time filter.
    """

    surface: Surface
    physics: Physics | None
    damping: Damping
    truncation: int = eqx.field(static=True)
    steps_per_day: int = eqx.field(static=True)
    step_size: float = eqx.field(static=True)

    def __init__(
        self,
        boundary: Boundary,
        *,
        truncation: int = 30,
        steps_per_day: int = 36,
        physics: Physics | bool = True,
        damping: Damping | None = None,
    ) -> None:
        if not isinstance(boundary, Boundary):
            raise InputError(
                f"boundary is a {type(boundary).__name__}. "
                "Pass hoopejax.io.read_speedy_boundary() or Boundary.aquaplanet()."
            )
        if not isinstance(physics, Physics | bool):
            raise InputError(f"physics is a {type(physics).__name__}. Pass Physics(...), True or False.")
        self.truncation = count(truncation, "truncation", least=5)
        self.steps_per_day = count(steps_per_day, "steps_per_day")
        if DAY % steps_per_day:
            raise InputError(f"steps_per_day is {steps_per_day}. Give one that divides 86400, such as 36 or 72.")
        self.step_size = DAY / self.steps_per_day
        self.surface = surface_of(boundary, sphere(self.truncation))
        self.physics = Physics() if physics is True else None if physics is False else physics
        self.damping = Damping() if damping is None else damping

    @property
    def longitudes(self) -> Float[np.ndarray, " lon"]:
        """Degrees east."""
        return sphere(self.truncation).longitudes.copy()

    @property
    def latitudes(self) -> Float[np.ndarray, " lat"]:
        """Degrees north."""
        return sphere(self.truncation).latitudes.copy()

    @property
    def sigma(self) -> Float[np.ndarray, " level"]:
        """Pressure over surface pressure."""
        return SIGMA.copy()

    @property
    def grid(self) -> Grid:
        """For observations and localization. Its vertical coordinate is ln σ."""
        return Grid.sphere(lon=self.longitudes, lat=self.latitudes, levels=np.log(SIGMA))

    @property
    def area_weights(self) -> Float[np.ndarray, "lat lon"]:
        """Each grid box's share of the globe."""
        grid = sphere(self.truncation)
        return np.outer(grid.weights / 2, np.full(grid.shape[1], 1 / grid.shape[1]))

    @property
    def land_fraction(self) -> Float[Array, "lat lon"]:
        """From 0 to 1."""
        return self.surface.land_fraction

    @property
    def orography(self) -> Float[Array, "lat lon"]:
        """The height of the ground in m, as truncated."""
        return self.surface.geopotential / GRAVITY

    def start_from_rest(self, date: Date = "1982-01-01", parameters: Parameters = None) -> State:
        """A calm standard atmosphere at `date` (UTC). It needs some months to reach the model's climate."""
        clock = _inputs.clock_at(date, self.steps_per_day)
        return _start(self, None, clock, self._thresholds(parameters))

    def start_from_fields(self, fields: Mapping[str, ArrayLike], date: Date, parameters: Parameters = None) -> State:
        """The state with all five `fields`, as truncated, at `date` (UTC), over a climatological surface."""
        checked = _inputs.grid_fields("fields", fields, sphere(self.truncation).shape, complete=True)
        return _start(self, checked, _inputs.clock_at(date, self.steps_per_day), self._thresholds(parameters))

    def step(self, state: State, parameters: Parameters = None, time: ScalarLike = 0.0) -> State:
        """One member, one step later."""
        self._check(state, members=False)
        return _leapfrog(self, state, self._thresholds(parameters))

    def advance(self, states: State, parameters: Parameters, time: ScalarLike, steps: int) -> State:
        """An ensemble, members first on every leaf, `steps` steps later.

        Members run in turn, so that each stays in the cache. A gradient holds the steps of one
        member at a time, and recomputes the rest.
        """
        self._check(states, members=True)
        thresholds = self._thresholds(parameters, members=len(states.clock))
        return _advance(self, states, thresholds, count(steps, "steps", least=0))

    def run(self, state: State, steps: int, parameters: Parameters = None) -> tuple[State, Fields]:
        """One member `steps` steps later, and the mean of its `diagnostics` over those steps."""
        self._check(state, members=False)
        steps = count(steps, "steps", least=1)
        return _run(self, state, self._thresholds(parameters), steps)

    def fields(self, state: State) -> Fields:
        """ "u", "v", "t", "q" and "ps" at the state's date. Truncation can leave q negative."""
        self._check(state, members=False)
        return _fields(self, state.now)

    def add_increments(self, state: State, increments: Mapping[str, ArrayLike]) -> State:
        """The state with increments to any of its fields, as truncated.

        Both time levels get the same increment, so the leapfrog's computational mode gets none.
        """
        self._check(state, members=False)
        given = _inputs.grid_fields("increments", increments, sphere(self.truncation).shape, complete=False)
        return _incremented(self, state, given)

    def convection_thresholds(self, state: State) -> Fields:
        """RH_cnv × q_sat as {"qthr1", "qthr2"}: the parameters that give the same next step as None."""
        if self.physics is None:
            raise InputError("A model with physics=False has no convection thresholds. Build it with physics.")
        fields = self.fields(state)
        pressure = per_level(SIGMA, fields["t"]) * fields["ps"] / REFERENCE_PRESSURE
        lowest, second = humidity_thresholds(self.physics.convection, saturation_humidity(fields["t"], pressure))
        return {"qthr1": lowest, "qthr2": second}

    def diagnostics(self, state: State) -> Fields:
        """Fluxes during the step that led to the state.

        They are "precipitation", "convective_precipitation" and "large_scale_precipitation" in mm/day, and
        "outgoing_longwave" in W/m².
        """
        return _named(state.diagnostics)

    def date(self, state: State) -> Any:
        """The state's date as a `numpy.datetime64`, or one per member. Not for use in `jit`."""
        return _inputs.EPOCH + np.asarray(state.clock, dtype=np.int64) * np.timedelta64(int(self.step_size), "s")

    def _thresholds(self, parameters: Parameters, members: int | None = None) -> tuple[Array, Array] | None:
        return _inputs.thresholds(parameters, sphere(self.truncation).shape, members)

    def _check(self, state: State, *, members: bool) -> None:
        if not isinstance(state, State):
            raise InputError(f"The state is a {type(state).__name__}. Make one with start_from_fields.")
        if jnp.ndim(state.clock) != members:
            raise InputError(
                "advance takes states with members first. Stack them with jax.tree.map, or call run."
                if members
                else "This method takes one member's state. Use jax.vmap or advance for an ensemble."
            )
        if state.land_temperature.shape[-2:] != sphere(self.truncation).shape:
            raise InputError(f"The state is not on the grid of truncation {self.truncation}. Use its own model.")


@jax.jit
def _fields(model: Speedy, now: Atmosphere) -> Fields:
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
def _incremented(model: Speedy, state: State, increments: Fields) -> State:
    change = _transformed(model, increments, jnp.log1p(increments["ps"] / _fields(model, state.now)["ps"]))
    now, ahead = (jax.tree.map(jnp.add, level, change) for level in (state.now, state.ahead))
    return state._replace(now=now, ahead=ahead)


def _transformed(model: Speedy, fields: Fields, log_pressure: Float[Array, "lat lon"]) -> Atmosphere:
    grid = sphere(model.truncation)
    scalars = (grid.to_spectral(field) for field in (fields["t"], fields["q"], log_pressure))
    return Atmosphere(*grid.curl_and_divergence(fields["u"], fields["v"]), *scalars)


def _named(diagnostics: Diagnostics) -> Fields:
    convective = MILLIMETRES_PER_DAY * diagnostics.convective_precipitation
    large_scale = MILLIMETRES_PER_DAY * diagnostics.large_scale_precipitation
    return {
        "precipitation": convective + large_scale,
        "convective_precipitation": convective,
        "large_scale_precipitation": large_scale,
        "outgoing_longwave": diagnostics.outgoing_longwave,
    }


_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
_leapfrog = jax.jit(_stepping.leapfrog)
_recomputed_leapfrog = _recomputed(_leapfrog)


@jax.jit
def _start(model: Speedy, fields: Fields | None, clock: Array, thresholds: tuple | None) -> State:
    if fields is None:
        atmosphere = _stepping.resting_atmosphere(model)
    else:
        atmosphere = _transformed(model, fields, jnp.log(fields["ps"] / REFERENCE_PRESSURE))
    return _stepping.started(model, _stepping.unstarted(model, atmosphere, clock), thresholds)


@functools.partial(jax.jit, static_argnames="steps")
def _run(model: Speedy, state: State, thresholds: tuple | None, steps: int) -> tuple[State, Fields]:
    def body(carry: tuple[State, Diagnostics], _: None) -> tuple[tuple[State, Diagnostics], None]:
        state = _recomputed_leapfrog(model, carry[0], thresholds)
        return (state, jax.tree.map(jnp.add, carry[1], state.diagnostics)), None

    nothing = jax.tree.map(jnp.zeros_like, state.diagnostics)
    state, total = jax.lax.scan(body, (state, nothing), length=steps)[0]
    return state, _named(jax.tree.map(lambda flux: flux / steps, total))


@functools.partial(jax.jit, static_argnames="steps")
def _advance(model: Speedy, states: State, thresholds: tuple | None, steps: int) -> State:
    def member(inputs: tuple[State, tuple | None]) -> State:
        def body(state: State, _: None) -> tuple[State, None]:
            return _recomputed_leapfrog(model, state, inputs[1]), None

        return jax.lax.scan(body, inputs[0], length=steps)[0]

    is_large = len(states.clock) > 1 and steps > 1
    return jax.lax.map(_recomputed(member) if is_large else member, (states, thresholds))
