"""A whole run: the cycle as one `lax.scan`, or as a Python loop for a model that JAX cannot trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import copy_with, is_traced, to_floating
from .._errors import InputError, log
from .._xla import jit_one_off, recompute_for_gradient, whole_loop
from ..analysis._ensemble import Ensemble
from ..analysis._method import Method
from ..models._clock import Clock, Moment, check_period, step_through
from ..models._function import ExternalModel, copy_to_host, restore_keys, run_members
from ..models._model import Model, has_type, innermost
from ..observations._observations import Observations
from ..observations._padding import drop_padding
from ._bundles import Bundled, bundle, has_many_scalars
from ._cycle import Run, describe, entry, join, run_cycle
from ._problem import Problem, check_rows, predict, share_of_step
from ._result import Checkpoint, Report, Result, Save, Smoothed, scores_of
from ._scores import Truth, true_fields
from ._smoother import Smoother
from ._step import Assimilation, exact_times, prepare_run, start_run

_SERIES = ("state", "parameters", "innovation", "forecast_variance", "extra", "details")  # Of a Report and a Result.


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
    settings["gradient_cut"] = gradient_cut
    return _log_problems(assimilate_quietly(model, letkf, ensemble, observations, truth=truth, **settings))


def _log_problems(result: Result) -> Result:
    """Warn of each of the result's problems, unless it is traced, and return it."""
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
    available, assimilation = check_rows(observations), Assimilation(model, method, **settings)
    cycles = cycles or available
    start = start_run(assimilation, ensemble, truth, cycles)
    run, rows = prepare_run(assimilation, start, observations, available)
    result = (_assimilate_briefly if brief else _assimilate)(run, rows, start, truth, cycles).open()
    result = copy_with(result, times=exact_times(run, start.cycle, result.times))
    return drop_padding(result, observations.values.shape[-1])


@eqx.filter_jit
def _assimilate(run: Run, observations: Observations, start: Checkpoint, truth: Truth | None, cycles: int) -> Bundled:
    many, true = has_many_scalars(start.ensemble), true_fields(truth, run.problem.fields(start.ensemble), cycles)

    def cycle(last: Checkpoint) -> tuple[Checkpoint, Report]:
        index = last.cycle - start.cycle
        return recompute_for_gradient(run_cycle, run.at(index, observations), entry(true, index), last)

    final, saved = whole_loop(_scan, cycle, _with_likelihood(run, start), cycles, run.save.every, many)
    return bundle(_collect(run, final, saved, truth, list(true), start.cycle, cycles), many, 2)


_assimilate_briefly = jit_one_off(_assimilate, tiny=True)


def _with_likelihood(run: Run, start: Checkpoint) -> Checkpoint:
    """The checkpoint with an empty sum of the likelihood."""
    dtype = jax.tree.leaves(run.problem.field_shapes(start.ensemble))[0].dtype
    return dataclasses.replace(start, _likelihood=jnp.zeros(2, dtype))


def _collect(
    run: Run, final: Checkpoint, saved: Report, truth: Truth | None, scored: list[int], first: Array, cycles: int
) -> Result:
    """The result of so many cycles after the `first`, from their stacked reports. `scored` are the truth's fields."""
    smoothed, times, every = None, None, run.save.every
    if final._recent is not None:
        completed = (saved.smoothed_state, saved.smoothed_parameters)
        pending = jax.vmap(lambda fields: describe(fields, run.save, {}, {}, False)[0], 1)(final._recent.fields)
        # A cycle completes the entry of `lag` cycles before it, so the first `lag` belong to the run before.
        entries, lag = join(completed, pending), final._recent.lag
        state, parameters = entry(entries, slice(lag, None))
        scores = scores_of(truth, (final._smoothed_tallies[index] for index in scored))
        smoothed = Smoothed(state, parameters, scores, entry(entries, slice(lag)))
    if jax.tree.leaves(saved):
        times = run.time_after(first + every * jnp.arange(1, cycles // every + 1))
    scores = scores_of(truth, (final._tallies[index] for index in scored))
    series = {name: getattr(saved, name) for name in _SERIES}
    assert final._likelihood is not None
    likelihood = jnp.where(final.status.diverged, jnp.nan, final._likelihood[0])
    final = dataclasses.replace(final, _likelihood=None)
    return Result(times=times, scores=scores, smoothed=smoothed, final=final, log_likelihood=likelihood, **series)


def _scan(cycle: Callable, start: Checkpoint, cycles: int, every: int, bundled: bool) -> tuple[Checkpoint, Report]:
    """`lax.scan` that keeps every n-th output. Each cycle overwrites its slot. Cycles left over go to a spare one."""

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
    return final.open(), entry(store, slice(slots)).open()


class _HostProblem(Problem):
    """A problem whose model and method's step run in Python. Its states stay on the host, in float64."""

    def fields(self, ensemble: Ensemble) -> Ensemble:
        with np.errstate(over="ignore"):  # A member that has blown up may become infinite.
            return to_floating(Ensemble(self._map_members(self.model.fields, ensemble.state), ensemble.parameters))

    def _run_model(self, ensemble: Ensemble, clock: Clock) -> tuple[PyTree, Ensemble, Array]:
        model, row, steps, first = self.model, self.observations, self._steps, int(np.asarray(self.cycle)) * self._steps

        def advance(states: PyTree, step: int, count: int) -> PyTree:
            return _advance(model, Ensemble(states, ensemble.parameters), clock.later(model, first + step), count)

        def look(states: PyTree) -> tuple[Ensemble, Array]:
            fields = self.fields(Ensemble(states, ensemble.parameters))
            return fields, self._compiled(predict)(row, fields.state, self.grid)

        if row.offset is None:
            states = advance(ensemble.state, 0, steps)
            return states, *look(states)
        states = ensemble.state
        predicted = share_of_step(row, model, steps, 0, look(states)[1])
        for step in range(steps):
            states = advance(states, step, 1)
            predicted += share_of_step(row, model, steps, step + 1, look(states)[1])
        return states, look(states)[0], predicted

    def _map_members(self, function: Callable[..., PyTree], *members: PyTree) -> PyTree:
        if is_traced(members):
            raise InputError(
                "assimilate_external keeps the states outside JAX, so it cannot run a method that traces them, as "
                "FourDVar does. Use assimilate, which can call the same model."
            )
        with jax.enable_x64(True):
            return _on_host(jax.vmap(function)(*_on_host(members)))

    def _with_floats(self, ensemble: Ensemble) -> Ensemble:
        def widen(leaf: Any, like: Any) -> Any:
            return np.asarray(leaf, float) if has_type(like, jnp.floating) else leaf

        return Ensemble(jax.tree.map(widen, ensemble.state, super()._with_floats(ensemble).state), ensemble.parameters)

    def _first_members(self, ensemble: Ensemble) -> Ensemble:
        return Ensemble(_on_host(ensemble.state), to_floating(ensemble.parameters))

    def _check_run(self, ensemble: Ensemble, cycles: int) -> None:
        check_period(self.model, self._clock, cycles * self._steps, self.cycle, self._steps)

    def _compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return np.errstate(over="ignore")(eqx.filter_jit(function))


def _on_host(tree: PyTree) -> PyTree:
    return restore_keys(copy_to_host(tree), tree)


def _advance(model: Model, members: Ensemble, clock: Clock, steps: int) -> PyTree:
    """The states so many steps later. The wrappers work in float64, and the user's function outside that setting."""
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(inner: ExternalModel, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int = 1) -> PyTree:
        with jax.enable_x64(is_double):
            ends = run_members(inner, inner.constants, states, parameters, float(np.asarray(time)), steps)
        return restore_keys(ends, states)

    if isinstance(model, ExternalModel):
        return run(model, members.state, members.parameters, clock.time, steps)
    states = members.state
    with jax.enable_x64(True):
        for step in range(steps):
            states = step_through(model, states, members.parameters, Moment(clock.later(model, step)), run)
        return _on_host(states)


def assimilate_external(
    model: Model,
    letkf: Method,
    ensemble: Ensemble | Checkpoint,
    observations: Observations,
    *,
    truth: Truth | None = None,
    spin_up: int = 0,
    save: Save | None = None,
    key: PRNGKeyArray | None = None,
    start_time: float = 0.0,
    smoother: Smoother | None = None,
    after_cycle: Callable[[Result], object] | None = None,
) -> Result:
    """`assimilate` from a Python loop, so that the model's exceptions and a debugger work as usual.

    The model's states stay in float64, whatever the precision of the increments that are added to them.

    Args:
        model: An `ExternalModel`, alone or inside wrappers such as `Forced`, `Bounded` and `StateDependent`.
        letkf, ensemble, observations, truth, spin_up, save, key, start_time, smoother: As in `assimilate`.
        after_cycle: Called with the result of each cycle alone. Keep its `final` to continue after a failure.
    """
    if not isinstance(innermost(model), ExternalModel):
        raise InputError(f"model must be an ExternalModel(step), not {type(innermost(model)).__name__}.")
    settings = {"spin_up": spin_up, "save": save, "key": key, "start_time": start_time, "smoother": smoother}
    assimilation, cycles = Assimilation(model, letkf, **settings), check_rows(observations)
    start = start_run(assimilation, ensemble, truth, cycles, _HostProblem)
    run, padded = prepare_run(assimilation, start, observations, cycles, _HostProblem)
    last = _with_likelihood(run, start)
    true = jax.device_get(true_fields(truth, run.problem.fields(start.ensemble), cycles))

    def result_of(reports: Report, every: int, first: Array, count: int) -> Result:
        saving = run._replace(save=copy_with(run.save, every=every))
        names = jax.tree.map(lambda _: 0, truth)
        result = run.problem._compiled(_collect)(saving, last, reports, names, list(true), first, count)
        # With no failure, the checkpoint has the leaves of any other, so that it can be stored and read like one.
        final = dataclasses.replace(last, _likelihood=None, _failures=last._failures if last.failed_members else None)
        result = copy_with(result, times=exact_times(saving, first, result.times), final=final)
        return drop_padding(result, observations.values.shape[-1])

    kept, so_far = [], 0.0
    for index in range(cycles):
        last, report = run_cycle(run.at(index, padded), entry(true, index), last)
        report = jax.tree.map(lambda x: np.asarray(x)[None], report)
        if after_cycle is not None:
            result = result_of(report, 1, last.cycle - 1, 1)
            after_cycle(copy_with(result, log_likelihood=result.log_likelihood - so_far))
            so_far = result.log_likelihood
        if index == 0:  # It gives the shapes, even if no cycle is kept.
            kept.append(entry(report, slice(0)))
        if (index + 1) % run.save.every == 0 and jax.tree.leaves(report):
            kept.append(report)
    saved = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    return _log_problems(result_of(saved, run.save.every, start.cycle, cycles))
