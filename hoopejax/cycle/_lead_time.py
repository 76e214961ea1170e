"""The skill of forecasts from a run's analyses, by lead time."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import Leaf, as_leaf, count, power_of_two
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._method import climatology_of
from ..models._clock import Clock
from ..models._model import grid_of, steps_in
from ._assimilate import assimilate
from ._bounds import in_free_values
from ._experiment import Experiment
from ._forecast import check_relaxation, run_forecast
from ._learning import with_fit
from ._problem import fields_of, predict
from ._result import Checkpoint, Save
from ._scores import true_fields
from ._step import Assimilation


class ForecastSkill(eqx.Module):
    """The RMSE of the ensemble mean, over all starts, as (time_scales, lead_times).

    Attributes:
        lead_times, time_scales: In model time.
        state, parameters: Against each field of the truth. None where there is none.
        observations: Against the observations, in units of their errors. It needs no truth.
        starts: The number of forecasts.
    """

    lead_times: Float[Array, " leads"]
    time_scales: Float[Array, " scales"]
    state: PyTree
    parameters: PyTree
    observations: Float[Array, "scales leads"]
    starts: int = eqx.field(static=True)


def forecast_skill(
    experiment: Experiment,
    *,
    leads: int,
    time_scales: ArrayLike | Sequence[float] = (math.inf,),
    climatology: Climatology | None = None,
    every: int | None = None,
) -> ForecastSkill:
    """Run the experiment's filter, and score a `forecast` from every n-th analysis after the spin-up.

    Args:
        experiment: The problem, with the filter to use.
        leads: The length of each forecast, in cycles.
        time_scales: Those to compare, for the parameters' relaxation. Infinity is persistence.
        climatology: What they relax toward. The default is the method's own.
        every: That n. The default is `leads`.
    """
    leads = count(leads, "leads")
    every = leads if every is None else count(every, "every")
    if climatology is None:
        climatology = climatology_of(experiment.letkf)
    scales = as_leaf(time_scales, "time_scales").reshape(-1)
    check_relaxation(climatology, scales, experiment.ensemble)
    if not len(scales):
        raise InputError("time_scales is empty. Give at least one, such as math.inf.")
    starts = count_starts(experiment, leads, every)
    return _skill(experiment, leads, every, starts, in_free_values(experiment.model, climatology), scales)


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


@eqx.filter_jit
def _skill(
    experiment: Experiment, leads: int, every: int, starts: int, climatology: Climatology | None, scales: Leaf
) -> ForecastSkill:
    model, observations, truth = experiment.model, experiment.observations, experiment.truth
    steps, clock = steps_in(model, observations.interval), Clock.start(model, 0.0)
    blocks = (len(observations) - leads) // every
    true = true_fields(truth, fields := fields_of(model, experiment.ensemble), len(observations))
    units = {i: power_of_two(jnp.abs(x).max(), jnp.abs(jax.tree.leaves(fields)[i]).max()) for i, x in true.items()}

    def squared_errors(last: Checkpoint, scale: Array) -> tuple[list[Array], Array, Array]:
        time, ahead = clock.later(model, last.cycle, steps), last.cycle + jnp.arange(leads)
        members = run_forecast(with_fit(model, last._fit), last.ensemble, leads, steps, climatology, scale, None, time)
        means = [x.mean(1) for x in jax.tree.leaves(members)]

        def misfit(index: Array, fields: PyTree) -> tuple[Array, Array]:
            row = observations[index]
            predicted = predict(row, fields, grid_of(model)).mean(0)
            present = ~jnp.isnan(row.values) & (row.offset is None or jnp.nan_to_num(row.offset) == 0)
            squares = jnp.where(present, (row.values - predicted) / row.total_error_std(predicted), 0) ** 2
            return squares.sum(), present.sum()

        errors = [(((means[i] - x[ahead]) / units[i]) ** 2).reshape(leads, -1).mean(1) for i, x in true.items()]
        return errors, *jax.vmap(misfit)(ahead, members.state)

    def scored(last: Checkpoint) -> PyTree:
        return jax.lax.map(lambda scale: squared_errors(last, scale), scales)

    def block(last: Checkpoint, index: Array) -> tuple[Checkpoint, PyTree]:
        rows, save = observations[last.cycle + jnp.arange(every)], Save.scores_only()
        last = assimilate(model, experiment.letkf, last, rows, save=save, key=experiment.key).final
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(scored, last))
        return last, jax.lax.cond(index >= blocks - starts, scored, lambda _: nothing, last)

    first = Assimilation(model, experiment.letkf, key=experiment.key).start(experiment.ensemble)
    sums = jax.tree.map(lambda x: x.sum(0), jax.lax.scan(block, first, jnp.arange(blocks))[1])
    roots = [unit * jnp.sqrt(x / starts) for x, unit in zip(sums[0], units.values(), strict=True)]
    errors = jax.tree.unflatten(jax.tree.structure(truth), roots)
    state, parameters = (None, None) if errors is None else (errors.state, errors.parameters)
    lead_times = steps * model.step_size * jnp.asarray(np.arange(1, leads + 1))
    return ForecastSkill(lead_times, jnp.asarray(scales), state, parameters, jnp.sqrt(sums[1] / sums[2]), starts)
