"""Observed quantities that a model keeps in another form: winds along its grid, and potential temperature."""

import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ...geometry._grid import positions
from ...geometry._interpolation import stencil_or_nearest
from ...io.ensembles._description import EnsembleFiles, Field, Places

_ALONG_X = re.compile(r"\bx_wind|grid_eastward|_x_velocity|\bu-momentum component|\bx-wind component")
_ALONG_Y = re.compile(r"\by_wind|grid_northward|_y_velocity|\bv-momentum component|\by-wind component")
# WRF's, NEMO's and MOM6's, which have no standard names.
_COMPONENTS = {"U": "V", "U10": "V10", "un": "vn", "ub": "vb", "vozocrtx": "vomecrty", "u": "v"}
_EARTHS = re.compile(r"[uv]_(wind|current)|(east|north)ward|zonal|meridional", re.IGNORECASE)
_ACROSS_EDGES = re.compile(r"normal.?velocity|velocity.*normal|^vn |^u .*nEdges$", re.IGNORECASE)
_X_DIMENSION = re.compile(r"n?[xi]|x[_hqi].*|.*_[xi]|s?r?lon.*|.*longitude|west_east.*", re.IGNORECASE)
_KAPPA = 2 / 7  # R / cp, in WRF and in MPAS.


def _x_name(name: str) -> str:
    return re.sub("[vV]", lambda letter: "u" if letter[0] == "v" else "U", name.replace("y", "x"))


def grid_component(ensemble: EnsembleFiles, field: Field) -> tuple[str, str | None] | None:
    """If a field is a velocity along a grid that bends: "x" or "y", and the other component if there is one."""
    if field.grid is None or field.grid.kind != "sphere" or field.grid.places is None or len(field.grid.shape) != 2:
        return None

    def direction(other: Field) -> str:
        if _ALONG_X.search(other.meaning) or _ALONG_Y.search(other.meaning):
            return "x" if _ALONG_X.search(other.meaning) else "y"
        staggered = len({f.places for f in ensemble.fields.values() if f.name in ("u", "v")}) > 1
        if "ward" in other.meaning or (other.name in ("u", "v") and not staggered):
            return ""
        if other.name[0] in "UV" and ensemble.model != "WRF":
            return ""
        return "x" if other.name in _COMPONENTS else "y" if other.name in _COMPONENTS.values() else ""

    if not (own := direction(field)):
        return None
    others = [f for f in ensemble.fields.values() if direction(f) not in ("", own) and f.levels is field.levels]
    twins = [f for f in others if _x_name(f.name) == _x_name(field.name)] or others
    return own, twins[0].name if len(twins) == 1 else None


def is_across_edges(field: Field) -> bool:
    """Whether a field is the velocity across the edges of a mesh, and so points another way at every point."""
    on_mesh = field.grid is not None and field.grid.places is not None and len(field.grid.shape) == 1
    return on_mesh and _ACROSS_EDGES.search(f"{field.name} {field.meaning} {field.dimensions[-1]}") is not None


def is_earth_relative(kind: str, format: str) -> bool:
    """Whether a kind of observation is known to be a component toward the east or the north."""
    return format in ("obs_seq", "miyoshi") or (_EARTHS.search(kind) is not None and "grid" not in kind)


def grid_angle(places: Places, coordinates: Mapping[str, np.ndarray]) -> Float[np.ndarray, " places"]:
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


def potential_offset(ensemble: EnsembleFiles, field: Field) -> float | None:
    """If a field is the air's potential temperature, what must be added to make it the whole of that."""
    if ensemble.model == "WRF" and field.name == "T":
        return 300.0
    potential = re.match(r"(air_)?potential[ _]temperature", field.meaning, re.IGNORECASE)
    in_air = field.levels and "pressure" in field.levels.columns and not field.levels.in_sea
    return 0.0 if potential and in_air and field.units == "K" else None


def temperature_kind(kind: str, format: str) -> str:
    """Whether a kind of observation is known to be a "temperature" or a "potential" temperature. Else ""."""
    if "potential" in kind.casefold():
        return "potential"
    return "temperature" if "temperature" in kind.casefold() or format == "miyoshi" else ""


def to_temperature(potential: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """T = θ (p / 1000 hPa)^κ, for a pressure in Pa."""
    return potential * (pressure / 1e5) ** _KAPPA
