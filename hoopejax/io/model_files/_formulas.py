"""Levels that a formula places: those of CF's appendix D and some models' variants, and how a file states them.

Every argument of a formula has the shape (levels, points), or 1 for either. Pressures are in Pa and lengths in m. The
ocean's formulas give the depth below the sea's surface, where CF gives the height, since instruments report that.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, argument, listing
from .._netcdf import attribute
from .._units import conversion, quantity
from ._description import Column, Places, Term
from ._layout import Catalog, Entry

UNITS = {"pressure": "Pa", "height": "m", "depth": "m"}
_HYBRID_HEIGHT = "atmosphere_hybrid_height_coordinate"
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_OLD_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}
# What CDO and FVCOM write in place of CF's names.
_OTHER_NAMES = {"hybrid_sigma_pressure": _HYBRID, "ocean_sigma/general_coordinate": "ocean_sigma_coordinate"}
_SURFACE_PRESSURES = ("PS", "ps", "aps", "sp", "pressfc", "lnsp")
_ROMS = {"1": "ocean_s_coordinate_g1", "2": "ocean_s_coordinate_g2"}
_GROUNDS = ("ps", "orog", "depth")
_IN_PA_OR_M = (*_GROUNDS, "p0", "ptop", "ap", "ztop", "zsurf1", "zsurf2", "depth_c", "zlev")

Values = np.ndarray
PlacesOf = Callable[[Sequence[Entry]], Places]


def _ocean_s(s: Values, depth: Values, a: Values, b: Values, depth_c: Values, eta: Values | float = 0.0) -> Values:
    a = np.maximum(np.abs(a), 1e-6)  # At 0 the levels are not stretched.
    stretched = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return -(eta * s + depth_c * s + (depth - depth_c) * stretched)


def _ocean_s_g1(s: Values, c: Values, depth: Values, depth_c: Values, eta: Values | float = 0.0) -> Values:
    return -(depth_c * s + (depth - depth_c) * c) * (1 + eta / depth)


def _ocean_s_g2(s: Values, c: Values, depth: Values, depth_c: Values, eta: Values | float = 0.0) -> Values:
    return -(eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _ocean_sigma_z(
    sigma: Values,
    depth: Values,
    depth_c: Values,
    zlev: Values,
    eta: Values | float = 0.0,
    nsigma: Values | float = np.nan,
) -> Values:
    """A level has `sigma` or `zlev`. Before CF 1.9 it had both, and the top `nsigma` levels used `sigma`."""
    zlev, from_top = np.abs(zlev), np.arange(len(sigma))[:, None]
    from_top = np.where(zlev[:1] > zlev[-1:], from_top[::-1], from_top)
    if np.isnan(zlev).any() or np.isnan(sigma).any():
        follows_floor = np.isnan(zlev) if np.isnan(zlev).any() else ~np.isnan(sigma)
    else:
        follows_floor, zlev = from_top < nsigma, np.where(from_top >= nsigma, zlev, np.nan)
    return np.where(follows_floor, -sigma * (np.minimum(depth_c, depth) + eta), eta + zlev)


def _from_thicknesses(thickness: Values, upward: float) -> Values:
    """The layers' centres. Those below the sea floor have no thickness, or a negative one."""
    if upward:
        return _from_thicknesses(thickness[::-1], False)[::-1]
    thickness = np.nan_to_num(thickness).clip(0)
    below = np.cumsum(thickness[::-1], 0)[::-1]
    return np.where(below > 0, np.cumsum(thickness, 0) - thickness / 2, np.nan)


def _sum_of_products(**factors: Values) -> Values:
    """A sum of products. The argument called "1_0" is the first factor of the second product."""
    products: dict[str, Values | float] = {}
    for name, values in factors.items():
        product = name.partition("_")[0]
        products[product] = products.get(product, 1.0) * values
    return np.asarray(sum(products.values()))


_CF_FORMULAS: dict[str, Callable[..., Values]] = {
    "atmosphere_ln_pressure_coordinate": lambda p0, lev: p0 * np.exp(-lev),
    "atmosphere_sigma_coordinate": lambda sigma, ps, ptop=0.0: ptop + sigma * (ps - ptop),
    _HYBRID: lambda b, ps, a=0.0, p0=0.0, ap=0.0: ap + a * p0 + b * ps,
    "atmosphere_hybrid_sigma_ln_pressure_coordinate": lambda eta, b, ps, p0: p0 * eta * (ps / p0) ** b,
    _HYBRID_HEIGHT: lambda a, b, orog: a + b * orog,
    "atmosphere_sleve_coordinate": lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2,
    "ocean_sigma_coordinate": lambda sigma, depth, eta=0.0: -sigma * (depth + eta),
    "ocean_s_coordinate": _ocean_s,
    "ocean_s_coordinate_g1": _ocean_s_g1,
    "ocean_s_coordinate_g2": _ocean_s_g2,
    "ocean_sigma_z_coordinate": _ocean_sigma_z,
}
FORMULAS = _CF_FORMULAS | {"thickness": _from_thicknesses, "sum": _sum_of_products}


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
    return inspect.signature(FORMULAS[formula]).parameters


def _lacking(formula: str, names: Mapping[str, str]) -> list[str]:
    """The terms that a formula cannot do without, and that are not among `names`."""
    return [key for key, given in _arguments(formula).items() if given.default is given.empty and key not in names]


def _stated(holder: Entry) -> tuple[str, dict[str, str]]:
    """The formula that a variable's attributes name, and the variable for each of its terms."""
    names = {key.lower(): name for key, name in re.findall(r"(\w+)\s*:\s*([^\s,]+)", holder.text("formula_terms"))}
    names = names or {key: holder.text(attribute) for key, attribute in _OLD_TERMS.items()}
    stated = holder.text("standard_name") if holder.text("formula_terms") else _HYBRID
    stated = _OTHER_NAMES.get(stated, stated)
    fitting = [name for name in _CF_FORMULAS if stated in (name, "") and set(names) <= set(_arguments(name))]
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


def _column(catalog: Catalog, dimension: str, formula: str, names: dict[str, str], places_of: PlacesOf) -> Column:
    """The coordinate that a formula gives from the variables `names`. LookupError if the file lacks a term."""
    variables, start, terms = catalog.variables, f"The levels along {dimension!r}", dict[str, Any]()
    kind = "depth" if formula.startswith("ocean") else "pressure" if re.search("sigma|pressure", formula) else "height"
    if formula == _HYBRID and (a := variables.get(names.get("a", ""))):
        is_pressure = quantity(a.text("units")) == "pressure" and np.nanmax(a.values()) > 1
        if is_pressure or names.get("p0") not in variables:
            terms["p0"] = _reference_pressure(catalog, dimension, a, variables.get(names.get("b", "")))
    if "p0" in terms or ("ap" in names and names.get("a") not in variables):
        names.pop("p0", None)
    if kind == "depth" and "eta" in names and names["eta"] not in variables:
        catalog.note(f"{start} are those of a sea at rest, since there is no {names.pop('eta')!r}.")
    if "ps" in names and names["ps"] not in variables and (other := _surface_pressure(catalog)):
        catalog.note(f"{start} are computed from {other.name!r}, since there is no {names['ps']!r}.")
        names["ps"] = other.name
    if lacking := _lacking(formula, names) + [name for name in names.values() if name not in variables]:
        raise LookupError(f"their formula needs {listing(lacking)}")
    places, size = places_of([variables[name] for name in names.values()]), catalog.sizes[dimension]
    for key, name in names.items():
        entry, is_logarithm = variables[name], (key, name) == ("ps", "lnsp")
        has_units = key in _IN_PA_OR_M or (key, kind) == ("eta", "depth") or (key, formula) == ("a", _HYBRID_HEIGHT)
        scale = _scale_to_si(catalog, entry, kind) if has_units and not is_logarithm else 1.0
        term = entry.term({dimension: size} | places.sizes, scale, exponential=is_logarithm)
        terms[key] = term or scale * _coefficients(catalog, dimension, entry)
    ground = next((terms[key] for key in _GROUNDS if isinstance(terms.get(key), Term)), None)
    return Column(kind, formula, terms, dimension, size, places, f"{formula} of {', '.join(names.values())}", ground)


def _coefficients(catalog: Catalog, dimension: str, entry: Entry) -> Values:
    """A term along a dimension of its own, as CDO writes it: with all the model's levels, which the file numbers."""
    if len(entry.sizes) == 1:
        values, axis = entry.values()[:, None], catalog.variables.get(dimension)
        if axis and np.isin(axis.values(), np.arange(1, len(values) + 1)).all():
            return values[axis.values().astype(int) - 1]
        if len(values) == catalog.sizes[dimension]:
            return values
    raise LookupError(f"{entry.name!r} does not lie on the grid")


def _reference_pressure(catalog: Catalog, dimension: str, a: Entry, b: Entry | None) -> float:
    """The `p0` of a file that lacks it: the unit of `a` if that is a pressure, or 1000 hPa on NCAR's levels."""
    if quantity(a.text("units")) == "pressure":
        return _scale_to_si(catalog, a, "pressure")
    axis = catalog.variables.get(dimension)
    if not (b and axis and is_nominal_pressure(axis, a, b)):
        raise LookupError("their formula needs a reference pressure")
    catalog.note(
        f"The reference pressure of {axis.name!r} is not in the file. It is taken to be 1000 hPa, since "
        f"{axis.name} = 1000 ({a.name} + {b.name})."
    )
    return 1e5


def _surface_pressure(catalog: Catalog) -> Entry | None:
    """The variable that its standard name or its name shows to be the surface pressure, or ECMWF's logarithm of it."""
    stated = [entry for entry in catalog.variables.values() if entry.text("standard_name") == "surface_air_pressure"]
    return next(iter(stated + [catalog.variables[n] for n in _SURFACE_PRESSURES if n in catalog.variables]), None)


def _scale_to_si(catalog: Catalog, entry: Entry, kind: str) -> float:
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
    if dimension not in ("pfull", "phalf") or (ps := _surface_pressure(catalog)) is None:
        return None

    def coefficients(*names: str) -> np.ndarray:
        entry = next((catalog.variables[name] for name in names if name in catalog.variables), None)
        return np.reshape(entry.values() if entry else attribute(catalog.file, names[0], []), (-1, 1))

    a, b, places = coefficients("ak", "pk"), coefficients("bk"), places_of([ps])
    term = ps.term(places.sizes, _scale_to_si(catalog, ps, "pressure"))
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
                return _column(catalog, dimension, *formula, places_of)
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
