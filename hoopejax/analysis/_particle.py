"""The regularized bootstrap particle filter (Gordon, Salmond and Smith 1993; Musso, Oudjane and Le Gland 2001).

N particles of n values, the state's and the parameters', are forecast by the model and weighted by Bayes' rule:

    w ← w p(yᵒ | x) / Σ w p(yᵒ | x)

When the effective size 1 / Σ w² has fallen to a share of N, they are resampled systematically, and get equal weights.
Each particle that is then one of several copies is moved by a draw from a Gaussian kernel,

    x ← x + h ε,    ε ~ N(0, P),    h = bandwidth × N^(-1 / (n + 4)),

where P is the weighted covariance before resampling.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import Leaf, divide, in_range, matmul, normal, power_of_two, safe_sqrt
from .._errors import InputError
from .._xla import computed_once, on_accelerator
from ..observations._observations import Observations
from ..observations._stray import refuse_codes
from ._climatology import flatten_members
from ._ensemble import Ensemble, check_members
from ._inflation import Multiplicative
from ._method import Forecast, Method, MethodState, StepInfo
from ._result import Analysis
from ._screening import ObservationReport, check_errors, screen

if TYPE_CHECKING:
    from ..cycle._problem import Problem

Weights = Float[Array, " particles"]
Values = Float[Array, "values particles"]
"""The particles lie along the last axis, where they fill a processor's vector lanes."""

_EVEN_SHARE = 1e-5
"""Of the weights behind P. It gives the kernel the width of the forecast if one particle has all the weight."""


class Particles(NamedTuple):
    """What the filter carries: the particles, with the model's own states, and the logarithms of their weights."""

    ensemble: Ensemble
    log_weights: Weights


class Weighting(NamedTuple):
    """What a `ParticleFilter` reports of each cycle, as a result's `details`.

    Attributes:
        effective_size: 1 / Σ w² after the observations, and before any resampling.
        resampled: Whether the particles were then resampled.
    """

    effective_size: Float[Array, "*cycles"]
    resampled: Bool[Array, "*cycles"]


class ParticleFilter(Method):
    """The regularized bootstrap particle filter: the reference for problems of a few values. It needs a key.

    The weighted particles are a checkpoint's `method_state`. The members that a run scores, saves and ends with have
    equal weights: they are a resample, shifted and scaled to the weighted mean and spread of every value.

    Args:
        localization, inflation, constraint: They have no meaning here, and are refused.
        bandwidth: The kernel's width, as a multiple of Scott's rule. 0 is the plain bootstrap filter, which suits
            only a model with noise, and no parameters.
        resample_below: The share of the particles to which the effective size may fall. 1 resamples in every cycle.
        gross_error: As in `Filter`, with the weighted forecast.
    """

    bandwidth: Leaf = eqx.field(converter=in_range("bandwidth", least=0))
    resample_below: Leaf = eqx.field(converter=in_range("resample_below", least=0, most=1))
    gross_error: Leaf | None = eqx.field(converter=in_range("gross_error", above=0))

    def __init__(
        self,
        localization: None = None,
        inflation: None = None,
        constraint: None = None,
        *,
        bandwidth: Any = 1.0,
        resample_below: Any = 0.5,
        gross_error: Any = None,
    ) -> None:
        for name, given, reason in (
            ("localization", localization, "a particle has one weight for its whole state. Use a Kalman filter"),
            ("inflation", inflation, "its kernel keeps the particles apart. Raise the bandwidth"),
            ("constraint", constraint, "PSO and RTC need a Gaussian prior. Draw the first parameters from it"),
        ):
            if given is not None:
                raise InputError(f"ParticleFilter takes no {name}, since {reason} instead.")
        self.bandwidth, self.resample_below, self.gross_error = bandwidth, resample_below, gross_error

    def prepare(self, state: MethodState, problem: "Problem") -> tuple[Self, Observations]:
        check_members(state.ensemble)
        if problem._key is None:
            raise InputError("ParticleFilter draws random numbers. Pass a key.")
        if self.gross_error is None:
            refuse_codes(problem.observations, ", or give the filter a gross_error")
        dtype = jax.tree.leaves(problem.field_shapes(state.ensemble))[0].dtype
        check_errors(problem.observations, dtype, screened=self.gross_error is not None)
        return self, problem.observations

    def init(self, ensemble: Ensemble, problem: "Problem") -> MethodState:
        dtype = jax.tree.leaves(problem.field_shapes(ensemble))[0].dtype
        return MethodState(ensemble, Particles(ensemble, jnp.zeros(ensemble.size, dtype)))

    def step(self, state: MethodState, problem: "Problem") -> tuple[MethodState, StepInfo]:
        forecast = problem.forecast(state.own.ensemble)
        given = (forecast.fields, forecast.predicted, state.own.log_weights, problem.observations, problem.key)
        outcome = problem._compiled(_weigh)(self, *given)
        prior, posterior, particles = (_apply(problem, forecast.ensemble, move) for move in outcome.moves)
        before, after, never = problem.fields(prior), problem.fields(posterior), jnp.asarray(False)
        increments, (counts, innovation, variances) = jax.tree.map(jnp.subtract, after, before), outcome.report
        analysis = Analysis(after, increments, Multiplicative(), counts, innovation, variances, never, never)
        shown = Forecast(prior, before, outcome.predicted, failures=forecast.failures)
        following = MethodState(posterior, Particles(particles, outcome.log_weights))
        return following, StepInfo(shown, outcome.details, analysis)


class _Move(NamedTuple):
    """New members: each is a copy of the particle at its source, plus increments to the fields."""

    sources: Int[Array, " particles"]
    increments: Ensemble


class _Outcome(NamedTuple):
    moves: tuple[_Move, _Move, _Move]
    """To the prior and the posterior with equal weights, and to the next particles."""
    log_weights: Weights
    predicted: Float[Array, "particles observations"]
    """The prior's."""
    report: ObservationReport
    details: Weighting


def _weigh(
    filter: ParticleFilter, fields: Ensemble, predicted: Array, log_weights: Weights, row: Observations, key: Any
) -> _Outcome:
    """The equations above."""
    count, dtype = len(log_weights), log_weights.dtype
    predicted, (offset_key, kernel_key) = predicted.astype(dtype), jax.random.split(key)
    values = computed_once(flatten_members(fields).T)
    as_fields = jax.vmap(ravel_pytree(jax.tree.map(lambda x: x[0], fields))[1], 1)

    weights = jax.nn.softmax(log_weights)
    sources = _systematic(weights, 0.5)
    prior = _Move(sources, as_fields(_to_moments(values, weights, sources)))
    evenly_predicted = predicted[sources] + _to_moments(computed_once(predicted.T), weights, sources).T
    observed, report = screen(row, evenly_predicted, filter.gross_error, 0)

    log_weights += _log_likelihoods(row, predicted, observed.used)
    log_weights -= log_weights.max()
    weights = jax.nn.softmax(log_weights)
    sources = _systematic(weights, jax.random.uniform(offset_key, dtype=dtype))
    posterior = _Move(sources, as_fields(_to_moments(values, weights, sources)))

    effective_size = 1 / (weights**2).sum()
    resampled = jnp.minimum(effective_size, count) <= count * jnp.asarray(filter.resample_below, dtype)

    def resample() -> _Move:
        width = jnp.asarray(filter.bandwidth, dtype) * count ** (-1 / (len(values) + 4))
        is_copy = (sources == jnp.roll(sources, 1)) | (sources == jnp.roll(sources, -1))
        return _Move(sources, as_fields(jnp.where(is_copy, width * _draw_from_kernel(kernel_key, values, weights), 0)))

    kept = _Move(jnp.arange(count, dtype=sources.dtype), jax.tree.map(jnp.zeros_like, fields))
    if on_accelerator():  # A conditional would wait for the host.
        following = jax.tree.map(lambda new, old: jnp.where(resampled, new, old), resample(), kept)
    else:
        following = jax.lax.cond(resampled, resample, lambda: kept)
    moves, details = (prior, posterior, following), Weighting(effective_size, resampled)
    return _Outcome(moves, jnp.where(resampled, 0, log_weights), evenly_predicted, report, details)


def _log_likelihoods(row: Observations, predicted: Array, used: Bool[Array, " observations"]) -> Weights:
    """ln p(yᵒ | x), less a constant. An error that grows with the value is taken at each particle's own."""
    values = jnp.where(used, jnp.asarray(row.values, predicted.dtype), 0)
    predicted = jnp.where(used, predicted, 0)
    error_std = row.total_error_std(predicted)
    misfits = row.decorrelate(divide(values - predicted, error_std), used)[0]
    return -(misfits**2).sum(1) / 2 - jnp.log(error_std).sum(-1) * (error_std.ndim > 1)


def _systematic(weights: Weights, offset: Array | float) -> Int[Array, " particles"]:
    """The particles on whose share of the summed weights the marks (offset + i) / N fall, in rising order."""
    count, sums = len(weights), jnp.cumsum(weights)
    marks_below = jnp.ceil(count * sums[:-1] / sums[-1] - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[marks_below].add(1, mode="drop"))


def _anomalies(values: Values, weights: Weights) -> tuple[Values, Float[Array, "values 1"]]:
    """The values less their weighted mean, in a unit in which they can be squared, and that unit."""
    offsets = values - computed_once(values[:, weights.argmax(), None])
    unit = computed_once(power_of_two(offsets[:, :1], offsets[:, 1:2], offsets[:, -1:]))
    offsets *= 1 / unit
    return offsets - matmul(offsets, weights)[:, None], unit


def _to_moments(values: Values, weights: Weights, sources: Int[Array, " particles"]) -> Values:
    """The increments that give a resample the weighted mean and the weighted mean square of the anomalies."""
    anomalies, unit = _anomalies(values, weights)
    drawn = computed_once(anomalies[:, sources])
    mean = drawn[:, :1] + (drawn - drawn[:, :1]).mean(1, keepdims=True)
    wanted, found = matmul(anomalies**2, weights), ((drawn - mean) ** 2).mean(1)
    widening = computed_once(jnp.where(found > 0, safe_sqrt(wanted / jnp.where(found > 0, found, 1)) - 1, 0))
    return unit * (widening[:, None] * (drawn - mean) - mean)


def _draw_from_kernel(key: PRNGKeyArray, values: Values, weights: Weights) -> Values:
    """One draw from N(0, P) for each particle, where P = Σ w (x - x̄) (x - x̄)ᵀ / (1 - Σ w²)."""
    size, count = values.shape
    weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / count
    anomalies, unit = _anomalies(values, weights)
    root = anomalies * jnp.sqrt(weights / (weights * (1 - weights)).sum())
    if size < count:  # A smaller square root of P. P may be singular, so its diagonal grows by its rounding.
        std = safe_sqrt((root**2).sum(1, keepdims=True))
        root /= jnp.where(std > 0, std, 1)
        rounding = 4 * size * jnp.finfo(root.dtype).eps * jnp.eye(size, dtype=root.dtype)
        root = std * jnp.linalg.cholesky(matmul(root, root.T) + rounding)
    return unit * matmul(root, normal(key, (root.shape[1], count), root.dtype))


def _apply(problem: "Problem", particles: Ensemble, move: _Move) -> Ensemble:
    """The members of a move, within the model's bounds. Each keeps its own random keys."""

    def copy(leaf: Array) -> Array:
        return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf[move.sources]

    return problem.add(jax.tree.map(copy, particles), move.increments)
