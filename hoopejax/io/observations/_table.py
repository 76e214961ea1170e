"""The table that every observation reader returns, and the checks that they share."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..._errors import InputError, listing
from .._table import TIME_HEADINGS, Headings, Spelling, Table, heading_key
from .._units import conversion, quantity, unit

# "level" is a coordinate that the file does not describe, and so is the model's own.
ABOVE_GROUND = "height above ground"
LEVEL_KINDS = ("pressure", "height", "depth", "model level", "scale height", "surface", "none", "level")
LEVEL_KINDS += (ABOVE_GROUND, "altitude")
_LEVEL_COLUMNS = {
    "pressure": ["pressure", "plev"],
    "depth": ["depth"],
    "height": ["height"],
    "altitude": ["altitude"],
    "height_above_ground": ["height_above_ground", "height_agl"],
    "model_level": ["model_level"],
}
_HEIGHTS = {"height": ["height", "altitude", "height_above_ground"]}
_COLUMN_OF = {heading_key(heading): column for column, headings in _LEVEL_COLUMNS.items() for heading in headings}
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
NUMERIC = (*COORDINATES, *_LEVEL_COLUMNS, "z", "value", "error_std", "error_variance")
ALL_NUMBERS = (*NUMERIC, "quality", "station_height")
_TEXTS = ("variable", "units", "x_units", "y_units", "level_units", "level_kind")
_ORDER = (
    "variable lon lat x y level value error_std time units x_units y_units level_units quality level_kind station "
    "station_height"
)
_COMPASS = re.compile(r"[ensw]|east|north|south|west", re.IGNORECASE)
_SQUARE = re.compile(r"(\w+?|\(.+\))(?:\^2|\*\*2|2|²)")


def _level_headings(level: Headings) -> Mapping[str, Headings]:
    """The headings of each column of levels. Of those that name no kind, "z" and "vertical" count last."""
    groups = [[name for name in group if heading_key(name) not in _COLUMN_OF] for group in level]
    last = [name for group in groups[1:] for name in group if name in ("z", "vertical")]
    generic = {"level": [[name for name in group if name not in last] for group in groups], "z": [last]}
    return generic | {column: [headings] for column, headings in _LEVEL_COLUMNS.items()}


def height_column(name: str, standard_name: str) -> str:
    """The column that a NetCDF variable of heights is. CF's "height" is that above the ground."""
    stated = {"height": "height_above_ground", "altitude": "altitude"}.get(standard_name)
    named = _COLUMN_OF.get(heading_key(name), "")
    return stated or (named if named in ("altitude", "height_above_ground") else "height")


@dataclasses.dataclass(frozen=True)
class Request(Spelling):
    """How to read a file of observations.

    Attributes:
        coordinates: The headings of the coordinates that are wanted. Default: all that are usual.
        needs_time: Whether times that cannot be read are an error. If not, they are left out with a note.
        needs_height: The same for the stations' heights.
        level_kinds: Which vertical coordinate counts where a row has several. If empty, none of them is read.
        calendar: The calendar of dates that are given as text.
        extra: The headings of further columns, which are read as text.
    """

    coordinates: Mapping[str, Headings] | None = None
    needs_time: bool = True
    level_kinds: Sequence[str] = ("pressure", "depth", "height")
    calendar: str = "standard"
    extra: Mapping[str, Headings] = dataclasses.field(default_factory=dict)
    needs_height: bool = False

    def _needs(self, column: str) -> bool:
        return {"time": self.needs_time, "station": False, "station_height": self.needs_height}.get(column, True)

    def level_order(self) -> list[str]:
        """The columns that can give a row its level, by preference. The model's own name for its levels comes first."""
        level = (self.coordinates or COORDINATES).get("level", ())
        own = [_COLUMN_OF[key] for group in level[:1] for key in map(heading_key, group) if key in _COLUMN_OF]
        preferred = [name for kind in self.level_kinds for name in _HEIGHTS.get(kind, [kind]) if name in _LEVEL_COLUMNS]
        return list(dict.fromkeys([*own, "level", *preferred, *_LEVEL_COLUMNS, "z"]))

    def columns(self) -> dict[str, Headings]:
        """The headings of every column that is wanted."""
        places = dict(COORDINATES if self.coordinates is None else self.coordinates)
        if "level" in places and self.level_kinds:
            places |= _level_headings(places["level"])
        return {**places, **MEASUREMENTS, **DETAILS, **self.extra}

    def choose(self, found: Mapping[str, Any]) -> dict[str, Any]:
        """Of the columns that a file has, each with its candidates, those that are to be read."""
        levels = [name for name in self.level_order() if name in found]
        of_a_kind = [name for name in levels if name in _LEVEL_COLUMNS]
        kept = of_a_kind if levels[:1] == of_a_kind[:1] else levels[:1]
        return {
            name: candidates
            for name, candidates in found.items()
            if (name in kept or name not in levels)
            and (name not in DETAILS or self._needs(name) or len(candidates) == 1)
        }

    @contextlib.contextmanager
    def reading(self, column: str, notes: list[str]) -> Iterator[None]:
        """Within this block, a fault in a column that is not needed only adds to the `notes`."""
        try:
            yield
        except InputError as error:
            if self._needs(column):
                raise
            subject = "The times were" if column == "time" else f"The column {column!r} was"
            notes.append(f"{subject} not read. {error}")

    def required(self) -> list[Sequence[str]]:
        """Groups of columns, of which a table must have one each."""
        places = [[name] for name in self.coordinates or () if name != "level"]
        return [["variable"], *places, ["value"], ["error_std", "error_variance"]]


def observation_table(table: Table, request: Request) -> pd.DataFrame:
    """Check what a reader found, and give it the form that `read_observations` describes."""
    columns = _read_columns(table, request)
    given = ~np.isnan(columns["value"])
    if (unnamed := given & (columns["variable"] == "")).any():
        raise InputError(f"{table.where(unnamed.argmax())}: the variable is empty. Name what was observed.")
    _merge_levels(table, columns, request)
    for name, label in (("value", "units"), ("x", "x_units"), ("y", "y_units")):
        if name in columns and label not in columns and table.units.get(name):
            columns[label] = repeated_name(table.units[name], len(given))
    columns["error_std"] = _standard_errors(table, columns, given)
    columns |= {name: in_degrees(table, name, columns[name], given) for name in ("lon", "lat") if name in columns}
    if "station_height" in columns:
        scale, _ = conversion(table.units.get("station_height", ""), "m") or (np.nan, 0)
        if np.isnan(scale) and request.needs_height:
            raise InputError(f"{table.path}: station_height is in {table.units['station_height']!r}. Give it in 'm'.")
        columns["station_height"] *= scale
    ordered = {name: columns[name] for name in (*_ORDER.split(), *request.extra) if name in columns}
    observations = pd.DataFrame({**ordered, "row": table.rows}, copy=False)
    observations.attrs = {"path": str(table.path), "row_name": table.row_name, "notes": table.notes}
    return observations


def repeated_name(name: str, count: int, others: Iterable[str] = ()) -> pd.Categorical:
    """A column with the same text in each row. A row may later be given one of the `others`."""
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([name, *others]).unique())


def _read_columns(table: Table, request: Request) -> dict[str, Any]:
    columns: dict[str, Any] = {name: table.numbers(name) for name in NUMERIC if name in table.columns}
    values = columns["value"]
    last = table.written("variable", -1).casefold() if len(values) > 1 else ""
    if last.rstrip("s:") in ("total", "sum") and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3):
        raise table.error("variable", -1, "starts a row of totals. Remove the row.")
    for name in dict.fromkeys("time" if name == "date" else name for name in table.columns if name not in NUMERIC):
        with request.reading(name, table.notes):
            if name == "time":
                columns[name] = table.times(request.calendar)
            elif name in ALL_NUMBERS:
                columns[name] = table.numbers(name, masked=name != "quality")
            else:
                columns[name] = table.names(name)
    return columns


def _merge_levels(table: Table, columns: dict[str, Any], request: Request) -> None:
    """Add `level`, `level_units` and `level_kind` to a table's `columns`, from the first level that a row fills.

    An altitude counts as a "height", unless its own kind is requested.
    """
    if not (names := [name for name in request.level_order() if name in columns]):
        return
    if {"height", "altitude"} <= set(names):
        raise InputError(
            f"{table.path}: 'height' and 'altitude' could each be the level. Rename one, perhaps to "
            "'height_above_ground' or 'station_height'."
        )
    level, source = columns[names[0]], np.zeros(len(table.columns), np.int8)
    for index, name in enumerate(names[1:], 1):
        empty = np.isnan(level)
        level, source[empty] = np.where(empty, columns[name], level), index
    if "level_units" not in columns and any(map(table.units.get, names)):
        columns["level_units"] = pd.Categorical([table.units.get(name, "") for name in names])[source]

    kinds = _kind_codes([name.replace("_", " ") if name in _LEVEL_COLUMNS else "level" for name in names])[source]
    if (stated := columns.get("level_kind")) is not None:
        if unknown := [kind for kind in stated.categories if kind and kind.casefold() not in LEVEL_KINDS]:
            raise InputError(f"{table.path}: level_kind {unknown[0]!r} is none of {listing(LEVEL_KINDS)}. Correct it.")
        codes = _kind_codes([kind.casefold() for kind in stated.categories])[stated.codes]
        kinds = np.where(codes < 0, kinds, codes)
    surface, none, height, altitude = _kind_codes(["surface", "none", "height", "altitude"])
    kinds = kinds if "altitude" in request.level_kinds else np.where(kinds == altitude, height, kinds)
    has_none = (kinds == surface) | (kinds == none)
    if (units := columns.get("level_units")) is not None:  # They may say more than a heading does: "depth (dbar)".
        implied = _kind_codes([quantity(text) or "" for text in units.categories])[units.codes]
        kinds = np.where((implied < 0) | has_none, kinds, implied)
    columns["level"] = np.where(has_none, np.nan, level)
    kinds = np.where(np.isnan(level) & (kinds != surface), none, kinds)
    columns["level_kind"] = pd.Categorical.from_codes(kinds, pd.Index(LEVEL_KINDS))


def _kind_codes(names: Sequence[str]) -> np.ndarray:
    """The position of each name in `LEVEL_KINDS`, or -1."""
    return np.array([LEVEL_KINDS.index(name) if name in LEVEL_KINDS else -1 for name in names], np.int8)


def _standard_errors(table: Table, columns: Mapping[str, Any], given: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """The errors as standard deviations in the units of the values. One of zero is taken as missing."""
    column = "error_std" if "error_std" in columns else "error_variance"
    errors, source = columns[column], table.units.get(column, "")
    bad = errors < 0 if (given & (errors > 0)).any() else errors <= 0
    problem = "is not above zero. Give the observation's error, or remove the observation."
    table.refuse(column, given & bad, problem, errors)
    if (zero := given & (errors == 0)).any():
        note = f"{column} is zero, so the observation is left out ({zero.sum():,} in all)."
        table.notes.append(f"{table.where(zero.argmax())}: {note}")
    errors = np.where(errors > 0, errors, np.nan)
    if column == "error_variance":
        square = _SQUARE.fullmatch(source)
        errors, source = np.sqrt(errors), square[1].strip("()") if square else ""
    if not source or "units" not in columns:
        return errors
    scales = []
    for target in columns["units"].categories:
        if (change := conversion(source, target)) is None:
            raise InputError(f"{table.path}: {column} is in {table.units[column]!r}. Give it in {target!r}.")
        scales.append(change[0])
    return errors * np.array(scales)[columns["units"].codes]


def in_degrees(table: Table, column: str, values: Float[np.ndarray, " rows"], checked: Any = True) -> np.ndarray:
    """The `values` of "lon" or "lat" in degrees east or north. The `checked` rows must lie on the Earth."""
    units = table.units.get(column, "")
    known = unit(f"degrees_{units}" if _COMPASS.fullmatch(units) else units)  # Text such as "WGS84" is passed over.
    if known and known.quantity in ("length", "pressure", "temperature", "speed", "ratio"):
        raise InputError(f"{table.path}: {column} is in {units!r}. Give it in 'degrees'.")
    degrees = values * known.scale if known and known.quantity == "angle" else values
    limit, advice = (360, "east.") if column == "lon" else (90, "north; are longitude and latitude swapped?")
    beyond = checked & (np.abs(degrees) > limit + 0.001)
    table.refuse(column, beyond, f"is not within ±{limit}. Give degrees {advice}", degrees)
    return degrees.clip(-90, 90) if column == "lat" else degrees  # A pole may have been rounded.


def join_tables(tables: Sequence[pd.DataFrame], row_name: str) -> pd.DataFrame:
    """The tables of one file's variables as one."""
    table = pd.concat(tables, ignore_index=True)
    for name in table.columns.intersection([*_TEXTS, "station"]):
        table[name] = table[name].astype(object).fillna("none" if name == "level_kind" else "").astype("category")
    notes = list(dict.fromkeys(note for part in tables for note in part.attrs["notes"]))
    table.attrs = {"path": tables[0].attrs["path"], "row_name": row_name, "notes": notes}
    return table
