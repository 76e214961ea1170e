"""Observations in NetCDF: the columns of the CSV table as variables, or CF fields with their errors and flags."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listing
from .._cf_coordinates import coordinate_kind, coordinates_of, read_cf_times
from .._limits import require_memory
from .._netcdf import attribute, is_numeric, listed_names, read_values, text_attribute
from .._table import Table, absent_columns, match_headings, only_matches
from .._text import tidy
from ._table import ALL_NUMBERS, DETAILS, Request, height_column, join_tables, observation_table, repeated_name

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}
_BYTES_PER_OBSERVATION = 300

# CF's flags (section 3.5) become these quality marks.
_GOOD, _UNCHECKED, _DOUBTFUL, _BAD = 1, 2, 4, 9
_FAULTS = "bad|fail|fault|err|invalid|reject|missing|worst|poor|unusable|nonfunctional|spike|corrupt|contaminat"
_PRAISE = "good|pass|ok|okay|valid|accept|nominal|normal|best|excellent|correct|usable|high (quality|confidence)"
_MARKS = {  # The first pattern that starts a word of a meaning decides.
    r"no (qc|quality control)|(not |un)(evaluated|checked|tested|assessed|applied|performed|known)": _UNCHECKED,
    rf"(no|not|without) ({_FAULTS}|problem|issue)": _GOOD,
    rf"{_FAULTS}|(no|not) (data|value|{_PRAISE})|out(side| of) .*range|do not use": _BAD,
    r"suspe|suspicious|questionable|doubtful|dubious|degraded|low (quality|confidence)": _DOUBTFUL,
    rf"({_PRAISE})(ed|able)?\b": _GOOD,
    r"changed|adjusted|corrected|calibrated|estimated|interpolated": _UNCHECKED,
}
_QUALITY_NAME = re.compile(r"(^|_)(qc|quality|qartod)(_|$)", re.IGNORECASE)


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


def _is_of_quality(variable: Any) -> bool:
    standard = text_attribute(variable, "standard_name")
    return standard.endswith(("status_flag", "quality_flag")) or bool(_QUALITY_NAME.search(variable.name))


def flags_of(file: Any, value: Any, coordinates: list[Any]) -> list[Any]:
    """The flags that a variable or its coordinates list, and flags of quality that belong to no other variable."""
    owners = {}
    for name, variable in file.variables.items():
        owners[name] = {n for n, v in file.variables.items() if name in listed_names(v, "ancillary_variables")}
        if not owners[name] and _is_of_quality(variable) and "flag_meanings" in variable.ncattrs():
            owners[name] = {other for other in file.variables if name.startswith(f"{other}_")} or {value.name}
    ours = {variable.name for variable in (value, *coordinates)}
    flags = [v for name, v in file.variables.items() if owners[name] & ours and name not in ours]
    flags = [v for v in flags if "flag_meanings" in v.ncattrs() or _is_of_quality(v)]
    return [v for v in flags if {d for d, n in zip(v.dimensions, v.shape, strict=True) if n > 1} <= {*value.dimensions}]


def _flag_codes(stored: Any) -> np.ndarray:
    """Codes that may be stored as digits, as Argo's are. Any other character is NaN."""
    texts, index = np.unique(np.asarray(stored).astype(str), return_inverse=True)
    return np.array([float(text) if text.isdigit() else np.nan for text in texts])[index].reshape(np.shape(stored))


def _flag_marks(origin: str, flag: Any) -> xr.Variable:
    def listed(name: str) -> np.ndarray:
        given = attribute(flag, name, [])
        return np.array(re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(given)).astype(np.int64)

    meanings, masks, values = text_attribute(flag, "flag_meanings").split(), listed("flag_masks"), listed("flag_values")
    if {len(masks), len(values)} - {0} != {len(meanings)}:
        raise InputError(
            f"{origin}: the flag {flag.name!r} does not say which values are good. Give it CF's flag_values or "
            "flag_masks, with a word in flag_meanings for each, or remove it."
        )
    words = [re.sub(r"[\W_]+", " ", meaning.lower()) for meaning in meanings]
    known = [next((mark for key, mark in _MARKS.items() if re.search(rf"\b({key})", text)), None) for text in words]
    # What stands beside "good" is something else, and a bit in a flag of quality tells of a fault.
    other = _DOUBTFUL if (_is_of_quality(flag) if len(masks) else _GOOD in known) else np.nan
    stored = read_values(flag) if is_numeric(flag) else _flag_codes(flag[...])
    codes, marks = np.nan_to_num(stored).astype(np.int64), np.full(stored.shape, np.nan)
    for index, mark in enumerate(known):
        chosen = codes & masks[index] if len(masks) else codes
        meant = (chosen == values[index] if len(values) else chosen != 0) & ~np.isnan(stored)
        marks[meant] = np.fmax(marks[meant], mark or other)
    return xr.Variable(flag.dimensions, marks).squeeze()


def flag_quality(origin: str, flags: list[Any], value: Any) -> xr.Variable:
    """For each of a variable's values, the worst mark of its flags, or NaN if they give none."""
    sizes = dict(zip(value.dimensions, value.shape, strict=True))
    marks = [_flag_marks(origin, flag).set_dims(sizes).values for flag in flags]
    return xr.Variable(value.dimensions, np.fmax.reduce(marks))
