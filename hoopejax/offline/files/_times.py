"""When an ensemble's members are valid."""

import collections
import contextlib
import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ..._errors import InputError, argument
from ...io._cf_coordinates import is_dated, read_cf_times
from ...io._datasets import open_dataset
from ...io._dates import CALENDARS, read_times
from ...io._netcdf import is_numeric, read_values, text_attribute
from ...io._table import heading_key
from ...io.model_files._description import Source, member_name
from ...io.observations._netcdf import read_names

_TEXT_NAMES = ("Times", "xtime")  # WRF's and MPAS's.
_NAMES = ("validtime", "time", "timecounter", "oceantime", "xtime", "t")


def time_variable(file: Any) -> Any:
    """The variable that says when a file's fields are valid, or None."""
    variables = file.variables
    for name in _TEXT_NAMES:
        if name in variables and not is_numeric(variables[name]):
            return variables[name]
    others = {text_attribute(v, key) for v in variables.values() for key in ("bounds", "climatology")}

    def rank(name: str) -> int | None:
        variable, key = variables[name], heading_key(name)
        standard_name = text_attribute(variable, "standard_name")
        if name in others or not is_numeric(variable) or variable.ndim > 2 or "reference" in standard_name + key:
            return None
        if key == "validtime" or (standard_name == "time" and is_dated(variable)):
            return 0
        if key in _NAMES and (is_dated(variable) or key != "t"):
            return 1 + _NAMES.index(key)
        return len(_NAMES) + 1 if is_dated(variable) and variable.dimensions in ((), (name,)) else None

    ranks = {name: found for name in variables if (found := rank(name)) is not None}
    return variables[min(ranks, key=ranks.__getitem__)] if ranks else None


def _from_text(text: str, calendar: str) -> Any:
    with contextlib.suppress(InputError):
        if re.match(r"\d{4}-", text):
            return read_times([text], lambda _, why: InputError(why), calendar=calendar)[0]
    return text or None


def _times_in(file: Any, variable: Any) -> np.ndarray:
    """A variable's times: dates if they can be read as such, else numbers or text."""
    if not is_numeric(variable):
        texts = read_names(variable)
        stated = text_attribute(variable, "calendar") or text_attribute(file, "config_calendar_type")  # MPAS's.
        calendar = CALENDARS.get(stated.casefold(), "standard")
        return np.array([_from_text(text, calendar) for text in texts.flat], object).reshape(texts.shape)
    try:
        return read_cf_times(variable)
    except InputError:
        return read_values(variable)


def is_date(time: Any) -> bool:
    """Whether a time is a date in some calendar, and no number or text."""
    return isinstance(time, np.datetime64) or hasattr(time, "year")


def valid_times(source: Path | xr.Dataset) -> list[Any]:
    """The distinct times that a file holds, in its order. Empty if it names none."""
    with open_dataset(source) as file:
        variable = time_variable(file)
        times = [] if variable is None else _times_in(file, variable).ravel()
        return list({time_label(time): time for time in times if time_label(time)}.values())


def time_label(time: Any) -> str:
    """A time as text, to the second, or "" if it is missing."""
    if isinstance(time, np.datetime64):
        time = (time + np.timedelta64(500, "ms")).astype("datetime64[s]")
    elif isinstance(time, cftime.datetime):
        time = (time + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    text = f"{time:.12g}" if isinstance(time, float) else str(time).replace("T", " ")
    return "" if text in ("None", "nan", "Na ") else text


def member_times(source: Source, file: Any) -> list[Any]:
    """Each member's time, or None where it has none, or several, or the user has made members of the times."""
    variable = time_variable(file)
    if variable is None or variable.name == source.dimension or heading_key(source.dimension or "") in _NAMES:
        return [None] * source.count
    times = _times_in(file, variable)
    dimensions = variable.dimensions[: times.ndim]
    times = times[(*(source.fixed.get(dimension, slice(None)) for dimension in dimensions), ...)]
    if times.size == 1:
        return [times.ravel()[0]] * source.count
    has_one_each = source.dimension in dimensions and times.size == source.count
    return list(times.ravel()) if has_one_each else [None] * source.count


def common_time(sources: Sequence[Source], times: Sequence[Any]) -> Any:
    """The time at which all members are valid, if they say. Members at different times are refused."""
    labels = [time_label(time) for time in times]
    counts = collections.Counter(filter(None, labels))
    if not counts:
        return None
    usual, count = counts.most_common(1)[0]
    if odd := [index for index, label in enumerate(labels) if label not in ("", usual)]:
        more = f" {len(odd) - 1} more differ too." if len(odd) > 1 else ""
        raise InputError(
            f"{member_name(sources, odd[0])} is valid at the time {labels[odd[0]]}, but {count} of the {len(labels)} "
            f"members at {usual}.{more} Run it again or leave it out. If the times are meant to differ, add "
            f"{argument('ignore_times', True)}."
        )
    return times[labels.index(usual)]
