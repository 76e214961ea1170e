"""A catchment's daily weather and discharge."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from .._errors import InputError, log
from ._table import TIME_HEADINGS, Spelling, Table
from ._text_table import TextTable
from ._units import conversion

_SERIES = {
    "precipitation": [["precipitation"], ["precip", "prcp", "rainfall", "rain"], ["p"]],
    "evapotranspiration": [
        ["evapotranspiration"],
        ["potential_evapotranspiration", "pet", "etp"],
        ["evaporation", "e"],
    ],
    "temperature": [["temperature"], ["air_temperature", "temp", "tmean", "tas"], ["t"]],
    "discharge": [["discharge"], ["streamflow", "flow", "runoff", "qobs", "qmm"], ["q"]],
}
_REQUIRED = [["date", "time"], ["precipitation"], ["evapotranspiration"], ["discharge"]]
# What a day's weather can be. Dew makes the evapotranspiration a little negative.
_POSSIBLE = {"precipitation": (0, 2000), "evapotranspiration": (-5, 50), "temperature": (-90, 60)}
_TO_DEPTH = "A flow in m³/s times 86.4, over the catchment's area in km², is in mm/day."


def read_catchment(
    path: str | Path,
    *,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    missing_values: Sequence[float] = (),
) -> pd.DataFrame:
    """Read a text table of `date`, `precipitation`, `evapotranspiration`, `discharge` and, optionally, `temperature`.

    Water is in mm/day over the catchment and temperature in °C, unless a heading such as "temperature (K)" says
    otherwise. The evapotranspiration is the potential one. Every day needs its weather. A discharge that is empty or
    negative is missing.

    Args:
        path: The file, in any of the spellings that `read_observations` accepts.
        encoding, decimal, date_order, missing_values: As for `read_observations`.

    Returns:
        Those columns, with one row for each day in order, and NaN for a missing discharge.

    Raises:
        InputError: The file cannot be read, could be read in two ways, or lacks a day's weather.
    """
    spelling = Spelling(encoding, decimal, date_order, missing_values)
    table = TextTable(Path(path), spelling, TIME_HEADINGS | _SERIES, _REQUIRED).read(numeric=_SERIES)
    if not len(table.rows):
        raise InputError(f"{path} has a header but no day. Add a row for each.")
    days = _read_days(table)
    series = {name: _in_usual_units(table, name) for name in table.numeric}
    if "temperature" in series and np.isnan(series["temperature"]).all():
        del series["temperature"]
    for name in (name for name in _POSSIBLE if name in series):
        _check_weather(table, name, series[name])
    series["discharge"] = _screen_discharge(table, series["discharge"], series["precipitation"])
    columns = {"date": days.astype("datetime64[s]"), **series}
    return pd.DataFrame(columns).sort_values("date", ignore_index=True)


def _read_days(table: Table) -> Shaped[np.ndarray, " rows"]:
    times, column = table.complete_times(), "date" if "date" in table.columns else "time"
    if times.dtype.kind != "M":
        raise table.error(column, 0, "is not a date. Write it like 2008-12-31.")
    # Whole days from the first row, so that a change of the clocks does not move a midnight into the day before.
    days = (times[0] + _zone_of(table.written(column, 0))).astype("datetime64[D]")
    days = days + np.rint((times - times[0]) / np.timedelta64(1, "D")).astype(int)
    order = np.argsort(days, kind="stable")
    apart = np.diff(days[order]).astype(int)
    if (apart == 0).any():
        earlier, later = order[np.argmax(apart == 0) :][:2]
        raise table.error(column, later, f"is the day of row {table.rows[earlier]} again. Keep one row for each day.")
    if (apart > 1).any():
        earlier, later = order[np.argmax(apart > 1) :][:2]
        remedy = "Add the days between, with an empty discharge if it is not known."
        raise table.error(column, later, f"follows {days[earlier]}, but the model needs every day's weather. {remedy}")
    return days


def _zone_of(cell: str) -> np.timedelta64:
    """How far ahead of UTC a time is written, since a day is the gauge's own."""
    try:
        return np.timedelta64(pd.Timestamp(cell).utcoffset() or 0, "s")  # pyright: ignore[reportAttributeAccessIssue]
    except ValueError:
        return np.timedelta64(0, "s")


def _in_usual_units(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    given, usual = table.units[name], ["degC"] if name == "temperature" else ["mm/day", "mm", "kg m-2 day-1", "kg m-2"]
    for target in usual:
        if (found := conversion(given, target)) is not None:
            return table.numbers(name) * found[0] + found[1]
    hint = f" {_TO_DEPTH}" if name == "discharge" else ""
    raise InputError(f"{table.path}: {name} is in {given!r}. Give it in {usual[0]}.{hint}")


def _check_weather(table: Table, name: str, values: Float[np.ndarray, " rows"]) -> None:
    table.refuse(name, np.isnan(values), "is a gap, but the model needs every day's weather. Fill it in.")
    (low, high), unit = _POSSIBLE[name], "°C" if name == "temperature" else "mm/day"
    problem = f"is not between {low} and {high} {unit}. Check its units, or fill it in if it marks a gap."
    table.refuse(name, (values < low) | (values > high), problem)


def _screen_discharge(
    table: Table, discharge: Float[np.ndarray, " rows"], precipitation: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    if (negative := discharge < 0).any():
        log.warning(
            f"{table.path}: the discharge is negative on {negative.sum():,} day(s), first in row "
            f"{table.rows[negative.argmax()]}. It is taken to be missing there."
        )
    discharge = np.where(negative, np.nan, discharge)
    if np.isnan(discharge).all():
        raise InputError(f"{table.path} has no discharge on any day. Fill in the column.")
    problem = f"is no depth in mm/day. Leave it empty if it marks a gap. {_TO_DEPTH}"
    table.refuse("discharge", discharge > _POSSIBLE["precipitation"][1], problem)
    if (flow := np.nanmean(discharge)) > 2 * precipitation.mean():
        log.warning(
            f"{table.path}: the mean discharge, {flow:.3g}, is far above the mean precipitation, "
            f"{precipitation.mean():.3g}. Both must be in mm/day. {_TO_DEPTH}"
        )
    return discharge
