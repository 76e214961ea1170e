"""The cycle: forecast, then analyse, as one `lax.scan`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import centre, count, safe_sqrt, variance
from .._errors import InputError
from .._xla import computed_once, recompute_for_gradient
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._inflation import Adaptive, Multiplicative, per_field, with_factors
from ..analysis._letkf import LETKF, prepare_filter
from ..analysis._result import Counts
from ..analysis._update import Earlier, update
from ..models._model import Model, grid_of, state_is_fields
from ..observations._observations import Observations
from ._forecast import fields_of, forecast, steps_per_cycle
from ._result import Checkpoint, Cycle, Result, Save, Scores, Series, Smoothed, Status, scores_of
from ._scores import Tally, Truth, true_fields
from ._smoother import Recent, Smoother, align_with_filter, damping_by_age


def assimilate(
    model: Model,
    letkf: LETKF,
    ensemble: Ensemble | Checkpoint,
    observations: Observations,
    *,
    truth: Truth | None = None,
    spin_up: int = 0,
    save: Save | None = None,
    key: PRNGKeyArray | None = None,
    start_time: ScalarLike = 0.0,
    smoother: Smoother | None = None,
    gradient_cut: int | None = None,
) -> Result:
    """Forecast to each row of observations in turn, and analyse it. It can be jitted, vmapped and differentiated.

    Reverse mode keeps one `Checkpoint` per cycle and computes the rest again.

    Args:
        model: Advances the state. The parameters stay as they are during a forecast.
        letkf: The filter.
        ensemble: The members at `start_time`, or the `final` of an earlier result, to go on from there. A run in
            pieces equals the run in one, if each piece gets the same `spin_up`, `key` and `start_time`.
        observations: One row per cycle. The first is one `interval` after the ensemble.
        truth: One row per cycle. With it, the result has scores.
        spin_up: The number of first cycles that the scores leave out.
        save: What to keep of each cycle.
        key: For the filter's random rotation.
        start_time: The model time at which the first piece starts.
        smoother: Gives the result a `smoothed` part. It does not change the filter.
        gradient_cut: After every so many cycles, treat the ensemble as a constant. That changes no value, but
            stops chaos from blowing up the gradient of a long run.
    """
    steps, save = steps_per_cycle(model, observations), save or Save()
    if smoother is not None and save.every != 1:
        raise InputError("A smoother needs Save(every=1).")
    members = ensemble.ensemble if isinstance(ensemble, Checkpoint) else ensemble
    check_members(members)
    fields = eqx.filter_eval_shape(fields_of, model, members)
    letkf = prepare_filter(letkf, fields, observations, grid_of(model), key)
    true = true_fields(truth, fields, len(observations))
    start = _start(model, letkf.inflation, ensemble, true, 0 if smoother is None else smoother.lag)
    cut = None if gradient_cut is None else count(gradient_cut, "gradient_cut")
    numbers = jnp.asarray(count(spin_up, "spin_up", least=0)), jnp.asarray(start_time, float)
    return _assimilate(_Run(model, letkf, observations, save, smoother, key, *numbers, steps, cut), start, truth)


def first_checkpoint(model: Model, letkf: LETKF, ensemble: Ensemble) -> Checkpoint:
    """The ensemble in the form of `final`, for a loop around `assimilate` with no truth and no smoother."""
    return _start(model, letkf.inflation, ensemble, {}, 0)


@eqx.filter_jit
def _start(
    model: Model,
    inflation: Multiplicative | Adaptive,
    given: Ensemble | Checkpoint,
    true: dict[int, Array],
    lag: int,
) -> Checkpoint:
    """The checkpoint to start from. A given one gains the factors and tallies that this run needs."""
    if isinstance(given, Ensemble):
        zero = jnp.zeros((), jnp.int32)
        counts, status = Counts(zero, zero, zero), Status(zero - 1, zero, zero > 0)
        given = Checkpoint(given, zero, None, counts, status, {}, None, {}, zero)
    fields = fields_of(model, given.ensemble)
    true = jax.tree.map(lambda x: x.astype(jax.tree.leaves(fields)[0].dtype), true)
    state = fields.state if state_is_fields(model) else given.ensemble.state
    changes = {"ensemble": Ensemble(state, fields.parameters), "factors": None}
    if isinstance(inflation, Adaptive):
        changes["factors"] = per_field(inflation, fields) if given.factors is None else given.factors
    empty = {index: Tally.empty(values[0]) for index, values in true.items()}
    if other_truth := set(given._tallies) != set(true):
        changes["_tallies"] = empty
    if other_truth or lag != (jax.tree.leaves(given._recent.fields)[0].shape[1] if given._recent else 0):
        recent, tallies = (Recent.filled(lag, fields, true), empty) if lag else (None, {})
        changes |= {"_recent": recent, "_smoothed_tallies": tallies, "_smoothing_since": given.cycle}
    return dataclasses.replace(given, **changes)


class _Run(NamedTuple):
    """What stays the same in every cycle."""

    model: Model
    letkf: LETKF
    observations: Observations
    save: Save
    smoother: Smoother | None
    key: PRNGKeyArray | None
    spin_up: Int[Array, ""]
    start_time: Array
    steps: int
    gradient_cut: int | None

    def time(self, cycles: Array) -> Array:
        return self.start_time + cycles * (self.steps * self.model.step_size)


class _Saved(NamedTuple):
    """What one cycle reports. Each of `series` and `smoothed` holds an ensemble for each part of a `Series`."""

    series: tuple
    smoothed: tuple | None
    innovations: tuple
    extra: PyTree


def _cycle(
    run: _Run, observations: Observations, last: Checkpoint, true: dict[int, Array]
) -> tuple[Checkpoint, _Saved]:
    model, letkf, save = run.model, run.letkf, run.save
    if isinstance(letkf.inflation, Adaptive) and last.factors is not None:
        letkf = letkf.with_inflation(with_factors(letkf.inflation, last.factors))
    key = None if run.key is None else jax.random.fold_in(run.key, last.cycle)
    earlier = run.smoother and last._recent and Earlier(last._recent.fields, damping_by_age(run.smoother))

    states, prior, predicted = forecast(model, last.ensemble, observations, run.time(last.cycle), run.steps)
    analysis, revised = update(letkf, prior, observations, grid_of(model), key, predicted, last.cycle, earlier)
    states = jax.vmap(model.add_increments)(states, analysis.increments.state)

    done = last.cycle + 1
    true = jax.tree.map(lambda x: x.astype(analysis.innovation.dtype), true)
    factors = None if last.factors is None else per_field(analysis.inflation, prior)
    whole = jax.vmap(model.whole_parameters)(states, analysis.ensemble.parameters)
    reported = Ensemble(analysis.ensemble.state, whole)
    series, tallies, finite = _describe(reported, save, last._tallies, true, done > run.spin_up)
    recent, smoothed, smoothed_tallies = last._recent, None, last._smoothed_tallies
    if recent is not None and run.smoother is not None and revised is not None:
        recent = recent._replace(fields=revised)
        oldest, its_truth = recent.oldest()
        counted = done - run.smoother.lag > jnp.maximum(run.spin_up, last._smoothing_since)
        smoothed, smoothed_tallies, _ = _describe(oldest, save, smoothed_tallies, its_truth, counted)
        recent = recent.shifted(reported, true)
    status = Status(
        jnp.where(finite | last.status.diverged, last.status.diverged_at, last.cycle),
        last.status.ill_conditioned + analysis.ill_conditioned,
        last.status.capacity_exceeded | analysis.capacity_exceeded,
    )
    carried = (Ensemble(states, analysis.ensemble.parameters), factors)
    if run.gradient_cut is not None:
        cut = done % run.gradient_cut == 0
        carried = jax.tree.map(lambda x: jnp.where(cut, jax.lax.stop_gradient(x), x), carried)
    counts = jax.tree.map(jnp.add, last.counts, analysis.counts)
    private = (tallies, recent, smoothed_tallies, last._smoothing_since)
    return Checkpoint(carried[0], done, carried[1], counts, status, *private), _Saved(
        (*series, factors if save.inflation else None),
        smoothed,
        (analysis.innovation, analysis.forecast_variance) if save.innovations else (None, None),
        save.extra and save.extra(Cycle(last.cycle, run.time(done), letkf, observations, prior, predicted, analysis)),
    )


def _describe(
    ensemble: Ensemble, save: Save, tallies: dict[int, Tally], true: dict[int, Array], counted: Array | bool
) -> tuple[tuple, dict[int, Tally], Array]:
    """What is saved of an ensemble, the tallies with it, and whether it is finite."""
    fields, structure = jax.tree.flatten(jax.tree.map(computed_once, ensemble))
    means, anomalies = zip(*map(centre, fields), strict=True)
    variances = [variance(x) for x in anomalies]
    saved = (
        structure.unflatten(means) if save.mean else None,
        structure.unflatten(map(safe_sqrt, variances)) if save.spread else None,
        ensemble if save.members else None,
    )
    tallies = {i: tally.add(means[i], variances[i], true[i], jnp.asarray(counted)) for i, tally in tallies.items()}
    return saved, tallies, jnp.isfinite(sum(part.sum() for part in variances))


@eqx.filter_jit
def _assimilate(run: _Run, start: Checkpoint, truth: Truth | None) -> Result:
    cycles, every = len(run.observations), run.save.every
    true = true_fields(truth, fields_of(run.model, start.ensemble), cycles)

    def cycle(last: Checkpoint) -> tuple[Checkpoint, _Saved]:
        row = last.cycle - start.cycle
        # The rows are picked first, since a kernel may copy all that it is given.
        one = functools.partial(_cycle, run, run.observations[row])
        return recompute_for_gradient(one, last, jax.tree.map(lambda x: x[row], true))

    final, saved = _scan(cycle, start, cycles, every)

    def report(ensembles: tuple, tallies: dict[int, Tally]) -> tuple[Series, Series, Scores | None]:
        state, parameters = (Series(*(getattr(e, part, None) for e in ensembles)) for part in ("state", "parameters"))
        return state, parameters, scores_of(truth, (tallies[index] for index in true))

    smoothed = times = None
    if final._recent is not None:
        pending = jax.vmap(lambda fields: _describe(fields, run.save, {}, {}, False)[0], 1)(final._recent.fields)
        earlier = jax.tree.map(lambda *parts: jnp.concatenate(parts)[: len(parts[1])], saved.smoothed, pending)
        smoothed = Smoothed(
            *report((*align_with_filter(saved.smoothed, pending), None), final._smoothed_tallies),
            report((*earlier, None), final._smoothed_tallies)[:2],
        )
    if jax.tree.leaves(saved):
        times = run.time(start.cycle + every * jnp.arange(1, cycles // every + 1))
    state, parameters, scores = report(saved.series, final._tallies)
    innovation, variances = saved.innovations
    return Result(times, state, parameters, scores, innovation, variances, saved.extra, smoothed, final)


def _scan(cycle: Callable, start: Checkpoint, cycles: int, every: int) -> tuple[Checkpoint, _Saved]:
    """`lax.scan` that keeps every n-th output. Each cycle overwrites its slot; a spare one takes the remainder."""
    if every == 1:
        return jax.lax.scan(lambda last, _: cycle(last), start, length=cycles)

    def body(carry: tuple[Checkpoint, _Saved], _: None) -> tuple[tuple[Checkpoint, _Saved], None]:
        following, kept = cycle(carry[0])
        slot = (carry[0].cycle - start.cycle) // every
        store = jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), carry[1], kept)
        return (following, store), None

    slots, shapes = cycles // every, jax.eval_shape(cycle, start)[1]
    empty = jax.tree.map(lambda shape: jnp.zeros((slots + 1, *shape.shape), shape.dtype), shapes)
    (final, store), _ = jax.lax.scan(body, (start, empty), length=cycles)
    return final, jax.tree.map(lambda x: x[:slots], store)
