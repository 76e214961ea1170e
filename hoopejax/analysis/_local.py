"""The local analyses of a stack of fields, a level and a tile of points at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arrays import einsum, matmul, safe_sqrt, variance
from .._shards import over_devices
from .._xla import computed_once, dot, total
from ._inflation import LocalStatistics
from ._plan import Plan
from ._transform import Pseudo, in_ensemble_space, in_observation_space


class Observed(NamedTuple):
    """The forecast in observation space, in units of the errors, and zero where an observation is not used."""

    anomalies: Float[Array, "members observations"]
    innovation: Float[Array, " observations"]


class Prior(NamedTuple):
    """What the analysis needs at each point. The last two axes are levels and points, or one tile's points."""

    anomalies: Float[Array, "members fields *points"]
    observed_inflation: Float[Array, "*points"]
    """The factor on the covariance in observation space: that of the state at this point."""
    pseudo: Pseudo | None


class Posterior(NamedTuple):
    """What it returns, with the same last axes."""

    anomaly_increment: Float[Array, "members fields *points"]
    mean_increment: Float[Array, "fields *points"]
    statistics: LocalStatistics


def _map(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    if len(jax.tree.leaves(rows)[0]) > 1:
        return lax.map(function, rows)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))


def _take(array: Array, index: Array | np.ndarray | None, axis: int) -> Array:
    """Entries along an axis, where an index one past the end gives zero. None takes them all."""
    return array if index is None else jnp.take(array, index, axis, mode="fill", fill_value=0)


def analyse_points(
    plan: Plan,
    taper: Callable[[Array, Array], Array],
    observed: Observed,
    level_weights: Float[Array, "levels observations"],
    prior: Prior,
) -> Posterior:
    """Analyse every point.

    Args:
        plan: The tiles and their candidates.
        taper: The horizontal weight between two arrays of positions.
        observed: The forecast in observation space.
        level_weights: Each observation's weight at each level before the horizontal taper; zero if unused.
        prior: The fields.
    """
    dtype = prior.anomalies.dtype
    tiles, _, tile = plan.points.shape
    count = prior.anomalies.shape[-1]
    points, candidates = jnp.asarray(plan.points, dtype), jnp.asarray(plan.candidates, dtype)

    space = (_ObservationSpace if plan.sites is None else _EnsembleSpace)(plan, observed)
    by_level = _map(space.prepare, level_weights)

    def split(array: Array) -> Array:
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, tiles * tile - count)])
        return jnp.moveaxis(array.reshape(*array.shape[:-1], tiles, tile), (-2, -3), (0, 1))

    def join(array: Array) -> Array:
        array = jnp.moveaxis(array, (0, 1), (-2, -3))
        return array.reshape(*array.shape[:-2], tiles * tile)[..., :count]

    def one_tile(arguments: tuple[Array, Array | None, Prior]) -> Posterior:
        here, nearby, prior = arguments
        there = _take(candidates, nearby, 1)
        weights = computed_once(taper(there if there.ndim == 3 else there[..., None], here[:, None]))
        return _map(lambda level: space.analyse(level[0], nearby, weights, level[1]), (by_level, prior))

    by_tile = (points, plan.nearby, jax.tree.map(split, prior))
    return jax.tree.map(join, over_devices(lambda some: _map(one_tile, some), by_tile))


class _ObservationSpace(NamedTuple):
    """Each point takes its own few observations."""

    plan: Plan
    observed: Observed

    def prepare(self, level_weights: Float[Array, " observations"]) -> Array:
        return level_weights

    def analyse(self, level_weights: Array, nearby: Array | None, weights: Array, prior: Prior) -> Posterior:
        def local(array: Array) -> Array:
            return array[..., None] if nearby is None else _take(array, nearby, array.ndim - 1)

        observed, innovation = map(local, self.observed)
        weights = weights * local(level_weights)
        root = safe_sqrt(weights / (len(observed) - 1))
        scale = computed_once(root * safe_sqrt(prior.observed_inflation))
        increments = in_observation_space(observed, scale, root * innovation, prior.anomalies, prior.pseudo)
        sums = (dot(weights, innovation**2), dot(weights, variance(observed)), total(weights))
        return Posterior(*increments, LocalStatistics(*sums))


class _EnsembleSpace(NamedTuple):
    """Each site's observations are summed into one Gram matrix. A tile's are one product of those and its weights.

    The innovation goes in as one more member, so the matrix also holds Zᵀd and dᵀd. Only a triangle is multiplied.
    """

    plan: Plan
    observed: Observed

    def prepare(self, level_weights: Float[Array, " observations"]) -> Float[Array, "entries sites"]:
        assert self.plan.sites is not None
        (rows, site_of_row), sites = self.plan.sites, self.plan.candidates.shape[1]
        columns = jnp.concatenate([self.observed.anomalies, self.observed.innovation[None]])
        first, second = np.tril_indices(len(columns))
        if rows.size == len(rows) == len(level_weights):
            weights, columns = level_weights[rows[:, 0]], computed_once(columns[:, rows[:, 0]])
            entries = computed_once(columns * weights)[first] * columns[second]
        else:
            weights, columns = _take(level_weights, rows, 0), _take(columns.T, rows, 0)
            entries = einsum("soi,soj->sij", columns * weights[..., None], columns)[:, first, second].T
            weights = weights.sum(1)
        entries = jnp.concatenate([entries, weights[None]])
        if len(rows) > sites:
            entries = jax.ops.segment_sum(entries.T, site_of_row, sites, indices_are_sorted=True).T
        return entries

    def analyse(self, entries: Array, nearby: Array | None, weights: Array, prior: Prior) -> Posterior:
        members, factor = len(prior.anomalies), prior.observed_inflation
        sums = matmul(_take(entries, nearby, 1), weights)
        index = np.zeros((members + 1, members + 1), np.int32)
        index[np.tril_indices(members + 1)] = np.arange(len(sums) - 1)
        index = np.maximum(index, index.T)

        def rows(chosen: np.ndarray) -> Array:
            return sums.at[chosen].get(mode="promise_in_bounds")

        gram = rows(index[:-1, :-1]) * (factor / (members - 1))
        projected = rows(index[-1, :-1]) * (safe_sqrt(factor) / (members - 1))
        trace = total(rows(index.diagonal()[:-1])) / (members - 1)
        increments = in_ensemble_space(gram, projected, prior.anomalies, prior.pseudo)
        return Posterior(*increments, LocalStatistics(sums[-2], trace, sums[-1]))
