"""NetCDF variables of any shape as the columns of a table."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError
from .._limits import require_memory
from .._netcdf import attribute, is_numeric, read_values, text_attribute
from .._table import Table
from .._text import tidy
from ._table import Request

_BYTES_PER_OBSERVATION = 300


def require_room(path: Path, values: list[netCDF4.Variable]) -> None:
    """Refuse a file whose observations would not fit in memory."""
    count = sum(math.prod(variable.shape) for variable in values)
    require_memory(count * _BYTES_PER_OBSERVATION, f"Reading {path}", "Split the file.")


def fits_values(variable: netCDF4.Variable, value: netCDF4.Variable) -> bool:
    """Whether a variable has no dimension that the values lack, but for that of its letters."""
    return set(variable.dimensions[: -1 if variable.dtype == "S1" else None]) <= set(value.dimensions)


def broadcast_column(variable: netCDF4.Variable, values: np.ndarray, like: netCDF4.Variable) -> np.ndarray:
    """The `values` of a variable, once for each element of the variable `like`."""
    sizes = dict(zip(like.dimensions, like.shape, strict=True))
    own = {name: size for name, size in zip(variable.dimensions, values.shape, strict=False) if size != 1}
    if extra := [name for name in own if name not in sizes]:
        raise InputError(
            f"{variable.name!r} has the dimension {extra[0]!r}, which {like.name!r} lacks. "
            "Give each observation its own entry; ragged arrays are not read."
        )
    if own == sizes and list(own) == list(sizes):
        return values.ravel()
    index = xr.Variable(list(own), np.arange(values.size).reshape(list(own.values())))
    return values.ravel()[index.set_dims(sizes).values.ravel()]


def read_names(variable: netCDF4.Variable, encoding: str | None = None) -> np.ndarray:
    """Strings, character arrays, or codes with or without CF's `flag_meanings`."""
    stored = read_values(variable) if is_numeric(variable) else np.asarray(variable[...])
    if stored.dtype == "S1" and stored.ndim:
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    codes, distinct = pd.factorize(stored.ravel(), use_na_sentinel=False)
    flags = np.ravel(attribute(variable, "flag_values", [])).tolist()
    meanings = dict(zip(flags, text_attribute(variable, "flag_meanings").split(), strict=False))

    def name(item: Any) -> str:
        if isinstance(item, bytes):
            return item.decode(attribute(variable, "_Encoding", encoding or "utf-8"), "replace")
        if isinstance(item, str):
            return item
        return "" if math.isnan(item) else meanings.get(item, f"{item:.15g}")

    return np.array([tidy(name(item)) for item in distinct.tolist()], object)[codes].reshape(stored.shape)


def read_numbers(variable: netCDF4.Variable) -> np.ndarray:
    """The values of a variable that must hold numbers, with NaN where they are missing."""
    if not is_numeric(variable):
        raise InputError(f"{variable.name!r} holds text. Store it as numbers.")
    return read_values(variable)


def read_variables(
    path: Path, found: Mapping[str, netCDF4.Variable], request: Request, read: Callable[[str, Any], np.ndarray]
) -> Table:
    """A row for each of the values. `found` has the variable of each column, and `read` gives what that holds."""
    columns, notes = {}, []
    for column, variable in found.items():
        with request.reading(column, notes):
            try:
                columns[column] = broadcast_column(variable, read(column, variable), found["value"])
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    units = {column: text_attribute(variable, "units") for column, variable in found.items()}
    return Table(path, pd.DataFrame(columns, copy=False), request, units, "observation", notes)
