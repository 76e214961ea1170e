"""Linear interpolation weights on a grid: along its axes, or within the cell around a place.

Points are `positions`, one to a row. On a sphere a cell's edges are great circles, so the date line and the
poles are places like any other.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from .._arrays import array_module, is_traced
from ._grid import Grid, point_positions, positions

_BEYOND_EDGE = 0.01  # A place this share of a cell outside it still counts, since real edges may be curved.
_ROUNDING = 1e-6  # The relative error of a coordinate that was stored in float32.
_WIDEST_SEAM = 2.1  # In cells. A polar cap is two cells across if the last row lies one from the pole.
_WIDEST_GAP = 2.2  # A triangle this much larger than its neighbours bridges a gap in the grid.
_CANDIDATES = (4, 32, 512)  # Long thin cells may hold a place that lies nearer to the centres of many others.
_PAIRS_AT_ONCE = 2**18


class Stencil(NamedTuple):
    """The value at a place is the sum of `weights` times the flattened field at `indices`."""

    indices: Int[ArrayLike, "corners places"]
    weights: Float[ArrayLike, "corners places"]
    inside: Bool[ArrayLike, " places"]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _quadrilaterals(index: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, "cells 4"]:
    return np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], -1).reshape(-1, 4)


def _seams(points: np.ndarray, index: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, "cells 4"]:
    """The cells between edges that meet: two opposite ones, or the halves of one that folds or rings a pole."""
    seams = [np.empty((0, 4), index.dtype)]
    for rows in (index, index[::-1], index.T, index.T[::-1]):
        if min(rows.shape) < 4:
            continue
        edge = rows[-1]
        spacing = _length(points[edge] - points[rows[-2]])
        folds = [np.roll(edge[::-1], shift) for shift in (0, 1, -1)]
        for other in (rows[0], min(folds, key=lambda fold: _length(points[fold] - points[edge]).sum())):
            near = _length(points[other] - points[edge]) <= _WIDEST_SEAM * spacing
            if near.mean() > 0.75:
                joined = _quadrilaterals(np.stack([np.r_[edge, edge[0]], np.r_[other, other[0]]]))
                along = _length(points[np.roll(edge, -1)] - points[edge])
                seams.append(joined[near & np.roll(near, -1) & (along <= _WIDEST_SEAM * np.roll(along, 1))])
    return np.concatenate(seams)


def _tangents(places: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3 2"]:
    """Two perpendicular unit vectors along the sphere at each place."""
    first = np.cross(places, np.eye(3)[np.abs(places).argmin(1)])
    first /= _length(first)[:, None]
    return np.stack([first, np.cross(places, first)], -1)


def _delaunay(points: np.ndarray) -> Int[np.ndarray, "cells 3"]:
    """Delaunay's triangles. A region of a sphere is projected stereographically, which keeps circles."""
    if points.shape[1] == 2:
        return Delaunay(points - points.mean(0)).simplices
    centre = points.mean(0)
    if _length(centre) < 0.1 or (points @ centre).min() < 0:
        hull = ConvexHull(points)
        return hull.simplices[hull.equations[:, 3] < 0]
    centre /= _length(centre)
    return Delaunay(points @ _tangents(centre[None])[0] / (1 + points @ centre)[:, None]).simplices


def _triangles(points: np.ndarray) -> Int[np.ndarray, "cells 3"]:
    """Delaunay's triangles, without those that bridge a bay or a hole in the grid."""
    try:
        triangles = _delaunay(points)
    except QhullError:  # The points are too few, or lie on one line.
        return np.empty((0, 3), int)
    longest = np.max([_length(points[triangles[:, k]] - points[triangles[:, k - 1]]) for k in range(3)], 0)
    smallest = np.full(len(points), np.inf)
    np.minimum.at(smallest, triangles.ravel(), longest.repeat(3))
    tree: Any = KDTree(points)
    size = np.maximum(smallest, tree.query(points, k=[min(6, len(points))])[0][:, 0])
    return triangles[longest <= _WIDEST_GAP * size[triangles].max(1)]


def _barycentric(corners: Float[np.ndarray, "n 3 2"]) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the origin in triangles, and the share of a cell by which it lies outside."""
    areas = _cross(np.roll(corners, -1, 1), np.roll(corners, -2, 1))
    weights = areas / areas.sum(1, keepdims=True)
    inner = weights.clip(0)
    return inner / inner.sum(1, keepdims=True), -weights.min(1)


def _bilinear(corners: Float[np.ndarray, "n 4 2"]) -> tuple[np.ndarray, np.ndarray]:
    """`_barycentric` for quadrilaterals. `start + s along + t (across + s twist) = 0` is a quadratic in s."""
    start, along, across = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    twist = corners[:, 3] - corners[:, 2] - along
    a, b, c = _cross(along, twist), _cross(start, twist) + _cross(along, across), _cross(start, across)
    q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
    s = np.stack([c / q, q / a])
    side = across + s[..., None] * twist
    t = -((start + s[..., None] * along) * side).sum(-1) / (side**2).sum(-1)
    beyond = np.nan_to_num(np.maximum(np.abs(s - 0.5), np.abs(t - 0.5)) - 0.5, nan=np.inf)
    root = beyond.argmin(0), np.arange(len(corners))
    s, t = s[root].clip(0, 1), t[root].clip(0, 1)
    return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], 1), beyond[root]


class _Cells:
    """The cells of a grid that has `places`, with a k-d tree of their centres. `corners` is 3 or 4."""

    def __init__(self, grid: Grid) -> None:
        self._points = points = np.ascontiguousarray(point_positions(grid).T)
        if len(grid.shape) == 2:
            index = np.arange(len(points), dtype=np.int32).reshape(grid.shape)
            self._cells = np.concatenate([_quadrilaterals(index), _seams(points, index)])
        else:
            self._cells = _triangles(points) if grid.triangles is None else grid.triangles
        self.corners = self._cells.shape[1]
        self._first_seam = (grid.shape[0] - 1) * (grid.shape[1] - 1) if self.corners == 4 else len(self._cells)
        centres = np.divide(sum(points[corner] for corner in self._cells.T), self.corners)
        farthest = np.max([_length(points[corner] - centres) for corner in self._cells.T], 0)
        self._radii = farthest * (1 + 4 * _BEYOND_EDGE)
        self._tree: Any = KDTree(centres, balanced_tree=False)

    @functools.cached_property
    def point_tree(self) -> Any:
        return KDTree(self._points, balanced_tree=False)

    def locate(self, places: Float[np.ndarray, "places space"]) -> Stencil:
        """The points around each place, their weights, and whether the place lies in the grid."""
        indices, weights = np.zeros((len(places), self.corners), int), np.zeros((len(places), self.corners))
        weights[:, 0] = 1
        beyond, finite = np.full(len(places), np.inf), np.isfinite(places).all(1)
        unsearched, reach = finite.copy(), self._radii.max(initial=0)
        for candidates in _CANDIDATES if len(self._cells) else ():
            wanted, step = np.flatnonzero(unsearched & (beyond > _ROUNDING)), _PAIRS_AT_ONCE // candidates
            for start in range(0, len(wanted), step):
                part = wanted[start : start + step]
                apart, nearest = self._tree.query(places[part], k=candidates, distance_upper_bound=reach)
                unsearched[part] = np.isfinite(apart[:, -1])  # pyright: ignore[reportIndexIssue]
                found, cells, shares, by = self._best_cells(places[part], nearest, apart)
                indices[part[found]], weights[part[found]], beyond[part[found]] = self._cells[cells], shares, by
        inside = np.isfinite(beyond)
        if self.corners == 3 or not len(self._cells):  # A point may belong to no cell.
            rest = np.flatnonzero(finite & ~inside)
            if len(rest):
                apart, indices[rest, 0] = self.point_tree.query(places[rest])
                inside[rest] = apart <= _ROUNDING * np.abs(self._points).max()
        return Stencil(indices.T, weights.T, inside)

    def _best_cells(self, places: np.ndarray, cells: np.ndarray, apart: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which places lie in one of their nearest `cells`, with that cell, its weights and the share outside it."""
        place, rank = np.nonzero(apart <= self._radii.take(cells, mode="clip"))
        cell = cells[place, rank]
        corners, origin = self._points[self._cells[cell]], places[place]
        with np.errstate(all="ignore"):  # _Cells may have no area.
            if places.shape[1] == 3:  # The gnomonic projection makes great circles straight.
                height = corners @ origin[..., None]
                corners = corners @ _tangents(origin) / np.where(height > 0, height, np.nan)
            else:
                corners = corners - origin[:, None]
            weights, beyond = (_barycentric if self.corners == 3 else _bilinear)(corners)
        # Where cells overlap, prefer one that is not in a seam, and then the smallest, which has no stray corner.
        beyond = np.maximum(beyond, np.where(cell < self._first_seam, _ROUNDING, 2 * _ROUNDING))
        order = np.lexsort((self._radii[cell], beyond, place))
        order = order[beyond[order] <= _BEYOND_EDGE]
        found, first = np.unique(place[order], return_index=True)
        best = order[first]
        return found, cell[best], weights[best], beyond[best]


_cells_of = functools.lru_cache(maxsize=3)(_Cells)


def _cut_circle(axis: np.ndarray, period: float, *, closed: bool) -> tuple[np.ndarray, np.ndarray, bool]:
    """A periodic axis as rising coordinates, their indices, and whether it goes all the way round."""
    knots, order = np.unique(axis % period, return_index=True)
    gaps = np.diff(knots, append=knots[0] + period)
    if closed or (len(knots) > 2 and gaps.max() <= 1.5 * np.sort(gaps)[-2]):
        return np.append(knots, knots[0] + period), np.append(order, order[0]), True
    start = (gaps.argmax() + 1) % len(knots)
    return np.concatenate([knots[start:], knots[:start] + period]), np.roll(order, -start), False


def longitude_span(lon: np.ndarray) -> tuple[float, float] | None:
    """The western and the eastern end of some longitudes, or None if they go round the globe."""
    knots, _, whole = _cut_circle(lon.ravel(), 360.0, closed=False)
    if whole or knots[-1] - knots[0] > 355:
        return None
    west = (knots[0] + 180) % 360 - 180
    return float(west), float(west + knots[-1] - knots[0])


def _linear(knots: np.ndarray, order: np.ndarray, places: Any) -> Stencil:
    xp = array_module(places)
    slack = _ROUNDING * np.abs(knots).max()
    inside = (places >= knots[0] - slack) & (places <= knots[-1] + slack)
    position = xp.interp(places, knots, np.arange(len(knots), dtype=float))
    below = xp.floor(position).astype(int)
    above = xp.where(position > below, below + 1, below)
    share = position - below
    return Stencil(xp.asarray(order)[xp.stack([below, above])], xp.stack([1 - share, share]), inside)


def axis_stencil(axis: np.ndarray, places: Any) -> Stencil:
    """Interpolation along one open axis. A place beyond an end takes that end's value, and is not `inside`."""
    order = np.argsort(axis)
    return _linear(axis[order], order, places)


def at_indices(values: np.ndarray, indices: Any, axis: int = 0) -> np.ndarray:
    """The values at fractional indices along an axis, which may lie a little beyond its ends."""
    own = np.arange(values.shape[axis])
    if np.array_equal(indices, own):
        return values
    return scipy.interpolate.make_interp_spline(own, values, 1, axis=axis, check_finite=False)(indices)


def _periodic(axis: np.ndarray, period: float, places: Any, *, closed: bool) -> tuple[Stencil, bool]:
    """Interpolation along an axis that repeats, and whether it goes all the way round."""
    knots, order, whole = _cut_circle(axis, period, closed=closed)
    start = knots[0] if whole else (knots[0] + knots[-1] - period) / 2
    return _linear(knots, order, places - period * ((places - start) // period)), whole


def _along_axes(grid: Grid, coordinates: dict[str, Any]) -> list[Stencil]:
    """Interpolation along each axis. On a global sphere, the last latitude reaches to its pole."""
    axes = grid.places or grid.axes
    if grid.kind != "sphere":
        return [
            _periodic(axis, period, coordinates[name], closed=True)[0]
            if period
            else axis_stencil(axis, coordinates[name])
            for (name, axis), period in zip(axes.items(), grid.periods or (0, 0), strict=False)
        ]
    along_lat = axis_stencil(axes["lat"], coordinates["lat"])
    along_lon, whole = _periodic(axes["lon"], 360.0, coordinates["lon"], closed=False)
    if whole and len(rows := np.sort(axes["lat"])) > 1:
        south = -90 if rows[0] - 1.01 * (rows[1] - rows[0]) <= -90 else rows[0]
        north = 90 if rows[-1] + 1.01 * (rows[-1] - rows[-2]) >= 90 else rows[-1]
        capped = (coordinates["lat"] >= south) & (coordinates["lat"] <= north)
        along_lat = along_lat._replace(inside=along_lat.inside | capped)
    return [along_lat, along_lon]


def _within_cells(grid: Grid, coordinates: dict[str, Any]) -> Stencil:
    """Interpolation in the cell around each place. The search runs on the host, also for traced places."""
    cells = _cells_of(grid)

    def search(places: dict[str, Any]) -> Stencil:
        shape = np.shape(next(iter(places.values())))
        flat = {name: np.asarray(values, float).ravel() for name, values in places.items()}
        found = cells.locate(np.asarray(positions(grid, flat)).T)
        return Stencil(*(np.reshape(part, np.shape(part)[:-1] + shape) for part in found))

    if not is_traced(coordinates):
        return search(coordinates)
    shape, real = jnp.shape(next(iter(coordinates.values()))), jnp.result_type(float, *coordinates.values())
    corners = (cells.corners, *shape)
    like = Stencil._make(map(jax.ShapeDtypeStruct, (corners, corners, shape), (jnp.int32, real, bool)))
    return jax.pure_callback(
        lambda places: jax.tree.map(lambda part, form: part.astype(form.dtype), search(places), like),
        like,
        jax.lax.stop_gradient(coordinates),
        vmap_method="sequential",
    )


def stencil(grid: Grid, coordinates: dict[str, Any], levels: Any = None) -> Stencil:
    """Interpolation to places on a grid: in the horizontal, and in the vertical too if `levels` are given."""
    if grid.places is not None and len(grid.places) > 1:
        parts, sizes = [_within_cells(grid, coordinates)], [math.prod(grid.shape)]
    else:
        parts, sizes = _along_axes(grid, coordinates), list(grid.shape)
    if levels is not None and grid.levels is not None:
        parts.insert(0, axis_stencil(grid.levels, levels))
        sizes.insert(0, len(grid.levels))
    return _product(parts, sizes)


def stencil_or_nearest(grid: Grid, coordinates: dict[str, np.ndarray]) -> Stencil:
    """Horizontal interpolation in NumPy. A place beyond the grid's edge takes the values at the edge."""
    indices, weights, inside = map(np.asarray, stencil(grid, coordinates))
    if grid.places is not None and len(grid.places) > 1 and not inside.all():
        beyond = {name: values[~inside] for name, values in coordinates.items()}
        indices[:, ~inside] = _cells_of(grid).point_tree.query(np.asarray(positions(grid, beyond)).T)[1]
    return Stencil(indices, weights, inside)


def _product(parts: list[Any], sizes: list[int]) -> Stencil:
    """Stencils along single axes, joined into one. A corner is left out if all its weights are known to be 0."""
    xp = array_module([part.weights for part in parts])
    indices, weights = [], []
    for corner in itertools.product(*(range(len(part.weights)) for part in parts)):
        index, weight = 0, 1.0
        for part, size, side in zip(parts, sizes, corner, strict=True):
            index, weight = index * size + part.indices[side], weight * part.weights[side]
        if xp is jnp or not indices or np.any(weight):
            indices.append(index)
            weights.append(weight)
    return Stencil(xp.stack(indices), xp.stack(weights), xp.stack([part.inside for part in parts]).all(0))
