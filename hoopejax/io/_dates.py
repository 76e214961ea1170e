"""Dates in their usual spellings and in any calendar, the time between them, and a model's time from them."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from .._errors import InputError, argument, listing
from ._text import EMPTY

_CALENDAR_NAMES = {  # CF's names, then those of NEMO, FMS and MPAS. Leap seconds are not counted.
    "standard": "gregorian utc tai none no_calendar",
    "proleptic_gregorian": "",
    "julian": "",
    "noleap": "365_day 365d no_leap gregorian_noleap",
    "all_leap": "366_day 366d",
    "360_day": "360d thirty_day_months",
}
CALENDARS = {name: calendar for calendar, others in _CALENDAR_NAMES.items() for name in (calendar, *others.split())}
GREGORIAN_REFORM = "1582-10-15"  # Before it the standard calendar is Julian, unlike NumPy's.
# Before version 3.1, pandas could be wrong in a number's last digit by default, and in the zone of a time.
OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_CLOCK = re.compile(
    r"(?:[t _,]+|(?<=日))(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(am|pm)?"
    r" ?(?:z|utc|gmt)? ?([-+]\d\d(?::?\d\d)?)?$"
)
_PART_OF_DAY = re.compile(r"\d+|[a-z]{3,}")
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(0[1-9]|1[0-2])([0-3]\d)[t_ ]?(\d\d)?(\d\d)?(\d\d)?z?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?")
_ISO_CLOCK = re.compile(r"\d\d:\d\d(?::\d\d)?")
_ENDS_IN_CLOCK = re.compile(r"[\d:.]+")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_ZEROS = str.maketrans("123456789", "000000000")
_NOT_A_DATE = "is not a date with a four-digit year. Write it like 2024-01-31 06:00."
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}

_ComplaintAtIndex = Callable[[int, str], InputError]


def distinct_cells(column: pd.Series) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Each row's index into a list of the column's values as text, and that list. A missing value is ""."""
    codes, values = pd.factorize(column)
    texts = [str(value).strip() for value in values.tolist()]
    missing = codes < 0
    return (np.where(missing, len(texts), codes), [*texts, ""]) if missing.any() else (codes, texts)


def read_times(
    cells: Sequence[str] | pd.Series,
    complain: _ComplaintAtIndex,
    date_order: str | None = None,
    calendar: str = "standard",
) -> Shaped[np.ndarray, " rows"]:
    """Dates in UTC, or floats if every cell is a plain number.

    Args:
        cells: Text, or a column that may hold dates already. An empty cell gives NaT, None or NaN.
        complain: Makes the exception from a cell's index and the problem.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024. Default: what the cells prove.
        calendar: The Gregorian calendars give `datetime64[us]`, and the others cftime's dates.
    """
    column = pd.Series(cells)
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column).to_numpy("datetime64[us]")
    if column.dtype.kind == "f" and not np.isinf(column).any():
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype == object and _needs_cftime(column.dropna()):
        return column.to_numpy()
    codes, texts = distinct_cells(column)

    def error(index: int, problem: str) -> InputError:
        return complain(int(np.argmax(codes == index)), problem)

    patterns = set("\0".join(texts).translate(_ZEROS).split("\0"))  # Many dates have few patterns of digits.
    if any(pattern.casefold() in EMPTY for pattern in patterns):
        texts = ["" if cell.casefold() in EMPTY else cell for cell in texts]
    if not all(_ISO.fullmatch(pattern) or pattern.casefold() in EMPTY for pattern in patterns):
        texts = texts if patterns == set(map(_plain, patterns)) else list(map(_plain, texts))
        filled = [text for text in texts if text]
        if all(map(_NUMBER.fullmatch, filled)) and not all(map(_COMPACT.fullmatch, filled)):
            return np.array([float(text.replace(",", ".") or "nan") for text in texts])[codes]
        texts = _as_iso(texts, error, date_order)
    times = _parse_iso(texts) if is_gregorian(calendar) else _parse_model_dates(texts, calendar)
    if times.dtype.kind == "M" and any("" < texts[at] < GREGORIAN_REFORM for at in np.flatnonzero(np.isnat(times))):
        times = _parse_model_dates(texts, calendar)  # NumPy lacks days such as 1500-02-29.
    for index in np.flatnonzero(pd.isna(times)):
        if texts[index]:
            raise error(int(index), "is not in the calendar. Check its day, month and hour.")
    return times[codes]


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _needs_cftime(times: pd.Series) -> bool:
    """Whether times are cftime's dates, and ones that NumPy cannot hold."""
    if times.empty or not isinstance(times.iloc[0], cftime.datetime):
        return False
    return times.iloc[0].calendar != "standard" or str(times.min()) < GREGORIAN_REFORM


def _parse_iso(texts: Sequence[str]) -> Shaped[np.ndarray, " n"]:
    if OLD_PANDAS:  # It gives a clock that has no zone the offset of the one before it.
        texts = [f"{text}Z" if _ENDS_IN_CLOCK.fullmatch(text, 11) else text for text in texts]
    times = pd.to_datetime(pd.Index(texts, dtype=object), format="ISO8601", utc=True, errors="coerce", cache=False)
    return times.tz_localize(None).to_numpy("datetime64[us]")


def _parse_model_dates(texts: Sequence[str], calendar: str) -> Shaped[np.ndarray, " n"]:
    """ISO texts as cftime's dates, with None for what the calendar lacks. pandas reads the clock and the zone."""
    clocks = _parse_iso([f"1970-01-01{text[10:]}" for text in texts]) - np.datetime64(0, "us")
    dates = np.full(len(texts), None, object)
    for index, (text, clock) in enumerate(zip(texts, clocks.tolist(), strict=True)):
        with contextlib.suppress(ValueError, TypeError):
            dates[index] = cftime.datetime(*map(int, text[:10].split("-")), calendar=CALENDARS[calendar]) + clock
    return dates


def is_gregorian(calendar: str) -> bool:
    """Whether NumPy can hold the dates of a calendar."""
    return CALENDARS[calendar] in ("standard", "proleptic_gregorian")


def calendar_of(times: Any) -> str:
    """The calendar of cftime's dates, or "standard" for any other times."""
    times = np.ravel(times)
    given = times[~pd.isna(times)][:1] if times.dtype == object else ()
    return next((getattr(time, "calendar", "") for time in given), "") or "standard"


def _in_calendar(times: np.ndarray, calendar: str) -> list[Any]:
    """The dates of `calendar` that are written as `times` are."""
    dates = []
    for time in times.astype("datetime64[us]").tolist() if times.dtype.kind == "M" else times:
        parts = time.year, time.month, time.day, time.hour, time.minute, time.second, time.microsecond
        try:
            dates.append(cftime.datetime(*parts, calendar=calendar))
        except ValueError:
            raise InputError(f"{time} is not in the calendar {calendar!r}. Give a date that is.") from None
    return dates


def seconds_since(times: Any, origin: Any) -> Float[np.ndarray, "..."]:
    """The seconds from one date to each of `times`, with NaN for what is missing. Numbers are just subtracted.

    Where one side has a model's calendar, the other's dates are taken as they are written: 1 March is 1 March.
    """
    times, origin = np.asarray(times), np.ravel(origin)
    if (times.dtype.kind in "MO") != (origin.dtype.kind in "MO"):
        raise InputError(f"The time {origin[0]} cannot be compared with the others. Give all as dates, or as numbers.")
    if times.dtype.kind not in "MO":
        return (times - origin[0]).astype(float)
    calendars = [calendar_of(side) for side in (origin, times) if side.dtype.kind == "O"]
    calendar = min(calendars, key=is_gregorian, default="standard")
    if times.dtype.kind == origin.dtype.kind == "M":
        return (times - origin[0]) / np.timedelta64(1, "s")
    codes, distinct = pd.factorize(times.ravel())
    (start,) = _in_calendar(origin, calendar)
    seconds = [(date - start).total_seconds() for date in _in_calendar(distinct, calendar)]  # pyright: ignore
    return np.array([*seconds, np.nan])[codes].reshape(times.shape)


def _split_day_and_clock(text: str) -> tuple[str, str]:
    """The day as it was written, and the clock as ISO 8601 has it."""
    day, _, last = text.rpartition(" ")
    if day and _ISO_CLOCK.fullmatch(last):  # The usual case, which needs no search.
        return day, last
    if compact := _COMPACT.fullmatch(text):
        parts = compact.groups("00")
        return "-".join(parts[:3]), ":".join(parts[3:])
    clock = _CLOCK.search(text)
    if not clock or len(_PART_OF_DAY.findall(text, 0, clock.start())) < 3:
        return text, "00:00:00"
    hour, minute, second, half, zone = clock.groups()
    hour = int(hour) % 12 + 12 * (half == "pm") if half and int(hour) <= 12 else int(hour)
    return text[: clock.start()], f"{hour:02}:{minute or '00'}:{(second or '00').replace(',', '.')}{zone or ''}"


def _as_iso(texts: list[str], error: _ComplaintAtIndex, date_order: str | None) -> list[str]:
    """Dates in lower case and in any of the usual spellings, rewritten in ISO 8601.

    pandas' own guessing would settle 01/02/2024 and two-digit years in silence, and knows no 30 February.
    """
    split = [_split_day_and_clock(text) for text in texts]
    written = [day for day, _ in split]
    days: dict[str, tuple[int, int, int]] = {}
    open_order: dict[str, tuple[int, int, int]] = {}  # The days whose first number may be the day or the month.
    for day in dict.fromkeys(filter(None, written)):
        parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", day)))
        named = [_MONTHS[part] for part in parts if part in _MONTHS]
        years = [int(part) for part in parts if part.isdigit() and len(part) == 4]
        small = [int(part) for part in parts if part.isdigit() and len(part) <= 2]
        if len(parts) != 3 or len(years) != 1 or not small or len(named + small) != 2:
            raise error(written.index(day), _NOT_A_DATE)
        if named or len(parts[0]) == 4:
            days[day] = (years[0], (named + small)[0], small[-1])
        else:
            open_order[day] = (years[0], small[0], small[1])

    if date_order is None and any(first > 12 for _, first, _ in open_order.values()):
        date_order = "dmy"
    elif date_order is None and any(second > 12 for _, _, second in open_order.values()):
        date_order = "mdy"
    for day, (year, first, second) in open_order.items():
        if date_order is None and first != second and "." not in day:  # Dates with dots start with the day.
            raise error(
                written.index(day),
                f"could have the day or the month first. Add {argument('date_order', 'dmy')} or "
                f"{argument('date_order', 'mdy')}, or write 2024-01-31.",
            )
        days[day] = (year, first, second) if date_order == "mdy" else (year, second, first)
    spelled = {day: "{:04}-{:02}-{:02}".format(*numbers) for day, numbers in days.items()}
    return [f"{spelled[day]}T{clock}" if day else "" for day, clock in split]


def model_times(times: Any, start: Any, time_unit: str | None) -> Float[np.ndarray, " rows"]:
    """Numbers or dates as the model's time since `start`."""
    times = pd.Series(times)
    if pd.api.types.is_numeric_dtype(times):
        if not isinstance(start, int | float | np.number) or not np.isfinite(start):
            raise InputError(f"The times are numbers, so start must be a number too, not {start}.")
        if times.dtype == np.float32:  # The decimal that was meant: 0.1, not 0.10000000149.
            times = times.astype(str)
        return times.astype(float).to_numpy() - float(start)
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
