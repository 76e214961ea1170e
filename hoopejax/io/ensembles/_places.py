"""Where a variable's horizontal points lie: on the Earth if the file says so, and else along its own axes."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ..._errors import InputError, listing
from ..._messages import argument
from ...geometry._grid import Grid
from .._cf_coordinates import coordinate_kind
from .._netcdf import text_attribute
from .._units import quantity
from . import _lon_lat
from ._catalog import Catalog, Entry
from ._description import Axis, Places, Reading
from ._layout import axis_values, find_axes, find_axis, is_geographic

_SAME_PLACE = 1e-5  # Degrees: about a metre.


def for_field(entries: Sequence[str], name: str) -> list[str]:
    """Of arguments that may start with `FIELD=`, those that name a field, or if there are none those that name none."""
    parts = [text.rpartition("=") for text in entries]
    return [value for field, _, value in parts if field == name] or [value for field, _, value in parts if not field]


def _counting_axes(sizes: Mapping[str, int]) -> tuple[Axis, ...]:
    return tuple(Axis(dimension, "", np.arange(size, dtype=float)) for dimension, size in sizes.items())


def _as_sphere(lon: np.ndarray, lat: np.ndarray) -> Grid | None:
    """The rectilinear grid that tables of longitudes and latitudes spell out, if they do."""
    if lon.ndim != 2 or max(np.ptp(lon, axis=0).max(), np.ptp(lat, axis=1).max()) > _SAME_PLACE:
        return None
    distinct = len(np.unique(lon[0])) == lon.shape[1] and len(np.unique(lat[:, 0])) == lat.shape[0]
    return Grid.sphere(lon=lon[0], lat=lat[:, 0]) if distinct else None


class PlaceFinder:
    """Finds the places of one variable after another. Those that share their places get the same object."""

    def __init__(self, catalog: Catalog, reading: Reading) -> None:
        self._catalog, self._reading, self._path = catalog, reading, catalog.path
        self._pairs = _lon_lat.pairs(catalog.variables.values())
        self._known: dict[Any, Places | None] = {}
        self._axes: dict[str, tuple[str | None, Axis]] = {}
        self._own_axes = reading.own_axes
        for text in reading.coordinates:
            self._own_axes |= self._names_axes(*self._named_pair(text.rpartition("=")[2]))

    def axis(self, dimension: str) -> tuple[str | None, Axis]:
        """A dimension's role and coordinates."""
        if dimension not in self._axes:
            self._axes[dimension] = find_axis(self._path, self._catalog, dimension)  # pyright: ignore
        return self._axes[dimension]

    def stated(self, entry: Entry) -> Places | None:
        """The places that the user, the metadata or a model's conventions give a variable, if any do."""
        sizes, catalog = entry.sizes, self._catalog
        if not sizes or self._own_axes:
            return None
        for text in for_field(self._reading.coordinates, entry.name):
            first, second = self._named_pair(text)
            if first.sizes != second.sizes and {*first.sizes, *second.sizes} <= set(sizes):
                return self._rectilinear(entry, trusted=True)
            if first.along(sizes):
                return self._from_pair(first, second, entry)
        mesh = catalog.variables.get(entry.text("mesh"))
        found = self._on_mesh(entry, mesh) if mesh else None
        found = found or self._from_pairs(_lon_lat.pairs(catalog.listed(entry)), entry, choose=True)
        found = found or self._projected(entry)
        found = found or self._from_pairs([pair for pair in self._pairs if not pair[0].external], entry)
        found = found or self._from_pairs([pair for pair in self._pairs if pair[0].external], entry)
        return found or self._rectilinear(entry) or self._staggered(entry)

    def along_own_axes(self, entry: Entry) -> Places:
        """The line, ring or plane that a variable's dimensions span."""
        listed = entry.text("coordinates").split()
        absent = [name for name in listed if _lon_lat.role_by_name(name) and name not in self._catalog.variables]
        if not self._own_axes and (absent or entry.text("CDI_grid_type") == "unstructured"):
            with contextlib.suppress(InputError):
                if all(self.axis(d)[1].name and not self.axis(d)[1].counts for d in entry.dimensions[-2:]):
                    return self._flat(entry)
            raise InputError(
                f"{self._path} lacks the longitudes and latitudes of {entry.name!r}"
                f"{f' ({listing(absent)})' if absent else ''}. Name the file that has them with "
                f"{argument('grid_file', 'FILE')}."
            )
        return self._flat(entry)

    def beside(self, entry: Entry, main: Places) -> Places | None:
        """A variable's places on the plane of `main`, where it may be staggered by coordinates of its own."""
        if set(main.sizes) <= set(entry.sizes):
            return main
        if len(main.axes) < 2 or len(entry.sizes) < 2 or main.grid.kind == "sphere" or main.grid.places:
            return None
        with contextlib.suppress(InputError):
            other = self._flat(entry)
            if len(other.axes) == 2 and all(
                a.dimension == b.dimension
                or (a.name and b.name and a.units == b.units and self.axis(b.dimension)[0] == role)
                for a, b, role in zip(main.axes, other.axes, "yx", strict=True)
            ):
                return other
        return None

    def _named_pair(self, text: str) -> tuple[Entry, Entry]:
        names, typed = [name.strip() for name in text.split(",")], argument("coordinates", text)
        if len(names) != 2:
            raise InputError(f"{typed}: give two variables, as LON,LAT.")
        first, second = (self._catalog.named(name, typed) for name in names)
        if first.sizes != second.sizes and (len(first.sizes), len(second.sizes)) != (1, 1):
            raise InputError(f"{typed}: the two have different dimensions. Name the coordinates of one grid.")
        return (second, first) if _lon_lat.geographic_role(first) == "lat" else (first, second)

    @staticmethod
    def _names_axes(first: Entry, second: Entry) -> bool:
        return first.sizes != second.sizes and _lon_lat.geographic_role(first) is None

    def _flat(self, entry: Entry) -> Places:
        period, rounds = self._reading.period, self._rounds(entry)
        if rounds is not None:
            return rounds
        found = find_axes(self._path, self._catalog, entry.dimensions)  # pyright: ignore[reportArgumentType]
        axes = {role: axis for role, axis in found.items() if role != "level"}
        key = ("axes", *(axis.dimension for axis in axes.values()))
        if (known := self._known.get(key)) is not None:
            return known
        values: dict[str, Any] = {role: axis.values for role, axis in axes.items()}
        if "lon" in axes:  # The user has named axes that are only called so.
            values = {"x": values["lon"], "y": values["lat"]}
        elif any(is_geographic(axis) for axis in axes.values()):
            self._catalog.note(
                f"{self._path} is not on a longitude-latitude grid, so {argument('radius')} is in degrees, not km."
            )
        try:
            if period is not None and len(axes) == 1:
                grid = Grid.ring(values["x"], period=period)
            else:
                grid = (Grid.plane if len(axes) == 2 else Grid.line)(**values)
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None
        for axis in axes.values():
            if not axis.name:
                self._catalog.note(f"{axis.dimension!r} has no coordinates, so its points count from 0.")
            elif period is None and "unit circle" in self._catalog.variables[axis.name].text("long_name"):
                self._catalog.note(f"{axis.name!r} is taken as a line. To close it, add {argument('period', 1)}.")
        names = tuple(axis.name for axis in axes.values() if axis.name)
        self._known[key] = places = Places(grid, tuple(axes.values()), "the axes", names)
        return places

    def _rounds(self, entry: Entry) -> Places | None:
        """A ring whose coordinate goes round several times, because each variable holds several fields in turn."""
        coordinate = self._catalog.variables.get(entry.dimensions[0])
        if len(entry.sizes) != 1 or coordinate is None or coordinate.sizes != entry.sizes:
            return None
        x, period = axis_values(coordinate), self._reading.period  # pyright: ignore[reportArgumentType]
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
                f"{self._path}: {cause}. If they lie on a ring, and the first is the one that is observed, add "
                f"{argument('period', int(length) if length.is_integer() else length)}."
            )
        self._catalog.note(f"{cause}. All are analysed, and observations are compared with the first.")
        grid = Grid("ring", {"point": len(x)}, period, places={"x": x})
        axis = Axis(coordinate.name, coordinate.name, x, coordinate.text("units"))
        return Places(grid, (axis,), "the axes", (coordinate.name,))

    def _rectilinear(self, entry: Entry, trusted: bool = False) -> Places | None:
        axes: dict[str, Axis] = {}
        for dimension in entry.dimensions:
            with contextlib.suppress(InputError):  # It is raised again if the dimension turns out to matter.
                role, axis = self.axis(dimension)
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
        numbered = lon.counts and lat.counts and "1" in (lon.units, lat.units)
        if not trusted and (numbered or _lon_lat.is_nominal(self._catalog, axes)):
            raise InputError(
                f"{self._path}: {lon.name!r} and {lat.name!r} seem only to label a grid that bends. Name the file "
                f"with the true longitudes and latitudes with {argument('grid_file', 'FILE')}, or, if these are "
                f"true, add {argument('coordinates', f'{lon.name},{lat.name}')}."
            )
        if (key := ("sphere", lon.name, lat.name)) not in self._known:
            try:
                grid = Grid.sphere(lon=lon.values, lat=lat.values)
            except InputError as error:
                raise InputError(f"{self._path}: {error}") from None
            self._known[key] = Places(grid, (lat, lon), f"{lon.name} and {lat.name}", (lon.name, lat.name))
        return self._known[key]

    def _from_pairs(self, pairs: Sequence[tuple[Entry, Entry]], entry: Entry, choose: bool = False) -> Places | None:
        """The places that one of several pairs gives. Unless we may `choose`, those that fit must agree."""
        fitting = [pair for pair in pairs if len(pair[0].sizes) <= 2 and pair[0].along(entry.sizes)]

        def fit(pair: tuple[Entry, Entry]) -> tuple[int, int]:
            same_names = sum(name in entry.sizes for name in pair[0].dimensions)
            return len(pair[0].sizes), same_names

        best = [pair for pair in fitting if fit(pair) == max(map(fit, fitting))]
        if choose:  # Of the listed pairs, one that is not listed in vain.
            best = best[:1]
        elif tracers := [pair for pair in best if pair[0].name in ("nav_lon", "glamt")]:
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
        units, mapping = first.text("units"), _lon_lat.grid_mapping(self._catalog, entry)
        origin, planar = f"{first.name} and {second.name}", False
        if _lon_lat.geographic_role(first) or not (quantity(units) == "length" or coordinate_kind(first) == "x"):  # pyright: ignore
            values = _lon_lat.in_degrees(self._catalog, first, second)
        else:
            values, planar = [first.values(), second.values()], True
            with contextlib.suppress(ValueError):
                if mapping is not None:
                    values, planar = _lon_lat.unproject(mapping, values[0], values[1], units), False
        mesh = self._catalog.variables.get(entry.text("mesh"))
        cells = _lon_lat.triangles(self._catalog, mesh, first.name, values[0].size)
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
            nearest: Any = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
            east, north = east[tuple(nearest)], north[tuple(nearest)]
        if not planar and np.abs(north).max() > 90.001:
            raise InputError(
                f"{self._path}: the latitudes from {origin} reach {np.abs(north).max():g}. Correct their units "
                f"with {argument('units', 'NAME=UNITS')}, or name others with {argument('coordinates', 'LON,LAT')}."
            )
        given: dict[str, Any] = {"x": east, "y": north} if planar else {"lon": east, "lat": north.clip(-90, 90)}
        grid = None if planar or unknown.any() else _as_sphere(**given)
        if grid is None:
            grid = Grid.curvilinear(**given) if east.ndim == 2 else Grid.unstructured(**given, triangles=cells)
        axes = _counting_axes(dict(zip(dimensions, east.shape, strict=True)))
        return Places(grid, axes, origin, names, unknown if unknown.any() else None)

    def _projected(self, entry: Entry) -> Places | None:
        """The places that a `grid_mapping` gives the axes."""
        mapping = _lon_lat.grid_mapping(self._catalog, entry)
        if mapping is None or len(entry.sizes) < 2:
            return None
        projection = text_attribute(mapping, "grid_mapping_name")
        roles = {"x": "x", "y": "y"} | ({"lon": "x", "lat": "y"} if projection == "rotated_latitude_longitude" else {})
        axes: dict[str, Axis] = {}
        for role, axis in map(self.axis, entry.dimensions):
            role = role or {"rlon": "x", "rlat": "y"}.get(axis.dimension, "")
            coordinate = self._catalog.variables.get(axis.name)
            if role in roles and coordinate and coordinate.text("standard_name") not in ("longitude", "latitude"):
                axes[roles[role]] = axis
        if len(axes) < 2:
            return None
        x, y = axes["x"], axes["y"]
        if (key := (mapping.name, x.name, y.name)) not in self._known:
            try:
                values = _lon_lat.unproject(mapping, *np.meshgrid(x.values, y.values), x.units)
            except ValueError as error:
                self._catalog.note(f"The projection {mapping.name!r} is not used, since {error}.")
                values = None
            origin = f"{x.name} and {y.name} of the projection {projection or mapping.name}"
            self._known[key] = values and self._scattered(values, (y.dimension, x.dimension), origin, (x.name, y.name))
        return self._known[key]

    def _on_mesh(self, entry: Entry, mesh: Entry) -> Places | None:
        """The places of a UGRID mesh's nodes, edges or faces."""
        part, variables = entry.text("location") or "node", self._catalog.variables

        def pair_of(part: str) -> Sequence[Entry]:
            listed = [variables[name] for name in mesh.text(f"{part}_coordinates").split() if name in variables]
            return next(iter(_lon_lat.pairs(listed)), listed[:2])

        if len(own := pair_of(part)) == 2:
            return self._from_pair(own[0], own[1], entry) if own[0].along(entry.sizes) else None
        nodes, table = pair_of("node"), _lon_lat.connectivity(self._catalog, mesh, part)
        if len(nodes) < 2 or table is None or entry.sizes.get(table[0]) != len(table[1]):
            return None
        if (key := (mesh.name, part)) not in self._known:
            corners, planar = table[1], not _lon_lat.geographic_role(nodes[0])
            if corners.max() >= nodes[0].variable.size:
                raise InputError(f"{self._path}: a {part} of {mesh.name!r} has no such node. Correct its start_index.")
            if planar:
                values = [np.average(node.values()[corners], 1, corners >= 0) for node in nodes]
            else:
                values = _lon_lat.centres(*_lon_lat.in_degrees(self._catalog, *nodes), corners)
            origin, names = f"the {part}s of {mesh.name}", () if nodes[0].external else tuple(n.name for n in nodes)
            self._known[key] = self._scattered(values, [table[0]], origin, names, planar=planar)
        return self._known[key]

    def _staggered(self, entry: Entry) -> Places | None:
        """WRF's points of U or V, in a file that has only those of the cells' centres."""
        dimensions = entry.dimensions[-2:]
        shifted = [index for index, dimension in enumerate(dimensions) if dimension.endswith("_stag")]
        centred = tuple(dimension.removesuffix("_stag") for dimension in dimensions)
        pair = next((pair for pair in self._pairs if pair[0].dimensions == centred), None)
        if len(shifted) != 1 or pair is None:
            return None
        if (key := ("staggered", dimensions)) not in self._known:
            values = _lon_lat.between_points(*_lon_lat.in_degrees(self._catalog, *pair), shifted[0])
            fits = values[0].shape == tuple(entry.sizes[dimension] for dimension in dimensions)
            origin = f"halfway between {pair[0].name} and {pair[1].name}"
            self._known[key] = self._scattered(values, dimensions, origin, ()) if fits else None
        return self._known[key]
