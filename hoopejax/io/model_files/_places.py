"""Where a variable's horizontal points lie, if the user, the metadata or a model's conventions say so."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..._errors import InputError
from ..._messages import argument
from ...geometry._grid import Grid, lon_lat_of, on_faces, unit_vectors
from .._units import quantity
from . import _lon_lat, _meshes
from ._catalog import Catalog, Entry
from ._description import Axis, Places, Reading
from ._layout import coordinate_role, numbered_axis
from ._projections import grid_mapping, unproject
from ._staggering import at_indices, indices_along

_NEMO_VELOCITIES = {"un": "u", "ub": "u", "vn": "v", "vb": "v"}
_SAME_PLACE = 1e-5  # Degrees: about a metre.


def for_field(entries: Sequence[str], name: str) -> list[str]:
    """The values of the arguments `FIELD=VALUE` for one field. If it has none, those that have no `FIELD=`."""
    parts = [text.rpartition("=") for text in entries]
    return [value for field, _, value in parts if field == name] or [value for field, _, value in parts if not field]


def _as_sphere(lon: np.ndarray, lat: np.ndarray) -> Grid | None:
    """A rectilinear grid, if 2-D longitudes differ only between columns, and latitudes only between rows."""
    if lon.ndim != 2 or max(np.ptp(lon, axis=0).max(), np.ptp(lat, axis=1).max()) > _SAME_PLACE:
        return None
    distinct = len(np.unique(lon[0])) == lon.shape[1] and len(np.unique(lat[:, 0])) == lat.shape[0]
    return Grid.sphere(lon=lon[0], lat=lat[:, 0]) if distinct else None


class PlaceFinder:
    """Finds the places of one variable after another. Those that share their places get the same object.

    Attributes:
        own_axes: Whether the user wants the fields on their own axes, wherever else the file places them.
    """

    def __init__(self, catalog: Catalog, reading: Reading) -> None:
        self._catalog, self._reading, self._path = catalog, reading, catalog.path
        self._pairs = _lon_lat.pairs(catalog.variables.values())
        self._known: dict[Any, Places | None] = {}
        self.own_axes = reading.own_axes
        for text in reading.coordinates:
            first, second = self._named_pair(text.rpartition("=")[2])
            self.own_axes |= first.sizes != second.sizes and _lon_lat.geographic_role(first) is None

    def stated(self, entry: Entry) -> Places | None:
        """The places that the user, the metadata or a model's conventions give a variable, if any do."""
        sizes, catalog = entry.sizes, self._catalog
        if not sizes or self.own_axes:
            return None
        for text in for_field(self._reading.coordinates, entry.name):
            first, second = self._named_pair(text)
            if first.sizes != second.sizes and {*first.sizes, *second.sizes} <= set(sizes):
                return self._rectilinear(entry, trusted=True)
            if first.along(sizes) and self._is_horizontal(first):
                return self._from_pair(first, second, entry)
        mesh = catalog.described.get(entry.text("mesh"))
        found = self._on_mesh(entry, mesh, entry.text("location") or "node") if mesh else None
        found = found or self._from_pairs(_lon_lat.pairs(catalog.listed(entry)), entry, choose=True)
        found = found or self._projected(entry) or self._nemo_velocity(entry)
        found = found or self._from_pairs([pair for pair in self._pairs if not pair[0].external], entry)
        found = found or self._from_pairs([pair for pair in self._pairs if pair[0].external], entry)
        found = found or self._staggered(entry, bent=True) or self._rectilinear(entry) or self._staggered(entry)
        for mesh in _meshes.topologies(catalog):
            found = found or self._on_mesh(entry, mesh, "face")
        return found or self._from_pairs(_lon_lat.planar_pairs(catalog, entry), entry, choose=True)

    def _named_pair(self, text: str) -> tuple[Entry, Entry]:
        names, typed = [name.strip() for name in text.split(",")], argument("coordinates", text)
        if len(names) != 2:
            raise InputError(f"{typed}: give two variables, as LON,LAT.")
        first, second = (self._catalog.require(name, typed) for name in names)
        if first.sizes != second.sizes and (len(first.sizes), len(second.sizes)) != (1, 1):
            raise InputError(f"{typed}: the two have different dimensions. Name the coordinates of one grid.")
        return (second, first) if _lon_lat.geographic_role(first) == "lat" else (first, second)

    def _rectilinear(self, entry: Entry, trusted: bool = False) -> Places | None:
        """The places on axes of longitude and latitude. Unless they are `trusted`, nominal axes may be refused."""
        axes: dict[str, Axis] = {}
        for dimension in entry.dimensions:
            with contextlib.suppress(InputError):  # It is raised again if the dimension turns out to matter.
                role, axis = self._catalog.axis(dimension)
                if role in ("lon", "lat"):
                    axes.setdefault(role, axis)
        if len(axes) < 2:
            return None
        lon, lat = axes["lon"], axes["lat"]
        if unplaced := [axis.dimension for axis in (lat, lon) if not axis.name]:
            raise InputError(
                f"{self._path} has no coordinates for {unplaced[0]!r}. Add them, in degrees, or name the file "
                f"that has them with {argument('grid_file', 'FILE')}."
            )
        if not trusted and _lon_lat.are_labels(self._catalog, lon, lat):
            raise InputError(
                f"{self._path}: {lon.name!r} and {lat.name!r} seem only to label a grid that bends. Name the file "
                f"with the true longitudes and latitudes with {argument('grid_file', 'FILE')}, or, if these are "
                f"true, add {argument('coordinates', f'{lon.name},{lat.name}')}."
            )
        if (key := ("sphere", lon.name, lat.name)) not in self._known:
            mapping = grid_mapping(self._catalog, entry)
            meridian = float(mapping.text("longitude_of_prime_meridian") or 0) if mapping else 0.0
            try:
                grid = Grid.sphere(lon=lon.values + meridian, lat=lat.values)
            except InputError as error:
                raise InputError(f"{self._path}: {error}") from None
            if not trusted and _lon_lat.is_nominal(self._catalog, lat):
                self._catalog.note(
                    "The model's nominal longitudes and latitudes are taken for the true ones. If its grid bends, "
                    f"name the file that has geolon and geolat with {argument('grid_file', 'FILE')}."
                )
            self._known[key] = Places(grid, (lat, lon), f"{lon.name} and {lat.name}", (lon.name, lat.name))
        return self._known[key]

    def _is_horizontal(self, coordinate: Entry) -> bool:
        """Whether a coordinate's dimensions all place a point. There are three on the faces of a cube."""
        roles = {coordinate_role(dimension) for dimension in coordinate.sizes}
        return len(coordinate.sizes) <= 2 or (len(coordinate.sizes) == 3 and not roles & {"time", "level", "month"})

    def _from_pairs(self, pairs: Sequence[tuple[Entry, Entry]], entry: Entry, choose: bool = False) -> Places | None:
        """The places from the pair of coordinates that fits best. Equal fits must agree, unless `choose` is set."""
        fitting = [pair for pair in pairs if self._is_horizontal(pair[0]) and pair[0].along(entry.sizes)]

        def fit(pair: tuple[Entry, Entry]) -> tuple[int, int]:
            same_names = sum(name in entry.sizes for name in pair[0].dimensions)
            return len(pair[0].sizes), same_names

        best = [pair for pair in fitting if fit(pair) == max(map(fit, fitting))]
        if choose:
            best = best[:1]
        elif tracers := [pair for pair in best if pair[0].name in ("nav_lon", "glamt", "clon")]:
            best = tracers[:1]
        found = [(pair, places) for pair in best if (places := self._from_pair(*pair, entry))]
        if len({places.grid for _, places in found}) > 1:
            names = [f"{lon.name},{lat.name}" for (lon, lat), _ in found]
            raise InputError(
                f"{self._path} does not say whether {entry.name!r} lies at {' or at '.join(names)}. Add "
                f"{argument('coordinates', names[0])}, or for one field {argument('coordinates', 'FIELD=LON,LAT')}."
            )
        return found[0][1] if found else None

    def _from_pair(self, first: Entry, second: Entry, entry: Entry) -> Places | None:
        dimensions = first.along(entry.sizes) or ()
        if (key := (first.name, second.name, dimensions)) in self._known:
            return self._known[key]
        units, mapping = first.text("units"), grid_mapping(self._catalog, entry)
        is_x = (first.name.startswith("x") and not units) or quantity(units) == "length" or first.kind == "x"
        origin, planar = f"{first.name} and {second.name}", is_x and not _lon_lat.geographic_role(first)
        if planar:
            values = [first.values(), second.values().transpose([*map(second.dimensions.index, first.dimensions)])]
        else:
            values = _lon_lat.in_degrees(self._catalog, first, second)
        if planar and mapping is not None:
            with contextlib.suppress(ValueError):  # Without a usable projection, the grid stays a plane.
                values, planar = unproject(mapping, values[0], values[1], (units, second.text("units"))), False
        mesh = self._catalog.described.get(entry.text("mesh"))
        cells = _meshes.triangles(self._catalog, mesh, first.name, values[0].size)
        names = () if first.external else (first.name, second.name)
        self._known[key] = self._scattered(values, dimensions, origin, names, planar=planar, cells=cells)
        return self._known[key]

    def _scattered(
        self,
        values: Sequence[np.ndarray],
        dimensions: Sequence[str],
        origin: str,
        names: tuple[str, ...],
        *,
        planar: bool = False,
        cells: np.ndarray | None = None,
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
                f"{self._path}: the latitudes from {origin} reach {np.abs(north).max():g}. Correct their units "
                f"with {argument('units', 'NAME=UNITS')}, or name others with {argument('coordinates', 'LON,LAT')}."
            )
        given: dict[str, Any] = {"x": east, "y": north} if planar else {"lon": east, "lat": north.clip(-90, 90)}
        grid = None if planar or unknown.any() else _as_sphere(**given)
        if east.ndim == 3:
            grid = on_faces(Grid.unstructured(**{name: part.ravel() for name, part in given.items()}), east.shape)
        elif grid is None:
            grid = Grid.curvilinear(**given) if east.ndim == 2 else Grid.unstructured(**given, triangles=cells)
        axes = tuple(map(numbered_axis, dimensions, east.shape))
        return Places(grid, axes, origin, names, unknown if unknown.any() else None)

    def _projected(self, entry: Entry) -> Places | None:
        """The places that a `grid_mapping` gives the axes."""
        mapping = grid_mapping(self._catalog, entry)
        if mapping is None or len(entry.sizes) < 2:
            return None
        projection = mapping.text("grid_mapping_name")
        roles = {"x": "x", "y": "y"} | ({"lon": "x", "lat": "y"} if projection == "rotated_latitude_longitude" else {})
        axes: dict[str, Axis] = {}
        for role, axis in map(self._catalog.axis, entry.dimensions):
            role = role or {"rlon": "x", "rlat": "y"}.get(axis.dimension, "")
            coordinate = self._catalog.variables.get(axis.name)
            if role in roles and coordinate and coordinate.text("standard_name") not in ("longitude", "latitude"):
                axes[roles[role]] = axis
        if len(axes) < 2:
            return None
        x, y = axes["x"], axes["y"]
        if (key := (mapping.name, x.name, y.name)) not in self._known:
            try:
                east, north = np.meshgrid(*(self._catalog.variables[axis.name].values() for axis in (x, y)))
                values = unproject(mapping, east, north, (x.units, y.units))
            except ValueError as error:
                if self._catalog.axis(x.dimension)[0] == "lon":  # The rotated axes would be taken for the true ones.
                    raise InputError(f"{self._path}: {mapping.name!r} cannot be used, since {error}.") from None
                self._catalog.note(f"The projection {mapping.name!r} is not used, since {error}.")
                self._known[key] = None
                return None
            origin = f"{x.name} and {y.name} of the projection {projection or mapping.name}"
            self._known[key] = self._scattered(values, (y.dimension, x.dimension), origin, (x.name, y.name))
        return self._known[key]

    def _on_mesh(self, entry: Entry, mesh: Entry, part: str) -> Places | None:
        """The places of a UGRID mesh's nodes, edges or faces."""
        variables = self._catalog.variables

        def pair_of(part: str) -> Sequence[Entry]:
            listed = [variables[name] for name in mesh.text(f"{part}_coordinates").split() if name in variables]
            return next(iter(_lon_lat.pairs(listed)), listed[:2])

        if len(pair := pair_of(part)) == 2:
            return self._from_pair(pair[0], pair[1], entry) if pair[0].along(entry.sizes) else None
        nodes, table = pair_of("node"), _meshes.connectivity(self._catalog, mesh, part)
        if len(nodes) < 2 or table is None:
            return None
        fitting = [d for d, size in entry.sizes.items() if size == len(table[1]) and (d == table[0] or mesh.external)]
        if not fitting:
            return None
        if (key := (mesh.name, part, fitting[-1])) not in self._known:
            corners, planar = table[1], not _lon_lat.geographic_role(nodes[0])
            if corners.max() >= nodes[0].variable.size:
                raise InputError(f"{self._path}: a {part} of {mesh.name!r} has no such node. Correct its start_index.")
            if planar:
                values = [np.average(node.values()[corners], 1, corners >= 0) for node in nodes]
            else:
                vectors = unit_vectors(*_lon_lat.in_degrees(self._catalog, nodes[0], nodes[1]))
                values = lon_lat_of((vectors[:, corners] * (corners >= 0)).sum(-1))
            origin, names = f"the {part}s of {mesh.name}", () if nodes[0].external else tuple(n.name for n in nodes)
            self._known[key] = self._scattered(values, fitting[-1:], origin, names, planar=planar)
        return self._known[key]

    def _nemo_velocity(self, entry: Entry) -> Places | None:
        """The places of a velocity in NEMO's restarts, which give only those of the tracers."""
        point, variables = _NEMO_VELOCITIES.get(entry.name), self._catalog.variables
        if point is None or "nav_lon" not in variables:
            return None
        if all(f"g{name}{point}" in variables for name in ("lam", "phi")):
            return self._from_pairs([(variables[f"glam{point}"], variables[f"gphi{point}"])], entry)
        lon = variables["nav_lon"]
        if "nav_lat" not in variables or len(dimensions := lon.along(entry.sizes) or ()) != 2:
            return None
        if (key := ("nemo", point)) not in self._known:
            rows, columns = (np.arange(size) for size in lon.sizes.values())
            indices = (rows + 0.5, columns) if point == "v" else (rows, columns + 0.5)
            self._known[key] = self._between((lon, variables["nav_lat"]), indices, dimensions)
        return self._known[key]

    def _staggered(self, entry: Entry, bent: bool = False) -> Places | None:
        """The points of a B or a C grid, from those that the file does place. With `bent`, only if those bend."""
        dimensions = entry.dimensions[-2:]
        if (key := ("staggered", dimensions, bent)) in self._known or len(dimensions) < 2:
            return self._known.get(key)
        found = {pair: indices for pair in self._pairs if (indices := self._indices_among(pair[0], dimensions))}
        self._known[key] = None
        if found:  # Take the pair whose own points lie nearest.
            pair = min(found, key=lambda pair: round(sum(np.abs(x - np.rint(x)).mean() for x in found[pair]), 1))
            if not bent or _as_sphere(*_lon_lat.in_degrees(self._catalog, *pair)) is None:
                self._known[key] = self._between(pair, found[pair], dimensions)
        return self._known[key]

    def _indices_among(self, lon: Entry, dimensions: Sequence[str]) -> Sequence[np.ndarray] | None:
        """The fractional rows and columns of a table of longitudes at which two staggered dimensions lie."""
        placed, axis = lon.along(self._catalog.sizes), self._catalog.axis
        if placed is None or len(placed) != 2:
            return None
        with contextlib.suppress(InputError):
            rows, columns = (indices_along(axis(a)[1], axis(b)[1]) for a, b in zip(placed, dimensions, strict=True))
            return None if rows is None or columns is None else (rows, columns)

    def _between(
        self, pair: tuple[Entry, Entry], indices: Sequence[np.ndarray], dimensions: Sequence[str]
    ) -> Places | None:
        """The places at fractional rows and columns of a pair of longitudes and latitudes."""
        vectors = unit_vectors(*_lon_lat.in_degrees(self._catalog, *pair))
        values = lon_lat_of(at_indices(at_indices(vectors, indices[0], 1), indices[1], 2))
        return self._scattered(values, dimensions, f"halfway between {pair[0].name} and {pair[1].name}", ())
