"""Forecasts past an analysis, in which the parameters relax toward their climatology, and their skill."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import Leaf, as_leaf, count, is_traced, power_of_two
from .._errors import InputError
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble, check_members
from ..analysis._method import climatology_of
from ..models._clock import Clock, advance
from ..models._model import Model, grid_of, steps_in
from ..models._run import check_run, check_state, promote_integers
from ._assimilate import assimilate
from ._bounds import in_free_values
from ._experiment import Experiment
from ._learning import with_fit
from ._problem import fields_of, predict, prepare_members
from ._result import Checkpoint, Save
from ._scores import true_fields
from ._step import Assimilation


def forecast(
    model: Model,
    ensemble: Ensemble,
    *,
    cycles: int,
    interval: float | None = None,
    climatology: Climatology | None = None,
    time_scale: ScalarLike = math.inf,
    key: PRNGKeyArray | None = None,
    start_time: ScalarLike = 0.0,
) -> Ensemble:
    """An ensemble forecast. Each step takes θ to θ_c + a (θ - θ_c), with a = exp(-step_size / time_scale).

    Args:
        model: The model. With a `StateDependent` one, it is the remainder that relaxes.
        ensemble: The members at `start_time`, such as `result.final.ensemble`.
        cycles: The number of outputs. The first is one interval after the start.
        interval: The time between outputs. The default is one step.
        climatology: N(θ_c, C).
        time_scale: In model time. Infinity keeps the parameters as they are, and 0 sets them to θ_c at once.
        key: With it, the model's own noise acts. Each step then also adds noise of covariance (1 - a²) C to the
            parameters, so that the members tend to the whole climatology and not to its mean alone.
        start_time: The time of the ensemble.

    Returns:
        The members' fields and whole parameters, as (cycles, members, ...).
    """
    steps = steps_in(model, interval)
    check_members(ensemble, least=1)
    _check_relaxation(climatology, scale := as_leaf(time_scale, "time_scale"), ensemble)
    if scale.ndim:
        raise InputError("time_scale must be one number. To try several, use `jax.vmap`.")
    clock = Clock.start(model, start_time, key, ensemble.size, "forecast")
    check_state(model, ensemble.state)
    ensemble = Ensemble(promote_integers(model, ensemble.state, ensemble.parameters, clock), ensemble.parameters)
    check_run(model, ensemble.state, ensemble.parameters, clock, count(cycles, "cycles") * steps)
    return _forecast(model, ensemble, cycles, steps, in_free_values(model, climatology), scale, key, clock)


def _check_relaxation(climatology: Climatology | None, time_scale: Leaf, ensemble: Ensemble) -> None:
    """Refuse time scales that are negative, or that have nothing to relax or to relax to."""
    if not isinstance(climatology, Climatology | None):
        raise InputError(f"climatology must be a Climatology(mean, std), not {type(climatology).__name__}.")
    if climatology is not None and not jax.tree.leaves(ensemble.parameters):
        raise InputError("Parameters relax toward a climatology, but the ensemble has none.")
    traced = is_traced(time_scale)
    if not traced and not np.all(np.asarray(time_scale) >= 0):
        raise InputError(f"A time scale must be at least 0, not {time_scale}.")
    if climatology is None and (traced or np.isfinite(np.asarray(time_scale)).any()):
        raise InputError("A finite time scale needs a climatology to relax toward.")


@eqx.filter_jit
def _forecast(
    model: Model,
    ensemble: Ensemble,
    cycles: int,
    steps: int,
    climatology: Climatology | None,
    time_scale: Leaf,
    key: PRNGKeyArray | None,
    clock: Clock,
) -> Ensemble:
    fields = fields_of(model, ensemble)
    kept = jnp.exp(-model.step_size / time_scale).astype(jax.tree.leaves(fields)[0].dtype)

    def relax(parameters: PyTree, index: Array) -> PyTree:
        if climatology is None:
            return parameters
        mean = moments(climatology, parameters)[0]
        parameters = jax.tree.map(lambda x, mean: x + (1 - kept) * (mean - x), parameters, mean)
        if key is None:
            return parameters
        draws = climatology.sample(jax.random.fold_in(key, index), ensemble.size, mean)
        noise = jax.tree.map(lambda draw, mean: jnp.sqrt(1 - kept**2) * (draw - mean), draws, mean)
        return jax.tree.map(lambda x, noise: x + noise.astype(x.dtype), parameters, noise)

    def step(last: Ensemble, index: Array) -> tuple[Ensemble, None]:
        parameters = relax(last.parameters, index)
        states = advance(model, last.state, parameters, clock.later(model, index), 1)
        return Ensemble(states, parameters), None

    def cycle(last: Ensemble, index: Array) -> tuple[Ensemble, Ensemble]:
        now = jax.lax.scan(step, last, index * steps + jnp.arange(steps))[0]
        whole = jax.vmap(model.whole_parameters)(now.state, now.parameters)
        return now, Ensemble(fields_of(model, now).state, whole)

    return jax.lax.scan(cycle, prepare_members(model, ensemble, clock), jnp.arange(cycles))[1]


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
    _check_relaxation(climatology, scales, experiment.ensemble)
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
        members = _forecast(with_fit(model, last._fit), last.ensemble, leads, steps, climatology, scale, None, time)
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
