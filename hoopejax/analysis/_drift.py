"""The rule that keeps a parameter's spread true to its error. It treats each parameter value by itself.

**Chance.** A scheme moves a value's mean by δ, and removes a share K of its variance. It also removes a share c from a
decoy, which no observation depends on. So only g = (K - c) / (1 - c) is real. With e the error of the mean, and in
units of the prior's spread,

    δ = g e + noise,    where the noise has the variance N = ν (K - g²).

The best move is then ζ δ, with ζ = g / (g² + N), and it removes the share ζ g. The ratio g / K and ν are running means.

**Drift.** Between two analyses the value's mean and its variance P take one step toward the climatology N(θ_c, S²):

    P ← P + f (S² - P),    mean ← θ_c + √(1 - f) (mean - θ_c).

Without a climatology, θ_c is the first mean, and S is the first spread or the distance from θ_c, whichever is larger.
A vague climatology would scatter the members, so its S is limited likewise, and it pulls so much the less.
The state cannot feel a step that is taken after the forecast. So an analysis adds a large one to its members at once.

Six scalar Kalman filters, each with its own rate f from 0 up, take δ as their observation. Each is weighted by how well
it has predicted δ, as in Blom and Bar-Shalom's (1988) interacting multiple models. The ensemble takes their mean √f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import centre, divide, spread
from .._xla import dot, total

Members = Float[Array, "members *shape"]
Values = Float[Array, "*shape"]
ByRate = Float[Array, "rates *shape"]

_RATES = (0.0, 1e-4, 1e-3, 0.01, 0.1, 0.4)
# The first weight of the rate 0. A global beside local fields inherits their lasting errors, which look like a drift.
_CONSTANT, _CONSTANT_ALONE = 0.55, 0.35
_ODDS = tuple(rate**-0.25 for rate in _RATES[1:])  # The other rates share the rest.
_FIRST_NOISE_ALONE = 8  # Its first ν. The first analyses all meet the same chance correlations, so each counts less.
_SWITCHING = 1e-4  # The chance that a value takes up another rate between two analyses.
_FORGETTING = 0.03  # The share of the running means that an analysis renews.
_LEAST_SIGNAL, _WIDE = 1 / 3, 0.7
_WIDEST = 3  # The largest S, in first spreads, that a climatology can set.
_MOST_RENEWAL = 1.25  # More noise at once would bury a small ensemble's covariances. Inflation gives the rest.
_QUICK = 1.25  # A variance that will grow by more is widened before the forecast, and wholly so from the square on.
_RINGS = 61
_TINY = 1e-12
_SINGLE_ROWS = 8
MEMORY_ROWS = _SINGLE_ROWS + 3 * len(_RATES)


class Memory(NamedTuple):
    """What the rule remembers of each value. Zeros mean that there has been no analysis yet.

    Attributes:
        count: The number of analyses.
        signal, removed: Fading sums of K - c and of K (1 - c). Their ratio is g / K.
        noise: ν.
        origin, scale: The first mean and spread.
        size: The ensemble's spread when the memory was last changed.
        ahead: The variance that was then added for the coming drift, over the analysis' own.
        weights, offsets, variances: Those of the six filters, in units in which that ensemble is N(0, 1).
        patterns: The first ensemble's anomalies over their spread.
    """

    count: Values
    signal: Values
    removed: Values
    noise: Values
    origin: Values
    scale: Values
    size: Values
    ahead: Values
    weights: ByRate
    offsets: ByRate
    variances: ByRate
    patterns: Members

    def is_unconstrained(self) -> bool:
        """Whether many analyses have found little but chance in these values, and left them most of their spread."""
        is_chance = self.signal.sum() <= _LEAST_SIGNAL * self.removed.sum()
        is_wide = (self.size >= _WIDE * self.scale).all() and self.size.any()
        return bool(self.count.max(initial=0) * _FORGETTING >= 1 and is_chance and is_wide)

    @staticmethod
    def from_rows(rows: Float[Array, "rows *shape"]) -> "Memory":
        """The inverse of `as_rows`."""
        by_rate = rows[_SINGLE_ROWS:MEMORY_ROWS].reshape(3, len(_RATES), *rows.shape[1:])
        return Memory._make([*rows[:_SINGLE_ROWS], *by_rate, rows[MEMORY_ROWS:]])

    def as_rows(self) -> Float[Array, "rows *shape"]:
        """The memory as one array."""
        return jnp.concatenate([jnp.stack(self[:_SINGLE_ROWS]), *self[_SINGLE_ROWS:]])


class Drift(NamedTuple):
    """What the drift since the last analysis does to a value.

    Attributes:
        growth: The factor on its variance.
        renewal: Its variance over that of the part which it had before.
        room: S² over its variance after the step.
        factor, shift, std: The inflation, the move of the mean and the climatology's width that take this step.
            With a climatology, it is RTC that moves the mean.
    """

    memory: Memory
    growth: Values
    renewal: Values
    room: Values
    factor: Values
    shift: Values
    std: Values


class Effect(NamedTuple):
    """A value's mean before the observations, their move of it, and the share of its variance that they removed."""

    mean: Values
    move: Values
    share: Values


class Felt(NamedTuple):
    """The mean and the spread of a value that the forecast of the observations stands for."""

    mean: Values
    spread: Values


class Weighed(NamedTuple):
    """The analysis of a value, less what chance correlations did.

    Attributes:
        anomalies: The analysis anomalies.
        learned: How the observations changed each member. The `anomalies` have fresh noise besides.
        trust: ζ.
    """

    memory: Memory
    effect: Effect
    anomalies: Members
    learned: Members
    trust: Values


def expect_drift(
    rows: Array,
    mean: Values,
    anomalies: Members,
    first_factor: Values,
    climate: tuple[Values, Values, ArrayLike],
    *,
    alone: bool,
) -> Drift:
    """The step of the drift. `climate` is θ_c, S and whether the value is held to those.

    A value is `alone` if the state does not share its transform.
    """
    memory, size = Memory.from_rows(rows), spread(anomalies)
    is_first, (target, std, held) = memory.count == 0, climate
    constant = _CONSTANT_ALONE if alone else _CONSTANT
    rates = _by_rate(_RATES, size)
    first_weights = _by_rate((constant, *((1 - constant) * odds / sum(_ODDS) for odds in _ODDS)), size)
    origin, scale = jnp.where(is_first, mean, memory.origin), jnp.where(is_first, size, memory.scale)
    departure = _over(jnp.where(held, target, origin) - mean, size)
    reached = jnp.maximum(jnp.abs(origin - mean), size)
    width = jnp.where(held, jnp.minimum(std, jnp.maximum(_WIDEST * scale, reached)), jnp.maximum(scale, reached))
    grip = jnp.where(held, _over(width, std) ** 2, 1)
    room = jnp.clip(_over(width, size), _TINY**0.5, _TINY**-0.5) ** 2

    # Variance that the model or a relaxation has added is added to every filter.
    older = jnp.minimum(_over(memory.size, size), 1)
    offsets, variances = older * memory.offsets, older**2 * memory.variances + (1 - older**2)

    # A value that takes up another rate starts from the ensemble.
    switched = _SWITCHING * first_weights
    weights = jnp.where(is_first, first_weights, (1 - _SWITCHING) * memory.weights + switched)
    new = switched / weights
    offsets, variances = (1 - new) * offsets, (1 - new) * variances + new

    rate, own = _mean_rate(weights), (1 - older**2) + older**2 / (1 + memory.ahead)
    growth, kept = own + rate * (room - own), jnp.sqrt(1 - grip * rate)
    pull, pulls = grip * rate / (1 + kept), 1 - jnp.sqrt(1 - grip * rates)
    offsets = (offsets + pulls * (departure - offsets) - pull * departure) * jax.lax.rsqrt(growth)
    variances = (variances + rates * (room - variances)) / growth
    renewal = jnp.clip(growth / own / (1 - rate), 1, _MOST_RENEWAL)

    # The first members may be draws from the climatology, so it moves them, but narrows them only to its own width.
    ratio = jnp.where(held, jnp.minimum(first_factor * _over(size, std) ** 2, 1 / _TINY), 0)
    growth = jnp.where(is_first, first_factor / jnp.maximum(ratio, 1), growth)
    pull, kept = jnp.where(is_first, ratio / (1 + ratio), pull), jnp.where(is_first, 1 / (1 + ratio), kept)
    memory = memory._replace(
        noise=jnp.where(is_first, _FIRST_NOISE_ALONE if alone else 1, memory.noise),
        origin=origin,
        scale=scale,
        weights=weights,
        offsets=jnp.where(is_first, 0, offsets),
        variances=jnp.where(is_first, 1, variances),
        patterns=jnp.where(is_first, _over(anomalies, size), memory.patterns),
    )
    weaker = jnp.where(held & (size > 0), size * jnp.sqrt(growth / jnp.maximum(pull, _TINY**0.5)), std)
    factor, shift = jnp.where(held, growth / kept, growth), jnp.where(held, 0, pull * departure * size)
    return Drift(memory, growth, renewal, room / growth, factor, shift, weaker)


def with_whole_climatology(drift: Drift, std: Values) -> Drift:
    """The same step, and then Eq. 23 in full. That suits a climatology that has been fitted anew since the last one."""
    both = drift.std * jax.lax.rsqrt(1 + _over(drift.std, std) ** 2)
    return drift._replace(std=jnp.where(drift.memory.count == 0, drift.std, both))


def weigh_evidence(
    drift: Drift, prior: Members, posterior: Members, effect: Effect, chance: Values, felt: Felt, *, alone: bool
) -> Weighed:
    """The analysis of a value, from what a scheme made of its `prior` anomalies, and the share c."""
    memory, size, removed = drift.memory, spread(prior), jnp.minimum(effect.share, 1)
    signal, whole = memory.signal + removed - chance, memory.removed + removed * (1 - chance)
    real = removed * jnp.clip(signal / jnp.maximum(whole, _TINY), 0, 1)
    usual_noise = removed - real**2
    noise = jnp.maximum(memory.noise * usual_noise, real - real**2) + _TINY  # So ζ is at most 1.

    # The scheme takes the forecast for the prior's, although the drift has since widened and moved that.
    gain, lead = real * _over(size, felt.spread), _over(effect.mean - felt.mean, size)
    trust = gain / (gain**2 + noise)
    remaining, move = noise / (gain**2 + noise), _over(effect.move, size) - gain * lead

    surprise, expected = move - gain * memory.offsets, gain**2 * memory.variances + noise
    offsets = memory.offsets + gain * memory.variances * surprise / expected
    variances = memory.variances * noise / expected
    misfit = surprise**2 / expected + jnp.log(expected)
    weights = memory.weights * jnp.exp((jax.lax.stop_gradient(misfit.min(0)) - misfit) / 2)
    weights = weights / total(weights)
    residual = dot(weights, (move - gain * offsets) ** 2 + gain**2 * variances) / jnp.maximum(usual_noise, _TINY)

    coming = 1 + _mean_rate(weights) * (drift.room / remaining - 1)
    widening = jnp.maximum(1, jnp.minimum(coming, (coming / _QUICK) ** 2))
    handed_on = remaining * widening

    # Inflation would raise the covariance with the state, and feed the patterns that no observation sees. So what
    # chance took comes back as noise with the present patterns, and the next drift as noise with the first ones.
    step, wanted = trust * (posterior - prior), size * jnp.sqrt(remaining)
    damped = _with_spread(prior + _over(real, removed) * step, wanted) if alone else prior + step
    refill = _soft_root(remaining - 1 + share_removed(prior, damped)) * shuffle(prior, memory.count)
    fresh = _soft_root(remaining * (drift.renewal - 1)) * shuffle(memory.patterns, memory.count + _RINGS // 2)
    anomalies = _with_spread(damped + size * (fresh if alone else fresh + refill), size * jnp.sqrt(handed_on))

    kept = jnp.minimum(remaining, 1 - _FORGETTING)
    following = memory._replace(
        count=memory.count % 2**23 + 1,
        signal=kept * signal,
        removed=kept * whole,
        noise=memory.noise + jnp.where(removed > _TINY**0.5, _FORGETTING * (residual - memory.noise), 0),
        size=size * jnp.sqrt(handed_on),
        ahead=widening - 1,
        weights=weights,
        offsets=(offsets - trust * move) * jax.lax.rsqrt(handed_on),
        variances=variances / handed_on,
    )
    effect = Effect(effect.mean, trust * move * size, trust * gain)
    return Weighed(following, effect, anomalies, damped - prior + effect.move, trust)


def take_back_drift(members: Members, rows: Float[Array, "rows *shape"]) -> Members:
    """The members of an analysis, less the variance that was added for the coming drift."""
    return members + (jax.lax.rsqrt(1 + Memory.from_rows(rows).ahead) - 1) * centre(members)[1]


def shuffle(anomalies: Members, count: Values) -> Members:
    """Anomalies with the same patterns and a variance of 1, but no correlation with these. Each `count` gives others.

    They are the difference between each member's two neighbours in a random ring of the members.
    """
    turn = jax.lax.stop_gradient(count).max().astype(jnp.int32) % _RINGS
    following, preceding = jnp.asarray(_rings(len(anomalies)), jnp.int32)[turn]
    return _with_spread(anomalies[following] - anomalies[preceding], 1)


def share_removed(before: Members, after: Members) -> Values:
    """The share of the variance that is gone, or 0 where there was none."""
    size = spread(before)
    return jnp.where(size > 0, 1 - _over(spread(after), size) ** 2, 0)


def _mean_rate(weights: ByRate) -> Values:
    return dot(weights, jnp.broadcast_to(jnp.sqrt(_by_rate(_RATES, weights[0])), weights.shape)) ** 2


def _rings(members: int) -> Int[np.ndarray, "rings 2 members"]:
    """Each member's two neighbours in each ring."""
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(members), (_RINGS, 1)), axis=1)
    neighbours = np.stack([np.roll(orders, -1, 1), np.roll(orders, 1, 1)], 1)
    return np.take_along_axis(neighbours, orders.argsort(1)[:, None], 2)


def _soft_root(share: Values) -> Values:
    """The root of a share that is not tiny. Near 0 it is a line, so that it does not magnify rounding errors."""
    share = jnp.maximum(share, 0)
    return share * jax.lax.rsqrt(share + 1e-4)


def _with_spread(anomalies: Members, wanted: ArrayLike) -> Members:
    return _over(anomalies, spread(anomalies)) * wanted


def _over(value: Array, size: Values) -> Array:
    """`value / size`, or 0 where the size is."""
    return jnp.where(size > 0, divide(value, jnp.where(size > 0, size, 1)), 0)


def _by_rate(constants: tuple[float, ...], like: Values) -> Array:
    return jnp.asarray(constants, like.dtype).reshape(-1, *[1] * like.ndim)
