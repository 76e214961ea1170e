"""The cells of a curvilinear or unstructured grid, and the search for the one around a place.

Points are `positions`, one to a row. On a sphere a cell's edges are great circles, so the date line and the
poles are places like any other.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from ._grid import Grid, point_positions

_BEYOND_EDGE = 0.01  # A place this share of a cell outside it still counts, since real edges may be curved.
_ROUNDING = 1e-6  # The relative error of a coordinate that was stored in float32.
_WIDEST_SEAM = 2.1  # In cells. A polar cap is two cells across if the last row lies one from the pole.
_WIDEST_GAP = 2.2  # A triangle this much larger than its neighbours bridges a gap in the grid.
_CANDIDATES = (4, 32, 512)  # Long thin cells may hold a place that lies nearer to the centres of many others.
_PAIRS_AT_ONCE = 2**18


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


class Cells:
    """A grid's cells, with a k-d tree of their centres.

    Attributes:
        corners: How many corners a cell has.
    """

    def __init__(self, grid: Grid) -> None:
        self._points = points = np.ascontiguousarray(point_positions(grid).T)
        if len(grid.shape) == 2:
            index = np.arange(len(points), dtype=np.int32).reshape(grid.shape)
            seams = _seams(points, index)
            self._cells = np.concatenate([_quadrilaterals(index), seams])
            self._first_seam = len(self._cells) - len(seams)
        else:
            self._cells = _triangles(points) if grid.triangles is None else grid.triangles
            self._first_seam = len(self._cells)
        self.corners = self._cells.shape[1]
        centres, self._radii = np.empty((len(self._cells), points.shape[1])), np.empty(len(self._cells))
        for start in range(0, len(centres), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            corners = points[self._cells[part]]
            centres[part] = corners.mean(1)
            self._radii[part] = _length(corners - centres[part, None]).max(1) * (1 + 4 * _BEYOND_EDGE)
        self._tree: Any = KDTree(centres, balanced_tree=False)

    @functools.cached_property
    def _point_tree(self) -> Any:
        return KDTree(self._points, balanced_tree=False)

    def nearest_points(self, places: Float[np.ndarray, "places space"]) -> tuple[np.ndarray, np.ndarray]:
        """How far each place is from the grid's nearest point, and which that is."""
        return self._point_tree.query(places)

    def locate(
        self, places: Float[np.ndarray, "places space"]
    ) -> tuple[Int[np.ndarray, "corners places"], Float[np.ndarray, "corners places"], Bool[np.ndarray, " places"]]:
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
                apart, indices[rest, 0] = self.nearest_points(places[rest])
                inside[rest] = apart <= _ROUNDING * np.abs(self._points).max()
        return indices.T, weights.T, inside

    def _best_cells(self, places: np.ndarray, cells: np.ndarray, apart: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which places lie in one of their nearest `cells`, with that cell, its weights and the share outside it."""
        place, rank = np.nonzero(apart <= self._radii.take(cells, mode="clip"))
        cell = cells[place, rank]
        corners, origin = self._points[self._cells[cell]], places[place]
        with np.errstate(all="ignore"):  # Cells may have no area.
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


@functools.lru_cache(maxsize=3)
def cells_of(grid: Grid) -> Cells:
    """The cells of a grid that has `places`."""
    return Cells(grid)
