"""CF's coordinates: what their attributes say that they are, and the dates that one of times holds.

cftime does the calendars. The `units` text is read here, because cftime and xarray take an unsigned zone for the
clock, pass over what they do not understand or turn the sign of "UTC+3".
"""

import datetime
import re
from typing import Any

import cftime
import netCDF4
import numpy as np
from jaxtyping import Float, Shaped

from .._errors import InputError, listing
from ._dates import CALENDARS, GREGORIAN_REFORM, is_gregorian
from ._netcdf import attribute, is_packed, listed_names, read_values, text_attribute
from ._table import heading_key
from ._units import quantity

VERTICAL_KINDS = ("pressure", "depth", "height", "level")

_BY_UNITS = {
    **dict.fromkeys(["degreeseast", "degreeeast", "degreee", "degreese"], "lon"),
    **dict.fromkeys(["degreesnorth", "degreenorth", "degreen", "degreesn"], "lat"),
}
_STANDARD_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "time": "time",
    "x": "projection_x_coordinate projection_x_angular_coordinate grid_longitude",
    "y": "projection_y_coordinate projection_y_angular_coordinate grid_latitude",
    "pressure": "air_pressure sea_water_pressure",
    "depth": "depth",
    "height": "height altitude",
    "level": "model_level_number",
}
_BY_STANDARD_NAME = {name: kind for kind, names in _STANDARD_NAMES.items() for name in names.split()}
_BY_AXIS = {"X": "x", "Y": "y", "Z": "level", "T": "time"}

_SINCE = re.compile(r"(\w+)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)([-+]?\d.*)", re.IGNORECASE)
_REFERENCE = re.compile(
    r"(?:(?P<date>[-+]?\d{1,4}(?:[-/]\d\d?){0,2})|(?P<compact>\d{8}))"
    r"(?:(?:[t_]|\s+)(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt)?"
    r"(?:(?P<sign>\s*[-+]|(?<=\s))(?P<zone_hour>\d\d??)(?::?(?P<zone_minute>\d\d))?)?",
    re.IGNORECASE,
)
_DAY = 86_400e6
_STEPS = {
    "ns nanosecond nanoseconds": 1e-3,
    "us microsecond microseconds": 1.0,
    "ms msec msecs millisecond milliseconds": 1e3,
    "s sec secs second seconds": 1e6,
    "min mins minute minutes": 60e6,
    "h hr hrs hour hours": 3600e6,
    "d day days": _DAY,
    "week weeks": 7 * _DAY,
}
_MICROSECONDS = {name: length for names, length in _STEPS.items() for name in names.split()}
_FIXED_STEPS = {("360_day", "month"): 30, ("360_day", "year"): 360, ("noleap", "year"): 365, ("all_leap", "year"): 366}
_LONGEST = 2.0**62  # Microseconds, so that the sum with the reference date fits in 64 bits.


def marked_geographic(variable: netCDF4.Variable) -> str | None:
    """Whether a variable's units or its standard name make it "lon" or "lat". This does not load Pint."""
    kind = _BY_STANDARD_NAME.get(text_attribute(variable, "standard_name"))
    return _BY_UNITS.get(heading_key(text_attribute(variable, "units"))) or (kind if kind in ("lon", "lat") else None)


def coordinate_kind(variable: netCDF4.Variable) -> str | None:
    """Which of "lon", "lat", "x", "y", "time" and `VERTICAL_KINDS` a variable is, if it serves as a coordinate."""
    units, positive = text_attribute(variable, "units"), text_attribute(variable, "positive").lower()
    if kind := _BY_UNITS.get(heading_key(units)):
        return kind
    if is_dated(variable):
        return "time"
    if quantity(units) == "pressure":
        return "pressure"
    if positive in ("up", "down"):  # It overrules a standard name that implies the other direction.
        return "level" if quantity(units) != "length" else "height" if positive == "up" else "depth"
    if "formula_terms" in variable.ncattrs():
        return "level"
    standard_name, axis = text_attribute(variable, "standard_name"), text_attribute(variable, "axis")
    return _BY_STANDARD_NAME.get(standard_name) or _BY_AXIS.get(axis.upper())


def coordinates_of(file: netCDF4.Dataset, variable: netCDF4.Variable) -> list[str]:
    """The variables that locate a variable's values: those of its dimensions, and those that it lists."""
    names = [*variable.dimensions, *listed_names(variable, "coordinates")]
    return [name for name in dict.fromkeys(names) if name in file.variables and name != variable.name]


def is_dated(variable: netCDF4.Variable) -> bool:
    """Whether a variable's units count from a reference date."""
    return _SINCE.fullmatch(text_attribute(variable, "units")) is not None


def _microseconds_in(step: str, calendar: str) -> float | None:
    """The length of a unit of time. Months and years have one only where the calendar makes them all equal."""
    step = step.casefold().removeprefix("common_")
    days = _FIXED_STEPS.get((calendar, step.removesuffix("s")))
    return days * _DAY if days else _MICROSECONDS.get(step)


def _parse_reference(text: str) -> tuple[tuple[int, int, int], np.timedelta64]:
    """The year, month and day of a reference date, and the time from its midnight in UTC. ValueError if it is none."""
    if not (found := _REFERENCE.fullmatch(text)):
        raise ValueError(text)
    numbers = re.split(r"(?<=\d)[-/]", found["date"] or f"{text[:4]}-{text[4:6]}-{text[6:8]}")
    hour, minute, second, zone_hour, zone_minute = (
        float(found[part] or 0) for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    # The end of "31-01-2000" is no zone.
    if (len(numbers) < 3 and found["zone_hour"]) or max(hour, zone_hour) > 24 or max(minute, second, zone_minute) >= 60:
        raise ValueError(text)
    zone = (60 * zone_hour + zone_minute) * (-1 if "-" in (found["sign"] or "") else 1)
    year, month, day = map(int, [*numbers, "1", "1"][:3])
    return (year, month, day), np.timedelta64(round(1e6 * (3600 * hour + 60 * (minute - zone) + second)), "us")


def _elapsed(counts: Float[np.ndarray, " n"], step: float) -> Shaped[np.ndarray, " n"]:
    """Counts of `step` microseconds, without the digits that a float64 cannot hold: 01:00, not 00:59:59.999997."""
    if step <= 1:
        return np.rint(counts * step).astype("timedelta64[us]")
    grain = 10 ** np.ceil(np.log10(np.maximum(np.spacing(np.abs(counts)) * step, 1)))
    fraction, whole = np.modf(counts)
    part = np.rint(fraction * step / grain) * grain
    return whole.astype(np.int64) * np.timedelta64(round(step), "us") + part.astype("timedelta64[us]")


def _dates_after(day: tuple[int, int, int], elapsed: Shaped[np.ndarray, " n"], calendar: str) -> np.ndarray:
    """The dates at `elapsed` after the start of a day, which may be NaT."""
    since = "days since {}-{}-{}".format(*day)
    if is_gregorian(calendar):
        dates = np.datetime64(-int(cftime.date2num(datetime.datetime(1970, 1, 1), since, calendar)), "D") + elapsed
        if calendar != "standard" or not (dates < np.datetime64(GREGORIAN_REFORM)).any():
            return dates
    origin: Any = cftime.num2date(0, since, calendar)
    distinct, index = np.unique(elapsed, return_inverse=True)
    return np.array([None if step is None else origin + step for step in distinct.tolist()], object)[index]


def decode_times(counts: Any, units: str, calendar: str = "", name: str = "time") -> Shaped[np.ndarray, "..."]:
    """Dates from CF's numbers, or the numbers themselves if `units` has no reference date.

    Returns:
        `datetime64[us]` in UTC for Gregorian dates. For others, which include the standard calendar's before
        October 1582, cftime's dates, with None for NaN.
    """
    counts = np.asarray(counts, np.float64)
    if not (parts := _SINCE.fullmatch(units.strip())) and "since" not in units.casefold():
        return counts

    def refusal(cause: str) -> InputError:
        return InputError(
            f"{name!r} is in {units!r}, but {cause}. Correct that, or remove the units to have the times read "
            "as numbers."
        )

    if (known := CALENDARS.get(calendar.strip().casefold() or "standard")) is None:
        raise refusal(f"its calendar {calendar!r} is none of {listing(dict.fromkeys(CALENDARS.values()))}")
    if not parts or (step := _microseconds_in(parts[1], known)) is None:
        raise refusal("these are not seconds, minutes, hours, days or weeks since a date")
    given, far = ~np.isnan(counts), np.abs(counts) > _LONGEST / step
    elapsed = np.full(counts.shape, "NaT", "timedelta64[us]")
    elapsed[given & ~far] = _elapsed(counts[given & ~far], step)
    try:
        day, clock = _parse_reference(parts[2])
        dates = _dates_after(day, elapsed.ravel() + clock, known).reshape(counts.shape)
    except ValueError:
        raise refusal(f"{parts[2]!r} is not a date such as 2024-01-31 06:00:00 +01:00") from None
    if far.any():
        raise refusal(f"{counts[far][0]:g} is no date and is not its _FillValue")
    return dates


def _days_in_own_calendar(variable: netCDF4.Variable, counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Days since the year 0 in a calendar that `month_lengths` defines, for whose dates there is no type."""
    units = text_attribute(variable, "units")
    try:
        step, reference = _SINCE.findall(units)[0]
        (year, month, day), clock = _parse_reference(reference)
        days = year * lengths.sum() + lengths[: month - 1].sum() + day - 1 + clock / np.timedelta64(1, "D")
        if "leap_year" in variable.ncattrs():
            passed = month > int(attribute(variable, "leap_month", 2))
            days += (year + passed + 3 - int(attribute(variable, "leap_year")) % 4) // 4
        return days + counts * _MICROSECONDS[step.casefold()] / _DAY
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{variable.name!r} is in {units!r}. Give days since a date such as 2024-01-31.") from None


def _round_float32(counts: Float[np.ndarray, "..."], units: str) -> Float[np.ndarray, "..."]:
    """Round counts to whole hours, minutes or seconds, where float32 could not tell them from those."""
    parts = _SINCE.fullmatch(units)
    if not parts or (step := _MICROSECONDS.get(parts[1].casefold())) is None:
        return counts
    meant, rounding = counts, np.spacing(np.abs(counts).astype(np.float32))
    for grain in (1e6 / step, 60e6 / step, 3600e6 / step):
        whole = np.rint(counts / grain) * grain
        meant = np.where(np.abs(whole - counts) <= np.minimum(rounding, grain / 4), whole, meant)
    return meant


def read_cf_times(variable: netCDF4.Variable) -> Shaped[np.ndarray, "..."]:
    """A variable's times, as `decode_times` gives them."""
    counts = read_values(variable)
    counts[counts == np.iinfo(np.int64).min] = np.nan  # How xarray stores NaT.
    if variable.dtype == np.float32 and not is_packed(variable):
        counts = _round_float32(counts, text_attribute(variable, "units"))
    calendar = text_attribute(variable, "calendar") or text_attribute(variable, "calendar_type")  # The latter is FMS's.
    lengths = np.ravel(attribute(variable, "month_lengths", []))
    if len(lengths) and calendar.casefold() not in CALENDARS and is_dated(variable):
        return _days_in_own_calendar(variable, counts, lengths)
    return decode_times(counts, text_attribute(variable, "units"), calendar, variable.name)
