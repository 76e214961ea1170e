"""Each observation's vertical coordinate, and what kind of coordinate it is."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .._table import Headings, heading_key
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


def merge_levels(table: pd.DataFrame, units: dict[str, str], order: Sequence[str], wanted: Sequence[str]) -> None:
    """Give a table `level` and `level_kind`, from the first column in `order` that each row fills.

    An altitude counts as a "height", unless its own kind is `wanted`.
    """
    if not (columns := [name for name in order if name in table]):
        return
    if {"height", "altitude"} <= set(columns):
        raise InputError(
            f"{table.attrs['path']}: 'height' and 'altitude' could each be the level. Rename one, perhaps to "
            "'height_above_ground' or 'station_height'."
        )
    level, source = table[columns[0]].to_numpy(), np.zeros(len(table), np.int8)
    for index, name in enumerate(columns[1:], 1):
        empty = np.isnan(level)
        level, source[empty] = np.where(empty, table[name], level), index
    table["level"] = level
    if "level_units" not in table and any(units.get(name) for name in columns):
        table["level_units"] = pd.Categorical([units.get(name, "") for name in columns])[source]

    named = [name.replace("_", " ") if name in LEVEL_COLUMNS else "level" for name in columns]
    kinds = _kind_codes(named)[source]
    if "level_kind" in table:
        codes, stated = pd.factorize(table["level_kind"])
        if unknown := [kind for kind in stated if kind and kind.casefold() not in LEVEL_KINDS]:
            raise InputError(
                f"{table.attrs['path']}: level_kind {unknown[0]!r} is none of {listing(LEVEL_KINDS)}. Correct it."
            )
        stated = _kind_codes([kind.casefold() for kind in stated])[codes]
        kinds = np.where(stated < 0, kinds, stated)
    surface, none, height, altitude = _kind_codes(["surface", "none", "height", "altitude"])
    kinds = kinds if "altitude" in wanted else np.where(kinds == altitude, height, kinds)
    if "level_units" in table:  # Units of pressure say more than a heading does: "depth (dbar)".
        codes, texts = pd.factorize(table["level_units"])
        implied = _kind_codes([quantity(text) or "" for text in texts])[codes]
        kinds = np.where((implied < 0) | (kinds == surface) | (kinds == none), kinds, implied)
    table["level"] = np.where((kinds == surface) | (kinds == none), np.nan, level)
    kinds = np.where(np.isnan(level) & (kinds != surface), none, kinds)
    table["level_kind"] = pd.Categorical.from_codes(kinds, pd.Index(LEVEL_KINDS))


def _kind_codes(names: Sequence[str]) -> np.ndarray:
    """The position of each name in `LEVEL_KINDS`, or -1."""
    return np.array([LEVEL_KINDS.index(name) if name in LEVEL_KINDS else -1 for name in names], np.int8)
