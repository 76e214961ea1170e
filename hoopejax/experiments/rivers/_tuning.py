"""A gauged river: GR4J calibrated on the first years of a record, and a filter tuned on the same."""

import dataclasses
import datetime
import functools
import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import optimize

import hoopejax as hj

from ..._arrays import copy_with, count
from ..._errors import InputError, listing
from ..._xla import vmap_last
from . import _setup
from ._forecasts import Forecasts, baseline_forecasts, by_lead, forecast_mean, mean_and_spread, rescale_spread
from ._setup import USUAL_DRIFT, USUAL_ERRORS, Catchment, Record, RiverProblem, RiverSettings

MEMBERS = 40
RIVER_METHODS = ("rtc", "pso", "nohoope", "fixed")
_LONGEST_DELAY = 10
# Each parameter's range, and how far one step of the filter's tuning moves its free value.
_RUNOFF = {"x1": (10, 5000, 0.15), "x2": (-20, 10, 0.15), "x3": (5, 5000, 0.15), "x4": (0.5, _LONGEST_DELAY, 0.1)}
_SNOW = {"melt_factor": (0.5, 12, 0.15), "melt_temperature": (-3, 4, 0.15), "temperature_range": (0.1, 16, 0.15)}
_CANDIDATES = 32
_REACHES = np.geomspace(0.7, 0.25, 10)  # How many steps the candidates of each round lie from their centre.
_SHARED_ROUNDS = 6
_MOST_TUNING_DAYS, _MOST_TUNING_MEMBERS = 3660, 16
_LEAD_WEIGHTS = np.array([0.4, 0.2, 0.2, 0.1, 0.1])
_PENALTY = 2e-4  # On each squared step from the start, which holds the settings that the record does not decide.
Moves = Float[np.ndarray, "*candidates settings"]
"""How many steps each setting lies from its start."""


def _to_free(name: str, value: Any) -> Any:
    return value if name == "melt_temperature" else np.arcsinh(value) if name == "x2" else np.log(value)


def _from_free(name: str, free: Any) -> Any:
    return free if name == "melt_temperature" else np.sinh(free) if name == "x2" else np.exp(free)


def _ranges(record: Record) -> dict[str, tuple[float, float, float]]:
    return _RUNOFF | _SNOW if "temperature" in record.weather else _RUNOFF


def open_loop(record: Record, parameters: RiverSettings) -> Float[Array, " days"]:
    """GR4J's discharge without a filter."""
    gr4j, days = _setup.gr4j_of(parameters, _LONGEST_DELAY), len(record.discharge)
    model = hj.Forced(gr4j, record.weather)
    return hj.simulate(model, gr4j.initial_state(), cycles=days, keep=lambda state: state["discharge"])[1]


@jax.jit
def _open_loops(record: Record, candidates: RiverSettings) -> Float[Array, "days candidates"]:
    return vmap_last(lambda parameters: open_loop(record, parameters))(candidates)


def calibrate_gr4j(record: Record, key: PRNGKeyArray) -> dict[str, float]:
    """The arguments of `GR4J` whose open loop has the highest NSE after the warm-up, by differential evolution."""
    ranges, observed = _ranges(record), record.discharge[record.warm_up :, None]

    def one_less_nse(free: Float[np.ndarray, "parameters candidates"]) -> Float[np.ndarray, " candidates"]:
        candidates = {name: _from_free(name, row) for name, row in zip(ranges, free, strict=True)}
        simulated = np.asarray(_open_loops(record, candidates))[record.warm_up :]
        return np.nanmean((simulated - observed) ** 2, 0) / np.nanvar(observed)

    random = _generator(key)
    box = np.array([_to_free(name, np.array(ends[:2], float)) for name, ends in ranges.items()])
    first = random.uniform(box[:, 0], box[:, 1], (2 * _CANDIDATES, len(box)))
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 2e-3, "maxiter": 150}
    best = optimize.differential_evolution(one_less_nse, box, init=first, rng=random, **options).x  # pyright: ignore
    return {name: float(_from_free(name, free)) for name, free in zip(ranges, best, strict=True)}


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (2,), jnp.uint32)))


@eqx.filter_jit
def _forecast_errors(problem: RiverProblem, candidates: RiverSettings, switches: Any) -> Float[Array, "leads tried"]:
    """The mean of |error|^1.5. One program serves each method: `switches` says whether it is HOOPE, or NOHOOPE."""
    record = problem.record
    observed = by_lead(record.discharge)[record.warm_up :]

    def errors(settings: RiverSettings) -> Float[Array, " leads"]:
        experiment = _setup.river_experiment(problem, settings, *switches)
        result = experiment.run(save=hj.Save(spread=False))
        forecasts = forecast_mean(experiment.model, hj.Ensemble(result.state.mean, result.parameters.mean))
        misses = jnp.abs(jnp.where(jnp.isnan(observed), 0, forecasts[record.warm_up :] - observed))
        return (misses * jnp.sqrt(misses)).sum(0) / (~jnp.isnan(observed)).sum(0)

    return vmap_last(errors)(candidates)


class FilterTuner:
    """Finds the settings whose forecasts are best in the last ten calibration years.

    The loss is a weighted mean over the leads of the logarithm of the mean of |error|^1.5. With squares, a few
    floods would decide it. An evolution strategy moves GR4J's parameters and the filter's settings together. Its first
    rounds are with fixed parameters, and every method continues from there for as many rounds, with the same draws.
    """

    def __init__(self, problem: RiverProblem, calibrated: RiverSettings) -> None:
        end = int(np.flatnonzero(~np.isnan(problem.record.discharge))[-1]) + 1
        record = problem.record.between(max(0, end - _MOST_TUNING_DAYS), end)
        self._problem = problem._replace(record=record, members=min(problem.members, _MOST_TUNING_MEMBERS))
        self._start = {**calibrated, **USUAL_ERRORS, **USUAL_DRIFT}
        self._steps = {name: ends[2] for name, ends in _ranges(record).items()}
        self._steps |= dict.fromkeys(USUAL_ERRORS, 1.0) | dict.fromkeys(USUAL_DRIFT, 2.5)
        self._drift = np.isin(list(self._steps), list(USUAL_DRIFT))
        draws = _generator(problem.key).normal(size=(len(_REACHES), _CANDIDATES // 2, len(self._steps)))
        self._draws = _REACHES[:, None, None] * np.concatenate([draws, -draws], 1)
        self._shared = self._evolve("fixed", np.zeros(len(self._steps)), self._draws[:_SHARED_ROUNDS])

    def tune(self, method: str) -> dict[str, float]:
        """The settings of "rtc", "nohoope" or "fixed"."""
        best = self._evolve(method, self._shared, self._draws[_SHARED_ROUNDS:])
        return {name: float(value) for name, value in self._settings_at(best).items()}

    def _settings_at(self, moves: Moves) -> dict[str, np.ndarray]:
        return {
            name: _from_free(name, _to_free(name, self._start[name]) + step * move)
            for (name, step), move in zip(self._steps.items(), moves.T, strict=True)
        }

    def _evolve(self, method: str, centre: Moves, draws: Float[np.ndarray, "rounds candidates settings"]) -> Moves:
        """In each round, go to the mean of the better half of the candidates, weighted by their rank."""
        weights = np.maximum(np.log(_CANDIDATES / 2 + 0.5) - np.log(np.arange(1, _CANDIDATES + 1)), 0)
        switches = np.array([method == "rtc", method == "nohoope"])
        for offsets in np.where(self._drift & (method == "fixed"), 0, draws):
            moves = centre + offsets
            errors = _forecast_errors(self._problem, self._settings_at(moves), switches)
            losses = _LEAD_WEIGHTS @ np.log(np.asarray(errors) + 1e-12) + _PENALTY * (moves**2).sum(1)
            centre = np.average(moves[np.argsort(losses)], 0, weights)  # NaN sorts last.
        return centre


class River:
    """A catchment with its calibrated model. Each method is tuned when it is first asked for.

    Attributes:
        calibrated: The arguments of `GR4J` that are best without a filter.
    """

    def __init__(self, catchment: Catchment, key: PRNGKeyArray, members: int) -> None:
        self.catchment, members = catchment, count(members, "members", 2)
        search_key, tuning_key, run_key, self._forecast_key = jax.random.split(key, 4)
        self.calibrated = calibrate_gr4j(catchment.calibration, search_key)
        delay = 3 * math.ceil(1.2 * self.calibrated["x4"] / 3)  # Tuning has room above x4, and many rivers share it.
        self._problem = RiverProblem(catchment.record, catchment.mean_flow, run_key, members, delay)
        seen = RiverProblem(catchment.calibration, np.asarray(catchment.mean_flow), tuning_key, members, delay)
        self._tune = functools.cache(FilterTuner(seen, self.calibrated).tune)

    def _settings(self, method: str) -> dict[str, float]:
        return self._tune("rtc" if method == "pso" else method)  # The two add the same term to the cost.

    def tuned(self, method: str) -> dict[str, float]:
        """The settings that bear on a method."""
        return {name: x for name, x in self._settings(method).items() if method != "fixed" or name not in USUAL_DRIFT}

    def experiment(self, method: str) -> hj.Experiment:
        """The assimilation of the whole record, with the calibration years as its spin-up."""
        settings = self._settings(method)
        experiment = _setup.river_experiment(self._problem, settings, method in ("rtc", "pso"), method == "nohoope")
        letkf = experiment.letkf
        if method == "pso":
            letkf = copy_with(letkf, constraint=hj.PSO(_setup.river_climatology(settings)))
        return dataclasses.replace(experiment, letkf=letkf, spin_up=self.catchment.calibration_days)

    def forecasts(self, model: hj.Model, analyses: hj.Ensemble) -> Forecasts:
        """From the members of each day of an experiment's run, as (days, members, ...)."""
        unscaled = (np.asarray(x, float) for x in mean_and_spread(model, analyses, self._forecast_key))
        return rescale_spread(self.catchment, Forecasts(*unscaled))

    def baselines(self) -> dict[str, Forecasts]:
        """The forecasts that need no filter."""
        return baseline_forecasts(self.catchment, open_loop(self.catchment.record, self.calibrated))


def river(
    key: PRNGKeyArray,
    catchment: Any,
    *,
    calibrate_until: str | datetime.date | np.datetime64,
    members: int = MEMBERS,
    method: Literal["rtc", "pso", "nohoope", "fixed"] = "rtc",
) -> hj.Experiment:
    """GR4J on a gauge's record, with a filter that is ready to run. Calibration and tuning take half a minute.

    The state is that of `GR4J`, with the outflow of a "channel" below it, an "error" in that flow, and the error's
    "trend". The parameters are x1, x2 and x3. Model time counts the days from the start of the record, so the first
    analysis is at time 1. The run covers the whole record, and `spin_up` is the number of calibration days.

    Args:
        key: Of every random draw.
        catchment: The table of `io.read_catchment`, or a dict with its columns. Last days with weather and no
            discharge make a forecast.
        calibrate_until: The last day that calibration and tuning see.
        members: The size of the ensemble.
        method: HOOPE in either form, the filter with no climatology, or the one with fixed parameters.
    """
    if method not in RIVER_METHODS:
        raise InputError(f"method must be one of {listing(RIVER_METHODS)}, not {method!r}.")
    return River(_setup.split_catchment(catchment, calibrate_until), key, members).experiment(method)
