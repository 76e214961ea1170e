"""An ensemble as a probability distribution: its quantiles, and its scores against verifying values."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from .._arrays import check_range, is_traced
from .._errors import InputError

_BISECTIONS = 24
_MOST_COMPARED = 200  # Up to so many members, comparing all pairs is quicker than XLA's sort.


def _errors(members: ArrayLike, verifying: ArrayLike) -> tuple[Array, Array]:
    """The members minus the verifying values, with 0 where those are missing, and where they are not."""
    members, verifying = jnp.asarray(members, float), jnp.asarray(verifying, float)
    if members.ndim == 0 or len(members) == 0 or members.shape[1:] != verifying.shape:
        raise InputError(
            f"members has shape {members.shape}, but needs (members, ...) around the verifying values' "
            f"{verifying.shape}. Move the members to the first axis."
        )
    present = ~jnp.isnan(verifying)
    return jnp.where(present, members - jnp.where(present, verifying, 0), 0), present


def _std(error_std: ArrayLike, present: Array) -> Array:
    if not is_traced(error_std):
        check_range(jnp.where(jnp.isnan(jnp.asarray(error_std)), 1, error_std), "error_std", above=0)
    return jnp.where(present, error_std, 1)


def _ranks(members: Float[Array, "members *shape"]) -> Float[Array, "members *shape"]:
    """Each member's place in rising order, from 0. Of equal ones, the earlier comes first."""
    if len(members) > _MOST_COMPARED:
        return members.argsort(0).argsort(0).astype(members.dtype)
    places = jnp.arange(len(members)).reshape(-1, *[1] * (members.ndim - 1))

    def count(index: Array, ranks: Array) -> Array:
        return ranks + jnp.where(index < places, members[index] <= members, members[index] < members)

    return jax.lax.fori_loop(0, len(members), count, jnp.zeros_like(members))


def _mean_distance(mean: Array, std: Array) -> Array:
    """E|X| of a Gaussian."""
    z = mean / std
    return mean * erf(z / math.sqrt(2)) + std * math.sqrt(2 / math.pi) * jnp.exp(-(z**2) / 2)


def crps(
    members: Float[ArrayLike, "members *shape"],
    verifying: Float[ArrayLike, "*shape"],
    error_std: ArrayLike | None = None,
) -> Float[Array, "*shape"]:
    """The continuous ranked probability score of each value: E|X - y| - E|X - X'| / 2, in the value's units.

    Args:
        members: The ensemble.
        verifying: The truth, or observations. NaN gives NaN.
        error_std: The observations' error. Each member then stands for a Gaussian of this width, so that the
            score does not reward an ensemble for spreading as widely as the noise.
    """
    errors, present = _errors(members, verifying)
    size = len(errors)
    if error_std is None:
        score = (jnp.abs(errors) - (2 * _ranks(errors) + 1 - size) / size * errors).mean(0)
    else:
        std = _std(error_std, present)
        apart = jax.lax.map(lambda one: _mean_distance(errors - one, math.sqrt(2) * std).mean(0), errors)
        score = _mean_distance(errors, std).mean(0) - apart.mean(0) / 2
    return jnp.where(present, score, jnp.nan)


def rank_shares(members: ArrayLike, verifying: ArrayLike, error_std: ArrayLike | None) -> Float[Array, "ranks *shape"]:
    """The chance that so many members lie below each verifying value. All are 0 where it is missing."""
    errors, present = _errors(members, verifying)
    ranks = jnp.arange(len(errors) + 1).reshape(-1, *[1] * present.ndim)
    if error_std is None:
        below, tied = (errors < 0).sum(0), (errors == 0).sum(0)
        shares = ((ranks >= below) & (ranks <= below + tied)) / (tied + 1)
    else:

        def add_member(shares: Array, below: Array) -> tuple[Array, None]:
            return (1 - below) * shares + below * jnp.roll(shares, 1, 0), None

        chances = ndtr(-errors / _std(error_std, present))
        shares, _ = jax.lax.scan(add_member, (ranks == 0) * jnp.ones_like(chances[0]), chances)
    return jnp.where(present & ~jnp.isnan(errors).any(0), shares, 0)


def rank_histogram(
    members: Float[ArrayLike, "members *shape"],
    verifying: Float[ArrayLike, "*shape"],
    error_std: ArrayLike | None = None,
) -> Float[Array, " ranks"]:
    """How many verifying values have 0, 1, ... all members below them. A reliable ensemble gives a flat one.

    Args:
        members: The ensemble.
        verifying: The truth, or observations. NaN is left out, and a tie is shared between its ranks.
        error_std: The observations' error. The counts are then those expected if each member were given such
            an error too, which takes no random numbers.
    """
    shares = rank_shares(members, verifying, error_std)
    return shares.reshape(len(shares), -1).sum(1)


def quantiles_of(
    members: Float[Array, "members *shape"],
    probabilities: Float[ArrayLike, " quantiles"],
    error_std: Array | None = None,
) -> Float[Array, "quantiles *shape"]:
    """The quantiles of each value. With `error_std`, each member stands for a Gaussian of that width.

    Without it, the i-th smallest of k members lies at i / (k + 1): the chance that one more draw is below it.
    """
    size, probabilities = len(members), jnp.asarray(probabilities, members.dtype)
    wanted = probabilities.reshape(-1, *[1] * (members.ndim - 1))
    if error_std is None:
        apart = jnp.abs(_ranks(members)[:, None] - jnp.clip(wanted * (size + 1) - 1, 0, size - 1))
        return (jnp.maximum(1 - apart, 0) * members[:, None]).sum(0)

    def excess(values: Array) -> Array:
        return ndtr((values - members[:, None]) / error_std).mean(0) - wanted

    def bisect(function: Callable[[Array], Array], lowest: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + jnp.ldexp(jnp.ptp(members, 0), -step - 1)
            return jnp.where(function(middle) <= 0, middle, low)

        return jax.lax.fori_loop(0, _BISECTIONS, halve, lowest)

    lowest = members.min(0) + error_std * ndtri(wanted)
    return jax.lax.custom_root(excess, lowest, bisect, lambda slope, change: change / slope(jnp.ones_like(change)))


def is_covered(
    members: Float[Array, "members *shape"], verifying: ArrayLike, level: float, error_std: Array | None = None
) -> Float[Array, "*shape"]:
    """1 where a value lies in the central interval of `quantiles_of` with that probability, and 0 where it does not."""
    errors, present = _errors(members, verifying)
    if error_std is None:
        low, high = quantiles_of(errors, jnp.array([1 - level, 1 + level]) / 2)
        inside = (low <= 0) & (high >= 0)
    else:
        inside = jnp.abs(2 * ndtr(errors / _std(error_std, present)).mean(0) - 1) <= level
    return jnp.where(present & ~jnp.isnan(errors).any(0), inside.astype(errors.dtype), jnp.nan)
