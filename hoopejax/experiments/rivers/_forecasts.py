"""Forecasts of a river's discharge, the usual baselines, and their scores.

An array of forecasts has one row for each day at whose end they start, and one column for each lead.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import optimize, special

import hoopejax as hj

from ._setup import Catchment

LEADS = 5


class Forecasts(NamedTuple):
    """The mean and the standard deviation of Gaussian forecasts, in mm/day."""

    mean: Float[np.ndarray, "days leads"]
    spread: Float[np.ndarray, "days leads"]


def by_lead(series: Float[Array | np.ndarray, " days"]) -> Float[Array, "days leads"]:
    """A series on the days that are forecast, with NaN past its end."""
    whole = np if isinstance(series, np.ndarray) else jnp
    padded = whole.concatenate([series, np.full(LEADS, np.nan)])
    return whole.stack([padded[lead : lead + len(series)] for lead in range(1, LEADS + 1)], 1)  # pyright: ignore


def _run_ahead(model: hj.Model, analyses: hj.Ensemble, key: PRNGKeyArray | None) -> Float[Array, "days leads members"]:
    def from_day(ensemble: hj.Ensemble, day: Array) -> Array:
        own = None if key is None else jax.random.fold_in(key, day)
        return hj.forecast(model, ensemble, cycles=LEADS, start_time=day + 1.0, key=own).state["discharge"]

    return jax.vmap(from_day)(analyses, jnp.arange(len(analyses.state["discharge"])))


def forecast_mean(model: hj.Model, means: hj.Ensemble) -> Float[Array, "days leads"]:
    """The model's run without noise from each day's analysis mean."""
    return _run_ahead(model, jax.tree.map(lambda x: x[:, None], means), None)[..., 0]


@eqx.filter_jit
def mean_and_spread(model: hj.Model, analyses: hj.Ensemble, key: PRNGKeyArray) -> tuple[Array, Array]:
    """From each day's members, as (days, members, ...). The spread is that of their runs with noise."""
    means = jax.tree.map(lambda x: x.mean(1), analyses)
    return forecast_mean(model, means), _run_ahead(model, analyses, key).std(-1, ddof=1)


def baseline_forecasts(catchment: Catchment, simulated: Float[Array, " days"]) -> dict[str, Forecasts]:
    """Persistence, the open loop, and the open loop plus its last known error, which fades by a factor a day.

    The factor is the calibration years' least-squares one. Each spread is a share of the forecast.
    """
    observed, flow, days = catchment.record.discharge, np.asarray(simulated, float), np.arange(len(simulated))
    last = np.maximum.accumulate(np.where(np.isnan(observed), 0, days))
    errors = observed - flow
    known = errors[catchment.calibration.warm_up : catchment.calibration_days]
    products = known[1:] * known[:-1]
    variance = np.sum(known[:-1][~np.isnan(products)] ** 2)
    factor = np.clip(np.nansum(products) / variance, 0, 1) if variance > 0 else 0.0
    ages = (days - last)[:, None] + np.arange(1, LEADS + 1)
    open_loop = np.asarray(by_lead(flow))
    means = {
        "ar1": np.maximum(open_loop + factor**ages * np.nan_to_num(errors[last])[:, None], 0),
        "open_loop": open_loop,
        "persistence": np.repeat(observed[last][:, None], LEADS, 1),
    }
    return {name: rescale_spread(catchment, Forecasts(mean, mean)) for name, mean in means.items()}


def rescale_spread(catchment: Catchment, forecasts: Forecasts) -> Forecasts:
    """The spread times the factor, for each lead, that gives the least CRPS in the calibration years."""
    mean, spread = forecasts.mean, np.maximum(forecasts.spread, 1e-4 * catchment.mean_flow)
    rows = slice(catchment.calibration.warm_up, catchment.calibration_days)
    errors = mean[rows] - np.asarray(by_lead(catchment.calibration.discharge))[rows]

    def best_factor(errors: np.ndarray, spread: np.ndarray) -> float:
        known = np.isfinite(errors + spread)

        def score(logarithm: float) -> float:
            return _gaussian_crps(errors[known], math.exp(logarithm) * spread[known]).sum()

        return math.exp(optimize.minimize_scalar(score, bounds=(-7, 7)).x)  # pyright: ignore

    return Forecasts(mean, spread * [best_factor(*pair) for pair in zip(errors.T, spread[rows].T, strict=True)])


def _gaussian_crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    z = error / std
    return std * (z * special.erf(z / math.sqrt(2)) + (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi))


def score_forecasts(catchment: Catchment, forecasts: Forecasts) -> dict[str, list[float]]:
    """NSE, KGE (Gupta et al. 2009) and CRPS by lead, on observed days, from the end of the calibration years on."""
    first = catchment.calibration_days - 1
    columns = (np.asarray(x)[first:].T for x in (by_lead(catchment.record.discharge), *forecasts))
    by_leads = [_scores(*(x[~np.isnan(one[0])] for x in one)) for one in zip(*columns, strict=True)]
    return dict(zip(("nse", "kge", "crps"), np.transpose(by_leads).tolist(), strict=True))


def _scores(observed: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> tuple[float, float, float]:
    crps = _gaussian_crps(mean - observed, spread).mean() if len(observed) else math.nan
    if len(observed) == 0 or observed.min() == observed.max():
        return math.nan, math.nan, crps
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = np.corrcoef(mean, observed)[0, 1], mean.std() / observed.std(), mean.mean() / observed.mean()
    return 1 - np.mean((mean - observed) ** 2) / observed.var(), 1 - math.dist(parts, (1, 1, 1)), crps
