"""Longitudes and latitudes: which variables hold them, in which units, and whether they are the true ones."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from ..._messages import argument
from .._cf_coordinates import marked_geographic
from .._netcdf import Packing, text_attribute
from .._units import quantity
from ._catalog import Catalog, Entry
from ._description import Axis
from ._layout import unit_factor

# The names of WRF, NEMO, MOM6, POP, CICE, ROMS, FV3, FVCOM, MPAS and ICON, in lower case.
_NAME = re.compile(r"(?:nav_|geo|grid_?|[xtucev])?(lon|lat)(?:g|gitude|itude|s)?(?:[_\d]\w*|cell|edge|vertex|[ct])?")
_NEMO_NAME = re.compile(r"g(lam|phi)[tuvf]")
_MPAS_NAME = re.compile(r"(lon|lat)(Cell|Edge|Vertex)")
_FLAT_MPAS_NAME = re.compile(r"[xy](Cell|Edge|Vertex)")
_ROMS_NAME = re.compile(r"[xy]_(rho|u|v|psi)")


def role_by_name(name: str) -> str | None:
    """Whether a name is one that models give to "lon" or to "lat"."""
    if found := _NEMO_NAME.fullmatch(name):
        return {"lam": "lon", "phi": "lat"}[found[1]]
    return found[1] if (found := _NAME.fullmatch(name.casefold())) else None


def geographic_role(entry: Any) -> str | None:
    """Whether a variable holds true longitudes, "lon", or latitudes, "lat"."""
    by_name = role_by_name(entry.name) or {"longitude": "lon", "latitude": "lat"}.get(entry.text("long_name").lower())
    if (marked := marked_geographic(entry)) or not by_name:
        return marked
    if entry.dimensions == (entry.name,) and entry.kind in ("x", "y"):  # The axis of a rotated pole.
        return None
    return by_name if not entry.text("units") or quantity(entry.text("units")) == "angle" else None


def planar_pairs(catalog: Catalog, entry: Entry) -> list[tuple[Entry, Entry]]:
    """The variables with each point's x and y that a field lists, or that ROMS and MPAS write for a plane."""
    flat = text_attribute(catalog.file, "on_a_sphere").upper() == "NO"
    patterns = [_ROMS_NAME, _FLAT_MPAS_NAME] if flat else [_ROMS_NAME]
    customary = [other for name, other in catalog.variables.items() if any(x.fullmatch(name) for x in patterns)]

    def is_along(other: Entry, axis: str) -> bool:
        stated = other.text("standard_name") == f"projection_{axis}_coordinate"
        return stated or bool(re.match(f"{axis}(c|_.*|[A-Z].*)?$", other.name))

    for offered in (catalog.listed(entry), customary):
        xs, ys = ([other for other in offered if is_along(other, axis)] for axis in "xy")
        if found := [(x, y) for x in xs for y in ys if x.sizes and x.sizes == y.sizes]:
            return found
    return []


def pairs(entries: Iterable[Entry]) -> list[tuple[Entry, Entry]]:
    """The longitudes among some variables, each with the latitudes that belong to it."""
    roles = [(geographic_role(entry), entry) for entry in entries if entry.sizes]
    lons, lats = ([entry for role, entry in roles if role == wanted] for wanted in ("lon", "lat"))

    def stem(entry: Entry) -> str:
        return re.sub("longitude|latitude|long|lon|lat|lam|phi", "", entry.name.casefold())

    alike = [(lon, lat) for lon in lons for lat in lats if lon.sizes == lat.sizes]
    twins = [pair for pair in alike if stem(pair[0]) == stem(pair[1])]
    taken = {entry.name for pair in twins for entry in pair}
    return [pair for pair in alike if pair in twins or not taken & {pair[0].name, pair[1].name}]


def _angles(entry: Any, largest: float) -> Float[np.ndarray, "..."]:
    """A coordinate's values. Those that are on the Earth count even outside a valid range, which is often too tight."""
    packing, stored = Packing.of(entry), entry[...]
    unlimited = packing.unlimited().unpack(stored)
    return np.where(np.abs(unlimited) <= largest, unlimited, packing.unpack(stored))


def in_degrees(catalog: Catalog, lon: Entry, lat: Entry) -> list[Float[np.ndarray, "..."]]:
    """A pair's values in degrees, in the shape of the longitudes."""
    order = [lat.dimensions.index(dimension) for dimension in lon.dimensions]
    values = [_angles(lon, 720), _angles(lat, 90).transpose(order)]
    units = [entry.text("units") or "radians" * bool(_MPAS_NAME.fullmatch(entry.name)) for entry in (lon, lat)]
    units = [units[0] or units[1], units[1] or units[0]]
    small = not (np.abs(values[0]) > 2.001 * np.pi).any() and not (np.abs(values[1]) > 0.501 * np.pi).any()
    if not units[0] and small and np.any(values):
        raise InputError(
            f"{catalog.path}: {lon.name!r} and {lat.name!r} have no units, and could be degrees or radians. "
            f"Add {argument('units', f'{lon.name}=radians')} or {argument('units', f'{lon.name}=degrees')}."
        )
    if lon.overruled != lat.overruled:
        units = [units[lat.overruled]] * 2
    return [part * unit_factor(text, "degrees") for part, text in zip(values, units, strict=True)]


def is_nominal(catalog: Catalog, lat: Axis) -> bool:
    """Whether an axis of latitudes may only label a grid that bends, as MOM's does."""
    described = catalog.variables[lat.name].text("long_name").casefold()
    return "nominal" in described or lat.dimension in ("lath", "latq", "yt_ocean", "yu_ocean")


def are_labels(catalog: Catalog, lon: Axis, lat: Axis) -> bool:
    """Whether two axes seem not to be the true places: they number the cells, or they are nominal and irregular.

    Nominal axes are irregular if the latitudes reach a tripolar grid's cap, or the longitudes are unevenly spaced.
    """
    described = catalog.variables[lat.name].text("long_name").casefold()
    numbered = lon.counts and lat.counts and ("1" in (lon.units, lat.units) or re.search("t-cell|index", described))
    steps = np.abs((np.diff(lon.values) + 180) % 360 - 180)
    irregular = lat.values.max() > 65 or np.ptp(steps) > 1e-3 * steps.min() + 1e-4
    return bool(numbered or "fake" in described or (is_nominal(catalog, lat) and irregular))
