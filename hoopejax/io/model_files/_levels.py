"""What a dimension of levels measures, and how vertical distance is measured in the whole ensemble."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from ..._errors import InputError
from ..._messages import argument
from .._table import heading_key
from .._units import conversion, quantity
from ._catalog import Catalog, Entry
from ._columns import ColumnFinder, is_in_fluid
from ._description import Axis, Levels, Reading, Vertical
from ._formulas import UNITS
from ._layout import axis_values
from ._meanings import is_above_ground, meaning_of, words
from ._parametric import formula_holders, is_nominal_pressure
from ._staggering import restagger

_PRESSURE_NAMES = ("plev", "pressure", "pressurelevel", "isobaricinhpa")
_SEA_SURFACE = re.compile(r"^(sst|sss|tos|sos)\b|sea surface (\w+ )?(temperature|salinity)")
_NOMINAL = re.compile(r"hybrid|generalized|ref (full|half) pressure", re.IGNORECASE)


def vertical_kind(axis: Axis) -> str | None:
    """What an axis claims to be: "pressure", "depth", "height", or None."""
    key, measures = heading_key(axis.name or axis.dimension), quantity(axis.units)
    if measures == "pressure" or (measures is None and {key, heading_key(axis.dimension)} & set(_PRESSURE_NAMES)):
        return "pressure"
    if measures == "length" or heading_key(axis.dimension) in ("depth", "height", "altitude"):
        downward = axis.downward or (axis.downward is None and "depth" in key + heading_key(axis.dimension))
        return "depth" if downward else "height"
    return None


def is_air_pressure(kind: str | None, units: str) -> bool:
    """Whether a coordinate is a pressure, but not the sea's."""
    return kind == "pressure" and not units.lower().startswith(("dbar", "decibar"))


def _ends(catalog: Catalog, coordinate: Entry | None) -> tuple[float, float] | None:
    """The least and the greatest of a coordinate's bounds."""
    bounds = coordinate and catalog.variables.get(coordinate.text("bounds") or coordinate.text("edges"))
    if bounds is None or not np.isfinite(values := bounds.values()).all():
        return None
    return float(values.min()), float(values.max())


def find_levels(catalog: Catalog, columns: ColumnFinder, reading: Reading, axis: Axis, entry: Entry) -> Levels:
    """The levels along one of an entry's dimensions. `with_measure` adds their `measure` later."""
    named = [catalog.variables[text] for text in reading.levels if columns.names_axis(text)]
    chosen = next((other for other in named if other.along({axis.dimension: len(axis.values)})), None)
    if chosen is not None:
        downward = {"down": True, "up": False}.get(chosen.text("positive").lower())
        downward = True if downward is None and "dep" in chosen.name.lower() else downward
        axis = Axis(axis.dimension, chosen.name, axis_values(chosen), chosen.text("units"), downward)
        if not np.isfinite(axis.values).all() or len(np.unique(axis.values)) < len(axis.values):
            raise InputError(f"{argument('levels', chosen.name)} has missing or repeated values. Name another.")
    coordinate = catalog.variables.get(axis.name)
    holders = [] if chosen else formula_holders(catalog, axis.dimension)
    standard, long = (coordinate.text(key) if coordinate else "" for key in ("standard_name", "long_name"))
    nominal = re.match(r"(atmosphere|ocean)_\w+_coordinate", standard) or _NOMINAL.search(f"{standard} {long}")
    parametric = any(holder is coordinate for holder in holders) or bool(nominal and not chosen)
    kind, doubt = None if parametric or not axis.name else vertical_kind(axis), ""
    suspect = kind == "pressure" or (kind == "height" and not axis.units)
    if kind and suspect and coordinate and not coordinate.overruled and axis.counts and axis.values[0] == 1:
        doubt = (
            f"{axis.name!r} holds 1 to {len(axis.values)}, like numbers of levels, but claims to be a {kind}. "
            f"If they are numbers, add {argument('units', f'{axis.name}=level')}, and if they are {kind}s, "
            f"{argument('units', f'{axis.name}={axis.units or UNITS[kind]}')}."
        )
    if coordinate and parametric and quantity(axis.units) != "pressure":
        a, b = (catalog.variables.get(coordinate.text(key)) for key in ("A_var", "B_var"))
        if a and b and is_nominal_pressure(coordinate, a, b):
            axis = dataclasses.replace(axis, units="hPa")
    numbered = coordinate is not None and coordinate.text("standard_name") == "model_level_number"
    numbers = axis.values if numbered else np.arange(1.0, len(axis.values) + 1)
    computed = {} if chosen else columns.along(axis.dimension, entry, physical=kind is not None and not doubt)
    ends, above = None if parametric else _ends(catalog, coordinate), None
    if coordinate and kind == "height" and not doubt and axis.values.max() > 0:
        above = is_above_ground(coordinate) or (False if re.search("altitude|sea.level", standard + long) else None)
    return Levels(axis, kind, computed, ends, numbers, doubt, above)


def _surface(levels: Levels, kind: str | None) -> int | None:
    """The index of the level nearest the ground or the sea's surface, if the own coordinate shows it."""
    axis = levels.axis
    grows_downward = axis.downward or heading_key(axis.dimension) == "sigma"
    if is_air_pressure(kind, axis.units) or (kind is None and grows_downward):
        return int(axis.values.argmax())
    return int(np.abs(axis.values).argmin()) if kind or axis.downward is not None else None


def choose_vertical(catalog: Catalog, levels: Levels, reading: Reading) -> Vertical:
    """The measure that the main field's levels set: their own coordinate if it is physical, or a computed one."""
    has_own = bool(levels.axis.name) and not levels.axis.counts
    computed = {kind for kind, column in levels.columns.items() if not (has_own and column.by_chance)}
    kind = levels.kind or next((kind for kind in ("depth", "pressure", "height") if kind in computed), None)
    chosen = {"first": 0, "last": len(levels.numbers) - 1, None: None}[reading.surface]
    scale, axis = reading.vertical_scale, levels.axis
    if kind and kind in levels.columns:
        return Vertical(levels, kind, UNITS[kind], scale == "log" if scale else kind == "pressure", chosen)
    claimed = kind or (vertical_kind(axis) if axis.name and not axis.counts else None)
    positive = bool((axis.values > 0).all())
    logarithmic = scale == "log" if scale else is_air_pressure(claimed, axis.units) and positive
    if logarithmic and not positive:
        raise InputError(
            f"{argument('vertical_scale', 'log')} needs levels above zero, unlike those of {catalog.path}. Use linear."
        )
    surface = _surface(levels, claimed or vertical_kind(axis)) if chosen is None else chosen
    known = surface is not None
    return Vertical(levels, kind, axis.units, logarithmic, surface if known else int(axis.values.argmin()), known)


def with_measure(levels: Levels, vertical: Vertical, is_main: bool) -> Levels:
    """The levels with their `measure`, if their coordinate can be converted to that of the main field."""
    main, axis = vertical.levels, levels.axis
    if vertical.kind in levels.columns:
        return levels
    values = None
    if is_main:
        values = axis.values
    elif not is_in_fluid(axis.dimension):
        return levels
    elif levels.kind == vertical.kind and axis.name and main.axis.name and not axis.counts:
        change = conversion(axis.units, vertical.units)
        values = change and axis.values * change[0]
    elif vertical.kind not in main.columns and levels.kind is None and abs(len(axis.values) - len(main.numbers)) <= 1:
        values = restagger(main.axis.values, len(axis.values))
    return dataclasses.replace(levels, measure=None if values is None else vertical.scaled(values))


def only_layer(catalog: Catalog, entry: Entry) -> tuple[str, str, float, float] | None:
    """For a field that names its one depth, pressure or height: the kind, the units, and how far that layer reaches."""
    singles = [catalog.variables[name] for name in entry.variable.dimensions if name in catalog.variables]
    for coordinate in catalog.listed(entry) + singles:
        kind, units = coordinate.kind, coordinate.text("units")
        if kind == "height" and not coordinate.sizes and is_above_ground(coordinate):
            value = float(coordinate.values())
            return "height above ground", units, *(_ends(catalog, coordinate) or (value / 2, value * 2))
        change = conversion(units, UNITS[kind]) if units and kind in ("depth", "pressure") else None
        if coordinate.sizes or not kind or not change or "formula_terms" in coordinate.ncattrs():
            continue
        value = float(coordinate.values())
        reach = 0.01 * value if kind == "pressure" else min(max(value, 10 / change[0]), 20 / change[0])
        return kind, units, *(_ends(catalog, coordinate) or (value - reach, value + reach))
    at_sea_surface = _SEA_SURFACE.search(words(f"{entry.name} {meaning_of(entry)}"))
    return ("depth", "m", 0.0, 20.0) if at_sea_surface else None


def level_dimension(roles: Mapping[str, str | None]) -> str | None:
    """Which of a field's dimensions that are not horizontal holds its levels."""
    possible = [dimension for dimension, role in roles.items() if role != "month"]
    stated = [dimension for dimension in possible if roles[dimension] == "level"]
    named = [dimension for dimension in possible if re.search("lev|lay|bottom_top", dimension, re.IGNORECASE)]
    return next((found[0] for found in (possible, stated, named) if len(found) == 1), None)
