"""The offline step of the paper's SPEEDY experiment, and our own result of it."""

import concurrent.futures
import dataclasses
import json
import math
import queue
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray
from scipy import special

import hoopejax as hj

from ..._arrays import count
from ..._errors import InputError, argument
from ..._xla import on_accelerator
from ...models.speedy import Boundary
from ...observations._operators import interpolate
from ...sweeps._devices import local_devices
from ._setup import ERROR_STD, THRESHOLD_RANGE, make_nature, station_places

CALIBRATION_CYCLES = 1460
PAPER_RUNS = 100
_RUNS_AT_ONCE = 25  # On an accelerator. A stopped calibration loses the batch that it was in.
Differences = Float[np.ndarray, "runs level station"]
"""Each run's annual mean, less the observed one."""


def calibrate_speedy(
    key: PRNGKeyArray,
    boundary: Boundary,
    *,
    runs: int = PAPER_RUNS,
    cycles: int = CALIBRATION_CYCLES,
    stations: ArrayLike | None = None,
    truncation: int = 30,
    spin_up_days: int = 365,
    cache: str | Path | None = None,
    progress: Callable[[int], None] | None = None,
    weighting: Literal["variability", "instrument"] = "variability",
    **options: Any,
) -> hj.Calibration:
    """The paper's offline step: the fixed threshold in 1 to 20 g/kg that gives the observed mean humidity.

    The surrogate learns the mean squared difference over all stations and levels (Eqs. 4b and B3). The result's
    `runs.statistics` are those differences. Each of JAX's local devices makes one run at a time if it is a CPU, and a
    batch of up to 25 otherwise.

    Args:
        key: For the observations' errors and the chains.
        runs: How many of the paper's 100 evenly spaced thresholds to run. Any number covers the range.
        cycles: The number of six-hourly values in each mean. The default is the year 1982.
        cache: A folder that also keeps each finished run. A stopped call, or one with more runs or other
            stations, then continues from those.
        progress: Called with the number of finished runs.
        weighting: With "variability", R_o is the variance that the weather gives an annual mean. The climatology has
            the posterior's mean, and is as wide as the thresholds that single stations choose. With "instrument", R_o
            is the 1 (g/kg)² of one observation, and the climatology is the posterior's Gaussian fit.
        options: Passed to `calibrate`.
        boundary, stations, truncation, spin_up_days: As in `speedy`.
    """
    thresholds, cycles = threshold_design(runs), count(cycles, "cycles")
    if weighting not in ("variability", "instrument"):
        raise InputError(f"{argument('weighting')} must be variability or instrument, not {weighting!r}.")
    nature = make_nature(boundary, truncation, spin_up_days, cache)
    model = nature.model
    lon, lat = np.tile(station_places(model, stations), (len(model.sigma), 1)).T
    level = np.repeat(np.log(model.sigma), len(lon) // len(model.sigma))
    network = hj.Network(lon=lon, lat=lat, level=level)

    def run(batch: list[float] | None) -> list[np.ndarray]:
        return [nature.true_mean_humidity(cycles)] if batch is None else nature.mean_humidities(batch, cycles)

    size = min(_RUNS_AT_ONCE, math.ceil(runs / len(local_devices()))) if on_accelerator() else 1
    batches = [thresholds[first : first + size] for first in range(0, runs, size)]
    means = []
    for batch in _on_each_device(run, [None, *batches]):
        means += [interpolate(mean, model.grid, network) for mean in batch]
        if progress is not None:
            progress(len(means) - 1)
    error_key, chain_key = jax.random.split(key)
    # The error of a mean of that many observations.
    observed = means[0] + ERROR_STD["q"] / math.sqrt(cycles) * jax.random.normal(error_key, means[0].shape)
    options = {"surrogate": "mean_misfit", **options}
    if options.get("sampler", "metropolis") == "metropolis":  # The paper's totals, over four chains.
        options = {"warmup": 25_000, "samples": 100_000, **options}
    made = hj.ClimateRuns(np.array(thresholds), np.stack(means[1:]) - observed, *THRESHOLD_RANGE)
    if weighting == "instrument":
        return hj.calibrate(made, np.zeros(len(network)), ERROR_STD["q"] ** 2, chain_key, **options)
    return calibrate_by_variability(made, len(model.sigma), ERROR_STD["q"] ** 2 / cycles, chain_key, **options)


def calibrate_by_variability(
    runs: hj.ClimateRuns, levels: int, error_variance: float, key: PRNGKeyArray, **options: Any
) -> hj.Calibration:
    """`calibrate` for runs that hold differences from the observed means, whose own errors have that variance."""
    differences = np.asarray(runs.statistics, float)
    stable = np.isfinite(differences).all(1)
    if stable.sum() < 3:
        raise InputError("Fewer than 3 runs stayed finite. Check the boundary data and the truncation.")
    thresholds, differences = np.asarray(runs.parameters)[stable], differences[stable].reshape(stable.sum(), levels, -1)
    variance = chance_variance(thresholds, differences) + error_variance
    found = hj.calibrate(runs, np.zeros(variance.size), variance.mean(), key, **options)
    mean, std = found.climatology.mean, found.climatology.std
    between = variance_between_stations(thresholds, differences, variance, float(mean))
    # No fixed threshold fits within chance, which is why HOOPE lets it vary. So that is no problem to report.
    return dataclasses.replace(found, climatology=hj.Climatology(mean, (std**2 + between) ** 0.5), chi_square=None)


def posterior_record(calibration: hj.Calibration) -> dict[str, Any]:
    """Enough of the offline step to draw it again, and small enough to ship."""
    runs = calibration.runs
    density, edges = np.histogram(calibration.samples, 38, (float(runs.lower), float(runs.upper)), density=True)
    order, misfits = np.argsort(runs.parameters), np.mean(np.square(runs.statistics), 1)
    parts = {"thresholds": runs.parameters[order], "misfits": misfits[order], "edges": edges, "density": density}
    return {name: np.asarray(values, float).round(5) for name, values in parts.items()}


def shipped_calibration() -> dict[str, Any]:
    """The summary.json of our own `hoopejax calibrate speedy`. It records that command."""
    return json.loads(Path(__file__).with_name("speedy_climatology.json").read_bytes())


def speedy_climatology() -> hj.Climatology:
    """Our own result of `calibrate_speedy`, for the Earth at T30, in g/kg."""
    return hj.Climatology(**shipped_calibration()["climatology"])


def threshold_design(runs: int) -> list[float]:
    """The first of the paper's thresholds, in an order in which each halves the widest gap that is left."""
    if count(runs, "runs", least=3) > PAPER_RUNS:
        raise InputError(f"runs is {runs}, but there are {PAPER_RUNS} thresholds. Give at most that many.")
    chosen = [0, PAPER_RUNS - 1]
    while len(chosen) < runs:
        chosen.append(int(np.abs(np.arange(PAPER_RUNS)[:, None] - chosen).min(1).argmax()))
    return np.linspace(*THRESHOLD_RANGE, PAPER_RUNS)[chosen].tolist()


def _on_each_device(function: Callable[[Any], Any], items: list[Any]) -> Any:
    """`map`, with one thread for each local device."""
    devices = local_devices()
    if len(devices) == 1:
        yield from map(function, items)
        return
    free = queue.SimpleQueue()
    for device in devices:
        free.put(device)
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(item: Any) -> Any:
        device = free.get()
        try:
            with jax.default_device(device), jax.enable_x64(double):
                return function(item)
        finally:
            free.put(device)

    with concurrent.futures.ThreadPoolExecutor(len(devices)) as pool:
        yield from pool.map(work, items)


def chance_variance(
    thresholds: Float[np.ndarray, " runs"], differences: Differences
) -> Float[np.ndarray, "level station"]:
    """How much an annual mean varies with the weather alone, as it does from year to year.

    Runs at neighbouring thresholds have nearly the same climate and unrelated weather. So it is the variance of each
    run about the line through its two neighbours (Gasser, Sroka and Jennen-Steinmetz 1986).
    """
    order = np.argsort(thresholds)
    x, y = thresholds[order], differences[order]
    left = ((x[2:] - x[1:-1]) / (x[2:] - x[:-2]))[:, None, None]
    return np.mean((left * y[:-2] + (1 - left) * y[2:] - y[1:-1]) ** 2 / (1 + left**2 + (1 - left) ** 2), 0)


def variance_between_stations(
    thresholds: Float[np.ndarray, " runs"],
    differences: Differences,
    variance: Float[np.ndarray, "level station"],
    centre: float,
) -> float:
    """The mean squared distance from `centre` of the thresholds that each station would choose by itself.

    A station's posterior is Eq. B3 over its own levels, with `variance` as R_o. It is flat where none matters.
    """
    shares = special.softmax(-np.mean(differences**2 / variance, 1) / 2, 0)
    return float(np.mean((thresholds - centre) ** 2 @ shares))
