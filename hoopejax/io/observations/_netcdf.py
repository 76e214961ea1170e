"""Observations in NetCDF: the columns of the CSV table as variables, or CF fields with their errors."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._cf_coordinates import coordinate_kind, coordinates_of
from .._cf_times import read_cf_times
from .._netcdf import attribute, is_numeric, open_netcdf, text_attribute
from .._table import absent_columns, match_headings, only_matches
from .._text import unpacked_file
from ._flags import flag_quality, flags_of
from ._ioda import is_ioda, read_ioda
from ._levels import height_column
from ._netcdf_columns import broadcast_column, fits_values, read_names, read_numbers, require_room, times_of_text
from ._table import DETAILS, TEXTS, Request, join_tables, observation_table

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}


def read_netcdf(path: Path, request: Request) -> pd.DataFrame:
    """Read observations of any shape. Coordinates and errors are broadcast against the values."""
    with unpacked_file(path) as plain, open_netcdf(plain) as file:
        if is_ioda(file):
            return read_ioda(path, file, request)
        named = _by_name(file, request)
        is_table = "value" in named
        if is_table:
            groups = [_columns(path, file, request, named, is_table=True)]
        else:
            groups = [_columns(path, file, request, named | field, is_table=False) for field in _fields(file)]
        if not groups:
            raise InputError(
                f"{path} has neither the variables 'variable', 'value' and 'error_std', nor a field NAME with a "
                f"NAME_error_std, nor IODA's ObsValue. Add or rename variables; it has {listing(file.variables)}."
            )
        require_room(path, [group["value"] for group in groups])
        tables = [_read_group(path, file, group, request, is_table=is_table) for group in groups]
        table = tables[0] if len(tables) == 1 else join_tables(tables, "observation")
        table.attrs["standard_names"] = {g["value"].name: text_attribute(g["value"], "standard_name") for g in groups}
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
    """The variable of each column. A table prefers the headings, and a field the coordinates that it lists."""
    value = file.variables[named["value"][0]]
    own = coordinates_of(file, value)
    marked = _by_attributes(file, own, request)
    unlisted = {
        column: [name for name, v in file.variables.items() if text_attribute(v, "standard_name") == standard]
        for column, standard in _STANDARD_NAMES.items()
    }
    levels = request.level_order()
    lists_a_level = any(marked.get(column) or set(named.get(column, ())) & set(own) for column in levels)
    found = {}
    for column in request.columns():
        by_name, by_attributes = named.get(column, []), marked.get(column, [])
        both = [name for name in by_name if name in own]
        if not is_table and column in ("variable", "units"):
            continue
        if column in DETAILS or (not is_table and column in levels):  # They may be another field's.
            by_name = [name for name in by_name if name != value.name and fits_values(file[name], value)]
        if column in levels and is_table:
            by_attributes = [] if named.keys() & set(levels) else by_attributes
        elif column in levels and lists_a_level:
            by_name = []
        ranked = (by_name, by_attributes) if is_table else (both, by_attributes, by_name)
        names = next(filter(None, (*ranked, unlisted.get(column))), [])
        # Of several coordinates of one kind, CF marks the nominal one with an axis.
        names = [name for name in names if "axis" in file[name].ncattrs()] or names
        if names:
            found[column] = names
    chosen = only_matches(request.choose(found), f"{path}: the variables")
    return {column: file.variables[name] for column, name in chosen.items()}


def _read_group(
    path: Path, file: netCDF4.Dataset, found: dict[str, netCDF4.Variable], request: Request, *, is_table: bool
) -> pd.DataFrame:
    """The observations of one variable of values. `found` has the variable of each column."""
    value = found["value"]
    if absent := absent_columns([*found, *([] if is_table else ["variable"])], request.required()):
        raise InputError(f"{path} has no variable {listing(absent)}. Add it, or rename the one that is meant.")
    if "date" in found:
        found = {"time": found.pop("date"), **found}
    for column in found.keys() & {"level", "z", "depth", "height", "altitude"}:  # `positive` says more than a name.
        if (kind := coordinate_kind(found[column])) in ("depth", "height"):
            variable = found.pop(column)
            height = height_column(variable.name, text_attribute(variable, "standard_name"))
            found[height if kind == "height" else kind] = variable
    count = math.prod(value.shape)

    def read_column(column: str, variable: netCDF4.Variable) -> Any:
        if column in (*TEXTS, "station") or column.startswith("point "):
            return pd.Categorical(broadcast_column(path, variable, read_names(variable), value))
        if column == "time":
            return broadcast_column(path, variable, _read_time_variable(path, variable, request), value)
        return broadcast_column(path, variable, read_numbers(path, variable) / _multiplier(path, variable), value)

    readers = {column: functools.partial(read_column, column, variable) for column, variable in found.items()}
    columns, notes = request.read_columns(readers)
    if flags := flags_of(file, value, list(found.values())):
        marks = flag_quality(str(path), flags, value).values.ravel()
        columns["quality"] = np.fmax(marks, columns.get("quality", marks))
    if not is_table:
        columns["variable"] = pd.Categorical([value.name])[np.zeros(count, int)]
    units = {column: text_attribute(variable, "units") for column, variable in found.items()}
    row_name = "observation" if is_table else f"{value.name!r}, observation"
    return observation_table(
        path, columns, np.arange(1, count + 1), request, row_name=row_name, units=units, notes=notes
    )


def _read_time_variable(path: Path, variable: netCDF4.Variable, request: Request) -> np.ndarray:
    if not is_numeric(variable):
        return times_of_text(f"{path}, observation", read_names(variable), request)
    try:
        return read_cf_times(variable)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _multiplier(path: Path, variable: netCDF4.Variable) -> float:
    """How many standard errors a variable holds."""
    factor = np.ravel(attribute(variable, "standard_error_multiplier", 1.0))
    if factor.dtype.kind not in "iuf" or len(factor) != 1 or not 0 < factor[0] < math.inf:
        raise InputError(f"{path}: the standard_error_multiplier of {variable.name!r} must be a number above zero.")
    return float(factor[0])
