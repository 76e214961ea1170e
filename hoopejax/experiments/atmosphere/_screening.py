"""From weather reports to rows of observations: which SPEEDY assimilates, which score it, and which are left out.

Nothing here looks at a forecast, so every run is scored on the same values. No withheld value bears on the fate of
one that is not withheld.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, PRNGKeyArray
from scipy.spatial import KDTree

import hoopejax as hj

from ...geometry._grid import EARTH_RADIUS_KM
from ...geometry._interpolation import stencil
from ...models.speedy._columns import INTERFACES
from ...screening._binning import TableCells, assign_cells
from ...screening._fates import is_used, leave_out, reject_poor_quality
from ...screening._surface_pressure import LAPSE_RATE, to_model_height
from ...screening._thinning import boxes, cartesian_places, superobserve
from ..convection._nature import INTERVAL

# NCEP's report types.
_RADIOSONDES = (120, 220)
_AT_THE_SURFACE = (*range(180, 200), *range(280, 300))
_DERIVED = (183, 191)  # Surface pressure from that at sea level, or from a hand-drawn map.

_WITHHOLD_EVERY = 5
_LEVELS_OF_A_SOUNDING = 3
_SAME_PRESSURE = 20.0  # Pa
_WORST_QUALITY = 2
_HUMIDITY_BELOW = 0.42  # In σ: the lowest four layers. A radiosonde's hygrometer fails in colder air.
_POSSIBLE = {"u": (-150, 150), "v": (-150, 150), "t": (170, 335), "q": (0, 35), "ps": (45_000, 110_000)}
_FROM_STANDARD = 65.0  # K: how far a temperature can be from the standard one at its pressure.
_SEA_LEVEL_PRESSURE = 101_325.0

_BUDDIES, _FEWEST_BUDDIES = 8, 5
_BUDDY_KM = 1000.0  # Where the buddies are farther off, the tolerance grows in proportion.
_BUDDY_LAYER = 0.15  # In ln p.
_BUDDY_TOLERANCE = {"u": 25.0, "v": 25.0, "t": 10.0, "q": 8.0, "ps": 1500.0}
_BUDDY_SCATTERS = 4 * 1.48  # Four standard deviations, in median absolute deviations.

# What a model of 8 levels and some hundred km cannot represent, in its units. It adds to the table's errors.
_UNREPRESENTED = {"u": 2.0, "v": 2.0, "t": 1.0, "q": 0.5, "ps": 150.0}
_CORRELATION_IN_A_BOX = 0.5


def withhold_stations(reports: pd.DataFrame, key: PRNGKeyArray) -> list[str]:
    """A random fifth of the radiosonde stations, and so also of those that report in the last cycle."""
    last = reports.loc[_is_radiosonde(reports)].groupby("station", observed=True)["cycle"].max().dropna()
    shuffled = last.iloc[np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(len(last))]
    return sorted(shuffled.sort_values(ascending=False, kind="stable").index[::_WITHHOLD_EVERY])


def _is_radiosonde(reports: pd.DataFrame) -> Any:
    """By the report's type. With none, by a station's temperatures at several pressures at one time."""
    by_type, unknown = reports["report_type"].isin(_RADIOSONDES), reports["report_type"].isna().to_numpy()
    if not unknown.any():
        return by_type
    levels = _by_report(reports["pressure"].where(reports["variable"] == "t"), reports).transform("nunique")
    return by_type | (unknown & (levels >= _LEVELS_OF_A_SOUNDING))


def _is_at_surface(reports: pd.DataFrame) -> pd.Series:
    """By the report's type. With none, by a pressure that is the report's own surface pressure, or is not given."""
    ps = reports["value"].where(reports["variable"] == "ps")
    above_ground = (_by_report(ps, reports).transform("max") - reports["pressure"]).abs()
    guessed = (above_ground < _SAME_PRESSURE) | reports["pressure"].isna()
    return reports["report_type"].isin(_AT_THE_SURFACE) | (reports["report_type"].isna() & guessed)


def _by_report(values: Any, reports: pd.DataFrame) -> Any:
    """A column, grouped by the report that each value is part of."""
    return values.groupby([reports[name] for name in ("station", "time", "lon", "lat")], observed=True)


def screen_reports(reports: pd.DataFrame, model: hj.Speedy, withheld: list[str]) -> pd.DataFrame:
    """A copy of the reports with their final fates, with surface pressure at the model's terrain, and with `level`.

    That is ln σ in the standard atmosphere. Like `pressure`, it is NaN for surface pressure.
    """
    table = reports.copy()
    is_ps, is_t, is_q = ((table["variable"] == name).to_numpy() for name in ("ps", "t", "q"))
    indices, weights, _ = stencil(model.grid, {name: table[name].fillna(0).to_numpy() for name in ("lon", "lat")})
    terrain = (np.asarray(model.orography, float).ravel()[indices] * weights).sum(0)  # pyright: ignore
    usual_ps = to_model_height(_SEA_LEVEL_PRESSURE, 0, 0, terrain, limit=np.inf)[0]
    sigma = np.where(is_ps, np.nan, table["pressure"] / usual_ps)
    standard = np.select([is_ps, is_t], [usual_ps, _standard_temperature(table["pressure"].to_numpy())])
    least, most = pd.DataFrame(_POSSIBLE).reindex(columns=table["variable"].to_numpy()).to_numpy()
    possible = table["value"].between(least, most) & ~(is_t & ((table["value"] - standard).abs() > _FROM_STANDARD))
    at_surface, held_out = _is_at_surface(table), table["station"].isin(withheld).to_numpy()

    reject_poor_quality(table, _WORST_QUALITY)
    leave_out(table, ~possible, "rejected", "impossible value")
    leave_out(table, is_ps & table["report_type"].isin(_DERIVED), "skipped", "derived, not measured")
    leave_out(table, ~is_ps & np.isnan(sigma), "unplaced", "no pressure")
    leave_out(table, ~is_ps & at_surface, "skipped", "surface wind, temperature or humidity")
    leave_out(table, (sigma < model.sigma.min()) | (sigma > model.sigma.max()), "outside", "beyond the model's levels")
    leave_out(table, is_q & (sigma < _HUMIDITY_BELOW), "skipped", "upper-level humidity")

    # Surface pressure moves through air of the station's own temperature, if it reports a sound one.
    measured = table["value"].where(is_t & at_surface & possible & ~(table["quality"] > _WORST_QUALITY))
    air = _by_report(measured, table).transform("mean") - LAPSE_RATE * (terrain - table["station_height"])
    value, error_std, height = table.loc[is_ps, ["value", "error_std", "station_height"]].to_numpy(float).T
    moved = to_model_height(value, error_std, height, terrain[is_ps], air.to_numpy()[is_ps])
    table.loc[is_ps, ["value", "error_std"]] = np.transpose(moved)
    leave_out(table, table["value"].isna(), "rejected", "station height")

    leave_out(table, _is_superseded(table), "thinned", "the station reports nearer the analysis time")
    leave_out(table, held_out & ~_is_radiosonde(table), "skipped", "withheld, but no radiosonde's")
    with np.errstate(invalid="ignore", divide="ignore"):
        table = table.assign(level=np.log(sigma), pressure=table["pressure"].mask(is_ps))
    unlike = _fails_buddy_check(table, table["value"].to_numpy() - standard, held_out)
    leave_out(table, unlike, "rejected", "unlike its neighbours")
    leave_out(table, held_out, "withheld")
    return table


def _standard_temperature(pressure: np.ndarray) -> np.ndarray:
    return (288.15 * (pressure.clip(1) / _SEA_LEVEL_PRESSURE) ** 0.19026).clip(216.65)


def _is_superseded(reports: pd.DataFrame) -> pd.Series:
    """Which used rows have a report of their station that is nearer to the analysis, or as near and earlier."""
    ahead = (reports["time"] - reports["cycle"]).dt.total_seconds()
    lateness = (ahead.abs() + 0.25 * (ahead > 0)).where(is_used(reports))
    same = [reports[name] for name in ("cycle", "station", "lon", "lat", "variable", "report_type")]
    return lateness > lateness.groupby(same, observed=True, dropna=False).transform("min")


def _fails_buddy_check(reports: pd.DataFrame, anomaly: np.ndarray, held_out: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """Which used rows lie far from the median of the nearest other places in their cycle and layer."""
    layer = np.floor(np.log(reports["pressure"].clip(lower=1)) / _BUDDY_LAYER).fillna(-1)  # pyright: ignore
    table = reports[["cycle", "variable", "lat"]].assign(
        lon=reports["lon"] % 360, layer=layer, anomaly=anomaly, held_out=held_out
    )
    fails = np.zeros(len(reports), bool)
    for _, group in table.loc[is_used(reports)].groupby(["cycle", "variable", "layer"], observed=True):
        buddies = group.loc[~group["held_out"]].groupby(["lon", "lat"], as_index=False)["anomaly"].median()
        if len(buddies) < _FEWEST_BUDDIES:
            continue
        tree = KDTree(cartesian_places(buddies).T)
        apart, nearest = tree.query(cartesian_places(group).T, min(_BUDDIES + 1, len(buddies)))
        around = np.where(apart > 1e-9, buddies["anomaly"].to_numpy()[nearest], np.nan)
        median = np.nanmedian(around, 1)
        scatter = np.nanmedian(np.abs(around - median[:, None]), 1)
        remoteness = np.maximum(1, np.median(apart, 1) * EARTH_RADIUS_KM / _BUDDY_KM)
        tolerance = np.hypot(_BUDDY_TOLERANCE[group["variable"].iloc[0]] * remoteness, _BUDDY_SCATTERS * scatter)
        fails[group.index] = np.abs(group["anomaly"].to_numpy() - median) > tolerance
    return fails


def merge_reports(reports: pd.DataFrame, model: hj.Speedy) -> pd.DataFrame:
    """One super-observation for each cycle, variable, layer of the model and box as wide as its grid's."""
    # A mean of ln p places a mean of values that are linear in it.
    table = reports[["variable", "lon", "lat", "level", "value", "error_std", "cycle"]].assign(
        vertical=np.log(reports["pressure"]), layer=np.searchsorted(INTERFACES, np.exp(reports["level"]))
    )
    spacing = 2 * np.pi * EARTH_RADIUS_KM / len(model.longitudes)
    merged, _ = superobserve(table, boxes(table, spacing, by=("cycle", "layer")), _CORRELATION_IN_A_BOX)
    return merged.assign(
        pressure=np.exp(merged["vertical"]),
        error_std=np.hypot(merged["error_std"], merged["variable"].map(_UNREPRESENTED).astype(float)),  # pyright: ignore
    )


def as_rows(table: pd.DataFrame, dates: pd.DatetimeIndex, model: hj.Speedy) -> tuple[hj.Observations, TableCells]:
    """A row of observations for each date, and the cell in which each of the table's rows lies."""
    cells = assign_cells(table, dates.get_indexer(pd.Index(table["cycle"])), len(dates), ["variable"])
    places = {name: cells.by_cycle(table[name], cells.heads[name]) for name in ("lon", "lat", "level")}
    network = hj.MovingNetwork(**places, variable=cells.heads["variable"].tolist())
    observations = hj.Observations(
        cells.by_cycle(table["value"], np.nan),
        cells.by_cycle(table["error_std"], 1),
        network=network,
        operator=hj.PressureLevels(model.grid, network, cells.by_cycle(table["pressure"], cells.heads["pressure"])),
        interval=INTERVAL,
    )
    return observations, cells
