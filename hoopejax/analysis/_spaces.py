"""Eqs. 7-11 at a tile's points, from their weighted observations: in ensemble space, or in observation space.

Z is Yᵇ over the localized errors and √(k - 1), and d the innovation scaled likewise. `_transform` needs ZᵀZ and Zᵀd,
or Z and d themselves.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import einsum, matmul, safe_sqrt, variance
from .._xla import computed_once, dot, end_kernel, keep_in_memory, on_accelerator, total, unvmap_max
from ._algorithms import fewer_observations
from ._inflation import LocalStatistics
from ._localization import Chosen, Weigher, for_points, take
from ._resolvents import Pseudo, products
from ._scheme import Point, Scheme, apply_scheme
from ._screening import Observed
from ._search import LONGEST_LIST, Found
from ._transform import in_ensemble_space, in_observation_space

CHUNK = 128
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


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
    observed: Observed,
    chosen: Chosen,
    weights: Float[Array, "chosen tile"],
    prior: Prior,
    most: int | None = None,
    scheme: Scheme | None = None,
) -> Posterior:
    """The analysis of points that each take their chosen observations, of which at `most` so many have a weight."""
    if most is not None and most < len(weights):
        kept = lax.top_k((weights.T > 0).astype(jnp.float32), most)[1].T
        chosen, weights = (jnp.take_along_axis(x, kept, 0) for x in (_indices(chosen, weights), weights))
    anomalies, innovation = for_points(observed.anomalies, chosen), for_points(observed.innovation, chosen)
    weights = weights * for_points(observed.used.astype(weights.dtype), chosen)
    spread = for_points(variance(observed.anomalies), chosen)
    statistics = LocalStatistics(dot(weights, innovation**2), dot(weights, spread), total(weights))
    members, factor, trace = len(anomalies), prior.observed_inflation, None
    if observed.correlation is not None:
        indices, roots = _indices(chosen, weights).T, safe_sqrt(weights.T)
        white = observed.correlation.decorrelate_near(observed.columns.T, indices, roots).T
        anomalies, innovation, weights = white[:-1], white[-1], jnp.ones_like(white[-1])
        trace = total(variance(anomalies))
        if scheme is None and not fewer_observations(len(weights), members):
            both = products(white.swapaxes(0, 1), white.swapaxes(0, 1))
            return Posterior(*from_products(both[:-1, :-1], both[-1, :-1], prior), statistics, trace)
    if scheme is not None:
        noise = None if observed.noise is None else for_points(observed.noise, chosen)
        points = Point(prior.anomalies, anomalies * safe_sqrt(factor), innovation, weights, noise)
        return Posterior(*apply_scheme(scheme, points, prior.pseudo), statistics, trace)
    root = safe_sqrt(weights / (members - 1))
    scale = computed_once(root * safe_sqrt(factor))
    increments = in_observation_space(anomalies, scale, root * innovation, prior.anomalies, prior.pseudo)
    return Posterior(*increments, statistics, trace)


def _indices(chosen: Chosen, weights: Array) -> Int[Array, "chosen tile"]:
    """The observation that each weight belongs to."""
    return jnp.broadcast_to(jnp.arange(len(weights))[:, None] if chosen is None else chosen, weights.shape)


def from_products(gram: Array, projected: Array, prior: Prior) -> tuple[Array, Array]:
    """The increments from YᵀR⁻¹Y and YᵀR⁻¹(yᵒ - ȳᵇ), of a forecast that is not yet inflated."""
    members, factor = len(prior.anomalies), prior.observed_inflation
    gram, projected = gram * (factor / (members - 1)), projected * (safe_sqrt(factor) / (members - 1))
    return in_ensemble_space(gram, projected, prior.anomalies, prior.pseudo)


def from_sums(sums: Float[Array, "entries tile"], prior: Prior) -> Posterior:
    """The analysis from the lower triangle of the weighted products of `columns`, and then the sum of the weights."""
    members = len(prior.anomalies)
    index = np.zeros((members + 1, members + 1), np.int32)
    index[np.tril_indices(members + 1)] = np.arange(len(sums) - 1)
    index = np.maximum(index, index.T)

    def rows(chosen: np.ndarray) -> Array:
        return sums.at[chosen].get(mode="promise_in_bounds")

    trace = total(rows(index.diagonal()[:-1])) / (members - 1)
    increments = from_products(rows(index[:-1, :-1]), rows(index[-1, :-1]), prior)
    return Posterior(*increments, LocalStatistics(sums[-2], trace, sums[-1]))


def sums_by_site(
    observed: Observed, sites: Int[Array, "sites slots"], weights: Float[Array, " observations"]
) -> Float[Array, "sites entries"]:
    """What `from_sums` takes, for the observations of each site under the `weights` of one level."""
    first, second = np.tril_indices(len(observed.anomalies) + 1)
    weights, columns = take(weights * observed.used, sites, 0), take(observed.columns.T, sites, 0)
    pairs = einsum("soi,soj->sij", columns * weights[..., None], columns)[:, first, second]
    return jnp.concatenate([pairs, weights.sum(1, keepdims=True)], 1)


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
        columns = end_kernel(keep_in_memory(take(self.table, chosen, 1)))
        first, second = (np.append(index, len(columns) - 1) for index in np.tril_indices(len(columns) - 1))
        sums = matmul(columns[first] * columns[second], computed_once(weights).reshape(len(weights), -1))
        return sums.reshape(len(sums), *weights.shape[1:])

    def most_found(self, found: Found) -> int:
        """How many candidates a search can find. Only the longest list can overflow."""
        return len(found.chosen) if len(found.chosen) < LONGEST_LIST else self.weigher.places.shape[1]

    def sums_near(self, found: Found) -> Float[Array, "entries levels tile"]:
        """The same over the candidates that a search found, at a cost that follows their number."""
        return (_sums_in_chunks if self.weigher.taper.max_observations is None else _sums_at_once)(self, found)


def _by_shortest(lengths: list[int], needed: Array, sums: Callable[[int, Terms], Array], terms: Terms) -> Array:
    """The sums with the shortest of some lengths that is enough, or else the last. Reverse mode keeps the terms."""
    branch = unvmap_max((needed > np.array(lengths[:-1], np.int32)).sum(dtype=jnp.int32))
    return lax.switch(branch, [_recomputed(functools.partial(sums, length)) for length in lengths], terms)


def _sums_at_once(terms: Terms, found: Found) -> Array:
    """A cap on the number of observations must see all of a point's candidates together."""
    most = terms.most_found(found)
    lengths = [n for n in (128, 256, 512, 1024, 2048, 4096, LONGEST_LIST) if n < most]

    def sums(length: int, terms: Terms) -> Array:
        return terms.sums(None if length > len(found.chosen) else jnp.sort(found.chosen[:length]))  # The order of ties.

    return _by_shortest([*lengths, most], found.count, sums, terms)


def _chunk(terms: Terms, found: Found, index: Array | int) -> Array:
    """The sums over one part of the list, or of all candidates if the list overflows."""
    slots = index * CHUNK + jnp.arange(CHUNK, dtype=jnp.int32)
    listed = jnp.take(found.chosen, slots, fill_value=terms.weigher.places.shape[1])
    return terms.sums(jnp.where(found.count > len(found.chosen), slots, listed))


def _chunks_needed(terms: Terms, found: Found) -> Array:
    return -(-jnp.where(found.count > len(found.chosen), terms.weigher.places.shape[1], found.count) // CHUNK)


def _add_chunks(terms: Terms, found: Found, chunks: Array | int) -> Array:
    chunk = _recomputed(_chunk)
    like = jax.eval_shape(chunk, terms, found, 0)
    return lax.fori_loop(0, chunks, lambda index, sums: sums + chunk(terms, found, index), jnp.zeros_like(like))


@jax.custom_jvp
def _sums_in_chunks(terms: Terms, found: Found) -> Array:
    """A loop over as many chunks as the list needs."""
    if on_accelerator() and terms.most_found(found) <= 2 * CHUNK:  # There a loop waits for the host at each chunk.
        return terms.sums(found.chosen)
    return _add_chunks(terms, found, unvmap_max(_chunks_needed(terms, found)))


@_sums_in_chunks.defjvp
def _differentiate_sums(primals: tuple[Terms, Found], tangents: tuple[Terms, Found]) -> tuple[Array, Array]:
    """Reverse mode needs a fixed number of chunks, so it chooses among a few."""
    found = primals[1]
    most = -(-primals[0].most_found(found) // CHUNK)
    lengths = [*(chunks for chunks in (2, 6, 24, 128) if chunks < most), most]

    def sums(terms: Terms) -> Array:
        return _by_shortest(lengths, _chunks_needed(terms, found), lambda n, terms: _add_chunks(terms, found, n), terms)

    return _sums_in_chunks(*primals), jax.jvp(sums, primals[:1], tangents[:1])[1]
