"""The local analyses of a stack of fields, a level and a tile of points at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arrays import computed_once, dot, einsum, safe_sqrt, total, variance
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

    def split(array: Array) -> Array:
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, tiles * tile - count)])
        return jnp.moveaxis(array.reshape(*array.shape[:-1], tiles, tile), (-3, -2), (0, 1))

    def join(array: Array) -> Array:
        array = jnp.moveaxis(array, (0, 1), (-3, -2))
        return array.reshape(*array.shape[:-2], tiles * tile)[..., :count]

    def level(arguments: tuple[Array, Prior]) -> Posterior:
        prepare = _observation_space if plan.sites is None else _ensemble_space
        analyse = prepare(plan, observed, arguments[0])

        def one_tile(arguments: tuple[Array, Array | None, Prior]) -> Posterior:
            here, nearby, prior = arguments
            there = _take(candidates, nearby, 1)
            weights = taper(there if there.ndim == 3 else there[..., None], here[:, None])
            return analyse(nearby, computed_once(weights), prior)

        return _map(one_tile, (points, plan.nearby, arguments[1]))

    return jax.tree.map(join, _map(level, (level_weights, jax.tree.map(split, prior))))


_TileAnalysis = Callable[[Array | None, Float[Array, "nearby tile"], Prior], Posterior]


def _observation_space(plan: Plan, observed: Observed, level_weights: Array) -> _TileAnalysis:
    """Each point takes its own few observations."""
    degrees = len(observed.anomalies) - 1
    variances = variance(observed.anomalies)

    def analyse(nearby: Array | None, weights: Array, prior: Prior) -> Posterior:
        def local(array: Array) -> Array:
            return array[..., None] if nearby is None else _take(array, nearby, array.ndim - 1)

        weights, innovation = weights * local(level_weights), local(observed.innovation)
        root = safe_sqrt(weights / degrees)
        scale = computed_once(root * safe_sqrt(prior.observed_inflation))
        increments = in_observation_space(
            local(observed.anomalies), scale, root * innovation, prior.anomalies, prior.pseudo
        )
        sums = (dot(weights, innovation**2), dot(weights, local(variances)), total(weights))
        return Posterior(*increments, LocalStatistics(*sums))

    return analyse


def _ensemble_space(plan: Plan, observed: Observed, level_weights: Array) -> _TileAnalysis:
    """Each site's observations are summed into one Gram matrix. A tile's are one product of those and its weights."""
    assert plan.sites is not None
    members = len(observed.anomalies)
    rows, site_of_row = plan.sites
    weights = _take(level_weights, rows, 0)
    anomalies, innovation = _take(observed.anomalies.T, rows, 0), _take(observed.innovation, rows, 0)
    weighted = anomalies * weights[..., None] / (members - 1)
    if rows.shape[1] == 1:
        grams = weighted[:, 0, :, None] * anomalies
    else:
        grams = einsum("soi,soj->sij", weighted, anomalies)
    sums = [(weights * innovation**2).sum(1), (weighted * anomalies).sum((1, 2)), weights.sum(1)]
    parts = [grams.reshape(len(rows), -1), (weighted * innovation[..., None]).sum(1), jnp.stack(sums, 1)]
    if len(rows) > (sites := plan.candidates.shape[1]):
        parts = [jax.ops.segment_sum(part, site_of_row, sites, indices_are_sorted=True) for part in parts]

    def analyse(nearby: Array | None, weights: Array, prior: Prior) -> Posterior:
        factor = prior.observed_inflation
        gram, projected, sums = (
            einsum("sv,sp->vp", _take(part, nearby, 0), weights * scale)
            for part, scale in zip(parts, (factor, safe_sqrt(factor), 1), strict=True)
        )
        increments = in_ensemble_space(
            gram.reshape(members, members, -1), projected, prior.anomalies, prior.pseudo
        )
        return Posterior(*increments, LocalStatistics(*sums))

    return analyse
