"""Levels that a formula places: CF's `formula_terms`, the older `A_var` and `B_var`, and some models' variants."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, listing
from ..._messages import argument
from .._netcdf import attribute
from .._units import conversion, quantity
from ._catalog import Catalog, Entry
from ._description import Column, Places, Term
from ._formulas import FORMULAS, UNITS

_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_OLD_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}
# What CDO and FVCOM write in place of CF's names.
_OTHER_NAMES = {"hybrid_sigma_pressure": _HYBRID, "ocean_sigma/general_coordinate": "ocean_sigma_coordinate"}
_SURFACE_PRESSURES = ("PS", "ps", "aps", "sp", "pressfc", "lnsp")
_ROMS = {"1": "ocean_s_coordinate_g1", "2": "ocean_s_coordinate_g2"}

PlacesOf = Callable[[Sequence[Entry]], Places]


def formula_holders(catalog: Catalog, dimension: str) -> list[Entry]:
    """The coordinates along a dimension that claim to be parametric, the dimension's own first."""
    bounds = {entry.text("bounds") for entry in catalog.variables.values()}
    along = (entry for entry in catalog.variables.values() if dimension in entry.sizes and entry.name not in bounds)
    holders = [entry for entry in along if entry.text("formula_terms") or entry.text("B_var")]
    return sorted(holders, key=lambda entry: (entry.name != dimension, len(entry.sizes)))


def is_nominal_pressure(holder: Entry, a: Entry, b: Entry) -> bool:
    """Whether a hybrid coordinate is its levels' pressure in hPa where the ground is at 1000 hPa."""
    same = holder.sizes == a.sizes == b.sizes
    return same and np.allclose(holder.values(), 1000 * (a.values() + b.values()), rtol=1e-4)


def _arguments(formula: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(FORMULAS[formula].function).parameters


def _lacking(formula: str, names: Mapping[str, str]) -> list[str]:
    """The terms that a formula cannot do without, and that are not among `names`."""
    return [key for key, given in _arguments(formula).items() if given.default is given.empty and key not in names]


def _stated(holder: Entry) -> tuple[str, dict[str, str]]:
    """The formula that a variable's attributes name, and the variable for each of its terms."""
    names = {key.lower(): name for key, name in re.findall(r"(\w+)\s*:\s*([^\s,]+)", holder.text("formula_terms"))}
    names = names or {key: holder.text(attribute) for key, attribute in _OLD_TERMS.items()}
    stated = holder.text("standard_name") if holder.text("formula_terms") else _HYBRID
    stated = _OTHER_NAMES.get(stated, stated)
    fitting = [
        name
        for name, formula in FORMULAS.items()
        if formula.dimensional and stated in (name, "") and set(names) <= set(_arguments(name))
    ]
    if not stated:  # Then the terms must be all that one formula needs.
        fitting = [name for name in fitting if not _lacking(name, names)]
    if len(fitting) != 1:
        raise LookupError(f"no formula is known for {stated or holder.name!r} with the terms {listing(names)}")
    return fitting[0], names


def _customary(catalog: Catalog, dimension: str) -> tuple[str, dict[str, str]] | None:
    """The formula and the terms of CAM's or ROMS's levels, in a file that has the terms but does not name them."""
    variables = catalog.variables
    for a, b in (("hyam", "hybm"), ("hyai", "hybi")):
        if all(name in variables and variables[name].dimensions == (dimension,) for name in (a, b)):
            axis = variables.get(dimension)
            if axis is None or quantity(axis.text("units")) != "pressure" or "hybrid" in axis.text("long_name").lower():
                return _HYBRID, {"a": a, "b": b, "p0": "P0", "ps": "PS"}
    stretching = {"s_rho": "Cs_r", "s_w": "Cs_w"}.get(dimension, "")
    if {stretching, "Vtransform"} <= set(variables) and (name := _ROMS.get(f"{variables['Vtransform'].values():g}")):
        return name, {"s": dimension, "c": stretching, "eta": "zeta", "depth": "h", "depth_c": "hc"}
    return None


class _Formula:
    """Builds the `Column` of one dimension's formula. It raises LookupError if the file lacks a term."""

    def __init__(self, catalog: Catalog, dimension: str, name: str, names: Mapping[str, str]) -> None:
        self._catalog, self._dimension, self._name = catalog, dimension, name
        self._size, self._formula = catalog.sizes[dimension], FORMULAS[name]
        self._names = dict(names)

    def column(self, places_of: PlacesOf) -> Column:
        variables, names, dimension = self._catalog.variables, self._names, self._dimension
        terms: dict[str, Any] = {}
        if self._name == _HYBRID and (a := variables.get(names.get("a", ""))):
            is_pressure = quantity(a.text("units")) == "pressure" and np.nanmax(a.values()) > 1
            if is_pressure or names.get("p0") not in variables:
                names.pop("p0", None)
                terms["p0"] = self._reference_pressure(a, variables.get(names.get("b", "")))
        elif "ap" in names:
            names.pop("p0", None)
        self._replace_absent()
        if lacking := _lacking(self._name, names) + [name for name in names.values() if name not in variables]:
            raise LookupError(f"their formula needs {listing(lacking)}")
        entries = {key: variables[variable] for key, variable in names.items()}
        places = places_of(list(entries.values()))
        terms |= {key: self._term(key, entry, places) for key, entry in entries.items()}
        ground, origin = terms.get(self._formula.ground), f"{self._name} of {', '.join(names.values())}"
        ground = ground if isinstance(ground, Term) else None
        return Column(self._formula.kind, self._name, terms, dimension, self._size, places, origin, ground)

    def _replace_absent(self) -> None:
        """Do without the sea's height, and take the surface pressure under another name."""
        variables, names, start = self._catalog.variables, self._names, f"The levels along {self._dimension!r}"
        if self._formula.kind == "depth" and "eta" in names and names["eta"] not in variables:
            self._catalog.note(f"{start} are those of a sea at rest, since there is no {names.pop('eta')!r}.")
        if "ps" in names and names["ps"] not in variables and (other := surface_pressure(self._catalog)):
            self._catalog.note(f"{start} are computed from {other.name!r}, since there is no {names['ps']!r}.")
            names["ps"] = other.name

    def _term(self, key: str, entry: Entry, places: Places) -> Term | np.ndarray:
        if key == "ps" and entry.name == "lnsp" and (term := entry.term(places.sizes, exponential=True)):
            return term
        dimensional = key in self._formula.dimensional.split()
        scale = scale_to_si(self._catalog, entry, self._formula.kind) if dimensional else 1.0
        if term := entry.term({self._dimension: self._size} | places.sizes, scale):
            return term
        if len(entry.sizes) == 1:  # CDO gives the coefficients a dimension of their own, with all the model's levels.
            values, axis = scale * entry.values()[:, None], self._catalog.variables.get(self._dimension)
            numbers = axis.values() if axis else np.arange(1, self._size + 1)
            if np.isin(numbers, np.arange(1, len(values) + 1)).all() and (axis or len(values) == self._size):
                return values[numbers.astype(int) - 1]
            if len(values) == self._size:
                return values
        raise LookupError(f"{entry.name!r} does not lie on the grid")

    def _reference_pressure(self, a: Entry, b: Entry | None) -> float:
        """The `p0` of a file that lacks it: the unit of `a` if that is a pressure, or 1000 hPa on NCAR's levels."""
        if quantity(a.text("units")) == "pressure":
            return scale_to_si(self._catalog, a, "pressure")
        axis = self._catalog.variables.get(self._dimension)
        if not (b and axis and is_nominal_pressure(axis, a, b)):
            raise LookupError("their formula needs a reference pressure")
        self._catalog.note(
            f"The reference pressure of {axis.name!r} is not in the file. It is taken to be 1000 hPa, since "
            f"{axis.name} = 1000 ({a.name} + {b.name})."
        )
        return 1e5


def surface_pressure(catalog: Catalog) -> Entry | None:
    """The variable that its standard name or its name shows to be the surface pressure, or ECMWF's logarithm of it."""
    stated = [entry for entry in catalog.variables.values() if entry.text("standard_name") == "surface_air_pressure"]
    return next(iter(stated + [catalog.variables[n] for n in _SURFACE_PRESSURES if n in catalog.variables]), None)


def scale_to_si(catalog: Catalog, entry: Entry, kind: str) -> float:
    """The factor to Pa or m. Without units, a pressure's size shows whether it is in Pa."""
    units = entry.text("units")
    if (change := conversion(units, UNITS[kind])) and (units or kind != "pressure"):
        return change[0]
    if not units and (not (largest := np.nanmax(np.abs(entry.values()))) or largest > 2000):
        return 1.0
    raise InputError(
        f"{catalog.path}: the levels need {entry.name!r} as a {kind}, but its units are {units!r}. "
        f"Give them, such as {argument('units', f'{entry.name}={UNITS[kind]}')}."
    )


def _from_interfaces(catalog: Catalog, dimension: str, places_of: PlacesOf) -> Column | None:
    """FV3's levels, whose coefficients are those of the interfaces, in variables or in the file's attributes."""
    if dimension not in ("pfull", "phalf") or (ps := surface_pressure(catalog)) is None:
        return None

    def coefficients(*names: str) -> np.ndarray:
        entry = next((catalog.variables[name] for name in names if name in catalog.variables), None)
        return np.reshape(entry.values() if entry else attribute(catalog.file, names[0], []), (-1, 1))

    a, b, places = coefficients("ak", "pk"), coefficients("bk"), places_of([ps])
    term = ps.term(places.sizes, scale_to_si(catalog, ps, "pressure"))
    if term is None or not len(a) == len(b) == catalog.sizes[dimension] + (dimension == "pfull"):
        return None
    axis, nominal = catalog.variables.get(dimension), a + 1e5 * b
    if axis and (axis.values()[0] < axis.values()[-1]) != (nominal[0] < nominal[-1]):  # The levels were turned over.
        a, b = a[::-1], b[::-1]
    terms = {"ap": a.astype(float), "b": b.astype(float), "ps": term}
    return Column("pressure", _HYBRID, terms, dimension, len(a), places, f"ak + bk {ps.name}", term)


def parametric_column(catalog: Catalog, dimension: str, places_of: PlacesOf) -> Column | None:
    """The coordinate that a formula gives the levels along a dimension. One that cannot be worked out gets a note."""
    causes = []
    for holder in formula_holders(catalog, dimension) or [None]:
        try:
            if formula := _stated(holder) if holder else _customary(catalog, dimension):
                return _Formula(catalog, dimension, *formula).column(places_of)
        except LookupError as error:
            causes.append(error.args[0])
    if not causes:
        return _from_interfaces(catalog, dimension, places_of)
    catalog.note(
        f"The levels along {dimension!r} cannot be computed, since {causes[0]}. Add what is lacking with "
        f"{argument('grid_file', 'FILE')}, or name their pressure, height or depth with "
        f"{argument('levels', 'VARIABLE')}."
    )
    return None
