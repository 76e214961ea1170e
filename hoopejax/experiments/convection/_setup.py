"""The paper's SPEEDY experiment (section 3.2) and its offline step."""

import concurrent.futures
import dataclasses
import json
import math
import queue
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._arrays import check_range, count
from ..._errors import InputError
from ..._messages import argument
from ..._placement import default_platform
from ..._xla import on_accelerator
from ...analysis._climatology import Climatology
from ...analysis._ensemble import Ensemble
from ...analysis._groups import Update
from ...analysis._inflation import Adaptive
from ...analysis._letkf import LETKF
from ...analysis._localization import GaussianTaper
from ...calibration._calibrate import Calibration, calibrate
from ...calibration._runs import ClimateRuns
from ...cycle._experiment import Experiment
from ...cycle._scores import Truth
from ...models.speedy import Boundary, Convection, Physics, Speedy
from ...models.speedy._inputs import usual_steps_per_day
from ...observations._network import Network
from ...observations._observations import Observations
from ...observations._operators import interpolate
from ...observations._pressure import PressureLevels
from ...observations._radiosondes import radiosonde_stations
from ._nature import CYCLES_PER_DAY, INTERVAL, Nature
from ._weighting import chance_variance, variance_between_stations

PAPER_CYCLES = 1820  # January 1982 to March 1983.
CALIBRATION_CYCLES = 1460
ERROR_STD = {"u": 1.0, "v": 1.0, "t": 1.0, "q": 1.0, "ps": 100.0}
THRESHOLDS = {"qthr1": -1, "qthr2": -2}  # With their levels.
CYCLES_PER_THRESHOLD_UPDATE = 8
FIRST_SPREAD = 3.0
_TRUE_RELATIVE_HUMIDITY = 0.5
_BOX = (1.0, 20.0)
_WEIGHTINGS = ("variability", "instrument")
_PAPER_RUNS = 100
_RUNS_AT_ONCE = 25  # On an accelerator. A stopped calibration loses the batch that it was in.
_LONGEST_SPIN_UP = 31 * CYCLES_PER_DAY


def speedy(
    key: PRNGKeyArray,
    boundary: Boundary,
    *,
    cycles: int = 24,
    members: int = 30,
    stations: ArrayLike | None = None,
    pressure_levels: ArrayLike | Sequence[float] | None = None,
    perfect_model: bool = False,
    truncation: int = 30,
    spin_up_days: int = 365,
    cache: str | Path | None = None,
    truth_folder: str | Path | None = None,
) -> Experiment:
    """Section 3.2 of the paper: find SPEEDY's two convection thresholds at every grid point.

    The truth has RH_cnv = 0.5 and starts on 1 January 1982. Stations observe u, v, T, q and pₛ every 6
    hours, with errors of 1 m/s, 1 K, 1 g/kg and 1 hPa. The filter never updates q, and updates the thresholds
    every 2 days. Each member starts from unrelated weather, with global thresholds drawn from N(10.5, 3²)
    g/kg. The scores leave out the first half of the run, or its first 31 days if that is less.

    Args:
        key: For the observations' errors and the first thresholds. The weather does not depend on it.
        boundary: From `hoopejax.io.read_speedy_boundary`.
        cycles: The length. The paper's is 1,820.
        members: The size of the ensemble.
        stations: Longitude and latitude in degrees, shape (stations, 2). One that is listed twice reports
            twice, with independent errors. The default is 416 stations, placed like radiosondes.
        pressure_levels: Observe at these pressures, in Pa, and not at the model's levels. One that is below
            the lowest level or above the top is missing.
        perfect_model: Give the members the true RH_cnv, and estimate no parameter.
        truncation: The model's.
        spin_up_days: How long before 1982 the atmosphere starts from rest.
        cache: A folder that keeps the spin-up for later calls.
        truth_folder: A folder for the truth and the observations, which then need no memory. They take
            0.7 MB a cycle at T30.
    """
    cycles, members = count(cycles, "cycles"), count(members, "members", least=2)
    nature = _make_nature(boundary, truncation, spin_up_days, cache)
    template = observation_template(
        nature.model, stations, pressure_levels, lambda: nature.model.fields(nature.start())["ps"]
    )
    error_key, member_key = jax.random.split(key)
    rows = nature.truth(template, error_key, cycles, None if truth_folder is None else Path(truth_folder))
    observations = Observations(
        rows["observed"],
        template.error_std,
        network=template.network,
        operator=template.operator,
        interval=INTERVAL,
    )
    parameters = true_parameters = None
    if not perfect_model:
        draws = np.mean(_BOX) + FIRST_SPREAD * jax.random.normal(member_key, (members, len(THRESHOLDS)))
        everywhere = np.ones(nature.model.grid.shape, draws.dtype)
        parameters = {name: draws[:, at, None, None] * everywhere for name, at in THRESHOLDS.items()}
        true_parameters = {name: rows[name] for name in THRESHOLDS}
    return Experiment(
        nature.model,
        paper_filter(perfect_model=perfect_model),
        Ensemble(nature.members(members), parameters),
        observations,
        Truth({name: rows[name] for name in ERROR_STD}, true_parameters),
        spin_up=min(cycles // 2, _LONGEST_SPIN_UP),
    )


def paper_filter(constraint: Any = None, *, perfect_model: bool = False) -> LETKF:
    """The paper's filter. It never updates q, and updates the thresholds every 2 days."""
    updates = {"q": Update(every=0)}
    if not perfect_model:
        updates |= {name: Update(CYCLES_PER_THRESHOLD_UPDATE, level=at) for name, at in THRESHOLDS.items()}
    return LETKF(GaussianTaper(1000.0, 0.1), Adaptive(), constraint, gross_error=10.0, updates=updates)


def calibrate_speedy(
    key: PRNGKeyArray,
    boundary: Boundary,
    *,
    runs: int = _PAPER_RUNS,
    cycles: int = CALIBRATION_CYCLES,
    stations: ArrayLike | None = None,
    truncation: int = 30,
    spin_up_days: int = 365,
    cache: str | Path | None = None,
    progress: Callable[[int], None] | None = None,
    weighting: Literal["variability", "instrument"] = "variability",
    **options: Any,
) -> Calibration:
    """The paper's offline step: the fixed threshold in 1 to 20 g/kg that gives the observed mean humidity.

    The surrogate learns the mean squared difference over all stations and levels (Eqs. 4b and B3). The result's
    `runs.statistics` are those differences. Each of JAX's local devices makes one run at a time if it is a CPU, and a
    batch of up to 25 otherwise.

    Args:
        key: For the observations' errors and the chains.
        runs: How many of the paper's 100 evenly spaced thresholds to run. Any number covers the range.
        cycles: The number of six-hourly values in each mean. The default is the year 1982.
        cache: A folder that also keeps each finished run. A stopped call, or one with more runs or other
            stations, then goes on from those.
        progress: Called with the number of finished runs.
        weighting: With "variability", R_o is the variance that the weather gives an annual mean. The climatology has
            the posterior's mean, and is as wide as the thresholds that single stations choose. With "instrument", R_o
            is the 1 (g/kg)² of one observation, and the climatology is the posterior's Gaussian fit.
        options: Passed to `calibrate`.
        boundary, stations, truncation, spin_up_days: As in `speedy`.
    """
    thresholds, cycles = threshold_design(runs), count(cycles, "cycles")
    check_weighting(weighting)
    nature = _make_nature(boundary, truncation, spin_up_days, cache)
    model = nature.model
    lon, lat = np.tile(_station_places(model, stations), (len(model.sigma), 1)).T
    level = np.repeat(np.log(model.sigma), len(lon) // len(model.sigma))
    network = Network(lon=lon, lat=lat, level=level)

    def run(batch: list[float] | None) -> list[np.ndarray]:
        return [nature.true_mean_humidity(cycles)] if batch is None else nature.mean_humidities(batch, cycles)

    means = []
    for batch in _on_each_device(run, [None, *_batches(thresholds)]):
        means += [interpolate(mean, model.grid, network) for mean in batch]
        if progress is not None:
            progress(len(means) - 1)
    error_key, chain_key = jax.random.split(key)
    # The error of a mean of that many observations.
    observed = means[0] + ERROR_STD["q"] / math.sqrt(cycles) * jax.random.normal(error_key, means[0].shape)
    options = {"surrogate": "mean_misfit", **options}
    if options.get("sampler", "metropolis") == "metropolis":  # The paper's totals, over four chains.
        options = {"warmup": 25_000, "samples": 100_000, **options}
    made = ClimateRuns(np.array(thresholds), np.stack(means[1:]) - observed, *_BOX)
    if weighting == "instrument":
        return calibrate(made, np.zeros(len(network)), ERROR_STD["q"] ** 2, chain_key, **options)
    return calibrate_by_variability(made, len(model.sigma), ERROR_STD["q"] ** 2 / cycles, chain_key, **options)


def check_weighting(weighting: str) -> None:
    """Refuse a weighting that `calibrate_speedy` does not know."""
    if weighting not in _WEIGHTINGS:
        raise InputError(f"{argument('weighting')} must be {' or '.join(_WEIGHTINGS)}, not {weighting!r}.")


def calibrate_by_variability(
    runs: ClimateRuns, levels: int, error_variance: float, key: PRNGKeyArray, **options: Any
) -> Calibration:
    """`calibrate` for runs that hold differences from the observed means, whose own errors have that variance."""
    differences = np.asarray(runs.statistics, float)
    if (stable := np.isfinite(differences).all(1)).sum() < 3:
        raise InputError("Fewer than 3 runs stayed finite. Check the boundary data and the truncation.")
    thresholds, differences = np.asarray(runs.parameters)[stable], differences[stable].reshape(stable.sum(), levels, -1)
    variance = chance_variance(thresholds, differences) + error_variance
    found = calibrate(runs, np.zeros(variance.size), variance.mean(), key, **options)
    mean, std = found.climatology.mean, found.climatology.std
    between = variance_between_stations(thresholds, differences, variance, float(mean))
    # No fixed threshold fits within chance, which is why HOOPE lets it vary. So that is no problem to report.
    return dataclasses.replace(found, climatology=Climatology(mean, (std**2 + between) ** 0.5), chi_square=None)


def shipped_calibration() -> dict[str, Any]:
    """The summary.json of our own `hoopejax calibrate speedy`. It records that command."""
    return json.loads(Path(__file__).with_name("speedy_climatology.json").read_bytes())


def speedy_climatology() -> Climatology:
    """Our own result of `calibrate_speedy`, for the Earth at T30, in g/kg."""
    return Climatology(**shipped_calibration()["climatology"])


def threshold_design(runs: int) -> list[float]:
    """The first of the paper's thresholds, in an order in which each halves the widest gap that is left."""
    if count(runs, "runs", least=3) > _PAPER_RUNS:
        raise InputError(f"runs is {runs}, but there are {_PAPER_RUNS} thresholds. Give at most that many.")
    chosen = [0, _PAPER_RUNS - 1]
    while len(chosen) < runs:
        chosen.append(int(np.abs(np.arange(_PAPER_RUNS)[:, None] - chosen).min(1).argmax()))
    return np.linspace(*_BOX, _PAPER_RUNS)[chosen].tolist()


def _local_devices() -> list[Any]:
    return jax.local_devices(backend=default_platform())


def _batches(thresholds: list[float]) -> list[list[float]]:
    """The runs that a device makes together."""
    size = min(_RUNS_AT_ONCE, math.ceil(len(thresholds) / len(_local_devices()))) if on_accelerator() else 1
    return [thresholds[first : first + size] for first in range(0, len(thresholds), size)]


def _on_each_device(function: Callable[[Any], Any], items: list[Any]) -> Any:
    """`map`, with one thread for each local device."""
    if (devices := len(_local_devices())) == 1:
        yield from map(function, items)
        return
    free = queue.SimpleQueue()
    for device in _local_devices():
        free.put(device)
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(item: Any) -> Any:
        device = free.get()
        try:
            with jax.default_device(device), jax.enable_x64(double):
                return function(item)
        finally:
            free.put(device)

    with concurrent.futures.ThreadPoolExecutor(devices) as pool:
        yield from pool.map(work, items)


def _make_nature(boundary: Boundary, truncation: int, spin_up_days: int, cache: str | Path | None) -> Nature:
    truncation = count(truncation, "truncation", least=5)
    model = Speedy(
        boundary,
        truncation=truncation,
        steps_per_day=usual_steps_per_day(truncation),
        physics=Physics(convection=Convection(threshold_relative_humidity=_TRUE_RELATIVE_HUMIDITY)),
    )
    return Nature(model, count(spin_up_days, "spin_up_days", least=0), None if cache is None else Path(cache))


def _station_places(model: Speedy, stations: ArrayLike | None) -> Float[np.ndarray, "stations 2"]:
    if stations is None:
        return radiosonde_stations(model.grid, model.land_fraction)
    places = np.asarray(check_range(np.asarray(stations), "stations"), float)
    if places.ndim != 2 or places.shape[1] != 2 or not len(places):
        raise InputError(f"stations has shape {places.shape}. Give a longitude and a latitude for each.")
    check_range(places[:, 1], "The stations' latitude", least=-90, most=90)
    return places


def observation_template(
    model: Speedy,
    stations: ArrayLike | None = None,
    pressure_levels: Any = None,
    surface_pressure: Callable[[], ArrayLike] = lambda: 1e5,
) -> Observations:
    """What is observed in each cycle, station by station, with no values yet.

    For localization, pressure levels become sigma levels under the usual `surface_pressure`.
    """
    grid, places = model.grid, _station_places(model, stations)
    if pressure_levels is None:
        heights = np.log(model.sigma)
    else:
        heights = np.ravel(check_range(np.asarray(pressure_levels), "pressure_levels", least=1000, most=110_000))
    variable = np.tile([*np.repeat(["u", "v", "t", "q"], len(heights)), "ps"], len(places))
    height = np.tile([*np.tile(heights, 4), np.nan], len(places))
    lon, lat = np.repeat(places, len(variable) // len(places), 0).T
    level = height
    if pressure_levels is not None:
        usual = interpolate(np.broadcast_to(surface_pressure(), grid.shape), grid, Network(lon=lon, lat=lat))
        level = np.log(height / np.asarray(usual, float)).round(3)
    network = Network(lon=lon, lat=lat, level=level, variable=variable)
    operator = None if pressure_levels is None else PressureLevels(grid, network, height)
    error_std = np.array([ERROR_STD[name] for name in variable])
    return Observations(np.zeros(len(network)), error_std, network=network, operator=operator)
