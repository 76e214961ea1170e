"""A rectilinear grid on a line, a ring, a plane or a sphere, with or without levels."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Leaf, check_range, count, digest, safe_sqrt
from .._errors import InputError
from .._xla import dot

EARTH_RADIUS_KM = 6371.0


class Static:
    """Known when a function is traced, and compared by content, so that equal objects share a compilation."""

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


@jax.tree_util.register_static
class Grid(Static):
    """Where the values of a field lie. Make one with `line`, `ring`, `plane` or `sphere`.

    A field's last axes have the grid's `shape`. One with a value at every level has the levels just before
    them. Coordinates may be unevenly spaced and in any order.

    Attributes:
        kind: "line", "ring", "plane" or "sphere".
        axes: The horizontal coordinates by name, in the order of a field's axes.
        period: The length after which the last axis repeats, or None.
        levels: The vertical coordinate, in which distances are measured and values interpolated, or None.
        surface: The index of the level at which fields and observations without a level lie.
    """

    def __init__(
        self, kind: str, axes: dict[str, Any], period: float | None, levels: Any = None, surface: int = -1
    ) -> None:
        self.kind = kind
        self.axes = {name: _axis(values, name) for name, values in axes.items()}
        self.period = period
        self.levels = None if levels is None else _axis(levels, "levels")
        depth = 1 if self.levels is None else len(self.levels)
        if not -depth <= surface < depth:
            raise InputError(f"surface is level {surface}, but the grid has {depth} levels.")
        self.surface = surface % depth
        self._fingerprint = digest(kind, *self.axes.values(), period, self.levels, self.surface)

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
        period = float(check_range(len(axis) if period is None else period, "period", above=0))
        if np.ptp(axis) >= period:
            raise InputError(f"period is {period:g}, but x spans {np.ptp(axis):g}. Give a longer period.")
        return cls("ring", {"x": axis}, period, levels, surface)

    @classmethod
    def plane(
        cls, *, x: int | ArrayLike, y: int | ArrayLike, levels: ArrayLike | None = None, surface: int = -1
    ) -> Self:
        """A rectangle. Fields have the shape (y, x)."""
        return cls("plane", {"y": y, "x": x}, None, levels, surface)

    @classmethod
    def sphere(cls, *, lon: ArrayLike, lat: ArrayLike, levels: ArrayLike | None = None, surface: int = -1) -> Self:
        """All or part of the Earth, in degrees. Fields have the shape (lat, lon), and distances are in km."""
        lat = check_range(np.asarray(lat), "lat", least=-90, most=90)
        return cls("sphere", {"lat": lat, "lon": lon}, 360.0, levels, surface)

    def __repr__(self) -> str:
        levels = "" if self.levels is None else f", {len(self.levels)} levels"
        return f"Grid({self.kind}, shape {self.shape}{levels})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The horizontal shape of a field."""
        return tuple(len(axis) for axis in self.axes.values())


def positions(grid: Grid, coordinates: dict[str, Any]) -> Float[Leaf, "space *points"]:
    """Places in the Cartesian form that `distance` takes: unit vectors on a sphere, else offsets on the axes."""
    if set(coordinates) != set(grid.axes):
        raise InputError(
            f"A {grid.kind} needs the coordinates {' and '.join(reversed(grid.axes))}, "
            f"but the observations give {' and '.join(coordinates) or 'none'}."
        )
    xp = jnp if any(isinstance(values, jax.Array) for values in coordinates.values()) else np
    if grid.kind == "sphere":
        lon, lat = xp.radians(coordinates["lon"]), xp.radians(coordinates["lat"])
        return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)])
    offsets = xp.stack([coordinates[name] - axis.min() for name, axis in grid.axes.items()])
    # The second remainder catches a tiny negative offset, which the first rounds up to the period.
    return offsets if grid.period is None else offsets % grid.period % grid.period


def point_positions(grid: Grid) -> Float[np.ndarray, "space points"]:
    """`positions` of the grid's own horizontal points, in the order of a flattened field."""
    mesh = np.meshgrid(*grid.axes.values(), indexing="ij")
    return np.asarray(positions(grid, {name: x.ravel() for name, x in zip(grid.axes, mesh, strict=True)}))


def distance(
    grid: Grid, first: Float[Array, "space *#shape"], second: Float[Array, "space *#shape"]
) -> Float[Array, "*shape"]:
    """The shortest way between `positions`: around a ring, or along a great circle."""

    def length(vectors: Array) -> Array:
        return jnp.abs(vectors[0]) if len(vectors) == 1 else safe_sqrt(dot(vectors, vectors))

    straight = length(first - second)
    if grid.kind == "sphere":
        return 2 * EARTH_RADIUS_KM * jnp.arctan2(straight, length(first + second))
    return straight if grid.period is None else jnp.minimum(straight, grid.period - straight)
