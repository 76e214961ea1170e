"""Checks of what the user hands to the model."""

import contextlib
import datetime
import warnings
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Int

from ..._errors import InputError
from ._constants import DAY
from ._levels import LEVELS

EPOCH = np.datetime64("1970-01-01T00:00:00")
_FIELDS = ("u", "v", "t", "q", "ps")
_THRESHOLDS = ("qthr1", "qthr2")
# Wide enough for any weather, and narrow enough to catch degrees Celsius and hectopascals.
_PLAUSIBLE = {"t": (100, 400, "K"), "ps": (2e4, 2e5, "Pa")}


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


def check_fields(
    name: str, fields: Mapping[str, ArrayLike], grid: tuple[int, int], *, complete: bool
) -> dict[str, Array]:
    """All five fields. Unless they have to be `complete`, those left out are zero."""
    keys = set(fields) if isinstance(fields, Mapping) else None
    if keys is None or not keys <= set(_FIELDS) or (complete and keys != set(_FIELDS)):
        held = f"is a {type(fields).__name__}" if keys is None else f"has the keys {list(fields)}"
        raise InputError(f"{name} {held}. Give a dict with {'all' if complete else 'any'} of {list(_FIELDS)}.")
    checked = {}
    for key in _FIELDS:
        shape = grid if key == "ps" else (LEVELS, *grid)
        checked[key] = jnp.asarray(fields[key], dtype=float) if key in fields else jnp.zeros(shape)
        if checked[key].shape != shape:
            raise InputError(f"{name}[{key!r}] has shape {checked[key].shape}. Give it as {shape}.")
        if complete and not isinstance(checked[key], Tracer):
            _check_values(f"{name}[{key!r}]", np.asarray(checked[key]), _PLAUSIBLE.get(key))
    return checked


def _check_values(name: str, values: np.ndarray, plausible: tuple[float, float, str] | None) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} has values that are not finite. Fill them first.")
    if plausible and not plausible[0] < values.min() <= values.max() < plausible[1]:
        raise InputError(f"{name} runs from {values.min():g} to {values.max():g}. Give it in {plausible[2]}.")


def check_thresholds(
    parameters: Mapping[str, ArrayLike] | None, grid: tuple[int, int], members: int | None
) -> tuple[Array, Array] | None:
    """Qthr1 and Qthr2 on the grid, of one member or with `members` first."""
    if parameters is None:
        return None
    if not isinstance(parameters, Mapping) or set(parameters) != set(_THRESHOLDS):
        held = list(parameters) if isinstance(parameters, Mapping) else f"a {type(parameters).__name__}"
        raise InputError(f"The parameters are {held}. Give None, or a dict with both of {list(_THRESHOLDS)}.")
    leading = () if members is None else (members,)

    def spread_over_grid(key: str) -> Array:
        value = jnp.asarray(parameters[key], dtype=float)
        if value.shape in ((), leading):
            value = value[..., None, None]
        elif value.shape != (*leading, *grid):
            raise InputError(
                f"parameters[{key!r}] has shape {value.shape}. Give it as {(*leading, *grid)} or {leading}."
            )
        return jnp.broadcast_to(value, (*leading, *grid))

    return spread_over_grid("qthr1"), spread_over_grid("qthr2")
