"""The cycle one step at a time, and the checks that every run makes before it starts."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, ScalarLike

from .._arrays import Leaf, copy_with, count, field_names, use_float64
from .._errors import InputError, listing
from .._messages import log
from .._xla import recompute_for_gradient
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._groups import Update
from ..analysis._inflation import Adaptive, Multiplicative, per_field
from ..analysis._letkf import LETKF, prepare_rows
from ..analysis._precision import check_values, holds_variances
from ..analysis._result import Counts
from ..diagnostics._departures import Recorder
from ..models._clock import Clock, is_random
from ..models._leaves import name_leaves
from ..models._model import Model, check_model, grid_of, innermost
from ..models._precision import check_run, check_state
from ..models._types import promote_integers
from ..observations._as_data import drop_padding, is_traced
from ..observations._observations import Observations
from ..observations._stray import refuse_codes
from ._bounds import in_free_values, warn_of_mixed_spaces
from ._cycle import Run, run_cycle
from ._forecast import fields_of, prepare_members, steps_per_row
from ._learning import learner_of, start_fit
from ._result import Checkpoint, Report, Save, Scores, Status, scores_of
from ._scores import Tally, Truth, is_ordinary, true_fields
from ._smoother import Recent, Smoother


class Assimilation(eqx.Module):
    """The cycle as a step, for a loop or a `lax.scan` of your own. `assimilate` is a scan of the same step.

    The arguments are those of `assimilate`. The step can be jitted, vmapped and differentiated. To change the
    model or the filter during a run, hand the checkpoint to another `Assimilation` with the same `start_time`.
    """

    model: Model
    letkf: LETKF
    save: Save
    smoother: Smoother | None
    key: PRNGKeyArray | None
    _spin_up: Leaf
    _clock: Clock
    _gradient_cut: int | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        letkf: LETKF,
        *,
        spin_up: int = 0,
        save: Save | None = None,
        key: PRNGKeyArray | None = None,
        start_time: ScalarLike = 0.0,
        smoother: Smoother | None = None,
        gradient_cut: int | None = None,
    ) -> None:
        self.model, self.letkf = check_model(model), letkf
        self.save, self.smoother, self.key = save or Save(), smoother, key
        if not isinstance(letkf, LETKF):
            raise InputError(f"letkf must be a filter, such as LETKF(), not {type(letkf).__name__}.")
        if smoother is not None and self.save.every != 1:
            raise InputError("A smoother needs Save(every=1).")
        if key is None and is_random(model):
            raise InputError("The model has noise, which draws random numbers. Pass a key.")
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
                all need the same interval.
            truth: This cycle's, if `start` was given one.
        """
        if not isinstance(checkpoint, Checkpoint):
            raise InputError(f"step takes a Checkpoint, not {type(checkpoint).__name__}. Get the first from start.")
        if not isinstance(row, Observations) or row.values.ndim != 1:
            raise InputError("step takes one row of Observations, such as observations[cycle].")
        if self.save.every != 1:
            raise InputError("A step reports its own cycle, so it needs Save(every=1).")
        fields = eqx.filter_eval_shape(fields_of, self.model, checkpoint.ensemble)
        true = true_fields(_as_series(truth), fields, 1)
        if set(true) != set(checkpoint._tallies):
            raise InputError("start and every step need a truth of the same fields, or none.")
        needed = (_lag(self), isinstance(self.letkf.inflation, Adaptive), learner_of(self.model) is not None)
        if needed != (_lag_of(checkpoint), checkpoint.factors is not None, checkpoint._fit is not None) or (
            innermost(self.model)._may_fail and checkpoint._failures is None
        ):
            checkpoint = self.start(checkpoint, truth)
        run, padded = prepare_run(self, checkpoint, row, 1)
        following, report = _step(run, padded, checkpoint, true)
        report = copy_with(report, time=exact_times(run, checkpoint.cycle, report.time))
        return following, drop_padding(report, row.values.shape[-1])

    def scores(self, checkpoint: Checkpoint, truth: Truth) -> Scores | None:
        """The scores of the steps so far. `truth` is any one cycle's, and only names the fields."""
        true = true_fields(_as_series(truth), eqx.filter_eval_shape(fields_of, self.model, checkpoint.ensemble), 1)
        if set(true) != set(checkpoint._tallies):
            raise InputError("These steps were not scored against such a truth. Give it to start and to every step.")
        return scores_of(truth, (checkpoint._tallies[index] for index in true))


def exact_times(run: Run, done: ArrayLike, times: Array | None) -> ArrayLike | None:
    """The times that a run saved after `done` cycles, in float64 if they count from a `start_time`."""
    if times is None or is_traced(run.clock.time) or not (start := float(np.asarray(run.clock.time))):
        return times
    interval = run.steps * run.model.step_size
    if not is_traced((done, times)):
        cycles = int(np.asarray(done)) + run.save.every * np.arange(1, times.size + 1).reshape(times.shape)
        return np.asarray(start + interval * cycles)
    if np.spacing(times.dtype.type(abs(start))) > interval / 2:
        raise InputError(
            f"Inside jit, vmap or grad the saved times are {times.dtype}, too coarse for cycles of {interval:g} from "
            f"a start_time of {start:.12g}. Count the time from a nearer origin, or {use_float64()}."
        )
    return times


def check_first_members(model: Model, members: Ensemble, fields: Ensemble) -> np.dtype:
    """Refuse members that a run would get wrong, and return the type of its `fields`, of which no value is read."""
    names, dtype = name_leaves(fields.state), jax.tree.leaves(fields)[0].dtype
    shown = {name or "state": leaf for name, leaf in name_leaves(members.state).items() if name in names}
    check_values(Ensemble(shown, members.parameters), dtype)
    check_state(model, members.state)
    return dtype


def _check_size(checkpoint: Checkpoint) -> None:
    earlier = checkpoint._recent and checkpoint._recent.fields.size
    if earlier and earlier != checkpoint.ensemble.size:
        raise InputError(
            f"The checkpoint has {checkpoint.ensemble.size} members, but its smoother holds earlier analyses of "
            f"{earlier}. Keep the members, or go on for a cycle without the smoother, which drops those analyses."
        )


def _as_series(truth: Truth | None) -> Truth | None:
    return jax.tree.map(lambda x: x[None] if isinstance(x, jax.Array) else np.asarray(x)[None], truth)


def _lag(assimilation: Assimilation) -> int:
    return 0 if assimilation.smoother is None else assimilation.smoother.lag


def _lag_of(checkpoint: Checkpoint) -> int:
    return jax.tree.leaves(checkpoint._recent.fields)[0].shape[1] if checkpoint._recent else 0


@eqx.filter_jit
def _step(run: Run, row: Observations, last: Checkpoint, true: dict[int, Array]) -> tuple[Checkpoint, Report]:
    following, report = recompute_for_gradient(run_cycle, run, row, last, jax.tree.map(lambda x: x[0], true))
    return following, dataclasses.replace(report, time=run.clock_after(following.cycle).time)


def start_run(assimilation: Assimilation, given: Ensemble | Checkpoint, truth: Truth | None, cycles: int) -> Checkpoint:
    """The checkpoint from which so many cycles can be run and scored against a truth."""
    model, letkf, clock = assimilation.model, assimilation.letkf, assimilation._clock
    members = given.ensemble if isinstance(given, Checkpoint) else given
    check_members(members)
    if isinstance(given, Ensemble):
        given = members = Ensemble(promote_integers(model, given.state, given.parameters, clock), given.parameters)
    fields = eqx.filter_eval_shape(fields_of, model, members)
    if isinstance(given, Ensemble):
        check_first_members(model, members, fields)
        if off_grid := _off_grid(model, letkf, fields):
            log.warning(
                f"The state's {listing(off_grid)} will not be analysed, since its shape does not end in the grid's. "
                "To say that it is only carried, name it in View(model, carried=[...])."
            )
        if letkf.constraint is not None and jax.tree.leaves(given.parameters):
            warn_of_mixed_spaces(model, letkf.constraint.climatology, given.parameters)
    true = true_fields(truth, fields, cycles)
    if isinstance(given, Checkpoint) and set(given._tallies) == set(true):
        scaled = tuple(index for index in true if given._tallies[index].unit is not None)
    else:
        scaled = tuple(index for index, values in true.items() if not is_ordinary(values))
    return _start(model, letkf.inflation, given, true, scaled, _lag(assimilation), clock)


def first_checkpoint(model: Model, letkf: LETKF, ensemble: Ensemble) -> Checkpoint:
    """The ensemble in the form of `final`, for a loop around `assimilate` with no truth and no smoother."""
    return _start(model, letkf.inflation, ensemble, {}, (), 0, Clock.start(model, 0.0))


@eqx.filter_jit
def _start(
    model: Model,
    inflation: Multiplicative | Adaptive,
    given: Ensemble | Checkpoint,
    true: dict[int, Array],
    scaled: tuple[int, ...],
    lag: int,
    clock: Clock,
) -> Checkpoint:
    """The checkpoint to start from. A given one gains the factors, tallies and fit that this run needs.

    The tallies of the `scaled` fields get a unit.
    """
    if isinstance(given, Ensemble):
        zero = jnp.zeros((), jnp.int32)
        counts, status = Counts(zero, zero, zero), Status(zero - 1, zero, zero > 0)
        given = Checkpoint(given, zero, None, counts, status, {}, None, {}, zero)
    members = prepare_members(model, given.ensemble, clock)
    fields = fields_of(model, members)
    dtype = jax.tree.leaves(fields)[0].dtype
    true = jax.tree.map(lambda x: x.astype(dtype), true)
    changes = {"ensemble": members, "factors": None, "_fit": start_fit(model, given._fit, dtype)}
    if innermost(model)._may_fail and given._failures is None:
        changes["_failures"] = jnp.zeros((), jnp.int32)
    if isinstance(inflation, Adaptive):
        changes["factors"] = per_field(inflation, fields) if given.factors is None else given.factors
    leaves = jax.tree.leaves(fields)
    empty = {index: Tally.empty(x, leaves[index] if index in scaled else None) for index, x in true.items()}
    if other_truth := set(given._tallies) != set(true):
        changes["_tallies"] = empty
    if other_truth or lag != _lag_of(given):
        recent, tallies = (Recent.fill(lag, fields, true), empty) if lag else (None, {})
        changes |= {"_recent": recent, "_smoothed_tallies": tallies, "_smoothing_since": given.cycle}
    return dataclasses.replace(given, **changes)


def _off_grid(model: Model, letkf: LETKF, fields: Ensemble) -> list[str]:
    """The state's arrays that a localized filter cannot place, beside some that it can."""
    if letkf.localization is None or (grid := grid_of(model)) is None:
        return []
    shapes = dict(zip(field_names(fields.state, "state"), jax.tree.leaves(fields.state), strict=True))
    placed = {name for name, field in shapes.items() if field.shape[1:][-len(grid.shape) :] == grid.shape}
    return [
        name for name, field in shapes.items() if placed and field.ndim > 1 and name not in {*placed, *letkf.updates}
    ]


def prepare_run(
    assimilation: Assimilation, start: Checkpoint, observations: Observations, cycles: int
) -> tuple[Run, Observations]:
    """The settings of so many cycles from a checkpoint, checked against their problem, and the rows to run."""
    model, letkf, key = assimilation.model, assimilation.letkf, assimilation.key
    steps, fields = steps_per_row(model, observations), eqx.filter_eval_shape(fields_of, model, start.ensemble)
    members, save = start.ensemble, assimilation.save
    _check_size(start)
    if letkf.gross_error is None:
        refuse_codes(observations, ", or give the filter a gross_error")
    check_run(model, members.state, members.parameters, assimilation._clock, cycles * steps, start.cycle, steps)
    saves_variances = save.innovations or isinstance(save.extra, Recorder)
    if saves_variances and not holds_variances(observations, jax.tree.leaves(fields)[0].dtype):
        raise InputError(
            "The run saves the variances of the observations, which are beyond float32's range. Change the "
            f"observations' units, or {use_float64()}."
        )
    if off_grid := _off_grid(model, letkf, fields):
        letkf = copy_with(letkf, updates=letkf.updates | dict.fromkeys(off_grid, Update(every=0)))
    if (constraint := letkf.constraint) is not None:
        climatology = in_free_values(model, constraint.climatology)
        letkf = copy_with(letkf, constraint=copy_with(constraint, climatology=climatology))
    alone = not is_traced((assimilation, start, observations))
    pad = save.extra is None and alone
    letkf, rows = prepare_rows(letkf, fields, observations, grid_of(model), key, pad=pad)
    clock = assimilation._clock.with_keys(model, key, start.ensemble.size, "assimilate")
    settings = (assimilation.save, assimilation.smoother, key, assimilation._spin_up)
    return Run(model, letkf, *settings, clock, steps, assimilation._gradient_cut, alone), rows
