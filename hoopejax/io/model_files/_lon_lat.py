"""Places from each point's own coordinates: longitudes and latitudes, x and y, a projection's, or a mesh's nodes."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..._errors import InputError, argument
from ...geometry._grid import Grid, lon_lat_of, scattered_grid, unit_vectors
from .._cf_coordinates import marked_geographic
from .._netcdf import Packing, text_attribute
from .._units import quantity
from ._description import Axis, Places
from ._layout import Catalog, Entry, coordinate_role, remembered, unit_factor
from ._projections import grid_mapping, unproject

# The names of WRF, NEMO, MOM6, POP, CICE, ROMS, FV3, FVCOM, MPAS and ICON, in lower case.
_NAME = re.compile(r"(?:nav_|geo|grid_?|[xtucev])?(lon|lat)(?:g|gitude|itude|s)?(?:[_\d]\w*|cell|edge|vertex|[ct])?")
_MPAS_NAME = re.compile(r"(lon|lat)(Cell|Edge|Vertex)")
_FLAT_MPAS_NAME = re.compile(r"[xy](Cell|Edge|Vertex)")
_ROMS_NAME = re.compile(r"[xy]_(rho|u|v|psi)")
# MPAS's, FVCOM's and ICON's tables of triangles, which count from 1, with the coordinates of the points they join.
_TRIANGLES = {"cellsOnVertex": ("lonCell", "xCell"), "nv": ("lon", "x"), "vertex_of_cell": ("vlon",)}
_SAME_PLACE = 1e-5  # Degrees: about a metre.

Pair = tuple[Entry, Entry]


def role_by_name(name: str) -> str | None:
    """Whether a name is one that models give to "lon" or to "lat"."""
    found = _NAME.fullmatch(name.casefold()) or re.fullmatch("g(lam|phi)[tuvf]", name)
    return found and {"lam": "lon", "phi": "lat"}.get(found[1], found[1])


def geographic_role(entry: Any) -> str | None:
    """Whether a variable holds true longitudes, "lon", or latitudes, "lat"."""
    by_name = role_by_name(entry.name) or {"longitude": "lon", "latitude": "lat"}.get(entry.text("long_name").lower())
    if (marked := marked_geographic(entry)) or not by_name:
        return marked
    if entry.dimensions == (entry.name,) and entry.kind in ("x", "y"):  # The axis of a rotated pole.
        return None
    return by_name if not entry.text("units") or quantity(entry.text("units")) == "angle" else None


def planar_pairs(catalog: Catalog, entry: Entry) -> list[Pair]:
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


def pairs(entries: Iterable[Entry]) -> list[Pair]:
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


def as_sphere(lon: np.ndarray, lat: np.ndarray) -> Grid | None:
    """A rectilinear grid, if 2-D longitudes differ only between columns, and latitudes only between rows."""
    if lon.ndim != 2 or max(np.ptp(lon, axis=0).max(), np.ptp(lat, axis=1).max()) > _SAME_PLACE:
        return None
    distinct = len(np.unique(lon[0])) == lon.shape[1] and len(np.unique(lat[:, 0])) == lat.shape[0]
    return Grid.sphere(lon=lon[0], lat=lat[:, 0]) if distinct else None


def scattered_places(
    catalog: Catalog,
    values: Sequence[np.ndarray],
    dimensions: Sequence[str],
    origin: str,
    names: tuple[str, ...] = (),
    *,
    planar: bool = False,
) -> Places | None:
    """Places from each point's coordinates. None if all are the same, as an idealised run's are."""
    east, north = values
    unknown = ~(np.isfinite(east) & np.isfinite(north)) | (np.abs(east) > 1e9)
    if unknown.all() or not (np.ptp(east[~unknown]) or np.ptp(north[~unknown])):
        return None
    if unknown.any():
        nearest: Any = scipy.ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
        east, north = east[tuple(nearest)], north[tuple(nearest)]
    if not planar and np.abs(north).max() > 90.001:
        raise InputError(
            f"{catalog.path}: the latitudes from {origin} reach {np.abs(north).max():g}. Correct their units "
            f"with {argument('units', 'NAME=UNITS')}, or name others with {argument('coordinates', 'LON,LAT')}."
        )
    given = {"y": north, "x": east} if planar else {"lat": north.clip(-90, 90), "lon": east}
    triangles = _triangles(catalog, names[0], east.size) if names and east.ndim == 1 else None
    grid = None if planar or unknown.any() else as_sphere(**given)
    grid = grid or scattered_grid(given, east.ndim, triangles=triangles)
    axes = tuple(Axis(name, "", np.arange(float(size))) for name, size in zip(dimensions, east.shape, strict=True))
    return Places(grid, axes, origin, names, unknown if unknown.any() else None)


@remembered
def _pair_places(catalog: Catalog, pair: Pair, dimensions: tuple[str, ...], mapping: Entry | None) -> Places | None:
    (first, second), units = pair, pair[0].text("units")
    is_x = (first.name.startswith("x") and not units) or quantity(units) == "length" or first.kind == "x"
    planar = is_x and not geographic_role(first)
    if planar:
        values = [first.values(), second.values().transpose([*map(second.dimensions.index, first.dimensions)])]
    else:
        values = in_degrees(catalog, first, second)
    if planar and mapping is not None:
        with contextlib.suppress(ValueError):  # Without a usable projection, the grid stays a plane.
            values, planar = unproject(mapping, values[0], values[1], (units, second.text("units"))), False
    names = first.name, second.name
    return scattered_places(catalog, values, dimensions, " and ".join(names), names, planar=planar)


def _is_horizontal(coordinate: Entry) -> bool:
    """Whether a coordinate's dimensions all place a point. There are three on the faces of a cube."""
    roles = {coordinate_role(dimension) for dimension in coordinate.sizes}
    return len(coordinate.sizes) <= 2 or (len(coordinate.sizes) == 3 and not roles & {"time", "level", "month"})


def from_pairs(catalog: Catalog, entry: Entry, offered: Sequence[Pair], *, choose: bool = False) -> Places | None:
    """A variable's places from the pair of coordinates that fits best. Equal fits must agree, unless `choose`."""

    def fit(pair: Pair) -> tuple[int, int]:
        return len(pair[0].sizes), sum(name in entry.sizes for name in pair[0].dimensions)

    fitting = [pair for pair in offered if _is_horizontal(pair[0]) and pair[0].along(entry.sizes)]
    best = [pair for pair in fitting if fit(pair) == max(map(fit, fitting))]
    tracers = [pair for pair in best if pair[0].name in ("nav_lon", "glamt", "clon")]
    found = [
        places
        for pair in (best[:1] if choose else tracers[:1] or best)
        if (places := _pair_places(catalog, pair, pair[0].along(entry.sizes), grid_mapping(catalog, entry)))
    ]
    if len({places.grid for places in found}) > 1:
        names = [",".join(places.coordinates) for places in found]
        raise InputError(
            f"{catalog.path} does not say whether {entry.name!r} lies at {' or at '.join(names)}. Add "
            f"{argument('coordinates', names[0])}, or for one field {argument('coordinates', 'FIELD=LON,LAT')}."
        )
    return found[0] if found else None


def from_projection(catalog: Catalog, entry: Entry) -> Places | None:
    """The places that a `grid_mapping` gives a variable's axes."""
    mapping = grid_mapping(catalog, entry)
    if mapping is None or len(entry.sizes) < 2:
        return None
    is_rotated = mapping.text("grid_mapping_name") == "rotated_latitude_longitude"
    roles = {"x": "x", "y": "y", "rlon": "x", "rlat": "y"} | ({"lon": "x", "lat": "y"} if is_rotated else {})
    axes: dict[str | None, Axis] = {}
    for role, axis in map(catalog.axis, entry.dimensions):
        if axis.name and catalog.variables[axis.name].text("standard_name") not in ("longitude", "latitude"):
            axes[roles.get(role or axis.dimension)] = axis
    return _projected_places(catalog, mapping, axes["x"], axes["y"]) if "x" in axes and "y" in axes else None


@remembered
def _projected_places(catalog: Catalog, mapping: Entry, x: Axis, y: Axis) -> Places | None:
    east, north = np.meshgrid(*(catalog.variables[axis.name].values() for axis in (x, y)))
    try:
        values = unproject(mapping, east, north, (x.units, y.units))
    except ValueError as error:
        if catalog.axis(x.dimension)[0] == "lon":  # The rotated axes would be taken for the true ones.
            raise InputError(f"{catalog.path}: {mapping.name!r} cannot be used, since {error}.") from None
        catalog.note(f"The projection {mapping.name!r} is not used, since {error}.")
        return None
    origin = f"{x.name} and {y.name} of the projection {mapping.text('grid_mapping_name') or mapping.name}"
    return scattered_places(catalog, values, (y.dimension, x.dimension), origin, (x.name, y.name))


def _corners(table: Entry, dimension: str) -> Int[np.ndarray, "cells corners"]:
    """The nodes of each cell along a table's `dimension`, counted from 0, or -1 for none."""
    start = float(table.text("start_index") or table.name in _TRIANGLES)
    nodes = np.fmax(table.values() - start, -1).astype(int)
    return nodes.T if dimension == table.dimensions[1] else nodes


@remembered
def _connectivity(catalog: Catalog, mesh: Entry, part: str) -> tuple[str, Int[np.ndarray, "cells corners"]] | None:
    """The dimension of a UGRID mesh's faces or edges, and their `_corners`."""
    table = catalog.variables.get(mesh.text(f"{part}_node_connectivity"))
    if table is None or len(table.sizes) != 2:
        return None
    dimension = mesh.text(f"{part}_dimension") or max(table.sizes, key=lambda name: table.sizes[name] > 4)
    return dimension, _corners(table, dimension)


def _triangles(catalog: Catalog, name: str, points: int) -> Int[np.ndarray, "cells 3"] | None:
    """The triangles between the points that the coordinate `name` places, if a table gives them."""
    meshes = [mesh for mesh in catalog.described.values() if name in mesh.text("node_coordinates").split()]
    cells = [faces[1] for mesh in meshes if (faces := _connectivity(catalog, mesh, "face"))]
    for table in (catalog.variables.get(key) for key, names in _TRIANGLES.items() if name in names):
        if not cells and table and len(table.sizes) == 2 and 3 in table.sizes.values():
            corners = _corners(table, next((name for name, size in table.sizes.items() if size != 3), ""))
            cells = [corners] if corners.max() == points - 1 else []
    fans = [corners[:, [0, last - 1, last]] for corners in cells for last in range(2, corners.shape[1])]
    found = np.concatenate([np.empty((0, 3), int), *fans])
    found = found[((found >= 0) & (found < points)).all(1)]
    return found if len(found) else None


def _mesh_pair(catalog: Catalog, mesh: Entry, part: str) -> Pair | None:
    listed = [catalog.variables[name] for name in mesh.text(f"{part}_coordinates").split() if name in catalog.variables]
    return next(iter(pairs(listed)), (listed[0], listed[1])) if len(listed) > 1 else None


def from_mesh(catalog: Catalog, entry: Entry, mesh: Entry, part: str) -> Places | None:
    """The places of a UGRID mesh's nodes, edges or faces."""
    if pair := _mesh_pair(catalog, mesh, part):
        return from_pairs(catalog, entry, [pair])
    if (table := _connectivity(catalog, mesh, part)) is None:
        return None
    fitting = [d for d, size in entry.sizes.items() if size == len(table[1]) and (d == table[0] or mesh.external)]
    return _centres(catalog, mesh, part, fitting[-1]) if fitting else None


@remembered
def _centres(catalog: Catalog, mesh: Entry, part: str, dimension: str) -> Places | None:
    """The places of a mesh's edges or faces, as the means of their nodes."""
    nodes, table = _mesh_pair(catalog, mesh, "node"), _connectivity(catalog, mesh, part)
    if nodes is None or table is None:
        return None
    corners, planar = table[1], not geographic_role(nodes[0])
    if corners.max() >= nodes[0].variable.size:
        raise InputError(f"{catalog.path}: a {part} of {mesh.name!r} has no such node. Correct its start_index.")
    points = np.array([node.values() for node in nodes]) if planar else unit_vectors(*in_degrees(catalog, *nodes))
    means = (points[:, corners] * (corners >= 0)).sum(-1) / (corners >= 0).sum(-1)
    values, origin = list(means if planar else lon_lat_of(means)), f"the {part}s of {mesh.name}"
    places = scattered_places(catalog, values, [dimension], origin, planar=planar)
    return places and dataclasses.replace(places, coordinates=(nodes[0].name, nodes[1].name))
