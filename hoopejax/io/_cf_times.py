"""CF's times: a number of some unit since a reference date.

xarray's decoder is not used. It takes an unsigned zone for the clock, turns the sign of "UTC+3", and refuses
both short units ("h") and the reference year 1 of older reanalyses.
"""

import datetime
import re

import netCDF4
import numpy as np
from jaxtyping import Float, Shaped

from .._errors import InputError
from ._netcdf import attribute, read_values, text_attribute
from ._units import seconds_in

_SINCE = re.compile(r"(\w+)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)([-+]?\d.*)", re.IGNORECASE)
_REFERENCE = re.compile(
    r"(?:(?P<date>[-+]?\d{1,4}(?:[-/]\d\d?){0,2})|(?P<compact>\d{8}))"
    r"(?:(?:[t_]|\s+)(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt)?"
    r"(?:(?P<sign>\s*[-+]|(?<=\s))(?P<zone_hour>\d\d??)(?::?(?P<zone_minute>\d\d))?)?",
    re.IGNORECASE,
)
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_LONGEST = 2.0**62  # Microseconds, so that the sum with the reference date fits in 64 bits.


def is_dated(variable: netCDF4.Variable) -> bool:
    """Whether a variable's units count from a reference date."""
    return _SINCE.fullmatch(text_attribute(variable, "units")) is not None


def _reference(text: str, calendar: str) -> np.datetime64:
    """The instant that a reference date stands for. ValueError if there is none."""
    if not (found := _REFERENCE.fullmatch(text)):
        raise ValueError(text)
    date = found["date"] or f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    numbers = re.split(r"(?<=\d)[-/]", date)
    if len(numbers) < 3 and found["zone_hour"]:  # The end of "31-01-2000" is no zone.
        raise ValueError(text)
    year, month, day = [*numbers, "1", "1"][:3]
    hour, minute, second, zone_hour, zone_minute = (
        float(found[part] or 0) for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if max(hour, zone_hour) > 24 or max(minute, second, zone_minute) >= 60:
        raise ValueError(text)
    zone = (60 * zone_hour + zone_minute) * (-1 if "-" in (found["sign"] or "") else 1)
    # The standard calendar is Julian before October 1582, unlike NumPy's.
    days = netCDF4.date2num(datetime.datetime(1970, 1, 1), f"days since {year}-{month}-{day}", calendar)
    clock = round(1e6 * (3600 * hour + 60 * (minute - zone) + second))
    return np.datetime64(-int(days), "D") + np.timedelta64(clock, "us")


def _elapsed(counts: Float[np.ndarray, " n"], step: float) -> Shaped[np.ndarray, " n"]:
    """Counts of `step` microseconds, without the digits that a float64 cannot hold: 01:00, not 00:59:59.999997."""
    if step <= 1:
        return np.rint(counts * step).astype("timedelta64[us]")
    grain = 10 ** np.ceil(np.log10(np.maximum(np.spacing(np.abs(counts)) * step, 1)))
    fraction, whole = np.modf(counts)
    part = np.rint(fraction * step / grain) * grain
    return whole.astype(np.int64) * np.timedelta64(round(step), "us") + part.astype("timedelta64[us]")


def read_cf_times(variable: netCDF4.Variable) -> Shaped[np.ndarray, "..."]:
    """A variable's dates in UTC as `datetime64[us]`, or its numbers if its units have no reference date."""
    counts = read_values(variable)
    counts[counts == np.iinfo(np.int64).min] = np.nan  # How xarray stores NaT.
    units = text_attribute(variable, "units")
    if not (parts := _SINCE.fullmatch(units)) and "since" not in units.casefold():
        return counts

    def refusal(cause: str) -> InputError:
        return InputError(
            f"{variable.name!r} is in {units!r}, but {cause}. Correct that, or remove the units to have the "
            "times read as numbers."
        )

    default = "month_lengths" if len(np.ravel(attribute(variable, "month_lengths", []))) else "standard"
    if (calendar := text_attribute(variable, "calendar").casefold() or default) not in _GREGORIAN:
        raise refusal(f"its calendar {calendar!r} is neither 'standard' nor 'proleptic_gregorian'")
    if not parts or (seconds := seconds_in(parts[1])) is None:
        raise refusal("these are not seconds, minutes, hours, days or weeks since a date")
    try:
        reference = _reference(parts[2], calendar)
    except ValueError:
        raise refusal(f"{parts[2]!r} is not a date such as 2024-01-31 06:00:00 +01:00") from None
    known = ~np.isnan(counts)
    if (far := np.abs(counts[known]) > _LONGEST / (1e6 * seconds)).any():
        raise refusal(f"{counts[known][far][0]:g} is no date and is not its _FillValue")
    dates = np.full(counts.shape, "NaT", "datetime64[us]")
    dates[known] = reference + _elapsed(counts[known], 1e6 * seconds)
    return dates
