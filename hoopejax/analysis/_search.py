"""The weighted sums over the candidates near a tile of points. A candidate is an observation, or a site with several.

The search runs inside the compiled analysis, so that places and radius may be traced.
Candidates are sorted into cells that are wider than any tile's reach, and a tile tests only those of the cells
around its own. So the cost grows with the number of points and of candidates, not with their product. Lengths are
straight ones, in the unit of `positions`, which never exceed the grid's own distance.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import einsum, matmul
from .._xla import computed_once, end_kernel, keep_in_memory, on_accelerator, unvmap_max
from ..geometry._grid import EARTH_RADIUS_KM, Grid, distance
from ._localization import Weigher, take

MOST_WITHOUT_SEARCH = 256
LONGEST_LIST = 2**14
CHUNK = 128
_MOST_WITHOUT_CELLS = 2048
_TESTED_AT_ONCE = 256
_MOST_CELLS_ON_AN_AXIS = {1: 2**15, 2: 2**15, 3: 2**10}  # Their product fits an int32.
_EVERYWHERE, _NOWHERE = 2**30, 2**30 + 2  # The cells of candidates with no single place, and of missing ones.
_ROUNDING = 1e-6  # Of the largest position.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


class _Found(NamedTuple):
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

    def near(self, points: Float[Array, "space tile"], among: Int[Array, " listed"] | None = None) -> _Found:
        """The candidates that may act on any of the points. `among` is a padded list that holds them all."""
        centre, radius = _bounds(lax.stop_gradient(points[: self.grid.space]))
        size = len(self.reach)
        length = min(size, LONGEST_LIST) if among is None else len(among)
        found = _Found(jnp.full(length, size, jnp.int32), jnp.zeros((), jnp.int32))

        def add(found: _Found, indices: Array, places: Array, reach: Array) -> _Found:
            near = _straight(self.grid, places, centre[:, None]) <= radius + reach
            slots = jnp.where(near, found.count + jnp.cumsum(near, dtype=jnp.int32) - 1, len(found.chosen))
            return _Found(found.chosen.at[slots].set(indices, mode="drop"), found.count + near.sum(dtype=jnp.int32))

        if among is not None:
            reach = jnp.take(self.reach, among, fill_value=-np.inf)
            return add(found, among, jnp.take(self.places, among, 1, mode="clip"), reach)
        if self.cells is None or self.order is None or self.numbers is None:
            return add(found, jnp.arange(size, dtype=jnp.int32), self.places, self.reach)
        order, (starts, lengths) = self.order, _ranges(self.cells, self.numbers, centre)
        ends = jnp.cumsum(lengths)

        def test(iteration: Array, found: _Found) -> _Found:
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
    tiles, places = tiles[:, : grid.space], places[: grid.space]  # Regions are left to the weights.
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
    counts = jnp.where(span > width, span / width, 1)
    counts = jnp.clip(counts, 1, _MOST_CELLS_ON_AN_AXIS[len(places)]).astype(jnp.int32)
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


class Terms(NamedTuple):
    """What a tile's sums are made of. All its points and levels take them in one matrix product."""

    table: Float[Array, "members+2 observations"] | Float[Array, "sites levels entries"]
    weigher: Weigher

    def sums(self, chosen: Int[Array, " chosen"] | None) -> Float[Array, "entries levels tile"]:
        """The weighted products of the observed columns (a lower triangle), and then the sum of the weights."""
        weights = self.weigher(chosen)
        if self.table.ndim == 3:
            return einsum("sle,st->let", take(self.table, chosen, 0), weights[:, 0]).swapaxes(0, 1)
        columns = end_kernel(keep_in_memory(take(self.table, chosen, 1)))
        first, second = (np.append(index, len(columns) - 1) for index in np.tril_indices(len(columns) - 1))
        sums = matmul(columns[first] * columns[second], computed_once(weights).reshape(len(weights), -1))
        return sums.reshape(len(sums), *weights.shape[1:])

    def most_found(self, found: _Found) -> int:
        """How many candidates a search can find. Only the longest list can overflow."""
        return len(found.chosen) if len(found.chosen) < LONGEST_LIST else self.weigher.places.shape[1]

    def sums_near(self, found: _Found) -> Float[Array, "entries levels tile"]:
        """The same over the candidates that a search found, at a cost that follows their number."""
        return (_sums_in_chunks if self.weigher.taper.max_observations is None else _sums_at_once)(self, found)


def _by_shortest(lengths: list[int], needed: Array, sums: Callable[[int, Terms], Array], terms: Terms) -> Array:
    """The sums with the shortest of some lengths that is enough, or else the last. Reverse mode keeps the terms."""
    branch = unvmap_max((needed > np.array(lengths[:-1], np.int32)).sum(dtype=jnp.int32))
    return lax.switch(branch, [_recomputed(functools.partial(sums, length)) for length in lengths], terms)


def _sums_at_once(terms: Terms, found: _Found) -> Array:
    """A cap on the number of observations must see all of a point's candidates together."""
    most = terms.most_found(found)
    lengths = [n for n in (128, 256, 512, 1024, 2048, 4096, LONGEST_LIST) if n < most]

    def sums(length: int, terms: Terms) -> Array:
        return terms.sums(None if length > len(found.chosen) else jnp.sort(found.chosen[:length]))  # The order of ties.

    return _by_shortest([*lengths, most], found.count, sums, terms)


def _chunk(terms: Terms, found: _Found, index: Array | int) -> Array:
    """The sums over one part of the list, or of all candidates if the list overflows."""
    slots = index * CHUNK + jnp.arange(CHUNK, dtype=jnp.int32)
    listed = jnp.take(found.chosen, slots, fill_value=terms.weigher.places.shape[1])
    return terms.sums(jnp.where(found.count > len(found.chosen), slots, listed))


def _chunks_needed(terms: Terms, found: _Found) -> Array:
    return -(-jnp.where(found.count > len(found.chosen), terms.weigher.places.shape[1], found.count) // CHUNK)


def _add_chunks(terms: Terms, found: _Found, chunks: Array | int) -> Array:
    chunk = _recomputed(_chunk)
    like = jax.eval_shape(chunk, terms, found, 0)
    return lax.fori_loop(0, chunks, lambda index, sums: sums + chunk(terms, found, index), jnp.zeros_like(like))


@jax.custom_jvp
def _sums_in_chunks(terms: Terms, found: _Found) -> Array:
    """A loop over as many chunks as the list needs."""
    if on_accelerator() and terms.most_found(found) <= 2 * CHUNK:  # There a loop waits for the host at each chunk.
        return terms.sums(found.chosen)
    return _add_chunks(terms, found, unvmap_max(_chunks_needed(terms, found)))


@_sums_in_chunks.defjvp
def _differentiate_sums(primals: tuple[Terms, _Found], tangents: tuple[Terms, _Found]) -> tuple[Array, Array]:
    """Reverse mode needs a fixed number of chunks, so it chooses among a few."""
    found = primals[1]
    most = -(-primals[0].most_found(found) // CHUNK)
    lengths = [*(chunks for chunks in (2, 6, 24, 128) if chunks < most), most]

    def sums(terms: Terms) -> Array:
        return _by_shortest(lengths, _chunks_needed(terms, found), lambda n, terms: _add_chunks(terms, found, n), terms)

    return _sums_in_chunks(*primals), jax.jvp(sums, primals[:1], tangents[:1])[1]
