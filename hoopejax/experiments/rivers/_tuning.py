"""GR4J's best parameters for a river, and a filter's best settings. Both see only the calibration years."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import optimize

from ..._xla import vmap_last
from ...analysis._ensemble import Ensemble
from ...cycle._result import Save
from ...models._forcing import Forced
from ...models._run import simulate
from ._forecasts import by_lead, forecast_mean
from ._setup import USUAL_DRIFT, USUAL_ERRORS, Catchment, Record, RiverSettings, gr4j_of, river_experiment, river_filter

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


def _to_free(name: str, value: Any) -> Any:
    return value if name == "melt_temperature" else np.arcsinh(value) if name == "x2" else np.log(value)


def _from_free(name: str, free: Any) -> Any:
    return free if name == "melt_temperature" else np.sinh(free) if name == "x2" else np.exp(free)


def _ranges(record: Record) -> dict[str, tuple[float, float, float]]:
    return _RUNOFF | _SNOW if "temperature" in record.weather else _RUNOFF


def _open_loop(weather: dict[str, Array], parameters: RiverSettings) -> Float[Array, " days"]:
    gr4j, days = gr4j_of(parameters, _LONGEST_DELAY), len(weather["precipitation"])
    return simulate(Forced(gr4j, weather), gr4j.initial_state(), cycles=days, keep=lambda state: state["discharge"])[1]


@jax.jit
def _open_loops(weather: dict[str, Array], candidates: RiverSettings) -> Float[Array, "days candidates"]:
    return vmap_last(lambda parameters: _open_loop(weather, parameters))(candidates)


def open_loop(record: Record, parameters: RiverSettings) -> Float[np.ndarray, " days"]:
    """GR4J's discharge without a filter."""
    return np.asarray(_open_loop(record.weather, parameters), float)  # pyright: ignore[reportArgumentType]


def calibrate_gr4j(record: Record, key: PRNGKeyArray) -> dict[str, float]:
    """The arguments of `GR4J` whose open loop has the highest NSE after the warm-up, by differential evolution."""
    ranges, observed = _ranges(record), record.discharge[record.warm_up :, None]

    def one_less_nse(free: Float[np.ndarray, "parameters candidates"]) -> Float[np.ndarray, " candidates"]:
        candidates = {name: _from_free(name, row) for name, row in zip(ranges, free, strict=True)}
        simulated = np.asarray(_open_loops(record.weather, candidates))[record.warm_up :]
        return np.nanmean((simulated - observed) ** 2, 0) / np.nanvar(observed)

    random = _generator(key)
    box = np.array([_to_free(name, np.array(ends[:2], float)) for name, ends in ranges.items()])
    first = random.uniform(box[:, 0], box[:, 1], (2 * _CANDIDATES, len(box)))
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 2e-3, "maxiter": 150}
    best = optimize.differential_evolution(one_less_nse, box, init=first, rng=random, **options).x  # pyright: ignore
    return {name: float(_from_free(name, free)) for name, free in zip(ranges, best, strict=True)}


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (2,), jnp.uint32)))


def delay_for(calibrated: RiverSettings) -> int:
    """The `longest_delay` that leaves tuning some room above the calibrated x4. Many rivers share one."""
    return 3 * math.ceil(1.2 * float(np.asarray(calibrated["x4"])) / 3)


@eqx.filter_jit
def _forecast_errors(
    record: Record, candidates: RiverSettings, switches: Array, key: PRNGKeyArray, mean_flow: Array, **sizes: int
) -> Float[Array, "leads candidates"]:
    """The mean of |error|^1.5. One program serves each method: `switches` says whether it is HOOPE, or NOHOOPE."""
    hoope, nohoope = switches
    observed = by_lead(record.discharge)[record.warm_up :]

    def errors(settings: RiverSettings) -> Float[Array, " leads"]:
        letkf = river_filter(settings, hoope, nohoope, sizes["members"])
        experiment = river_experiment(
            record, settings, letkf, key, mean_flow=mean_flow, drifts=hoope | nohoope, **sizes
        )
        result = experiment.run(save=Save(spread=False))
        forecasts = forecast_mean(experiment.model, Ensemble(result.state.mean, result.parameters.mean))
        misses = jnp.abs(jnp.where(jnp.isnan(observed), 0, forecasts[record.warm_up :] - observed))
        return (misses * jnp.sqrt(misses)).sum(0) / (~jnp.isnan(observed)).sum(0)

    return vmap_last(errors)(candidates)


class FilterTuner:
    """Finds the settings whose forecasts are best in the last ten calibration years.

    The loss is a weighted mean over the leads of the logarithm of the mean of |error|^1.5. With squares, a few
    floods would decide it. An evolution strategy moves GR4J's parameters and the filter's settings together. Its first
    rounds are with fixed parameters, and every method continues from there for as many rounds, with the same draws.
    """

    def __init__(self, catchment: Catchment, calibrated: RiverSettings, key: PRNGKeyArray, members: int) -> None:
        end = int(np.flatnonzero(~np.isnan(catchment.calibration.discharge))[-1]) + 1
        self._record = catchment.calibration.between(max(0, end - _MOST_TUNING_DAYS), end)
        self._key, self._mean_flow = key, np.asarray(catchment.mean_flow)
        self._sizes = {"members": min(members, _MOST_TUNING_MEMBERS), "longest_delay": delay_for(calibrated)}
        self._start = {**calibrated, **USUAL_ERRORS, **USUAL_DRIFT}
        self._steps = {name: ends[2] for name, ends in _ranges(self._record).items()}
        self._steps |= dict.fromkeys(USUAL_ERRORS, 1.0) | dict.fromkeys(USUAL_DRIFT, 2.5)
        self._drift = np.isin(list(self._steps), list(USUAL_DRIFT))
        draws = _generator(key).normal(size=(len(_REACHES), _CANDIDATES // 2, len(self._steps)))
        self._draws = _REACHES[:, None, None] * np.concatenate([draws, -draws], 1)
        self._shared = self._evolve("fixed", np.zeros(len(self._steps)), self._draws[:_SHARED_ROUNDS])

    def tune(self, method: str) -> dict[str, float]:
        """The settings of "rtc", "nohoope" or "fixed"."""
        best = self._evolve(method, self._shared, self._draws[_SHARED_ROUNDS:])
        return {name: float(value) for name, value in self._settings_at(best).items()}

    def _settings_at(self, moves: Float[np.ndarray, "*candidates settings"]) -> dict[str, np.ndarray]:
        return {
            name: _from_free(name, _to_free(name, self._start[name]) + step * move)
            for (name, step), move in zip(self._steps.items(), moves.T, strict=True)
        }

    def _evolve(
        self,
        method: str,
        centre: Float[np.ndarray, " settings"],
        draws: Float[np.ndarray, "rounds candidates settings"],
    ) -> Float[np.ndarray, " settings"]:
        """In each round, go to the mean of the better half of the candidates, weighted by their rank."""
        weights = np.maximum(np.log(_CANDIDATES / 2 + 0.5) - np.log(np.arange(1, _CANDIDATES + 1)), 0)
        switches = np.array([method == "rtc", method == "nohoope"])
        for offsets in np.where(self._drift & (method == "fixed"), 0, draws):
            moves = centre + offsets
            candidates = self._settings_at(moves)
            errors = _forecast_errors(self._record, candidates, switches, self._key, self._mean_flow, **self._sizes)  # pyright: ignore
            losses = _LEAD_WEIGHTS @ np.log(np.asarray(errors) + 1e-12) + _PENALTY * (moves**2).sum(1)
            centre = np.average(moves[np.argsort(losses)], 0, weights)  # NaN sorts last.
        return centre
