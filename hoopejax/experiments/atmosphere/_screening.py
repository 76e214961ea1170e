"""Which weather reports SPEEDY assimilates, which it is scored on, and why the rest are left out.

Nothing here looks at a forecast, so every run is scored on the same values. No withheld value bears on the fate of
one that is not withheld.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy.spatial import KDTree

from ...geometry._grid import EARTH_RADIUS_KM, positions
from ...geometry._interpolation import stencil
from ...models.speedy import Speedy
from ...screening._surface_pressure import LAPSE_RATE, to_model_height

ASSIMILATED, SCORED = "assimilated", "withheld and scored"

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


def withhold_stations(reports: pd.DataFrame, key: PRNGKeyArray) -> list[str]:
    """A random fifth of the radiosonde stations, and so also of those that report in the last cycle."""
    last = reports.loc[_is_radiosonde(reports)].groupby("station", observed=True)["cycle"].max().dropna()
    shuffled = last.iloc[np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(len(last))]
    return sorted(shuffled.sort_values(ascending=False, kind="stable").index[::_WITHHOLD_EVERY])


def _is_radiosonde(reports: pd.DataFrame) -> pd.Series:
    """By the report's type. With none, by a station's temperatures at several pressures at one time."""
    unknown = reports["report_type"].isna()
    if not unknown.any():  # pyright: ignore[reportGeneralTypeIssues]
        return reports["report_type"].isin(_RADIOSONDES)  # pyright: ignore[reportReturnType]
    levels = reports["pressure"].where(reports["variable"] == "t")
    counts = _by_report(levels, reports)  # pyright: ignore[reportArgumentType]
    return reports["report_type"].isin(_RADIOSONDES) | (
        unknown & (counts.transform("nunique") >= _LEVELS_OF_A_SOUNDING)
    )


def _is_at_surface(reports: pd.DataFrame) -> pd.Series:
    """By the report's type. With none, by a pressure that is the report's own surface pressure, or is not given."""
    ps = reports["value"].where(reports["variable"] == "ps")
    above_ground = (_by_report(ps, reports).transform("max") - reports["pressure"]).abs()  # pyright: ignore
    guessed = (above_ground < _SAME_PRESSURE) | reports["pressure"].isna()
    return reports["report_type"].isin(_AT_THE_SURFACE) | (reports["report_type"].isna() & guessed)


def _by_report(values: pd.Series, reports: pd.DataFrame) -> Any:
    return values.groupby([reports[name] for name in ("station", "time", "lon", "lat")], observed=True)


def screen(reports: pd.DataFrame, model: Speedy, withheld: list[str]) -> pd.DataFrame:
    """The reports with their `fate`, with surface pressure at the model's terrain, and with `level`.

    That is ln σ in the standard atmosphere. Like `pressure`, it is NaN for surface pressure.
    """
    is_ps = (reports["variable"] == "ps").to_numpy()
    places = {name: reports[name].fillna(0).to_numpy() for name in ("lon", "lat")}
    indices, weights, _ = stencil(model.grid, places)
    terrain = (np.asarray(model.orography, float).ravel()[indices] * weights).sum(0)  # pyright: ignore
    usual_ps = to_model_height(_SEA_LEVEL_PRESSURE, 0, 0, terrain, limit=np.inf)[0]
    sigma = np.where(is_ps, np.nan, reports["pressure"] / usual_ps)
    kind, held_out = reports["report_type"], reports["station"].isin(withheld).to_numpy()
    least, most = (reports["variable"].map({k: v[end] for k, v in _POSSIBLE.items()}).astype(float) for end in (0, 1))  # pyright: ignore
    is_t = reports["variable"] == "t"
    standard = np.select([is_ps, is_t], [usual_ps, _standard_temperature(reports["pressure"])])  # pyright: ignore
    absurd = is_t & ((reports["value"] - standard).abs() > _FROM_STANDARD)
    possible = (reports["value"].between(least, most) & ~absurd).to_numpy()
    sound = possible & ~(reports["quality"] > _WORST_QUALITY).to_numpy()
    at_surface = _is_at_surface(reports).to_numpy()
    value, error_std = _at_terrain(reports, is_ps, sound & at_surface, terrain)

    fates, codes = [ASSIMILATED], np.zeros(len(reports), np.int8)

    def leave_out(fate: str, rows: Any) -> None:
        codes[(codes == 0) & np.asarray(rows)] = len(fates)
        fates.append(fate)

    leave_out("no field of the model", reports["variable"] == "")
    leave_out("missing", reports[["value", "error_std", "lon", "lat", "time"]].isna().any(axis=1))
    leave_out("duplicate", reports["repeated"])
    leave_out("poor quality mark", reports["quality"] > _WORST_QUALITY)
    leave_out("impossible value", ~possible)
    leave_out("derived, not measured", is_ps & kind.isin(_DERIVED))
    leave_out("no pressure", ~is_ps & np.isnan(sigma))
    leave_out("surface wind, temperature or humidity", ~is_ps & at_surface)
    leave_out("beyond the model's levels", (sigma < model.sigma.min()) | (sigma > model.sigma.max()))
    leave_out("upper-level humidity", (reports["variable"] == "q") & (sigma < _HUMIDITY_BELOW))
    leave_out("no height near the model's terrain", np.isnan(value))
    leave_out("the station reports nearer the analysis time", _is_superseded(reports, codes == 0))
    leave_out("withheld, but no radiosonde's", held_out & ~_is_radiosonde(reports))
    with np.errstate(invalid="ignore", divide="ignore"):
        reports = reports.assign(
            value=value, error_std=error_std, level=np.log(sigma), pressure=reports["pressure"].mask(is_ps)
        )
    leave_out("unlike its neighbours", _fails_buddy_check(reports, value - standard, codes == 0, held_out, model))
    leave_out(SCORED, held_out)
    return reports.assign(fate=pd.Categorical.from_codes(codes, pd.Index(fates)))


def _standard_temperature(pressure: pd.Series) -> pd.Series:
    return (288.15 * (pressure.clip(lower=1) / _SEA_LEVEL_PRESSURE) ** 0.19026).clip(lower=216.65)


def _at_terrain(
    reports: pd.DataFrame, is_ps: np.ndarray, sound_at_surface: np.ndarray, terrain: np.ndarray
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The values and errors, with surface pressure moved through air of the station's temperature if it gives one."""
    value, error_std, height = (
        reports[name].to_numpy(float, copy=True) for name in ("value", "error_std", "station_height")
    )
    measured = reports["value"].where(sound_at_surface & (reports["variable"] == "t"))
    temperature = _by_report(measured, reports).transform("mean").to_numpy() - LAPSE_RATE * (terrain - height)  # pyright: ignore
    for rows, air in ((is_ps & np.isnan(temperature), None), (is_ps & ~np.isnan(temperature), temperature)):
        given = (value[rows], error_std[rows], height[rows], terrain[rows], None if air is None else air[rows])
        value[rows], error_std[rows] = to_model_height(*given)
    return value, error_std


def _is_superseded(reports: pd.DataFrame, rows: np.ndarray) -> pd.Series:
    """Which of the rows are not of their station's report that is nearest to the analysis, or first of two such."""
    ahead = (reports["time"] - reports["cycle"]).dt.total_seconds()
    lateness = (ahead.abs() + 0.25 * (ahead > 0)).where(rows)
    same = [reports[name] for name in ("cycle", "station", "lon", "lat", "variable", "report_type")]
    return lateness > lateness.groupby(same, observed=True, dropna=False).transform("min")


def _fails_buddy_check(
    reports: pd.DataFrame, anomaly: np.ndarray, rows: np.ndarray, held_out: np.ndarray, model: Speedy
) -> Bool[np.ndarray, " rows"]:
    """Which of the rows lie far from the median of the nearest other places in their cycle and layer."""
    layer = np.floor(np.log(reports["pressure"].clip(lower=1)) / _BUDDY_LAYER).fillna(-1)  # pyright: ignore
    table = reports[["cycle", "variable", "lat"]].assign(
        lon=reports["lon"] % 360, layer=layer, anomaly=anomaly, held_out=held_out
    )
    fails = np.zeros(len(reports), bool)
    for (_, name, _), group in table.loc[rows].groupby(["cycle", "variable", "layer"], observed=True):  # pyright: ignore
        buddies = group.loc[~group["held_out"]].groupby(["lon", "lat"], as_index=False)["anomaly"].median()
        if len(buddies) < _FEWEST_BUDDIES:
            continue
        there, here = (
            np.asarray(positions(model.grid, {axis: part[axis].to_numpy() for axis in ("lon", "lat")})).T
            for part in (buddies, group)
        )
        apart, nearest = KDTree(there).query(here, min(_BUDDIES + 1, len(buddies)))
        around = np.where(apart > 1e-9, buddies["anomaly"].to_numpy()[nearest], np.nan)
        median = np.nanmedian(around, 1)
        scatter = np.nanmedian(np.abs(around - median[:, None]), 1)
        remoteness = np.maximum(1, np.median(apart, 1) * EARTH_RADIUS_KM / _BUDDY_KM)
        tolerance = np.hypot(_BUDDY_TOLERANCE[name] * remoteness, _BUDDY_SCATTERS * scatter)
        fails[group.index] = np.abs(group["anomaly"].to_numpy() - median) > tolerance
    return fails
