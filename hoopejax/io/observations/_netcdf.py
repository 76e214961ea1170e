"""Observations in NetCDF: the columns of the CSV table as variables, or CF fields with their errors."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listing
from .._cf_coordinates import coordinate_kind, coordinates_of
from .._cf_times import read_cf_times
from .._dates import read_times
from .._limits import require_memory
from .._netcdf import attribute, is_numeric, open_netcdf, read_values, text_attribute
from .._table import absent_columns, match_headings
from .._text import tidy
from ._table import Request, observation_table

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}
_BYTES_PER_OBSERVATION = 300


def read_netcdf(path: Path, request: Request) -> pd.DataFrame:
    """Read observations of any shape. Coordinates and errors are broadcast against the values."""
    with open_netcdf(path) as file:
        named = _by_name(file, request)
        is_table = "value" in named
        if is_table:
            groups = [_columns(path, file, request, named, is_table=True)]
        else:
            groups = [_columns(path, file, request, named | field, is_table=False) for field in _fields(file)]
        if not groups:
            raise InputError(
                f"{path} has neither the variables 'variable', 'value' and 'error_std', nor a field NAME "
                f"with a NAME_error_std. Add or rename variables; it has {listing(file.variables)}."
            )
        count = sum(math.prod(group["value"].shape) for group in groups)
        require_memory(count * _BYTES_PER_OBSERVATION, f"Reading {path}", "Split the file.")
        tables = [_table(path, group, request, is_table=is_table) for group in groups]
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    for name in table.columns.intersection(["variable", "units", "x_units", "y_units", "level_units"]):
        table[name] = table[name].astype(object).fillna("").astype("category")
    notes = list(dict.fromkeys(note for part in tables for note in part.attrs["notes"]))
    table.attrs = {"path": str(path), "row_name": "observation", "notes": notes}
    return table


def _by_name(file: netCDF4.Dataset, request: Request) -> dict[str, list[str]]:
    """For each column, the variables that have its heading."""
    # xarray and others number the rows in a variable named after their dimension, often "obs".
    names = [
        name
        for name, variable in file.variables.items()
        if not (name.casefold() in ("obs", "observation") and variable.dimensions == (name,))
    ]
    return {column: [names[i] for i in at] for column, at in match_headings(names, request.columns()).items()}


def _by_attributes(file: netCDF4.Dataset, names: Sequence[str], request: Request) -> dict[str, list[str]]:
    """For each coordinate and the time, those of `names` that CF's attributes mark as one."""
    names = [n for n in names if text_attribute(file.variables[n], "standard_name") != "forecast_reference_time"]
    kinds = [coordinate_kind(file.variables[name]) or "" for name in names]
    return {column: [names[i] for i in at] for column, at in match_headings(kinds, request.columns()).items()}


def _fields(file: netCDF4.Dataset) -> list[dict[str, list[str]]]:
    """Each variable that has an error, by name or as CF's ancillary `standard_error`."""
    marked = [n for n, v in file.variables.items() if text_attribute(v, "standard_name").endswith("standard_error")]
    fields = []
    for name, variable in file.variables.items():
        ancillary = [other for other in text_attribute(variable, "ancillary_variables").split() if other in marked]
        if errors := [other for other in (f"{name}_error_std", *ancillary) if other in file.variables]:
            fields.append({"value": [name], "error_std": errors[:1]})
    return fields


def _columns(
    path: Path, file: netCDF4.Dataset, request: Request, named: dict[str, list[str]], *, is_table: bool
) -> dict[str, netCDF4.Variable]:
    """The variable of each column. In a table names come first, and for a field the coordinates that it lists."""
    value = file.variables[named["value"][0]]
    own = coordinates_of(file, value)
    marked = _by_attributes(file, own, request)
    unlisted = {
        column: [name for name, v in file.variables.items() if text_attribute(v, "standard_name") == standard]
        for column, standard in _STANDARD_NAMES.items()
    }
    found = {}
    for column in request.columns():
        by_name, by_attributes = named.get(column, []), marked.get(column, [])
        both = [name for name in by_name if name in own]
        if not is_table and column in ("variable", "units"):
            continue
        if not is_table and column == "level":  # A surface field may stand beside one with levels.
            by_name = [name for name in by_name if set(file[name].dimensions) <= set(value.dimensions)]
        ranked = (by_name, by_attributes) if is_table else (both, by_attributes, by_name)
        names = next(filter(None, (*ranked, unlisted.get(column))), [])
        names = [name for name in names if "axis" in file[name].ncattrs()] or names  # CF's mark of the nominal one.
        if len(names) > 1:
            raise InputError(
                f"{path}: the variables {listing(names)} could each be {column!r}. Rename or remove all but one."
            )
        if names:
            found[column] = file.variables[names[0]]
    return found


def _table(path: Path, found: dict[str, netCDF4.Variable], request: Request, *, is_table: bool) -> pd.DataFrame:
    value = found["value"]
    if absent := absent_columns([*found, *([] if is_table else ["variable"])], request.required()):
        raise InputError(f"{path} has no variable {listing(absent)}. Add it, or rename the one that is meant.")
    if "date" in found:
        found = {"time": found.pop("date"), **found}
    sizes = dict(zip(value.dimensions, value.shape, strict=True))
    count = math.prod(value.shape)

    def spread(variable: netCDF4.Variable, values: np.ndarray) -> np.ndarray:
        stored = xr.Variable(variable.dimensions[: values.ndim], values)
        stored = stored.squeeze([name for name, size in stored.sizes.items() if size == 1])
        if extra := [name for name in stored.dims if name not in sizes]:
            raise InputError(
                f"{path}: {variable.name!r} has the dimension {extra[0]!r}, which {value.name!r} lacks. "
                "Give each observation its own entry; ragged arrays are not read."
            )
        return stored.set_dims(sizes).values.reshape(count)

    columns: dict[str, Any] = {}
    notes = []
    for column, variable in found.items():
        if column in ("variable", "units"):
            columns[column] = pd.Categorical(spread(variable, _names(variable)))
        elif column == "time":
            try:
                columns[column] = spread(variable, _times(path, variable, request.date_order))
            except InputError as error:
                if request.needs_time:
                    raise
                notes.append(f"The times were not read. {error}")
        elif is_numeric(variable):
            columns[column] = spread(variable, read_values(variable) / _multiplier(path, variable))
        else:
            raise InputError(f"{path}: {variable.name!r} holds text. Store it as numbers.")
    if not is_table:
        columns["variable"] = pd.Categorical([value.name])[np.zeros(count, int)]
    units = {column: text_attribute(variable, "units") for column, variable in found.items()}
    row_name = "observation" if is_table else f"{value.name!r}, observation"
    return observation_table(
        path, columns, np.arange(1, count + 1), request, row_name=row_name, units=units, notes=notes
    )


def _multiplier(path: Path, variable: netCDF4.Variable) -> float:
    """How many standard errors a variable holds."""
    factor = np.ravel(attribute(variable, "standard_error_multiplier", 1.0))
    if factor.dtype.kind not in "iuf" or len(factor) != 1 or not 0 < factor[0] < math.inf:
        raise InputError(f"{path}: the standard_error_multiplier of {variable.name!r} must be a number above zero.")
    return float(factor[0])


def _names(variable: netCDF4.Variable) -> np.ndarray:
    """Strings, character arrays, or codes with or without CF's `flag_meanings`."""
    stored = read_values(variable) if is_numeric(variable) else np.asarray(variable[...])
    if stored.dtype == "S1" and stored.ndim:
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    codes, distinct = pd.factorize(stored.ravel(), use_na_sentinel=False)
    flags = np.ravel(attribute(variable, "flag_values", [])).tolist()
    meanings = dict(zip(flags, text_attribute(variable, "flag_meanings").split(), strict=False))

    def name(item: Any) -> str:
        if isinstance(item, bytes):
            return item.decode(attribute(variable, "_Encoding", "utf-8"), "replace")
        if isinstance(item, str):
            return item
        return "" if math.isnan(item) else meanings.get(item, f"{item:.15g}")

    return np.array([tidy(name(item)) for item in distinct.tolist()], object)[codes].reshape(stored.shape)


def _times(path: Path, variable: netCDF4.Variable, date_order: str | None) -> np.ndarray:
    if not is_numeric(variable):
        cells = _names(variable)

        def complain(index: int, problem: str) -> InputError:
            return InputError(f"{path}, observation {index + 1}: time {cells.flat[index]!r} {problem}")

        return read_times(cells.ravel().tolist(), complain, date_order).reshape(cells.shape)
    try:
        return read_cf_times(variable)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
