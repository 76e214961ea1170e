"""The cycle as one `lax.scan`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, ScalarLike

from .._arrays import copy_with, is_traced
from .._messages import log
from .._xla import jit_one_off, recompute_for_gradient, whole_loop
from ..analysis._ensemble import Ensemble
from ..analysis._method import Method
from ..models._model import Model
from ..observations._observations import Observations
from ..observations._padding import drop_padding
from ._bundles import Bundled, bundle, has_many_scalars
from ._cycle import Rows, Run, describe, run_cycle
from ._forecast import steps_per_cycle
from ._result import Checkpoint, Report, Result, Save, Smoothed, scores_of
from ._scores import Truth, true_fields
from ._smoother import Smoother, align_with_filter
from ._step import Assimilation, exact_times, prepare_run, start_run


def assimilate(
    model: Model,
    letkf: Method,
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

    Reverse mode keeps one `Checkpoint` per cycle and computes the rest again. Outside those transforms, the
    result's `problems()` are logged as warnings.

    Args:
        model: Advances the state. The parameters stay as they are during a forecast.
        letkf: The filter, or any other `Method`.
        ensemble: The members at `start_time`, or the `final` of an earlier result, to continue it. A filter's run in
            parts equals the run in one, if each part gets the same `spin_up`, `key` and `start_time`.
        observations: One row per cycle. The first is one `interval` after the ensemble.
        truth: One row per cycle. With it, the result has scores.
        spin_up: The number of first cycles that the scores leave out.
        save: What to keep of each cycle.
        key: For the model's noise and the method's random draws.
        start_time: The model time at which the first part starts.
        smoother: Gives the result a `smoothed` part. It does not change the filter.
        gradient_cut: After every so many cycles, treat the ensemble as a constant. That changes no value, but
            stops chaos from blowing up the gradient of a long run.
    """
    settings = {"spin_up": spin_up, "save": save, "key": key, "start_time": start_time, "smoother": smoother}
    result = assimilate_quietly(
        model, letkf, ensemble, observations, truth=truth, gradient_cut=gradient_cut, **settings
    )
    return log_problems(result)


def log_problems(result: Result) -> Result:
    """The result, after a warning for each of its problems. A traced one is not looked at."""
    if not is_traced(result):
        for problem in result.problems():
            log.warning(problem)
    return result


def assimilate_quietly(
    model: Model,
    method: Method,
    ensemble: Ensemble | Checkpoint,
    observations: Observations,
    *,
    truth: Truth | None = None,
    cycles: int | None = None,
    brief: bool = False,
    **settings: Any,
) -> Result:
    """`assimilate` for one part of a run, whose problems are told once the parts are joined.

    With `cycles`, only so many rows are run and scored, and the others serve the method's `lookahead`.
    A `brief` run takes less time than its compilation, so the compiler makes less effort. That changes the rounding.
    """
    steps_per_cycle(model, observations)
    cycles = cycles or len(observations)
    assimilation = Assimilation(model, method, **settings)
    start = start_run(assimilation, ensemble, truth, cycles)
    run, rows = prepare_run(assimilation, start, observations, len(observations))
    result = (_assimilate_briefly if brief else _assimilate)(run, rows, start, truth, cycles).open()
    result = copy_with(result, times=exact_times(run, start.cycle, result.times))
    return drop_padding(result, observations.values.shape[-1])


@eqx.filter_jit
def _assimilate(run: Run, observations: Observations, start: Checkpoint, truth: Truth | None, cycles: int) -> Bundled:
    many, true = has_many_scalars(start.ensemble), true_fields(truth, run.problem.fields(start.ensemble), cycles)

    def cycle(last: Checkpoint) -> tuple[Checkpoint, Report]:
        rows = Rows.at(last.cycle - start.cycle, observations, true, run.method.lookahead)
        return recompute_for_gradient(run_cycle, run, rows, last)

    final, saved = whole_loop(_scan, cycle, start, cycles, run.save.every, many)
    return bundle(collect(run, final, saved, truth, list(true), start.cycle, cycles), many, 2)


_assimilate_briefly = jit_one_off(_assimilate, tiny=True)


def collect(
    run: Run, final: Checkpoint, saved: Report, truth: Truth | None, scored: list[int], first: Array, cycles: int
) -> Result:
    """The result of so many cycles after the `first`, from their stacked reports. `scored` are the truth's fields."""
    smoothed, times, every = None, None, run.save.every
    if final._recent is not None:
        completed = (saved.smoothed_state, saved.smoothed_parameters)
        pending = jax.vmap(lambda fields: describe(fields, run.save, {}, {}, False)[0], 1)(final._recent.fields)
        earlier = jax.tree.map(lambda *parts: jnp.concatenate(parts)[: len(parts[1])], completed, pending)
        scores = scores_of(truth, (final._smoothed_tallies[index] for index in scored))
        state, parameters = align_with_filter(completed, pending)
        smoothed = Smoothed(state, parameters, scores, earlier)
    if jax.tree.leaves(saved):
        times = run.time_after(first + every * jnp.arange(1, cycles // every + 1))
    return Result(
        times=times,
        state=saved.state,
        parameters=saved.parameters,
        scores=scores_of(truth, (final._tallies[index] for index in scored)),
        innovation=saved.innovation,
        forecast_variance=saved.forecast_variance,
        extra=saved.extra,
        smoothed=smoothed,
        final=final,
        details=saved.details,
    )


def _scan(cycle: Callable, start: Checkpoint, cycles: int, every: int, bundled: bool) -> tuple[Checkpoint, Report]:
    """`lax.scan` that keeps every n-th output. Each cycle overwrites its slot; a spare one takes the remainder."""

    def step(last: Bundled, _: None = None) -> tuple[Bundled, Bundled]:
        following, report = cycle(last.open())
        return bundle(following, bundled), bundle(report, bundled)

    first = bundle(start, bundled)
    if every == 1:
        final, saved = jax.lax.scan(step, first, length=cycles)
        return final.open(), saved.open()

    def body(carry: tuple[Bundled, Bundled], _: None) -> tuple[tuple[Bundled, Bundled], None]:
        following, kept = step(carry[0])
        slot = (carry[0].open().cycle - start.cycle) // every
        store = jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), carry[1], kept)
        return (following, store), None

    slots, shapes = cycles // every, jax.eval_shape(step, first)[1]
    empty = jax.tree.map(lambda shape: jnp.zeros((slots + 1, *shape.shape), shape.dtype), shapes)
    (final, store), _ = jax.lax.scan(body, (first, empty), length=cycles)
    return final.open(), jax.tree.map(lambda x: x[:slots], store).open()
