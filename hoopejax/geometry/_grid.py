"""The places of a field's values on a line, a ring, a plane or a sphere, with or without levels."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Leaf, array_module, check_range, count, digest, safe_sqrt
from .._errors import InputError
from .._xla import dot

EARTH_RADIUS_KM = 6371.0

Tile = tuple[slice, ...]
"""A part of a grid: a slice of each horizontal axis."""


class Static:
    """An object that is a constant under `jit`. It is compared by content, so equal ones share a compilation."""

    _fingerprint: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and other._fingerprint == self._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)


def _axis(values: Any, name: str) -> np.ndarray:
    if np.ndim(values) == 0:
        return np.arange(count(values, f"{name}, as a number of points,"), dtype=float)
    axis = np.array(check_range(np.asarray(values), name), float)
    if axis.ndim != 1 or axis.size == 0 or len(np.unique(axis)) < axis.size:
        raise InputError(f"{name} must be a list of distinct coordinates, or a number of points.")
    axis.flags.writeable = False
    return axis


def _period(axis: np.ndarray, period: float, name: str, along: str) -> float:
    period = float(check_range(period, name, above=0))
    if np.ptp(axis) >= period:
        raise InputError(f"{name} is {period:g}, but {along} spans {np.ptp(axis):g}. Give a longer period.")
    return period


@jax.tree_util.register_static
class Grid(Static):
    """Where the values of a field lie.

    Make one with `line`, `ring`, `plane`, `sphere`, `curvilinear` or `unstructured`. A field's last axes have
    the grid's `shape`. One with a value at every level has the levels just before them. Coordinates may be
    unevenly spaced and in any order.

    Attributes:
        kind: What the points lie on: "line", "ring", "plane" or "sphere".
        axes: The horizontal coordinates by name, in the order of a field's axes. If there are `places`, these
            only count the points.
        places: Each point's coordinates by name, in a field's shape, or None if the axes give them.
        triangles: The corners of an unstructured grid's cells, if they were given.
        period: The length after which x or the longitude repeats, or None.
        y_period: The same for y.
        levels: The vertical coordinate, in which distances are measured and values interpolated, or None.
        surface: The index of the level at which fields and observations without a level lie.
    """

    places: dict[str, np.ndarray] | None = None
    triangles: np.ndarray | None = None
    y_period: float | None = None

    def __init__(
        self,
        kind: str,
        axes: dict[str, Any],
        period: float | None,
        levels: Any = None,
        surface: int = -1,
        *,
        y_period: float | None = None,
        places: dict[str, np.ndarray] | None = None,
        triangles: np.ndarray | None = None,
    ) -> None:
        self.kind = kind
        self.axes = {name: _axis(values, name) for name, values in axes.items()}
        self.period, self.y_period, self.places, self.triangles = period, y_period, places, triangles
        self.levels = None if levels is None else _axis(levels, "levels")
        depth = 1 if self.levels is None else len(self.levels)
        if not -depth <= surface < depth:
            raise InputError(f"surface is level {surface}, but the grid has {depth} levels.")
        self.surface = surface % depth
        # Stored jobs are recognised by this digest, so a part that a grid lacks must leave it as it is.
        optional = [part for part in (y_period, *(places or {}).values(), triangles) if part is not None]
        self._fingerprint = digest(kind, *self.axes.values(), period, self.levels, self.surface, *optional)

    @classmethod
    def line(cls, x: int | ArrayLike, *, levels: ArrayLike | None = None, surface: int = -1) -> Self:
        """Points at `x`, or at 0 to `x - 1` if it is a number."""
        return cls("line", {"x": x}, None, levels, surface)

    @classmethod
    def ring(
        cls,
        x: int | ArrayLike,
        *,
        period: float | None = None,
        levels: ArrayLike | None = None,
        surface: int = -1,
    ) -> Self:
        """A line that closes after `period`, by default the number of points."""
        axis = _axis(x, "x")
        period = _period(axis, len(axis) if period is None else period, "period", "x")
        return cls("ring", {"x": axis}, period, levels, surface)

    @classmethod
    def plane(
        cls,
        *,
        x: int | ArrayLike,
        y: int | ArrayLike,
        x_period: float | None = None,
        y_period: float | None = None,
        levels: ArrayLike | None = None,
        surface: int = -1,
    ) -> Self:
        """A rectangle. Fields have the shape (y, x).

        It closes on itself along x after `x_period`, and along y after `y_period`. One period makes a channel,
        and both make a doubly periodic plane.
        """
        axes = {"y": _axis(y, "y"), "x": _axis(x, "x")}
        x_period = None if x_period is None else _period(axes["x"], x_period, "x_period", "x")
        y_period = None if y_period is None else _period(axes["y"], y_period, "y_period", "y")
        return cls("plane", axes, x_period, levels, surface, y_period=y_period)

    @classmethod
    def sphere(cls, *, lon: ArrayLike, lat: ArrayLike, levels: ArrayLike | None = None, surface: int = -1) -> Self:
        """All or part of the Earth, in degrees. Fields have the shape (lat, lon), and distances are in km."""
        lat = check_range(np.asarray(lat), "lat", least=-90, most=90)
        return cls("sphere", {"lat": lat, "lon": lon}, 360.0, levels, surface)

    @classmethod
    def curvilinear(
        cls,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        levels: ArrayLike | None = None,
        surface: int = -1,
    ) -> "Grid":
        """Rows and columns that bend, as on a map projection or a tripolar grid.

        Give `lon` and `lat` in degrees, for distances in km, or `x` and `y` on a plane. Each has a field's
        shape (rows, columns). Values are interpolated bilinearly within a cell. Where the grid's edges meet,
        round the globe or along a fold, they are joined. Points may repeat, as those of a halo do.
        """
        return scattered_grid({"lat": lat, "lon": lon, "y": y, "x": x}, 2, levels, surface)

    @classmethod
    def unstructured(
        cls,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        triangles: ArrayLike | None = None,
        levels: ArrayLike | None = None,
        surface: int = -1,
    ) -> "Grid":
        """Points in any order. Fields have the shape (points,).

        Give `lon` and `lat` in degrees, for distances in km, or `x` and `y` on a plane. Values are interpolated
        linearly within `triangles`, of the shape (cells, 3), which count the points from 0. The default is
        Delaunay's triangles, without those that bridge a gap of several cells, such as a continent.
        """
        return scattered_grid({"lat": lat, "lon": lon, "y": y, "x": x}, 1, levels, surface, triangles)

    def __repr__(self) -> str:
        levels = "" if self.levels is None else f", {len(self.levels)} levels"
        return f"Grid({self.kind}, shape {self.shape}{levels})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The horizontal shape of a field."""
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """The coordinates that give a place: lat and lon, y and x, or x."""
        return tuple(self.places or self.axes)

    @property
    def space(self) -> int:
        """How many numbers make one of its `positions`."""
        return 3 if self.kind == "sphere" else len(self.coordinate_names)

    @property
    def periods(self) -> tuple[float, ...] | None:
        """On a line or a plane that closes, the period of each coordinate, or 0 where it is open. Else None."""
        if self.kind == "sphere" or not (self.period or self.y_period):
            return None
        return (self.y_period or 0.0, self.period or 0.0)[-len(self.coordinate_names) :]

    @property
    def surface_only(self) -> "Grid":
        """A grid of one point that measures distances as this one does."""
        period = 360.0 if self.kind == "sphere" else self.period
        return Grid(self.kind, dict.fromkeys(self.coordinate_names, 1), period, y_period=self.y_period)


def scattered_grid(
    given: dict[str, Any], rank: int, levels: Any = None, surface: int = -1, triangles: Any = None
) -> Grid:
    """A grid from each point's lat and lon, or y and x. These have `rank` axes, which is 3 on the faces of a cube."""
    places = {name: values for name, values in given.items() if values is not None}
    if list(places) not in (["lat", "lon"], ["y", "x"]):
        raise InputError("Give the points' lon and lat, or their x and y.")
    for name, values in places.items():
        limits = {"least": -90, "most": 90} if name == "lat" else {}
        places[name] = np.array(check_range(np.asanyarray(values), name, **limits), float)
        places[name].flags.writeable = False
    first, second = places.values()
    if first.shape != second.shape or first.ndim != rank or not first.size:
        raise InputError(
            f"{' and '.join(reversed(places))} must be {rank}-dimensional arrays of one shape, with a value for each "
            f"point, but have the shapes {second.shape} and {first.shape}."
        )
    corners = None if triangles is None else np.array(triangles)
    if corners is not None and not (
        corners.dtype.kind in "iu" and corners.shape[1:] == (3,) and ((corners >= 0) & (corners < first.size)).all()
    ):
        raise InputError(f"triangles must have the shape (cells, 3), and hold integers from 0 to {first.size - 1}.")
    names = ["point"] if rank == 1 else ["face", "row", "column"][-rank:]
    axes = dict(zip(names, first.shape, strict=True))
    return Grid("sphere" if "lon" in places else "plane", axes, None, levels, surface, places=places, triangles=corners)


def with_levels(grid: Grid, levels: Any, surface: int) -> Grid:
    """A grid's horizontal points, at these levels."""
    scattered = {"places": grid.places, "triangles": grid.triangles}
    return Grid(grid.kind, grid.axes, grid.period, levels, surface, y_period=grid.y_period, **scattered)


def unit_vectors(lon: Any, lat: Any) -> Float[Any, "3 *points"]:
    """Longitudes and latitudes in degrees, as points of the unit sphere."""
    xp = array_module(lon, lat)
    lon, lat = xp.radians(lon), xp.radians(lat)
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)])


def lon_lat_of(vectors: Float[np.ndarray, "3 *points"]) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `unit_vectors`, for vectors of any length. Longitudes are from -180° to 180°."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def positions(grid: Grid, coordinates: dict[str, Any]) -> Float[Leaf, "space *points"]:
    """Places in the Cartesian form that `distance` takes: unit vectors on a sphere, else offsets on the axes."""
    if set(coordinates) != set(grid.coordinate_names):
        raise InputError(
            f"A {grid.kind} needs the coordinates {' and '.join(reversed(grid.coordinate_names))}, "
            f"but the observations give {' and '.join(coordinates) or 'none'}."
        )
    if grid.kind == "sphere":
        return unit_vectors(coordinates["lon"], coordinates["lat"])
    offsets = [coordinates[name] - own.min() for name, own in (grid.places or grid.axes).items()]
    if grid.periods:
        # The second remainder catches a tiny negative offset, which the first rounds up to the period.
        offsets = [x % period % period if period else x for x, period in zip(offsets, grid.periods, strict=True)]
    return array_module(offsets).stack(offsets)


def point_coordinates(grid: Grid, tile: Tile | None = None) -> dict[str, Float[np.ndarray, " points"]]:
    """The coordinates of the grid's own horizontal points, or of a tile's, in the order of a flattened field."""
    tile = tile or (slice(None),) * len(grid.shape)
    if grid.places is not None:
        return {name: values[tile].ravel() for name, values in grid.places.items()}
    mesh = np.meshgrid(*(axis[part] for axis, part in zip(grid.axes.values(), tile, strict=True)), indexing="ij")
    return {name: values.ravel() for name, values in zip(grid.axes, mesh, strict=True)}


def point_positions(grid: Grid, tile: Tile | None = None) -> Float[np.ndarray, "space points"]:
    """`positions` of `point_coordinates`."""
    return np.asarray(positions(grid, point_coordinates(grid, tile)))


def distance(
    grid: Grid, first: Float[Array, "space *#shape"], second: Float[Array, "space *#shape"]
) -> Float[Array, "*shape"]:
    """The shortest way between `positions`: across the edges that are joined, or along a great circle.

    A position may have one more number, that of its region. Two that lie in different regions are out of all reach.
    """
    if max(len(first), len(second)) > grid.space:
        way = distance(grid, first[: grid.space], second[: grid.space])
        return way if len(first) != len(second) else jnp.where(first[-1] == second[-1], way, jnp.finfo(way.dtype).max)

    def length(vectors: Array) -> Array:
        return jnp.abs(vectors[0]) if len(vectors) == 1 else safe_sqrt(dot(vectors, vectors))

    if grid.kind == "sphere":
        return 2 * EARTH_RADIUS_KM * jnp.arctan2(length(first - second), length(first + second))
    if grid.periods is None:
        return length(first - second)
    apart = zip(jnp.abs(first - second), grid.periods, strict=True)
    shortest = [jnp.minimum(way, period - way) if period else way for way, period in apart]
    return shortest[0] if len(shortest) == 1 else length(jnp.stack(shortest))
