"""Fewer observations from many: thinning and super-observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from ..geometry._grid import EARTH_RADIUS_KM

_COORDINATES = ("x", "y", "lon", "lat")


def _horizontal_boxes(table: pd.DataFrame, spacing: float) -> list[np.ndarray]:
    if "lon" not in table or "lat" not in table:
        return [np.floor(table[name].to_numpy() / spacing) for name in _COORDINATES if name in table]
    bands = max(round(np.pi * EARTH_RADIUS_KM / spacing), 1)
    band = np.minimum(np.floor((table["lat"].to_numpy() + 90) / 180 * bands), bands - 1)
    along = np.maximum(np.rint(2 * bands * np.sin(np.pi * (band + 0.5) / bands)), 1)
    return [band, np.floor(table["lon"].to_numpy() % 360 / 360 * along) % along]


def boxes(
    table: pd.DataFrame, spacing: float, thickness: float | None = None, by: Sequence[str] = ()
) -> Int[np.ndarray, " rows"]:
    """The box of each row, numbered from 0 in the order of their first rows.

    Args:
        table: Observations. Those in one box have the same `variable` and `level_kind`.
        spacing: The side of a box: in km on the sphere, where the boxes have nearly equal areas, and otherwise
            in the units of `x` and `y`.
        thickness: The height of a box in the units of `level`. Default: a box holds one level only.
        by: Further columns that must be equal within a box.
    """
    for size in (spacing, 1 if thickness is None else thickness):
        if not 0 < size < np.inf:
            raise InputError(f"The size of a box must be a number above zero, not {size}.")
    keys: list[Any] = [table[name].array for name in ("variable", "level_kind", "level_units", *by) if name in table]
    if "level" in table:
        keys.append(table["level"].to_numpy() if thickness is None else np.floor(table["level"].to_numpy() / thickness))
    frame = pd.DataFrame(dict(enumerate([*keys, *_horizontal_boxes(table, spacing)])))
    return frame.groupby(list(frame.columns), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def cartesian_places(table: pd.DataFrame) -> Float[np.ndarray, "space rows"]:
    """The places, as unit vectors if they are on the Earth. Their mean is right across the date line and at a pole."""
    if "lon" not in table or "lat" not in table:
        return table[[name for name in _COORDINATES if name in table]].to_numpy(float).T
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy(float).T)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def thin(table: pd.DataFrame, labels: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Which rows to keep: in each box, that with the best quality, then the least error, then the most central."""
    distance = np.zeros(len(table))
    for position in cartesian_places(table):
        distance += (position - (np.bincount(labels, position) / np.bincount(labels))[labels]) ** 2
    quality = table["quality"].to_numpy() if "quality" in table else np.zeros(len(table))
    order = np.lexsort((distance, table["error_std"].to_numpy(), quality, table["value"].isna().to_numpy(), labels))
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
        columns of its first row. Then each row's weight. A row with no value or error has the weight 0.
    """
    error = table["error_std"].to_numpy(float)
    given = ~np.isnan(error) & table["value"].notna().to_numpy()
    precision = np.where(given, error**-2.0, 0)
    total = np.bincount(labels, precision)
    weights = precision / np.where(total > 0, total, 1)[labels]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(total > 0, np.bincount(labels, np.where(given, weights * values, 0)), np.nan)

    merged = table.iloc[np.unique(labels, return_index=True)[1]].reset_index(drop=True)
    count = np.bincount(labels, given).astype(int)
    means = {name: mean(table[name].to_numpy(float)) for name in (*_COORDINATES, "level") if name in table}
    if "lon" in table and "lat" in table:
        x, y, z = map(mean, cartesian_places(table))
        first = merged["lon"].to_numpy()
        means["lon"] = first + (np.degrees(np.arctan2(y, x)) - first + 180) % 360 - 180
        means["lat"] = np.degrees(np.arctan2(z, np.hypot(x, y)))
    for name, values in means.items():  # Rounding must not move a place off the edge of a grid.
        rows = table[name].groupby(labels)
        merged[name] = np.where((rows.min() < rows.max()).to_numpy() & (count > 0), values, merged[name])  # pyright: ignore
    variance = (1 - correlation) * mean(weights * error**2) + correlation * mean(error) ** 2
    return merged.assign(value=mean(table["value"].to_numpy(float)), error_std=np.sqrt(variance), count=count), weights
