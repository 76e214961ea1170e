"""Eqs. 7-11 at a tile's points, from their weighted observations: in ensemble space, or in observation space.

Z is Yᵇ over the localized errors and √(k - 1), and d the innovation scaled likewise. `_transform` needs ZᵀZ and Zᵀd,
or Z and d themselves.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .._arrays import einsum, matmul, safe_sqrt, variance
from .._xla import computed_once, dot, is_plain, on_accelerator, total, unvmap_max
from ..observations._correlation import tapered_root
from ._inflation import LocalStatistics
from ._plan import fewer_observations
from ._screening import Observed
from ._search import LONGEST_LIST, Found
from ._transform import Pseudo, in_ensemble_space, in_observation_space
from ._weights import Chosen, Weigher, for_points, take

_CHUNK = 128
# By the size of a number: from so many values at a point on, a decomposition is cheaper than their solves.
_MANY_FIELDS = {4: 48, 8: 16}
_MANY_MEMBERS = 16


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
    trace: Float[Array, "*points"] | None = None
    """That of ZᵀZ before inflation, where correlated errors make it differ from the statistics'."""


def from_own_observations(
    observed: Observed, chosen: Chosen, weights: Float[Array, "chosen tile"], prior: Prior, most: int | None = None
) -> Posterior:
    """The analysis of points that each take their chosen observations, of which at `most` so many have a weight."""
    anomalies, innovation = for_points(observed.anomalies, chosen), for_points(observed.innovation, chosen)
    weights = weights * for_points(observed.used.astype(weights.dtype), chosen)
    statistics = LocalStatistics(dot(weights, innovation**2), dot(weights, variance(anomalies)), total(weights))
    members, factor, trace = len(anomalies), prior.observed_inflation, None
    if observed.correlation is not None:
        white = _decorrelate(observed, chosen, weights, most)
        anomalies, innovation, weights = white[:-1], white[-1], jnp.ones_like(white[-1])
        trace = total(variance(anomalies))
        if not fewer_observations(len(weights), members):
            products = einsum("iot,jot->ijt", white, white)
            return Posterior(*_from_products(products[:-1, :-1], products[-1, :-1], prior), statistics, trace)
    root = safe_sqrt(weights / (members - 1))
    scale = computed_once(root * safe_sqrt(factor))
    increments = in_observation_space(anomalies, scale, root * innovation, prior.anomalies, prior.pseudo)
    return Posterior(*increments, statistics, trace)


def _decorrelate(observed: Observed, chosen: Chosen, weights: Array, most: int | None) -> Array:
    """Each point's weighted `columns`, mixed so that their errors are independent. See `tapered_root`."""
    assert observed.correlation is not None
    indices = jnp.broadcast_to(jnp.arange(len(weights))[:, None] if chosen is None else chosen, weights.shape).T
    weights = weights.T
    if most is not None and most < weights.shape[1]:
        kept = lax.top_k((weights > 0).astype(jnp.float32), most)[1]
        indices, weights = (jnp.take_along_axis(x, kept, 1) for x in (indices, weights))
    roots = safe_sqrt(weights)
    lower = tapered_root(observed.correlation.between(indices).astype(roots.dtype), roots)
    return solve_triangular(lower, roots[..., None] * take(observed.columns.T, indices, 0), lower=True).T


def _from_products(gram: Array, projected: Array, prior: Prior) -> tuple[Array, Array]:
    """The increments from YᵀR⁻¹Y and YᵀR⁻¹(yᵒ - ȳᵇ), of a forecast that is not yet inflated."""
    members, factor = len(prior.anomalies), prior.observed_inflation
    gram, projected = gram * (factor / (members - 1)), projected * (safe_sqrt(factor) / (members - 1))
    _, fields, points = prior.anomalies.shape
    many = fields >= _MANY_FIELDS[gram.dtype.itemsize] and members >= _MANY_MEMBERS and points > 1
    if many and prior.pseudo is None and not (on_accelerator() or is_plain()):
        return _by_eigenvectors(gram, projected, prior.anomalies)
    return in_ensemble_space(gram, projected, prior.anomalies, prior.pseudo)


@jax.custom_jvp
def _by_eigenvectors(gram: Array, projected: Array, anomalies: Array) -> tuple[Array, Array]:
    """`in_ensemble_space` for many fields. It keeps that derivative: eigenvectors have none where values repeat."""

    def one_point(point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gram, projected, anomalies = point
        values, vectors = jnp.linalg.eigh(gram, symmetrize_input=False)
        values, turned = 1 + jnp.maximum(values, 0), matmul(vectors.T, anomalies)
        return matmul(vectors * (lax.rsqrt(values) - 1), turned), matmul(matmul(projected, vectors) / values, turned)

    change, shift = lax.map(one_point, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (gram, projected, anomalies)))
    return jnp.moveaxis(change, 0, -1), jnp.moveaxis(shift, 0, -1)


@_by_eigenvectors.defjvp
def _differentiate_by_solves(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    return jax.jvp(functools.partial(in_ensemble_space, pseudo=None), primals, tangents)


def from_sums(sums: Float[Array, "entries tile"], prior: Prior) -> Posterior:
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


def sums_by_site(
    observed: Observed, sites: Int[Array, "sites slots"], weights: Float[Array, " observations"]
) -> Float[Array, "sites entries"]:
    """What `from_sums` takes, for the observations of each site under the `weights` of one level."""
    first, second = np.tril_indices(len(observed.anomalies) + 1)
    weights, columns = take(weights * observed.used, sites, 0), take(observed.columns.T, sites, 0)
    products = einsum("soi,soj->sij", columns * weights[..., None], columns)[:, first, second]
    return jnp.concatenate([products, weights.sum(1, keepdims=True)], 1)


def terms_by_observation(observed: Observed) -> Float[Array, "members+2 observations"]:
    """The `columns`, and one where an observation is used."""
    return jnp.concatenate([observed.columns, observed.used.astype(observed.innovation.dtype)[None]])


class Terms(NamedTuple):
    """What a tile's sums are made of. All its points and levels take them in one matrix product."""

    table: Float[Array, "members+2 observations"] | Float[Array, "sites levels entries"]
    weigher: Weigher

    def sums(self, chosen: Int[Array, " chosen"] | None) -> Float[Array, "entries levels tile"]:
        """What `from_sums` takes, over the chosen candidates."""
        weights = self.weigher(chosen)
        if self.table.ndim == 3:
            return einsum("sle,st->let", take(self.table, chosen, 0), weights[:, 0]).swapaxes(0, 1)
        columns = computed_once(take(self.table, chosen, 1))
        first, second = (np.append(index, len(columns) - 1) for index in np.tril_indices(len(columns) - 1))
        sums = matmul(columns[first] * columns[second], computed_once(weights).reshape(len(weights), -1))
        return sums.reshape(len(sums), *weights.shape[1:])

    def sums_near(self, found: Found) -> Float[Array, "entries levels tile"]:
        """The same over the candidates that a search found, at a cost that follows their number."""
        at_once = on_accelerator() or is_plain() or self.weigher.taper.max_observations is not None
        return _sums_at_once(self, found) if at_once else _sums_in_chunks(self, found)


def _sums_at_once(terms: Terms, found: Found) -> Array:
    """Takes the shortest of a few lengths that holds the list, or else every candidate."""
    candidates = terms.weigher.places.shape[1]
    lengths = [n for n in (128, 256, 512, 1024, 2048, 4096, LONGEST_LIST) if n < candidates and n <= len(found.chosen)]

    capped = terms.weigher.taper.max_observations is not None

    def listed(length: int, terms: Terms, chosen: Array) -> Array:
        return terms.sums(jnp.sort(chosen[:length]) if capped else chosen[:length])  # The cap's ties go by this order.

    def every(terms: Terms, chosen: Array) -> Array:
        if capped or candidates <= len(chosen):
            return terms.sums(None)
        starts, slots = jnp.arange(0, candidates, len(chosen)), jnp.arange(len(chosen))
        return lax.map(jax.checkpoint(lambda start: terms.sums(start + slots)), starts).sum(0)  # pyright: ignore

    branches = [*(functools.partial(listed, length) for length in lengths), every]
    branch = unvmap_max((found.count > np.array(lengths, np.int32)).sum(dtype=jnp.int32))
    return jax.checkpoint(lambda terms: lax.switch(branch, branches, terms, found.chosen))(terms)  # pyright: ignore


@jax.custom_jvp
def _sums_in_chunks(terms: Terms, found: Found) -> Array:
    """A loop of as many trips as the list needs. Reverse mode cannot run one, so the derivative is the other form's."""
    candidates, overflows = terms.weigher.places.shape[1], found.count > len(found.chosen)

    def chunk(trip: Array | int) -> Array:
        slots = trip * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        return terms.sums(jnp.where(overflows, slots, jnp.take(found.chosen, slots, fill_value=candidates)))

    trips = unvmap_max(-(-jnp.where(overflows, candidates, found.count) // _CHUNK))
    like = jax.eval_shape(chunk, 0)
    return lax.fori_loop(jnp.int32(0), trips, lambda trip, sums: sums + chunk(trip), jnp.zeros(like.shape, like.dtype))


@_sums_in_chunks.defjvp
def _differentiate_sums(primals: tuple[Terms, Found], tangents: tuple[Terms, Found]) -> tuple[Array, Array]:
    return jax.jvp(lambda terms: _sums_at_once(terms, primals[1]), primals[:1], tangents[:1])
