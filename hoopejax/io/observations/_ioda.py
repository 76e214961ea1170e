"""JEDI's IODA files: `ObsValue/name` in groups, or `name@ObsValue` in the flat files of version 1."""

import functools
import math
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._cf_coordinates import decode_times
from .._netcdf import is_numeric, read_values, text_attribute
from .._table import heading_key
from ._netcdf import broadcast_column, fits_values, read_names, read_numbers, read_variables, require_room
from ._table import Request, join_tables, observation_table, repeated_name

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


def _read_column(origin: str, column: str, variable: netCDF4.Variable) -> np.ndarray:
    """What a variable holds, without the marks by which JEDI and GSI mean "missing".

    Times are text, seconds since the date in the units, or in the oldest files hours since `origin`.
    """
    if column == "station" or (column == "time" and not is_numeric(variable)):
        texts = read_names(variable)
        return np.where(np.isin(texts, _MISSING_TEXTS), "", texts)
    values = read_numbers(variable)
    values[np.abs(values) >= _MISSING_FROM.get(column, _GSI_MISSING)] = np.nan
    values[(values == _MISSING_SHORT) & (variable.dtype == np.int16)] = np.nan
    units = text_attribute(variable, "units")
    if "since" not in units and variable.name.startswith("time") and origin:
        units = f"hours since {origin[:8]} {origin[8:]}"
    return decode_times(values, units, name=variable.name) if column == "time" else values


def _variable_names(file: netCDF4.Dataset, name: str, value: netCDF4.Variable) -> pd.Categorical:
    """The variable's name for each value, with the channel's number if it has channels, as version 1 wrote it."""
    channel = next((file[d] for d in value.dimensions if d in _CHANNELS and d in file.variables), None)
    if channel is None:
        return repeated_name(name, math.prod(value.shape))
    numbers = read_values(channel)
    if len(set(numbers[numbers > 0])) < len(numbers):  # A dimension that was never filled in.
        numbers = np.arange(1, len(numbers) + 1)
    names = pd.Categorical([f"{name}_{number:.0f}" for number in numbers])
    return names[broadcast_column(channel, np.arange(len(numbers)), value)]


def _metadata(path: Path, described: dict[str, netCDF4.Variable], request: Request) -> dict[str, netCDF4.Variable]:
    """The variable of each column among those of MetaData."""
    described = {heading_key(name): variable for name, variable in described.items()}
    metadata = {}
    for column, names in _METADATA.items():
        found = [described[key] for key in map(heading_key, names.split()) if key in described]
        if found and (request.level_kinds or column not in _SI_UNITS):
            metadata[column] = found[0]
    if absent := [_METADATA[column] for column in ("lon", "lat") if column not in metadata]:
        raise InputError(f"{path} has IODA's ObsValue, but no {listing(absent)} in MetaData. Add what is absent.")
    return metadata


def read_ioda(path: Path, file: netCDF4.Dataset, request: Request) -> pd.DataFrame:
    """Read every observed variable, one after the other. `row` is the location's number."""
    groups = _groups(file)
    metadata = _metadata(path, groups.get("MetaData", groups.get("Metadata", {})), request)
    values = groups["ObsValue"] | groups.get("DerivedObsValue", {})
    values = {name: variable for name, variable in values.items() if is_numeric(variable) and variable.ndim}
    beside_values = {
        "error_std": groups.get("ObsError", {}) | groups.get("DerivedObsError", {}),
        "quality": groups.get("PreQC", {}) | groups.get("QualityMarker", {}),
        "report_type": groups.get("ObsType", {}) if "report_type" in request.extra else {},
    }
    if not values.keys() & beside_values["error_std"].keys():
        raise InputError(f"{path} has no ObsError for its ObsValue {listing(values)}. Add the standard deviations.")
    require_room(path, list(values.values()))
    read = functools.cache(functools.partial(_read_column, text_attribute(file, "date_time")))
    tables = []
    for name, value in values.items():
        found = {key: v for key, v in metadata.items() if key in ("lon", "lat", "time") or fits_values(v, value)}
        found |= {column: group[name] for column, group in beside_values.items() if name in group}
        table = read_variables(path, found | {"value": value}, request, read)
        table.row_name, columns = "location", table.columns
        table.units |= {column: units for column, units in _SI_UNITS.items() if not table.units.get(column)}
        columns.index //= max(1, math.prod(value.shape[1:]))
        columns["variable"] = _variable_names(file, name, value)
        if "error_std" not in found:
            columns["error_std"] = np.nan
            table.notes.append(f"{path}: {name!r} has no ObsError, so it counts as missing.")
        if "quality" in found and (unset := (columns["quality"].isna() & columns["value"].notna()).sum()):
            table.notes.append(f"{path}: {unset:,} values of {name!r} have no quality mark, and are not rejected.")
        tables.append(observation_table(table, request))
    return join_tables(tables, "location")
