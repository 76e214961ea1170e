"""The iterative ensemble Kalman smoother (Bocquet and Sakov 2014; Bocquet 2016): 4D-Var with no adjoint.

The control is the ensemble at the start of a window of `lag` intervals, with mean x̄ and inflated anomalies X. The
window slides by one interval, and only its newest observations are fitted. Gauss and Newton's method minimises

    J(w) = ½ (k - 1) |w|² + ½ |R^-½ (yᵒ - h(x̄ + X w))|²,    where h runs the model over the window and observes it.

One of its steps is the ETKF's analysis of the prior, with h linearised about the last analysis x̄ + δ. So each is one
call of the filter's own update, which localizes, inflates and constrains. The linearisation is their transform variant:

    T = [1 + YᵀR⁻¹Y / (k - 1)]^-½      from the last Y
    y = h(x̄ + δ + X T)                  members that are as narrow as the analysis
    Y = (y - ȳ) T⁻¹                     the slopes of h along X
    ȳ - Y w - h′(δ - X w) + Y           the prior's linear forecast of the observations

With no localization δ is X w. With it, δ has a w of its own at each point, and two more members measure the slope h′
along the rest. T stays one matrix, since T⁻¹ can undo only what is the same at every point. So for a linear model the
iterations change nothing, however the update localizes.

A model's noise joins the control as one increment at the end of each interval (Sakov, Haussaire and Bocquet 2018).
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, NoReturn, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._arrays import Leaf, centre, check_range, copy_with, einsum, is_traced, matmul, whole_number
from .._errors import InputError, listing
from ..analysis._ensemble import Ensemble
from ..analysis._filter import Filter, _adaptive_factors, _laid_out
from ..analysis._hoope import RTC, regress
from ..analysis._local import Prior, analyse_globally
from ..analysis._method import Forecast, MethodState, StepInfo
from ..analysis._result import Analysis
from ..analysis._scheme import ETKF, Scheme
from ..analysis._screening import ObservationReport, screen
from ..analysis._update import Earlier, update
from ..cycle._problem import Problem, _nan_if_spoilt, predict
from ..models import _bounds as bounds
from ..models._clock import is_random
from ..models._forcing import Noisy
from ..models._model import Model, has_type, wrappers_of
from ..observations._network import MovingNetwork, Network
from ..observations._observations import Observations

_SECANT = 0.25  # The two members that measure h′ lie this share of δ - X w to either side.
Predicted = Float[Array, "members observations"]
Carry = TypeVar("Carry")


class Window(eqx.Module):
    """The control. A checkpoint of another `lag` does not match it, so that such a run starts a new window.

    Attributes:
        start: The members at the window's start, with the model's own states.
        noise: What the model's noise adds to the fields in each interval, as (members, lag, ...), oldest first.
        intervals: How many of the `lag` intervals there are so far. The first cycles have fewer.
    """

    start: Ensemble
    noise: Ensemble | None
    intervals: Int[ArrayLike, ""]
    lag: int = eqx.field(static=True)


class Path(NamedTuple):
    """A run over a window: where it has got to, and its members after the oldest interval, which start the next."""

    ensemble: Ensemble
    following: Ensemble
    predicted: Predicted
    earlier: Ensemble | None
    failures: Int[Array, ""] | None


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
    """

    scheme: ClassVar[Scheme] = ETKF()
    _: dataclasses.KW_ONLY
    lag: int = eqx.field(default=1, static=True, converter=whole_number("lag"))
    iterations: int = eqx.field(default=10, static=True, converter=whole_number("iterations"))
    drift: dict[str, Leaf] | None = eqx.field(default=None, converter=_check_drift)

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

    def init(self, ensemble: Ensemble, problem: Problem) -> MethodState:
        state = super().init(ensemble, problem)
        # With a lag of 1 the window starts at the last analysis, so there is nothing more to keep.
        return state if self.lag == 1 else state._replace(own=self._new_window(ensemble, problem))

    def step(self, state: MethodState, problem: Problem) -> tuple[MethodState, StepInfo]:
        forecast = problem.forecast(state.ensemble)
        window = state.own or self._new_window(state.ensemble, problem)
        window, within_interval = _extend(window, state.ensemble, forecast, problem)
        row, report = problem._compiled(_screen)(self, problem, forecast.predicted, window.intervals)
        filter = copy_with(self.with_factors(state.factors), gross_error=None)
        filter = copy_with(problem, cycle=jnp.subtract(problem.cycle, window.intervals)).at_present(filter)
        fields = problem.fields(window.start)
        analyse = functools.partial(problem._compiled(_analyse), problem, row, fields, window.noise)

        def iterate(_: Any, last: tuple[Predicted, Array | None]) -> tuple[Predicted, Array | None]:
            predicted, failures = last
            analysis, noise = analyse(copy_with(filter, relaxation=None, rotate=False), predicted)
            probes = problem._compiled(_probes)(filter, problem, row, fields, window.noise, predicted, analysis, noise)
            path = _run(_window_of(probes, window, problem), problem, forecast._replace(earlier=None, failures=None))
            linear = problem._compiled(_linearise)(probes, path, within_interval, predicted)
            return linear, _total(failures, path.failures)

        first = (forecast.predicted.astype(report.innovation.dtype), forecast.failures)
        predicted, failures = _repeat(problem, self.iterations - 1, iterate, first)
        analysis, noise = analyse(filter, predicted)
        start = problem.add(window.start, Ensemble(analysis.increments.state)).state
        window = copy_with(window, start=Ensemble(start, analysis.ensemble.parameters), noise=noise)
        path = _run(window, problem, forecast)

        analysis = problem._compiled(_at_end)(analysis, report, forecast.fields, problem.fields(path.ensemble))
        own = state.own and copy_with(window, start=path.following)
        following = MethodState(path.ensemble, own, _adaptive_factors(analysis.inflation, forecast.fields))
        forecast = forecast._replace(failures=_total(failures, path.failures))
        return following, StepInfo(forecast, analysis=analysis, earlier=path.earlier)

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

    def _new_window(self, ensemble: Ensemble, problem: Problem) -> Window:
        noise = None
        if is_random(problem.model):
            shapes = problem.field_shapes(ensemble)
            noise = jax.tree.map(lambda x: jnp.zeros((x.shape[0], self.lag, *x.shape[1:]), x.dtype), shapes)
        return Window(ensemble, noise, jnp.zeros((), jnp.int32), self.lag)

    def _upstream(self, observations: Observations, time: Array) -> Observations:
        """The observations at the places from which the drift takes so long to reach them."""
        network = observations.network
        assert network is not None and self.drift is not None
        if unknown := sorted(self.drift.keys() - network.coordinates.keys()):
            raise InputError(f"drift names {unknown[0]!r}, but the coordinates are {listing(network.coordinates)}.")
        if isinstance(network, Network):
            places = {name: values[None] for name, values in network.coordinates.items()}
            moving = MovingNetwork(**places, level=network.level, variable=network.variable, extent=network.extent)
            network = jax.tree.map(lambda x: x[0], moving)
        places = {name: x - time * self.drift.get(name, 0) for name, x in network.coordinates.items()}
        return copy_with(observations, network=copy_with(network, coordinates=places))


def _extend(window: Window, last: Ensemble, forecast: Forecast, problem: Problem) -> tuple[Window, Predicted | None]:
    """The window with this cycle's interval, and what its noise adds to observations that are made within it."""
    window = copy_with(window, intervals=jnp.minimum(window.intervals + 1, window.lag))
    if window.noise is None:
        return window, None
    quiet = _without_noise(problem, last)
    newest = jax.tree.map(jnp.subtract, forecast.fields, quiet.fields)
    noise = jax.tree.map(lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], 1), window.noise, newest)
    within_interval = None if problem.observations.offset is None else forecast.predicted - quiet.predicted
    return copy_with(window, noise=noise), within_interval


def _without_noise(problem: Problem, ensemble: Ensemble) -> Forecast:
    """The forecast by the dynamics alone. A step that must draw numbers draws the same ones for all members."""
    clock = problem._clock
    if clock.keys is None or not any(isinstance(x, Noisy) and x.pass_key for x in wrappers_of(problem.model)):
        return problem.forecast(ensemble, noise=False)
    shared = clock._replace(keys=jnp.broadcast_to(clock.keys[0], (ensemble.size, *clock.keys.shape[1:])))
    return copy_with(problem, _clock=shared).forecast(ensemble)


def _screen(
    method: IEnKS, problem: Problem, predicted: Predicted, intervals: Array
) -> tuple[Observations, ObservationReport]:
    """The row that every iteration fits. The real forecast settles which observations it has, and their errors."""
    assert method._layout is not None
    row = problem.observations
    observed, report = screen(row, predicted, method.gross_error, method._layout.padding)
    values, error_std = jnp.where(observed.used, row.values, jnp.nan), row.error_std_for(*centre(predicted))
    row = copy_with(row, values=values, error_std=error_std, relative_error=None)
    return row if method.drift is None else method._upstream(row, intervals * problem.interval), report


def _free(model: Model, fields: Ensemble) -> Ensemble:
    """The control of a state that a transform bounds is its free values."""
    return Ensemble(bounds.free_fields(model, fields.state), fields.parameters)


def _analyse(
    problem: Problem, row: Observations, fields: Ensemble, noise: Ensemble | None, filter: Filter, predicted: Predicted
) -> tuple[Analysis, Ensemble | None]:
    """One Gauss-Newton step: the analysis of the window's start, and of its noise.

    The analysis' members are free values, and its increments are those of the fields.
    """
    free, earlier = _free(problem.model, fields), noise and Earlier(noise, jnp.ones(1))
    cycle = jnp.asarray(problem.cycle)
    analysis, noise = update(filter, free, row, problem.grid, problem.key, predicted, cycle, earlier)
    if bounds.has_bounded_state(problem.model):
        moved = bounds.move_fields(problem.model, fields.state, free.state, analysis.ensemble.state)
        increments = Ensemble(jax.tree.map(jnp.subtract, moved, fields.state), analysis.increments.parameters)
        analysis = copy_with(analysis, increments=increments)
    return _nan_if_spoilt(analysis, predicted) if problem._looks_for_wild_members else analysis, noise


class Probes(NamedTuple):
    """The k + 2 members that linearise h: their fields and noise, and the weight of each anomaly in them.

    The update inflates any forecast of the observations by √ρ, so `transform` and `weights` are √ρ T and √ρ w.
    """

    fields: Ensemble
    noise: Ensemble | None
    mixture: Float[Array, "members+2 members"]
    transform: Float[Array, "members members"]
    weights: Float[Array, " members"]
    root_inflation: Float[Array, ""]


def _probes(
    filter: Filter,
    problem: Problem,
    row: Observations,
    fields: Ensemble,
    noise: Ensemble | None,
    predicted: Predicted,
    analysis: Analysis,
    analysed_noise: Ensemble | None,
) -> Probes:
    """The members x̄ + δ + X T, and then x̄ + δ ± (δ - X w) / 4."""
    assert analysis.applied_inflation is not None
    factors = jax.tree.leaves(analysis.applied_inflation.state)
    root = jnp.sqrt(sum(factor.mean() for factor in factors) / len(factors))
    transform, weights = _global_transform(filter, row, predicted, root)
    mixture = jnp.vstack([transform, -_SECANT * weights, _SECANT * weights])
    sides = jnp.zeros(len(mixture), root.dtype).at[-2:].set([_SECANT, -_SECANT])

    def place(prior: Array, posterior: Array, scale: ArrayLike = 1) -> Array:
        (before, anomalies), after = centre(prior), centre(posterior)[0]
        return (
            after + einsum("i,...->i...", sides, after - before) + einsum("ij,j...->i...", mixture * scale, anomalies)
        )

    state = jax.tree.map(place, _free(problem.model, fields).state, analysis.ensemble.state)
    priors = (_prior_parameters(filter, fields, analysis), noise)
    posteriors = (analysis.ensemble.parameters, analysed_noise)
    # These have the inflation that they are to have already.
    parameters, noise = jax.tree.map(functools.partial(place, scale=1 / root), priors, posteriors)
    fields = Ensemble(bounds.bounded_fields(problem.model, state), parameters)
    return Probes(fields, noise, mixture, transform, weights, root)


def _prior_parameters(filter: Filter, fields: Ensemble, analysis: Analysis) -> PyTree:
    """The parameters after inflation and RTC."""
    assert analysis.applied_inflation is not None
    means = jax.tree.map(lambda x: centre(x)[0], fields.parameters)
    factors = analysis.applied_inflation.parameters
    anomalies = jax.tree.map(lambda x, factor: centre(x)[1] * jnp.sqrt(factor), fields.parameters, factors)
    if isinstance(filter.constraint, RTC):
        shifts, anomalies = regress(filter.constraint.climatology, means, anomalies)
        means = jax.tree.map(jnp.add, means, shifts)
    return jax.tree.map(jnp.add, means, anomalies)


def _global_transform(filter: Filter, row: Observations, predicted: Predicted, root: Array) -> tuple[Array, Array]:
    """√ρ T and √ρ w. Under localization all observations count as k at most, which is about what a point can fit."""
    members, observed = len(predicted), screen(row, predicted, None, 0)[0]
    if filter.localization is not None:
        share = jnp.sqrt(members / jnp.maximum(observed.used.sum(dtype=root.dtype), members))
        scaled = {"anomalies": share * observed.anomalies, "innovation": share * observed.innovation}
        observed = observed._replace(**scaled, correlation=None)
    identity = root * jnp.eye(members, dtype=root.dtype)
    posterior = analyse_globally(observed, Prior(identity[..., None, None], root.reshape(1, 1) ** 2, None))
    return identity + posterior.anomaly_increment[..., 0, 0], posterior.mean_increment[:, 0, 0]


def _window_of(probes: Probes, window: Window, problem: Problem) -> Window:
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


def _linearise(probes: Probes, path: Path, within_interval: Predicted | None, last: Predicted) -> Predicted:
    """The prior's linear forecast of the observations. If a probe failed, it stays the `last` one."""
    mean, anomalies = centre(path.predicted[:-2])
    slopes = cho_solve(cho_factor(probes.transform), anomalies)
    along_rest = (path.predicted[-2] - path.predicted[-1]) / (2 * _SECANT)
    linear = mean + (slopes - matmul(probes.weights, slopes) - along_rest)
    if within_interval is not None:
        shift, noise = centre(within_interval)
        linear += shift + noise / probes.root_inflation
    sound = (jnp.isfinite(linear) | ~jnp.isfinite(last)).all()
    return jnp.where(sound if path.failures is None else sound & (path.failures == 0), linear, last)


def _run(window: Window, problem: Problem, forecast: Forecast) -> Path:
    """Run members over the window. On the way they replace the `forecast`'s earlier analyses, if it has any."""

    def advance(index: Any, path: Path) -> Path:
        earlier = path.earlier
        if earlier is not None:
            whole = problem._compiled(_whole_parameters)(problem.model, path.ensemble)
            estimate = Ensemble(problem.fields(path.ensemble).state, whole)
            earlier = jax.tree.map(lambda old, new: jnp.asarray(old).at[:, index].set(new), earlier, estimate)
        then = copy_with(problem, cycle=problem.cycle + index + 1 - window.lag, _earlier=None)
        ahead = _without_noise(then, path.ensemble)
        ensemble, predicted = ahead.ensemble, ahead.predicted
        if window.noise is not None:
            ensemble = problem.add(ensemble, jax.tree.map(lambda x: x[:, index], window.noise))
            if problem.observations.offset is None:
                fields = problem.fields(ensemble).state
                predicted = problem._compiled(predict)(problem.observations, fields, problem.grid)
        following = _choose(index == 0, lambda: ensemble, lambda: path.following)
        return Path(ensemble, following, predicted.astype(dtype), earlier, _total(path.failures, ahead.failures))

    def interval(index: Any, path: Path) -> Path:
        exists = window.lag == 1 or index >= window.lag - window.intervals
        return _choose(exists, lambda: advance(index, path), lambda: path)

    dtype = jax.tree.leaves(forecast.fields)[0].dtype
    predicted = jnp.zeros((window.start.size, forecast.predicted.shape[1]), dtype)
    failures = jnp.zeros((), jnp.int32) if problem._may_fail else None
    first = Path(window.start, window.start, predicted, forecast.earlier, failures)
    return _repeat(problem, window.lag, interval, first)


def _whole_parameters(model: Model, ensemble: Ensemble) -> PyTree:
    return jax.vmap(model.whole_parameters)(ensemble.state, ensemble.parameters)


def _at_end(analysis: Analysis, report: ObservationReport, forecast: Ensemble, fields: Ensemble) -> Analysis:
    """The account of a cycle: the analysis at the window's end, and the real forecast's innovations."""
    increments = jax.tree.map(jnp.subtract, fields, forecast)
    return copy_with(analysis, ensemble=fields, increments=increments, **report._asdict())


def _total(first: Array | None, second: Array | None) -> Array | None:
    return None if first is None or second is None else first + second


def _repeat(problem: Problem, times: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop`, or Python's loop where the model runs on the host."""
    if times > 1 and is_traced(problem.cycle):
        return jax.lax.fori_loop(0, times, body, carry)
    return functools.reduce(lambda carry, index: body(index, carry), range(times), carry)


def _choose(condition: Any, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    """`lax.cond`, or Python's choice where the condition is known."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()
