"""Pressures and temperatures near the ground, brought from the station's height to that of the model's terrain."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._messages import argument
from ..io._units import conversion, quantity
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._meanings import QUANTITIES, words
from ..screening._fates import first_row, is_used, leave_out
from ..screening._surface_pressure import GRAVITY, LAPSE_RATE, to_model_height
from ._options import Options
from ._predicting import mean_at

_HEIGHT_UNITS = {"m": 1.0, "m2 s-2": 1 / GRAVITY}
_NEAR_GROUND = re.compile(r"^(tas|t ?2 ?m?|2 ?m? ?t|te?mp ?2 ?m?|trefht)\b|\bair temp|\b2 ?m(et(re|er)s?)?\b")
_ALOFT = re.compile(r"\d{3}|h ?pa\b|tropopause|\btop\b")
_ERROR_OF_LAPSE_RATE = 0.003  # K m⁻¹
_SEA_LEVEL = 10.0  # m. Up to this height, a station is taken to be at sea level.


def terrain_variables(options: Options) -> list[str]:
    """The variables that the correction reads."""
    return [name.rpartition("=")[2] for name in (options.terrain, options.terrain_temperature) if name]


def _at_stations(
    ensemble: EnsembleFiles,
    field: Field | None,
    typed: str,
    targets: dict[str, float],
    places: Mapping[str, np.ndarray],
) -> np.ndarray:
    """The members' mean of a field without levels, in the first of the units `targets` that fits, times its factor."""
    if field is None or field.places is None or field.layer_axes:
        raise InputError(f"{typed} is not a field without levels on the grid of {ensemble.path}. Name one.")
    units = field.units.removesuffix(" MSL")
    changes = [(change, factor) for target, factor in targets.items() if (change := conversion(units, target))]
    if not changes or not units:
        raise InputError(
            f"{typed} has the units {field.units!r}, and not {' or '.join(map(repr, targets))}. "
            f"Name another, or add {argument('units', f'{field.name}={next(iter(targets))}')}."
        )
    (scale, offset), factor = changes[0]
    return (mean_at(ensemble, field, places) * scale + offset) * factor


def ground_at(ensemble: EnsembleFiles, options: Options, places: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """The height of the model's ground in m, if the user names it or the files show it. The sea may have no value."""
    name = (options.terrain or "").rpartition("=")[2]
    field = ensemble.fields.get(name) if name else ensemble.auxiliary.get("ground")
    if field is None and not name:
        return None
    typed = argument("terrain", field.name if field else name)
    return np.nan_to_num(_at_stations(ensemble, field, typed, _HEIGHT_UNITS, places))


def _correction(field: Field, named: bool) -> str:
    """Whether a field is the "pressure" at the ground, the air's "temperature" there, or an "other" at 2 m. Else ""."""
    text, measures = words(f"{field.name} {field.meaning}"), quantity(field.units)
    if not field.places or field.layer_axes or (field.only_layer and field.only_layer[0] in ("pressure", "depth")):
        return ""
    near_ground = _NEAR_GROUND.search(text) and not _ALOFT.search(text)
    is_temperature = field.form in ("", "temperature") and measures in (None, "temperature")
    if is_temperature and ((named and measures) or (near_ground and (measures or field.form))):
        return "temperature"
    is_pressure = field.form == "surface pressure" and not re.search("vapou?r|partial", text)
    if (named or is_pressure) and measures in (None, "pressure"):
        return "pressure"
    return "other" if near_ground and QUANTITIES.get(field.form) in ("temperature", "humidity") else ""


def _corrections(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> np.ndarray:
    """`_correction` for each row that is used. The air's lowest level may stand for the ground."""
    chosen = (options.terrain or "").rpartition("=")[0]
    by_field = {name: _correction(field, name == chosen) for name, field in ensemble.fields.items()}
    if chosen and by_field.get(chosen) not in ("pressure", "temperature"):
        raise InputError(
            f"{argument('terrain', options.terrain)}: {ensemble.path} has no pressure or temperature {chosen!r} "
            "without levels. Name one."
        )
    found = _of_variables(table, by_field, "").astype(object)
    if "level_kind" in table and (at_ground := (table["level_kind"] == "surface").to_numpy()).any():
        aloft = {name: field for name, field in ensemble.fields.items() if field.levels and not field.levels.in_sea}
        stored = _of_variables(table, {name: field.form for name, field in aloft.items()}, "")
        compared = np.where(table["operator"] == "", stored, table["operator"])
        found[at_ground & (stored != "") & (compared == "temperature")] = "temperature"
    found[~is_used(table)] = ""
    if options.terrain and "station_height" in table and not (any(by_field.values()) or ensemble.vertical):
        raise InputError(
            f"{argument('terrain', options.terrain)}: {ensemble.path} shows no pressure or temperature at the ground. "
            f"Name it, as in {argument('terrain', f'FIELD={options.terrain}')}."
        )
    return found


def _of_variables(table: pd.DataFrame, values: Mapping[str, Any], default: Any) -> np.ndarray:
    """For each row, the value that belongs to its variable."""
    variables = table["variable"].cat
    return np.array([values.get(name, default) for name in variables.categories])[variables.codes.to_numpy()]


def _without_terrain(table: pd.DataFrame, rows: np.ndarray, options: Options) -> list[str]:
    """Refuse stations that may lie far from a terrain that is not known. A dry run only notes them."""
    if not rows.any() or np.isinf(options.max_height_difference):
        return []
    message = (
        f"{first_row(table, rows)}: the station lies at {table['station_height'].iloc[rows.argmax()]:g} m, but the "
        f"model's ground may not. Name that with {argument('terrain', 'VARIABLE')}, or to compare "
        f"the two as they are, add {argument('max_height_difference', np.inf)}."
    )
    if not options.dry_run:
        raise InputError(message)
    leave_out(table, rows, "unplaced")
    return [message]


def correct_heights(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> list[str]:
    """Give the table the values that the stations would measure on the model's terrain, and return notes."""
    if "station_height" not in table and not options.terrain:
        return []
    corrections, limit = _corrections(ensemble, table, options), options.max_height_difference
    pressure, temperature = corrections == "pressure", corrections == "temperature"
    heights = table["station_height"].to_numpy(float) if "station_height" in table else np.full(len(table), np.nan)
    known = (corrections != "") & ~np.isnan(heights)
    rows = known | (pressure & bool(options.terrain))
    places = {name: table[name].to_numpy()[rows] for name in (ensemble.grid.coordinate_names if ensemble.grid else ())}
    if not rows.any() or (found := ground_at(ensemble, options, places)) is None:
        return _without_terrain(table, (pressure & (heights > _SEA_LEVEL)) | (known & (heights > limit)), options)
    ground, air = np.full((2, len(table)), np.nan)
    ground[rows] = found
    if name := options.terrain_temperature:
        typed = argument("terrain_temperature", name)
        air[rows] = _at_stations(ensemble, ensemble.fields.get(name), typed, {"K": 1.0}, places)
    given, error = (table[column].to_numpy(float) for column in ("value", "error_std"))
    moved = np.array(to_model_height(given, error, heights, ground, air, limit))
    moved = np.where(pressure, moved, [given, error])
    per_kelvin = {name: (conversion("K", field.units) or (1.0,))[0] for name, field in ensemble.fields.items()}
    rise = np.where(temperature, ground - heights, 0) * _of_variables(table, per_kelvin, 1.0)
    moved = np.array([moved[0] - LAPSE_RATE * rise, np.hypot(moved[1], _ERROR_OF_LAPSE_RATE * rise)])
    far = rows & np.where(known, np.isnan(moved[0]) | (np.abs(ground - heights) > limit), ground > _SEA_LEVEL)
    table["value"], table["error_std"] = np.where(known & ~far, moved, [given, error])
    table["height_correction"] = np.where(known & ~far, moved[0] - given, np.nan)
    if not len(leave_out(table, far, "rejected", "station height")):
        return []
    return [
        f"{far.sum():,} observations, first {first_row(table, far)}, are rejected, since their station lies more than "
        f"{limit:g} m above or below the model's terrain, or has no height. {argument('max_height_difference')} sets "
        "the limit."
    ]
