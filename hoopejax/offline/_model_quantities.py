"""Like with like: what a model keeps in another form or direction than is observed is converted, or refused."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyval

from .._errors import InputError, argument
from ..geometry._grid import positions
from ..geometry._interpolation import stencil_or_nearest
from ..io._units import conversion, quantity, unit
from ..io.model_files._description import EnsembleFiles, Field, Places
from ..io.model_files._layout import unit_factor
from ..io.model_files._levels import is_air_pressure
from ..io.model_files._meanings import QUANTITIES, form_in, words
from ..io.model_files._wrf import GAS_CONSTANT_RATIO

_PLAIN, _POTENTIAL = "temperature", "potential temperature"
_MOIST, _CONSERVATIVE = "moist potential temperature", "conservative temperature"
# The forms that can be computed, each with those from which it can.
CONVERSIONS = {
    _PLAIN: (_POTENTIAL, _MOIST, _CONSERVATIVE),
    _POTENTIAL: (_POTENTIAL, _PLAIN, _MOIST, _CONSERVATIVE),
    "specific humidity": ("mixing ratio",),
    "mixing ratio": ("specific humidity",),
    "practical salinity": ("absolute salinity",),
    "absolute salinity": ("practical salinity",),
}
NEEDED = {_MOIST: "vapour", _CONSERVATIVE: "salinity"}
_KAPPA = 2 / 7  # R / cp, in WRF and in MPAS.
_GRAMS_PER_PSU = 35.16504 / 35  # TEOS-10's Reference Salinity.
_GREATEST_SEA_LAPSE = 2.5e-4  # K/m


def in_sea(field: Field) -> bool:
    """Whether a temperature is the sea's. The air's potential temperature is never given in °C."""
    levels, text = field.levels, words(f"{field.name} {field.meaning}")
    if levels and (levels.in_sea or (levels.kind == "pressure" and not is_air_pressure("pressure", levels.axis.units))):
        return True
    in_celsius = field.form == _POTENTIAL and conversion(field.units, "degC") == (1, 0) and bool(field.units)
    return in_celsius or bool(re.search(r"\b(sea(?! level)|ocean|water|sst|tos|(big)?thetao)\b", text))


def sea_pressure(depth: np.ndarray) -> np.ndarray:
    """The water's pressure in Pa at a depth in m, after Saunders (1981) at 45° of latitude."""
    return 1e4 * np.abs(depth) * (1.0086 + 2.3e-6 * np.abs(depth))


def pressure_column(field: Field) -> str | None:
    """The kind of the computed coordinate that gives the pressure of a field's levels, if there is one."""
    kind = "depth" if in_sea(field) else "pressure"
    return kind if field.levels and kind in field.levels.columns else None


def fixed_pressures(field: Field) -> Float[np.ndarray, "layers 1"] | None:
    """The pressure of a field's layers in Pa, if it is the same at every point. In the sea, that of the water alone."""
    if field.levels and field.levels.kind and not field.levels.doubt:
        values, units = field.levels.axis.values[:, None], field.levels.axis.units
    elif field.only_layer:
        values, units = np.full((1, 1), np.mean(field.only_layer[2:])), field.only_layer[1]
    else:
        return np.zeros((1, 1)) if in_sea(field) and not field.layer_axes else None
    if units and (change := conversion(units, "Pa")):
        return values * change[0]
    return sea_pressure(values * change[0]) if in_sea(field) and (change := conversion(units, "m")) else None


def companion(ensemble: EnsembleFiles, field: Field) -> Field | None:
    """The vapour or the salinity that the conversion of a temperature reads, if it lies at the same points."""
    other = ensemble.auxiliary.get("vapour" if field.form == _MOIST else "salinity" if in_sea(field) else "")
    fits = other and other.places is field.places and other.dimensions == field.dimensions
    return other if fits and "temperature" in field.form else None


def _observed_form(field: Field, kind: str, units: str, format: str) -> str:
    given = unit(units) if QUANTITIES.get(field.form) == "salinity" and form_in(kind) != "absolute salinity" else None
    if given and (given.quantity == "salinity" or given.per):  # Grams in a kilogram are what the model means by them.
        return field.form if given.per else "practical salinity"
    if field.offset and "potential" in words(kind).split():
        return form_in(kind) or _POTENTIAL
    if format == "miyoshi" and kind == "t":  # His filters convert the air's temperature, but not the sea's.
        return field.form if in_sea(field) else _PLAIN
    return form_in(kind)


def choose_form(
    ensemble: EnsembleFiles, field: Field, kind: str, units: str, format: str, depths: Any, errors: np.ndarray
) -> str:
    """The form to which a field is converted for a kind of observation, or "". `kind` is "" if it is the field.

    Unless both sides state that they are the sea's potential and in-situ temperatures, a difference of less than a
    tenth of the observations' `errors` at their `depths` is passed over.
    """
    own, wanted = field.form, _observed_form(field, kind, units, format)
    if own == _PLAIN and in_sea(field) and not re.search(r"sea water temp|in ?situ", words(field.meaning)):
        return ""  # Ocean models often say "temperature" for the potential one.
    is_potential = own in (_POTENTIAL, _CONSERVATIVE) and (quantity(field.units) == "temperature" or in_sea(field))
    is_stated = bool(wanted) and form_in(field.meaning) == own
    if kind and not wanted and is_potential and in_sea(field):
        wanted = _PLAIN  # It is what instruments measure.
    elif kind and not wanted and is_potential and not field.offset:
        raise InputError(
            f"{field.name!r} is a {own}, and {kind!r} does not say whether it is one too. Call the observations "
            f"{field.name!r} if so, or else 'air_temperature', and map that with {argument('kind')}."
        )
    is_negligible = in_sea(field) and (_GREATEST_SEA_LAPSE * depths < errors / 10).all()
    if (own, wanted) == (_POTENTIAL, _PLAIN) and is_negligible and not is_stated:
        return ""
    related = QUANTITIES.get(wanted) == ("temperature" if field.offset else QUANTITIES.get(own))
    if not (own and wanted and related) or (wanted == own and not field.offset):
        return ""
    cause = f"{field.name!r} is a {own}, but {kind or units!r} means a {wanted}"
    if own not in CONVERSIONS.get(wanted, ()):
        raise InputError(f"{cause}. Convert the observations, or map them to another variable with {argument('kind')}.")
    if _PLAIN in (own, wanted) and pressure_column(field) is None and fixed_pressures(field) is None:
        raise InputError(f"{cause}, which needs the pressure. Name it with {argument('levels', 'VARIABLE')}.")
    if own in NEEDED and companion(ensemble, field) is None:
        raise InputError(f"{cause}, which needs the {NEEDED[own]}. Add that to the members' files.")
    return wanted


def _sea_warming(t: np.ndarray, s: np.ndarray | float, pressure: np.ndarray) -> np.ndarray:
    """By how much water of t °C and s psu is warmer than it would be at the surface (Bryden 1973)."""
    bars, extra = pressure / 1e5, s - 35
    first = polyval(t, [3.6504e-4, 8.3198e-5, -5.4065e-7, 4.0274e-9]) + extra * (1.7439e-5 - 2.9778e-7 * t)
    second = polyval(t, [8.9309e-7, -3.1628e-8, 2.1987e-10]) - 4.1057e-9 * extra
    return bars * (first + bars * (second + bars * (5.0484e-12 * t - 1.6056e-10)))


def _from_conservative(t: np.ndarray, s: np.ndarray | float) -> np.ndarray:
    """The potential temperature of water with a conservative one, in °C (Jackett and others, 2006)."""
    above = polyval(s, [-1.44601365e-2, -3.30530900e-3, 1.06241593e-4])
    above = above + t * (9.47756667e-1 + 2.16659195e-3 * s + 3.82884296e-3 * t)
    return above / (1 + 6.50609712e-4 * s + t * (3.83028949e-3 + 1.24781176e-6 * t))


def _in_sea_water(field: Field, form: str, t: np.ndarray, pressure: np.ndarray, s: np.ndarray | float) -> np.ndarray:
    if field.form == _PLAIN:
        return t - _sea_warming(t, s, pressure)
    t = potential = _from_conservative(t, s) if field.form == _CONSERVATIVE else t
    for _ in range(4 if form == _PLAIN else 0):
        t = potential + _sea_warming(t, s, pressure)
    return t


def convert_form(
    field: Field, form: str, values: np.ndarray, pressure: np.ndarray, other: tuple[Field, np.ndarray] | None
) -> np.ndarray:
    """A field's values in another form, but in its own units, from the pressure in Pa and its `companion`."""
    if QUANTITIES[form] == "salinity":
        return values * _GRAMS_PER_PSU if form == "absolute salinity" else values / _GRAMS_PER_PSU
    if QUANTITIES[form] == "humidity":
        fraction = values * unit_factor(field.units, "1")
        return values / (1 + fraction if form == "specific humidity" else 1 - fraction)
    scale, shift = conversion(field.units, "degC" if in_sea(field) else "K") or (1.0, 0.0)
    t = (values + field.offset) * scale + shift
    if in_sea(field):
        s = other[1] * unit_factor(other[0].units, "psu") if other else np.float64(35)
        s = np.where(s < 0.045, 1e3 * s, s)  # POP packs it so that it reads as kg/kg, whatever its units say.
        s = s / _GRAMS_PER_PSU if other and other[0].form == "absolute salinity" else s
        return (_in_sea_water(field, form, t, pressure, s) - shift) / scale
    if other:
        t = t / (1 + GAS_CONSTANT_RATIO * other[1] * unit_factor(other[0].units, "1"))
    if _PLAIN in (form, field.form):
        t = t * (pressure / 1e5) ** (_KAPPA if form == _PLAIN else -_KAPPA)
    return (t - shift) / scale


_ALONG = {
    "x": re.compile(r"\b(x|xi)\b|grid (relative )?(eastward|u)\b|\bu momentum|\bi (axis|current|direction)"),
    "y": re.compile(r"\b(y|eta)\b|grid (relative )?(northward|v)\b|\bv momentum|\bj (axis|current|direction)"),
}
_VECTOR = re.compile("wind|veloc|speed|current|drift|momentum|stress|transport|flux|component")
# WRF's and NEMO's, which have no standard names.
_COMPONENTS = {"U10": "V10", "U": "V", "un": "vn", "ub": "vb", "vozocrtx": "vomecrty"}
_EARTHS = re.compile(r"\b[uv] (wind|current)|(east|north)(ward|\b)|zonal|meridional")
_ACROSS_EDGES = re.compile(r"normal.?velocity|velocity.*normal|^vn |^u .*nEdges$", re.IGNORECASE)
_X_DIMENSION = re.compile(r"n?[xi]|x[_hqi].*|.*_[xi]|[ns]?r?lon.*|.*longitude|west_east.*", re.IGNORECASE)
_NEGLIGIBLE_TURN = np.radians(0.5)


class Turn(NamedTuple):
    """How some observations meet a field: as it is, or turned by `angles` if it is the `component` "x" or "y"."""

    component: str = ""
    angles: np.ndarray | float = 0.0
    note: str = ""


def _as_x(text: str) -> str:
    """A name or a description in a form that the two components of a vector share."""
    return re.sub("northward|meridional|eastward|zonal", "", text.casefold()).translate(str.maketrans("vyj", "uxi"))


def partner(ensemble: EnsembleFiles, field: Field) -> Field | None:
    """The other component of a vector, if there is just one."""
    others = [other for other in ensemble.fields.values() if other is not field and other.levels is field.levels]
    twins = [f for f in others if _as_x(f.name) == _as_x(field.name) and f.name.casefold() != field.name.casefold()]
    twins = twins or [f for f in others if {field.name, f.name} in map(set, _COMPONENTS.items())]
    twins = twins or [f for f in others if f.meaning != field.meaning and _as_x(f.meaning) == _as_x(field.meaning)]
    return twins[0] if len(twins) == 1 else None


def _direction(ensemble: EnsembleFiles, field: Field) -> str:
    """Whether a field is known to point along the grid's "x" or "y", or to the east or north: "earth". Else ""."""
    text = words(field.meaning)
    if re.search(r"(east|north)ward", text) and "grid" not in text:
        return "earth"
    along = [axis for axis, pattern in _ALONG.items() if pattern.search(text)]
    if len(along) == 1 and _VECTOR.search(text):
        return along[0]
    if field.name in (*_COMPONENTS, *_COMPONENTS.values()) and (field.name.islower() or ensemble.model == "WRF"):
        return "x" if field.name in _COMPONENTS else "y"
    other = partner(ensemble, field)
    if other and other.places is not field.places and field.name[0] in "uUvV":  # A C grid's, whatever they are called.
        return "x" if field.name[0] in "uU" else "y"
    return "earth" if _EARTHS.search(words(field.name)) or re.search("zonal|meridional", text) else ""


def _is_across_edges(field: Field) -> bool:
    """Whether a field is the velocity across the edges of a mesh, and so points another way at every point."""
    on_mesh = field.grid is not None and field.grid.places is not None and len(field.grid.shape) == 1
    return on_mesh and _ACROSS_EDGES.search(f"{field.name} {field.meaning} {field.dimensions[-1]}") is not None


def _grid_angle(places: Places, coordinates: Mapping[str, np.ndarray]) -> Float[np.ndarray, " places"]:
    """The angle from the east to the direction in which a curvilinear grid's x counts up, anticlockwise."""
    grid, x_first = places.grid, [bool(_X_DIMENSION.fullmatch(name)) for name in places.sizes] == [True, False]
    assert grid.places is not None
    indices, weights, _ = map(np.asarray, stencil_or_nearest(grid, dict(coordinates)))
    row, column = np.divmod(indices, grid.shape[1])
    neighbours = [(row + step, column) if x_first else (row, column + step) for step in (-1, 1)]
    flat = [np.ravel_multi_index(index, grid.shape, mode="clip") for index in neighbours]
    before, after = (positions(grid, {name: x.take(at) for name, x in grid.places.items()}) for at in flat)
    x, y, z = (np.asarray(after - before) * weights).sum(1)
    lon, lat = np.radians(coordinates["lon"]), np.radians(coordinates["lat"])
    outward = x * np.cos(lon) + y * np.sin(lon)
    return np.arctan2(z * np.cos(lat) - outward * np.sin(lat), y * np.cos(lon) - x * np.sin(lon))


def choose_turn(
    ensemble: EnsembleFiles, field: Field, kind: str, format: str, winds: str | None, places: Mapping[str, np.ndarray]
) -> Turn:
    """How a kind of observation is compared with a field that may be a component. `kind` is "" if it is the field."""
    grid, text = field.grid, words(kind)
    if grid is None or winds == "grid" or not ((grid.kind == "sphere" and grid.places) or ensemble.reading.own_axes):
        return Turn()
    along_grid = any(pattern.search(text) for pattern in _ALONG.values())
    named_earth = (bool(_EARTHS.search(text)) and not along_grid) or (format == "miyoshi" and kind in ("u", "v"))
    earth = winds == "earth" or named_earth or (format == "obs_seq" and not along_grid)
    if earth and _is_across_edges(field):
        raise InputError(
            f"{field.name!r} is the velocity across the cells' edges, but {kind or field.name!r} points east or north. "
            f"Map it to such a variable with {argument('kind')}."
        )
    direction, other = _direction(ensemble, field), partner(ensemble, field)
    bends = grid.kind == "sphere" and len(grid.shape) == 2
    is_component = named_earth or (other is not None and field.name[0] in "uUvV")
    if (direction == "earth" and (earth or not along_grid)) or not (direction or (earth and is_component and bends)):
        return Turn()
    assert field.places is not None
    angles = _grid_angle(field.places, places) if bends else None
    if angles is not None and np.abs(angles).max() < _NEGLIGIBLE_TURN:
        return Turn()
    turns = "by an angle that is not known" if angles is None else f"by up to {np.degrees(np.abs(angles).max()):.0f}°"
    cause, as_it_is = f"{field.name!r} points along the grid, which turns {turns}", argument("winds", "grid")
    if direction in ("", "earth"):
        doubt = "points east or north" if direction else "has no standard name such as x_wind or eastward_wind"
        raise InputError(
            f"the grid turns {turns}, and {field.name!r} {doubt}, so {kind or field.name!r} may point another way. "
            f"Correct that, or if the two point the same way add {as_it_is}."
        )
    if not earth and (along_grid or not kind):
        advice = f"If they point east or north, add {argument('winds', 'earth')}."
        return Turn(note="" if along_grid else f"{cause}, and so do the observations that bear its name. {advice}")
    if not earth:
        raise InputError(
            f"{cause}, and {kind!r} does not say which way it points. Add {argument('winds', 'earth')} or {as_it_is}."
        )
    if angles is None or other is None:
        advice = "Turn the observations" if angles is None else f"Include the other component in {argument('variable')}"
        raise InputError(f"{cause}, but {kind or field.name!r} points east or north. {advice}, or add {as_it_is}.")
    return Turn(direction, angles, f"{cause}, so it is turned to the east and north for {kind or field.name!r}.")


def nearest_turn(values: np.ndarray, to: np.ndarray | float, turn: float) -> np.ndarray:
    """The same directions, within half a turn of others."""
    return values - turn * np.nan_to_num(np.rint((values - to) / turn))


def wrapped(field: Field, values: np.ndarray) -> np.ndarray:
    """A direction's values within the range that its files use. Those of any other field, as they are."""
    if field.circle is None:
        return values
    least, turn = field.circle
    return nearest_turn(values, least + turn / 2, turn)


def unwrapped(field: Field, members: Float[np.ndarray, "members *points"]) -> Float[np.ndarray, "members *points"]:
    """A direction's members within half a turn of their mean. Those of any other field, as they are."""
    if field.circle is None:
        return members
    turn = field.circle[1]
    mean = np.angle(np.nansum(np.exp(2j * np.pi * members / turn), 0)) * turn / (2 * np.pi)
    return nearest_turn(members, wrapped(field, mean), turn)
