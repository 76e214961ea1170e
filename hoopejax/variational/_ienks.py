"""The iterative ensemble Kalman smoother (Bocquet and Sakov 2014; Bocquet 2016): 4D-Var with no adjoint.

The control is the ensemble at the start of a window of `lag` intervals, with mean x̄ and inflated anomalies X. The
window slides by one interval, and only its newest observations are fitted. Gauss and Newton's method minimises

    J(w) = (k - 1) |w|² + |R^-½ (yᵒ - h(x̄ + X w))|²,    where h runs the model over the window and observes it.

One of its steps is the ETKF's analysis of the prior, with h linearised about the last analysis x̄ + δ. So each is one
call of the filter's own update, which localizes, inflates and constrains. The linearisation is their transform variant:

    T = [1 + YᵀR⁻¹Y / (k - 1)]^-½      from the last Y
    y = h(x̄ + δ + X T)                  probes, which are as narrow as the analysis
    Y = (y - ȳ) T⁻¹                     the slopes of h along X
    ȳ - Y w - h′(δ - X w) + Y           the prior's linear forecast of the observations

With no localization δ is X w. With it, δ has a w of its own at each point, and two more probes measure the slope h′
along the rest. T stays one matrix, since T⁻¹ can undo only what is the same at every point. So for a linear model the
iterations change nothing, however the update localizes.

J may have several minima. After a wrong one the ensemble is narrow and far from the truth, and seldom finds it again.
So if J ends higher than chance explains, and higher than the filter's own, the cycle falls back on the filter.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import Leaf, centre, check_range, copy_with, einsum, matmul, variance, whole_number
from .._errors import InputError, listing
from ..analysis._ensemble import Ensemble
from ..analysis._filter import Filter, _adaptive_factors, _laid_out
from ..analysis._local import Prior, _independent_columns, analyse_globally
from ..analysis._method import Forecast, MethodState, StepInfo
from ..analysis._result import Analysis
from ..analysis._scheme import ETKF, Scheme
from ..analysis._screening import ObservationReport, Observed, screen
from ..analysis._update import Earlier, update
from ..cycle._problem import Problem, _nan_if_spoilt
from ..models import _bounds as bounds
from ..models._model import Model, has_type
from ..observations._network import MovingNetwork, Network
from ..observations._observations import Observations
from ._sliding_window import Predicted, SlidingWindow, choose, repeat

_NARROWEST = 0.02  # T's least eigenvalue. T⁻¹ magnifies all that is not linear in y, which narrows T further.
_SECANT = 0.25  # The two probes that measure h′ lie this share of δ - X w to either side.
_UNLIKELY = 4.0  # Chance explains a J up to so many standard deviations of χ² above its mean.
_WORSE = 1.2  # A J is higher than the filter's if it is so many times that.
_MOST_WIDENING = 4.0  # The largest factor on the covariance of a forecast that the cycle falls back on.


class Minimum(eqx.Module):
    """What an `IEnKS` reports of each cycle, as a result's `details`.

    Attributes:
        cost: The J that the iterations reached. It should be near the number of observations, or under localization
            near the number of members if that is smaller.
        fell_back: Whether the iterations went astray, so that the cycle took the filter's analysis.
    """

    cost: Float[Array, "*cycles"]
    fell_back: Bool[Array, "*cycles"]


class _Search(NamedTuple):
    """What one iteration hands to the next. `moved` sums the squared moves of ȳ, which are zero for a linear model."""

    predicted: Predicted
    moved: Float[Array, ""]
    failures: Int[Array, ""]


class _Outcome(NamedTuple):
    """An analysis at the window's end, the window that the next cycle extends, and the earlier analyses revised."""

    ensemble: Ensemble
    analysis: Analysis
    window: SlidingWindow
    earlier: Ensemble | None


def _check_drift(given: Mapping[str, ArrayLike] | None) -> dict[str, Leaf] | None:
    if given is None:
        return None
    speeds = check_range(dict(given), "drift") if isinstance(given, Mapping) else None
    if speeds is None or any(jnp.ndim(speed) for speed in speeds.values()):
        raise InputError("drift must give one number for each coordinate that it names, such as {'x': 6.0}.")
    return speeds or None


class IEnKS(Filter):
    """The iterative ensemble Kalman smoother, for a model that is nonlinear between observations.

    Inflation and the constraint act at the window's start. A result's `state` and `parameters` are the analysis at
    its end, and `smoothed` is that at its start. `Filter` describes the other arguments.

    Args:
        lag: The number of intervals between observations in the window. With 1 it is the iterative filter.
        iterations: The number of Gauss-Newton steps. Each runs the members over the window once.
        drift: How fast errors travel, by coordinate, in its units per unit of model time, such as `{"x": 6.0}`.
            An observation is then localized upstream, where its error was at the window's start.
        fallback: Whether a cycle whose iterations go astray takes the LETKF's analysis instead, and starts a new
            window. Its forecast's covariance is first widened to match the innovations, by a factor of 4 at most.
    """

    scheme: ClassVar[Scheme] = ETKF()
    _: dataclasses.KW_ONLY
    lag: int = eqx.field(default=1, static=True, converter=whole_number("lag"))
    iterations: int = eqx.field(default=10, static=True, converter=whole_number("iterations"))
    drift: dict[str, Leaf] | None = eqx.field(default=None, converter=_check_drift)
    fallback: bool = eqx.field(default=True, static=True, converter=bool)

    def __check_init__(self) -> None:
        if self.drift is not None and self.localization is None:
            raise InputError("drift moves the local domains, so it needs a localization. Leave it out.")
        if self.drift is not None and self.localization is not None and self.localization.regions is not None:
            raise InputError("drift would carry observations into other regions. Leave it out, or the regions.")

    def analyse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Refused, since the iterations run the model."""
        raise InputError("The IEnKS runs the model in each analysis. Use assimilate, or an LETKF for one analysis.")

    @property
    def smoothing_lag(self) -> int:
        """How many earlier analyses a step revises. A run reports them as `smoothed`."""
        return self.lag

    @property
    def _forecasts_from_prior(self) -> bool:
        return self.iterations > 1

    def init(self, ensemble: Ensemble, problem: Problem) -> MethodState:
        state = super().init(ensemble, problem)
        # With a lag of 1 the window starts at the last analysis, so there is nothing more to keep.
        return state if self.lag == 1 else state._replace(own=SlidingWindow.empty(ensemble, self.lag, problem))

    def step(self, state: MethodState, problem: Problem) -> tuple[MethodState, StepInfo]:
        compiled, forecast = problem._compiled, problem.forecast(state.ensemble)
        window = state.own or SlidingWindow.empty(state.ensemble, self.lag, problem)
        window, within_interval = window.extend(state.ensemble, forecast, problem)
        row, report = compiled(_screen)(self, problem.observations, forecast.predicted)
        filter = copy_with(self.with_factors(state.factors), gross_error=None)
        at_start = copy_with(problem, cycle=jnp.subtract(problem.cycle, window.intervals)).at_present(filter)
        upstream = self._upstream(row, window.intervals * problem.interval)
        task = _Task(at_start, problem, upstream, problem.fields(window.start), window.noise, within_interval)

        def iterate(index: Any, search: _Search) -> _Search:
            probes = compiled(_probes)(task, search.predicted)
            path = _window_of(probes, window, problem).run(problem)
            return compiled(_linearise)(task, probes, path.predicted, path.failures, search, jnp.asarray(index > 0))

        first = forecast.predicted.astype(report.innovation.dtype)
        search = _Search(first, jnp.zeros((), first.dtype), jnp.zeros((), jnp.int32))
        search = repeat(problem, self.iterations - 1, iterate, search)
        analysis, noise = compiled(_analyse)(task, search.predicted)
        start = problem.add(window.start, Ensemble(analysis.increments.state)).state
        window = copy_with(window, start=Ensemble(start, analysis.ensemble.parameters), noise=noise)
        path = window.run(problem, forecast.earlier)
        smoothed = _Outcome(path.ensemble, analysis, copy_with(window, start=path.following), path.earlier)

        minimum, widening = compiled(_judge)(task, analysis, first, search, path.predicted)

        def fall_back() -> _Outcome:
            now = copy_with(problem, observations=self._upstream(row, jnp.zeros_like(widening)))
            return _filter_instead(filter, now, forecast, widening, window)

        outcome = choose(self.fallback and minimum.fell_back, fall_back, lambda: smoothed)
        analysis = compiled(_at_end)(outcome.analysis, report, forecast.fields, problem.fields(outcome.ensemble))
        factors = _adaptive_factors(analysis.inflation, forecast.fields)
        if forecast.failures is not None:
            forecast = forecast._replace(failures=forecast.failures + search.failures + path.failures)
        following = MethodState(outcome.ensemble, state.own and outcome.window, factors)
        return following, StepInfo(forecast, minimum, analysis, outcome.earlier)

    def prepare(self, state: MethodState, problem: Problem) -> tuple[Self, Observations]:
        if any(has_type(leaf, jax.dtypes.prng_key) for leaf in jax.tree.leaves(state.ensemble.state)):
            raise InputError(
                "The IEnKS must tell the model's noise from its dynamics, but the state holds a random key. Take it "
                "out, and get the step's key from Noisy(model, pass_key=True)."
            )
        if state.own is not None and state.own.start.size != state.ensemble.size:
            raise InputError("The checkpoint's window has another number of members. Start from its ensemble.")
        problem = copy_with(problem, may_pad=problem.may_pad and self.drift is None)
        filter, rows = self.with_scheme(self.scheme).prepare(state, problem)
        if self.drift is not None:
            # The layout must hold the observations' places for each length of the window.
            upstream = self._upstream(rows, problem.interval * jnp.arange(1, self.lag + 1)[:, None, None])
            filter = _laid_out(filter, state.ensemble.size, upstream, problem.grid, None)
        settings = {field.name: getattr(filter, field.name) for field in dataclasses.fields(Filter)}
        return copy_with(self, **settings), rows

    def _upstream(self, observations: Observations, time: Array) -> Observations:
        """The observations at the places from which the drift takes so long to reach them."""
        network = observations.network
        if self.drift is None or network is None:
            return observations
        if unknown := sorted(self.drift.keys() - network.coordinates.keys()):
            raise InputError(f"drift names {unknown[0]!r}, but the coordinates are {listing(network.coordinates)}.")
        if isinstance(network, Network):
            places = {name: values[None] for name, values in network.coordinates.items()}
            moving = MovingNetwork(**places, level=network.level, variable=network.variable, extent=network.extent)
            network = jax.tree.map(lambda x: x[0], moving)
        places = {name: x - time * self.drift.get(name, 0) for name, x in network.coordinates.items()}
        return copy_with(observations, network=copy_with(network, coordinates=places))


class _Task(NamedTuple):
    """What all iterations of a cycle share. The `fields` and the `noise` are the control's prior."""

    filter: IEnKS
    problem: Problem
    row: Observations
    fields: Ensemble
    noise: Ensemble | None
    within_interval: Predicted | None


def _screen(filter: Filter, row: Observations, predicted: Predicted) -> tuple[Observations, ObservationReport]:
    """The row that every iteration fits. The real forecast settles which observations it has, and their errors."""
    assert filter._layout is not None
    observed, report = screen(row, predicted, filter.gross_error, filter._layout.padding)
    values, error_std = jnp.where(observed.used, row.values, jnp.nan), row.error_std_for(*centre(predicted))
    return copy_with(row, values=values, error_std=error_std, relative_error=None), report


def _free(model: Model, fields: Ensemble) -> Ensemble:
    """The control of a state that a transform bounds is its free values."""
    return Ensemble(bounds.free_fields(model, fields.state), fields.parameters)


def _analyse(task: _Task, predicted: Predicted) -> tuple[Analysis, Ensemble | None]:
    """One Gauss-Newton step: the analysis of the window's start, and of its noise.

    The analysis' members are free values, and its increments are those of the fields.
    """
    filter, problem, row, fields, noise, _ = task
    free, earlier = _free(problem.model, fields), noise and Earlier(noise, jnp.ones(1))
    cycle = jnp.asarray(problem.cycle)
    analysis, noise = update(filter, free, row, problem.grid, problem.key, predicted, cycle, earlier)
    if bounds.has_bounded_state(problem.model):
        moved = bounds.move_fields(problem.model, fields.state, free.state, analysis.ensemble.state)
        increments = Ensemble(jax.tree.map(jnp.subtract, moved, fields.state), analysis.increments.parameters)
        analysis = copy_with(analysis, increments=increments)
    return _nan_if_spoilt(analysis, predicted) if problem._looks_for_wild_members else analysis, noise


def _root_inflation(analysis: Analysis) -> Float[Array, ""]:
    """√ρ, for the state as a whole. The update inflates any forecast of the observations by it."""
    assert analysis.applied_inflation is not None
    factors = jax.tree.leaves(analysis.applied_inflation.state)
    return jnp.sqrt(sum(factor.mean() for factor in factors) / len(factors))


def _seen_globally(task: _Task, predicted: Predicted, root: Array | int = 1) -> tuple[Observed, Float[Array, ""]]:
    """R^-½ √ρ Y and R^-½ (yᵒ - ȳ), for T, w and J, and the number of observations.

    Under localization they count as k at most, which is about what one point can fit.
    """
    members, observed = len(predicted), screen(task.row, predicted, None, 0)[0]
    count = observed.used.sum(dtype=predicted.dtype)
    if task.filter.localization is None:
        columns = _independent_columns(observed)
    else:
        columns = observed.columns * jnp.sqrt(members / jnp.maximum(count, members))
        count = jnp.minimum(count, members)
    return Observed(root * columns[:-1], columns[-1], observed.used, observed.present), count


class _Probes(NamedTuple):
    """The k + 2 members that linearise h: their fields and noise, and the weight of each anomaly in them."""

    fields: Ensemble
    noise: Ensemble | None
    mixture: Float[Array, "members+2 members"]
    transform: Float[Array, "members members"]
    weights: Float[Array, " members"]
    root_inflation: Float[Array, ""]


def _probes(task: _Task, predicted: Predicted) -> _Probes:
    """Take a step, and give the members x̄ + δ + X T, and then x̄ + δ ± (δ - X w) / 4."""
    of_mean_alone = copy_with(task.filter, relaxation=None, rotate=False)
    analysis, analysed_noise = _analyse(task._replace(filter=of_mean_alone), predicted)
    root, identity = _root_inflation(analysis), jnp.eye(len(predicted), dtype=predicted.dtype)
    prior = Prior(identity[..., None, None], jnp.ones((1, 1), predicted.dtype), None)
    posterior = analyse_globally(_seen_globally(task, predicted, root)[0], prior)
    transform = identity + (1 - _NARROWEST) * posterior.anomaly_increment[..., 0, 0]
    weights = posterior.mean_increment[:, 0, 0]
    mixture = jnp.vstack([transform, -_SECANT * weights, _SECANT * weights])
    sides = jnp.zeros(len(mixture), root.dtype).at[-2:].set([_SECANT, -_SECANT])

    def place(prior: Array, posterior: Array, root: ArrayLike = 1) -> Array:
        (before, anomalies), after = centre(prior), centre(posterior)[0]
        middles = after + einsum("i,...->i...", sides, after - before)
        return middles + einsum("ij,j...->i...", root * mixture, anomalies)

    free = _free(task.problem.model, task.fields).state
    state = jax.tree.map(functools.partial(place, root=root), free, analysis.ensemble.state)
    parameters = jax.tree.map(place, analysis._prior, analysis.ensemble.parameters)
    fields = Ensemble(bounds.bounded_fields(task.problem.model, state), parameters)
    return _Probes(fields, jax.tree.map(place, task.noise, analysed_noise), root * mixture, transform, weights, root)


def _window_of(probes: _Probes, window: SlidingWindow, problem: Problem) -> SlidingWindow:
    """The probes as the model's own states. What those hold beside their fields is mixed in the same way."""

    def mix(weights: Array, members: Array) -> Array:
        if not has_type(members, jnp.inexact):
            return jnp.asarray(members[0])
        mean, anomalies = centre(members)
        return mean + einsum("j,j...->...", weights.astype(mean.dtype), anomalies)

    def one_state(weights: Array, fields: PyTree) -> PyTree:
        state = jax.tree.map(functools.partial(mix, weights), window.start.state)
        return problem.model.add_increments(state, jax.tree.map(jnp.subtract, fields, problem.model.fields(state)))

    states = problem._map_members(one_state, probes.mixture, probes.fields.state)
    return copy_with(window, start=Ensemble(states, probes.fields.parameters), noise=probes.noise)


def _linearise(
    task: _Task, probes: _Probes, predicted: Predicted, failures: Array, last: _Search, is_later: Array
) -> _Search:
    """The prior's linear forecast of the observations, less the inflation that the update will give it."""
    mean, anomalies = centre(predicted[:-2])
    slopes = cho_solve(cho_factor(probes.transform), anomalies)
    along_rest = (predicted[-2] - predicted[-1]) / (2 * _SECANT)
    mean -= matmul(probes.weights, slopes) + along_rest
    if task.within_interval is not None:
        shift, noise = centre(task.within_interval)
        mean, slopes = mean + shift, slopes + noise
    linear = jnp.where(failures == 0, mean + slopes / probes.root_inflation, last.predicted)
    now, before = (screen(task.row, each, None, 0)[0].innovation for each in (linear, last.predicted))
    # The first move also holds what RTC and the inflation do.
    moved = jnp.where(is_later, jnp.square(now - before).sum(), 0)
    return _Search(linear, last.moved + moved, last.failures + failures)


def _judge(
    task: _Task, analysis: Analysis, first: Predicted, last: _Search, fitted: Predicted
) -> tuple[Minimum, Array]:
    """The J of the analysis, whether to fall back on the filter, and the factor on the forecast's covariance if so."""

    def least_cost(observed: Observed) -> tuple[Array, Array]:
        """The two terms of the least J, if h is as linear as this."""
        slopes, innovation = observed.anomalies, observed.innovation
        hessian = degrees * jnp.eye(len(slopes), dtype=slopes.dtype) + matmul(slopes, slopes.T)
        weights = cho_solve(cho_factor(hessian), matmul(slopes, innovation))
        return degrees * jnp.square(weights).sum(), jnp.square(innovation - matmul(weights, slopes)).sum()

    root, degrees = _root_inflation(analysis), len(first) - 1
    (forecast, count), linear = _seen_globally(task, first, root), _seen_globally(task, last.predicted, root)[0]
    misfit = jnp.square(_seen_globally(task, fitted)[0].innovation).sum()
    cost = least_cost(linear)[0] + misfit
    limit = jnp.maximum(count + _UNLIKELY * jnp.sqrt(2 * count), _WORSE * jnp.add(*least_cost(forecast)))
    is_astray = ~jnp.isfinite(misfit) | ((last.moved > 1) & ~(cost <= limit))
    excess, expected = jnp.square(forecast.innovation).sum() - count, variance(forecast.anomalies).sum()
    widening = jnp.clip(excess / jnp.where(expected > 0, expected, 1), 1, _MOST_WIDENING)
    return Minimum(cost, is_astray & task.filter.fallback), widening


def _filter_instead(
    filter: Filter, problem: Problem, forecast: Forecast, widening: Array, window: SlidingWindow
) -> _Outcome:
    """The filter's analysis of the forecast, with the state's covariance widened, and a window that starts there."""
    extra = jax.tree.map(lambda x: (jnp.sqrt(widening) - 1) * centre(x)[1], (forecast.fields.state, forecast.predicted))
    members = problem.add(forecast.ensemble, Ensemble(extra[0]))
    wide = Forecast(members, problem.fields(members), forecast.predicted + extra[1], forecast.earlier)
    analysis, earlier = problem.within_bounds(eqx.Partial(update, filter), wide)
    members = Ensemble(problem.add(members, Ensemble(analysis.increments.state)).state, analysis.ensemble.parameters)
    return _Outcome(members, analysis, SlidingWindow.empty(members, window.lag, problem), earlier)


def _at_end(analysis: Analysis, report: ObservationReport, forecast: Ensemble, fields: Ensemble) -> Analysis:
    """The account of a cycle: the analysis at the window's end, and the real forecast's innovations."""
    increments = jax.tree.map(jnp.subtract, fields, forecast)
    return copy_with(analysis, ensemble=fields, increments=increments, **report._asdict())
