"""Observed surface pressure, brought from the station's height to that of the model's terrain."""

import re

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._messages import argument
from ...io._units import conversion, quantity
from ...io.ensembles._description import EnsembleFiles, Field
from ...io.observations._surface_pressure import GRAVITY, to_model_height
from ._fates import origin, reject
from ._forecasts import forecast_at_one_time
from ._options import Options
from ._workers import Workers

_SURFACE_PRESSURE = re.compile(r"^(ps|sp|psfc|pres_?sfc)\b|(surface|sfc|station)[ _](air[ _])?pressure", re.IGNORECASE)
_REDUCED = re.compile(r"sea.?level|m?slp|\bmsl\b|\bpsl\b|altimeter|vapou?r|partial", re.IGNORECASE)


def terrain_variables(options: Options) -> list[str]:
    """The variables that the correction reads."""
    return [name.rpartition("=")[2] for name in (options.terrain, options.terrain_temperature) if name]


def _is_surface_pressure(field: Field) -> bool:
    text = f"{field.name} {field.meaning}"
    return bool(field.places and not field.layer_axes and _SURFACE_PRESSURE.search(text) and not _REDUCED.search(text))


def _at_stations(
    ensemble: EnsembleFiles, rows: pd.DataFrame, name: str, flag: str, targets: dict[str, float], workers: Workers
) -> np.ndarray:
    """The members' mean of a field without levels, in the first of the units `targets` that fits, times its factor."""
    field = ensemble.fields.get(name)
    if field is None or field.places is None or field.layer_axes:
        raise InputError(
            f"{argument(flag, name)} is not a field without levels on the grid of {ensemble.path}. Name one."
        )
    changes = [(change, factor) for units, factor in targets.items() if (change := conversion(field.units, units))]
    if not changes or not field.units:
        raise InputError(
            f"{argument(flag, name)} has the units {field.units!r}, and not {' or '.join(map(repr, targets))}. "
            f"Name another, or add {argument('units', f'{name}={next(iter(targets))}')}."
        )
    (scale, offset), factor = changes[0]
    asked = rows.assign(variable=pd.Categorical([name])[np.zeros(len(rows), int)])
    return (forecast_at_one_time(ensemble, asked, workers, "Terrain").mean(0) * scale + offset) * factor


def correct_surface_pressure(
    ensemble: EnsembleFiles, table: pd.DataFrame, options: Options, workers: Workers
) -> tuple[pd.DataFrame, list[str]]:
    """The table with the pressures that the stations would measure on the model's terrain, and notes."""
    chosen, _, terrain = (options.terrain or "").rpartition("=")
    names = [chosen] if chosen else [name for name, field in ensemble.fields.items() if _is_surface_pressure(field)]
    observed = ((table["fate"] == "used") & table["variable"].isin(names)).to_numpy()
    heights = table["station_height"].to_numpy(float) if "station_height" in table else np.full(len(table), np.nan)
    known = observed & ~np.isnan(heights)
    if not terrain:
        advice = f"To correct for that, name the model's terrain with {argument('terrain', 'VARIABLE')}."
        return table, [f"Surface pressures are compared as they are, whatever their station's height. {advice}"] * int(
            known.any()
        )
    field = ensemble.fields.get(names[0]) if names else None
    if field is None or field.layer_axes or quantity(field.units) not in (None, "pressure"):
        raise InputError(
            f"{argument('terrain', options.terrain)}: {ensemble.path} has no such field of surface pressure. "
            f"Name it, as in {argument('terrain', f'PRESSURE={terrain}')}."
        )
    rows, temperature, notes = table.loc[known], None, []
    model = _at_stations(ensemble, rows, terrain, "terrain", {"m": 1.0, "m2 s-2": 1 / GRAVITY}, workers)
    if name := options.terrain_temperature:
        temperature = _at_stations(ensemble, rows, name, "terrain_temperature", {"K": 1.0}, workers)
    value, error = (table[column].to_numpy(float, copy=True) for column in ("value", "error_std"))
    limit = options.max_height_difference
    moved = to_model_height(value[known], error[known], heights[known], model, temperature, limit)
    far, correction = np.zeros(len(table), bool), np.full(len(table), np.nan)
    far[known], correction[known] = np.isnan(moved[0]), moved[0] - value[known]
    value[known & ~far], error[known & ~far] = (part[~far[known]] for part in moved)
    if far.any():
        notes.append(
            f"{far.sum():,} surface pressures, first {origin(table, far)}, are rejected, since the station lies more "
            f"than {limit:g} m above or below the model's terrain. {argument('max_height_difference')} sets the limit."
        )
    if (unknown := observed & ~known).any():
        notes.append(
            f"{unknown.sum():,} surface pressures, first {origin(table, unknown)}, have no 'station_height', and are "
            "compared as they are."
        )
    return reject(
        table.assign(value=value, error_std=error, height_correction=correction), far, "station height"
    ), notes
