"""Ranges of values, and the smooth map between a range and the whole line."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import Leaf, as_leaves, fit_setting, is_traced, is_within, match_setting, name_leaves, use_float64
from .._errors import InputError
from ._leaves import replace_leaves

_WIDEST = 3.0  # A logistic of free values with this standard deviation already piles up at both bounds.


def check_bounds(lower: PyTree, upper: PyTree, by: str) -> tuple[PyTree[Leaf], PyTree[Leaf]]:
    """The bounds as arrays, once they are known to leave room between them."""
    if by not in ("limit", "transform"):
        raise InputError(f"by must be 'limit' or 'transform', not {by!r}.")
    lows, highs = as_leaves(lower, "lower"), as_leaves(upper, "upper")
    if not jax.tree.leaves(lows) or not jax.tree.leaves(highs):
        raise InputError("lower and upper must be numbers. Leave one out, or make it infinite, for no bound.")
    for (first, low), (second, high) in itertools.product(name_leaves(lows).items(), name_leaves(highs).items()):
        if is_traced(low, high):
            continue
        low, high = np.asarray(low), np.asarray(high)
        try:
            ordered = np.all(low < high) if is_within(first, second) or is_within(second, first) else True
        except ValueError:
            raise InputError("lower and upper must name the same parameters, in the same shapes.") from None
        if not ordered or np.isnan(low).any() or np.isnan(high).any():
            raise InputError(f"lower must be below upper, but {lower} is not below {upper}.")
    return lows, highs


def map_with_bounds(function: Callable[..., Array], fields: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    """`function(field, low, high)` in the place of each field that has a bound."""
    lows, highs = match_setting(lower, fields, "lower"), match_setting(upper, fields, "upper")
    changes = {}
    for name, field in name_leaves(fields).items():
        if name in lows or name in highs:
            low = fit_setting(lows.get(name, -np.inf), field.shape, field.dtype, "lower")
            high = fit_setting(highs.get(name, np.inf), field.shape, field.dtype, "upper")
            changes[name] = function(field, low, high)
    return replace_leaves(fields, changes)


def limit(value: Array, low: Array, high: Array) -> Array:
    """The value within its range. Unlike `jnp.clip`, it passes the whole gradient at a bound."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def from_free(free: Array, low: Array, high: Array) -> Array:
    """A logistic between two bounds, an exponential from one, and the identity with none."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    start, end = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    overflow = 0.99 * np.log(jnp.finfo(free.dtype).max).item()
    gap = jnp.exp(jnp.minimum(jnp.where(has_low, free, -free), overflow))
    # Measure from the nearer bound, to keep the digits of a value beside it. Halve the bounds against overflow.
    side = jnp.where(free > 0, -1, 1)
    between = jnp.where(free > 0, end, start) + side * (end / 2 - start / 2) * (2 * jax.nn.sigmoid(side * free))
    value = jnp.where(has_low, jnp.where(has_high, between, start + gap), jnp.where(has_high, end - gap, free))
    return limit(value, low, high)  # Against rounding.


def to_free(value: Array, low: Array, high: Array, least_gap: ArrayLike = 0.0) -> Array:
    """The inverse of `from_free`. A value counts as at least `least_gap` away from a bound."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    above, below = jnp.where(has_low, value - low, 1), jnp.where(has_high, high - value, 1)
    free = jnp.log(jnp.maximum(above, has_low * least_gap)) - jnp.log(jnp.maximum(below, has_high * least_gap))
    return jnp.where(has_low | has_high, free, value)


def check_reach(values: Array, low: Array, high: Array) -> None:
    """Refuse values whose bounds are so far away that a transform would round them off. Traced ones pass."""
    if is_traced(values, low, high):
        return
    kind, (given, lows, highs) = np.finfo(jnp.result_type(values)), (np.asarray(x, float) for x in (values, low, high))
    size, gaps = np.abs(given).max(initial=0), (given - lows, highs - given)
    # The nearer bound costs digits, and the further one range.
    for distances, share in ((np.minimum(*gaps), kind.eps), (np.maximum(*gaps), kind.tiny)):
        if 0 < size < 1e3 * float(share) * (gap := distances.max(initial=0, where=np.isfinite(distances))):
            raise InputError(
                f"A bound is {gap:.2g} away from values of {size:.2g}, so a transform would round them off. Leave "
                f"that bound out, bound them by 'limit', or {use_float64()}."
            )


def match_moments(mean: ArrayLike, std: ArrayLike, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    """The mean and standard deviation of the Gaussian whose `from_free` has the given ones."""
    with jax.ensure_compile_time_eval():
        mean, std, low, high = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (mean, std, low, high)))
        inside = (mean > low) & (mean < high)
        if not is_traced(inside) and not inside.all():
            raise InputError(f"The climatology's mean, {mean[~inside][0]:g}, is not inside the bounds. Widen them.")
        check_reach(jnp.where(jnp.abs(mean) > std, mean, mean + std), low, high)
    return _match_moments(mean, std, low, high)


@jax.jit
def _match_moments(mean: Array, std: Array, low: Array, high: Array) -> tuple[Array, Array]:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    both, near_low = has_low & has_high, mean - low <= high - mean
    gap = jnp.where(has_low | has_high, jnp.where(near_low, mean - low, high - mean), 1)
    variance = jnp.log1p((std / gap) ** 2)
    lognormal = jnp.log(gap) - variance / 2, jnp.sqrt(variance)
    width = jnp.where(both, high - low, 2 * gap)
    logistic = _match_logistic(gap / width, std / width)
    centre, spread = (jnp.where(both, *pair) for pair in zip(logistic, lognormal, strict=True))
    bounded = has_low | has_high
    return jnp.where(bounded, jnp.where(near_low, centre, -centre), mean), jnp.where(bounded, spread, std)


def _match_logistic(mean: Array, std: Array) -> tuple[Array, Array]:
    """`match_moments` on (0, 1), for a mean up to a half, by fixed-point iteration and Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    nodes, weights = (
        jnp.asarray(x, mean.dtype).reshape(-1, *[1] * mean.ndim) for x in (nodes, weights / weights.sum())
    )

    def improve(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, spread = guess
        middle, growth = jax.nn.sigmoid(centre), jnp.expm1(spread * nodes)
        offsets = middle * (1 - middle) * growth / (1 + middle * growth)  # From the middle, so no digits are lost.
        shift = (weights * offsets).sum(0)
        found_mean, found_std = middle + shift, jnp.sqrt((weights * (offsets - shift) ** 2).sum(0))
        centre += jax.scipy.special.logit(mean) - jax.scipy.special.logit(found_mean)
        return centre, jnp.minimum(spread * (std / mean) / (found_std / found_mean), _WIDEST)

    first = jax.scipy.special.logit(mean), jnp.minimum(std / (mean * (1 - mean)), _WIDEST)
    return jax.lax.fori_loop(0, 40, improve, first)
