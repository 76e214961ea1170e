"""One cycle: a method's step, and the scores and the record of it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import copy_with, mean_and_variance, power_of_two, safe_sqrt
from .._errors import InputError
from ..analysis._ensemble import Ensemble, at_least_two
from ..analysis._inflation import without_coming_drift
from ..analysis._method import Forecast, Method, MethodState, StepInfo
from ..analysis._result import Analysis
from ..analysis._screening import screen
from ..diagnostics._statistics import log_likelihood
from ..models._clock import nan_if_coarse
from ..models._model import has_type
from ..observations._observations import Observations
from ._bundles import bundle, map_alike
from ._learning import next_fit, with_fit
from ._problem import Problem, whole_parameters
from ._result import Checkpoint, Cycle, Report, Save, Series, Status
from ._scores import Tally
from ._smoother import Smoother


def entry(series: PyTree, index: ArrayLike | slice) -> PyTree:
    """One entry, or a slice, of arrays that have time first."""
    return jax.tree.map(lambda x: x[index], series)


def join(first: PyTree, second: PyTree) -> PyTree:
    """One series after another."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


class Run(NamedTuple):
    """A run's settings. Its problem has no observations until `at` picks those of one cycle."""

    problem: Problem
    method: Method
    save: Save
    smoother: Smoother | None
    spin_up: ArrayLike
    gradient_cut: int | None

    def time_after(self, cycles: ArrayLike) -> Array:
        """The model time when so many cycles are done."""
        return jnp.asarray(self.problem._clock.time + cycles * self.problem.interval)

    def at(self, index: Array | int, observations: Observations) -> "Run":
        """The run with the rows of one cycle. These are picked first, since a kernel may copy all that it is given."""
        problem, count = copy_with(self.problem, observations=observations[index]), self.method.lookahead + 1
        if count > 1:
            upcoming = observations[jnp.minimum(index + jnp.arange(count), len(observations) - 1)]
            problem = copy_with(problem, _upcoming=upcoming, rows_left=jnp.minimum(len(observations) - index, count))
        return self._replace(problem=problem)


def run_cycle(run: Run, true: dict[int, Array], last: Checkpoint) -> tuple[Checkpoint, Report]:
    """The checkpoint one cycle later, and the report on that cycle, whose time is left out."""
    problem = copy_with(
        run.problem,
        model=with_fit(run.problem.model, last._fit),
        cycle=last.cycle,
        wants_spread=run.save.spread or bool(true),
        _earlier=last._recent and last._recent.fields,
        _damping=run.smoother and run.smoother._by_age(),
    )
    before = MethodState(last.ensemble, last.method_state, last.factors)
    state, info = _checked(run, before, run.method.step(before, problem))
    if info.analysis is None:
        account = problem._compiled(_account_for)(problem.observations, info.forecast, problem.fields(state.ensemble))
        info = info._replace(analysis=account)
    following, report = problem._compiled(_record)(run._replace(problem=problem), last, state, info, true)
    following = dataclasses.replace(following, ensemble=state.ensemble, factors=state.factors, method_state=state.own)
    if run.gradient_cut is not None:
        following = _cut_gradient(following, following.cycle % run.gradient_cut == 0)
    return following, report


def _checked(run: Run, before: MethodState, returned: object) -> tuple[MethodState, StepInfo]:
    """What a method's step returned, unless the run cannot use it."""
    name = type(run.method).__name__
    match returned:
        case (MethodState(Ensemble()) as state, StepInfo(Forecast()) as info):
            shapes = [jax.tree.map(jnp.shape, each) for each in (before, state)]
        case _:
            raise InputError(f"{name}.step must return the pair MethodState(ensemble), StepInfo(forecast).")
    if shapes[0] != shapes[1]:
        raise InputError(f"{name}.step must keep the shapes of its state, but turns {shapes[0]} into {shapes[1]}.")
    if run.smoother is not None and info.earlier is None:
        raise InputError(f"{name} does not revise earlier analyses, so it cannot run with a smoother. Leave that out.")
    return state, info


def _account_for(row: Observations, forecast: Forecast, fields: Ensemble) -> Analysis:
    """The `Analysis` of a method that gives none, from its forecast and the fields that it ends with."""
    increments, never = jax.tree.map(jnp.subtract, fields, forecast.fields), jnp.asarray(False)
    report = screen(row, at_least_two(forecast.predicted).astype(jax.tree.leaves(fields)[0].dtype), None, 0)[1]
    return Analysis(fields, increments, None, *report, never, never)  # pyright: ignore[reportArgumentType]


def _record(
    run: Run, last: Checkpoint, state: MethodState, info: StepInfo, true: dict[int, Array]
) -> tuple[Checkpoint, Report]:
    """The scores, the counts and the learned climatology after a step, and what is saved of it."""
    model, save, done, analysis, forecast = run.problem.model, run.save, last.cycle + 1, info.analysis, info.forecast
    assert analysis is not None
    fit, ends = last._fit, (last.ensemble.state, forecast.ensemble.state)
    fit = fit and next_fit(model, fit, ends, analysis)
    fitted = with_fit(model, fit)
    parameters = without_coming_drift(state.ensemble.parameters, state.factors)
    estimate = Ensemble(analysis.ensemble.state, whole_parameters(fitted, Ensemble(state.ensemble.state, parameters)))
    true = jax.tree.map(lambda x: x.astype(analysis.innovation.dtype), true)
    counted = done > run.spin_up
    series, tallies, finite = describe(estimate, save, last._tallies, true, counted, state.factors, info.spread)

    recent, smoothed, smoothed_tallies = last._recent, (None, None), last._smoothed_tallies
    if recent is not None and run.smoother is not None:
        recent = recent._replace(fields=info.earlier)
        oldest, its_truth = recent.oldest()
        is_complete = done - run.smoother.lag > jnp.maximum(run.spin_up, last._smoothing_since)
        smoothed, smoothed_tallies, _ = describe(oldest, save, smoothed_tallies, its_truth, is_complete)
        recent = recent.shift(estimate, true)

    status = Status(
        diverged_at=jnp.where(finite | last.status.diverged, last.status.diverged_at, last.cycle),
        ill_conditioned=last.status.ill_conditioned + analysis.ill_conditioned,
        capacity_exceeded=last.status.capacity_exceeded | analysis.capacity_exceeded,
    )
    time, method = nan_if_coarse(run.time_after(done), run.problem.interval), run.method.with_factors(last.factors)
    seen = (run.problem.observations, forecast.fields, forecast.predicted, analysis, state.ensemble)
    cycle = Cycle(last.cycle, time, method, *seen, copy_with(run.problem, model=fitted))
    likelihood = last._likelihood
    if likelihood is not None:
        likelihood = _add_compensated(likelihood, jnp.where(counted, log_likelihood(cycle, analysis.innovation), 0))
    following = dataclasses.replace(
        last,
        cycle=done,
        counts=jax.tree.map(jnp.add, last.counts, analysis.counts),
        status=status,
        _tallies=tallies,
        _recent=recent,
        _smoothed_tallies=smoothed_tallies,
        _fit=fit,
        _likelihood=likelihood,
        _failures=last._failures if forecast.failures is None else forecast.failures + last.failed_members,
    )
    innovations = (analysis.innovation, analysis.forecast_variance) if save.innovations else (None, None)
    extra = None if save.extra is None else save.extra(cycle)
    return following, Report(None, *series, *innovations, extra, *smoothed, info.details if save.details else None)


def _add_compensated(total: Float[Array, "2"], term: Float[Array, ""]) -> Float[Array, "2"]:
    """Kahan's sum, as its value and what rounding has lost. A plain one would drift in a long run in float32."""
    term = term + total[1]
    value = total[0] + term
    return jnp.stack([value, jax.lax.stop_gradient(term - (value - total[0]))])


def _cut_gradient(checkpoint: Checkpoint, cut: Array) -> Checkpoint:
    """The same checkpoint. Where `cut` holds, no derivative passes through what the next cycle starts from."""

    def constant_if_cut(leaf: Array) -> Array:
        return jnp.where(cut, jax.lax.stop_gradient(leaf), leaf) if has_type(leaf, jnp.inexact) else leaf

    carried = {name: getattr(checkpoint, name) for name in ("ensemble", "factors", "method_state", "_fit")}
    return dataclasses.replace(checkpoint, **jax.tree.map(constant_if_cut, carried))


def describe(
    ensemble: Ensemble,
    save: Save,
    tallies: dict[int, Tally],
    true: dict[int, Array],
    counted: Array | bool,
    factors: Ensemble | None = None,
    spread: Ensemble | None = None,
) -> tuple[tuple[Series, Series], dict[int, Tally], Array]:
    """What is saved of an ensemble's state and parameters, the tallies with it, and whether it is finite.

    A `spread` takes the place of the members' own.
    """

    def moments(field: Array) -> tuple[Array, ...]:
        mean, variance, unit = mean_and_variance(at_least_two(field))
        return mean, variance, unit, unit * safe_sqrt(variance)

    fields, structure = jax.tree.flatten(ensemble)
    means, variances, units, spreads = zip(*map_alike(moments, fields), strict=True)
    whole = sum(part.sum() for part in bundle(variances, True).arrays)
    if spread is not None:
        spreads = structure.flatten_up_to(spread)
        units = [power_of_two(std) for std in spreads]
        variances = [(std / unit) ** 2 for std, unit in zip(spreads, units, strict=True)]
    saved = (
        structure.unflatten(means) if save.mean else None,
        structure.unflatten(spreads) if save.spread else None,
        ensemble if save.members else None,
        factors if save.inflation else None,
    )
    state, parameters = (Series(*(getattr(x, part, None) for x in saved)) for part in ("state", "parameters"))
    scored = ([part[index] for index in tallies] for part in (tallies, means, variances, units, true))
    added = map_alike(lambda tally, *now: tally.add(*now, jnp.asarray(counted)), *scored)
    return (state, parameters), dict(zip(tallies, added, strict=True)), jnp.isfinite(whole)
