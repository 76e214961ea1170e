"""DART's observation sequences: what the text and the binary form have in common."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._errors import InputError, listing
from ._table import Request, observation_table

# How many numbers a location has. The last of a loc3d says what its vertical coordinate is.
LOCATION_SIZES = {"loc1d": 1, "loc2s": 2, "loc3d": 4, "loc3Dxyz": 3}
TYPE_TABLES = ("obs_type_definitions", "obs_kind_definitions")

_MISSING = -888888.0
# Case matters: "DART quality control" is the filter's verdict on another ensemble.
_INCOMING_QUALITY = re.compile("QC|qc|Quality Control|QUALITY CONTROL")
_UNUSED = "QC metadata not initialized"
_VERTICAL = {  # The kind and the units that each of DART's codes stands for.
    -2: ("none", ""),
    -1: ("surface", ""),
    1: ("model level", "model level"),
    2: ("pressure", "Pa"),
    3: ("height", "m"),
    4: ("scale height", "scale height"),
}
_EPOCH = np.datetime64("1601-01-01", "us")
_CALENDAR_DAYS = (36_500, 3_000_000)  # A model with no calendar counts days from 0, not from 1601.


@dataclasses.dataclass(frozen=True)
class Header:
    """What precedes the observations: the names of kinds, copies and quality values, and the list's ends."""

    kinds: dict[int, str]
    copies: list[str]
    qualities: list[str]
    count: int
    first: int
    last: int

    def value_index(self, path: Path) -> int:
        """The copy that DART's filter would assimilate, or else one that differs from it only in case."""
        for names in (self.copies, [name.casefold() for name in self.copies]):
            for index, name in enumerate(names):
                if "observation" in name:
                    return index
        raise InputError(
            f"{path} has no copy named 'observation' (its copies: {listing(self.copies)}). If it only "
            "defines a network, give it values first, for example with DART's perfect_model_obs."
        )

    def quality_index(self) -> int | None:
        """The index, among the copies and then the quality values, of the one by which DART's filter screens."""
        names = enumerate(self.qualities, len(self.copies))
        return next((at for at, name in names if _INCOMING_QUALITY.search(name) and _UNUSED not in name), None)


@dataclasses.dataclass(frozen=True)
class Body:
    """The numbers of every observation, as the file has them. `quality` is arbitrary if the file has none."""

    location_type: str
    value: Float[np.ndarray, " n"]
    quality: Float[np.ndarray, " n"]
    following: Int[np.ndarray, " n"]
    location: Float[np.ndarray, "size n"]
    kind: Int[np.ndarray, " n"]
    seconds: Int[np.ndarray, " n"]
    days: Int[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]


def damage_error(path: Path, place: str, cause: str) -> InputError:
    """The exception for a file that is not as DART writes it."""
    return InputError(f"{path}, {place}: truncated or damaged, since {cause}. Write or copy the file again.")


def _in_sequence(header: Header, following: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Which observations DART has not deleted by linking past them. If the links form no list, all are kept."""
    links, reached = following.tolist(), [False] * header.count
    key, previous = header.first, -1
    while 1 <= key <= header.count and not reached[key - 1]:
        reached[key - 1] = True
        key, previous = links[key - 1], key
    return np.array(reached, bool) | (key != -1 or previous != header.last)


def _places(path: Path, body: Body) -> dict[str, Any]:
    location = np.where(body.location == _MISSING, np.nan, body.location)
    if body.location_type == "loc1d":
        return {"x": location[0]}
    if body.location_type == "loc3Dxyz":
        return {"x": location[0], "y": location[1], "level": location[2]}
    places: dict[str, Any] = {"lon": np.degrees(location[0]), "lat": np.degrees(location[1])}
    if body.location_type == "loc3d":
        if (unknown := ~np.isin(location[3], list(_VERTICAL))).any():
            cause = f"{location[3][unknown.argmax()]:g} is no vertical coordinate of DART's"
            raise damage_error(path, f"observation {unknown.argmax() + 1}", cause)
        places["level"] = np.where(location[3] > 0, location[2], np.nan)
        which = np.searchsorted(list(_VERTICAL), location[3])
        for column, names in zip(("level_kind", "level_units"), zip(*_VERTICAL.values(), strict=True), strict=True):
            places[column] = pd.Categorical(names)[which]
        if (surface := location[3] == -1).any():
            places["station_height"] = np.where(surface, location[2], np.nan)
    return places


def sequence_table(path: Path, header: Header, body: Body, request: Request) -> pd.DataFrame:
    """The observations in degrees and standard deviations."""
    if (unknown := (body.kind >= 0) & ~np.isin(body.kind, list(header.kinds))).any():
        cause = f"its kind {body.kind[unknown.argmax()]} is not in the header"
        raise damage_error(path, f"observation {unknown.argmax() + 1}", cause)
    if (negative := (body.seconds < 0) | (body.days < 0)).any():
        raise damage_error(path, f"observation {negative.argmax() + 1}", "its time is negative")
    kinds, kind_index = np.unique(body.kind, return_inverse=True)
    # A negative kind observes that element of the state vector.
    names = [header.kinds[kind] if kind >= 0 else f"IDENTITY_{-kind}" for kind in kinds.tolist()]
    dated = ((body.days >= _CALENDAR_DAYS[0]) & (body.days < _CALENDAR_DAYS[1])).all()
    seconds = body.days * 86_400 + body.seconds
    columns = {
        "variable": pd.Categorical(names)[kind_index],
        **_places(path, body),
        "value": np.where(body.value == _MISSING, np.nan, body.value),
        "error_variance": np.where(body.variance == _MISSING, np.nan, body.variance),
        "time": _EPOCH + seconds.astype("timedelta64[s]") if dated else seconds / 86_400,
    }
    if header.quality_index() is not None:
        columns["quality"] = np.trunc(body.quality + np.copysign(0.5, body.quality))  # As the filter rounds it.
    kept = _in_sequence(header, body.following)
    notes = [] if kept.all() else [f"{path}: {(~kept).sum():,} observations that DART deleted are left out."]
    return observation_table(
        path,
        {name: column[kept] for name, column in columns.items()},
        np.flatnonzero(kept) + 1,
        request,
        row_name="observation",
        units={"x": "period"} if body.location_type == "loc1d" else {},
        notes=notes,
    )
