"""The analyses of a stack of fields: one for all of it, or one at each point and level.

A CPU takes one level of one tile at a time, which stays in its cache. An accelerator takes as many tiles at once as
its memory budget allows.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import Leaf, matmul, variance
from .._shards import over_devices
from .._xla import keep_in_memory, map_within, memory_budget, on_accelerator
from ..geometry._grid import Grid
from ._algorithms import fewer_observations
from ._inflation import LocalStatistics
from ._localization import Taper, Weigher, take, vertical_distance
from ._plan import Plan, Tiles
from ._scheme import Scheme
from ._screening import Observed
from ._search import MOST_WITHOUT_SEARCH, Search, prepare_search
from ._spaces import (
    CHUNK,
    Posterior,
    Prior,
    Terms,
    from_own_observations,
    from_products,
    from_sums,
    sums_by_site,
    terms_by_observation,
)

_ENOUGH_BYTES = 10**10  # A larger batch is no quicker.


def analyse_globally(
    observed: Observed, prior: Prior, extra: Observed | None = None, scheme: Scheme | None = None
) -> Posterior:
    """One analysis from every observation at full weight, and from `extra` ones that are already inflated."""
    members, prior = len(observed.anomalies), jax.tree.map(lambda x: x[..., 0, :], prior)
    parts = [observed]
    if extra is not None:
        parts.append(extra._replace(anomalies=extra.anomalies / jnp.sqrt(prior.observed_inflation)))
    arrays = [(_independent_columns(part), part.used, part.noise) for part in parts]
    arrays = jax.tree.map(lambda *each: jnp.concatenate(each, -1), *arrays)
    columns, used, noise = arrays if len(arrays[1]) else one_unused(arrays)
    weights = used.astype(columns.dtype)[:, None]
    if scheme is not None or fewer_observations(len(used), members):
        independent = Observed(columns[:-1], columns[-1], used, used, noise=noise)
        posterior = from_own_observations(independent, None, weights, prior, scheme=scheme)
    else:
        both = matmul(columns, columns.T)[..., None]
        statistics = LocalStatistics(both[-1, -1], jnp.trace(both[:-1, :-1]) / (members - 1), weights.sum(0))
        posterior = Posterior(*from_products(both[:-1, :-1], both[-1, :-1], prior), statistics)
    if observed.correlation is not None:
        squared = sum((part.innovation**2).sum() for part in parts)
        forecast = sum(variance(part.anomalies).sum() for part in parts)
        statistics = LocalStatistics(jnp.reshape(squared, 1), jnp.reshape(forecast, 1), posterior.statistics.weight)
        posterior = posterior._replace(statistics=statistics, trace=posterior.statistics.forecast_variance)
    return jax.tree.map(lambda x: x[..., None, :], posterior)


def one_unused(observed: Any) -> Any:
    """Arrays for one observation that is not used, in place of none. The kernels need at least one."""
    return jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], 1), x.dtype), observed)


def _independent_columns(observed: Observed) -> Array:
    if observed.correlation is None:
        return observed.columns
    return observed.correlation.decorrelate(observed.columns, observed.used)[0]


def analyse_points(
    plan: Plan, grid: Grid, taper: Taper, observed: Observed, prior: Prior, scheme: Scheme | None = None
) -> Posterior:
    """One analysis at each point of each level. The plan's `heights` are those of the prior's levels."""
    assert plan.places is not None
    dtype, members, count = prior.anomalies.dtype, len(prior.anomalies), prior.anomalies.shape[-1]
    taper, points, places = jax.tree.map(lambda x: jnp.asarray(x, dtype), (taper, plan.tiles.points, plan.places))
    extent, heights, vertical = jax.tree.map(
        lambda x: jnp.asarray(x, dtype), (plan.extent, plan.heights, plan.vertical)
    )
    listed = observed.correlation is not None or scheme is not None
    own_lists = listed or plan.nearby is not None
    own_lists |= plan.sites is None and fewer_observations(len(observed.used), members)
    most = min((limit for limit in (taper.max_observations, plan.longest) if limit), default=None)
    mixed = (most or len(observed.used)) if listed else 0
    tiles_at_once, levels_at_once = _at_once(plan, prior, own_lists, mixed, taper.max_observations is not None)

    table, present, search = None, observed.present, None
    if plan.sites is not None and not own_lists:
        sites, by_level = jnp.asarray(plan.sites), jnp.ones((1, len(present)), dtype)
        if heights is not None and vertical is not None and taper.vertical_radius is not None:
            by_level = taper.weight(vertical_distance(heights, vertical), taper.vertical_radius)
        table = map_within(lambda weights: sums_by_site(observed, sites, weights), by_level, levels_at_once).swapaxes(
            0, 1
        )
        present, heights, vertical = take(present, sites, 0).any(1), None, None
    elif not own_lists:
        table = terms_by_observation(observed)
    if table is not None and len(present) > MOST_WITHOUT_SEARCH:
        cutoff = taper.support * taper.radius
        in_cells = plan.among is None and not on_accelerator()
        search = prepare_search(grid, points, places, extent, present, cutoff, in_cells=in_cells)
    used = None if taper.max_observations is None else observed.used.astype(dtype)

    varying = heights if heights is not None and heights.shape[-1] > 1 else None
    among = None if plan.among is None else lax.optimization_barrier(plan.among)  # XLA would fold it, very slowly.
    tiles = _Tile(points, plan.nearby, among, *jax.tree.map(lambda x: _split(x, plan.tiles), (varying, prior)))
    weigher = Weigher(grid, taper, places, extent, vertical, used, points[0], heights)

    def analyse(tiles: _Tile, *shared: Any) -> Posterior:
        options = {"most": most if listed else None, "scheme": scheme, "levels_at_once": levels_at_once}
        return map_within(lambda tile: _analyse_tile(tile, *shared, **options), tiles, tiles_at_once)

    posterior = over_devices(analyse, tiles, weigher, observed, table, search)
    return jax.tree.map(lambda x: _join(x, plan.tiles, count), posterior)


class _Tile(NamedTuple):
    points: Float[Array, "space tile"]
    nearby: Int[Leaf, "nearby tile"] | None
    among: Int[Array, " listed"] | None
    heights: Float[Array, "levels tile"] | None
    """None if all points have the same."""
    prior: Prior


def _analyse_tile(
    tile: _Tile,
    weigher: Weigher,
    observed: Observed,
    table: Array | None,
    search: Search | None,
    *,
    most: int | None,
    scheme: Scheme | None,
    levels_at_once: int,
) -> Posterior:
    """One tile's levels: from the sums of a `table` of terms, or, with none, from each point's own observations."""
    weigher = weigher._replace(points=tile.points, heights=weigher.heights if tile.heights is None else tile.heights)
    if table is None:
        nearby = None if tile.nearby is None else jnp.asarray(tile.nearby)
        rows = weigher(nearby)
        analyse = functools.partial(from_own_observations, observed, nearby, most=most, scheme=scheme)
    else:
        terms, analyse = Terms(table, weigher), from_sums
        rows = terms.sums(None) if search is None else terms.sums_near(search.near(tile.points, tile.among))
    return map_within(lambda level: analyse(*level), (rows.swapaxes(0, 1), tile.prior), levels_at_once)


def _at_once(plan: Plan, prior: Prior, own_lists: bool, mixed: int, capped: bool) -> tuple[int, int]:
    """How many tiles, and how many levels of each, are analysed at once. A point may square `mixed` errors."""
    if not on_accelerator():
        return 1, 1
    assert plan.places is not None
    (members, fields, levels, _), itemsize = prior.anomalies.shape, prior.anomalies.dtype.itemsize
    tile, candidates = (
        plan.tiles.points.shape[-1],
        plan.places.shape[1] if plan.nearby is None else plan.nearby.shape[1],
    )
    searched = candidates if plan.among is None else plan.among.shape[1]
    candidates = searched if own_lists or capped else min(candidates, 2 * CHUNK)
    size = min(candidates, members) if own_lists else members
    # In values: a point's matrices and shifted solves, its weights, and the products that a tile shares.
    transform = 6 * size**2 + (24 if itemsize == 4 else 96) * size * (min(fields, size) + 1) + 4 * members * fields
    transform += own_lists * 2 * candidates * members + 4 * min(mixed, candidates) ** 2
    weights = 3 * levels * candidates + (not own_lists) * levels * members**2
    shared = 8 * searched + (not own_lists) * candidates * members**2 * (1 if plan.sites is None else levels)
    budget = min(memory_budget(), _ENOUGH_BYTES) // itemsize
    if tiles := budget // (tile * (levels * transform + weights) + shared):
        return tiles, levels
    return 1, max(1, (budget - tile * weights - shared) // (tile * transform))


def _split(array: Float[Array, "*lead levels points"], tiles: Tiles) -> Float[Array, "tiles levels *lead tile"]:
    number, _, tile = tiles.points.shape
    array = array if tiles.order is None else _reorder(array, tiles.order)
    array = array if number == 1 else keep_in_memory(array)
    array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, number * tile - array.shape[-1])])
    return jnp.moveaxis(array.reshape(*array.shape[:-1], number, tile), (-2, -3), (0, 1))


def _join(array: Float[Array, "tiles levels *lead tile"], tiles: Tiles, count: int) -> Array:
    array = jnp.moveaxis(array, (0, 1), (-2, -3))
    array = array if len(tiles.points) == 1 else keep_in_memory(array)  # Or its reader would not vectorise.
    array = array.reshape(*array.shape[:-2], -1)
    return array[..., :count] if tiles.rank is None else _reorder(array, tiles.rank)


def _reorder(array: Array, order: Int[Leaf, " points"]) -> Array:
    return array.at[..., order].get(mode="promise_in_bounds", wrap_negative_indices=False)
