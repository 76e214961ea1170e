"""3D-Var and 4D-Var: their settings, one window, and a cycle of windows."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from .._arrays import Leaf, centre, check_range, count
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._precision import check_errors
from ..analysis._result import Counts
from ..cycle._assimilate import assimilate, first_checkpoint
from ..cycle._bounds import in_free_values
from ..cycle._experiment import Experiment
from ..cycle._forecast import fields_of, prepare_members, steps_per_cycle
from ..cycle._learning import learner_of
from ..cycle._result import Checkpoint, Save, Scores, Series, Status, named_scores, scores_of
from ..cycle._scores import Tally, true_fields
from ..cycle._step import check_first_members
from ..models._clock import Clock, advance
from ..models._leaves import name_leaves, replace_leaves
from ..models._model import Model, grid_of, state_is_fields
from ..models._precision import check_run
from ..observations._observations import Observations
from ..observations._stray import refuse_codes
from ._covariance import Covariance, check_covariance
from ._minimise import Convergence
from ._window import Window


class VariationalAnalysis(eqx.Module):
    """The outcome of one window.

    Attributes:
        start: The analysis at the start of the window, as an ensemble of one. For 3D-Var it is `end`.
        end: The same at the last row: the background of a window that starts there.
        state, parameters: Their `mean` is the analysis at each row, time first, as in a filter's result.
        convergence: How the minimisation went.
    """

    start: Ensemble
    end: Ensemble
    state: Series
    parameters: Series
    convergence: Convergence


class VariationalResult(eqx.Module):
    """The outcome of a cycled run. Each row's analysis comes from the window that assimilated it.

    Attributes:
        times: The model time of each row.
        state, parameters: Their `mean` is the analysis, time first, or None if it was not saved.
        scores: None without a truth. There is no ensemble, so each `spread` is zero.
        convergence: One entry per window.
        counts: How many observations entered a cost, and how many were missing.
        status: `diverged_at` is the first row whose analysis or cost was not finite.
        end: The analysis at the last row, as an ensemble of one member.
    """

    times: Float[Array, " cycles"]
    state: Series
    parameters: Series
    scores: Scores | None
    convergence: Convergence
    counts: Counts
    status: Status
    end: Ensemble

    def summary(self) -> dict[str, Array]:
        """Those of `Result.summary`, the share of windows "converged", and their mean "iterations"."""
        diverged = self.status.diverged
        scores = {name: jnp.where(diverged, jnp.nan, x) for name, x in named_scores(self.scores, "").items()}
        means = {name: getattr(self.convergence, name).mean(-1) for name in ("converged", "iterations")}
        return {**scores, **means, "diverged": diverged, **vars(self.status)}


class FourDVar(eqx.Module):
    """Variational assimilation of the state and the parameters, by L-BFGS on the model's own gradient.

        J = ½ |v|² + ½ Σₖ |wₖ|² + ½ Σₖ |R^-½ (yₖ - h(xₖ))|² + ½ |C^-½ (θ - θ_c)|²,

    where (x₀, θ) is the background plus B^½ v, and xₖ = M(xₖ₋₁, θ) + Q^½ wₖ.

    Args:
        background: B: a `StaticCovariance`, `MatrixCovariance`, `EnsembleCovariance` or `HybridCovariance`.
        window: The number of intervals between observations in one window. 0 is 3D-Var.
        shift: By how many intervals the window moves on. The default is its length. Where windows overlap,
            each takes only the rows that no earlier one has taken.
        model_error: Q, over one interval. It makes the constraint weak.
        climatology: N(θ_c, C). It adds the last term, Eq. 12's, and makes this HOOPE-4D-Var.
        iterations: The most that a window may take.
        tolerance: A window has converged when its gradient has shrunk by this factor.
    """

    background: Covariance
    window: int = eqx.field(static=True)
    shift: int = eqx.field(static=True)
    model_error: Covariance | None
    climatology: Climatology | None
    iterations: int = eqx.field(static=True)
    tolerance: Leaf

    def __init__(
        self,
        background: Covariance,
        *,
        window: int = 1,
        shift: int | None = None,
        model_error: Covariance | None = None,
        climatology: Climatology | None = None,
        iterations: int = 100,
        tolerance: ArrayLike = 1e-3,
    ) -> None:
        self.background, self.window = check_covariance(background, "background"), count(window, "window", 0)
        self.shift = max(self.window, 1) if shift is None else count(shift, "shift")
        if self.shift > max(self.window, 1):
            raise InputError(f"A shift of {shift} would skip observations. Give at most {max(window, 1)}.")
        if model_error is not None and self.window == 0:
            raise InputError("3D-Var has no model in its cost. Add model_error to the background instead.")
        if not isinstance(climatology, Climatology | None):
            raise InputError(f"climatology must be a Climatology(mean, std), not {type(climatology).__name__}.")
        self.model_error = None if model_error is None else check_covariance(model_error, "model_error")
        self.climatology, self.iterations = climatology, count(iterations, "iterations")
        self.tolerance = check_range(tolerance, "tolerance", least=0)

    def analyse(
        self, model: Model, ensemble: Ensemble, observations: Observations, *, start_time: ScalarLike = 0.0
    ) -> VariationalAnalysis:
        """One window.

        Args:
            model: The model.
            ensemble: At `start_time`. Its mean is the background. A fixed covariance needs only one member.
            observations: `window` rows, or one for 3D-Var. The first is one interval after `start_time`.
            start_time: The model time of the ensemble.
        """
        steps, clock = _check_problem(self, model, ensemble, observations, start_time)
        if len(observations) != max(self.window, 1):
            raise InputError(
                f"This window takes {max(self.window, 1)} rows of observations, not {len(observations)}. "
                "Slice them, or cycle with `run`."
            )
        return _analyse(self, model, prepare_members(model, ensemble, clock), observations, clock, steps)

    def run(self, experiment: Experiment, *, save: bool = True) -> VariationalResult:
        """Cycle through all of an experiment's observations, from the mean of its ensemble.

        For a covariance that needs members, the experiment's own LETKF runs alongside and supplies them.

        Args:
            experiment: The problem.
            save: Whether to keep the analysis of every row.
        """
        if not isinstance(experiment, Experiment):
            raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}.")
        model, ensemble = experiment.model, experiment.ensemble
        steps, clock = _check_problem(self, model, ensemble, experiment.observations, 0.0)
        experiment = dataclasses.replace(experiment, ensemble=prepare_members(model, ensemble, clock))
        return _run(self, experiment, clock, steps, bool(save))


def _needs_ensemble(method: FourDVar) -> bool:
    return method.background.needs_ensemble or bool(method.model_error and method.model_error.needs_ensemble)


def _check_problem(
    method: FourDVar, model: Model, ensemble: Ensemble, observations: Observations, start_time: ScalarLike
) -> tuple[int, Clock]:
    """The model's steps between two rows, and the clock. That has no keys, so a model's noise is left out."""
    steps = steps_per_cycle(model, observations)
    check_members(ensemble, least=2 if _needs_ensemble(method) else 1)
    if method.climatology is not None and not jax.tree.leaves(ensemble.parameters):
        raise InputError("A climatology holds parameters, but the ensemble has none.")
    if learner_of(model) is not None:
        raise InputError("Only a filter learns a climatology. Give 4D-Var model.with_closure(result.final.closure).")
    clock = Clock.start(model, start_time)
    members = prepare_members(model, ensemble, clock)
    check_run(model, members.state, members.parameters, clock, len(observations) * steps)
    check_errors(observations, check_first_members(model, ensemble, eqx.filter_eval_shape(fields_of, model, members)))
    refuse_codes(observations, "")
    return steps, clock


def _build_window(method: FourDVar, model: Model, clock: Clock, steps: int, fields: Ensemble) -> Window:
    grid, weak = grid_of(model), method.model_error
    transforms = method.background.transform(fields, grid), weak and weak.transform(fields, grid)
    climatology = in_free_values(model, method.climatology)
    return Window(
        model, clock, steps, *transforms, climatology, method.window == 0, method.iterations, method.tolerance
    )


def _mean_member(model: Model, ensemble: Ensemble, fields: Ensemble) -> Ensemble:
    """The first member, moved to the mean of the fields."""
    mean = jax.tree.map(lambda x: centre(x)[0][None], fields)
    first = jax.tree.map(lambda x: x[:1], ensemble.state)
    if state_is_fields(model):
        first = replace_leaves(first, name_leaves(mean.state))
    elif ensemble.size > 1:
        offsets = jax.tree.map(lambda mean, x: mean - x[:1], mean.state, fields.state)
        first = jax.vmap(model.add_increments)(first, offsets)
    return Ensemble(first, mean.parameters)


def _fields_along(model: Model, path: Ensemble) -> Ensemble:
    """The fields and whole parameters along a trajectory of one member."""
    path = jax.tree.map(lambda x: x[:, 0], path)
    return Ensemble(fields_of(model, path).state, jax.vmap(model.whole_parameters)(path.state, path.parameters))


def _as_series(analyses: Ensemble) -> tuple[Series, Series]:
    return Series(analyses.state, None, None, None), Series(analyses.parameters, None, None, None)


@eqx.filter_jit
def _analyse(
    method: FourDVar, model: Model, ensemble: Ensemble, observations: Observations, clock: Clock, steps: int
) -> VariationalAnalysis:
    members = fields_of(model, ensemble)
    background = _mean_member(model, ensemble, members)
    if method.window == 0 and _needs_ensemble(method):
        states = advance(model, ensemble.state, members.parameters, clock, steps)
        members = fields_of(model, Ensemble(states, members.parameters))
    window = _build_window(method, model, clock, steps, members)
    start, path, convergence = window.analyse(background, members, observations, jnp.arange(len(observations)))
    fields = _fields_along(model, path)
    end = jax.tree.map(lambda x: x[-1], path)
    return VariationalAnalysis(start, end, *_as_series(fields), convergence)


class _Carry(NamedTuple):
    """What one window hands to the next."""

    background: Ensemble
    companion: Checkpoint | None
    end: Ensemble
    saved: Ensemble | None
    tallies: dict[int, Tally]
    used: Array
    diverged_at: Array


def _rows(observations: Observations, indices: Array, wanted: Array | bool = True) -> Observations:
    """These rows, with all values missing in those that are not wanted or lie past the end."""
    rows = observations[jnp.minimum(indices, len(observations) - 1)]
    values = jnp.where((wanted & (indices < len(observations)))[:, None], rows.values, jnp.nan)
    return eqx.tree_at(lambda rows: rows.values, rows, values)


def _members(
    method: FourDVar, experiment: Experiment, companion: Checkpoint | None, first: Array
) -> tuple[Ensemble | None, Checkpoint | None]:
    """The companion filter's fields where the control applies, and that filter at the next window."""
    if companion is None:
        return None, None
    rows = _rows(experiment.observations, first + jnp.arange(method.shift))
    save = Save(mean=False, spread=False, extra=None if method.window else lambda cycle: cycle.forecast)
    result = assimilate(experiment.model, experiment.letkf, companion, rows, save=save, key=experiment.key)
    if method.window:
        return fields_of(experiment.model, companion.ensemble), result.final
    return jax.tree.map(lambda x: x[0], result.extra), result.final


@eqx.filter_jit
def _run(method: FourDVar, experiment: Experiment, clock: Clock, steps: int, save: bool) -> VariationalResult:
    model, observations, truth = experiment.model, experiment.observations, experiment.truth
    cycles, length, shift = len(observations), max(method.window, 1), method.shift
    interval, fields = steps * model.step_size, fields_of(model, experiment.ensemble)
    window, dtype = _build_window(method, model, clock, steps, fields), jax.tree.leaves(fields)[0].dtype
    true = jax.tree.map(lambda x: jnp.asarray(x, dtype), true_fields(truth, fields, cycles))

    def next_window(last: _Carry, first: Array) -> tuple[_Carry, Convergence]:
        indices = first + jnp.arange(length, dtype=jnp.int32)
        new = ((jnp.arange(length) >= length - shift) | (first == 0)) & (indices < cycles)
        rows = _rows(observations, indices, new)
        members, companion = _members(method, experiment, last.companion, first)
        _, path, convergence = window.analyse(last.background, members, rows, jnp.minimum(indices, cycles - 1))
        analyses = _fields_along(model, path)
        leaves = jax.tree.leaves(analyses)

        def tally(tallies: dict[int, Tally], row: Array) -> tuple[dict[int, Tally], None]:
            index, counted = indices[row], new[row] & (indices[row] >= experiment.spin_up)
            means = {i: leaves[i][row] for i in tallies}
            return {i: tallies[i].add(x, jnp.zeros_like(x), 0, true[i][index], counted) for i, x in means.items()}, None

        finite = jnp.isfinite(convergence.cost + sum(x.reshape(length, -1).sum(1) for x in leaves))
        failed = new & ~finite & (last.diverged_at < 0)
        slots = jnp.where(new, indices, cycles)
        return _Carry(
            jax.tree.map(lambda x: x[shift - 1], path),
            companion,
            jax.tree.map(lambda x: x[jnp.minimum(length, cycles - first) - 1], path),
            last.saved and jax.tree.map(lambda old, x: old.at[slots].set(x, mode="drop"), last.saved, analyses),
            jax.lax.scan(tally, last.tallies, jnp.arange(length))[0],
            last.used + jnp.sum(~jnp.isnan(rows.values), dtype=jnp.int32),
            jnp.where(failed.any(), indices[failed.argmax()], last.diverged_at),
        ), convergence

    background, zero = _mean_member(model, experiment.ensemble, fields), jnp.zeros((), jnp.int32)
    start = _Carry(
        background,
        first_checkpoint(model, experiment.letkf, experiment.ensemble) if _needs_ensemble(method) else None,
        background,
        jax.tree.map(lambda x: jnp.zeros((cycles, *x.shape[1:]), dtype), fields) if save else None,
        {index: Tally.empty(values, jax.tree.leaves(fields)[index]) for index, values in true.items()},
        zero,
        zero - 1,
    )
    windows = 1 + math.ceil(max(cycles - length, 0) / shift)
    final, convergence = jax.lax.scan(next_window, start, shift * jnp.arange(windows, dtype=jnp.int32))
    saved = final.saved or Ensemble(None)
    return VariationalResult(
        interval * jnp.arange(1, cycles + 1),
        *_as_series(saved),
        scores_of(truth, (final.tallies[index] for index in true)),
        convergence,
        Counts(final.used, jnp.isnan(observations.values).sum(dtype=jnp.int32), zero),
        Status(final.diverged_at, zero, zero > 0),
        final.end,
    )
