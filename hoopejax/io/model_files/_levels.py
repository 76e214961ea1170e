"""What a dimension of levels measures, and how vertical distance is measured in the whole ensemble.

The pressure, height or depth of each point comes from the user, from a formula, or from variables with known names.
"""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, argument
from ...geometry._interpolation import at_indices
from .._table import heading_key
from .._units import conversion, quantity
from ._description import Axis, Column, Field, Levels, Places, Vertical
from ._formulas import UNITS, formula_holders, is_nominal_pressure, parametric_column
from ._layout import Catalog, Entry, axis_of, unit_factor
from ._meanings import is_above_ground, meaning_of, words
from ._places import stated_places

_GRAVITY, _WRF_GRAVITY = 9.80665, 9.81
_STANDARD_NAMES = {
    "air_pressure": "pressure",
    **dict.fromkeys(["altitude", "height_above_mean_sea_level", "geopotential_height", "geopotential"], "height"),
    "depth": "depth",
}
# What WRF, MPAS, ICON and COSMO write, as sums, each with the ground's coordinate. The first that a file has counts.
_MODELS_NAMES = {
    "pressure": {
        "P+PB": "PSFC",
        "pressure": "surface_pressure",
        "pressure_p+pressure_base": "surface_pressure",
        "pres": "pres_sfc",
    },
    "height": {
        "PH+PHB": "HGT",
        "PH_2+PHB": "HGT",
        "zgrid": "ter",
        "z_mc": "topography_c",
        "z_ifc": "topography_c",
        "HHL": "HSURF",
    },
}
# Layers of soil and categories of ice are no levels of the air or the sea.
_NOT_IN_THE_FLUID = re.compile("soil|snow|ice|lake|cat|urban", re.IGNORECASE)
_PLUS = re.compile(r"(?<![\d.][eE])\+")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PRESSURE_NAMES = ("plev", "pressure", "pressurelevel", "isobaricinhpa")
_SEA_SURFACE = re.compile(r"^(sst|sss|tos|sos)\b|sea surface (\w+ )?(temperature|salinity)")
_NOMINAL = re.compile(r"hybrid|generalized|ref (full|half) pressure", re.IGNORECASE)


def _measures(catalog: Catalog, entry: Entry) -> tuple[str, float]:
    """Whether a variable is a "pressure", a "height", a "depth" or none, "", and its factor to Pa or m."""
    units = entry.text("units").removesuffix(" MSL")
    if re.sub(r"[\s*^{}]", "", units) in ("m2s-2", "m2/s2"):  # A geopotential.
        return "height", 1 / (_WRF_GRAVITY if catalog.model == "WRF" else _GRAVITY)
    stated, named = entry.text("positive").lower(), "dep" in f"{entry.name} {entry.text('standard_name')}".lower()
    downward = stated == "down" or (named and stated != "up")  # Not by its long name: ROMS calls its heights depths.
    kind = {"pressure": "pressure", "length": "depth" if downward else "height"}.get(quantity(units) or "")
    return (kind, unit_factor(units, UNITS[kind])) if kind else ("", 1.0)


class LevelFinder:
    """Finds the levels along one dimension after another. Fields that share them get the same object."""

    def __init__(self, catalog: Catalog, main: Places) -> None:
        self._catalog, self._main = catalog, main
        named = {text: catalog.variables.get(text) for text in catalog.reading.levels}
        self._named_axes = {text: entry for text, entry in named.items() if entry and len(entry.sizes) == 1}
        self._named = [self._from_user(text) for text in named if text not in self._named_axes]
        self._known: dict[str, Levels] = {}

    def levels(self, axis: Axis, entry: Entry) -> Levels:
        """The levels along one of a variable's axes. `measure_levels` adds their `measure` later."""
        if axis.dimension not in self._known:
            chosen = [x for x in self._named_axes.values() if x.along({axis.dimension: len(axis.values)})]
            own = axis_of(self._catalog.path, axis.dimension, chosen[0]) if chosen else axis
            levels = _own_levels(self._catalog, own, chosen=bool(chosen))
            if not chosen:
                levels.columns = self._columns(axis.dimension, entry, physical=bool(levels.kind and not levels.doubt))
            self._known[axis.dimension] = levels
        return self._known[axis.dimension]

    def _columns(self, dimension: str, entry: Entry, *, physical: bool) -> dict[str, Column]:
        """The computed coordinates along a dimension, by kind. It is `physical` if it is in Pa or m itself."""
        size, shifted = entry.sizes[dimension], not physical and not _NOT_IN_THE_FLUID.search(dimension)

        def fitting(offered: Iterable[Column]) -> dict[str, Column]:
            chosen = {}
            for column in sorted(offered, key=lambda column: column.dimension != dimension):
                if column.dimension == dimension or (shifted and abs(column.size - size) <= 1):
                    chosen.setdefault(column.kind, column)
            return chosen

        found = fitting(self._named)
        if not found and (column := parametric_column(self._catalog, dimension, self._places_of)):
            found[column.kind] = column
            if column.kind == "depth" and "eta" in column.terms:
                floor = column.ground and dataclasses.replace(column.ground, scale=-column.ground.scale)
                found["height"] = dataclasses.replace(column, kind="height", ground=floor)
        for kind, column in fitting(self._from_variables(entry, physical=physical)).items():
            found.setdefault(kind, dataclasses.replace(column, by_chance=True))
        return found

    def _places_of(self, entries: Sequence[Entry]) -> Places:
        """Where the widest of a formula's terms lies. One that could lie in several places lies with the fields."""
        for entry in sorted(entries, key=lambda entry: -entry.variable.size):
            with contextlib.suppress(*[InputError] if set(self._main.sizes) <= set(entry.sizes) else []):
                if not entry.external and (places := stated_places(self._catalog, entry)):
                    return places
        return self._main

    def _sizes(self, entries: Sequence[Entry], places: Places) -> dict[str, int] | None:
        """The dimension of levels that some variables share, followed by those of the places."""
        others = {name: size for name, size in self._catalog.sizes.items() if name not in places.sizes}
        foreign = {size for entry in entries if entry.external for size in entry.sizes.values()}
        foreign -= {*others.values(), *places.sizes.values()}
        others |= {f"{size} levels of the grid file": size for size in foreign}
        along = [entry.along(others | places.sizes) for entry in entries]
        levels = {name for names in along for name in names or () if name in others}
        if None in along or len(levels) != 1:
            return None
        return {name: others[name] for name in levels} | places.sizes

    def _from_user(self, text: str) -> Column:
        if column := self._sum(text):
            return column
        raise InputError(
            f"{argument('levels', text)} is no pressure, height or depth along one dimension of levels. Name variables "
            f"on the grid whose units say which, or give them units with {argument('units', 'NAME=UNITS')}."
        )

    def _sum(self, text: str, ground: str = "") -> Column | None:
        """A sum of products of variables and numbers. Variables count in Pa and m, and geopotentials as heights."""
        catalog, typed = self._catalog, argument("levels", text)
        products = [[text]] if text in catalog.variables else [part.split("*") for part in _PLUS.split(text)]
        factors = {f"{i}_{j}": part.strip() for i, product in enumerate(products) for j, part in enumerate(product)}
        entries = {key: catalog.require(part, typed) for key, part in factors.items() if not _NUMBER.fullmatch(part)}
        variables = list(entries.values())
        kinds, places = {_measures(catalog, entry)[0] for entry in variables} - {""}, self._places_of(variables)
        if len(kinds) != 1 or (sizes := self._sizes(variables, places)) is None:
            return None
        kind, floor = kinds.pop(), catalog.variables.get(ground)
        terms: dict[str, Any] = {
            key: entries[key].term(sizes, _measures(catalog, entries[key])[1]) if key in entries else float(part)
            for key, part in factors.items()
        }
        floor_kind, scale = _measures(catalog, floor) if floor else ("", 1.0)
        floor = floor.term(places.sizes, scale) if floor and floor_kind == kind else None
        above = kind == "height" and len(variables) == 1 and is_above_ground(variables[0])
        return Column(kind, "sum", terms, *next(iter(sizes.items())), places, text, floor, above_ground=above)

    def _from_variables(self, entry: Entry, *, physical: bool) -> Iterator[Column]:
        """The variables that hold a coordinate, which `entry` lists or whose names say so."""
        variables = self._catalog.variables
        offered = [(x.name, "", "") for x in self._catalog.listed(entry) if len(x.sizes) > 1 and x.kind in UNITS]
        if not physical:
            offered += [(text, kind, ground) for kind, sums in _MODELS_NAMES.items() for text, ground in sums.items()]
        standard = ((name, _STANDARD_NAMES.get(other.text("standard_name"))) for name, other in variables.items())
        offered += [(name, kind, "") for name, kind in standard if kind]
        for text, kind, ground in offered:
            parts = [variables.get(name) for name in ([text] if text in variables else text.split("+"))]
            wide = all(part and len(part.sizes) > len(self._main.axes) for part in parts)
            if wide and (column := self._sum(text, ground)) and kind in ("", column.kind):
                yield column
        yield from filter(None, map(self._from_thickness, variables.values()))

    def _from_thickness(self, entry: Entry) -> Column | None:
        """The depths, if a variable holds the thicknesses of MOM6's or MPAS-Ocean's layers."""
        is_mom6 = entry.name == "h" and entry.text("long_name").title() == "Layer Thickness"
        if not is_mom6 and entry.name != "layerThickness":
            return None
        if (column := self._sum(entry.name)) is None or column.kind == "pressure":
            return None
        nominal = self._catalog.variables.get(column.dimension)
        upward = nominal is not None and abs(nominal.values().flat[0]) > abs(nominal.values().flat[-1])
        terms, origin = {"thickness": column.terms["0_0"], "upward": float(upward)}, f"the thicknesses {entry.name}"
        return Column("depth", "thickness", terms, column.dimension, column.size, column.places, origin)


def _vertical_kind(axis: Axis) -> str | None:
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


def _own_levels(catalog: Catalog, axis: Axis, *, chosen: bool) -> Levels:
    """Levels as their own coordinate describes them. One that the user has `chosen` is never a formula's."""
    coordinate = catalog.variables.get(axis.name)
    holders = [] if chosen else formula_holders(catalog, axis.dimension)
    standard, long = (coordinate.text(key) if coordinate else "" for key in ("standard_name", "long_name"))
    nominal = re.match(r"(atmosphere|ocean)_\w+_coordinate", standard) or _NOMINAL.search(f"{standard} {long}")
    parametric = any(holder is coordinate for holder in holders) or bool(nominal and not chosen)
    kind, doubt = None if parametric or not axis.name else _vertical_kind(axis), ""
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
    numbers = axis.values if standard == "model_level_number" else np.arange(1.0, len(axis.values) + 1)
    ends, above = None if parametric else _ends(catalog, coordinate), None
    if coordinate and kind == "height" and not doubt and axis.values.max() > 0:
        above = is_above_ground(coordinate) or (False if re.search("altitude|sea.level", standard + long) else None)
    return Levels(axis, kind, {}, ends, numbers, doubt, above)


def _surface(levels: Levels, kind: str | None) -> int | None:
    """The index of the level nearest the ground or the sea's surface, if the own coordinate shows it."""
    axis = levels.axis
    grows_downward = axis.downward or heading_key(axis.dimension) == "sigma"
    if is_air_pressure(kind, axis.units) or (kind is None and grows_downward):
        return int(axis.values.argmax())
    return int(np.abs(axis.values).argmin()) if kind or axis.downward is not None else None


def _choose_vertical(catalog: Catalog, levels: Levels) -> Vertical:
    """The measure that the main field's levels set: their own coordinate if it is physical, or a computed one."""
    has_own = bool(levels.axis.name) and not levels.axis.counts
    computed = {kind for kind, column in levels.columns.items() if not (has_own and column.by_chance)}
    kind = levels.kind or next((kind for kind in ("depth", "pressure", "height") if kind in computed), None)
    chosen = {"first": 0, "last": len(levels.numbers) - 1, None: None}[catalog.reading.surface]
    scale, axis = catalog.reading.vertical_scale, levels.axis
    if kind and kind in levels.columns:
        return Vertical(levels, kind, UNITS[kind], scale == "log" if scale else kind == "pressure", chosen)
    claimed = kind or (_vertical_kind(axis) if axis.name and not axis.counts else None)
    positive = bool((axis.values > 0).all())
    logarithmic = scale == "log" if scale else is_air_pressure(claimed, axis.units) and positive
    if logarithmic and not positive:
        raise InputError(
            f"{argument('vertical_scale', 'log')} needs levels above zero, unlike those of {catalog.path}. Use linear."
        )
    surface = _surface(levels, claimed or _vertical_kind(axis)) if chosen is None else chosen
    known = surface is not None
    return Vertical(levels, kind, axis.units, logarithmic, surface if known else int(axis.values.argmin()), known)


def _in_main_coordinate(levels: Levels, vertical: Vertical) -> np.ndarray | None:
    """The levels' own coordinate, if it can be converted to that of the main field."""
    main, axis = vertical.levels, levels.axis
    if levels is main:
        return axis.values
    if _NOT_IN_THE_FLUID.search(axis.dimension):
        return None
    if levels.kind == vertical.kind and axis.name and main.axis.name and not axis.counts:
        change = conversion(axis.units, vertical.units)
        return change and axis.values * change[0]
    more = len(axis.values) - len(main.numbers)
    if vertical.kind not in main.columns and levels.kind is None and abs(more) <= 1:
        return at_indices(main.axis.values, np.arange(len(axis.values)) - more / 2)
    return None


def measure_levels(catalog: Catalog, fields: Mapping[str, Field], main: str) -> Vertical | None:
    """Give the fields' levels their `measure`, and return how vertical distance is measured."""
    counted = collections.Counter(f.levels for f in fields.values() if f.levels and (f.varies or f.name == main))
    counted = counted or collections.Counter(field.levels for field in fields.values() if field.levels)
    if not counted:
        if catalog.reading.levels:
            raise InputError(f"{argument('levels')} is given, but {catalog.path} has none. Leave it out.")
        return None
    chief = max(counted, key=lambda levels: (bool(levels.kind or levels.columns), counted[levels], len(levels.numbers)))
    vertical = _choose_vertical(catalog, chief)
    for levels in {field.levels for field in fields.values() if field.levels}:
        if vertical.kind not in levels.columns and (values := _in_main_coordinate(levels, vertical)) is not None:
            levels.measure = vertical.scaled(values)
    return vertical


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
