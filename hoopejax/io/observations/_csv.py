"""Observations in a text table, or in a pandas table with the same columns."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listing
from .._cells import CodedCells, LazyColumns, distinct_cells
from .._datasets import open_dataset
from .._dates import calendar_of, read_times
from .._numbers import proven_decimal, read_numbers, read_repeated_numbers
from .._table import Table, absent_columns, heading_key, match_headings, read_table, single_positions, split_units
from ._flags import flag_quality, flags_of
from ._table import DETAILS, NUMERIC, TEXTS, Request, observation_table

_SHEET_EPOCH = np.datetime64("1899-12-30", "us")
_QUALITY = {"quality": [["quality"], *DETAILS["quality"]]}
_FRAME = Path("observations")  # What messages call a table that has no file.


def read_csv(path: Path, request: Request, *, plain: bool = False) -> pd.DataFrame:
    """Read one observation per row. `plain` is as for `read_table`."""
    table = read_table(
        path,
        request.columns(),
        request.required(),
        numeric=NUMERIC,
        encoding=request.encoding,
        expected=request.variables,
        choose=request.choose,
        plain=plain,
    )
    return _interpret_cells(table, request, functools.partial(read_time_cells, table, request))


def _dataset_columns(dataset: xr.Dataset) -> dict[str, str]:
    """The first variable under each column's heading. One with `flag_meanings` is a flag, and no quality mark."""
    names = [str(name) for name in dataset.variables]
    found = {column: names[at[0]] for column, at in match_headings(names, Request().columns() | _QUALITY).items()}
    return {c: name for c, name in found.items() if c != "quality" or "flag_meanings" not in dataset[name].attrs}


def as_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """A dataset whose variables are the columns, with the units of each in its heading."""
    with open_dataset(dataset) as file:
        named = {column: file.variables[name] for column, name in _dataset_columns(dataset).items()}
        if "value" in named and (flags := flags_of(file, named["value"], list(named.values()))):
            marks = flag_quality(str(_FRAME), flags, named["value"])
            given = dataset.variables[named["quality"].name] if "quality" in named else marks
            dataset = dataset.assign(quality=np.fmax(marks, given))
    frame = dataset.to_dataframe().reset_index()
    numbering = [name for name in dataset.dims if name not in dataset.coords or heading_key(str(name)) == "obs"]
    units = {n: v.attrs["units"] for n, v in dataset.variables.items() if v.dtype.kind in "iuf" and "units" in v.attrs}
    return frame.drop(columns=numbering).rename(columns={name: f"{name} ({text})" for name, text in units.items()})


def read_frame(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Read a pandas table as if it were a file whose rows count from 1. `quality` is among its columns."""
    headings = [str(name) for name in frame.columns]
    matches = request.choose(match_headings(headings, request.columns() | _QUALITY))
    if absent := absent_columns(matches, request.required()):
        raise InputError(f"{_FRAME} has no column {listing(absent)} among {listing(headings)}. Add or rename one.")
    positions = single_positions(str(_FRAME), headings, matches)
    found = {name: frame.iloc[:, at] for name, at in positions.items()}

    def cells(name: str) -> CodedCells:
        codes, values = pd.factorize(found[name], use_na_sentinel=False)
        return CodedCells(codes, ["" if pd.isna(value) else str(value).strip() for value in values])

    numbers = {
        name: c.to_numpy(float, na_value=np.nan, copy=True) for name, c in found.items() if c.dtype.kind in "iuf"
    }
    units = {name: split_units(headings[at])[1] for name, at in positions.items()}
    table = Table(_FRAME, LazyColumns(found, cells), units, np.arange(1, len(frame) + 1), numbers)

    def times() -> np.ndarray:
        if "time" in found and "date" not in found:
            if found["time"].dtype.kind == "M":
                return pd.to_datetime(found["time"], utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
            if calendar_of(found["time"].to_numpy()) != "standard":
                return found["time"].to_numpy()
        return read_time_cells(table, request)

    return _interpret_cells(table, request, times)


def _interpret_cells(table: Table, request: Request, times: Callable[[], np.ndarray]) -> pd.DataFrame:
    numbers = read_numbers(table, NUMERIC, request.decimal)
    decimal = request.decimal or proven_decimal(table, numbers)
    readers: dict[str, Callable[[], Any]] = {}
    for name in table.cells:
        if name in ("date", "time"):
            readers["time"] = times
        elif name in ("quality", "station_height"):
            readers[name] = functools.partial(read_repeated_numbers, table, name, decimal)
        elif name not in NUMERIC:
            readers[name] = functools.partial(table.text, name, strict=name in TEXTS)
    _refuse_totals(table, numbers["value"])
    columns, notes = request.read_columns(readers)
    columns |= numbers
    return observation_table(table.path, columns, table.rows, request, row_name="row", units=table.units, notes=notes)


def read_time_cells(table: Table, request: Request) -> np.ndarray:
    """The column `time`, or `date`, or the two joined where `time` is only a clock."""
    cells = table.cells["time" if "time" in table.cells else "date"]
    if "time" in table.cells and "date" in table.cells:
        (day_codes, days), (clock_codes, clocks) = distinct_cells(table.cells["date"]), distinct_cells(cells)
        codes, pairs = pd.factorize(day_codes * len(clocks) + clock_codes)
        parts = ((days[pair // len(clocks)], clocks[pair % len(clocks)]) for pair in pairs.tolist())
        cells = CodedCells(codes, [clock if _has_date(clock) else f"{day} {clock}".strip() for day, clock in parts])
    joined = dataclasses.replace(table, cells={"time": cells})
    read = read_times(cells, functools.partial(joined.error, "time"), request.date_order, request.calendar)
    if "time" not in table.cells and read.dtype.kind == "f" and not ((read < 10_000) | (read > 100_000)).any():
        return _SHEET_EPOCH + np.rint(read * 86_400).astype("timedelta64[s]")  # A spreadsheet's day numbers.
    return read


def _has_date(time: str) -> bool:
    return len(time) > 4 and time[:4].isdigit() and time[4] in "-/"


def _refuse_totals(table: Table, values: np.ndarray) -> None:
    last = table.cells["variable"][-1].casefold() if len(values) > 1 else ""
    if last.rstrip("s:") in ("total", "sum") and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3):
        raise table.error("variable", len(values) - 1, "starts a row of totals. Remove the row.")
