"""What a NetCDF file holds, by its names and attributes: which dimension is which, and a catalog of its variables."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import netCDF4
import numpy as np
from jaxtyping import Float

from ..._errors import InputError, argument, listing, suggestion
from .._cf_coordinates import VERTICAL_KINDS, coordinate_kind, coordinates_of, is_dated, marked_geographic
from .._datasets import Attributes
from .._netcdf import Packing, attribute, is_numeric, listed_names, read_values, text_attribute
from .._table import heading_key
from .._units import conversion, quantity
from ._description import Axis, Reading, Source, Term

_MEMBER_NAMES = "member members mem ens ensemble number realization realisation ensmember ensemblemember memberid"
_NAMES = {
    "lon": "lon lons long longitude longitudes navlon xlong",
    "lat": "lat lats latitude latitudes navlat xlat",
    "level": "level levels lev z plev pressure pressurelevel isobaricinhpa sigma depth height altitude layer navlev",
    "time": "time t validtime step",
    "month": "month months nmonth nmonths mon monthofyear season seasons dayofyear",
    "x": "x",
    "y": "y",
}
_SAME_DIMENSIONS = {"xh": "lonh", "yh": "lath", "xq": "lonq", "yq": "latq"}  # MOM6's diagnostics and its restarts.
_SAME_DIMENSIONS |= {restart: diagnostic for diagnostic, restart in _SAME_DIMENSIONS.items()}
_Found = TypeVar("_Found")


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


def _points_down(variable: Any) -> bool | None:
    """Whether a vertical coordinate grows downward, if its attributes or its name say."""
    described = text_attribute(variable, "long_name").casefold()
    direction = text_attribute(variable, "positive").lower() or coordinate_kind(variable) or ""
    stated = {"down": True, "depth": True, "up": False, "height": False}.get(direction)
    is_length = quantity(text_attribute(variable, "units")) == "length"
    named = is_length and "dep" in f"{variable.name} {text_attribute(variable, 'standard_name')}".lower()
    if "pseudo-depth" in described or (stated is None and (named or "depth" in described)):
        return True  # MOM6 says that its pseudo-depths point up.
    return stated


def axis_of(path: Path, dimension: str, variable: Any) -> Axis:
    """A dimension with the coordinates that a variable holds."""
    name, values, units = variable.name, axis_values(variable), text_attribute(variable, "units")
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(f"{path}: the coordinate {name!r} has missing or repeated values. Make them distinct.")
    if name == "nav_lev" and (np.diff(values) != 1).any():  # NEMO's restarts give their depths no attributes.
        return Axis(dimension, name, values, units if quantity(units) == "length" else "m", True)
    if coordinate_role(name, variable) in ("lon", "lat"):
        values = values * unit_factor(units, "degrees")
    return Axis(dimension, name, values, units, _points_down(variable))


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
        return coordinate_role(dimension), Axis(dimension, "", np.arange(float(len(file.dimensions[dimension]))))
    return coordinate_role(name, along[name]), axis_of(path, dimension, along[name])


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


class Entry(Attributes):
    """One member's part of a variable, without its dimensions of length 1, and in the units that the user gave it."""

    def __init__(self, variable: Any, source: Source, members: Mapping[str, int] | None, units: str | None) -> None:
        """For a variable of the grid file, `members` has the sizes of the dimensions in the members' files."""
        super().__init__({name: attribute(variable, name) for name in variable.ncattrs()})
        if units is not None:
            self.attributes["units"] = units
        self.variable, self.external, self.overruled = variable, members is not None, units is not None
        self.name, self.dtype, self.datatype = variable.name, variable.dtype, variable.datatype
        self.sizes = source.extent(variable)
        self.dimensions = tuple(self.sizes)
        self._identified = {*_SAME_DIMENSIONS, *(d for d, _ in self.sizes.items() & (members or {}).items())}
        self._index = tuple(slice(None) if d in self.sizes else source.fixed.get(d, 0) for d in variable.dimensions)

    @functools.cached_property
    def kind(self) -> str | None:
        """What its attributes say that it is, if it serves as a coordinate: see `coordinate_kind`."""
        return coordinate_kind(self)  # pyright: ignore[reportArgumentType]

    def __getitem__(self, _: Any) -> np.ndarray:
        return np.asarray(self.variable[self._index or ...])

    def text(self, name: str) -> str:
        """An attribute as text, or ""."""
        return text_attribute(self, name)

    def values(self) -> Float[np.ndarray, "..."]:
        """The values, with NaN where they are missing."""
        return read_values(self)  # pyright: ignore[reportArgumentType]

    def along(self, sizes: Mapping[str, int]) -> tuple[str, ...] | None:
        """Which of a field's dimensions this variable's are, or None if it has others.

        A grid file may call them otherwise. Those that the members lack are matched by their sizes, the last first.
        """
        names = {d: _SAME_DIMENSIONS.get(d, d) if self.external and d not in sizes else d for d in self.sizes}
        found = {d: name for d, name in names.items() if sizes.get(name) == self.sizes[d]}
        for dimension in reversed(self.dimensions) if self.external else ():
            free = [d for d, size in sizes.items() if size == self.sizes[dimension] and d not in found.values()]
            if dimension not in found and dimension not in self._identified and free:
                found[dimension] = free[-1]
        return tuple(found[d] for d in self.dimensions) if len(found) == len(self.sizes) else None

    def term(self, sizes: Mapping[str, int], scale: float = 1.0, *, exponential: bool = False) -> Term | None:
        """The variable as one that is read along a field's dimensions, or None if it has others."""
        if (along := self.along(sizes)) is None:
            return None
        return Term(self.name, self.external, tuple(zip(self.dimensions, along, strict=True)), scale, exponential)


def remembered(function: Callable[..., _Found]) -> Callable[..., _Found]:
    """Keep a function's results in the catalog that it takes first, so that fields share one object for one grid."""

    def recall(catalog: "Catalog", *arguments: Any) -> _Found:
        if (function, arguments) not in catalog.results:
            catalog.results[function, arguments] = function(catalog, *arguments)
        return catalog.results[function, arguments]

    return recall


class Catalog:
    """The numeric variables by name. Those of the members hide those of the grid file.

    Attributes:
        path: The first member's file.
        file: Its content.
        reading: What the user says about the files.
        variables: The entries.
        described: The entries, and the variables that serve only to carry attributes, such as a projection.
        sizes: The lengths of the members' dimensions.
        model: The model whose own conventions the file follows: "WRF", or "".
        notes: Messages for the user.
        results: What the `remembered` functions have found.
    """

    def __init__(self, source: Source, file: Any, reading: Reading, grid: tuple[Source, Any] | None = None) -> None:
        self.path, self.file, self.dimensions, self.reading = source.path, file, file.dimensions, reading
        self.sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        self.model = "WRF" if {"west_east", "south_north"} & set(self.sizes) else ""
        self.notes: list[str] = []
        self.variables: dict[str, Entry] = {}
        self.described: dict[str, Entry] = {}
        self.results: dict[Any, Any] = {}
        self._paths = " or ".join(str(s.path) for s in (source, *(grid or ())[:1]))
        for origin, content in [(source, file), *([grid] if grid else [])]:
            for name, variable in content.variables.items():
                entry = Entry(variable, origin, None if origin is source else self.sizes, reading.units.get(name))
                self.described.setdefault(name, entry)
                if is_numeric(variable) and variable.size:
                    self.variables.setdefault(name, entry)
        for name, text in reading.units.items():
            self.require(name, argument("units", f"{name}={text}"))

    @remembered
    def axis(self, dimension: str) -> tuple[str | None, Axis]:
        """A dimension's role, if the file shows it, and its coordinates."""
        return find_axis(self.path, self, dimension)

    def require(self, name: str, typed: str) -> Entry:
        """A variable that must exist, since the user named it in the argument `typed`."""
        if name not in self.variables:
            raise InputError(
                f"{typed}: there is no variable {name!r} in {self._paths}, only {listing(self.variables)}."
                f"{suggestion(name, self.variables)} If another file has it, add {argument('grid_file', 'FILE')}."
            )
        return self.variables[name]

    def listed(self, entry: Entry) -> list[Entry]:
        """The variables that an entry names as its coordinates."""
        return [self.variables[name] for name in listed_names(entry, "coordinates") if name in self.variables]

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes:
            self.notes.append(text)
