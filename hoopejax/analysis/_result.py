"""What one analysis returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._drift import Effect
from ._ensemble import Ensemble
from ._inflation import Adaptive, Multiplicative


class Counts(eqx.Module):
    """How many observations were used, missing (NaN or masked), and rejected as gross errors."""

    used: Int[Array, "..."]
    missing: Int[Array, "..."]
    rejected: Int[Array, "..."]


class Analysis(eqx.Module):
    """The result of one analysis.

    Attributes:
        ensemble: The analysis members. Under `Adaptive()`, a quick parameter has the spread of the next forecast.
        increments: Those minus the forecast members.
        inflation: The inflation for the next analysis. An `Adaptive` holds a factor for each value of each field.
        counts: What became of the observations.
        innovation: Each observation minus the mean of its forecast; NaN if missing or rejected.
        forecast_variance: The variance of each observation's forecast, before inflation.
        ill_conditioned: Whether at some point the forecast variance, summed in units of the error variance,
            passed 1e5 (1e10 in float64). The analysis there has lost digits: use float64.
        capacity_exceeded: Whether a traced radius reached more sites than the taper's capacity. The
            analysis is then NaN.
        applied_inflation: The factor that was used at each value of each field; 1 where a value was left alone.
    """

    ensemble: Ensemble
    increments: Ensemble
    inflation: Multiplicative | Adaptive
    counts: Counts
    innovation: Float[Array, " observations"]
    forecast_variance: Float[Array, " observations"]
    ill_conditioned: Bool[Array, ""]
    capacity_exceeded: Bool[Array, ""]
    applied_inflation: Ensemble | None = None
    _prior: PyTree = None  # The parameters' members after inflation and RTC, before any observation.
    _effects: Effect | None = None  # Each part of it is a pytree like the parameters.
