"""From a table of observations at any times and places to one row per cycle."""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import check_range, count
from .._errors import InputError, listing, log, suggestion
from ..geometry._grid import Grid
from ..geometry._interpolation import stencil
from ..io._dates import model_times
from ..io._limits import require_memory
from ..io._units import conversion, quantity
from ..observations._network import MovingNetwork, Network
from ..observations._observations import Observations, ObservationsByKind
from ._fates import count_fates, duplicates, is_used, leave_out, leave_out_missing, reject_poor_quality, with_fates


class TableCells(NamedTuple):
    """Where each row of a table lies in arrays of the shape (cycles, columns).

    Attributes:
        cycle, column: The two indices of each row.
        cycles: The length of the arrays.
        heads: For each column, the first of the table's rows that could stand in it.
    """

    cycle: Int[np.ndarray, " rows"]
    column: Int[np.ndarray, " rows"]
    cycles: int
    heads: pd.DataFrame

    def by_cycle(self, values: Any, empty: Any) -> Float[np.ndarray, "cycles columns"]:
        """An array with each row's value in its cell. `empty`, a number or one for each column, fills the others."""
        cells = np.full((self.cycles, len(self.heads)), empty, float)
        cells[self.cycle, self.column] = values
        return cells


def assign_cells(table: pd.DataFrame, cycle: Int[np.ndarray, " rows"], cycles: int, keys: list[str]) -> TableCells:
    """Rows that agree in the columns `keys` share as many columns as they need in their fullest cycle."""
    group = table.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()
    turn = table.groupby([group, cycle]).cumcount().to_numpy()
    widths = np.zeros(group.max() + 1, int)
    np.maximum.at(widths, group, turn + 1)
    firsts = np.unique(group, return_index=True)[1]
    column = (np.cumsum(widths) - widths)[group] + turn
    return TableCells(cycle, column, cycles, table.iloc[np.repeat(firsts, widths)])


_ROUNDING = 1e-5  # Of an interval. A time this near an analysis is that analysis' time.
_MOST_ROUNDING = 0.05  # The same for times with few digits, unless they are known to be float32.
# A fixed network has neighbour lists, so it is the quicker one even with this many times the columns.
_FIXED_NETWORK_ADVANTAGE = 4
_BYTES_PER_CELL = 100
_COUNTED = ("used", "missing", "rejected", "skipped", "outside", "duplicate")  # In the order of `Binned`'s fields.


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
        coarse = single > 0.5
        if coarse.any():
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
        places["level"] = np.where(np.isnan(level) & ~placeless, grid.levels[grid.surface], level)
    return places


def _require_one_unit(names: Any, what: str, measured: str = "") -> None:
    """A grid and a model's fields have no units, so the table must at least agree with itself."""
    names = [name for name in names if isinstance(name, str) and name]
    measured = " ".join([measured, *(quantity(name) or "" for name in names)]) if len(names) > 1 else ""
    changes = [conversion(a, b, measured) or (np.nan, 0) for a, b in itertools.combinations(names, 2)]
    if not np.allclose(np.reshape(changes, (-1, 2)), (1, 0), 1e-12, 1e-12):
        raise InputError(f"{what} {listing(names)}. Convert it to the model's units.")


def _check_units(table: pd.DataFrame, kinds: np.ndarray, grid: Grid | None) -> None:
    for kind, names in table["units"].groupby(kinds).unique().items() if "units" in table else ():
        _require_one_unit(names, f"{kind!r} is given in", str(kind))
    for column in table.columns.intersection(["x_units", "y_units"]):
        _require_one_unit(sorted(set(table[column].dropna().unique()) - {"period"}), f"{column} holds")
    if grid is not None and grid.levels is not None and "level" in table:
        levels = table.loc[table["level"].notna()].reindex(columns=["level_kind", "level_units"])
        measured = sorted(set(levels["level_kind"].dropna().unique()) - {"level"})
        if len(measured) > 1:
            raise InputError(f"The levels are given as {listing(measured)}. Convert them all to the grid's levels.")
        _require_one_unit(levels["level_units"].unique(), "level_units holds")


def _screen(table: pd.DataFrame, grid: Grid | None, extent: np.ndarray, max_quality: float) -> None:
    """Give each row its fate. The table has the grid's coordinates, and `in_period` says if a cycle takes the row."""
    coordinates = ["x"] if grid is None else [*grid.coordinate_names, *(["level"] if grid.levels is not None else [])]
    leave_out_missing(table, "time", "variable", "value", "error_std")
    leave_out(table, table[coordinates].isna().any(axis=1) & ~np.isinf(extent), "missing")
    if (table.loc[is_used(table), "error_std"] > 0).any():
        exact = leave_out(table, table["error_std"] == 0, "missing")
        if len(exact):
            log.warning(f"{len(exact):,} observations have an error of zero, and are left out.")
    reject_poor_quality(table, max_quality)
    leave_out(table, ~table["in_period"], "skipped")
    at_points = np.flatnonzero(is_used(table) & (extent == 0))
    if grid is not None and len(at_points):
        places = {name: table[name].to_numpy()[at_points] for name in coordinates}
        leave_out(table, at_points[~np.asarray(stencil(grid, places, places.get("level")).inside)], "outside")
    # Only a file has the column `row`. In a table that a program made, equal rows may get their values later.
    repeated = leave_out(table, duplicates(table), "duplicate") if "row" in table else ()
    if len(repeated):
        log.warning(f"{len(repeated):,} observations repeat an earlier one exactly, and count once.")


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
    numbers = {name: _numbers(table, name) for name in ("value", "error_std", *({"quality"} & set(table)))}
    table = table if "variable" in table else table.assign(variable="state")
    kinds, extents = table["variable"].astype(str).to_numpy(object), extents or {}
    for kind in sorted({*operators, *extents} - set(kinds)):
        what = "an operator" if kind in operators else "an extent"
        raise InputError(f"{kind!r} has {what}, but no observation.{suggestion(kind, map(str, set(kinds)))}")
    _check_units(table, kinds, grid)
    extent = np.select([kinds == kind for kind in extents], list(extents.values())) if extents else np.zeros(len(table))
    places = _places(table, grid, np.isinf(extent))
    cycle = np.ceil(position - rounding - (0.5 if timing == "nearest" else 0)) - 1
    in_period = (cycle >= 0) & (cycle < (np.inf if cycles is None else count(cycles, "cycles")))

    time = np.where(np.isfinite(position), position, np.nan)
    table = with_fates(table.assign(**numbers, **places, time=time, in_period=in_period))
    _screen(table, grid, extent, max_quality)
    used, found = is_used(table), count_fates(table)
    counts = [found.get(fate, 0) for fate in _COUNTED]
    if not used.any():
        raise InputError(
            "No observation is left: {1:,} are missing, {2:,} rejected, {3:,} outside the period and {4:,} "
            "outside the grid. Check start, interval and the coordinates.".format(*counts)
        )
    cycles = int(cycle[used].max()) + 1 if cycles is None else cycles
    require_memory(cycles * _BYTES_PER_CELL, f"A run of {cycles:,} cycles", "Check start and interval.")
    rows = pd.DataFrame({"variable": kinds, **places, **numbers, "extent": extent}).loc[used]

    cells = assign_cells(rows, cycle[used].astype(int), cycles, ["variable", *places])
    shared = assign_cells(rows, cells.cycle, cycles, ["variable"])
    moving = grid is not None and not fixed_network and len(cells.heads) > _FIXED_NETWORK_ADVANTAGE * len(shared.heads)
    cells = shared if moving else cells
    require_memory(
        cycles * len(cells.heads) * _BYTES_PER_CELL,
        f"Holding {cycles:,} cycles of up to {len(cells.heads):,} observations",
        "Check start and interval, or bin a part of the period at a time.",
    )
    sites: dict[str, Any] = {name: cells.heads[name].to_numpy() for name in places}
    if moving:
        sites = {name: cells.by_cycle(rows[name], stand_in) for name, stand_in in sites.items()}
    if extents:
        sites["extent"] = cells.heads["extent"].to_numpy()
    early = position - (cycle + 1)
    offset = cells.by_cycle(np.where(early < -rounding, early * interval, 0)[used], 0)
    observations = ObservationsByKind(
        cells.by_cycle(rows["value"], np.nan),
        cells.by_cycle(rows["error_std"], np.median(rows["error_std"])),
        network=(MovingNetwork if moving else Network)(**sites, variable=cells.heads["variable"].tolist()),
        interval=interval,
        offset=offset if timing == "exact" and offset.any() else None,
        operators=operators,
    )
    return Binned(observations, *counts)
