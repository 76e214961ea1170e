"""Forecasts from a run's analyses, and their skill by lead time."""

import functools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import Leaf, as_leaf, centre, copy_with, count, power_of_two
from .._errors import InputError
from .._xla import recompute_for_gradient
from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble, at_least_two
from ..analysis._method import climatology_of
from ..diagnostics._probabilities import crps, is_covered, quantiles_of
from ..models._clock import Clock
from ..observations._observations import Observations
from ._bounds import in_free_values
from ._cycle import Run, run_cycle
from ._drifting import check_record
from ._experiment import Experiment
from ._forecast import check_relaxation, run_forecast
from ._learning import with_fit
from ._problem import check_rows, predict
from ._result import Checkpoint, Save
from ._scores import true_fields
from ._step import Assimilation, prepare_run, start_run


class Starts(eqx.Module):
    """An experiment's run, with a stop after every n-th cycle. The last `count` stops lie beyond its spin-up."""

    run: Run
    rows: Observations
    first: Checkpoint
    every: int = eqx.field(static=True)
    stops: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @staticmethod
    def of(experiment: Experiment, room: int, every: int) -> "Starts":
        """The stops that leave `room` for so many more cycles."""
        if not isinstance(experiment, Experiment):
            raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}.")
        method, cycles = experiment.letkf, check_rows(experiment.observations)
        if count(every, "every") % (method.lookahead + 1):
            raise InputError(
                f"{type(method).__name__} reads {method.lookahead + 1} rows at once, and a forecast must not start "
                f"from an analysis that has seen later ones. Make every a multiple of {method.lookahead + 1}."
            )
        starts = count_starts(experiment, room, every)
        assimilation = Assimilation(experiment.model, method, save=Save.scores_only(), key=experiment.key)
        first = start_run(assimilation, experiment.ensemble, None, cycles)
        run, rows = prepare_run(assimilation, first, experiment.observations, cycles)
        return Starts(run, rows, first, every, (cycles - room) // every, starts)

    def map(self, function: Callable[[Checkpoint], PyTree]) -> PyTree:
        """The function's values at the stops that count, along a first axis."""

        def block(last: Checkpoint, stop: Array) -> tuple[Checkpoint, PyTree]:
            rows = self.rows[last.cycle + jnp.arange(self.every)]

            def cycle(last: Checkpoint, index: Array) -> tuple[Checkpoint, None]:
                return recompute_for_gradient(run_cycle, self.run.at(index, rows), {}, last)[0], None

            last = jax.lax.scan(cycle, last, jnp.arange(self.every))[0]
            nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, last))
            return last, jax.lax.cond(stop >= self.stops - self.count, function, lambda _: nothing, last)

        return jax.tree.map(lambda x: x[-self.count :], jax.lax.scan(block, self.first, jnp.arange(self.stops))[1])

    def clock(self, last: Checkpoint) -> Clock:
        """The clock at a checkpoint."""
        problem = self.run.problem
        return problem._clock.later(problem.model, last.cycle, problem._steps)


def count_starts(experiment: Experiment, leads: int, every: int) -> int:
    """How many forecasts start after the spin-up and end within the run. There must be at least one."""
    cycles = len(experiment.observations)
    starts = (cycles - leads) // every - max(math.ceil(experiment.spin_up / every), 1) + 1
    if starts < 1:
        raise InputError(
            f"No forecast of {leads} cycles fits between the spin-up of {experiment.spin_up} and the end at "
            f"{cycles}. Give more cycles or a shorter forecast."
        )
    return starts


def at_analysis_time(row: Observations) -> Observations:
    """The row without the observations that were made between two analyses."""
    if row.offset is None:
        return row
    return copy_with(row, values=jnp.where(jnp.nan_to_num(row.offset) == 0, row.values, jnp.nan))


class ByTarget(eqx.Module):
    """Arrays for each field of the truth, or None where there is none, and for the observations."""

    state: PyTree
    parameters: PyTree
    observations: PyTree


class ForecastSkill(eqx.Module):
    """The scores of forecasts over all their starts, as (time_scales, lead_times).

    Attributes:
        lead_times, time_scales: In model time.
        state, parameters: The RMSE of the ensemble mean, against each field of the truth. None where there is none.
        observations: The same against the observations, in units of their errors. It needs no truth.
        starts: The number of forecasts.
        start_times: The model time of each one's analysis.
        crps: The mean CRPS, in each target's own units. That of the observations allows for their errors, and is a
            dict by `variable` if they are of several kinds.
        coverage: Likewise, the share of the values that lie within the forecast's central interval.
        quantiles: Those asked for, as (time_scales, starts, lead_times, quantiles, ...), for every field and for
            each observation with its error.
    """

    lead_times: Float[Array, " leads"]
    time_scales: Float[Array, " scales"]
    state: PyTree
    parameters: PyTree
    observations: Float[Array, "scales leads"]
    starts: int = eqx.field(static=True)
    start_times: Float[Array, " starts"] | None = None
    crps: ByTarget | None = None
    coverage: ByTarget | None = None
    quantiles: ByTarget | None = None


def forecast_skill(
    experiment: Experiment,
    *,
    leads: int,
    time_scales: ArrayLike | Sequence[float] = (math.inf,),
    climatology: Climatology | None = None,
    every: int | None = None,
    quantiles: ArrayLike | Sequence[float] | None = None,
    level: float = 0.9,
) -> ForecastSkill:
    """Run the experiment's method, and score a `forecast` from every n-th analysis after the spin-up.

    The model's noise acts in the forecasts, but no inflation does. Observations between two analyses are not scored.

    Args:
        experiment: The problem, with the method to use.
        leads: The length of each forecast, in cycles.
        time_scales: Those to compare, for the parameters' relaxation to their mean. Infinity is persistence.
        climatology: What they relax toward. The default is the method's own.
        every: That n. 1 starts a forecast from every analysis, and the default is `leads`.
        quantiles: Probabilities, such as [0.05, 0.5, 0.95], at which to keep each forecast.
        level: The probability of the interval whose coverage is counted.
    """
    leads = count(leads, "leads")
    starts = Starts.of(experiment, leads, leads if every is None else every)
    if climatology is None:
        climatology = climatology_of(experiment.letkf)
    scales = as_leaf(time_scales, "time_scales").reshape(-1)
    check_relaxation(climatology, scales, experiment.ensemble, experiment.model)
    if not len(scales):
        raise InputError("time_scales is empty. Give at least one, such as math.inf.")
    if quantiles is not None:
        quantiles = _check_probabilities(quantiles, "quantiles").reshape(-1)
    check_record(experiment.model, climatology, starts.run.problem._clock, len(starts.rows) * starts.run.problem._steps)
    climatology, level = in_free_values(experiment.model, climatology), _check_probabilities(level, "level").item()
    return _skill(experiment, starts, leads, climatology, scales, quantiles, level)


def _check_probabilities(given: ArrayLike | Sequence[float], name: str) -> np.ndarray:
    values = np.asarray(as_leaf(given, name))
    if not ((values > 0) & (values < 1)).all():
        raise InputError(f"{name} must lie between 0 and 1, as 0.9 does for 90%, but is {given}.")
    return values


@eqx.filter_jit
def _skill(
    experiment: Experiment,
    starts: Starts,
    leads: int,
    climatology: Climatology | None,
    scales: Leaf,
    probabilities: Leaf | None,
    level: float,
) -> ForecastSkill:
    problem, observations, truth = starts.run.problem, experiment.observations, experiment.truth
    true = true_fields(truth, fields := problem.fields(starts.first.ensemble), len(observations))
    units = {i: power_of_two(jnp.abs(x).max(), jnp.abs(jax.tree.leaves(fields)[i]).max()) for i, x in true.items()}
    labels = getattr(observations.network, "variable", None)
    kinds = {} if labels is None else {str(kind): np.flatnonzero(labels == kind) for kind in np.unique(labels)}

    def by_kind(values: Array) -> PyTree:
        return {kind: values[columns].sum() for kind, columns in kinds.items()} if len(kinds) > 1 else values.sum()

    def verify(index: Array, members: Ensemble) -> tuple[PyTree, ByTarget | None]:
        """One forecast at one lead: what is averaged over the starts, and its quantiles."""
        of_fields = []
        for field, series in true.items():
            values, now = jax.tree.leaves(members)[field], series[index]
            squared = ((values.mean(0) - now) / units[field]) ** 2
            of_fields.append([x.mean() for x in (squared, crps(values, now), is_covered(values, now, level))])
        row = at_analysis_time(observations[index])
        predicted, present = predict(row, members.state, problem.grid), ~jnp.isnan(row.values)
        mean, anomalies = centre(at_least_two(predicted))
        squared = (jnp.where(present, row.values - mean, 0) / row.total_error_std(mean)) ** 2
        std = copy_with(row, values=mean).error_std_for(mean, anomalies)  # A forecast must not see the reading.
        scores = (crps(predicted, row.values, std), is_covered(predicted, row.values, level, std), 1.0)
        sums = (of_fields, squared.sum(), [by_kind(jnp.where(present, x, 0.0)) for x in scores])
        if probabilities is None:
            return sums, None
        kept = jax.tree.map(functools.partial(quantiles_of, probabilities=probabilities), members)
        return sums, ByTarget(kept.state, kept.parameters, quantiles_of(predicted, probabilities, std))

    def from_analysis(last: Checkpoint) -> PyTree:
        def at_scale(scale: Array) -> PyTree:
            model, clock = with_fit(problem.model, last._fit), starts.clock(last)
            members = run_forecast(model, last.ensemble, leads, problem._steps, climatology, scale, None, clock)
            return jax.vmap(verify)(last.cycle + jnp.arange(leads), members)

        return jax.lax.map(at_scale, scales), starts.run.time_after(last.cycle)

    (sums, kept), times = starts.map(from_analysis)
    of_fields, squared, (*scores, counts) = jax.tree.map(lambda x: x.mean(0), sums)

    def by_target(values: list[Array], observed: PyTree) -> ByTarget:
        named = jax.tree.unflatten(jax.tree.structure(truth), values)
        return ByTarget(named and named.state, named and named.parameters, observed)

    roots = [unit * jnp.sqrt(each[0]) for each, unit in zip(of_fields, units.values(), strict=True)]
    rmse = by_target(roots, jnp.sqrt(squared / sum(jax.tree.leaves(counts))))
    mean_crps, coverage = (
        by_target([each[1 + index] for each in of_fields], jax.tree.map(jnp.divide, score, counts))
        for index, score in enumerate(scores)
    )
    lead_times, kept = problem.interval * jnp.arange(1, leads + 1), jax.tree.map(lambda x: x.swapaxes(0, 1), kept)
    errors = (rmse.state, rmse.parameters, rmse.observations)
    return ForecastSkill(lead_times, jnp.asarray(scales), *errors, starts.count, times, mean_crps, coverage, kept)
