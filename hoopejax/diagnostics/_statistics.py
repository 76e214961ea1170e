"""Scores of a filter against its observations."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import centre, count, divide, variance
from .._errors import InputError
from ..analysis._ensemble import at_least_two
from ..analysis._inflation import per_field
from ..geometry._grid import Grid
from ..models._model import Model, grid_of
from ..observations._padding import reads_fields
from ._probabilities import crps, rank_shares

if TYPE_CHECKING:
    from ..cycle._result import Cycle

_MOST_BINS = 10
_FEWEST_IN_A_BIN = 30


class Departures(eqx.Module):
    """Forecasts and analyses against the observations. A result's `extra` has the cycles on a first axis.

    Attributes:
        innovation, residual: Each observation minus the mean of its forecast, and of its analysis. NaN if it
            is missing or was rejected.
        forecast_variance: Of each observation's forecast, after inflation.
        error_variance: The observation errors that the filter assumed.
        crps: Of that inflated forecast, allowing for the observation's error.
        ranks: The same forecast's rank histogram for each kind, in the order of their sorted names.
        kinds: Each observation's `variable`, or "all".
    """

    innovation: Float[Array, "*cycles observations"]
    residual: Float[Array, "*cycles observations"]
    forecast_variance: Float[Array, "*cycles observations"]
    error_variance: Float[Array, "*cycles observations"]
    crps: Float[Array, "*cycles observations"]
    ranks: Float[Array, "*cycles kinds ranks"]
    kinds: tuple[str, ...] = eqx.field(static=True)


def inflated_anomalies(cycle: "Cycle", grid: Grid | None) -> Float[Array, "members observations"]:
    """The anomalies of a cycle's forecasts of its observations, after inflation."""
    anomalies, inflation = centre(at_least_two(cycle.predicted))[1], cycle.letkf.forecast_inflation
    if inflation is None:
        return anomalies
    factors = inflation.state
    if isinstance(factors, jax.Array | np.ndarray) and factors.ndim == 0:
        return anomalies * jnp.sqrt(jnp.asarray(factors, anomalies.dtype))
    factors, fields = per_field(inflation, cycle.forecast).state, cycle.forecast.state
    if reads_fields(cycle.observations):  # The factors are then read as the fields are.
        return anomalies * jnp.sqrt(cycle.observations.predict(factors, grid))
    wider = jax.tree.map(lambda x, factor: x + (jnp.sqrt(factor) - 1) * centre(x)[1], fields, factors)
    predict = jax.vmap(lambda member: cycle.observations.predict(member, grid))
    # The change is seen at the analysis time, and added to forecasts that may be for an earlier one.
    change = centre(predict(wider) - (cycle.predicted if cycle.observations.offset is None else predict(fields)))[1]
    return anomalies + jnp.where(jnp.isfinite(change), change, 0)  # Wider members may leave the operator's domain.


def log_likelihood(cycle: "Cycle", innovation: Float[Array, " observations"]) -> Float[Array, ""]:
    """Σ ln N(d; 0, ρ s² + σ²) over those of a cycle's innovations d that are not NaN."""
    used, grid = ~jnp.isnan(innovation), cycle._problem.grid
    mean, anomalies = centre(at_least_two(cycle.predicted).astype(innovation.dtype))
    error_std = jnp.where(used, cycle.observations.error_std_for(mean, anomalies), 1)
    ratio = variance(divide(jnp.where(used, inflated_anomalies(cycle, grid), 0), error_std))
    if cycle.letkf.forecast_inflation is None:  # The method may know more than its members show, as 4D-Var does.
        reported = cycle.analysis.forecast_variance
        is_in_range = used & (reported > 0) & jnp.isfinite(reported)
        ratio = jnp.where(is_in_range, divide(divide(jnp.where(is_in_range, reported, 0), error_std), error_std), ratio)
    squared = divide(jnp.where(used, innovation, 0), error_std) ** 2 / (1 + ratio)
    terms = squared / 2 + jnp.log(error_std * jnp.sqrt(2 * math.pi * (1 + ratio)))
    return -jnp.where(used, terms, 0).sum().astype(innovation.dtype)


class Recorder(eqx.Module):
    """The function that `departures` returns. It makes the `Departures` of one cycle."""

    grid: Grid | None

    def __call__(self, cycle: "Cycle") -> Departures:
        observations, innovation = cycle.observations, cycle.analysis.innovation

        observe = jax.vmap(lambda member: observations.predict(member, self.grid))
        increment = (observe(cycle.analysis.ensemble.state) - observe(cycle.forecast.state)).mean(0)
        anomalies = inflated_anomalies(cycle, self.grid)
        mean, uninflated = centre(at_least_two(jnp.asarray(cycle.predicted, innovation.dtype)))
        stated = jnp.asarray(observations.error_std, innovation.dtype)
        assumed = observations.error_std_for(mean, uninflated)
        error_std = jnp.where(jnp.isnan(observations.values), stated, assumed)
        labels = getattr(observations.network, "variable", None)
        kinds = np.full(len(innovation), "all") if labels is None else labels
        shares = rank_shares(anomalies, innovation, error_std)
        return Departures(
            innovation,
            innovation - increment,
            variance(anomalies),
            error_std**2,
            crps(anomalies, innovation, error_std),
            jnp.stack([shares[:, np.flatnonzero(kinds == kind)].sum(1) for kind in np.unique(kinds)]),
            tuple(kinds.tolist()),
        )


def departures(model: Model) -> Callable[["Cycle"], Departures]:
    """The function for `Save(extra=...)` that records what `diagnose` needs of a run of this model."""
    if not isinstance(model, Model):
        raise InputError(f"departures takes the model, as in Save(extra=departures(model)), not {type(model)}.")
    return Recorder(grid_of(model))


def squared_innovations(cycle: "Cycle") -> Float[Array, "2"]:
    """The sum of a cycle's squared innovations in units of their errors, and their number.

    Rejected observations count too, or a filter that had lost the truth would score well on the rest. An error that
    grows with the value is taken at the observed one, so that no filter gains by a high or a wide forecast.
    """
    mean = centre(cycle.predicted)[0]
    values = jnp.asarray(cycle.observations.values, mean.dtype)
    present = ~jnp.isnan(values)
    scaled = jnp.where(present, (values - mean) / cycle.observations.total_error_std(values), 0)
    return jnp.stack([jnp.sum(scaled**2), present.sum()]).astype(mean.dtype)


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """One kind of observation over a run. d is the innovation, a the residual, and ⟨ ⟩ a mean.

    Attributes:
        count: How many were used. With none, the rest is NaN.
        bias, rms: ⟨d⟩ and √⟨d²⟩.
        spread, error_std: The roots of the mean forecast variance and of the mean assumed error variance.
        consistency: ⟨d² / (forecast variance + error variance)⟩. Above 1, the filter is too sure of itself.
        autocorrelation: Of d between one cycle and the next, in one column. An optimal filter has none.
        desroziers_error_std, desroziers_spread: √⟨a d⟩ and √⟨(d - a) d⟩ (Desroziers et al. 2005), which match
            `error_std` and `spread` if those are right. NaN if the mean is negative.
        crps: The mean of `Departures.crps`.
        rank_histogram: The counts of each rank.
        expected_rms, actual_rms: In equal groups of rising √(forecast variance + error variance), the root of
            its mean square, and √⟨d²⟩. They agree if the spread foretells the skill.
    """

    count: int
    bias: float
    rms: float
    spread: float
    error_std: float
    consistency: float
    autocorrelation: float
    desroziers_error_std: float
    desroziers_spread: float
    crps: float
    rank_histogram: Float[np.ndarray, " ranks"]
    expected_rms: Float[np.ndarray, " groups"]
    actual_rms: Float[np.ndarray, " groups"]


def by_kind(recorded: Departures, spin_up: int) -> dict[str, Departures]:
    """The cycles after the spin-up in float64, kind by kind. An unusable innovation is NaN."""
    if not isinstance(recorded, Departures) or recorded.innovation.ndim != 2:
        raise InputError("Give `result.extra` of one run with Save(extra=departures(model)).")
    if count(spin_up, "spin_up", least=0) >= len(recorded.innovation):
        raise InputError(f"spin_up is {spin_up}, but only {len(recorded.innovation)} cycles were saved.")
    *columns, ranks = (np.asarray(x, float)[spin_up:] for x in jax.tree.leaves(recorded))
    columns[0] = np.where(np.isfinite(columns).all(0), columns[0], np.nan)
    labels, structure = np.array(recorded.kinds), jax.tree.structure(recorded)
    return {
        kind: jax.tree.unflatten(structure, [*(x[:, labels == kind] for x in columns), ranks[:, index]])
        for index, kind in enumerate(np.unique(labels).tolist())
    }


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _root_mean(values: np.ndarray) -> float:
    return mean**0.5 if (mean := _mean(values)) >= 0 else np.nan


def _diagnostics(one: Departures) -> Diagnostics:
    series = np.asarray(one.innovation)
    used = ~np.isnan(series)
    d, a, forecast, error, score = (np.asarray(x)[used] for x in jax.tree.leaves(one)[:-1])
    pairs = used[1:] & used[:-1]
    early, late = (x[pairs] - _mean(x[pairs]) for x in (series[:-1], series[1:]))
    scale = _root_mean(early**2) * _root_mean(late**2)
    groups = np.array_split(np.argsort(forecast + error), np.clip(d.size // _FEWEST_IN_A_BIN, 1, _MOST_BINS))
    return Diagnostics(
        count=d.size,
        bias=_mean(d),
        rms=_root_mean(d**2),
        spread=_root_mean(forecast),
        error_std=_root_mean(error),
        consistency=_mean(d**2 / (forecast + error)),
        autocorrelation=_mean(early * late) / scale if scale > 0 else np.nan,
        desroziers_error_std=_root_mean(a * d),
        desroziers_spread=_root_mean((d - a) * d),
        crps=_mean(score),
        rank_histogram=np.nansum(one.ranks, 0),
        expected_rms=np.array([_root_mean(forecast[group] + error[group]) for group in groups]),
        actual_rms=np.array([_root_mean(d[group] ** 2) for group in groups]),
    )


def diagnose(recorded: Departures, *, spin_up: int = 0) -> dict[str, Diagnostics]:
    """The statistics of each kind of observation. Call it outside `jit`.

    Args:
        recorded: The `extra` of a run with `Save(extra=departures(model))`.
        spin_up: The number of first saved cycles to leave out.
    """
    return {kind: _diagnostics(one) for kind, one in by_kind(recorded, spin_up).items()}
