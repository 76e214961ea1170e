"""Observations of one point of a grid, such as a gauge of one reach, which no neighbour may be blended with."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import InputError
from ..geometry._interpolation import stencil_or_nearest
from ..io._netcdf import LOCK, text_attribute
from ..io._table import Headings, heading_key
from ..io._units import conversion
from ..io.model_files._description import EnsembleFiles, Field
from ..io.observations._netcdf import read_names
from ..io.observations._table import DETAILS, where

UNNAMED, UNKNOWN = -1, -2
_STATION = [heading_key(heading) for heading in DETAILS["station"][0]]
_AT_POINT = 0.9  # Of the weights of an interpolation.


def point_columns(ensemble: EnsembleFiles) -> dict[str, Headings]:
    """The columns of observations that are called like a variable which names the grid's points."""
    return {f"point {term.name}": [[term.name]] for term in ensemble.identifiers}


def _positions(names: np.ndarray, cells: Any) -> Int[np.ndarray, " rows"]:
    """Where each cell is among some distinct names, or -1. If they are numbers, 77.0 is 77."""
    known = pd.Index(names)
    numbers = pd.Index(pd.to_numeric(known, errors="coerce"))
    if numbers.notna().all() and numbers.is_unique:
        return numbers.get_indexer(pd.Index(pd.to_numeric(cells, errors="coerce")))
    return known.get_indexer(pd.Index(cells))


def named_points(ensemble: EnsembleFiles, field: Field, table: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """The index of the point that each row names, `UNKNOWN` if the grid has no such point, or `UNNAMED`."""
    points = np.full(len(table), UNNAMED)
    for term, dimension in ensemble.identifiers.items():
        source, column = ensemble.grid_file if term.external else ensemble.sources[0], f"point {term.name}"
        if source is None or dimension not in field.dimensions or not {column, "station"} & set(table):
            continue
        with LOCK, source.open() as file:
            variable = file.variables[term.name]
            is_station = heading_key(term.name) in _STATION or text_attribute(variable, "cf_role").endswith("_id")
            if column not in table and not is_station:
                continue
            names = read_names(variable)
        if names.ndim == 1 and pd.Index(names).is_unique:
            cells = table[column if column in table else "station"].astype(object).fillna("")
            found = np.where(cells == "", UNNAMED, _positions(names, cells))
            if column in table:  # A station that the model does not know may be of another network.
                found[(found < 0) & (cells != "")] = UNKNOWN
            points = np.where(points == UNNAMED, found, points)
    return points


def _is_discharge(field: Field) -> bool:
    return bool(field.units) and conversion(field.units, "m3 s-1") is not None


def nearest_channel(
    ensemble: EnsembleFiles, field: Field, table: pd.DataFrame, rows: np.ndarray, places: dict[str, np.ndarray]
) -> Int[np.ndarray, " rows"] | int:
    """The point of a river network, or the cell of a grid of discharges, at some rows' places. Else `UNNAMED`."""
    if field.grid is None or not len(rows):
        return UNNAMED
    if len(field.grid.coordinate_names) < 2 and not field.dimensions[-1].casefold().endswith("id"):
        return UNNAMED  # The points lie along one river.
    names = [term.name for term, dimension in ensemble.identifiers.items() if dimension in field.dimensions]
    alike = [other for other in ensemble.fields.values() if other.places is field.places] if names else [field]
    if not any(map(_is_discharge, alike)):
        return UNNAMED
    indices, weights, inside = map(np.asarray, stencil_or_nearest(field.grid, places))
    at_point = _AT_POINT if len(field.grid.coordinate_names) > 1 else 1 - 1e-12
    if len(field.grid.shape) == 1 and (between := inside & (weights.max(0) < at_point)).any():
        named = f"Name its own in a column {names[0]!r}, or give" if names else "Give"
        raise InputError(
            f"{where(table, int(rows[between.argmax()]))}: it lies between the points of {field.name!r}, which may be "
            f"different rivers. {named} it the place of its own."
        )
    return np.where(inside, indices[weights.argmax(0), np.arange(len(rows))], UNNAMED)
