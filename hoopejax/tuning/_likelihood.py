"""How probable the observations are under the filter's own forecast."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import centre, divide, variance, variance_over
from ..analysis._ensemble import at_least_two
from ..cycle._result import Cycle
from ..diagnostics._departures import inflated_anomalies
from ..geometry._grid import Grid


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
