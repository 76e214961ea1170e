"""The impact of each observation on the error of a later forecast (Langland and Baker 2004).

With innovations d, let e(s) be the error of the forecast from the analysis of observations that have the innovations
s d. Then e(1) - e(0) = Σᵢ dᵢ ∫ ∂e/∂yᵢ ds, and term i is the impact of observation i. Gauss's rule gives the integral.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import copy_with, count, divide, name_leaves, power_of_two
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..models._clock import advance
from ..models._model import has_type
from ..observations._network import AnyNetwork
from ..observations._observations import Observations
from ._cycle import entry, run_cycle
from ._experiment import Experiment
from ._lead_time import Starts, at_analysis_time
from ._learning import with_fit
from ._result import Checkpoint, Save
from ._scores import Truth, true_fields

Error = Callable[[PyTree, Truth | None, Observations], Float[Array, ""]]


class Impact(eqx.Module):
    """What the observations of some analyses did to the forecasts from them.

    Attributes:
        times: The model time of each analysis.
        impact: Each observation's share of `error - error_without`. One below 0 has helped. It is NaN if the
            observation was missing or rejected.
        error, error_without: That of the forecast from each analysis, with its observations and with none.
        network: Where the observations were, in these analyses.
    """

    times: Float[Array, " analyses"]
    impact: Float[Array, "analyses observations"]
    error: Float[Array, " analyses"]
    error_without: Float[Array, " analyses"]
    network: AnyNetwork | None


def observation_impact(
    experiment: Experiment, *, leads: int, every: int = 1, error: Error | None = None, nodes: int = 4
) -> Impact:
    """Run the experiment's method, and trace the error of a forecast back to the observations of its analysis.

    The forecast is one run with no noise from the analysis mean. The method and the model must be differentiable.

    Args:
        experiment: The problem, with the method to use.
        leads: The length of the forecast, in cycles. 0 scores the analysis itself, and needs a truth.
        every: Take every n-th analysis after the spin-up.
        error: A function of the forecast's fields, and of the `Truth` and the row of observations at its end. The
            default is the mean squared error of the state. Of several fields, each counts in the variance of its
            truth. With no true state it is the mean squared error against that row, in units of its errors.
        nodes: The gradients taken for each analysis. Raise it if the impacts do not add up to the change in error.
    """
    starts = Starts.of(experiment, count(leads, "leads", least=0) + 1, every)
    if experiment.letkf.lookahead:
        raise InputError("observation_impact needs a method that assimilates one row at a time, such as a window of 1.")
    truth = experiment.truth
    true_fields(truth, starts.run.problem.field_shapes(starts.first.ensemble), len(experiment.observations))
    if error is None and not leads and (truth is None or truth.state is None):
        raise InputError("An analysis cannot be scored on its own observations. Give a true state, or leads above 0.")
    return _impact(experiment, starts, leads, error, count(nodes, "nodes"))


def _usual_error(experiment: Experiment, starts: Starts) -> Error:
    series = name_leaves(experiment.truth and experiment.truth.state)
    units = {name: power_of_two(jnp.abs(x).max()) for name, x in series.items()}
    stds = {name: units[name] * jnp.std(x / units[name]) if len(series) > 1 else 1.0 for name, x in series.items()}

    def against_truth(fields: PyTree, truth: Truth | None, _: Observations) -> Array:
        found, total = name_leaves(fields), jnp.zeros(())
        for name, true in name_leaves(truth and truth.state).items():
            total += jnp.mean(divide(found[name] - true, jnp.where(stds[name] > 0, stds[name], jnp.inf)) ** 2)
        return total / len(series)

    def against_observations(fields: PyTree, _: Truth | None, row: Observations) -> Array:
        row = at_analysis_time(row)
        present, predicted = ~jnp.isnan(row.values), row.predict(fields, starts.run.problem.grid)
        error_std = row.total_error_std(jnp.asarray(row.values, predicted.dtype))
        return jnp.sum(divide(jnp.where(present, row.values - predicted, 0), error_std) ** 2) / present.sum().clip(1)

    return against_truth if series else against_observations


def _mean_member(members: Array) -> Array:
    return members.mean(0, keepdims=True) if has_type(members, jnp.inexact) else members[:1]


@eqx.filter_jit
def _impact(experiment: Experiment, starts: Starts, leads: int, error: Error | None, nodes: int) -> Impact:
    run, observations = starts.run._replace(save=Save(innovations=True)), experiment.observations
    problem, error = run.problem, error or _usual_error(experiment, starts)
    roots, weights = np.polynomial.legendre.leggauss(nodes)

    def of_next_analysis(last: Checkpoint) -> tuple[Array, ...]:
        now, end = run.at(last.cycle, starts.rows), last.cycle + leads
        innovation = run_cycle(now, {}, last)[1].innovation
        assert innovation is not None

        def error_with(values: Array) -> Array:
            row = copy_with(now.problem.observations, values=values)
            analysed = run_cycle(now._replace(problem=copy_with(now.problem, observations=row)), {}, last)[0]
            mean, clock = jax.tree.map(_mean_member, analysed.ensemble), starts.clock(analysed)._replace(keys=None)
            if leads:
                model, steps = with_fit(problem.model, analysed._fit), leads * problem._steps
                mean = Ensemble(advance(model, mean.state, mean.parameters, clock, steps))
            return error(entry(problem.fields(mean).state, 0), entry(experiment.truth, end), observations[end])

        # The last two are the real analysis, and one in which every observation is missing.
        shares = jnp.asarray([*(1 + roots) / 2, 1, np.nan], innovation.dtype)
        paths = now.problem.observations.values - (1 - shares[:, None]) * innovation
        errors, gradients = jax.lax.map(jax.value_and_grad(error_with), paths)
        impact = innovation * (jnp.asarray(weights[:, None] / 2, innovation.dtype) * gradients[:nodes]).sum(0)
        return last.cycle, impact[: observations.values.shape[-1]], errors[-2], errors[-1]

    cycles, impact, error_with_all, error_with_none = starts.map(of_next_analysis)
    return Impact(run.time_after(cycles + 1), impact, error_with_all, error_with_none, observations[cycles].network)
