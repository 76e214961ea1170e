"""Finding the pressure, height or depth of each point: from the user, CF's `formula_terms`, or known names."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

from ..._errors import InputError
from ..._messages import argument
from .._units import quantity
from ._catalog import Catalog, Entry
from ._description import Column, Places, Term
from ._formulas import UNITS
from ._layout import unit_factor
from ._meanings import is_above_ground
from ._parametric import parametric_column
from ._places import PlaceFinder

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
_NOT_IN_THE_FLUID = re.compile("soil|snow|ice|lake|cat|urban", re.IGNORECASE)
_PLUS = re.compile(r"(?<![\d.][eE])\+")


def _is_number(text: str) -> bool:
    return re.fullmatch(r"\s*-?[\d.]+([eE][-+]?\d+)?\s*", text) is not None and text.count(".") < 2


def is_in_fluid(dimension: str) -> bool:
    """Whether a dimension may hold levels of the air or the sea, and not layers of soil or categories of ice."""
    return not _NOT_IN_THE_FLUID.search(dimension)


class ColumnFinder:
    """Finds the coordinates that are computed along one dimension of levels after another."""

    def __init__(self, catalog: Catalog, finder: PlaceFinder, main: Places, named: Sequence[str]) -> None:
        self._catalog, self._finder, self._main = catalog, finder, main
        self._named = [self._from_user(text) for text in named if not self.names_axis(text)]

    def names_axis(self, text: str) -> bool:
        """Whether the user's `levels` names a coordinate that is the same at every point."""
        entry = self._catalog.variables.get(text)
        return entry is not None and len(entry.sizes) == 1

    def along(self, dimension: str, entry: Entry, *, physical: bool) -> dict[str, Column]:
        """The computed coordinates along a dimension, by kind. It is `physical` if it is in Pa or m itself."""
        size, found = entry.sizes[dimension], {}
        shifted = not physical and is_in_fluid(dimension)

        def fits(column: Column) -> bool:
            return column.dimension == dimension or (shifted and abs(column.size - size) <= 1)

        for column in sorted(filter(fits, self._named), key=lambda column: column.dimension != dimension):
            found.setdefault(column.kind, column)
        if not found and (column := parametric_column(self._catalog, dimension, self._places_of)):
            found[column.kind] = column
            if column.kind == "depth" and "eta" in column.terms:
                floor = column.ground and dataclasses.replace(column.ground, scale=-column.ground.scale)
                found["height"] = dataclasses.replace(column, kind="height", ground=floor)
        offered = filter(fits, self._from_variables(entry, physical=physical))
        for column in sorted(offered, key=lambda column: column.dimension != dimension):
            found.setdefault(column.kind, dataclasses.replace(column, by_chance=True))
        return found

    def _places_of(self, entries: Sequence[Entry]) -> Places:
        """Where the widest of a formula's terms lies. One that could lie in several places lies with the fields."""
        for entry in sorted(entries, key=lambda entry: -entry.variable.size):
            with contextlib.suppress(*[InputError] if set(self._main.sizes) <= set(entry.sizes) else []):
                if not entry.external and (places := self._finder.stated(entry)):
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
        typed = argument("levels", text)
        column = self._sum(text, typed)
        if column is None:
            raise InputError(
                f"{typed} is no pressure, height or depth along one dimension of levels. Name variables on the "
                f"grid whose units say which, or give them units with {argument('units', 'NAME=UNITS')}."
            )
        return column

    def _sum(self, text: str, typed: str, kind: str = "", ground: str = "") -> Column | None:
        """A sum of products of variables and numbers. Variables count in Pa and m, and geopotentials as heights."""
        products = [[text]] if text in self._catalog.variables else [p.split("*") for p in _PLUS.split(text)]
        factors = {
            f"{i}_{j}": float(part) if _is_number(part) else self._catalog.require(part.strip(), typed)
            for i, product in enumerate(products)
            for j, part in enumerate(product)
        }
        entries = [factor for factor in factors.values() if isinstance(factor, Entry)]
        kinds = {self._kind(entry) for entry in entries} - {""}
        places = self._places_of(entries)
        if len(kinds) != 1 or (kind and kinds != {kind}) or (sizes := self._sizes(entries, places)) is None:
            return None
        kind = kinds.pop()
        terms = {key: self._term(x, sizes, kind) if isinstance(x, Entry) else x for key, x in factors.items()}
        floor = self._catalog.variables.get(ground)
        floor = floor.term(places.sizes, self._scale(floor, kind)) if floor and self._kind(floor) == kind else None
        above = kind == "height" and len(entries) == 1 and is_above_ground(entries[0])
        return Column(kind, "sum", terms, *next(iter(sizes.items())), places, text, floor, above_ground=above)

    @staticmethod
    def _is_geopotential(entry: Entry) -> bool:
        return re.sub(r"[\s*^{}]", "", entry.text("units")) in ("m2s-2", "m2/s2")

    def _kind(self, entry: Entry) -> str:
        measures = "length" if self._is_geopotential(entry) else quantity(entry.text("units").removesuffix(" MSL"))
        if measures != "length":
            return "pressure" if measures == "pressure" else ""
        stated = entry.text("positive").lower()
        named = "dep" in f"{entry.name} {entry.text('standard_name')}".lower()
        return "depth" if stated == "down" or (named and stated != "up") else "height"

    def _scale(self, entry: Entry, kind: str) -> float:
        if self._is_geopotential(entry):
            return 1 / (_WRF_GRAVITY if self._catalog.model == "WRF" else _GRAVITY)
        return unit_factor(entry.text("units"), UNITS[kind]) if self._kind(entry) else 1.0

    def _term(self, entry: Entry, sizes: Mapping[str, int], kind: str) -> Term:
        term = entry.term(sizes, self._scale(entry, kind))
        assert term is not None
        return term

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
            if wide and (column := self._sum(text, text, kind, ground)):
                yield column
        yield from filter(None, map(self._from_thickness, variables.values()))

    def _from_thickness(self, entry: Entry) -> Column | None:
        """The depths, if a variable holds the thicknesses of MOM6's or MPAS-Ocean's layers."""
        is_mom6 = entry.name == "h" and entry.text("long_name").title() == "Layer Thickness"
        if not is_mom6 and entry.name != "layerThickness":
            return None
        places = self._places_of([entry])
        if not self._kind(entry) or not (sizes := self._sizes([entry], places)):
            return None
        dimension, size = next(iter(sizes.items()))
        nominal = self._catalog.variables.get(dimension)
        upward = nominal is not None and abs(nominal.values().flat[0]) > abs(nominal.values().flat[-1])
        terms = {"thickness": self._term(entry, sizes, "depth"), "upward": float(upward)}
        return Column("depth", "thickness", terms, dimension, size, places, f"the thicknesses {entry.name}")
