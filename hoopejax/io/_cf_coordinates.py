"""What CF's attributes say that a coordinate is, whatever its name."""

import netCDF4

from ._cf_times import is_dated
from ._netcdf import listed_names, text_attribute
from ._table import heading_key
from ._units import quantity

VERTICAL_KINDS = ("pressure", "depth", "height", "level")

_BY_UNITS = {
    **dict.fromkeys(["degreeseast", "degreeeast", "degreee", "degreese"], "lon"),
    **dict.fromkeys(["degreesnorth", "degreenorth", "degreen", "degreesn"], "lat"),
}
_STANDARD_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "time": "time",
    "x": "projection_x_coordinate projection_x_angular_coordinate grid_longitude",
    "y": "projection_y_coordinate projection_y_angular_coordinate grid_latitude",
    "pressure": "air_pressure sea_water_pressure",
    "depth": "depth",
    "height": "height altitude",
    "level": "model_level_number",
}
_BY_STANDARD_NAME = {name: kind for kind, names in _STANDARD_NAMES.items() for name in names.split()}
_BY_AXIS = {"X": "x", "Y": "y", "Z": "level", "T": "time"}


def marked_geographic(variable: netCDF4.Variable) -> str | None:
    """Whether a variable's units or its standard name make it "lon" or "lat". This does not load Pint."""
    kind = _BY_STANDARD_NAME.get(text_attribute(variable, "standard_name"))
    return _BY_UNITS.get(heading_key(text_attribute(variable, "units"))) or (kind if kind in ("lon", "lat") else None)


def coordinate_kind(variable: netCDF4.Variable) -> str | None:
    """Which of "lon", "lat", "x", "y", "time" and `VERTICAL_KINDS` a variable is, if it serves as a coordinate."""
    units, positive = text_attribute(variable, "units"), text_attribute(variable, "positive").lower()
    if kind := _BY_UNITS.get(heading_key(units)):
        return kind
    if is_dated(variable):
        return "time"
    if quantity(units) == "pressure":
        return "pressure"
    if positive in ("up", "down"):  # It overrules a standard name that implies the other direction.
        return "level" if quantity(units) != "length" else "height" if positive == "up" else "depth"
    if "formula_terms" in variable.ncattrs():
        return "level"
    standard_name, axis = text_attribute(variable, "standard_name"), text_attribute(variable, "axis")
    return _BY_STANDARD_NAME.get(standard_name) or _BY_AXIS.get(axis.upper())


def coordinates_of(file: netCDF4.Dataset, variable: netCDF4.Variable) -> list[str]:
    """The variables that locate a variable's values: those of its dimensions, and those that it lists."""
    names = [*variable.dimensions, *listed_names(variable, "coordinates")]
    return [name for name in dict.fromkeys(names) if name in file.variables and name != variable.name]
