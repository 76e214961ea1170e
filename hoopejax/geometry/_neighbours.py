"""Which sites lie near which grid points, found with a k-d tree before a function is compiled."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ._grid import EARTH_RADIUS_KM, Grid, point_positions

_ENTRIES_PER_QUERY = 2**22


class Neighbours:
    """Searches from every horizontal point of `grid` among `sites`, which are `positions`."""

    def __init__(self, grid: Grid, sites: Float[np.ndarray, "space sites"]) -> None:
        self._on_sphere = grid.kind == "sphere"
        self._points = point_positions(grid).T
        self._tree: Any = KDTree(sites.T, boxsize=grid.period if grid.kind == "ring" else None)

    def _straight(self, distance: float) -> float:
        """The tree's distance, which on a sphere is the chord."""
        if not self._on_sphere:
            return distance
        angle = distance / EARTH_RADIUS_KM
        return 2 * math.sin(angle / 2) if angle < math.pi else math.inf

    def most_within(self, distance: float) -> int:
        """The largest number of sites that lie within `distance` of one point."""
        if math.isinf(straight := self._straight(distance)):
            return self._tree.n
        return int(np.max(self._tree.query_ball_point(self._points, straight, return_length=True)))

    def reach(self, capacity: int) -> float:
        """The distance below which no point has more than `capacity` sites."""
        if capacity >= self._tree.n:
            return math.inf
        straight = float(np.min(self._tree.query(self._points, k=[capacity + 1])[0]))
        return 2 * EARTH_RADIUS_KM * math.asin(min(straight / 2, 1)) if self._on_sphere else straight

    def lists(self, distance: float, tile: int) -> Int[np.ndarray, "tiles longest"]:
        """For each run of `tile` points, the sites within `distance` of any. The number of sites pads a row."""
        if tile == 1:
            return np.concatenate(list(self._nearest(distance, tile)))
        rows = [
            np.setdiff1d(nearest[start : start + tile], [self._tree.n])
            for nearest in self._nearest(distance, tile)
            for start in range(0, len(nearest), tile)
        ]
        table = np.full((len(rows), max(1, *map(len, rows))), self._tree.n, np.int32)
        for target, row in zip(table, rows, strict=True):
            target[: len(row)] = row
        return table

    def _nearest(self, distance: float, tile: int) -> Iterator[np.ndarray]:
        ranks = list(range(1, max(1, self.most_within(distance)) + 1))
        chunk = tile * max(1, _ENTRIES_PER_QUERY // (tile * len(ranks)))
        for start in range(0, len(self._points), chunk):
            points = self._points[start : start + chunk]
            _, found = self._tree.query(points, k=ranks, distance_upper_bound=self._straight(distance))
            yield np.asarray(found, np.int32)
