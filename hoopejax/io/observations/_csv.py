"""Observations in a text table, or in a pandas table with the same columns."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listing
from .._datasets import open_dataset
from .._dates import is_gregorian
from .._table import Table, absent_columns, heading_key, match_headings, only_matches, split_units
from .._text_table import read_table
from ._flags import flag_quality, flags_of
from ._table import DETAILS, NUMERIC, Request, observation_table

_QUALITY = {"quality": [["quality"], *DETAILS["quality"]]}
_FRAME = Path("observations")  # What messages call a table that has no file.


def read_csv(path: Path, request: Request) -> pd.DataFrame:
    """Read a text table with one observation in each row."""
    table = read_table(
        path,
        request.columns(),
        request.required(),
        numeric=NUMERIC,
        dated=["time"] if is_gregorian(request.calendar) else [],
        encoding=request.encoding,
        decimal=request.decimal,
        choose=request.choose,
    )
    return _as_observations(table, request)


def _dataset_columns(dataset: xr.Dataset) -> dict[str, str]:
    """The first variable under each column's heading. One with `flag_meanings` is a flag, and no quality mark."""
    names = [str(name) for name in dataset.variables]
    found = {column: names[at[0]] for column, at in match_headings(names, Request().columns() | _QUALITY).items()}
    if "quality" in found and "flag_meanings" in dataset[found["quality"]].attrs:
        del found["quality"]
    return found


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
    headings = {
        name: f"{name} ({variable.attrs['units']})"
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" and "units" in variable.attrs
    }
    return frame.drop(columns=numbering).rename(columns=headings)


def read_frame(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Read a pandas table as if it were a file whose rows count from 1. `quality` is among its columns."""
    headings = [str(name) for name in frame.columns]
    matches = request.choose(match_headings(headings, request.columns() | _QUALITY))
    if absent := absent_columns(matches, request.required()):
        raise InputError(f"{_FRAME} has no column {listing(absent)} among {listing(headings)}. Add or rename one.")
    positions = only_matches(matches, f"{_FRAME}: the columns", headings.__getitem__)
    columns = {name: frame.iloc[:, at] for name, at in positions.items()}
    units = {name: split_units(headings[at])[1] for name, at in positions.items()}

    def written(column: str, index: int) -> str:
        return str(columns[column].iloc[index]).strip()

    table = Table(_FRAME, columns, NUMERIC, units, np.arange(1, len(frame) + 1), written, request.decimal)
    return _as_observations(table, request)


def _as_observations(table: Table, request: Request) -> pd.DataFrame:
    numbers = {name: table.numbers(name) for name in NUMERIC if name in table.columns}
    _refuse_totals(table, numbers["value"])
    readers: dict[str, Callable[[], Any]] = {}
    for name in table.columns:
        if name in ("date", "time"):
            readers["time"] = functools.partial(table.times, request.date_order, request.calendar)
        elif name not in numbers:
            readers[name] = functools.partial(
                table.numbers if name in ("quality", "station_height") else table.names, name
            )
    columns, notes = request.read_columns(readers)
    columns |= numbers
    return observation_table(table.path, columns, table.rows, request, row_name="row", units=table.units, notes=notes)


def _refuse_totals(table: Table, values: np.ndarray) -> None:
    last = table.written("variable", -1).casefold() if len(values) > 1 else ""
    if last.rstrip("s:") in ("total", "sum") and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3):
        raise table.error("variable", -1, "starts a row of totals. Remove the row.")
