"""Numbers and dates as a model's time."""

import datetime
from typing import Any

import cftime
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._arrays import check_range
from .._errors import InputError, listing
from ._dates import calendar_of, read_times, seconds_since

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}


def model_times(times: Any, start: Any, time_unit: str | None) -> Float[np.ndarray, " rows"]:
    """Numbers or dates as the model's time since `start`."""
    times = pd.Series(times)
    if pd.api.types.is_numeric_dtype(times):
        if not isinstance(start, int | float | np.number):
            raise InputError(f"The times are numbers, so start must be a number too, not {start}.")
        if times.dtype == np.float32:  # The decimal that was meant: 0.1, not 0.10000000149.
            times = times.astype(str)
        return times.astype(float).to_numpy() - float(check_range(start, "start"))
    if not isinstance(start, str | datetime.date | np.datetime64 | cftime.datetime):
        raise InputError("The times are dates, so start must be the date of the first ensemble.")
    if (seconds := _SECONDS.get(str(time_unit).casefold().removesuffix("s"))) is None:
        raise InputError(
            f"The times are dates, so time_unit must say what one unit of model time is: {listing(_SECONDS)}."
        )
    dates = _read_dates(times, "time", calendar_of(start))
    return seconds_since(dates, _read_dates(pd.Series([start]), "start", calendar_of(dates))) / seconds


def _read_dates(values: pd.Series, name: str, calendar: str) -> np.ndarray:
    dates = read_times(values, lambda at, why: InputError(f"{name} {str(values.iloc[at])!r} {why}"), calendar=calendar)
    if dates.dtype.kind == "f":
        raise InputError(f"{name} holds numbers as text. Give numbers, or dates such as 2024-01-31 06:00.")
    return dates
