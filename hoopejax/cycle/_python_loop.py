"""The cycle around a model that JAX cannot trace: Python makes each forecast, and `assimilate` replays it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree, ScalarLike

from .._errors import InputError
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._letkf import LETKF
from ..geometry._grid import Grid
from ..models._external import ExternalModel, run_members
from ..models._model import Model
from ..observations._observations import Observations
from ._assimilate import assimilate
from ._forecast import steps_per_cycle
from ._result import Checkpoint, Result, Save
from ._scores import Truth, true_fields


class _Tape(NamedTuple):
    """One member's forecast: its states in order, the present one's index, and the analysis' increments."""

    states: PyTree
    position: ArrayLike
    increments: PyTree


class _Replay(Model):
    step_size: float = eqx.field(static=True)
    grid: Grid | None

    def step(self, state: _Tape, parameters: PyTree, time: ScalarLike) -> _Tape:
        return state._replace(position=state.position + 1)

    def fields(self, state: _Tape) -> PyTree:
        return jax.tree.map(lambda states: states[state.position], state.states)

    def add_increments(self, state: _Tape, increments: PyTree) -> _Tape:
        return state._replace(increments=increments)


def _with_state(start: Ensemble | Checkpoint, state: PyTree) -> Ensemble | Checkpoint:
    if isinstance(start, Checkpoint):
        return dataclasses.replace(start, ensemble=_with_state(start.ensemble, state))
    return Ensemble(state, start.parameters)


def assimilate_external(
    model: ExternalModel,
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
        model, letkf, ensemble, observations, truth, spin_up, save, key, start_time: As in `assimilate`.
        after_cycle: Called with the result of each cycle alone. Keep its `final` to go on after a failure.
    """
    if not isinstance(model, ExternalModel):
        raise InputError(f"model must be an ExternalModel(step), not {type(model).__name__}.")
    steps, save = steps_per_cycle(model, observations), save or Save()
    members = ensemble.ensemble if isinstance(ensemble, Checkpoint) else ensemble
    check_members(members)
    true_fields(truth, members, len(observations))
    done = int(ensemble.cycle) if isinstance(ensemble, Checkpoint) else 0
    observations, truth = jax.device_get((observations, truth))
    # Only observations at their own times need the states between two analyses.
    stride = steps if observations.offset is None else 1
    replay, each = _Replay(stride * model.step_size, model.grid), dataclasses.replace(save, every=1)
    precision = jax.dtypes.canonicalize_dtype(float)

    kept, scores = [], None
    for row in range(len(observations)):
        path = [members.state]
        for step in range((done + row) * steps, (done + row + 1) * steps, stride):
            time = start_time + step * model.step_size
            path.append(run_members(model, model.constants, path[-1], members.parameters, time, stride))
        states = jax.tree.map(lambda *parts: np.stack(parts, 1).astype(precision), *path)
        tape = _Tape(states, np.zeros(members.size, np.int32), jax.tree.map(lambda x: x[:, 0], states))
        result = assimilate(
            replay,
            letkf,
            _with_state(ensemble, tape),
            observations[row : row + 1],
            truth=truth and truth[row : row + 1],
            spin_up=spin_up,
            save=each,
            key=key,
            start_time=start_time,
        )
        analysed = jax.tree.map(np.add, path[-1], jax.device_get(result.final.ensemble.state.increments))
        ensemble, scores = _with_state(result.final, analysed), result.scores
        members = ensemble.ensemble  # pyright: ignore[reportAttributeAccessIssue]
        if after_cycle is not None:
            after_cycle(dataclasses.replace(result, final=ensemble))
        series = jax.device_get(dataclasses.replace(result, scores=None, final=None))
        if not kept:
            kept.append(jax.tree.map(lambda x: x[:0], series))
        if (row + 1) % save.every == 0 and jax.tree.leaves(series):
            kept.append(series)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    return dataclasses.replace(joined, scores=scores, final=ensemble)
