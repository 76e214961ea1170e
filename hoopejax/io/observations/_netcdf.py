"""Observations in NetCDF: the columns of the CSV table as variables, or CF fields with their errors."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._cf_coordinates import coordinate_kind, coordinates_of
from .._cf_times import read_cf_times
from .._netcdf import attribute, is_numeric, text_attribute
from .._table import absent_columns, match_headings, only_matches
from ._flags import flag_quality, flags_of
from ._levels import height_column
from ._netcdf_columns import fits_values, read_names, read_numbers, read_variables, require_room
from ._table import ALL_NUMBERS, DETAILS, Request, join_tables, observation_table, repeated_name

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}


def read_cf_observations(path: Path, file: netCDF4.Dataset, request: Request) -> pd.DataFrame:
    """Read observations of any shape. Coordinates and errors are broadcast against the values."""
    # xarray and others number the rows in a variable named after their dimension, often "obs".
    numbering = [name for name in file.dimensions if name.casefold() in ("obs", "observation")]
    names = [name for name, each in file.variables.items() if name not in numbering or each.dimensions != (name,)]
    named = _by_heading(names, names, request)
    is_table = "value" in named
    fields = [{}] if is_table else _fields(file)
    if not fields:
        raise InputError(
            f"{path} has neither the variables 'variable', 'value' and 'error_std', nor a field NAME with a "
            f"NAME_error_std, nor IODA's ObsValue. Add or rename variables; it has {listing(file.variables)}."
        )
    groups = [_columns(path, file, request, named | field, is_table=is_table) for field in fields]
    values = [group["value"] for group in groups]
    require_room(path, values)
    tables = [_read_group(path, file, group, request, is_table=is_table) for group in groups]
    table = tables[0] if len(tables) == 1 else join_tables(tables, "observation")
    table.attrs["standard_names"] = {value.name: text_attribute(value, "standard_name") for value in values}
    return table


def _by_heading(names: Sequence[str], headings: Sequence[str], request: Request) -> dict[str, list[str]]:
    """For each column, those of the variables `names` whose `headings` are the column's."""
    return {column: [names[i] for i in at] for column, at in match_headings(headings, request.columns()).items()}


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
    valid = [name for name in own if text_attribute(file[name], "standard_name") != "forecast_reference_time"]
    marked = _by_heading(valid, [coordinate_kind(file[name]) or "" for name in valid], request)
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
    table = read_variables(path, found, request, functools.partial(_read_column, request.encoding))
    if flags := flags_of(file, value, list(found.values())):
        marks = flag_quality(str(path), flags, value).values.ravel()
        table.columns["quality"] = np.fmax(marks, table.columns.get("quality", marks))
    if not is_table:
        table.columns["variable"] = repeated_name(value.name, len(table.columns))
        table.row_name = f"{value.name!r}, observation"
    return observation_table(table, request)


def _read_column(encoding: str | None, column: str, variable: netCDF4.Variable) -> np.ndarray:
    if column == "time" and is_numeric(variable):
        return read_cf_times(variable)
    if column not in ALL_NUMBERS:
        return read_names(variable, encoding)
    factor = np.ravel(attribute(variable, "standard_error_multiplier", 1.0))  # How many standard errors it holds.
    if factor.dtype.kind not in "iuf" or len(factor) != 1 or not 0 < factor[0] < math.inf:
        raise InputError(f"the standard_error_multiplier of {variable.name!r} must be a number above zero.")
    return read_numbers(variable) / float(factor[0])
