"""The cycle around a model that JAX cannot trace: Python makes each forecast, and `assimilate` replays it."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import copy_with
from .._errors import InputError
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._letkf import LETKF
from ..geometry._grid import Grid
from ..models._bounded import Bounded
from ..models._bounded_state import state_bounds
from ..models._clock import Clock, Moment, check_period, step_through
from ..models._closure import StateDependent, StateWithMemory
from ..models._external import ExternalModel, copy_to_host, restore_keys, run_members
from ..models._leaves import has_type
from ..models._model import Model, grid_of, innermost, wrappers_of
from ..observations._observations import Observations
from ..observations._stray import refuse_codes
from ._assimilate import assimilate_quietly, log_problems
from ._failures import copy_members
from ._forecast import fields_of, steps_per_cycle
from ._learning import with_fit
from ._result import Checkpoint, Result, Save
from ._scores import Truth, true_fields
from ._step import Assimilation, check_first_members


class _Tape(NamedTuple):
    """One member's forecast: its fields in order, the present ones' index, and the analysis' increments.

    `means` are a closure's running means at the forecast's end. `member` is the index of the member that made the
    forecast, which differs from the tape's own once the cycle has replaced a failed one.
    """

    fields: PyTree
    position: ArrayLike
    increments: PyTree
    member: ArrayLike
    means: PyTree = None


class _Replay(Model):
    step_size: float = eqx.field(static=True)
    grid: Grid | None
    _may_fail: ClassVar[bool] = True

    def step(self, state: _Tape, parameters: PyTree, time: ScalarLike) -> _Tape:
        return state._replace(position=state.position + 1, increments=jax.tree.map(jnp.zeros_like, state.increments))

    def fields(self, state: _Tape) -> PyTree:
        return jax.tree.map(lambda path, change: path[state.position] + change, state.fields, state.increments)

    def add_increments(self, state: _Tape, increments: PyTree) -> _Tape:
        return state._replace(increments=jax.tree.map(jnp.add, state.increments, increments))


class _ReplayedClosure(StateDependent):
    def _remember(self, state: StateWithMemory, inner: _Tape) -> StateWithMemory:
        return StateWithMemory(inner, inner.means)


def _replay_of(model: Model, stride: int, fields: PyTree) -> Model:
    """A model that plays a tape, within the bounds of the model that recorded it."""
    replay: Model = _Replay(stride * model.step_size, grid_of(model))
    for wrapper in reversed(wrappers_of(model)):
        if isinstance(wrapper, Bounded):
            replay = copy_with(wrapper, model=replay)
        elif isinstance(wrapper, StateDependent):
            replay = _ReplayedClosure(**vars(wrapper) | {"model": replay})  # pyright: ignore[reportArgumentType]
    for bounds in state_bounds(model, fields):
        replay = copy_with(bounds, model=replay)
    return replay


def _advance_on_host(model: Model, members: Ensemble, clock: Clock, steps: int) -> PyTree:
    """The states so many steps later. The wrappers work in float64, and the user's function outside that setting."""
    chosen = jax.dtypes.canonicalize_dtype(float) == np.float64

    def core(inner: ExternalModel, states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        with jax.enable_x64(chosen):
            return restore_keys(run_members(inner, inner.constants, states, parameters, float(time), 1), states)  # pyright: ignore

    if isinstance(model, ExternalModel):
        ends = run_members(model, model.constants, members.state, members.parameters, float(clock.time), steps)  # pyright: ignore
        return restore_keys(ends, members.state)
    states = members.state
    with jax.enable_x64(True):
        for step in range(steps):
            states = step_through(model, states, members.parameters, Moment(clock.later(model, step)), core)
    return states


def _map_on_host(function: Callable[..., PyTree], *members: PyTree) -> PyTree:
    """A function of one member, applied to all in float64."""
    with jax.enable_x64(True):
        results = jax.vmap(function)(*members)
        return restore_keys(copy_to_host(results), results)


def _with_state(start: Ensemble | Checkpoint, state: PyTree) -> Ensemble | Checkpoint:
    if isinstance(start, Checkpoint):
        return dataclasses.replace(start, ensemble=_with_state(start.ensemble, state))
    return Ensemble(state, start.parameters)


def assimilate_external(
    model: Model,
    letkf: LETKF,
    ensemble: Ensemble | Checkpoint,
    observations: Observations,
    *,
    truth: Truth | None = None,
    spin_up: int = 0,
    save: Save | None = None,
    key: PRNGKeyArray | None = None,
    start_time: float = 0.0,
    after_cycle: Callable[[Result], object] | None = None,
) -> Result:
    """`assimilate` from a Python loop, so that the model's exceptions and a debugger work as usual.

    The model's states stay in float64, whatever the precision of the increments that are added to them.

    Args:
        model: An `ExternalModel`, alone or inside wrappers such as `Forced`, `Bounded` and `StateDependent`.
        letkf, ensemble, observations, truth, spin_up, save, key, start_time: As in `assimilate`.
        after_cycle: Called with the result of each cycle alone. Keep its `final` to go on after a failure.
    """
    if not isinstance(innermost(model), ExternalModel):
        raise InputError(f"model must be an ExternalModel(step), not {type(innermost(model)).__name__}.")
    steps, save = steps_per_cycle(model, observations), save or Save()
    members = ensemble.ensemble if isinstance(ensemble, Checkpoint) else ensemble
    check_members(members)
    done = int(ensemble.cycle) if isinstance(ensemble, Checkpoint) else 0
    clock = Assimilation(model, letkf, key=key, start_time=start_time)._clock._replace(time=float(start_time))
    clock = clock.with_keys(model, key, members.size, "assimilate")
    check_period(model, clock, len(observations) * steps, done, steps)
    if letkf.gross_error is None:
        refuse_codes(observations, ", or give the filter a gross_error")
    if not any(has_type(leaf, jnp.inexact) for leaf in jax.tree.leaves(members.state)):
        members = Ensemble(jax.tree.map(lambda x: np.asarray(x, float), members.state), members.parameters)
    members = Ensemble(restore_keys(copy_to_host(members.state), members.state), members.parameters)
    observations, truth = jax.device_get((observations, truth))
    # Only observations at their own times need the states between two analyses.
    stride = steps if observations.offset is None else 1
    each, precision = dataclasses.replace(save, every=1), jax.dtypes.canonicalize_dtype(float)

    kept, scores = [], None
    for row in range(len(observations)):
        path, now = [members.state], with_fit(model, getattr(ensemble, "_fit", None))
        for step in range((done + row) * steps, (done + row + 1) * steps, stride):
            path.append(_advance_on_host(now, Ensemble(path[-1], members.parameters), clock.later(model, step), stride))
        # Integers that the step has turned into floats were fields all along.
        path[0] = jax.tree.map(lambda x, end: x if x.dtype == end.dtype else x.astype(end.dtype), path[0], path[-1])
        if row == 0:
            first = Ensemble(path[0], members.parameters)
            true_fields(truth, shapes := eqx.filter_eval_shape(fields_of, model, first), len(observations))
            if isinstance(ensemble, Ensemble):
                check_first_members(model, first, shapes)
        seen = [_map_on_host(model.fields, states) for states in path]
        with np.errstate(over="ignore"):  # A member that has blown up may become infinite.
            fields = jax.tree.map(lambda *parts: np.stack(parts, 1).astype(precision), *seen)
        zeros = jax.tree.map(lambda x: np.zeros_like(x[:, 0]), fields)
        tape = _Tape(fields, np.zeros(members.size, np.int32), zeros, np.arange(members.size, dtype=np.int32))
        if isinstance(path[0], StateWithMemory):
            before, after = (np.asarray(path[end].means, precision) for end in (0, -1))
            tape = StateWithMemory(tape._replace(means=after), before)  # pyright: ignore[reportArgumentType]
        result = assimilate_quietly(
            _replay_of(model, stride, fields),
            letkf,
            _with_state(ensemble, tape),
            observations[row : row + 1],
            truth=truth and truth[row : row + 1],
            spin_up=spin_up,
            save=each,
            key=key,
            start_time=start_time,
        )
        played = result.final.ensemble.state
        played = played.inner if isinstance(played, StateWithMemory) else played
        ends = copy_members(path[-1], np.asarray(played.member))  # pyright: ignore[reportArgumentType]
        analysed = _map_on_host(model.add_increments, ends, copy_to_host(played.increments))
        # With no failure, the checkpoint has the leaves of any other, so that it can be stored and read like one.
        final = result.final if result.final.failed_members else dataclasses.replace(result.final, _failures=None)
        ensemble, scores = _with_state(final, analysed), result.scores
        members = ensemble.ensemble  # pyright: ignore[reportAttributeAccessIssue]
        if after_cycle is not None:
            after_cycle(dataclasses.replace(result, final=ensemble))
        series = jax.device_get(dataclasses.replace(result, scores=None, final=None))
        if not kept:
            kept.append(jax.tree.map(lambda x: x[:0], series))
        if (row + 1) % save.every == 0 and jax.tree.leaves(series):
            kept.append(series)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    return log_problems(dataclasses.replace(joined, scores=scores, final=ensemble))
