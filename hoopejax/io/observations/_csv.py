"""Observations and lists of stations in a text table, or in a pandas table with the same columns."""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listing
from .._datasets import open_dataset
from .._table import Spelling, Table, absent_columns, heading_key, match_headings, only_matches, split_units
from .._text_table import TextTable
from ._netcdf import flag_quality, flags_of
from ._table import COORDINATES, DETAILS, NUMERIC, Request, in_degrees, observation_table

_QUALITY = {"quality": [["quality"], *DETAILS["quality"]]}
_STATIONS = {"lon": COORDINATES["lon"], "lat": COORDINATES["lat"], "i": [["i"]], "j": [["j"]]}
_FRAME = Path("observations")  # What messages call a table that has no file.


def read_csv(path: Path, request: Request) -> pd.DataFrame:
    """Read a text table with one observation in each row."""
    file = TextTable(path, request, request.columns(), request.required())
    file.matches = request.choose(file.matches)
    return observation_table(file.read(NUMERIC, request.calendar), request)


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
    columns = pd.DataFrame({name: frame.iloc[:, at].array for name, at in positions.items()})
    units = {name: split_units(headings[at])[1] for name, at in positions.items()}
    numeric = [name for name in NUMERIC if name in positions]
    return observation_table(Table(_FRAME, columns, request, units, numeric=numeric), request)


def read_stations(
    path: str | Path, *, encoding: str | None = None, decimal: Literal["point", "comma"] | None = None
) -> pd.DataFrame:
    """Read a text table of stations with the columns `lon`, `lat` and, optionally, `i` and `j`.

    Args:
        path: The file, in any of the spellings that `read_observations` accepts.
        encoding: The file's encoding, if it is not UTF-8 and has no byte-order mark.
        decimal: The decimal mark, if the numbers leave it open.

    Returns:
        One row per station, in the file's order and with its duplicates: `lon` and `lat` in degrees, the
        integer grid indices `i` and `j` as the file has them, and `row`, the line in the file.

    Raises:
        InputError: The file cannot be read, or could be read in two ways.
    """
    table = TextTable(Path(path), Spelling(encoding, decimal), _STATIONS, [["lon"], ["lat"]]).read(numeric=_STATIONS)
    if not len(table.rows):
        raise InputError(f"{path} has a header but no station. Add a row for each.")
    columns: dict[str, np.ndarray] = {name: table.numbers(name) for name in table.numeric}
    for name, values in columns.items():
        table.refuse(name, np.isnan(values), "is not a number. Fill it in, or remove the row.")
        if name in ("i", "j"):
            unfit = (values % 1 != 0) | (values < 0) | (values > 2**31)
            table.refuse(name, unfit, "is not an index. Give a whole number.")
        columns[name] = values.astype(np.int64) if name in ("i", "j") else in_degrees(table, name, values)
    return pd.DataFrame({**columns, "row": table.rows})
