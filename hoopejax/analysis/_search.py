"""The candidates near a tile of points, found inside the compiled analysis, so that places and radius may be traced.

Candidates are sorted into cells that are wider than any tile's reach, and a tile tests only those of the cells
around its own. So the cost grows with the number of points and of candidates, not with their product. Lengths are
straight ones, in the unit of `positions`, which never exceed the grid's own distance.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._xla import unvmap_max
from ..geometry._grid import EARTH_RADIUS_KM, Grid, distance

MOST_WITHOUT_SEARCH = 256
LONGEST_LIST = 2**14
_MOST_WITHOUT_CELLS = 2048
_TESTED_AT_ONCE = 256
_MOST_CELLS_ON_AN_AXIS = {1: 2**15, 2: 2**15, 3: 2**10}  # Their product fits an int32.
_EVERYWHERE, _NOWHERE = 2**30, 2**30 + 2  # The cells of candidates with no single place, and of missing ones.
_ROUNDING = 1e-6  # Of the largest position.


class Found(NamedTuple):
    """The candidates near a tile, padded with their number. The count may pass the length of the list."""

    chosen: Int[Array, " longest"]
    count: Int[Array, ""]


class _Cells(NamedTuple):
    low: Float[Array, "space 1"]
    side: Float[Array, "space 1"]
    counts: Int[Array, "space 1"]

    def around(self, places: Float[Array, "space n"]) -> Int[Array, "space n"]:
        """The cell of each place along each axis. A place beyond the grid counts to the cell at its edge."""
        return jnp.clip((places - self.low) / self.side, 0, self.counts - 1).astype(jnp.int32)

    def number(self, along_axes: Int[Array, "space n"]) -> Int[Array, " n"]:
        """One number for each cell."""
        return (along_axes * (jnp.cumprod(self.counts, 0) // self.counts)).sum(0, dtype=jnp.int32)


class Search(NamedTuple):
    """Candidates, ready to be searched."""

    grid: Grid
    places: Float[Array, "space candidates"]
    reach: Float[Array, " candidates"]
    """How far each acts. It is minus infinity for one that is missing."""
    cells: _Cells | None = None
    order: Int[Array, " candidates"] | None = None
    numbers: Int[Array, " candidates"] | None = None
    """The candidates' cells, in that `order`."""

    def near(self, points: Float[Array, "space tile"], among: Int[Array, " listed"] | None = None) -> Found:
        """The candidates that may act on any of the points. `among` is a padded list that holds them all."""
        centre, radius = _bounds(lax.stop_gradient(points))
        size = len(self.reach)
        length = min(size, LONGEST_LIST) if among is None else len(among)
        found = Found(jnp.full(length, size, jnp.int32), jnp.zeros((), jnp.int32))

        def add(found: Found, indices: Array, places: Array, reach: Array) -> Found:
            near = _straight(self.grid, places, centre[:, None]) <= radius + reach
            slots = jnp.where(near, found.count + jnp.cumsum(near, dtype=jnp.int32) - 1, len(found.chosen))
            return Found(found.chosen.at[slots].set(indices, mode="drop"), found.count + near.sum(dtype=jnp.int32))

        if among is not None:
            reach = jnp.take(self.reach, among, fill_value=-np.inf)
            return add(found, among, jnp.take(self.places, among, 1, mode="clip"), reach)
        if self.cells is None or self.order is None or self.numbers is None:
            return add(found, jnp.arange(size, dtype=jnp.int32), self.places, self.reach)
        order, (starts, lengths) = self.order, _ranges(self.cells, self.numbers, centre)
        ends = jnp.cumsum(lengths)

        def test(iteration: Array, found: Found) -> Found:
            tested = iteration * _TESTED_AT_ONCE + jnp.arange(_TESTED_AT_ONCE, dtype=jnp.int32)
            cell = (tested[:, None] >= ends[:-1]).sum(1)
            indices = jnp.take(order, tested + (starts + lengths - ends)[cell], mode="clip")
            reach = jnp.where(tested < ends[-1], self.reach[indices], -jnp.inf)
            return add(found, indices, self.places[:, indices], reach)

        return lax.fori_loop(jnp.int32(0), unvmap_max(-(-ends[-1] // _TESTED_AT_ONCE)), test, found)


def prepare_search(
    grid: Grid,
    tiles: Float[Array, "tiles space tile"],
    places: Float[Array, "space candidates"],
    extent: Float[Array, " candidates"] | None,
    present: Bool[Array, " candidates"],
    cutoff: ArrayLike,
    *,
    in_cells: bool,
) -> Search:
    """The search for what lies within `cutoff`. Without `in_cells`, each tile tests every candidate at once."""
    tiles, places, cutoff = lax.stop_gradient((tiles, places, jnp.asarray(cutoff, places.dtype)))
    # Where they are constants, XLA would work out their bounds and order while it compiles, and very slowly.
    tiles, places, present = lax.optimization_barrier((tiles, places, present))
    # Rounded up to a whole step, the cutoff is the same for all settings of a `vmap`, which then share the search.
    cutoff = jnp.exp((unvmap_max(jnp.ceil(128 * jnp.log(cutoff)).astype(jnp.int32)) + 1).astype(places.dtype) / 128)
    reach = (cutoff if extent is None else cutoff + extent) / (EARTH_RADIUS_KM if grid.kind == "sphere" else 1)
    reach = jnp.where(present, reach + _ROUNDING * jnp.abs(tiles).max(), -jnp.inf)
    if not in_cells or len(reach) <= _MOST_WITHOUT_CELLS:
        return Search(grid, places, reach)

    width = 1.01 * (_bounds(tiles)[1].max() + jnp.where(jnp.isinf(reach), 0, reach).max())
    periods = np.array(grid.periods or [0] * len(places), places.dtype)[:, None]
    low = jnp.where(periods > 0, 0, tiles.min((0, 2))[:, None])
    span = jnp.where(periods > 0, periods, tiles.max((0, 2))[:, None] - low)
    counts = jnp.clip(jnp.where(span > width, span / width, 1), 1, _MOST_CELLS_ON_AN_AXIS[len(places)]).astype(
        jnp.int32
    )
    cells = _Cells(low, jnp.where(span > 0, span / counts, 1), counts)
    numbers = jnp.where(present, jnp.where(jnp.isinf(reach), _EVERYWHERE, cells.number(cells.around(places))), _NOWHERE)
    numbers, order = lax.sort_key_val(numbers, jnp.arange(len(reach), dtype=jnp.int32))
    return Search(grid, places, reach, cells, order, numbers)


def _ranges(cells: _Cells, numbers: Array, centre: Float[Array, " space"]) -> tuple[Array, Array]:
    """Where the candidates of each cell around a place begin in the sorted order, and how many they are."""
    steps = np.array(list(itertools.product(range(3), repeat=len(centre))), np.int32).T
    wanted = cells.number((cells.around(centre[:, None]) + steps - 1) % cells.counts)
    distinct = (steps < cells.counts).all(0)
    wanted = jnp.append(jnp.where(distinct, wanted, _EVERYWHERE + 1), np.int32(_EVERYWHERE))
    starts, ends = jnp.searchsorted(numbers, jnp.stack([wanted, wanted + 1])).astype(jnp.int32)
    return starts, ends - starts


def _bounds(points: Float[Array, "*tiles space tile"]) -> tuple[Array, Array]:
    """The centre and the radius of a ball that holds the points."""
    centre = (points.min(-1) + points.max(-1)) / 2
    return centre, jnp.sqrt(((points - centre[..., None]) ** 2).sum(-2).max(-1))


def _straight(grid: Grid, first: Array, second: Array) -> Array:
    if grid.kind != "sphere":
        return distance(grid, first, second)
    return jnp.sqrt(sum(part**2 for part in first - second))
