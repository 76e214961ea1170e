"""Observations in NetCDF: the columns of the CSV table as variables, or CF fields with their errors."""

import math
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ._dates import read_times
from ._limits import require_memory
from ._netcdf import attribute, is_numeric, open_netcdf, read_values
from ._observation_table import Request, observation_table
from ._table import absent_columns, match_headings
from ._text import listing, tidy

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}
_BYTES_PER_OBSERVATION = 300


def read_netcdf(path: Path, request: Request) -> pd.DataFrame:
    """Read observations of any shape. Coordinates and errors are broadcast against the values."""
    with open_netcdf(path) as file:
        found = _find_columns(path, file, request)
        groups = [found] if "value" in found else [found | field for field in _fields(file)]
        if not groups:
            raise InputError(
                f"{path} has neither the variables 'variable', 'value' and 'error_std', nor a field NAME "
                f"with a NAME_error_std. Add or rename variables; it has {listing(file.variables)}."
            )
        count = sum(math.prod(group["value"].shape) for group in groups)
        require_memory(count * _BYTES_PER_OBSERVATION, f"Reading {path}", "Split the file.")
        tables = [_table(path, group, request, named="value" not in found) for group in groups]
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    for name in table.columns.intersection(["variable", "units", "x_units", "y_units", "level_units"]):
        table[name] = table[name].astype(object).fillna("").astype("category")
    notes = list(dict.fromkeys(note for part in tables for note in part.attrs["notes"]))
    table.attrs = {"path": str(path), "row_name": "observation", "notes": notes}
    return table


def _find_columns(path: Path, file: netCDF4.Dataset, request: Request) -> dict[str, netCDF4.Variable]:
    # xarray and others number the rows in a variable named after their dimension, often "obs".
    names = [
        name
        for name, variable in file.variables.items()
        if not (name.casefold() in ("obs", "observation") and variable.dimensions == (name,))
    ]
    columns = request.columns()
    matches = match_headings(names, columns)
    for column, standard in _STANDARD_NAMES.items():
        at = [i for i, name in enumerate(names) if attribute(file[name], "standard_name") == standard]
        if at and column in columns:
            matches.setdefault(column, at)
    for column, at in matches.items():
        if len(at) > 1:
            raise InputError(
                f"{path}: the variables {listing(names[i] for i in at)} could each be {column!r}. "
                "Rename or remove all but one."
            )
    return {column: file.variables[names[at[0]]] for column, at in matches.items()}


def _fields(file: netCDF4.Dataset) -> list[dict[str, netCDF4.Variable]]:
    """Each variable that has an error, by name or as CF's ancillary `standard_error`."""
    fields = []
    for name, variable in file.variables.items():
        ancillary = [file.variables.get(n) for n in str(attribute(variable, "ancillary_variables")).split()]
        errors = [
            file.variables.get(f"{name}_error_std"),
            *(v for v in ancillary if v is not None and "standard_error" in attribute(v, "standard_name")),
        ]
        if errors := [error for error in errors if error is not None]:
            fields.append({"value": variable, "error_std": errors[0]})
    return fields


def _table(path: Path, found: dict[str, netCDF4.Variable], request: Request, *, named: bool) -> pd.DataFrame:
    value = found["value"]
    if named:  # A surface field may stand beside one with levels.
        found = {
            column: variable
            for column, variable in found.items()
            if column not in ("variable", "units")
            and (column != "level" or set(variable.dimensions) <= set(value.dimensions))
        }
    if absent := absent_columns([*found, *(["variable"] if named else [])], request.required()):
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
            columns[column] = spread(variable, read_values(variable))
        else:
            raise InputError(f"{path}: {variable.name!r} holds text. Store it as numbers.")
    if named:
        columns["variable"] = pd.Categorical([value.name])[np.zeros(count, int)]
    units = {column: str(attribute(variable, "units")) for column, variable in found.items()}
    row_name = f"{value.name!r}, observation" if named else "observation"
    return observation_table(
        path, columns, np.arange(1, count + 1), request, row_name=row_name, units=units, notes=notes
    )


def _names(variable: netCDF4.Variable) -> np.ndarray:
    """Strings, character arrays, or codes with or without CF's `flag_meanings`."""
    stored = np.asarray(variable[...])
    if stored.dtype == "S1" and stored.ndim:
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    codes, distinct = pd.factorize(stored.ravel(), use_na_sentinel=False)
    flags = np.ravel(attribute(variable, "flag_values", [])).tolist()
    meanings = dict(zip(flags, str(attribute(variable, "flag_meanings")).split(), strict=False))

    def name(item: Any) -> str:
        if isinstance(item, bytes):
            return item.decode(attribute(variable, "_Encoding", "utf-8"), "replace")
        return item if isinstance(item, str) else meanings.get(item, f"{item:.15g}")

    return np.array([tidy(name(item)) for item in distinct.tolist()], object)[codes].reshape(stored.shape)


def _times(path: Path, variable: netCDF4.Variable, date_order: str | None) -> np.ndarray:
    if not is_numeric(variable):
        cells = _names(variable)

        def complain(index: int, problem: str) -> InputError:
            return InputError(f"{path}, observation {index + 1}: time {cells.flat[index]!r} {problem}")

        return read_times(cells.ravel().tolist(), complain, date_order).reshape(cells.shape)
    values = read_values(variable)
    values[values == np.iinfo(np.int64).min] = np.nan  # How xarray stores NaT.
    units, calendar = str(attribute(variable, "units")), str(attribute(variable, "calendar", "standard"))
    if "since" not in units:
        return values
    try:
        coder = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
        stored = xr.Variable("row", values.ravel(), {"units": units, "calendar": calendar})
        return coder.decode(stored).values.astype("datetime64[us]").reshape(values.shape)
    except (ValueError, OverflowError):
        raise InputError(
            f"{path}: the times in {units!r} of the calendar {calendar!r} are not Gregorian dates. "
            "Remove their units to have them read as numbers."
        ) from None
