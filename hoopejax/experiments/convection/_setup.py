"""The paper's SPEEDY experiment (section 3.2)."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._arrays import check_range, count
from ..._errors import InputError
from ...analysis._ensemble import Ensemble
from ...analysis._groups import Update
from ...analysis._inflation import Adaptive
from ...analysis._letkf import LETKF
from ...analysis._localization import GaussianTaper
from ...cycle._experiment import Experiment
from ...cycle._scores import Truth
from ...models.speedy import Boundary, Convection, Physics, Speedy
from ...models.speedy._speedy import usual_steps_per_day
from ...observations._network import Network
from ...observations._observations import Observations
from ...observations._operators import PressureLevels, interpolate
from ...observations._radiosondes import radiosonde_stations
from ...storage._stored_runs import Store
from ._nature import CYCLES_PER_DAY, INTERVAL, Nature

PUBLISHED_CYCLES = 1820  # January 1982 to March 1983.
ERROR_STD = {"u": 1.0, "v": 1.0, "t": 1.0, "q": 1.0, "ps": 100.0}
THRESHOLDS = {"qthr1": -1, "qthr2": -2}  # With their levels.
CYCLES_PER_THRESHOLD_UPDATE = 8
FIRST_SPREAD = 3.0
_TRUE_RELATIVE_HUMIDITY = 0.5
THRESHOLD_RANGE = (1.0, 20.0)  # g/kg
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
    truth_folder: Store = None,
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
    nature = make_nature(boundary, truncation, spin_up_days, cache)
    template = observation_template(
        nature.model, stations, pressure_levels, lambda: nature.model.fields(nature.start())["ps"]
    )
    error_key, member_key = jax.random.split(key)
    rows = nature.truth(template, error_key, cycles, truth_folder)
    observations = Observations(
        rows["observed"],
        template.error_std,
        network=template.network,
        operator=template.operator,
        interval=INTERVAL,
    )
    parameters = true_parameters = None
    if not perfect_model:
        draws = np.mean(THRESHOLD_RANGE) + FIRST_SPREAD * jax.random.normal(member_key, (members, len(THRESHOLDS)))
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


def make_nature(boundary: Boundary, truncation: int, spin_up_days: int, cache: str | Path | None) -> Nature:
    """The model with the true RH_cnv, and its free runs."""
    truncation = count(truncation, "truncation", least=5)
    model = Speedy(
        boundary,
        truncation=truncation,
        steps_per_day=usual_steps_per_day(truncation),
        physics=Physics(convection=Convection(threshold_relative_humidity=_TRUE_RELATIVE_HUMIDITY)),
    )
    return Nature(model, count(spin_up_days, "spin_up_days", least=0), cache)


def station_places(model: Speedy, stations: ArrayLike | None) -> Float[np.ndarray, "stations 2"]:
    """Longitudes and latitudes: the user's, checked, or the usual ones."""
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
    grid, places = model.grid, station_places(model, stations)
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
