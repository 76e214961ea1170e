"""JEDI's IODA files: `ObsValue/name` in groups, or `name@ObsValue` in the flat files of version 1."""

import functools
import math
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._cf_times import decode_times
from .._netcdf import is_numeric, read_values, text_attribute
from .._table import heading_key
from ._netcdf_columns import broadcast_column, fits_values, read_names, read_numbers, require_room, times_of_text
from ._table import Request, join_tables, observation_table

_METADATA = {  # By preference. Case and underscores, which differ between IODA's versions, do not matter.
    "lon": "longitude",
    "lat": "latitude",
    "time": "dateTime time",
    "pressure": "pressure airPressure",
    "depth": "depthBelowWaterSurface depth oceanDepth",
    "altitude": "height geopotentialHeight altitude",
    "station": "stationIdentification stationIdentifier stationId",
    "station_height": "stationElevation stationAltitude",
}
_SI_UNITS = {"pressure": "Pa", "depth": "m", "altitude": "m"}
_CHANNELS = ("Channel", "nchans")
# JEDI's missing values are near the limits of their types, and not every file names them. GSI's are from 1e9 up.
_MISSING_FROM = {"value": 1e36, "error_std": 1e36, "time": 9e18}
_GSI_MISSING = 1e9
_MISSING_SHORT = -32765
_MISSING_TEXTS = ("*** MISSING ***", "MISSING*", "9996-02-29T23:58:57Z", "9996-02-28T23:58:57Z")


def _groups(file: netCDF4.Dataset) -> dict[str, dict[str, netCDF4.Variable]]:
    groups = {name: dict(group.variables) for name, group in file.groups.items()}
    for name, variable in file.variables.items():
        if "@" in name:
            groups.setdefault(name.rpartition("@")[2], {})[name.rpartition("@")[0]] = variable
    return groups


def is_ioda(file: netCDF4.Dataset) -> bool:
    """Whether a file has IODA's observed values."""
    return "ObsValue" in _groups(file)


def _read_jedi_numbers(path: Path, column: str, variable: netCDF4.Variable) -> np.ndarray:
    """A variable's numbers, with NaN also for the marks by which JEDI and GSI mean "missing"."""
    values = read_numbers(path, variable)
    missing = np.abs(values) >= _MISSING_FROM.get(column, _GSI_MISSING)
    return np.where(missing | ((values == _MISSING_SHORT) & (variable.dtype == np.int16)), np.nan, values)


def _read_texts(variable: netCDF4.Variable) -> np.ndarray:
    texts = read_names(variable)
    return np.where(np.isin(texts, _MISSING_TEXTS), "", texts)


def _read_dates(path: Path, file: netCDF4.Dataset, variable: netCDF4.Variable, request: Request) -> np.ndarray:
    """Text, seconds since the date in the units, or the oldest files' hours since the attribute `date_time`."""
    if not is_numeric(variable):
        return times_of_text(f"{path}, location", _read_texts(variable), request)
    units, origin = text_attribute(variable, "units"), text_attribute(file, "date_time")
    if "since" not in units and variable.name.startswith("time") and origin:
        units = f"hours since {origin[:8]} {origin[8:]}"
    try:
        return decode_times(_read_jedi_numbers(path, "time", variable), units, name=variable.name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _variable_names(path: Path, file: netCDF4.Dataset, name: str, value: netCDF4.Variable) -> pd.Categorical:
    """The variable's name for each value, with the channel's number if it has channels, as version 1 wrote it."""
    channel = next((file[d] for d in value.dimensions if d in _CHANNELS and d in file.variables), None)
    if channel is None:
        return pd.Categorical([name])[np.zeros(math.prod(value.shape), int)]
    numbers = read_values(channel)
    if len(set(numbers[numbers > 0])) < len(numbers):  # A dimension that was never filled in.
        numbers = np.arange(1, len(numbers) + 1)
    names = pd.Categorical([f"{name}_{number:.0f}" for number in numbers])
    return names[broadcast_column(path, channel, np.arange(len(numbers)), value)]


def read_ioda(path: Path, file: netCDF4.Dataset, request: Request) -> pd.DataFrame:
    """Read every observed variable, one after the other. `row` is the location's number."""
    groups = _groups(file)
    described = {
        heading_key(name): variable for name, variable in groups.get("MetaData", groups.get("Metadata", {})).items()
    }
    metadata = {}
    for column, names in _METADATA.items():
        found = [described[key] for key in map(heading_key, names.split()) if key in described]
        if found and (request.level_kinds or column not in _SI_UNITS):
            metadata[column] = found[0]
    if absent := [_METADATA[column] for column in ("lon", "lat") if column not in metadata]:
        raise InputError(f"{path} has IODA's ObsValue, but no {listing(absent)} in MetaData. Add what is absent.")
    values = groups["ObsValue"] | groups.get("DerivedObsValue", {})
    values = {name: variable for name, variable in values.items() if is_numeric(variable) and variable.ndim}
    errors = groups.get("ObsError", {}) | groups.get("DerivedObsError", {})
    types = groups.get("ObsType", {}) if "report_type" in request.extra else {}
    qualities = groups.get("PreQC", {}) | groups.get("QualityMarker", {})
    if not values.keys() & errors.keys():
        raise InputError(f"{path} has no ObsError for its ObsValue {listing(values)}. Add the standard deviations.")
    require_room(path, list(values.values()))

    @functools.cache
    def read(column: str, variable: netCDF4.Variable) -> np.ndarray:
        if column == "time":
            return _read_dates(path, file, variable, request)
        return _read_texts(variable) if column == "station" else _read_jedi_numbers(path, column, variable)

    def read_column(column: str, variable: netCDF4.Variable, like: netCDF4.Variable) -> Any:
        cells = broadcast_column(path, variable, read(column, variable), like)
        return pd.Categorical(cells) if column == "station" else cells

    tables = []
    for name, value in values.items():
        found = {
            column: v for column, v in metadata.items() if column in ("lon", "lat", "time") or fits_values(v, value)
        }
        for column, group in (("value", values), ("error_std", errors), ("quality", qualities), ("report_type", types)):
            if name in group:
                found[column] = group[name]
        readers = {column: functools.partial(read_column, column, each, value) for column, each in found.items()}
        columns, notes = request.read_columns(readers)
        columns["variable"] = _variable_names(path, file, name, value)
        if name not in errors:
            columns["error_std"] = np.full(len(columns["value"]), np.nan)
            notes.append(f"{path}: {name!r} has no ObsError, so it counts as missing.")
        if "quality" in columns and (unset := np.isnan(columns["quality"]) & ~np.isnan(columns["value"])).any():
            notes.append(f"{path}: {unset.sum():,} values of {name!r} have no quality mark, and are not rejected.")
        units = {column: text_attribute(v, "units") or _SI_UNITS.get(column, "") for column, v in found.items()}
        rows = np.repeat(np.arange(1, value.shape[0] + 1), math.prod(value.shape[1:]))
        tables.append(observation_table(path, columns, rows, request, row_name="location", units=units, notes=notes))
    return join_tables(tables, "location")
