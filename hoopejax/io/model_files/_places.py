"""Where a variable's horizontal points lie: which source places it, and the places on axes and between other points."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import scipy

from ..._errors import InputError, argument, listing
from ...geometry._grid import Grid, lon_lat_of, unit_vectors
from ...geometry._interpolation import at_indices
from .._netcdf import listed_names
from .._units import quantity
from . import _lon_lat
from ._description import Axis, Places
from ._layout import Catalog, Entry, axis_values, coordinate_role, find_axes, remembered
from ._lon_lat import Pair, from_mesh, from_pairs
from ._projections import grid_mapping

_OWN_AXES = "the axes"
_NEMO_VELOCITIES = {"un": "u", "ub": "u", "vn": "v", "vb": "v"}
# What WRF, ROMS, CROCO and others add to a dimension's name to tell its points from those between them.
_POSITION = re.compile(r"_(stag|rho|psi|face|edge|[uvt])$|p1$", re.IGNORECASE)


def for_field(entries: Sequence[str], name: str) -> list[str]:
    """The values of the arguments `FIELD=VALUE` for one field. If it has none, those that have no `FIELD=`."""
    parts = [text.rpartition("=") for text in entries]
    return [value for field, _, value in parts if field == name] or [value for field, _, value in parts if not field]


def _named_pair(catalog: Catalog, text: str) -> Pair:
    names, typed = [name.strip() for name in text.split(",")], argument("coordinates", text)
    if len(names) != 2:
        raise InputError(f"{typed}: give two variables, as LON,LAT.")
    first, second = (catalog.require(name, typed) for name in names)
    if first.sizes != second.sizes and (len(first.sizes), len(second.sizes)) != (1, 1):
        raise InputError(f"{typed}: the two have different dimensions. Name the coordinates of one grid.")
    return (second, first) if _lon_lat.geographic_role(first) == "lat" else (first, second)


def _wants_own_axes(catalog: Catalog) -> bool:
    """Whether the user wants the fields on their own axes, wherever else the file places them."""
    named = [_named_pair(catalog, text.rpartition("=")[2]) for text in catalog.reading.coordinates]
    return catalog.reading.own_axes or any(x.sizes != y.sizes and not _lon_lat.geographic_role(x) for x, y in named)


@remembered
def _all_pairs(catalog: Catalog) -> list[Pair]:
    return _lon_lat.pairs(catalog.variables.values())


def stated_places(catalog: Catalog, entry: Entry) -> Places | None:
    """The places that the user, the metadata or a model's conventions give a variable, if any do."""
    if _wants_own_axes(catalog) or not entry.sizes:
        return None
    for text in for_field(catalog.reading.coordinates, entry.name):
        first, second = _named_pair(catalog, text)
        if first.sizes != second.sizes and {*first.sizes, *second.sizes} <= set(entry.sizes):
            return _rectilinear(catalog, entry, trusted=True)
        if found := from_pairs(catalog, entry, [(first, second)]):
            return found
    mesh, horizontal = catalog.described.get(entry.text("mesh")), entry.dimensions[-2:]
    meshes = (other for other in catalog.described.values() if other.text("cf_role") == "mesh_topology")
    return (
        (mesh and from_mesh(catalog, entry, mesh, entry.text("location") or "node"))
        or from_pairs(catalog, entry, _lon_lat.pairs(catalog.listed(entry)), choose=True)
        or _lon_lat.from_projection(catalog, entry)
        or _nemo_velocity(catalog, entry)
        or from_pairs(catalog, entry, [pair for pair in _all_pairs(catalog) if not pair[0].external])
        or from_pairs(catalog, entry, [pair for pair in _all_pairs(catalog) if pair[0].external])
        or _staggered(catalog, horizontal, True)
        or _rectilinear(catalog, entry)
        or _staggered(catalog, horizontal, False)
        or next(filter(None, (from_mesh(catalog, entry, other, "face") for other in meshes)), None)
        or from_pairs(catalog, entry, _lon_lat.planar_pairs(catalog, entry), choose=True)
    )


def _rectilinear(catalog: Catalog, entry: Entry, *, trusted: bool = False) -> Places | None:
    """The places on axes of longitude and latitude. Unless they are `trusted`, nominal axes may be refused."""
    axes: dict[str | None, Axis] = {}
    for dimension in entry.dimensions:
        with contextlib.suppress(InputError):  # It is raised again if the dimension turns out to matter.
            axes.setdefault(*catalog.axis(dimension))
    if "lon" not in axes or "lat" not in axes:
        return None
    lon, lat, mapping = axes["lon"], axes["lat"], grid_mapping(catalog, entry)
    if unplaced := [axis.dimension for axis in (lat, lon) if not axis.name]:
        raise InputError(
            f"{catalog.path} has no coordinates for {unplaced[0]!r}. Add them, in degrees, or name the file "
            f"that has them with {argument('grid_file', 'FILE')}."
        )
    if not trusted:
        _refuse_labels(catalog, lon, lat)
    return _on_sphere(catalog, lon, lat, float(mapping.text("longitude_of_prime_meridian") or 0) if mapping else 0.0)


@remembered
def _on_sphere(catalog: Catalog, lon: Axis, lat: Axis, meridian: float) -> Places:
    try:
        grid = Grid.sphere(lon=lon.values + meridian, lat=lat.values)
    except InputError as error:
        raise InputError(f"{catalog.path}: {error}") from None
    return Places(grid, (lat, lon), f"{lon.name} and {lat.name}", (lon.name, lat.name))


def _refuse_labels(catalog: Catalog, lon: Axis, lat: Axis) -> None:
    """Refuse axes that seem not to be the true places: they number the cells, or they are nominal and irregular.

    MOM's nominal axes are irregular if the latitudes reach a tripolar grid's cap, or the longitudes are uneven.
    """
    described = catalog.variables[lat.name].text("long_name").casefold()
    nominal = "nominal" in described or lat.dimension in ("lath", "latq", "yt_ocean", "yu_ocean")
    numbered = lon.counts and lat.counts and ("1" in (lon.units, lat.units) or re.search("t-cell|index", described))
    steps = np.abs((np.diff(lon.values) + 180) % 360 - 180)
    irregular = lat.values.max() > 65 or np.ptp(steps) > 1e-3 * steps.min() + 1e-4
    if numbered or "fake" in described or (nominal and irregular):
        raise InputError(
            f"{catalog.path}: {lon.name!r} and {lat.name!r} seem only to label a grid that bends. Name the file "
            f"with the true longitudes and latitudes with {argument('grid_file', 'FILE')}, or, if these are "
            f"true, add {argument('coordinates', f'{lon.name},{lat.name}')}."
        )
    if nominal:
        catalog.note(
            "The model's nominal longitudes and latitudes are taken for the true ones. If its grid bends, "
            f"name the file that has geolon and geolat with {argument('grid_file', 'FILE')}."
        )


def _indices_along(main: Axis, other: Axis) -> np.ndarray | None:
    """The fractional indices of `main` at which the points of `other` lie, or None unless the two are staggered."""
    size, more = len(main.values), len(other.values) - len(main.values)
    if other.dimension == main.dimension:
        return np.arange(float(size))
    if abs(more) > 1:
        return None
    if main.name and other.name and main.units == other.units and not (main.counts and other.counts):
        order = np.argsort(main.values)
        found = scipy.interpolate.make_interp_spline(main.values[order], order, 1)(other.values)
        return found if np.ptp(found - np.arange(len(found))) < 0.5 and abs(found[0]) < 1 else None
    if _POSITION.sub("", main.dimension) != _POSITION.sub("", other.dimension):
        return None
    if more == 0 and not (main.dimension.endswith("_rho") and other.dimension in ("eta_u", "xi_v")):
        return None  # Nothing says whether they lie before the main points or after them.
    return np.arange(size + more) - more / 2


def _rows_and_columns(main: Sequence[Axis], other: Sequence[Axis]) -> tuple[np.ndarray, np.ndarray] | None:
    """`_indices_along` both axes of a plane."""
    rows, columns = map(_indices_along, main, other)
    return None if rows is None or columns is None else (rows, columns)


@remembered
def _between(catalog: Catalog, pair: Pair, dimensions: tuple[str, str], *indices: tuple[float, ...]) -> Places | None:
    """The places at fractional rows and columns of a pair of longitudes and latitudes."""
    vectors = unit_vectors(*_lon_lat.in_degrees(catalog, *pair))
    values = lon_lat_of(at_indices(at_indices(vectors, indices[0], 1), indices[1], 2))
    return _lon_lat.scattered_places(catalog, values, dimensions, f"halfway between {pair[0].name} and {pair[1].name}")


@remembered
def _staggered(catalog: Catalog, dimensions: tuple[str, ...], only_bent: bool) -> Places | None:
    """The points of a B or a C grid, from the pair of longitudes and latitudes whose own points lie nearest."""
    found = {}
    for pair in _all_pairs(catalog):
        with contextlib.suppress(InputError):
            if len(placed := pair[0].along(catalog.sizes) or ()) == len(dimensions) == 2:
                axes = [catalog.axis(dimension)[1] for dimension in (*placed, *dimensions)]
                if indices := _rows_and_columns(axes[:2], axes[2:]):
                    found[pair] = indices
    pair = min(found, key=lambda pair: round(sum(np.abs(x - np.rint(x)).mean() for x in found[pair]), 1), default=None)
    if pair is None or (only_bent and _lon_lat.as_sphere(*_lon_lat.in_degrees(catalog, *pair))):
        return None
    return _between(catalog, pair, dimensions, *map(tuple, found[pair]))


def _nemo_velocity(catalog: Catalog, entry: Entry) -> Places | None:
    """The places of a velocity in NEMO's restarts, which give only those of the tracers."""
    point, variables = _NEMO_VELOCITIES.get(entry.name), catalog.variables
    if point is None or "nav_lon" not in variables:
        return None
    if {f"glam{point}", f"gphi{point}"} <= set(variables):
        return from_pairs(catalog, entry, [(variables[f"glam{point}"], variables[f"gphi{point}"])])
    dimensions = variables["nav_lon"].along(entry.sizes) or ()
    if "nav_lat" not in variables or len(dimensions) != 2:
        return None
    pair = variables["nav_lon"], variables["nav_lat"]
    rows, columns = (np.arange(entry.sizes[dimension]) for dimension in dimensions)
    return _between(catalog, pair, dimensions, tuple(rows + (point == "v") / 2), tuple(columns + (point == "u") / 2))


def main_variable(catalog: Catalog, entries: Sequence[Entry]) -> tuple[Entry, Places | None]:
    """The variable that shows most of the grid, and its places, or None if it is one number."""
    stated = {entry: stated_places(catalog, entry) for entry in entries}
    votes = collections.Counter(frozenset(entry.sizes) for entry in entries)
    main = max(entries, key=lambda entry: (bool(stated[entry]), len(entry.sizes), votes[frozenset(entry.sizes)]))
    if stated[main] or not main.sizes:
        return main, stated[main]
    places = _spanned(catalog, main)
    for axis in places.axes:
        if not axis.name:
            catalog.note(f"{axis.dimension!r} has no coordinates, so its points count from 0.")
    return main, places


def _spanned(catalog: Catalog, entry: Entry) -> Places:
    """The line, ring or plane of a variable's own axes, unless it should have longitudes and latitudes."""
    listed = listed_names(entry, "coordinates")
    absent = [name for name in listed if _lon_lat.role_by_name(name) and name not in catalog.variables]
    is_unstructured = "unstructured" in map(entry.text, ("CDI_grid_type", "grid_type"))
    if _wants_own_axes(catalog) or not (absent or is_unstructured):
        return _flat(catalog, entry)
    with contextlib.suppress(InputError):
        if all(axis.name and not axis.counts for _, axis in map(catalog.axis, entry.dimensions[-2:])):
            return _flat(catalog, entry)
    raise InputError(
        f"{catalog.path} lacks the longitudes and latitudes of {entry.name!r}"
        f"{f' ({listing(absent)})' if absent else ''}. Name the file that has them with "
        f"{argument('grid_file', 'FILE')}."
    )


def places_beside(catalog: Catalog, entry: Entry, main: Places) -> Places | None:
    """A variable's places, which must be of the kind of the `main` ones. On a plane they may be staggered."""
    if entry.external:
        return main if entry.along(main.sizes) else None
    stated = None if main.origin == _OWN_AXES else stated_places(catalog, entry)
    if stated and stated.grid.kind == main.grid.kind:
        return stated
    if set(main.sizes) <= set(entry.sizes):
        return main
    if main.grid.kind != "plane" or main.grid.places or len(entry.sizes) < 2:
        return None
    with contextlib.suppress(InputError):
        return _on_plane_of(catalog, main, _flat(catalog, entry))


@remembered
def _on_plane_of(catalog: Catalog, main: Places, other: Places) -> Places | None:
    """The places of `other`, if its axes have coordinates like those of `main`, or lie between these."""
    if len(other.axes) < 2:
        return None
    if all(
        a.dimension == b.dimension
        or (a.name and b.name and a.units == b.units and catalog.axis(b.dimension)[0] == role)
        for a, b, role in zip(main.axes, other.axes, "yx", strict=True)
    ):
        return other
    if (indices := _rows_and_columns(main.axes, other.axes)) is None:
        return None
    y, x = (dataclasses.replace(other.axes[i], values=at_indices(main.axes[i].values, indices[i])) for i in (0, 1))
    return Places(Grid.plane(y=y.values, x=x.values), (y, x), _OWN_AXES, other.coordinates)


def _flat(catalog: Catalog, entry: Entry) -> Places:
    if ring := _repeated_ring(catalog, entry):
        return ring
    axes = find_axes(catalog.path, catalog, entry.dimensions)
    return _on_axes(catalog, tuple(axis.dimension for role, axis in axes.items() if role != "level"))


@remembered
def _on_axes(catalog: Catalog, dimensions: tuple[str, ...]) -> Places:
    roles, axes = zip(*map(catalog.axis, dimensions), strict=True)
    in_degrees = any(quantity(axis.units) == "angle" or coordinate_role(axis.name) in ("lon", "lat") for axis in axes)
    if in_degrees and roles != ("lat", "lon"):  # With both, it is the user who has asked for a plane.
        catalog.note(
            f"{catalog.path} is not on a longitude-latitude grid, so {argument('radius')} is in degrees, not km."
        )
    x, coordinate, period = axes[-1].values, catalog.variables.get(axes[-1].name), catalog.reading.period
    if period is None and coordinate and "unit circle" in coordinate.text("long_name") and np.ptp(x) < 1:
        period = 1.0  # DART's low-order models.
    if len(axes) == 2:
        grid = Grid.plane(y=axes[0].values, x=x)
    else:
        grid = Grid.line(x) if period is None else Grid.ring(x, period=period)
    return Places(grid, axes, _OWN_AXES, tuple(axis.name for axis in axes if axis.name))


def _repeated_ring(catalog: Catalog, entry: Entry) -> Places | None:
    """A ring whose coordinate goes round several times, because each variable holds several fields in turn."""
    coordinate, period = catalog.variables.get(entry.dimensions[0]), catalog.reading.period
    if len(entry.sizes) != 1 or coordinate is None or coordinate.sizes != entry.sizes:
        return None
    x = axis_values(coordinate)
    points = len(np.unique(x))
    if not 1 < points < len(x) or len(x) % points or (x.reshape(-1, points) != x[:points]).any():
        return None
    cause = (
        f"{coordinate.name!r} goes through its {points} places {len(x) // points} times, so {entry.name!r} "
        f"seems to hold {len(x) // points} fields, one after the other"
    )
    if period is None or np.ptp(x) >= period:
        length = float(f"{np.ptp(x) * points / (points - 1):.6g}")
        raise InputError(
            f"{catalog.path}: {cause}. If they lie on a ring, and the first is the one that is observed, add "
            f"{argument('period', int(length) if length.is_integer() else length)}."
        )
    catalog.note(f"{cause}. All are analysed, and observations are compared with the first.")
    grid = Grid("ring", {"point": len(x)}, period, places={"x": x})
    axis = Axis(coordinate.name, coordinate.name, x, coordinate.text("units"))
    return Places(grid, (axis,), _OWN_AXES, (coordinate.name,))
