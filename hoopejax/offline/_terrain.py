"""Pressures and temperatures near the ground, brought from the station's height to that of the model's terrain."""

import re

import numpy as np
import pandas as pd

from .._errors import InputError, argument
from ..io._units import conversion, quantity
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._layout import unit_factor
from ..io.model_files._meanings import QUANTITIES, words
from ..io.model_files._reader import EnsembleReader, points_on
from ..screening._fates import first_row, is_used, leave_out, rows_by_text
from ..screening._surface_pressure import GRAVITY, LAPSE_RATE, to_model_height
from ._options import Options
from ._predicting import places_of

_HEIGHT_UNITS = {"m": 1.0, "m2 s-2": 1 / GRAVITY}
_NEAR_GROUND = re.compile(r"^(tas|t ?2 ?m?|2 ?m? ?t|te?mp ?2 ?m?|trefht)\b|\bair temp|\b2 ?m(et(re|er)s?)?\b")
_ALOFT = re.compile(r"\d{3}|h ?pa\b|tropopause|\btop\b")
_ERROR_OF_LAPSE_RATE = 0.003  # K m⁻¹
_SEA_LEVEL = 10.0  # m. Up to this height, a station is taken to be at sea level.


def terrain_variables(options: Options) -> list[str]:
    """The variables that the correction reads."""
    return [name.rpartition("=")[2] for name in (options.terrain, options.terrain_temperature) if name]


def _at_stations(
    ensemble: EnsembleFiles, field: Field | None, typed: str, targets: dict[str, float], places: dict[str, np.ndarray]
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
    indices, weights = points_on(field.places, places)
    members = range(ensemble.members if field.varies else 1)
    with EnsembleReader(ensemble) as reader:
        corners = sum(reader.at_points(field, member, indices, np.zeros(1, int)) for member in members) / len(members)
    return (np.where(weights > 0, corners * weights, 0).sum(0) * scale + offset) * factor


def ground_at(ensemble: EnsembleFiles, options: Options, places: dict[str, np.ndarray]) -> np.ndarray | None:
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


def _without_terrain(table: pd.DataFrame, rows: np.ndarray, options: Options) -> list[str]:
    """Refuse stations that may lie far from a terrain that is not known. A dry run only notes them."""
    if not len(rows) or np.isinf(options.max_height_difference):
        return []
    message = (
        f"{first_row(table, rows)}: the station lies at {table['station_height'].iloc[rows[0]]:g} m, but the "
        f"model's ground may not. Name that with {argument('terrain', 'VARIABLE')}, or to compare "
        f"the two as they are, add {argument('max_height_difference', np.inf)}."
    )
    if not options.dry_run:
        raise InputError(message)
    leave_out(table, rows, "unplaced")
    return [message]


def _move_to_ground(
    ensemble: EnsembleFiles, table: pd.DataFrame, options: Options, field: Field, correction: str, rows: np.ndarray
) -> list[str]:
    """Apply a `_correction` to some rows of one field, and reject the stations that are too far."""
    given, error, heights = table.iloc[rows].reindex(columns=["value", "error_std", "station_height"]).to_numpy(float).T
    places, limit, known = places_of(ensemble, table, rows), options.max_height_difference, ~np.isnan(heights)
    needs_height = correction == "pressure" and bool(options.terrain)
    ground = ground_at(ensemble, options, places) if known.any() or needs_height else None
    if ground is None:
        highest = min(_SEA_LEVEL, limit) if correction == "pressure" else limit
        return _without_terrain(table, rows[heights > highest], options)
    value, air = given, np.nan
    if name := options.terrain_temperature:
        typed = argument("terrain_temperature", name)
        air = _at_stations(ensemble, ensemble.fields.get(name), typed, {"K": 1.0}, places)
    if correction == "pressure":
        value, error = to_model_height(given, error, heights, ground, air, limit)
    elif correction == "temperature":
        rise = (ground - heights) * unit_factor("K", field.units)
        value, error = given - LAPSE_RATE * rise, np.hypot(error, _ERROR_OF_LAPSE_RATE * rise)
    near = ~np.isnan(value) & (np.abs(ground - heights) <= limit)
    leave_out(table, rows[~near & (known | (needs_height & (ground > _SEA_LEVEL)))], "rejected", "station height")
    table["height_correction"] = table.get("height_correction", np.nan)
    table.loc[rows[near], ["value", "error_std", "height_correction"]] = np.c_[value, error, value - given][near]
    return []


def correct_heights(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> list[str]:
    """Give the table the values that the stations would measure on the model's terrain, and return notes."""
    if "station_height" not in table and not options.terrain:
        return []
    chosen, notes = (options.terrain or "").rpartition("=")[0], []
    corrections = {name: _correction(field, name == chosen) for name, field in ensemble.fields.items()}
    finds_none = options.terrain and "station_height" in table and not (any(corrections.values()) or ensemble.vertical)
    if finds_none or (chosen and corrections.get(chosen) not in ("pressure", "temperature")):
        raise InputError(
            f"{argument('terrain', options.terrain)}: {ensemble.path} shows no pressure or temperature "
            f"{repr(chosen) if chosen else 'at the ground'} without levels. Name one, as in "
            f"{argument('terrain', f'FIELD={terrain_variables(options)[0]}')}."
        )
    for (name, level_kind, operator), rows in rows_by_text(table, is_used(table), "variable", "level_kind", "operator"):
        field, correction = ensemble.fields[name], corrections[name]
        at_lowest_level = level_kind == "surface" and field.levels and not field.levels.in_sea
        if at_lowest_level and field.form and (operator or field.form) == "temperature":
            correction = "temperature"
        if correction:
            notes += _move_to_ground(ensemble, table, options, field, correction, rows)
    far = (table["reason"] == "station height").to_numpy()
    if far.any():
        notes.append(
            f"{far.sum():,} observations, first {first_row(table, far)}, are rejected, since their station lies more "
            f"than {options.max_height_difference:g} m above or below the model's terrain, or has no height. "
            f"{argument('max_height_difference')} sets the limit."
        )
    return notes
