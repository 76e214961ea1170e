"""SPEEDY behind the model interface, which checks the user's input."""

import contextlib
import datetime
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, ScalarLike

from ..._arrays import check_range, count, is_traced
from ..._errors import InputError
from ...geometry._grid import Grid
from .._model import Model
from . import _stepping
from ._boundary import Boundary, Surface, surface_of
from ._columns import LEVELS, SIGMA, per_level, saturation_humidity
from ._constants import DAY, GRAVITY, REFERENCE_PRESSURE
from ._convection import humidity_thresholds
from ._damping import Damping
from ._physics import Physics
from ._sphere import sphere
from ._stepping import Fields, State, Thresholds

Parameters: TypeAlias = Mapping[str, ArrayLike] | None
Date: TypeAlias = str | datetime.date | np.datetime64
EPOCH = np.datetime64("1970-01-01T00:00:00")
_FIELDS = ("u", "v", "t", "q", "ps")
_THRESHOLDS = ("qthr1", "qthr2")
# Wide enough for any weather, and narrow enough to catch degrees Celsius and hectopascals.
_PLAUSIBLE = {"t": (100, 400, "K"), "ps": (2e4, 2e5, "Pa")}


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
        """The grid's longitudes, in degrees east."""
        return sphere(self.truncation).longitudes.copy()

    @property
    def latitudes(self) -> Float[np.ndarray, " lat"]:
        """The grid's latitudes, in degrees north."""
        return sphere(self.truncation).latitudes.copy()

    @property
    def sigma(self) -> Float[np.ndarray, " level"]:
        """Each level's pressure over the surface pressure."""
        return SIGMA.copy()

    @property
    def grid(self) -> Grid:
        """The grid for observations and localization. Its vertical coordinate is ln σ."""
        return Grid.sphere(lon=self.longitudes, lat=self.latitudes, levels=np.log(SIGMA))

    @property
    def area_weights(self) -> Float[np.ndarray, "lat lon"]:
        """Each grid box's share of the globe."""
        grid = sphere(self.truncation)
        return np.outer(grid.weights / 2, np.full(grid.shape[1], 1 / grid.shape[1]))

    @property
    def land_fraction(self) -> Float[Array, "lat lon"]:
        """The share of each grid box that is land."""
        return self.surface.land_fraction

    @property
    def orography(self) -> Float[Array, "lat lon"]:
        """The height of the ground in m, as truncated."""
        return self.surface.geopotential / GRAVITY

    def start_from_rest(self, date: Date = "1982-01-01", parameters: Parameters = None) -> State:
        """A calm standard atmosphere at `date` (UTC). It needs some months to reach the model's climate."""
        clock = clock_at(date, self.steps_per_day)
        return _stepping.start(self, None, clock, self._check_thresholds(parameters))

    def start_from_fields(self, fields: Mapping[str, ArrayLike], date: Date, parameters: Parameters = None) -> State:
        """The state with all five `fields`, as truncated, at `date` (UTC), over a climatological surface."""
        checked = self._check_fields("fields", fields, complete=True)
        for key, field in checked.items():
            check_range(field, f"fields[{key!r}]")
        for key, (least, most, unit) in _PLAUSIBLE.items():
            if not is_traced(checked[key]):
                low, high = np.min(np.asarray(checked[key])), np.max(np.asarray(checked[key]))
                if low <= least or high >= most:
                    raise InputError(f"fields[{key!r}] runs from {low:g} to {high:g}. Give it in {unit}.")
        return _stepping.start(self, checked, clock_at(date, self.steps_per_day), self._check_thresholds(parameters))

    def step(self, state: State, parameters: Parameters = None, time: ScalarLike = 0.0) -> State:
        """One member, one step later."""
        self._check_state(state, members=False)
        return _stepping.step(self, state, self._check_thresholds(parameters))

    def advance(self, states: State, parameters: Parameters, time: ScalarLike, steps: int) -> State:
        """An ensemble, members first on every leaf, `steps` steps later.

        On a CPU the members run in turn, and on a GPU or TPU in batches as large as its memory allows. A gradient
        holds the steps of one member or batch at a time, and recomputes the rest.
        """
        self._check_state(states, members=True)
        thresholds = self._check_thresholds(parameters, states.clock.shape)
        return _stepping.advance(self, states, thresholds, count(steps, "steps", least=0))

    def run(self, state: State, steps: int, parameters: Parameters = None) -> tuple[State, Fields]:
        """One member `steps` steps later, and the mean of its `diagnostics` over those steps."""
        self._check_state(state, members=False)
        steps = count(steps, "steps", least=1)
        return _stepping.run(self, state, self._check_thresholds(parameters), steps)

    def fields(self, state: State) -> Fields:
        """The fields "u", "v", "t", "q" and "ps" at the state's date. Truncation can leave q negative."""
        self._check_state(state, members=False)
        return _stepping.grid_fields(self, state.now)

    def add_increments(self, state: State, increments: Mapping[str, ArrayLike]) -> State:
        """The state with increments to any of its fields, as truncated.

        Both time levels get the same increment, so the leapfrog's computational mode gets none.
        """
        self._check_state(state, members=False)
        return _stepping.add_increments(self, state, self._check_fields("increments", increments, complete=False))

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
        return _stepping.name_diagnostics(state.diagnostics)

    def date(self, state: State) -> Any:
        """The state's date as a `numpy.datetime64`, or one per member. Not for use in `jit`."""
        return EPOCH + np.asarray(state.clock, dtype=np.int64) * np.timedelta64(int(self.step_size), "s")

    def _check_fields(self, name: str, fields: Mapping[str, ArrayLike], *, complete: bool) -> Fields:
        """All five fields. Unless they have to be `complete`, those left out are zero."""
        keys = set(fields) if isinstance(fields, Mapping) else None
        if keys is None or not keys <= set(_FIELDS) or (complete and keys != set(_FIELDS)):
            held = f"is a {type(fields).__name__}" if keys is None else f"has the keys {list(fields)}"
            raise InputError(f"{name} {held}. Give a dict with {'all' if complete else 'any'} of {list(_FIELDS)}.")
        checked, grid = {}, sphere(self.truncation).shape
        for key in _FIELDS:
            shape = grid if key == "ps" else (LEVELS, *grid)
            checked[key] = jnp.asarray(fields[key], dtype=float) if key in fields else jnp.zeros(shape)
            if checked[key].shape != shape:
                raise InputError(f"{name}[{key!r}] has shape {checked[key].shape}. Give it as {shape}.")
        return checked

    def _check_thresholds(self, parameters: Parameters, members: tuple[int, ...] = ()) -> Thresholds:
        """Qthr1 and Qthr2 on the grid, with any axis of `members` first."""
        if parameters is None:
            return None
        if not isinstance(parameters, Mapping) or set(parameters) != set(_THRESHOLDS):
            held = list(parameters) if isinstance(parameters, Mapping) else f"a {type(parameters).__name__}"
            raise InputError(f"The parameters are {held}. Give None, or a dict with both of {list(_THRESHOLDS)}.")
        shape = (*members, *sphere(self.truncation).shape)

        def spread_over_grid(key: str) -> Array:
            value = jnp.asarray(parameters[key], dtype=float)
            if value.shape not in ((), members, shape):
                raise InputError(f"parameters[{key!r}] has shape {value.shape}. Give it as {shape} or {members}.")
            return jnp.broadcast_to(value if value.shape == shape else value[..., None, None], shape)

        return spread_over_grid("qthr1"), spread_over_grid("qthr2")

    def _check_state(self, state: State, *, members: bool) -> None:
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


def usual_steps_per_day(truncation: int) -> int:
    """The number of steps a day that keeps this truncation stable."""
    return 36 * -(-truncation // 30)


def clock_at(date: str | datetime.date | np.datetime64, steps_per_day: int) -> Int[np.ndarray, ""]:
    """The number of steps from 1970 to `date`."""
    moment = np.datetime64("NaT", "s")
    # NumPy warns as it converts a time zone to UTC.
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        # Both NumPy's dates and xarray's, which are arrays with no axes, have the kind "M".
        if isinstance(date, str | datetime.date) or (np.ndim(date) == 0 and np.asarray(date).dtype.kind == "M"):
            moment = np.array(date, "datetime64[s]")[()]
    if not np.datetime64("0001") <= moment < np.datetime64("10000"):
        raise InputError(f"The date {date!r} cannot be read. Write it like 1982-01-01 or 1982-01-01T06:00.")
    step_size = int(DAY) // steps_per_day
    clock, rest = divmod(int((moment - EPOCH).astype(np.int64)), step_size)
    if rest:
        raise InputError(f"The date {moment} falls between steps. Give a multiple of {step_size} s after 00:00.")
    return np.asarray(clock, dtype=np.int32)
