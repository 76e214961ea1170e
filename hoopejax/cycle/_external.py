"""The cycle in a Python loop, for a model that JAX cannot trace. Its states stay on the host, in float64."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import copy_with, to_floating
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..analysis._method import Method
from ..models._clock import Clock, Moment, check_period, step_through
from ..models._function import ExternalModel, copy_to_host, restore_keys, run_members
from ..models._model import Model, has_type, innermost
from ..observations._observations import Observations
from ..observations._padding import drop_padding
from ._assimilate import collect, log_problems
from ._cycle import Rows, run_cycle
from ._forecast import predict, share_of_step, steps_per_cycle
from ._problem import Problem
from ._result import Checkpoint, Report, Result, Save
from ._scores import Truth, true_fields
from ._smoother import Smoother
from ._step import Assimilation, exact_times, prepare_run, start_run


class HostProblem(Problem):
    """A problem whose model runs in Python. A method's step runs there too, around compiled parts."""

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
        fields, seen = look(states)
        predicted = share_of_step(row, model, steps, 0, seen)
        for step in range(steps):
            states = advance(states, step, 1)
            fields, seen = look(states)
            predicted += share_of_step(row, model, steps, step + 1, seen)
        return states, fields, predicted

    def _map_members(self, function: Callable[..., PyTree], *members: PyTree) -> PyTree:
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
    steps_per_cycle(model, observations)
    settings = {"spin_up": spin_up, "save": save, "key": key, "start_time": start_time, "smoother": smoother}
    assimilation, cycles = Assimilation(model, letkf, **settings), len(observations)
    last = start = start_run(assimilation, ensemble, truth, cycles, HostProblem)
    run, padded = prepare_run(assimilation, start, observations, cycles, HostProblem)
    true = jax.device_get(true_fields(truth, run.problem.fields(start.ensemble), cycles))

    def result_of(reports: Report, every: int, first: Array, count: int) -> Result:
        saving = run._replace(save=copy_with(run.save, every=every))
        names = jax.tree.map(lambda _: 0, truth)
        result = run.problem._compiled(collect)(saving, last, reports, names, list(true), first, count)
        # With no failure, the checkpoint has the leaves of any other, so that it can be stored and read like one.
        final = last if last.failed_members else dataclasses.replace(last, _failures=None)
        result = copy_with(result, times=exact_times(saving, first, result.times), final=final)
        return drop_padding(result, observations.values.shape[-1])

    kept = []
    for index in range(cycles):
        last, report = run_cycle(run, Rows.at(index, padded, true, run.method.lookahead), last)
        report = jax.tree.map(lambda x: np.asarray(x)[None], report)
        if after_cycle is not None:
            after_cycle(result_of(report, 1, last.cycle - 1, 1))
        if index == 0:  # It gives the shapes, even if no cycle is kept.
            kept.append(jax.tree.map(lambda x: x[:0], report))
        if (index + 1) % run.save.every == 0 and jax.tree.leaves(report):
            kept.append(report)
    saved = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    return log_problems(result_of(saved, run.save.every, start.cycle, cycles))
