"""Finding the pressure, height or depth of each point: from the user, CF's `formula_terms`, or a model's habits."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._errors import InputError, listing
from ..._messages import argument
from .._cf_coordinates import coordinate_kind
from .._units import conversion, quantity
from ._catalog import Catalog, Entry
from ._description import Column, Places, Term
from ._formulas import FORMULAS
from ._places import PlaceFinder

_UNITS = {"pressure": "Pa", "height": "m", "depth": "m"}
_GRAVITY = 9.81  # WRF's.
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_OLD_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}
_STANDARD_NAMES = {"air_pressure": "pressure", "altitude": "height", "geopotential_height": "height", "depth": "depth"}
# What WRF, MPAS and ICON write, as sums, each with the ground's coordinate. The first that a file has counts.
_HABITS = {
    "pressure": [("P+PB", "PSFC"), ("pressure", "surface_pressure"), ("pressure_p+pressure_base", "surface_pressure")],
    "height": [("PH+PHB", "HGT"), ("zgrid", "ter"), ("z_ifc", "topography_c"), ("z_mc", "topography_c"), ("HHL", "")],
}
_HABITS["pressure"].append(("pres", "pres_sfc"))
_PLUS = re.compile(r"(?<![\d.][eE])\+")


def _is_number(text: str) -> bool:
    return re.fullmatch(r"\s*-?[\d.]+([eE][-+]?\d+)?\s*", text) is not None and text.count(".") < 2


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
        """The coordinates along a dimension of `entry`, by kind. It may have a `physical` one of its own."""
        size, found = entry.sizes[dimension], {}
        shifted = not physical and "soil" not in dimension.casefold()

        def fits(column: Column) -> bool:
            return column.dimension == dimension or (shifted and abs(column.size - size) <= 1)

        for column in sorted(filter(fits, self._named), key=lambda column: column.dimension != dimension):
            found.setdefault(column.kind, column)
        if not found:
            found = {column.kind: column for column in self._from_formula(dimension)}
        for column in self._from_variables(entry, physical=physical):
            if fits(column):
                found.setdefault(column.kind, column)
        return found

    def _places_of(self, entries: Sequence[Entry]) -> Places:
        """Where the widest of a formula's terms lies."""
        for entry in sorted(entries, key=lambda entry: (entry.external, -len(entry.sizes))):
            if not entry.external and (places := self._finder.stated(entry)):
                return places
        return self._main

    def _sizes(self, entries: Sequence[Entry], places: Places) -> dict[str, int] | None:
        """The dimension of levels that some variables share, followed by those of the places."""
        others = {name: len(size) for name, size in self._catalog.dimensions.items() if name not in places.sizes}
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
            f"{i}_{j}": float(part) if _is_number(part) else self._catalog.named(part.strip(), typed)
            for i, product in enumerate(products)
            for j, part in enumerate(product)
        }
        entries = [factor for factor in factors.values() if isinstance(factor, Entry)]
        kinds = {self._kind(entry) for entry in entries} - {""}
        places = self._places_of(entries)
        if len(kinds) != 1 or (kind and kinds != {kind}) or (sizes := self._sizes(entries, places)) is None:
            return None
        kind = kinds.pop()
        terms = {k: f if isinstance(f, float) else self._term(f, sizes, kind) for k, f in factors.items()}
        floor = self._catalog.variables.get(ground)
        floor = floor.term(places.sizes, self._scale(floor, kind)) if floor and self._kind(floor) == kind else None
        return Column(kind, "sum", terms, *next(iter(sizes.items())), places, text, floor)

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
            return 1 / _GRAVITY
        return (conversion(entry.text("units"), _UNITS[kind]) or (1.0,))[0] if self._kind(entry) else 1.0

    def _term(self, entry: Entry, sizes: Mapping[str, int], kind: str) -> Term:
        term = entry.term(sizes, self._scale(entry, kind))
        assert term is not None
        return term

    def _from_variables(self, entry: Entry, *, physical: bool) -> Iterator[Column]:
        """The variables that hold a coordinate, which `entry` lists or whose names say so."""
        variables = self._catalog.variables
        offered = [
            (listed.name, "", "")
            for listed in self._catalog.listed(entry)
            if len(listed.sizes) > 1 and coordinate_kind(listed) in _UNITS  # pyright: ignore[reportArgumentType]
        ]
        if not physical:
            offered += [(text, kind, ground) for kind, habits in _HABITS.items() for text, ground in habits]
        standard = ((name, _STANDARD_NAMES.get(other.text("standard_name"))) for name, other in variables.items())
        offered += [(name, kind, "") for name, kind in standard if kind]
        for text, kind, ground in offered:
            parts = [variables.get(name) for name in ([text] if text in variables else text.split("+"))]
            wide = all(part and len(part.sizes) > len(self._main.axes) for part in parts)
            if wide and (column := self._sum(text, text, kind, ground)):
                yield column
        for other in variables.values():  # MOM6's and MPAS-Ocean's layers.
            if other.name == "layerThickness" or (other.name, other.text("long_name")) == ("h", "Layer Thickness"):
                places = self._places_of([other])
                if self._kind(other) and (sizes := self._sizes([other], places)):
                    terms, origin = {"thickness": self._term(other, sizes, "depth")}, f"the thicknesses {other.name}"
                    yield Column("depth", "thickness", terms, *next(iter(sizes.items())), places, origin)

    def formula_holders(self, dimension: str) -> list[Entry]:
        """The coordinates along a dimension that claim to be parametric."""
        along = (entry for entry in self._catalog.variables.values() if entry.dimensions == (dimension,))
        return [entry for entry in along if entry.text("formula_terms") or entry.text("B_var")]

    def _from_formula(self, dimension: str) -> Iterator[Column]:
        for holder in self.formula_holders(dimension):
            try:
                yield self._parametric(holder, dimension)
            except LookupError as error:
                self._catalog.note(
                    f"The levels along {dimension!r} cannot be computed, since {error.args[0]}. Add what is "
                    f"lacking with {argument('grid_file', 'FILE')}, or name their pressure, height or depth with "
                    f"{argument('levels', 'VARIABLE')}."
                )

    def _parametric(self, holder: Entry, dimension: str) -> Column:
        """The coordinate that a variable's attributes describe. LookupError if something is lacking."""
        names = {key.lower(): name for key, name in re.findall(r"(\w+)\s*:\s*(\S+)", holder.text("formula_terms"))}
        names = names or {key: holder.text(attribute) for key, attribute in _OLD_TERMS.items()}
        name = holder.text("standard_name")
        if name not in FORMULAS and {"b", "ps"} <= set(names):
            name = _HYBRID
        elif name not in FORMULAS and {"sigma", "ps"} <= set(names):
            name = "atmosphere_sigma_coordinate"
        if name not in FORMULAS or not name.endswith(("coordinate", "_g1", "_g2")):
            raise LookupError(f"the formula {name!r} of {holder.name!r} is not known")
        formula, variables = FORMULAS[name], self._catalog.variables
        arguments = inspect.signature(formula.function).parameters
        names = {key: variable for key, variable in names.items() if key in arguments}
        terms: dict[str, Term | float] = {}
        if name == _HYBRID and "a" in names and names.get("p0") not in variables:
            names.pop("p0", None)
            terms["p0"] = self._reference_pressure(holder, variables.get(names["a"]), variables.get(names["b"]))
        lacking = [key for key, given in arguments.items() if given.default is given.empty and key not in names]
        if lacking := lacking + [variable for variable in names.values() if variable not in variables]:
            raise LookupError(f"the formula of {holder.name!r} needs {listing(lacking)}")
        entries = {key: variables[variable] for key, variable in names.items()}
        places = self._places_of(list(entries.values()))
        sizes = {dimension: holder.sizes[dimension]} | places.sizes
        for key, entry in entries.items():
            scale = self._dimensional_scale(entry, formula.kind) if key in formula.dimensional.split() else 1.0
            if (term := entry.term(sizes, scale)) is None:
                raise LookupError(f"{entry.name!r} does not lie on the grid")
            terms[key] = term
        ground, origin = terms.get(formula.ground), f"{name} of {', '.join(names.values())}"
        ground = ground if isinstance(ground, Term) else None
        return Column(formula.kind, name, terms, dimension, sizes[dimension], places, origin, ground)

    def _dimensional_scale(self, entry: Entry, kind: str) -> float:
        """The factor to Pa or m. Without units, a pressure's size shows whether it is in Pa."""
        units = entry.text("units")
        if (change := conversion(units, _UNITS[kind])) and (units or kind != "pressure"):
            return change[0]
        if not units and (not (largest := np.nanmax(np.abs(entry.values()))) or largest > 2000):
            return 1.0
        raise InputError(
            f"{self._catalog.path}: the levels need {entry.name!r} as a {kind}, but its units are {units!r}. "
            f"Give them, such as {argument('units', f'{entry.name}={_UNITS[kind]}')}."
        )

    def _reference_pressure(self, holder: Entry, a: Entry | None, b: Entry | None) -> float:
        """The factor on `a`, in a file that lacks it: none if `a` is a pressure, or that of NCAR's levels."""
        if a and quantity(a.text("units")) == "pressure":
            return self._scale(a, "pressure")
        if not (a and b and is_nominal_pressure(holder, a, b)):
            raise LookupError(f"the formula of {holder.name!r} needs a reference pressure")
        self._catalog.note(
            f"The reference pressure of {holder.name!r} is not in the file. It is taken to be 1000 hPa, since "
            f"{holder.name} = 1000 ({a.name} + {b.name})."
        )
        return 1e5


def is_nominal_pressure(holder: Entry, a: Entry, b: Entry) -> bool:
    """Whether a hybrid coordinate is its levels' pressure in hPa where the ground is at 1000 hPa."""
    same = holder.sizes == a.sizes == b.sizes
    return same and np.allclose(holder.values(), 1000 * (a.values() + b.values()), rtol=1e-4)
