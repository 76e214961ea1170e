"""Components of winds and currents: toward the east and the north, or along a grid that turns against those."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._messages import argument
from ..geometry._grid import positions
from ..geometry._interpolation import stencil_or_nearest
from ..io.model_files._description import EnsembleFiles, Field, Places
from ..io.model_files._meanings import words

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
    twins = twins or [f for f in others if (field.name, f.name) in _COMPONENTS.items()]
    twins = twins or [f for f in others if (f.name, field.name) in _COMPONENTS.items()]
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
