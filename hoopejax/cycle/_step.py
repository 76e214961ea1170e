"""The cycle one step at a time, and the checks that every run makes before it starts."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, ScalarLike

from .._arrays import Leaf, copy_with, count, is_traced, name_leaves, use_float64
from .._errors import InputError
from .._xla import recompute_for_gradient
from ..analysis._ensemble import Ensemble, check_members, check_values
from ..analysis._inflation import Adaptive, continue_factors
from ..analysis._method import Method, MethodState, check_method, climatology_of
from ..analysis._result import Counts
from ..analysis._screening import holds_variances
from ..diagnostics._statistics import Recorder
from ..models._clock import Clock
from ..models._model import Model, check_model
from ..models._run import check_state
from ..observations._observations import Observations
from ..observations._padding import drop_padding
from ._bounds import warn_of_mixed_spaces
from ._cycle import Run, entry, run_cycle
from ._learning import start_fit
from ._problem import Problem, field_shapes, steps_per_row
from ._result import Checkpoint, Report, Save, Scores, Status, scores_of
from ._scores import Tally, Truth, is_ordinary, true_fields
from ._smoother import Recent, Smoother, smoother_for


class Assimilation(eqx.Module):
    """The cycle as a step, for a loop or a `lax.scan` of your own. `assimilate` is a scan of the same step.

    The arguments are those of `assimilate`. The step can be jitted, vmapped and differentiated. To change the
    model or the method during a run, hand the checkpoint to another `Assimilation` with the same `start_time`.
    """

    model: Model
    letkf: Method
    save: Save
    smoother: Smoother | None
    key: PRNGKeyArray | None
    _spin_up: Leaf
    _clock: Clock
    _gradient_cut: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        letkf: Method,
        *,
        spin_up: int = 0,
        save: Save | None = None,
        key: PRNGKeyArray | None = None,
        start_time: ScalarLike = 0.0,
        smoother: Smoother | None = None,
        gradient_cut: int | None = None,
    ) -> None:
        self.model, self.letkf = check_model(model), check_method(letkf)
        self.save, self.key = save or Save(), key
        self.smoother = smoother_for(self.letkf, smoother, self.save.every)
        self._spin_up = np.asarray(count(spin_up, "spin_up", least=0), np.int32)
        self._clock = Clock.start(model, start_time)
        self._gradient_cut = None if gradient_cut is None else count(gradient_cut, "gradient_cut")

    def start(self, ensemble: Ensemble | Checkpoint, truth: Truth | None = None) -> Checkpoint:
        """The checkpoint for the first step.

        Args:
            ensemble: The members at `start_time`, or the checkpoint of a run with other settings.
            truth: The first cycle's, `truth[0]`, if the steps are to be scored.
        """
        return start_run(self, ensemble, _as_series(truth), 1)

    def step(self, checkpoint: Checkpoint, row: Observations, truth: Truth | None = None) -> tuple[Checkpoint, Report]:
        """Forecast over the row's interval, and analyse it.

        Args:
            checkpoint: From `start`, or from the step before.
            row: One cycle's observations, such as `observations[i]`. Each row may have a network of its own, but
                all need the same interval. A method with a `lookahead` takes the later rows too, as
                `observations[i : i + 1 + lookahead]`.
            truth: This cycle's, if `start` was given one.
        """
        if not isinstance(checkpoint, Checkpoint):
            raise InputError(f"step takes a Checkpoint, not {type(checkpoint).__name__}. Get the first from start.")
        lookahead = self.letkf.lookahead
        if not isinstance(row, Observations) or row.values.ndim != (2 if lookahead else 1):
            if not lookahead:
                raise InputError("step takes one row of Observations, such as observations[cycle].")
            rows = f"observations[cycle : cycle + {lookahead + 1}]"
            raise InputError(f"{type(self.letkf).__name__} reads later rows too, so step takes {rows}.")
        if self.save.every != 1:
            raise InputError("A step reports its own cycle, so it needs Save(every=1).")
        true = self._true_fields(checkpoint, truth)
        checkpoint = self.start(checkpoint, truth)  # It may be of a run with other settings.
        run, padded = prepare_run(self, checkpoint, row, min(len(row), lookahead + 1) if lookahead else 1)
        following, report = _step(run, padded, checkpoint, true)
        report = copy_with(report, time=exact_times(run, checkpoint.cycle, report.time))
        return following, drop_padding(report, row.values.shape[-1])

    def scores(self, checkpoint: Checkpoint, truth: Truth) -> Scores | None:
        """The scores of the steps so far. `truth` is any one cycle's, and only names the fields."""
        return scores_of(truth, (checkpoint._tallies[index] for index in self._true_fields(checkpoint, truth)))

    def _true_fields(self, checkpoint: Checkpoint, truth: Truth | None) -> dict[int, Array]:
        true = true_fields(_as_series(truth), field_shapes(self.model, checkpoint.ensemble), 1)
        if set(true) != set(checkpoint._tallies):
            raise InputError("start and every step need a truth of the same fields, or none.")
        return true


def exact_times(run: Run, done: ArrayLike, times: Array | None) -> ArrayLike | None:
    """The times that a run saved after `done` cycles, in float64 if they count from a `start_time`."""
    if times is None or is_traced(run.problem._clock.time) or not (start := float(np.asarray(run.problem._clock.time))):
        return times
    interval = run.problem.interval
    if not is_traced((done, times)):
        cycles = int(np.asarray(done)) + run.save.every * np.arange(1, times.size + 1).reshape(times.shape)
        return np.asarray(start + interval * cycles)
    if np.spacing(times.dtype.type(abs(start))) > interval / 2:
        raise InputError(
            f"Inside jit, vmap or grad the saved times are {times.dtype}, too coarse for cycles of {interval:g} from "
            f"a start_time of {start:.12g}. Count the time from a nearer origin, or {use_float64()}."
        )
    return times


def _check_first_members(model: Model, method: Method, members: Ensemble, fields: Ensemble) -> None:
    """Refuse members that a run would get wrong. Of their `fields`, only the shapes and types are read."""
    names = name_leaves(fields.state)
    shown = {name or "state": leaf for name, leaf in name_leaves(members.state).items() if name in names}
    check_values(Ensemble(shown, members.parameters), jax.tree.leaves(fields)[0].dtype)
    check_state(model, members.state)
    if (climatology := climatology_of(method)) is not None and jax.tree.leaves(members.parameters):
        warn_of_mixed_spaces(model, climatology, members.parameters)


def _as_series(truth: Truth | None) -> Truth | None:
    return jax.tree.map(lambda x: x[None] if isinstance(x, jax.Array) else np.asarray(x)[None], truth)


@eqx.filter_jit
def _step(run: Run, row: Observations, last: Checkpoint, true: dict[int, Array]) -> tuple[Checkpoint, Report]:
    if run.method.lookahead:
        run = run.at(jnp.zeros((), jnp.int32), row)
    else:
        run = run._replace(problem=copy_with(run.problem, observations=row))
    following, report = recompute_for_gradient(run_cycle, run, entry(true, 0), last)
    return following, dataclasses.replace(report, time=run.time_after(following.cycle))


def _problem(assimilation: Assimilation, cycle: ArrayLike, kind: type[Problem]) -> Problem:
    """The problem after so many cycles, with no observations yet."""
    return kind(assimilation.model, None, cycle, assimilation._clock, assimilation.key)  # pyright: ignore[reportArgumentType]


def start_run(
    assimilation: Assimilation,
    given: Ensemble | Checkpoint,
    truth: Truth | None,
    cycles: int,
    kind: type[Problem] = Problem,
) -> Checkpoint:
    """The checkpoint from which so many cycles can be run and scored against a truth."""
    model, zero, is_new = assimilation.model, np.zeros((), np.int32), not isinstance(given, Checkpoint)
    check_members(given.ensemble if isinstance(given, Checkpoint) else given, least=1)
    if isinstance(given, Ensemble):
        counts, status = Counts(zero, zero, zero), Status(np.full((), -1, np.int32), zero, np.zeros((), bool))  # pyright: ignore[reportArgumentType]
        given = Checkpoint(given, zero, None, counts, status, {}, None, {}, zero)  # pyright: ignore[reportArgumentType]
    problem, members = _problem(assimilation, given.cycle, kind), given.ensemble
    if is_new:
        members = problem._with_floats(members)
    fields = field_shapes(model, members)
    if is_new:
        _check_first_members(model, assimilation.letkf, members, fields)
    true = true_fields(truth, fields, cycles)
    if set(given._tallies) == set(true):
        scaled = tuple(index for index in true if given._tallies[index].unit is not None)
    else:
        scaled = tuple(index for index, values in true.items() if not is_ordinary(values))
    start = _compiled_start if kind is Problem else _start
    lag = 0 if assimilation.smoother is None else assimilation.smoother.lag
    return start(problem, assimilation.letkf, copy_with(given, ensemble=members), true, scaled, lag)


def _start(
    problem: Problem, method: Method, given: Checkpoint, true: dict[int, Array], scaled: tuple[int, ...], lag: int
) -> Checkpoint:
    """The checkpoint with the method's state, the tallies and the fit that this run needs.

    Those that the given checkpoint has already are kept. The tallies of the `scaled` fields get a unit.
    """
    members = problem._first_members(given.ensemble)
    state = method.init(members, problem)
    if not isinstance(state, MethodState):
        raise InputError(f"{type(method).__name__}.init must return a MethodState, not {type(state).__name__}.")
    if state.own is not None and jax.tree.structure(state.own) == jax.tree.structure(given.method_state):
        state = state._replace(ensemble=members, own=given.method_state)
    if state.factors is not None and given.factors is not None:
        state = state._replace(factors=continue_factors(state.factors, given.factors))
    fields = problem.fields(state.ensemble)
    leaves = jax.tree.leaves(fields)
    changes = {"ensemble": state.ensemble, "factors": state.factors, "method_state": state.own}
    changes["_fit"] = start_fit(problem.model, given._fit, leaves[0].dtype)
    if problem._may_fail and given._failures is None:
        changes["_failures"] = jnp.zeros((), jnp.int32)

    true = jax.tree.map(lambda x: jnp.asarray(x, leaves[0].dtype), true)
    empty = {index: Tally.empty(x, leaves[index] if index in scaled else None) for index, x in true.items()}
    has_other_truth = set(given._tallies) != set(true)
    if has_other_truth:
        changes["_tallies"] = empty
    if has_other_truth or lag != (given._recent.lag if given._recent else 0):
        recent, tallies = (Recent.fill(lag, fields, true), empty) if lag else (None, {})
        changes |= {"_recent": recent, "_smoothed_tallies": tallies, "_smoothing_since": given.cycle}
    return dataclasses.replace(given, **changes)


_compiled_start = eqx.filter_jit(_start)


def prepare_run(
    assimilation: Assimilation,
    start: Checkpoint,
    observations: Observations,
    cycles: int,
    kind: type[Problem] = Problem,
) -> tuple[Run, Observations]:
    """The settings of so many cycles from a checkpoint, checked against their problem, and the rows to run."""
    model, save, is_untraced = assimilation.model, assimilation.save, not is_traced(assimilation, start, observations)
    problem = copy_with(
        _problem(assimilation, start.cycle, kind),
        _steps=steps_per_row(model, observations),
        _clock=assimilation._clock.with_keys(model, assimilation.key, start.ensemble.size, "assimilate"),
        _looks_for_wild_members=is_untraced,
    )
    if start._recent and start._recent.fields.size != start.ensemble.size:
        raise InputError(
            f"The checkpoint has {start.ensemble.size} members, but its smoother holds earlier analyses of "
            f"{start._recent.fields.size}. Keep the members, or continue for a cycle without the smoother, which "
            "drops those analyses."
        )
    problem._check_run(start.ensemble, cycles)
    dtype = jax.tree.leaves(problem.field_shapes(start.ensemble))[0].dtype
    saves_variances = save.innovations or isinstance(save.extra, Recorder)
    if saves_variances and not holds_variances(observations, dtype):
        raise InputError(
            "The run saves the variances of the observations, which are beyond float32's range. Change the "
            f"observations' units, or {use_float64()}."
        )
    whole = copy_with(problem, observations=observations, may_pad=is_untraced and save.extra is None)
    method, rows = assimilation.letkf.prepare(MethodState(start.ensemble, start.method_state, start.factors), whole)
    if start._fit is not None and isinstance(inflation := getattr(method, "inflation", None), Adaptive):
        method = copy_with(method, inflation=copy_with(inflation, _climatology_learns=True))
    problem = copy_with(problem, cycle=None)
    return Run(problem, method, save, assimilation.smoother, assimilation._spin_up, assimilation._gradient_cut), rows
