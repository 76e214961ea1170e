"""Each observation's vertical coordinate, and what kind of coordinate it is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._table import Headings, Table, heading_key
from .._units import quantity

# "level" is a coordinate that the file does not describe, and so is the model's own.
ABOVE_GROUND = "height above ground"
LEVEL_KINDS = ("pressure", "height", "depth", "model level", "scale height", "surface", "none", "level")
LEVEL_KINDS += (ABOVE_GROUND, "altitude")
LEVEL_COLUMNS = {
    "pressure": ["pressure", "plev"],
    "depth": ["depth"],
    "height": ["height"],
    "altitude": ["altitude"],
    "height_above_ground": ["height_above_ground", "height_agl"],
    "model_level": ["model_level"],
}
_HEIGHTS = {"height": ["height", "altitude", "height_above_ground"]}
_COLUMN_OF = {heading_key(heading): column for column, headings in LEVEL_COLUMNS.items() for heading in headings}


def generic_level_headings(level: Headings) -> dict[str, Headings]:
    """The headings that name no kind of level. "z" and "vertical" are a column of their own, which counts last."""
    groups = [[name for name in group if heading_key(name) not in _COLUMN_OF] for group in level]
    last = [name for group in groups[1:] for name in group if name in ("z", "vertical")]
    return {"level": [[name for name in group if name not in last] for group in groups], "z": [last]}


def wanted_levels(level: Headings, kinds: Sequence[str]) -> list[str]:
    """The columns that can give a level, by preference. The model's own name for its levels comes first."""
    own = [_COLUMN_OF[key] for group in level[:1] for key in map(heading_key, group) if key in _COLUMN_OF]
    preferred = [column for kind in kinds for column in _HEIGHTS.get(kind, [kind]) if column in LEVEL_COLUMNS]
    return list(dict.fromkeys([*own, "level", *preferred, *LEVEL_COLUMNS, "z"]))


def height_column(name: str, standard_name: str) -> str:
    """The column that a NetCDF variable of heights is. CF's "height" is that above the ground."""
    stated = {"height": "height_above_ground", "altitude": "altitude"}.get(standard_name)
    named = _COLUMN_OF.get(heading_key(name), "")
    return stated or (named if named in ("altitude", "height_above_ground") else "height")


def merge_levels(table: Table, columns: dict[str, Any], order: Sequence[str], wanted: Sequence[str]) -> None:
    """Add `level`, `level_units` and `level_kind` to a table's `columns`, from the first in `order` that a row fills.

    An altitude counts as a "height", unless its own kind is `wanted`.
    """
    if not (names := [name for name in order if name in columns]):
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

    kinds = _kind_codes([name.replace("_", " ") if name in LEVEL_COLUMNS else "level" for name in names])[source]
    if (stated := columns.get("level_kind")) is not None:
        if unknown := [kind for kind in stated.categories if kind and kind.casefold() not in LEVEL_KINDS]:
            raise InputError(f"{table.path}: level_kind {unknown[0]!r} is none of {listing(LEVEL_KINDS)}. Correct it.")
        codes = _kind_codes([kind.casefold() for kind in stated.categories])[stated.codes]
        kinds = np.where(codes < 0, kinds, codes)
    surface, none, height, altitude = _kind_codes(["surface", "none", "height", "altitude"])
    kinds = kinds if "altitude" in wanted else np.where(kinds == altitude, height, kinds)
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
