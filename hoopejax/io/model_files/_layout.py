"""Working out from a NetCDF file's names and attributes which dimension is which."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from ..._errors import InputError, listing, suggestion
from ..._messages import argument
from .._cf_coordinates import VERTICAL_KINDS, coordinate_kind, coordinates_of, marked_geographic
from .._cf_times import is_dated
from .._netcdf import Packing, is_numeric, listed_names, text_attribute
from .._table import heading_key
from .._units import conversion, quantity
from ._description import Axis

_MEMBER_NAMES = "member members mem ens ensemble number realization realisation ensmember ensemblemember memberid"
_NAMES = {
    "lon": "lon lons long longitude longitudes navlon xlong",
    "lat": "lat lats latitude latitudes navlat xlat",
    "level": "level levels lev z plev pressure pressurelevel isobaricinhpa sigma depth height altitude layer",
    "time": "time t validtime step",
    "month": "month months nmonth nmonths mon monthofyear season seasons dayofyear",
    "x": "x",
    "y": "y",
}


def member_dimension(path: Path, file: netCDF4.Dataset, chosen: str | None) -> str | None:
    """The dimension that counts members, if the file has one."""
    if chosen is not None:
        if chosen not in file.dimensions:
            raise InputError(
                f"{argument('member_dimension')}: {path} has no dimension {chosen!r}, only "
                f"{listing(file.dimensions)}.{suggestion(chosen, file.dimensions)}"
            )
        return chosen
    marked = [v for v in file.variables.values() if text_attribute(v, "standard_name") == "realization"]
    found = [
        name
        for name in file.dimensions
        if heading_key(name) in _MEMBER_NAMES.split() or any(v.dimensions == (name,) for v in marked)
    ]
    found = [name for name in found if len(file.dimensions[name]) > 1] or found[:1]
    if len(found) > 1:
        raise InputError(
            f"{path}: {listing(found)} could each count members. Add {argument('member_dimension', 'NAME')}."
        )
    return found[0] if found else None


def coordinate_role(name: str, variable: Any = None) -> str | None:
    """Which of the keys of `_NAMES` a coordinate is. Attributes count for more than its name."""
    by_name = next((role for role, names in _NAMES.items() if heading_key(name) in names.split()), None)
    if variable is None or by_name == "month":
        return by_name
    if (kind := coordinate_kind(variable)) is None:
        described = {heading_key(text_attribute(variable, key)) for key in ("units", "long_name")}
        return "month" if described & set(_NAMES["month"].split()) else by_name
    if kind in ("x", "y") and by_name in ("lon", "lat") and not text_attribute(variable, "standard_name"):
        return by_name  # The axes X and Y may be either.
    return "level" if kind in VERTICAL_KINDS else kind


def is_geographic(axis: Axis) -> bool:
    """Whether an axis is one of longitudes or latitudes."""
    return quantity(axis.units) == "angle" or coordinate_role(axis.name) in ("lon", "lat")


def _is_lon_lat(name: str, variable: netCDF4.Variable) -> bool:
    suspect = marked_geographic(variable) or coordinate_role(name) in ("lon", "lat")
    return bool(suspect) and coordinate_role(name, variable) in ("lon", "lat")


def coordinate_names(file: netCDF4.Dataset) -> set[str]:
    """The variables that describe the grid or the time, and so are no part of the state."""
    names = set(file.dimensions)
    for name, variable in file.variables.items():
        for reference in ("coordinates", "bounds", "climatology", "grid_mapping"):
            names.update(listed_names(variable, reference))
        if _is_lon_lat(name, variable) or is_dated(variable):
            names.add(name)
    return names


def axis_values(variable: Any) -> np.ndarray:
    """A coordinate's values, as the decimals that were meant: 0.1, not 0.10000000149. A valid range is ignored."""
    values = Packing.of(variable).unlimited().unpack(variable[...])
    return values.astype(np.float32).astype(str).astype(float) if variable.dtype == np.float32 else values


def unit_factor(units: str, target: str) -> float:
    """The factor from some units to others, or 1 if they cannot be converted."""
    return (conversion(units, target) or (1.0,))[0]


def refuse_times(path: Path, role: str | None, axis: Axis) -> None:
    """Refuse a dimension of times."""
    if role == "time":
        raise InputError(
            f"{path} holds {len(axis.values)} times along {axis.dimension!r}. Choose the one to be analysed with "
            f"{argument('time', 'TIME')}, or, if these are members, add {argument('member_dimension')}."
        )


def numbered_axis(dimension: str, size: int) -> Axis:
    """A dimension that has no coordinates, so that its points count from 0."""
    return Axis(dimension, "", np.arange(size, dtype=float))


def find_axis(path: Path, file: Any, dimension: str) -> tuple[str | None, Axis]:
    """A dimension's role, if the file shows it, and its coordinates."""
    along = {n: v for n, v in file.variables.items() if v.dimensions == (dimension,) and is_numeric(v)}
    geographic = [name for name, variable in along.items() if _is_lon_lat(name, variable)]
    same = [name for name in along if name.casefold() == dimension.casefold()]
    vertical = []
    if not geographic and coordinate_role(dimension) in (None, "level"):
        listed = {name for variable in file.variables.values() for name in coordinates_of(file, variable)}
        vertical = [name for name in along if name in listed and coordinate_kind(along[name]) in VERTICAL_KINDS]
    if len({coordinate_role(name, along[name]) for name in geographic}) > 1:  # A section, or scattered points.
        geographic = []
    name = next(iter(geographic + same + vertical), "nav_lev" if "nav_lev" in along else "")
    if not name:
        return coordinate_role(dimension), numbered_axis(dimension, len(file.dimensions[dimension]))
    variable, units = along[name], text_attribute(along[name], "units")
    values = axis_values(variable)
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(f"{path}: the coordinate {name!r} has missing or repeated values. Make them distinct.")
    role = coordinate_role(name, variable)
    if name == "nav_lev" and (np.diff(values) != 1).any():  # NEMO's restarts give their depths no attributes.
        return "level", Axis(dimension, name, values, units if quantity(units) == "length" else "m", True)
    if role in ("lon", "lat"):
        values = values * unit_factor(units, "degrees")
    direction = text_attribute(variable, "positive").lower() or coordinate_kind(variable) or ""
    downward = {"down": True, "depth": True, "up": False, "height": False}.get(direction)
    described = text_attribute(variable, "long_name").casefold()
    if "pseudo-depth" in described or (downward is None and "depth" in described):  # MOM6 says that these point up.
        downward = True
    return role, Axis(dimension, name, values, units, downward)


def find_axes(path: Path, file: Any, dimensions: Sequence[str]) -> dict[str, Axis]:
    """A field's dimensions by role, in the order of the analysis: level, then lat and lon, y and x, or x."""
    found = [find_axis(path, file, dimension) for dimension in dimensions]
    for role, axis in found:
        refuse_times(path, role, axis)
    found = [pair for pair in found if pair[0] != "month"] or found
    roles = [role for role, _ in found]
    horizontal: dict[str, Axis]
    if "lon" in roles and "lat" in roles:
        horizontal = {role: found[roles.index(role)][1] for role in ("lat", "lon")}
        if unplaced := [axis.dimension for axis in horizontal.values() if not axis.name]:
            raise InputError(f"{path} has no coordinates for {unplaced[0]!r}. Add them, in degrees.")
    else:
        flat = [pair for pair in found if pair[0] != "level"] or found
        if len(flat) == 3 and "x" in roles and "y" in roles:
            flat = [pair for pair in flat if pair[0] in ("x", "y")]
        flat.sort(key=lambda pair: {"y": -1, "x": 1}.get(pair[0] or "", 0))
        horizontal = dict(zip(("y", "x")[-len(flat) :], (axis for _, axis in flat), strict=False))
        if len(flat) > 2:
            horizontal = {}
    rest = [axis for _, axis in found if not any(axis is other for other in horizontal.values())]
    if len(rest) > 1:
        raise InputError(
            f"{path}: the dimensions {listing(dimensions)} are not a line, a plane or a longitude-latitude "
            "grid with at most one vertical dimension. Name them x, y and level, or lon, lat and level, or "
            f"choose other fields with {argument('variable')}."
        )
    return {"level": rest[0], **horizontal} if rest else horizontal
