"""The table that every observation reader returns, and the checks that they share."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..._errors import InputError
from .._table import Headings
from .._units import conversion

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
    "time": [["time"], ["datetime", "timestamp", "valid_time", "time_utc"]],
    "date": [["date"]],
}
_ORDER = "variable lon lat x y level value error_std time units x_units y_units level_units quality"
_SQUARE = re.compile(r"(\w+?|\(.+\))(?:\^2|\*\*2|2|²)")


@dataclasses.dataclass(frozen=True)
class Request:
    """How to read a file of observations.

    Attributes:
        encoding, decimal, date_order, missing_values: As for `read_observations`.
        coordinates: The headings of the coordinates that are wanted. Default: all that are usual.
        variables: The names that the file is expected to hold.
        needs_time: Whether times that cannot be read are an error. If not, they are left out with a note.
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_values: Sequence[float] = ()
    coordinates: Mapping[str, Headings] | None = None
    variables: Collection[str] = ()
    needs_time: bool = True

    def columns(self) -> dict[str, Headings]:
        """The headings of every column that is wanted."""
        return {**(COORDINATES if self.coordinates is None else self.coordinates), **MEASUREMENTS}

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
    table = pd.DataFrame({**columns, "row": rows})
    table.attrs = {"path": str(path), "row_name": row_name, "notes": list(notes)}
    units = units or {}
    error = "error_std" if "error_std" in table else "error_variance"
    for name in table.columns.intersection([*COORDINATES, "value", error]):
        values = table[name].to_numpy(np.float64)
        codes = np.array(request.missing_values, np.float64)
        table[name] = np.where(np.isin(values, [*codes, *codes.astype(np.float32)]), np.nan, values)
        refuse(table, np.isinf(table[name]), "is not finite. Correct it, or leave it empty.", name)
    given = table["value"].notna()
    refuse(table, given & (table["variable"] == ""), "the variable is empty. Name what was observed.")
    problem = "is not above zero. Give the observation's error, or remove the observation."
    refuse(table, given & (table[error] <= 0), problem, error)
    positive = table[error].where(table[error] > 0)
    if error == "error_variance":
        square = _SQUARE.fullmatch(units.get(error, ""))
        positive, units = np.sqrt(positive), {**units, "error_std": square[1].strip("()") if square else ""}
    table["error_std"] = positive * _conversion(path, units, "error_std", units.get("value", ""))
    for name in table.columns.intersection(["lon", "lat"]):
        table[name] *= _conversion(path, units, name, "degrees")
    check_degrees(table, given)
    for name, label in (("value", "units"), ("x", "x_units"), ("y", "y_units"), ("level", "level_units")):
        if name in table and label not in table and units.get(name):
            table[label] = pd.Categorical.from_codes(np.zeros(len(table), np.int8), pd.Index([units[name]]))
    table["variable"] = table["variable"].astype("category")
    return table.loc[:, [*(name for name in _ORDER.split() if name in table), "row"]]


def _conversion(path: Path, units: Mapping[str, str], column: str, target: str) -> float:
    change = conversion(units.get(column, ""), target)
    if change is None:
        raise InputError(f"{path}: {column} is in {units[column]!r}. Give it in {target!r}.")
    return change[0]


def check_degrees(table: pd.DataFrame, rows: Any = True) -> None:
    """Refuse longitudes and latitudes that are not on Earth, and move those a rounding past a pole to it."""
    if "lon" in table:
        refuse(table, rows & (table["lon"].abs() > 360.001), "is not within ±360. Give degrees east.", "lon")
    if "lat" in table:
        problem = "is not within ±90. Give degrees north; are longitude and latitude swapped?"
        refuse(table, rows & (table["lat"].abs() > 90.001), problem, "lat")
        table["lat"] = table["lat"].clip(-90, 90)
