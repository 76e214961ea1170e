"""A table of weather reports in SPEEDY's terms: its fields and units, a pressure, a station and a six-hourly cycle."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, log
from ...io._dates import read_times
from ...io.observations._read import read_requested
from ...io.observations._table import COORDINATES, Request
from ...screening._fates import convert_units, duplicates, first_row, leave_out, leave_out_missing, with_fates
from ...screening._thinning import cartesian_places

UNITS = {"u": "m s-1", "v": "m s-1", "t": "K", "q": "g kg-1", "ps": "Pa"}
CYCLE = pd.Timedelta(hours=6)
ReportSource = Path | pd.DataFrame

# Without case and underscores: SPEEDY's names, then the ends of those of DART, IODA and CF.
_NAMES = {
    "u": "u|.*uwindcomponent|windeastward|eastwardwind",
    "v": "v|.*vwindcomponent|windnorthward|northwardwind",
    "t": "t|(radiosonde|aircraft|acars|dropsonde|air)?temperature",
    "q": "q|.*specifichumidity",
    "ps": "ps|stationpressure|.*surface(air)?pressure",
}
_UNSTATED_UNITS = {**UNITS, "ps": "hPa", "pressure": "hPa"}
_UNSTATED_IN_DART = {**UNITS, "q": "kg kg-1", "pressure": "Pa"}
# In SPEEDY's units. A column that lies beyond these as a whole is in other units.
_USUAL = {"t": (150, 350), "q": (0.05, 40), "ps": (40_000, 115_000), "pressure": (1100, 115_000)}
_MOIST_FROM = 60_000  # Pa. Higher up, humidity is too small to tell its units by.
_EXTRA = {"cycle": [["cycle"]], "report_type": [["report_type"]]}
_COLUMNS = "variable value error_std lon lat pressure time cycle station station_height report_type quality row"
_LONGEST_GAP = pd.Timedelta(days=10)
_ONE_STATION = 0.05  # In Earth radii: how far apart the reports of one ship in one cycle may lie.


def read_reports(source: ReportSource) -> pd.DataFrame:
    """Every row of a table of observations.

    Returns:
        The columns `variable` ("" if SPEEDY has no such field), `value` and `error_std` in SPEEDY's units, `lon`,
        `lat`, `pressure` in Pa, `time`, `cycle`, `station`, `station_height`, `report_type`, `quality`, `row`,
        `fate` and `reason`. What the table does not give is NaN. Rows that are incomplete or repeated are left out.
    """
    places = {name: COORDINATES[name] for name in ("lon", "lat", "level")}
    table = read_requested(source, None, Request(coordinates=places, level_kinds=("pressure",), extra=_EXTRA))
    for note in table.attrs["notes"]:
        log.warning(note)
    if table.empty or not {"lon", "lat"} <= set(table):
        raise InputError(f"{table.attrs['path']} holds no observation with a longitude and a latitude.")
    reports = with_fates(table).assign(variable=_field_names(table))
    _to_model_units(reports)
    _check_units(reports)
    reports["time"], reports["cycle"] = _times_and_cycles(table)
    reports["report_type"] = _report_types(table)
    reports["station"] = _stations(table, reports["cycle"])  # pyright: ignore[reportArgumentType]
    leave_out(reports, reports["variable"] == "", "skipped", "no field of the model")
    leave_out_missing(reports, "value", "error_std", "lon", "lat", "time")
    leave_out(reports, duplicates(table), "duplicate")
    reports.attrs = {}
    return reports.reindex(columns=[*_COLUMNS.split(), "fate", "reason"])


def _field_names(table: pd.DataFrame) -> pd.Categorical:
    kinds = table["variable"].cat
    plain = kinds.categories.str.casefold().str.replace("_", "")
    names = np.select([plain.str.fullmatch(pattern) for pattern in _NAMES.values()], list(_NAMES), "")
    if not any(names):
        raise InputError(
            f"{table.attrs['path']} observes {listing(kinds.categories)}, but SPEEDY's fields are {listing(UNITS)}. "
            "Rename the variables."
        )
    return pd.Categorical(names)[kinds.codes.to_numpy()]


def _texts(table: pd.DataFrame, column: str) -> pd.Series:
    return table[column] if column in table else pd.Series("", table.index, "category")  # pyright: ignore


def _to_model_units(reports: pd.DataFrame) -> None:
    """Convert the values and errors, and add `pressure`. A level that the table does not describe is a pressure too."""
    unstated = _UNSTATED_IN_DART if reports.attrs["format"] == "obs_seq" else _UNSTATED_UNITS

    def convert(rows: Any, column: str, name: str) -> None:
        refusal = f"SPEEDY's {name}. Convert the observations, or correct their units."
        convert_units(reports, rows, column, UNITS.get(name, "Pa"), lambda _: refusal, unstated=unstated[name])

    for name in UNITS:
        convert(reports["variable"] == name, "value", name)
    is_pressure = _texts(reports, "level_kind").isin(["pressure", "level"])
    convert(is_pressure, "level", "pressure")
    reports["pressure"] = reports["level"].where(is_pressure) if "level" in reports else np.nan


def _check_units(reports: pd.DataFrame) -> None:
    for name, (least, most) in _USUAL.items():
        rows = (reports["variable"] == name) & ((name != "q") | (reports["pressure"] > _MOIST_FROM))
        values = (reports["pressure"] if name == "pressure" else reports.loc[rows, "value"]).dropna()
        if len(values) and values.between(least, most).mean() < 0.1:
            place = "a heading such as 'pressure (Pa)'" if name == "pressure" else "a column 'units'"
            raise InputError(
                f"{reports.attrs['path']}: the median of {name} comes to {values.median():g} {UNITS.get(name, 'Pa')}, "
                f"which no atmosphere has. Give it in {_UNSTATED_UNITS[name]}, or state its units in {place}."
            )


def _given_cycles(table: pd.DataFrame) -> pd.Series:
    """The dates in the column `cycle`. Numbers there only count the cycles."""
    cells = _texts(table, "cycle")
    dates = read_times(cells, lambda at, why: InputError(f"{first_row(table, [at])}: cycle {cells.iloc[at]!r} {why}"))
    return pd.Series(dates if dates.dtype.kind == "M" else pd.NaT, table.index, "datetime64[us]")


def _times_and_cycles(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """A row belongs to the table's own cycle if that is at 00, 06, 12 or 18 UTC, and otherwise to the nearest."""
    given = _given_cycles(table)
    times = table["time"].fillna(given) if "time" in table and table["time"].dtype.kind == "M" else given
    if times.isna().all():  # pyright: ignore[reportGeneralTypeIssues]
        found = f"its times are such as {table['time'].iloc[0]}" if "time" in table else "it has no column 'time'"
        raise InputError(f"{table.attrs['path']} has no dates: {found}. Give each as in 1989-01-01T06:00.")
    cycles = given.where(given == given.dt.floor(CYCLE), (times + CYCLE / 2).dt.floor(CYCLE))
    distinct = cycles.dropna().drop_duplicates().sort_values()
    gaps = distinct.diff()
    if gaps.max() > _LONGEST_GAP:
        before, after = distinct.iloc[gaps.argmax() - 1], distinct.iloc[gaps.argmax()]
        odd = before if (cycles <= before).sum() < (cycles >= after).sum() else after
        raise InputError(
            f"{first_row(table, cycles == odd)}: nothing is observed between {before} and {after}. "
            "Correct the date, or run each period on its own."
        )
    return times, cycles  # pyright: ignore[reportReturnType]


def _report_types(table: pd.DataFrame) -> np.ndarray:
    """NCEP's numbers. Types with other names are unknown."""
    codes, types = pd.factorize(_texts(table, "report_type"), use_na_sentinel=False)
    numbers = np.asarray(pd.to_numeric(np.asarray(types, object), errors="coerce"), float)
    return np.where((numbers >= 100) & (numbers < 300), numbers, np.nan)[codes]


def _stations(table: pd.DataFrame, cycles: pd.Series) -> pd.Categorical:
    """Each row's station. One with no name, or with a name that many share, such as SHIP, is known by its place."""
    names = _texts(table, "station")
    groups = pd.DataFrame(cartesian_places(table).T).groupby([names, cycles], observed=True)
    reach = (groups.max() - groups.min()).max(axis=1)  # pyright: ignore
    shared = ["", *reach.index[reach > _ONE_STATION].get_level_values(0)]  # pyright: ignore
    parts = pd.DataFrame({"name": names, "lon": table["lon"] % 360, "lat": table["lat"]})
    parts.loc[~names.isin(shared), ["lon", "lat"]] = np.nan
    codes = parts.groupby(list(parts), observed=True, dropna=False, sort=False).ngroup().to_numpy()
    labels = [
        name if np.isnan(lon + lat) else f"{name} {lon:.2f}E {lat:.2f}N".strip()
        for name, lon, lat in parts.iloc[np.unique(codes, return_index=True)[1]].itertuples(index=False)
    ]
    return pd.Categorical(labels)[codes]
