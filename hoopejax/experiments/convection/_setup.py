"""The paper's SPEEDY experiment (section 3.2), and HOOPE's first thresholds and inflation, on which it is silent."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

import hoopejax as hj

from ..._arrays import check_range, count
from ..._errors import InputError
from ...geometry._grid import point_coordinates, point_positions
from ...models._model import grid_of
from ...models.speedy import Boundary, Convection, Physics
from ...models.speedy._speedy import usual_steps_per_day
from ...observations._operators import interpolate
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
_RADIUS_KM = 1000.0
_USUAL_STATIONS = 416
_AT_SEA = 0.08  # The density of islands and ships, against that of stations on land.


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
) -> hj.Experiment:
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
    model = nature.model
    template = observation_template(model, stations, pressure_levels, lambda: model.fields(nature.start)["ps"])
    error_key, member_key = jax.random.split(key)
    rows = nature.truth(template, error_key, cycles, truth_folder)
    observations = hj.Observations(
        rows["observed"],
        template.error_std,
        network=template.network,
        operator=template.operator,
        interval=INTERVAL,
    )
    parameters = true_parameters = None
    if not perfect_model:
        draws = np.mean(THRESHOLD_RANGE) + FIRST_SPREAD * jax.random.normal(member_key, (members, len(THRESHOLDS)))
        everywhere = np.ones(model.grid.shape, draws.dtype)
        parameters = {name: draws[:, at, None, None] * everywhere for name, at in THRESHOLDS.items()}
        true_parameters = {name: rows[name] for name in THRESHOLDS}
    letkf, ensemble = paper_filter(perfect_model=perfect_model), hj.Ensemble(nature.members(members), parameters)
    truth = hj.Truth({name: rows[name] for name in ERROR_STD}, true_parameters)
    return hj.Experiment(model, letkf, ensemble, observations, truth, spin_up=min(cycles // 2, _LONGEST_SPIN_UP))


def paper_filter(constraint: Any = None, *, perfect_model: bool = False) -> hj.LETKF:
    """The paper's filter. It never updates q, and updates the thresholds every 2 days."""
    updates = {"q": hj.Update(every=0)}
    if not perfect_model:
        updates |= {name: hj.Update(CYCLES_PER_THRESHOLD_UPDATE, level=at) for name, at in THRESHOLDS.items()}
    inflation = hj.Adaptive(parameter_rule="miyoshi")
    return hj.LETKF(hj.GaussianTaper(_RADIUS_KM, 0.1), inflation, constraint, gross_error=10.0, updates=updates)


def make_speedy(boundary: Boundary, truncation: int, rh_cnv: float | None = None) -> hj.Speedy:
    """The model with a time step that suits its truncation, and with SPEEDY's own RH_cnv unless one is given."""
    physics = Physics() if rh_cnv is None else Physics(convection=Convection(threshold_relative_humidity=rh_cnv))
    return hj.Speedy(boundary, truncation=truncation, steps_per_day=usual_steps_per_day(truncation), physics=physics)


def make_nature(boundary: Boundary, truncation: int, spin_up_days: int, cache: str | Path | None) -> Nature:
    """The model with the true RH_cnv, and its free runs."""
    model = make_speedy(boundary, count(truncation, "truncation", least=5), _TRUE_RELATIVE_HUMIDITY)
    return Nature(model, count(spin_up_days, "spin_up_days", least=0), cache)


def radiosonde_stations(grid: hj.Grid, land_fraction: ArrayLike) -> Float[np.ndarray, "stations 2"]:
    """The longitudes and latitudes of 416 grid points, or of a quarter of a smaller grid's.

    They are dense on northern mid-latitude land, sparser on other land, and few at sea and in the Antarctic.
    Each is the point that is farthest from those before it, in units of the local spacing. Nothing is random.
    """
    lat, lon = point_coordinates(grid).values()
    by_latitude = np.where(lat < -60, 0.2, 1 + 3 * np.exp(-(((lat - 45) / 18) ** 2)))
    density = np.where(np.ravel(land_fraction) > 0.3, 1, _AT_SEA) * by_latitude
    points = point_positions(grid)
    squared_gap, chosen = np.full(len(lat), 4.0), []
    for _ in range(min(_USUAL_STATIONS, len(lat) // 4)):
        # Rounded, so that every machine breaks ties alike.
        chosen.append(int((squared_gap * density).round(9).argmax()))
        squared_gap = np.minimum(squared_gap, ((points - points[:, chosen[-1], None]) ** 2).sum(0))
    return np.stack([lon, lat], 1)[sorted(chosen)]


def station_places(model: hj.Speedy, stations: ArrayLike | None) -> Float[np.ndarray, "stations 2"]:
    """Longitudes and latitudes: the user's, checked, or the usual ones."""
    if stations is None:
        return radiosonde_stations(model.grid, model.land_fraction)
    places = np.asarray(check_range(np.asarray(stations), "stations"), float)
    if places.ndim != 2 or places.shape[1] != 2 or not len(places):
        raise InputError(f"stations has shape {places.shape}. Give a longitude and a latitude for each.")
    check_range(places[:, 1], "The stations' latitude", least=-90, most=90)
    return places


def observation_template(
    model: hj.Speedy,
    stations: ArrayLike | None = None,
    pressure_levels: Any = None,
    surface_pressure: Callable[[], ArrayLike] = lambda: 1e5,
) -> hj.Observations:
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
        usual = interpolate(np.broadcast_to(surface_pressure(), grid.shape), grid, hj.Network(lon=lon, lat=lat))
        level = np.log(height / np.asarray(usual, float)).round(3)
    network = hj.Network(lon=lon, lat=lat, level=level, variable=variable)
    operator = None if pressure_levels is None else hj.PressureLevels(grid, network, height)
    error_std = np.array([ERROR_STD[name] for name in variable])
    return hj.Observations(np.zeros(len(network)), error_std, network=network, operator=operator)


def speedy_hoope(key: PRNGKeyArray, twin: hj.Experiment, constraint: hj.PSO | hj.RTC) -> hj.Experiment:
    """The experiment that `hoopejax run speedy` runs for PSO or RTC, with or without a climatology that learns.

    It has `Adaptive()` in place of the paper's inflation, under which the thresholds' spread collapses. Its first
    thresholds are draws from the climatology. Unless that has a correlation length, they are correlated over the
    distance at which the taper ends, so that the taper alone decides how far an observation reaches.

    Args:
        key: For those draws. It may be the one that `speedy` was given.
        twin: From `speedy`.
        constraint: With a climatology in g/kg.
    """
    parameters, grid = twin.ensemble.parameters, grid_of(twin.model)
    if grid is None or not isinstance(parameters, dict) or set(parameters) != set(THRESHOLDS):
        raise InputError("twin has no thresholds to estimate. Give an experiment from speedy, without perfect_model.")
    if not isinstance(constraint, hj.PSO | hj.RTC):
        raise InputError(f"constraint must be PSO(climatology) or RTC(climatology), not {type(constraint).__name__}.")
    climatology = constraint.climatology
    if climatology.correlation_length is None:
        climatology = dataclasses.replace(climatology, correlation_length=hj.GaussianTaper.support * _RADIUS_KM)
    own_key, like = jax.random.split(key, 3)[2], {name: field[0] for name, field in parameters.items()}
    first = climatology.sample(own_key, twin.ensemble.size, like, grid=grid)  # `speedy` takes the first two keys.
    letkf = dataclasses.replace(twin.letkf, inflation=hj.Adaptive(), constraint=constraint)
    return dataclasses.replace(twin, letkf=letkf, ensemble=hj.Ensemble(twin.ensemble.state, first))


def with_hoopes_patterns(key: PRNGKeyArray, twin: hj.Experiment) -> hj.Experiment:
    """The first thresholds keep their mean and spread, but take HOOPE's smooth patterns, as a fair control needs."""

    def reshape(own: Array, smooth: Array) -> Array:
        return own.mean(0) + own.std(0) * (smooth - smooth.mean(0)) / smooth.std(0)

    patterns = speedy_hoope(key, twin, hj.RTC(hj.Climatology(0.0, 1.0))).ensemble.parameters
    first = jax.tree.map(reshape, twin.ensemble.parameters, patterns)
    return dataclasses.replace(twin, ensemble=hj.Ensemble(twin.ensemble.state, first))
