"""How probable the observations are under a method's forecasts, and the choice among settings by that."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import centre, divide, variance, variance_over
from ..analysis._ensemble import at_least_two
from ..cycle._experiment import Experiment
from ..cycle._result import Cycle, Save
from ..diagnostics._departures import inflated_anomalies
from ..geometry._grid import Grid
from ..models._model import grid_of


class InnovationLoss(eqx.Module):
    """-Σ ln N(dᵢ; 0, sᵢ² + σᵢ²) over one cycle's innovations dᵢ, and their number.

    sᵢ² is the inflated forecast variance and σᵢ² the error variance. Covariances between observations are
    left out: an ensemble estimates them poorly, and the filter itself localizes them. An observation that is
    rejected as a gross error counts as if it lay on the limit, so that rejecting it gains nothing.
    """

    grid: Grid | None

    def __call__(self, cycle: Cycle) -> tuple[Float[Array, ""], Int[Array, ""]]:
        mean, anomalies = centre(at_least_two(cycle.predicted))
        values = jnp.asarray(cycle.observations.values, mean.dtype)
        present = ~jnp.isnan(values)
        error_std = cycle.observations.error_std_for(mean, anomalies)
        innovation = divide(jnp.where(present, values, mean) - mean, error_std)
        if (limit := getattr(cycle.letkf, "gross_error", None)) is not None:
            limit = limit * jnp.sqrt(1 + variance_over(anomalies, error_std))
            innovation = jnp.clip(innovation, -limit, limit).astype(mean.dtype)
        anomalies = divide(jnp.where(present, inflated_anomalies(cycle, self.grid), 0), error_std)
        spread, number = 1 + variance(anomalies), present.sum(dtype=jnp.int32)
        terms = innovation**2 / spread + jnp.log(spread) + 2 * jnp.log(error_std)
        return (terms.sum() + number * math.log(2 * math.pi)) / 2, number


_TIE = 1e-3  # In nats per observation: a likelihood that is 0.1% higher.


def held_out_losses(candidates: Mapping[int, Experiment]) -> dict[int, float]:
    """Each candidate's loss per observation after its spin-up, or infinity if its filter diverges.

    Each runs from the first cycle without a break. The descent starts afresh when the filter is lost, and its
    gradient ends at each window, so it does not feel what a setting does over a long gap. This run does.
    """
    return {step: float(_loss_after_spin_up(experiment)) for step, experiment in candidates.items()}


@eqx.filter_jit
def _loss_after_spin_up(experiment: Experiment) -> Float[Array, ""]:
    result = experiment.run(save=Save(mean=False, spread=False, extra=InnovationLoss(grid_of(experiment.model))))
    total, number = (part[experiment.spin_up :].sum() for part in result.extra)
    return jnp.where(result.status.diverged | jnp.isnan(total), jnp.inf, total / number)


def best_step(losses: Mapping[int, float]) -> int:
    """The latest step that beats the start and ties with the best, or 0 if none beats the start."""
    best = min(losses.values())
    return max((step for step, loss in losses.items() if loss < losses[0] and loss <= best + _TIE), default=0)
