"""Which sites lie near which points, found on the host with a k-d tree. Both are given as `positions`."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ._grid import EARTH_RADIUS_KM, Grid

_SAMPLE_STEP = 37
Points = Float[np.ndarray, "space points"]


class Neighbours:
    """Searches among `sites`, with distances as `grid` measures them."""

    def __init__(self, grid: Grid, sites: Float[np.ndarray, "space sites"]) -> None:
        self._on_sphere = grid.kind == "sphere"
        self._tree: Any = KDTree(sites.T, boxsize=grid.periods if sites.size else None, balanced_tree=False)

    def _straight(self, distance: float) -> float:
        """The tree's distance, which on a sphere is the chord."""
        if not self._on_sphere:
            return distance
        angle = distance / EARTH_RADIUS_KM
        return 2 * math.sin(angle / 2) if angle < math.pi else math.inf

    def most_within(self, points: Points, distance: float) -> int:
        """The largest number of sites that lie within `distance` of one point."""
        if math.isinf(straight := self._straight(distance)):
            return self._tree.n
        return int(np.max(self._tree.query_ball_point(points.T, straight, return_length=True)))

    def most_unless_above(self, points: Points, distance: float, limit: float) -> int | None:
        """`most_within`, or None if that is above the limit. A sample of the points is tried first, to save time."""
        if self.most_within(points[:, ::_SAMPLE_STEP], distance) > limit:
            return None
        most = self.most_within(points, distance)
        return None if most > limit else most

    def reach(self, points: Points, capacity: int) -> float:
        """The distance below which no point has more than `capacity` sites."""
        if capacity >= self._tree.n:
            return math.inf
        straight = float(np.min(self._tree.query(points.T, k=[capacity + 1])[0]))
        return 2 * EARTH_RADIUS_KM * math.asin(min(straight / 2, 1)) if self._on_sphere else straight

    def nearest(self, points: Points, count: int, distance: float) -> Int[np.ndarray, "points count"]:
        """Each point's nearest sites within `distance`. A short row is padded with the number of sites."""
        if not count:
            return np.zeros((points.shape[1], 0), int)
        return self._tree.query(points.T, k=list(range(1, count + 1)), distance_upper_bound=self._straight(distance))[1]

    def around(self, points: Points, distance: float) -> Int[np.ndarray, " sites"]:
        """The sorted indices of all sites within `distance` of any point, and of some that lie further off."""
        centre = (points.min(1) + points.max(1)) / 2
        radius = np.linalg.norm(points.T - centre, axis=1).max() + self._straight(distance)
        return np.array(self._tree.query_ball_point(centre, radius, return_sorted=True), int)


def compact_order(points: Points, *runs: int) -> Int[np.ndarray, " points"]:
    """An order in which each run of points lies close together: it halves the longest side, again and again.

    Each length of `runs` is a multiple of the next. Points that are already so ordered stay as they are.
    """
    order = np.arange(points.shape[1], dtype=np.int32)
    parts = [(0, len(order))]
    while parts:
        start, end = parts.pop()
        if run := next((run for run in runs if run < end - start), None):
            some = points[:, order[start:end]]
            order[start:end] = order[start:end][np.argsort(some[np.ptp(some, axis=1).argmax()], kind="stable")]
            middle = start + run * (math.ceil((end - start) / run) // 2)
            parts += [(start, middle), (middle, end)]
    return order
