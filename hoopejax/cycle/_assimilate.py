"""The cycle: forecast, then analyse, as one `lax.scan`."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import centre, computed_once, count, field_names, floating, safe_sqrt, variance
from .._errors import InputError
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._inflation import Adaptive, Multiplicative
from ..analysis._letkf import LETKF, prepared
from ..analysis._update import Counts, per_field, update, with_factors
from ..models._model import Model, grid_of, steps_in
from ..observations._observations import Observations
from ._result import Checkpoint, Result, Save, Scores, Series, Status
from ._scores import Tally, Truth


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
) -> Result:
    """Forecast to each row of observations in turn, and analyse it. It can be jitted, vmapped and differentiated.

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
    """
    steps = steps_in(model, observations.interval, "observations' interval")
    if observations.values.ndim != 2 or len(observations) == 0:
        raise InputError(f"values must have shape (cycles, observations), not {observations.values.shape}.")
    members = ensemble.ensemble if isinstance(ensemble, Checkpoint) else ensemble
    check_members(members)
    fields = eqx.filter_eval_shape(_fields, model, members)
    letkf = prepared(letkf, fields, observations, grid_of(model), key)
    start = _start(model, letkf.inflation, ensemble, _true_fields(truth, fields, len(observations)))
    numbers = jnp.asarray(count(spin_up, "spin_up", least=0)), jnp.asarray(start_time, float)
    return _assimilate(model, letkf, start, observations, truth, save or Save(), key, *numbers, steps)


def _fields(model: Model, ensemble: Ensemble) -> Ensemble:
    return floating(Ensemble(jax.vmap(model.fields)(ensemble.state), ensemble.parameters))


def _true_fields(truth: Truth | None, fields: Ensemble, cycles: int) -> dict[int, Array]:
    """The truth's arrays, in their order, by the index of the field that each scores."""
    if truth is None:
        return {}
    if not isinstance(truth, Truth):
        raise InputError(f"truth must be a Truth(state, parameters), not {type(truth).__name__}.")
    found, start = {}, 0
    for part in ("state", "parameters"):
        names, shapes = field_names(getattr(fields, part), part), jax.tree.leaves(getattr(fields, part))
        true = getattr(truth, part)
        for name, values in zip(field_names(true, part), jax.tree.leaves(true), strict=True):
            if name not in names:
                raise InputError(
                    f"The truth has {name!r}, but the ensemble's {part} has {', '.join(names) or 'no field'}."
                )
            if values.shape != (wanted := (cycles, *shapes[names.index(name)].shape[1:])):
                raise InputError(
                    f"The truth's {name} has shape {values.shape}, but {cycles} cycles need {wanted}."
                )
            found[start + names.index(name)] = values
        start += len(names)
    return found


@eqx.filter_jit
def _start(
    model: Model, inflation: Multiplicative | Adaptive, given: Ensemble | Checkpoint, true: dict[int, Array]
) -> Checkpoint:
    """The checkpoint to start from. A given one gains the factors and tallies that this run needs."""
    if isinstance(given, Ensemble):
        zero = jnp.zeros((), jnp.int32)
        given = Checkpoint(given, zero, None, Counts(zero, zero, zero), Status(zero - 1, zero, zero > 0), {})
    elif set(given._tallies) != set(true):
        given = dataclasses.replace(given, _tallies={})
    fields = _fields(model, given.ensemble)
    dtype = jax.tree.leaves(fields)[0].dtype
    state = jax.tree.map(jnp.asarray, given.ensemble.state)
    if type(model).fields is Model.fields:
        state = fields.state
    factors = None
    if isinstance(inflation, Adaptive):
        factors = per_field(inflation, fields) if given.factors is None else given.factors
    tallies = given._tallies or {
        index: Tally.empty(values[0].astype(dtype)) for index, values in true.items()
    }
    return dataclasses.replace(
        given, ensemble=Ensemble(state, fields.parameters), factors=factors, _tallies=tallies
    )


@eqx.filter_jit
def _assimilate(
    model: Model,
    letkf: LETKF,
    start: Checkpoint,
    observations: Observations,
    truth: Truth | None,
    save: Save,
    key: PRNGKeyArray | None,
    spin_up: Int[Array, ""],
    start_time: Array,
    steps: int,
) -> Result:
    interval, cycles = steps * model.step_size, len(observations)
    true = _true_fields(truth, _fields(model, start.ensemble), cycles)

    def cycle(last: Checkpoint, inputs: tuple[Array, dict[int, Array]]) -> tuple[Checkpoint, PyTree]:
        row, true_now = inputs
        parameters = last.ensemble.parameters
        state = model.advance(last.ensemble.state, parameters, start_time + last.cycle * interval, steps)
        now = letkf
        if isinstance(letkf.inflation, Adaptive) and last.factors is not None:
            now = letkf.with_inflation(with_factors(letkf.inflation, last.factors))
        draw = None if key is None else jax.random.fold_in(key, last.cycle)
        forecast = _fields(model, Ensemble(state, parameters))
        analysis = update(now, forecast, observations[row], grid_of(model), draw, None, last.cycle)
        state = jax.vmap(model.add_increments)(state, analysis.increments.state)

        fields, structure = jax.tree.flatten(jax.tree.map(computed_once, analysis.ensemble))
        means, anomalies = zip(*map(centre, fields), strict=True)
        variances = [variance(x) for x in anomalies]
        done = last.cycle + 1
        tallies = {
            index: tally.add(
                means[index], variances[index], true_now[index].astype(fields[0].dtype), done > spin_up
            )
            for index, tally in last._tallies.items()
        }
        finite = jnp.isfinite(sum(part.sum() for part in variances))
        status = Status(
            jnp.where(finite | last.status.diverged, last.status.diverged_at, last.cycle),
            last.status.ill_conditioned + analysis.ill_conditioned,
            last.status.capacity_exceeded | analysis.capacity_exceeded,
        )
        factors = None if last.factors is None else per_field(analysis.inflation, forecast)
        counts = jax.tree.map(jnp.add, last.counts, analysis.counts)
        kept = (
            structure.unflatten(means) if save.mean else None,
            structure.unflatten(map(safe_sqrt, variances)) if save.spread else None,
            analysis.ensemble if save.members else None,
            factors if save.inflation else None,
            (analysis.innovation, analysis.forecast_variance) if save.innovations else (None, None),
        )
        following = Ensemble(state, analysis.ensemble.parameters)
        return Checkpoint(following, done, factors, counts, status, tallies), kept

    inputs = (jnp.arange(cycles), true)
    if save.every == 1:
        final, saved = jax.lax.scan(cycle, start, inputs)
    else:
        final, saved = _scan_sparsely(cycle, start, inputs, save.every)
    *ensembles, innovations = saved
    series = [Series(*(getattr(e, part, None) for e in ensembles)) for part in ("state", "parameters")]
    times = None
    if jax.tree.leaves(saved):
        times = start_time + (start.cycle + save.every * jnp.arange(1, cycles // save.every + 1)) * interval
    scores = None
    if truth is not None:
        each = [final._tallies[index].score() for index in true]
        scored = jax.tree.unflatten(jax.tree.structure(truth), each)
        scores = Scores(scored.state, scored.parameters)
    return Result(times, *series, *innovations, scores, final)


def _scan_sparsely(
    cycle: Callable, start: Checkpoint, inputs: PyTree, every: int
) -> tuple[Checkpoint, PyTree]:
    """`lax.scan` that keeps every n-th output. Each cycle overwrites its slot; a spare one takes the remainder."""
    slots = len(inputs[0]) // every
    shapes = jax.eval_shape(cycle, start, jax.tree.map(lambda x: x[0], inputs))[1]

    def body(carry: tuple[Checkpoint, PyTree], row: PyTree) -> tuple[tuple[Checkpoint, PyTree], None]:
        following, kept = cycle(carry[0], row)
        slot = row[0] // every
        store = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), carry[1], kept
        )
        return (following, store), None

    empty = jax.tree.map(lambda shape: jnp.zeros((slots + 1, *shape.shape), shape.dtype), shapes)
    (final, store), _ = jax.lax.scan(body, (start, empty), inputs)
    return final, jax.tree.map(lambda x: x[:slots], store)
