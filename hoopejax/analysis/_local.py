"""Eqs. 7-11 for a stack of fields: one analysis for all of it, or one at each point and level.

Z is Yᵇ over the localized errors and √(k - 1), and d the innovation scaled likewise. `_transform` takes ZᵀZ and Zᵀd in
ensemble space, or Z and d in observation space. A CPU takes one level of one tile at a time, which stays in its cache.
An accelerator takes as many tiles at once as its memory budget allows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import Leaf, centre, einsum, matmul, safe_sqrt, variance
from .._shards import over_devices
from .._xla import computed_once, dot, keep_in_memory, map_within, memory_budget, on_accelerator, total
from ..geometry._grid import Grid
from ._algorithms import fewer_observations
from ._inflation import LocalStatistics
from ._localization import Chosen, Taper, Weigher, for_points, take, vertical_distance
from ._plan import Plan, Tiles
from ._resolvents import Pseudo, products
from ._scheme import Point, Scheme, SerialScheme, apply_scheme
from ._screening import Observed
from ._search import CHUNK, MOST_WITHOUT_SEARCH, Terms, prepare_search
from ._transform import in_ensemble_space, in_observation_space

_ENOUGH_BYTES = 10**10  # A larger batch is no quicker.


class Prior(NamedTuple):
    """What the analysis needs at each point. The last two axes are levels and points, or one tile's points."""

    anomalies: Float[Array, "members fields *points"]
    observed_inflation: Float[Array, "*points"]
    """The factor on the covariance in observation space: that of the state at this point."""
    pseudo: Pseudo | None
    mean: Float[Array, "fields *points"] | None = None
    """Only a `Scheme` is given it."""


class Posterior(NamedTuple):
    """What the analysis gives at each point, with the last axes of the `Prior`."""

    anomaly_increment: Float[Array, "members fields *points"]
    mean_increment: Float[Array, "fields *points"]
    statistics: LocalStatistics
    trace: Float[Array, "*points"] | None = None
    """The trace of ZᵀZ before inflation, if correlated errors make it differ from the statistics' forecast variance."""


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
        posterior = _from_own_observations(independent, None, weights, prior, scheme=scheme)
    else:
        both = matmul(columns, columns.T)[..., None]
        statistics = LocalStatistics(both[-1, -1], jnp.trace(both[:-1, :-1]) / (members - 1), weights.sum(0))
        posterior = Posterior(*_from_products(both[:-1, :-1], both[-1, :-1], prior), statistics)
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
    given = (taper, plan.tiles.points, plan.places, plan.extent, plan.heights, plan.vertical)
    taper, points, places, extent, heights, vertical = jax.tree.map(lambda x: jnp.asarray(x, dtype), given)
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
        table = map_within(functools.partial(_sums_by_site, observed, sites), by_level, levels_at_once).swapaxes(0, 1)
        present, heights, vertical = take(present, sites, 0).any(1), None, None
    elif not own_lists:
        table = jnp.concatenate([observed.columns, observed.used.astype(observed.innovation.dtype)[None]])
    if table is not None and len(present) > MOST_WITHOUT_SEARCH:
        cutoff = taper.support * taper.radius
        in_cells = plan.among is None and not on_accelerator()
        search = prepare_search(grid, points, places, extent, present, cutoff, in_cells=in_cells)
    used = None if taper.max_observations is None else observed.used.astype(dtype)

    varying = heights if heights is not None and heights.shape[-1] > 1 else None
    among = None if plan.among is None else lax.optimization_barrier(plan.among)  # XLA would fold it, very slowly.
    tiles = _Tile(points, plan.nearby, among, *jax.tree.map(lambda x: _split(x, plan.tiles), (varying, prior)))
    weigher = Weigher(grid, taper, places, extent, vertical, used, points[0], heights)
    if isinstance(scheme, SerialScheme) and observed.departures is None:
        columns = _independent_columns(observed)
        departures = scheme.in_turn(columns[:-1] - columns[-1], weigher, prior.observed_inflation)
        observed = observed._replace(departures=departures)
    elif observed.correlation is not None and observed.noise is not None:
        observed = observed._replace(noise=observed.correlation.correlate(observed.noise))

    def from_lists(observed: Observed, chosen: Chosen, weights: Array, prior: Prior) -> Posterior:
        if listed and most is not None and most < len(weights):  # Only those that have a weight are kept.
            kept = lax.top_k((weights.T > 0).astype(jnp.float32), most)[1].T
            chosen, weights = (jnp.take_along_axis(x, kept, 0) for x in (_indices(chosen, weights), weights))
        return _from_own_observations(observed, chosen, weights, prior, scheme)

    def analyse(tiles: _Tile, *shared: Any) -> Posterior:
        return map_within(lambda tile: _analyse_tile(tile, shared, from_lists, levels_at_once), tiles, tiles_at_once)

    posterior = over_devices(analyse, tiles, weigher, observed, table, search)
    return jax.tree.map(lambda x: _join(x, plan.tiles, count), posterior)


class _Tile(NamedTuple):
    points: Float[Array, "space tile"]
    nearby: Int[Leaf, "nearby tile"] | None
    among: Int[Array, " listed"] | None
    heights: Float[Array, "levels tile"] | None
    """None if all points have the same heights."""
    prior: Prior


def _analyse_tile(tile: _Tile, shared: tuple, from_lists: Callable[..., Posterior], levels_at_once: int) -> Posterior:
    """One tile's levels: from the sums of a `table` of terms, or, with none, from each point's own observations."""
    weigher, observed, table, search = shared
    weigher = weigher._replace(points=tile.points, heights=weigher.heights if tile.heights is None else tile.heights)
    if table is None:
        nearby = None if tile.nearby is None else jnp.asarray(tile.nearby)
        rows, analyse = weigher(nearby), functools.partial(from_lists, observed, nearby)
    else:
        terms, analyse = Terms(table, weigher), _from_sums
        rows = terms.sums(None) if search is None else terms.sums_near(search.near(tile.points, tile.among))
    return map_within(lambda level: analyse(*level), (rows.swapaxes(0, 1), tile.prior), levels_at_once)


def _from_own_observations(
    observed: Observed, chosen: Chosen, weights: Float[Array, "chosen tile"], prior: Prior, scheme: Scheme | None
) -> Posterior:
    """The analysis of points that each take their chosen observations."""
    anomalies, innovation = for_points(observed.anomalies, chosen), for_points(observed.innovation, chosen)
    weights = weights * for_points(observed.used.astype(weights.dtype), chosen)
    spread = for_points(variance(observed.anomalies), chosen)
    statistics = LocalStatistics(dot(weights, innovation**2), dot(weights, spread), total(weights))
    members, factor, trace = len(anomalies), prior.observed_inflation, None
    if isinstance(scheme, SerialScheme) and observed.departures is not None:
        increments = scheme.at_points(prior.anomalies, observed.departures, chosen, weights, prior.pseudo)
        of_mean, of_anomalies = centre(increments)
        return Posterior(of_anomalies, of_mean, statistics)
    noise = None if observed.noise is None else for_points(observed.noise, chosen)
    if observed.correlation is not None:
        indices, roots = _indices(chosen, weights).T, safe_sqrt(weights.T)
        rows = observed.columns if observed.noise is None else jnp.concatenate([observed.columns, observed.noise])
        white = observed.correlation.decorrelate_near(rows.T, indices, roots).T
        white, noise = white[: members + 1], None if noise is None else white[members + 1 :]
        anomalies, innovation, weights = white[:-1], white[-1], jnp.ones_like(white[-1])
        trace = total(variance(anomalies))
        if scheme is None and not fewer_observations(len(weights), members):
            both = products(white.swapaxes(0, 1), white.swapaxes(0, 1))
            return Posterior(*_from_products(both[:-1, :-1], both[-1, :-1], prior), statistics, trace)
    if scheme is not None:
        points = Point(prior.anomalies, anomalies * safe_sqrt(factor), innovation, weights, noise, prior.mean)
        return Posterior(*apply_scheme(scheme, points, prior.pseudo), statistics, trace)
    root = safe_sqrt(weights / (members - 1))
    scale = computed_once(root * safe_sqrt(factor))
    increments = in_observation_space(anomalies, scale, root * innovation, prior.anomalies, prior.pseudo)
    return Posterior(*increments, statistics, trace)


def _indices(chosen: Chosen, weights: Array) -> Int[Array, "chosen tile"]:
    """The observation that each weight belongs to."""
    return jnp.broadcast_to(jnp.arange(len(weights))[:, None] if chosen is None else chosen, weights.shape)


def _from_products(gram: Array, projected: Array, prior: Prior) -> tuple[Array, Array]:
    """The increments from YᵀR⁻¹Y and YᵀR⁻¹(yᵒ - ȳᵇ), of a forecast that is not yet inflated."""
    members, factor = len(prior.anomalies), prior.observed_inflation
    gram, projected = gram * (factor / (members - 1)), projected * (safe_sqrt(factor) / (members - 1))
    return in_ensemble_space(gram, projected, prior.anomalies, prior.pseudo)


def _from_sums(sums: Float[Array, "entries tile"], prior: Prior) -> Posterior:
    """The analysis from the lower triangle of the weighted products of `columns`, and then the sum of the weights."""
    members = len(prior.anomalies)
    index = np.zeros((members + 1, members + 1), np.int32)
    index[np.tril_indices(members + 1)] = np.arange(len(sums) - 1)
    index = np.maximum(index, index.T)

    def rows(chosen: np.ndarray) -> Array:
        return sums.at[chosen].get(mode="promise_in_bounds")

    trace = total(rows(index.diagonal()[:-1])) / (members - 1)
    increments = _from_products(rows(index[:-1, :-1]), rows(index[-1, :-1]), prior)
    return Posterior(*increments, LocalStatistics(sums[-2], trace, sums[-1]))


def _sums_by_site(
    observed: Observed, sites: Int[Array, "sites slots"], weights: Float[Array, " observations"]
) -> Float[Array, "sites entries"]:
    """What `_from_sums` takes, for the observations of each site under the `weights` of one level."""
    first, second = np.tril_indices(len(observed.anomalies) + 1)
    weights, columns = take(weights * observed.used, sites, 0), take(observed.columns.T, sites, 0)
    pairs = einsum("soi,soj->sij", columns * weights[..., None], columns)[:, first, second]
    return jnp.concatenate([pairs, weights.sum(1, keepdims=True)], 1)


def _at_once(plan: Plan, prior: Prior, own_lists: bool, mixed: int, capped: bool) -> tuple[int, int]:
    """How many tiles, and levels of each, are analysed at once. A point may form a matrix of `mixed` observations."""
    if not on_accelerator():
        return 1, 1
    assert plan.places is not None
    (members, fields, levels, _), itemsize = prior.anomalies.shape, prior.anomalies.dtype.itemsize
    tile, candidates = plan.tiles.points.shape[-1], (plan.places if plan.nearby is None else plan.nearby).shape[1]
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
