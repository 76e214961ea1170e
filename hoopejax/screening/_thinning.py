"""Fewer observations from many: thinning and super-observations."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import InputError, argument, listing
from ..geometry._grid import EARTH_RADIUS_KM, lon_lat_of, unit_vectors
from ..io.model_files._description import EnsembleFiles
from ._fates import is_used, leave_out

BoxSizes = Mapping[str, tuple[float, float | None]]
"""For each pattern of kinds, the side of its boxes and their thickness, if they hold more than one level."""


def boxes(table: pd.DataFrame, spacing: float, by: Sequence[str] = ()) -> Int[np.ndarray, " rows"]:
    """The box of each row, numbered from 0 in the order of their first rows.

    The rows of a box agree in `variable` and in the columns `by`. Its side is `spacing`: in km on the sphere, where
    the boxes have nearly equal areas, and otherwise in the units of `x` and `y`.
    """
    if "lon" in table:
        bands = max(round(np.pi * EARTH_RADIUS_KM / spacing), 1)
        band = np.minimum(np.floor((table["lat"].to_numpy() + 90) / 180 * bands), bands - 1)
        along = np.maximum(np.rint(2 * bands * np.sin(np.pi * (band + 0.5) / bands)), 1)
        cells = [band, np.floor(table["lon"].to_numpy() % 360 / 360 * along) % along]
    else:
        cells = np.floor(cartesian_places(table) / spacing)
    return table.groupby(["variable", *by, *cells], sort=False, dropna=False, observed=True).ngroup().to_numpy()


def cartesian_places(table: pd.DataFrame) -> Float[np.ndarray, "space rows"]:
    """The places, as unit vectors if they are on the Earth. Their mean is right across the date line and at a pole."""
    if "lon" in table:
        return unit_vectors(*table[["lon", "lat"]].to_numpy(float).T)
    return table.filter(["x", "y"]).to_numpy(float).T


def thin(table: pd.DataFrame, labels: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Which rows to keep: in each box, that with the best quality, then the least error, then the most central."""
    distance = sum((x - (np.bincount(labels, x) / np.bincount(labels))[labels]) ** 2 for x in cartesian_places(table))
    order = np.lexsort(np.array([distance, *table.filter(["error_std", "quality"]).to_numpy(float).T, labels]))
    keep = np.zeros(len(table), bool)
    keep[order[np.diff(labels[order], prepend=-1) != 0]] = True
    return keep


def superobserve(
    table: pd.DataFrame, labels: Int[np.ndarray, " rows"], correlation: float = 0.0
) -> tuple[pd.DataFrame, Float[np.ndarray, " rows"]]:
    """Average each box into one observation, with weights w in proportion to 1 / σ².

    Its error variance is (1 - c) Σ w²σ² + c (Σ w σ)², where c is the `correlation` of the errors within a box.

    Returns:
        One row for each box, with the mean place, level and value, the error, the `count` of rows, and the other
        columns of its first row. Then each row's weight.
    """
    error = table["error_std"].to_numpy(float)
    weights = error**-2 / np.bincount(labels, error**-2)[labels]

    def mean(values: Any) -> np.ndarray:
        return np.bincount(labels, weights * values)

    merged = table.iloc[np.unique(labels, return_index=True)[1]].reset_index(drop=True)
    means = {name: mean(table[name]) for name in ("x", "y", "level", "vertical", "value") if name in table}
    if "lon" in table:
        lon, means["lat"] = lon_lat_of(np.array([mean(x) for x in cartesian_places(table)]))
        means["lon"] = merged["lon"] + (lon - merged["lon"] + 180) % 360 - 180
    for name, values in means.items():  # Rounding must not move a place off the edge of a grid.
        first = merged[name].to_numpy()
        merged[name] = np.where(mean(table[name] != first[labels]) > 0, values, first)
    variance = (1 - correlation) * mean(weights * error**2) + correlation * mean(error) ** 2
    return merged.assign(error_std=np.sqrt(variance), count=np.bincount(labels)), weights


def _in_boxes(
    ensemble: EnsembleFiles, table: pd.DataFrame, sizes: BoxSizes, option: str, notes: list[str]
) -> Iterator[tuple[np.ndarray, pd.DataFrame, np.ndarray]]:
    """For each entry of an option of `analyze`: the used rows that it is for, their table, and the box of each."""
    free = is_used(table)
    for pattern, (side, thickness) in sorted(sizes.items(), key=lambda item: item[0] == "*"):
        if ensemble.grid is None or (thickness and ensemble.vertical is None):
            lacking = "levels. Give no thickness" if ensemble.grid else "grid. Leave it out"
            raise InputError(f"{argument(option)}: {ensemble.path} has no {lacking}.")
        fits, wanted = np.zeros(len(table), bool), re.compile(re.escape(pattern).replace(r"\*", ".*"), re.IGNORECASE)
        for column in (table["kind"], table["variable"]):
            fits |= column.isin([kind for kind in column.cat.categories if wanted.fullmatch(kind)]).to_numpy()
        if not fits.any() and len(table):
            notes.append(f"{argument(option)}: {pattern!r} fits none of {listing(table['kind'].cat.categories)}.")
        rows = np.flatnonzero(fits & free)
        if len(rows):
            foreign = {"lon", "lat", "x", "y"}.intersection(table).difference(ensemble.grid.coordinate_names)
            free[rows], part = False, table.iloc[rows].drop(columns=list(foreign))
            layers = {"layer": np.floor(part["vertical"] / thickness)} if thickness else {}
            by = ["kind", "slot", *(layers or ["placed_by", "placed_at"])]
            yield rows, part, boxes(part.assign(slot=np.rint(part["slot"]), **layers), side, by)


def thin_out(ensemble: EnsembleFiles, table: pd.DataFrame, sizes: BoxSizes) -> list[str]:
    """Keep one observation of each kind in each box, and return notes."""
    notes = []
    for rows, part, labels in _in_boxes(ensemble, table, sizes, "thin", notes):
        leave_out(table, rows[~thin(part, labels)], "thinned")
    return notes


def merge_boxes(
    ensemble: EnsembleFiles, table: pd.DataFrame, predicted: np.ndarray, sizes: BoxSizes, correlation: float
) -> tuple[pd.DataFrame, list[str]]:
    """Make the super-observations. Each takes the place of its box's first row in `predicted`, (members, rows).

    The forecast of one is the same average of its rows' forecasts, and so is exact wherever they lie.

    Returns:
        What the filter is to use, indexed by the columns of `predicted`; and notes. The table keeps its own values.
    """
    coordinates = ensemble.grid.coordinate_names if ensemble.grid else ()
    averaged = [name for name in (*coordinates, "vertical", "value", "error_std") if name in table]
    merged, numbers, notes = table.filter([*averaged, "kind", "variable"]).copy(), np.zeros(len(table), int), []
    for rows, part, labels in _in_boxes(ensemble, table, sizes, "superob", notes):
        means, weights = superobserve(part, labels, correlation)
        first = rows[np.unique(labels, return_index=True)[1]]
        for member in predicted:
            member[first] = np.bincount(labels, weights * member[rows])
        merged.loc[first, averaged] = means[averaged].to_numpy()
        numbers[rows] = numbers.max() + 1 + labels
        leave_out(table, np.setdiff1d(rows, first), "merged")
    if sizes:
        table["superob"] = numbers
    return merged.loc[is_used(table)], notes
