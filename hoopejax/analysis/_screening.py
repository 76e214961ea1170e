"""Which observations are used or refused, and the forecast of them in units of their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import Leaf, centre, divide, has_values, spread, variance
from .._xla import computed_once
from ..observations._correlation import ErrorCorrelation
from ..observations._observations import Observations
from ._ensemble import below_rounding
from ._result import Counts

_SQUARED_SIZES = (1e-15, 1e15)  # float32 holds the squares of numbers between these.


class Observed(NamedTuple):
    """Yᵇ and yᵒ - ȳᵇ of Eq. 7 over the errors' standard deviations, and zero where an observation is not used."""

    anomalies: Float[Array, "members observations"]
    innovation: Float[Array, " observations"]
    used: Bool[Array, " observations"]
    present: Bool[Array, " observations"]
    """Those that may be used. It does not depend on the forecast, so the settings of a sweep share it."""
    correlation: ErrorCorrelation | None = None
    noise: Float[Array, "members observations"] | None = None
    departures: Float[Array, "members observations"] | None = None
    """For a serial scheme, each forecast minus its observation as it is when the observation's turn comes."""

    @property
    def columns(self) -> Float[Array, "members+1 observations"]:
        """The anomalies, with the innovation as one more member."""
        return jnp.concatenate([self.anomalies, self.innovation[None]])

    def only(self, chosen: Bool[Leaf, " observations"]) -> "Observed":
        """The same with the other observations left out."""
        anomalies, innovation = (jnp.where(chosen, part, 0) for part in (self.anomalies, self.innovation))
        used, present = self.used & chosen, self.present & chosen
        return self._replace(anomalies=anomalies, innovation=innovation, used=used, present=present)


class ObservationReport(NamedTuple):
    """The parts of `Analysis` that tell of the observations."""

    counts: Counts
    innovation: Float[Array, " observations"]
    forecast_variance: Float[Array, " observations"]


def is_gross_error(innovation: Any, error_std: Any, forecast_std: Any, limit: Any, numpy: Any = jnp) -> Any:
    """Whether an innovation exceeds `limit` times what the error and the forecast's uninflated spread explain."""
    return numpy.abs(innovation) > limit * numpy.hypot(error_std, forecast_std)


def screen(
    observations: Observations,
    predicted: Float[Array, "members observations"],
    gross_error: Leaf | None,
    padding: ArrayLike,
) -> tuple[Observed, ObservationReport]:
    """Leave out what is missing or a gross error. The `padding` is missing too, but is not counted."""
    values = jnp.asarray(observations.values, predicted.dtype)
    present = ~jnp.isnan(values)
    mean, anomalies = centre(predicted)
    error_std = observations.error_std_for(mean, anomalies)
    innovation = jnp.where(present, values, mean) - mean
    used = present
    if gross_error is not None:
        used &= ~is_gross_error(innovation, error_std, spread(anomalies), jnp.asarray(gross_error, predicted.dtype))
    scaled, misfit = (computed_once(divide(jnp.where(used, part, 0), error_std)) for part in (anomalies, innovation))
    kept, missing, rejected = (flags.sum(dtype=jnp.int32) for flags in (used, ~present, present & ~used))
    report = ObservationReport(
        Counts(kept, missing - padding, rejected), jnp.where(used, innovation, jnp.nan), variance(anomalies)
    )
    return Observed(scaled, misfit, used, present, observations.error_correlation), report


def check_errors(observations: Observations, dtype: Any, *, screened: bool = False) -> None:
    """Refuse errors that rounding hides in most of a column, or, if gross errors are `screened`, in most values."""
    parts = (observations.values, observations.error_std, observations.relative_error)
    if not all(map(has_values, jax.tree.leaves(parts))):
        return
    values, errors, share = (np.asarray(0.0 if x is None else x) for x in parts)
    sizes = np.atleast_2d(np.abs(values))
    lost, axis = errors < (np.finfo(dtype).eps - share) * sizes, None if screened else 0
    if lost.any() and (lost := lost & (2 * lost.sum(axis) > (~np.isnan(sizes)).sum(axis))).any():
        what = f"An observation has an error_std of {np.broadcast_to(errors, lost.shape)[lost][0]:.2g}"
        raise below_rounding(what, sizes[lost][0], dtype)


def holds_variances(observations: Observations, dtype: Any) -> bool:
    """Whether `dtype` holds the squares of the observations' errors, as far as those are known."""
    if dtype != np.float32 or not has_values(observations.error_std):
        return True
    errors = np.asarray(observations.error_std)
    if observations.relative_error is not None and has_values(observations.values):
        errors = np.fmax(errors, np.abs(np.asarray(observations.values)) * 1e-3)
    # A few huge errors are a way to switch observations off.
    return not ((errors < _SQUARED_SIZES[0]).any() or (errors.size and not (errors < _SQUARED_SIZES[1]).any()))
