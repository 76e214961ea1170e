"""One cycle: forecast, analyse, and keep the books."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import mean_and_variance, safe_sqrt
from .._xla import on_accelerator
from ..analysis._ensemble import Ensemble
from ..analysis._inflation import Adaptive, per_field, with_factors
from ..analysis._letkf import LETKF
from ..analysis._precision import wild_members
from ..analysis._result import Analysis
from ..analysis._update import Earlier, update
from ..models._bounded_state import free_fields, has_bounded_state, has_transformed_state, move_fields
from ..models._clock import Clock, nan_if_coarse
from ..models._leaves import has_type
from ..models._model import Model, grid_of
from ..observations._observations import Observations
from ._bounds import limit_estimate
from ._bundles import bundle, map_alike
from ._failures import copy_members, failed_members, replacement
from ._forecast import fields_of, forecast
from ._learning import next_fit, with_fit
from ._result import Checkpoint, Cycle, Report, Save, Series, Status
from ._scores import Tally
from ._smoother import Smoother, damping_by_age
from ._transformed import iterate_analysis


class Run(NamedTuple):
    """What stays the same in every cycle."""

    model: Model
    letkf: LETKF
    save: Save
    smoother: Smoother | None
    key: PRNGKeyArray | None
    spin_up: ArrayLike
    clock: Clock
    steps: int
    gradient_cut: int | None
    watchful: bool = False
    """Whether a member that has blown up, but is still finite, ends the run. A sweep has no time to look for one."""

    def clock_after(self, cycles: Array) -> Clock:
        """The clock when so many cycles are done."""
        return self.clock.later(self.model, cycles, self.steps)


def run_cycle(run: Run, row: Observations, last: Checkpoint, true: dict[int, Array]) -> tuple[Checkpoint, Report]:
    """The checkpoint one cycle later, and the report on that cycle, whose time is left out."""
    model, letkf, save, done = with_fit(run.model, last._fit), run.letkf, run.save, last.cycle + 1
    if isinstance(letkf.inflation, Adaptive) and last.factors is not None:
        letkf = letkf.with_inflation(with_factors(letkf.inflation, last.factors))

    states, prior, predicted = forecast(model, last.ensemble, row, run.clock_after(last.cycle), run.steps)
    if last._failures is not None:
        states, prior, predicted, last = _replace_failed(model, states, prior, predicted, last)
    analysis, revised = _analyse(run, letkf, prior, row, predicted, last)
    if run.watchful:
        analysis = _nan_if_spoilt(analysis, predicted)
    ends = (last.ensemble.state, states)
    fit = last._fit and next_fit(model, letkf, last._fit, ends, prior, analysis)
    model = with_fit(model, fit)
    states = jax.vmap(model.add_increments)(states, analysis.increments.state)

    true = jax.tree.map(lambda x: x.astype(analysis.innovation.dtype), true)
    factors = None if last.factors is None else per_field(analysis.inflation, prior)
    estimate = Ensemble(analysis.ensemble.state, jax.vmap(model.whole_parameters)(states, analysis.ensemble.parameters))
    series, tallies, finite = describe(estimate, save, last._tallies, true, done > run.spin_up, factors)
    recent, smoothed, smoothed_tallies = last._recent, (None, None), last._smoothed_tallies
    if recent is not None and run.smoother is not None and revised is not None:
        recent = recent._replace(fields=revised)
        oldest, its_truth = recent.oldest()
        counted = done - run.smoother.lag > jnp.maximum(run.spin_up, last._smoothing_since)
        smoothed, smoothed_tallies, _ = describe(oldest, save, smoothed_tallies, its_truth, counted)
        recent = recent.shift(estimate, true)
    status = Status(
        jnp.where(finite | last.status.diverged, last.status.diverged_at, last.cycle),
        last.status.ill_conditioned + analysis.ill_conditioned,
        last.status.capacity_exceeded | analysis.capacity_exceeded,
    )
    carried = (Ensemble(states, analysis.ensemble.parameters), factors, fit)
    if run.gradient_cut is not None:
        cut = done % run.gradient_cut == 0
        carried = jax.tree.map(lambda x: _cut_gradient(x, cut), carried)
    counts = jax.tree.map(jnp.add, last.counts, analysis.counts)
    books = (tallies, recent, smoothed_tallies, last._smoothing_since)

    innovations = (analysis.innovation, analysis.forecast_variance) if save.innovations else (None, None)
    extra = None
    if save.extra is not None:
        time = nan_if_coarse(jnp.asarray(run.clock_after(done).time), run.steps * model.step_size)
        extra = save.extra(Cycle(last.cycle, time, letkf, row, prior, predicted, analysis))
    following = Checkpoint(carried[0], done, carried[1], counts, status, *books, carried[2], last._failures)
    return following, Report(None, *series, *innovations, extra, *smoothed)


def _nan_if_spoilt(analysis: Analysis, predicted: Array) -> Analysis:
    """The analysis, with NaN for its members if one that has blown up has cost it its digits."""
    if on_accelerator():  # A conditional would wait for the host.
        spoilt = analysis.ill_conditioned & wild_members(predicted).any()
    else:
        spoilt = jax.lax.cond(analysis.ill_conditioned, lambda: wild_members(predicted).any(), lambda: False)
    members = jax.tree.map(lambda x: jnp.where(spoilt, jnp.nan, x), (analysis.ensemble, analysis.increments))
    return dataclasses.replace(analysis, ensemble=members[0], increments=members[1])


def _replace_failed(
    model: Model, states: PyTree, prior: Ensemble, predicted: Array, last: Checkpoint
) -> tuple[PyTree, Ensemble, Array, Checkpoint]:
    """The forecast with its failed members replaced, and the checkpoint that counts them."""
    sources, change = replacement(failed := failed_members(prior))
    states = jax.vmap(model.add_increments)(copy_members(states, sources), jax.tree.map(change, prior.state))
    others = (prior.parameters, predicted, last._recent and last._recent.fields)
    parameters, predicted, recent = jax.tree.map(lambda x: x[sources] + change(x), others)
    recent, failures = last._recent and last._recent._replace(fields=recent), failed.sum(dtype=jnp.int32)
    last = dataclasses.replace(last, _recent=recent, _failures=jnp.asarray(last._failures) + failures)
    return states, fields_of(model, Ensemble(states, parameters)), predicted, last


def _analyse(
    run: Run, letkf: LETKF, prior: Ensemble, row: Observations, predicted: Array, last: Checkpoint
) -> tuple[Analysis, Ensemble | None]:
    """The analysis and the smoother's revised ones, in the fields' own units and within their bounds."""
    model, recent = run.model, last._recent and last._recent.fields
    key = None if run.key is None else jax.random.fold_in(run.key, last.cycle)
    free = Ensemble(free_fields(model, prior.state), prior.parameters)
    free_recent = recent and Ensemble(free_fields(model, recent.state), recent.parameters)
    earlier = run.smoother and free_recent and Earlier(free_recent, damping_by_age(run.smoother))

    def analyse(predicted: Array) -> tuple[Analysis, Ensemble | None]:
        return update(letkf, free, row, grid_of(model), key, predicted, last.cycle, earlier)

    if has_transformed_state(model, prior.state):
        analysis, revised = iterate_analysis(model, analyse, row, prior.state, free.state, predicted)
    else:
        analysis, revised = analyse(predicted)
    if has_bounded_state(model):
        fields = move_fields(model, prior.state, free.state, analysis.ensemble.state)
        increments = Ensemble(jax.tree.map(jnp.subtract, fields, prior.state), analysis.increments.parameters)
        ensemble = Ensemble(fields, analysis.ensemble.parameters)
        analysis = dataclasses.replace(analysis, ensemble=ensemble, increments=increments)
        if recent and free_recent and revised:
            revised = Ensemble(move_fields(model, recent.state, free_recent.state, revised.state), revised.parameters)
    return analysis, revised and limit_estimate(model, revised)


def _cut_gradient(leaf: Array, cut: Array) -> Array:
    return jnp.where(cut, jax.lax.stop_gradient(leaf), leaf) if has_type(leaf, jnp.inexact) else leaf


def describe(
    ensemble: Ensemble,
    save: Save,
    tallies: dict[int, Tally],
    true: dict[int, Array],
    counted: Array | bool,
    factors: Ensemble | None = None,
) -> tuple[tuple[Series, Series], dict[int, Tally], Array]:
    """What is saved of an ensemble's state and parameters, the tallies with it, and whether it is finite."""

    def moments(field: Array) -> tuple[Array, ...]:
        mean, variance, unit = mean_and_variance(field)
        return mean, variance, unit, unit * safe_sqrt(variance)

    fields, structure = jax.tree.flatten(ensemble)
    means, variances, units, spreads = zip(*map_alike(moments, fields), strict=True)
    saved = (
        structure.unflatten(means) if save.mean else None,
        structure.unflatten(spreads) if save.spread else None,
        ensemble if save.members else None,
        factors if save.inflation else None,
    )
    state, parameters = (Series(*(getattr(x, part, None) for x in saved)) for part in ("state", "parameters"))
    scored = ([part[index] for index in tallies] for part in (tallies, means, variances, units, true))
    added = map_alike(lambda tally, *now: tally.add(*now, jnp.asarray(counted)), *scored)
    whole = sum(part.sum() for part in bundle(variances, True).arrays)
    return (state, parameters), dict(zip(tallies, added, strict=True)), jnp.isfinite(whole)
