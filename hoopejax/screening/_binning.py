"""From a table of observations at any times and places to one row per cycle."""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import check_range, count
from .._errors import InputError, listing, suggestion
from .._messages import log
from ..geometry._grid import Grid
from ..geometry._interpolation import stencil
from ..io._limits import require_memory
from ..io._model_time import model_times
from ..io._units import conversion, quantity
from ..observations._by_kind import ObservationsByKind
from ..observations._network import MovingNetwork, Network
from ..observations._observations import Observations
from ._thinning import duplicates

_ROUNDING = 1e-5  # Of an interval. A time this near an analysis is that analysis' time.
_MOST_ROUNDING = 0.05  # The same for times with few digits, unless they are known to be float32.
# A fixed network has neighbour lists, so it is the quicker one even with this many times the columns.
_FIXED_NETWORK_ADVANTAGE = 4
_BYTES_PER_CELL = 100


@dataclasses.dataclass(frozen=True)
class Binned:
    """Observations by cycle, and what became of the table's rows. Each row is counted once.

    Attributes:
        observations: For `assimilate`.
        used: The rows that they hold.
        missing: Rows with no value, time or place, or whose error is absent or zero.
        rejected: Rows whose `quality` is too poor.
        outside_period, outside_grid: Rows that no cycle takes, and those of the rest that the grid does not
            surround.
        duplicates: Rows of a file that repeat an earlier one exactly.
    """

    observations: Observations
    used: int
    missing: int
    rejected: int
    outside_period: int
    outside_grid: int
    duplicates: int = 0

    def __str__(self) -> str:
        return (
            f"{self.used:,} observations in {len(self.observations):,} cycles. Left out: "
            f"{self.missing:,} missing, {self.rejected:,} rejected, {self.outside_period:,} outside the "
            f"period, {self.outside_grid:,} outside the grid"
            + (f", {self.duplicates:,} exact duplicates." if self.duplicates else ".")
        )


def _rounding(times: pd.Series, position: np.ndarray, interval: float) -> Float[np.ndarray, " rows"]:
    """How far each time may lie from an analysis by rounding alone, in intervals.

    Numbers may have been float32 once, or have been written with few decimals. The interval may have been, too.
    """
    rounding = np.finfo(np.float32).eps * np.abs(position)
    if not pd.api.types.is_float_dtype(times):
        return _ROUNDING + np.minimum(rounding, _MOST_ROUNDING)
    given = np.abs(times.to_numpy(float, na_value=np.nan))
    known = given[np.isfinite(given)]
    with np.errstate(over="ignore", invalid="ignore"):
        single, was_single = np.spacing(given.astype(np.float32)) / interval, known == known.astype(np.float32)
    if str(times.dtype).casefold() == "float32":
        if (coarse := single > 0.5).any():
            raise InputError(
                f"The times are float32, which rounds {given[coarse][0]:.12g} to {single[coarse][0] * interval:.2g}, "
                f"too coarse for an interval of {interval:g}. Give them in float64, or from a nearer origin."
            )
        return _ROUNDING + np.minimum(rounding + single, 0.25)
    if was_single.all() and (known % 1).any():
        rounding += single
    # Fewer than four decimals or six digits are taken as they stand: 10.01 is later than 10.
    decimals = next((n for n in range(13) if (np.round(known, n) == known).all()), 0)
    sizes = 10 ** np.floor(np.log10(np.where(given > 0, given, 1)))
    digits = next((n for n in range(1, 10) if _has_digits(given / sizes, n)), 0)
    written = np.maximum((decimals >= 4) * 0.5 * 10.0**-decimals, (digits >= 6) * sizes * 10.0 ** (1 - digits))
    return _ROUNDING + np.minimum(rounding + 0.99 * written / interval, _MOST_ROUNDING)


def _has_digits(mantissas: np.ndarray, digits: int) -> bool:
    scaled = mantissas * 10.0 ** (digits - 1)
    return not (np.abs(scaled - np.round(scaled)) > 1e-6).any()


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        hint = suggestion(name, map(str, table.columns))
        raise InputError(f"The table has no column {name!r}, only {listing(table.columns)}.{hint}")
    return pd.Series(table[name])


def _numbers(table: pd.DataFrame, name: str) -> Float[np.ndarray, " rows"]:
    column = _column(table, name)
    try:
        values = column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The column {name!r} must hold numbers, with NaN for what is missing.") from None
    if np.isinf(values).any():
        raise InputError(f"The column {name!r} holds an infinity. Mark what is missing with NaN.")
    return values


def _places(table: pd.DataFrame, grid: Grid | None, placeless: Bool[np.ndarray, " rows"]) -> dict[str, np.ndarray]:
    if grid is None:
        x = _numbers(table, "x") if "x" in table else np.full(len(table), np.nan)
        if {"y", "lon", "lat"} & set(table.columns) or (np.nan_to_num(x) % 1).any() or (x < 0).any():
            raise InputError("The table has places, so it needs the model's grid. Without one, x is an index.")
        return {"x": np.nan_to_num(x, nan=-1)}
    if placeless.any() and placeless.all():
        table = table.assign(**{name: np.nan for name in grid.coordinate_names if name not in table})
    places = {name: _numbers(table, name) for name in grid.coordinate_names}
    if "x_units" in table and grid.kind == "ring":  # DART's low-order models count in fractions of the ring.
        fraction = (table["x_units"] == "period").to_numpy(bool)
        places["x"] = np.where(fraction, grid.axes["x"].min() + places["x"] * grid.period, places["x"])
    if grid.levels is not None:
        level = _numbers(table, "level") if "level" in table else np.full(len(table), np.nan)
        _check_one_vertical(table.loc[~np.isnan(level)])
        places["level"] = np.where(np.isnan(level) & ~placeless, grid.levels[grid.surface], level)
    return places


def _differing_units(names: Any, measured: str = "") -> list[str]:
    """The units that are stated among `names`, if they are not all the same."""
    names = [name for name in names if isinstance(name, str) and name]
    measured = " ".join([measured, *(quantity(name) or "" for name in names)]) if len(names) > 1 else ""
    changes = [conversion(a, b, measured) or (np.nan, 0) for a, b in itertools.combinations(names, 2)]
    return [] if np.allclose(np.reshape(changes, (-1, 2)), (1, 0), 1e-12, 1e-12) else names


def _check_one_unit(table: pd.DataFrame, kinds: np.ndarray) -> None:
    for kind, names in table["units"].groupby(kinds).unique().items() if "units" in table else ():
        if differing := _differing_units(names, str(kind)):
            raise InputError(f"{kind!r} is given in {listing(differing)}. Convert it to the model's units.")
    for column in table.columns.intersection(["x_units", "y_units"]):
        if differing := _differing_units(set(table[column].unique()) - {"period"}):
            raise InputError(f"{column} holds {listing(sorted(differing))}. Convert the places to the grid's units.")


def _check_one_vertical(table: pd.DataFrame) -> None:
    """A grid's levels have no units, so the table must at least agree with itself."""
    kinds = set(table["level_kind"].dropna().unique()) - {"level"} if "level_kind" in table else set()
    units = _differing_units(table["level_units"].unique()) if "level_units" in table else []
    if len(kinds) > 1 or units:
        raise InputError(
            f"The levels are given as {listing(sorted(kinds) if len(kinds) > 1 else units)}. Convert them to the "
            "grid's levels, or keep only the rows that are in those."
        )


def assign_columns(rows: pd.DataFrame, keys: list[str]) -> tuple[Int[np.ndarray, " rows"], pd.DataFrame]:
    """Each row's column, and the first row of each column's group. Rows with equal `keys` take turns."""
    group = rows.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()
    turn = rows.groupby([group, rows["cycle"].to_numpy()]).cumcount().to_numpy()
    widths = np.zeros(group.max() + 1, int)
    np.maximum.at(widths, group, turn + 1)
    firsts = np.unique(group, return_index=True)[1]
    return (np.cumsum(widths) - widths)[group] + turn, rows.iloc[np.repeat(firsts, widths)]


def _inside(grid: Grid | None, places: dict[str, np.ndarray], rows: np.ndarray) -> Bool[np.ndarray, " rows"]:
    inside = rows.copy()
    if grid is not None and rows.any():
        chosen = {name: values[rows] for name, values in places.items()}
        inside[rows] = stencil(grid, chosen, chosen.get("level")).inside
    return inside


def bin_observations(
    table: pd.DataFrame | Mapping[str, Any],
    interval: float,
    *,
    grid: Grid | None = None,
    start: float | str | datetime.date | np.datetime64 = 0.0,
    time_unit: str | None = None,
    cycles: int | None = None,
    timing: Literal["exact", "nearest"] = "exact",
    operators: Mapping[str, Callable[[PyTree], Array]] | None = None,
    max_quality: float = 3.0,
    extents: Mapping[str, float] | None = None,
    fixed_network: bool = False,
) -> Binned:
    """Sort observations at any times and places into cycles. None is averaged with another.

    In a table with the column `row`, as `read_observations` gives, exact duplicates count once.

    Args:
        table: What `read_observations` returns, or any table or dict with the columns `time`, `value`,
            `error_std` and the grid's coordinates. `variable` names the observed field, if there are several.
            With no grid, `x` is an index into a field that has several values.
        interval: The model time between analyses.
        grid: The model's grid.
        start: The time of the first ensemble: a number or a date, like the table's times.
        time_unit: With dates, one unit of model time: "second", "minute", "hour", "day", "week" or "year" (of
            365.25 days).
        cycles: The default ends with the last observation.
        timing: "exact" gives an observation to the next analysis, and compares it with the forecast at its
            own time. "nearest" treats it as made at the nearest analysis.
        operators: For each `variable` that is no field, a function from one member's fields to a number or a
            field, which is then interpolated like any other.
        max_quality: A row whose `quality` is above this is rejected.
        extents: For each `variable` that observes an area, its radius, as in `Network`. `math.inf` means no
            single place, as for a basin's outflow, and such rows need no coordinates.
        fixed_network: Give every place columns of its own, even where a `MovingNetwork` would be smaller.
    """
    interval, operators = float(check_range(interval, "interval", above=0)), operators or {}
    if timing not in ("exact", "nearest"):
        raise InputError(f"timing must be 'exact' or 'nearest', not {timing!r}.")
    try:
        table = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"table must have columns of one length: {error}.") from None
    position = model_times(_column(table, "time"), start, time_unit) / interval
    rounding = _rounding(_column(table, "time"), position, interval)
    value, error, extents = _numbers(table, "value"), _numbers(table, "error_std"), extents or {}
    labels = table["variable"] if "variable" in table else pd.Series(["state"] * len(table))
    kinds = labels.astype(str).to_numpy(object)
    for kind in sorted({*operators, *extents} - (found := set(kinds))):
        what = "an operator" if kind in operators else "an extent"
        raise InputError(f"{kind!r} has {what}, but no observation.{suggestion(kind, map(str, found))}")
    _check_one_unit(table, kinds)
    extent = np.select([kinds == kind for kind in extents], list(extents.values())) if extents else np.zeros(len(table))
    places = _places(table, grid, np.isinf(extent))

    whole = np.isfinite([position, value, error]).all(0) & labels.notna().to_numpy()
    whole &= np.isinf(extent) | np.isfinite(list(places.values())).all(0)
    if (zero := whole & (error == 0)).any() and (error[whole] > 0).any():
        log.warning(f"{zero.sum():,} observations have an error of zero, and are left out.")
        whole &= ~zero
    good = whole & ~(_numbers(table, "quality") > max_quality) if "quality" in table else whole
    cycle = np.ceil(position - rounding - (0.5 if timing == "nearest" else 0)) - 1
    timely = good & (cycle >= 0) & (cycle < (np.inf if cycles is None else count(cycles, "cycles")))
    used = _inside(grid, places, timely & (extent == 0)) | (timely & (extent != 0))
    lost = [int(x.sum()) for x in (~whole, whole & ~good, good & ~timely, timely & ~used)]
    # Only a file's rows: in a table that a program made, equal rows may be a network whose values come later.
    if "row" in table and (repeated := duplicates(table.loc[used])).any():
        log.warning(f"{repeated.sum():,} observations repeat an earlier one exactly, and count once.")
        used[np.flatnonzero(used)[repeated]] = False
        lost.append(int(repeated.sum()))
    if not used.any():
        raise InputError(
            "No observation is left: {:,} are missing, {:,} rejected, {:,} outside the period and {:,} "
            "outside the grid. Check start, interval and the coordinates.".format(*lost)
        )
    cycles = int(cycle[used].max()) + 1 if cycles is None else cycles
    require_memory(cycles * _BYTES_PER_CELL, f"A run of {cycles:,} cycles", "Check start and interval.")
    rows = pd.DataFrame({"variable": kinds, **places, "cycle": cycle, "extent": extent}).loc[used]

    (column, heads), (shared_column, shared_heads) = (
        assign_columns(rows, keys) for keys in (["variable", *places], ["variable"])
    )
    may_move = grid is not None and not fixed_network
    if moving := may_move and len(heads) > _FIXED_NETWORK_ADVANTAGE * len(shared_heads):
        column, heads = shared_column, shared_heads
    require_memory(
        cycles * len(heads) * _BYTES_PER_CELL,
        f"Holding {cycles:,} cycles of up to {len(heads):,} observations",
        "Check start and interval, or bin a part of the period at a time.",
    )

    def by_cycle(values: np.ndarray, empty: Any) -> Float[np.ndarray, "cycles observations"]:
        cells = np.full((cycles, len(heads)), empty, float)
        cells[cycle[used].astype(int), column] = values[used]
        return cells

    where: dict[str, Any] = {name: heads[name].to_numpy() for name in places}
    if moving:
        where = {name: by_cycle(places[name], stand_in) for name, stand_in in where.items()}
    if extents:
        where["extent"] = heads["extent"].to_numpy()
    early = position - (cycle + 1)
    offset = by_cycle(np.where(early < -rounding, early * interval, 0), 0)
    observations = ObservationsByKind(
        by_cycle(value, np.nan),
        by_cycle(error, np.median(error[used])),
        network=(MovingNetwork if moving else Network)(**where, variable=heads["variable"].tolist()),
        interval=interval,
        offset=offset if timing == "exact" and offset.any() else None,
        operators=operators,
    )
    return Binned(observations, int(used.sum()), *lost)
