"""The table that every observation reader returns, and the checks that they share."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..._errors import InputError
from .._numbers import mask_codes
from .._table import TIME_HEADINGS, Headings
from .._units import conversion, unit
from ._levels import LEVEL_COLUMNS, generic_level_headings, merge_levels, wanted_levels

COORDINATES: dict[str, Headings] = {
    "lon": [["lon", "longitude"], ["long", "lng", "lon_deg", "longitude_deg"]],
    "lat": [["lat", "latitude"], ["lat_deg", "latitude_deg"]],
    "x": [["x"]],
    "y": [["y"]],
    "level": [["level", "lev"], ["z", "vertical", "plev", "pressure", "depth", "height", "altitude"]],
}
MEASUREMENTS: dict[str, Headings] = {
    "variable": [["variable"], ["var", "variable_name", "kind"], ["type", "obs_type"]],
    "value": [["value"], ["observation", "obs_value", "obs"]],
    "error_std": [["error_std"], ["error_sd", "error_stdev", "std_error", "obs_error_std", "std"]],
    "error_variance": [["error_variance"], ["error_var", "obs_err_var"]],
    "units": [["units", "unit"]],
    **TIME_HEADINGS,
    "level_kind": [["level_kind"]],
    **{name: [[name]] for name in ("x_units", "y_units", "level_units")},
}
# A file is of use without these. A fault in one is only a note, unless the numbers depend on it.
DETAILS: dict[str, Headings] = {
    "quality": [["quality_mark", "quality_marker", "preqc"]],
    "station": [["station", "station_id"]],
    "station_height": [["station_height", "station_elevation", "station_altitude"], ["elevation"], ["altitude"]],
}
NUMERIC = (*COORDINATES, *LEVEL_COLUMNS, "z", "value", "error_std", "error_variance")
TEXTS = ("variable", "units", "x_units", "y_units", "level_units", "level_kind")
_ORDER = (
    "variable lon lat x y level value error_std time units x_units y_units level_units quality level_kind station "
    "station_height"
)
_COMPASS = re.compile(r"[ensw]|east|north|south|west", re.IGNORECASE)
_SQUARE = re.compile(r"(\w+?|\(.+\))(?:\^2|\*\*2|2|²)")


@dataclasses.dataclass(frozen=True)
class Request:
    """How to read a file of observations.

    Attributes:
        encoding, decimal, date_order, missing_values: As for `read_observations`.
        coordinates: The headings of the coordinates that are wanted. Default: all that are usual.
        needs_time: Whether times that cannot be read are an error. If not, they are left out with a note.
        needs_height: The same for the stations' heights.
        level_kinds: Which vertical coordinate counts where a row has several. If empty, none of them is read.
        calendar: The calendar of dates that are given as text.
        extra: The headings of further columns of a text table, which are read as text.
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_values: Sequence[float] = ()
    coordinates: Mapping[str, Headings] | None = None
    needs_time: bool = True
    level_kinds: Sequence[str] = ("pressure", "depth", "height")
    calendar: str = "standard"
    extra: Mapping[str, Headings] = dataclasses.field(default_factory=dict)
    needs_height: bool = False

    def _needs(self, column: str) -> bool:
        return {"time": self.needs_time, "station": False, "station_height": self.needs_height}.get(column, True)

    def level_order(self) -> list[str]:
        """The columns that can give a row its level, the preferred one first."""
        return wanted_levels((self.coordinates or COORDINATES).get("level", ()), self.level_kinds)

    def columns(self) -> dict[str, Headings]:
        """The headings of every column that is wanted."""
        places = dict(COORDINATES if self.coordinates is None else self.coordinates)
        if "level" in places and self.level_kinds:
            places |= generic_level_headings(places["level"]) | {name: [names] for name, names in LEVEL_COLUMNS.items()}
        return {**places, **MEASUREMENTS, **DETAILS, **self.extra}

    def choose(self, found: Mapping[str, Any]) -> dict[str, Any]:
        """Of the columns that a file has, each with its candidates, those that are to be read."""
        levels = [name for name in self.level_order() if name in found]
        of_a_kind = [name for name in levels if name in LEVEL_COLUMNS]
        kept = of_a_kind if levels[:1] == of_a_kind[:1] else levels[:1]
        return {
            name: candidates
            for name, candidates in found.items()
            if (name in kept or name not in levels)
            and (name not in DETAILS or self._needs(name) or len(candidates) == 1)
        }

    def read_columns(self, readers: Mapping[str, Callable[[], Any]]) -> tuple[dict[str, Any], list[str]]:
        """What the readers give, and a note for each column that fails but is not needed."""
        columns, notes = {}, []
        for name, read in readers.items():
            try:
                columns[name] = read()
            except InputError as error:
                if self._needs(name):
                    raise
                subject = "The times were" if name == "time" else f"The column {name!r} was"
                notes.append(f"{subject} not read. {error}")
        return columns, notes

    def required(self) -> list[Sequence[str]]:
        """Groups of columns, of which a table must have one each."""
        places = [[name] for name in self.coordinates or () if name != "level"]
        return [["variable"], *places, ["value"], ["error_std", "error_variance"]]


def where(table: pd.DataFrame, index: int) -> str:
    """The file and the row of an observation, by its position in the table."""
    return f"{table.attrs['path']}, {table.attrs['row_name']} {table['row'].iloc[index]}"


def refuse(table: pd.DataFrame, bad: Any, problem: str, column: str | None = None) -> None:
    """Raise an `InputError` for the first row where `bad` holds, quoting its `column`."""
    bad = np.asarray(bad)
    if bad.any():
        index = int(bad.argmax())
        subject = f"{column} {table[column].iloc[index]:g} " if column else ""
        others = f" ({bad.sum():,} rows are like this.)" if bad.sum() > 1 else ""
        raise InputError(f"{where(table, index)}: {subject}{problem}{others}")


def observation_table(
    path: Path,
    columns: Mapping[str, Any],
    rows: Int[np.ndarray, " rows"],
    request: Request,
    *,
    row_name: str,
    units: Mapping[str, str] | None = None,
    notes: Sequence[str] = (),
) -> pd.DataFrame:
    """Check what a reader found, and give it the form that `read_observations` describes.

    Args:
        path: The file.
        columns: The arrays by name. `error_variance` may stand for `error_std`.
        rows: Where each observation is in the file.
        request: How the file was to be read.
        row_name: What messages call a row.
        units: The units of whole columns.
        notes: What the user should hear about the file.
    """
    table = pd.DataFrame({**columns, "row": rows}, copy=False)
    table.attrs = {"path": str(path), "row_name": row_name, "notes": list(notes)}
    units = dict(units or {})
    for name in table.columns.intersection([*NUMERIC, "station_height"]) if len(request.missing_values) else ():
        table[name] = mask_codes(table[name].to_numpy(), request.missing_values)
    for name in table.columns.intersection(NUMERIC):
        refuse(table, np.isinf(table[name]), "is not finite. Correct it, or leave it empty.", name)
    given = table["value"].notna().to_numpy()
    refuse(table, given & (table["variable"] == ""), "the variable is empty. Name what was observed.")
    merge_levels(table, units, request.level_order(), request.level_kinds)
    for name, label in (("value", "units"), ("x", "x_units"), ("y", "y_units"), ("level", "level_units")):
        if name in table and label not in table and units.get(name):
            table[label] = pd.Categorical.from_codes(np.zeros(len(table), np.int8), pd.Index([units[name]]))
    table["error_std"] = _standard_errors(table, units, given)
    for name in table.columns.intersection(["lon", "lat"]):
        if (scale := degrees_per_unit(path, name, units.get(name, ""))) != 1:
            table[name] = table[name] * scale
    check_degrees(table, given)
    if "station_height" in table:
        scale, _ = conversion(units.get("station_height", ""), "m") or (np.nan, 0)
        if np.isnan(scale) and request.needs_height:
            raise InputError(f"{path}: station_height is in {units['station_height']!r}. Give it in 'm'.")
        table["station_height"] = table["station_height"] * scale
    table["variable"] = table["variable"].astype("category")
    return table.loc[:, [*(name for name in (*_ORDER.split(), *request.extra) if name in table), "row"]]


def _standard_errors(table: pd.DataFrame, units: Mapping[str, str], given: np.ndarray) -> np.ndarray:
    """The errors as standard deviations in the units of the values. One of zero is taken as missing."""
    column = "error_std" if "error_std" in table else "error_variance"
    errors, source = table[column].to_numpy(), units.get(column, "")
    problem = "is not above zero. Give the observation's error, or remove the observation."
    refuse(table, given & (errors < 0), problem, column)
    if (zero := given & (errors == 0)).any():
        refuse(table, zero & ~(given & (errors > 0)).any(), problem, column)
        note = f"{where(table, int(zero.argmax()))}: {column} is zero, so the observation is left out"
        table.attrs["notes"].append(f"{note} ({zero.sum():,} in all).")
    errors = np.where(errors > 0, errors, np.nan)
    if column == "error_variance":
        square = _SQUARE.fullmatch(source)
        errors, source = np.sqrt(errors), square[1].strip("()") if square else ""
    if not source or "units" not in table:
        return errors
    codes, targets = pd.factorize(table["units"])
    scales = []
    for target in targets:
        if (change := conversion(source, target)) is None:
            raise InputError(f"{table.attrs['path']}: {column} is in {units[column]!r}. Give it in {target!r}.")
        scales.append(change[0])
    return errors * np.array(scales)[codes]


def degrees_per_unit(path: Path, column: str, units: str) -> float:
    """The factor to degrees east or north. Text that is no known unit, such as "WGS84", is passed over."""
    known = unit(f"degrees_{units}" if _COMPASS.fullmatch(units) else units)
    if known and known.quantity in ("length", "pressure", "temperature", "speed", "ratio"):
        raise InputError(f"{path}: {column} is in {units!r}. Give it in 'degrees'.")
    return known.scale if known and known.quantity == "angle" else 1.0


def join_tables(tables: Sequence[pd.DataFrame], row_name: str) -> pd.DataFrame:
    """The tables of one file's variables as one."""
    table = pd.concat(tables, ignore_index=True)
    for name in table.columns.intersection([*TEXTS, "station"]):
        table[name] = table[name].astype(object).fillna("none" if name == "level_kind" else "").astype("category")
    notes = list(dict.fromkeys(note for part in tables for note in part.attrs["notes"]))
    table.attrs = {"path": tables[0].attrs["path"], "row_name": row_name, "notes": notes}
    return table


def check_degrees(table: pd.DataFrame, rows: Any = True) -> None:
    """Refuse longitudes and latitudes that are not on Earth, and clip a latitude that was rounded past a pole."""
    if "lon" in table:
        refuse(table, rows & (table["lon"].abs() > 360.001), "is not within ±360. Give degrees east.", "lon")
    if "lat" in table:
        problem = "is not within ±90. Give degrees north; are longitude and latitude swapped?"
        refuse(table, rows & (table["lat"].abs() > 90.001), problem, "lat")
        table["lat"] = table["lat"].to_numpy().clip(-90, 90)
