"""Times from the cells of a table, in their usual spellings, and the time between dates of any calendar."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped, UInt8

from .._errors import InputError
from .._messages import argument
from ._cells import EMPTY, ByteCells, distinct_cells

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

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_CLOCK = re.compile(
    r"(?:[t _,]+|(?<=日))(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(am|pm)?"
    r" ?(?:z|utc|gmt)? ?([-+]\d\d(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(0[1-9]|1[0-2])([0-3]\d)[t_ ]?(\d\d)?(\d\d)?(\d\d)?z?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?")
_UNIFORM_ISO = re.compile(rb"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)(Z|[-+]\d\d:\d\d)?\0*")
_ENDS_IN_CLOCK = re.compile(r"[\d:.]+")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_BLOCK = 2**16  # Rows whose letters fit a cache.
_ZEROS = str.maketrans("123456789", "000000000")
_NOT_A_DATE = "is not a date with a four-digit year. Write it like 2024-01-31 06:00."

Complaint = Callable[[int, str], InputError]


def read_times(
    cells: Sequence[str], complain: Complaint, date_order: str | None = None, calendar: str = "standard"
) -> Shaped[np.ndarray, " rows"]:
    """Dates in UTC, or floats if every cell is a plain number.

    Args:
        cells: The text. An empty cell gives NaT, None or NaN.
        complain: Makes the exception from a cell's index and the problem.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024. Default: what the cells prove.
        calendar: The Gregorian calendars give `datetime64[us]`, and the others cftime's dates.
    """
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"{argument('date_order')} must be 'dmy' or 'mdy', not {date_order!r}.")
    if isinstance(cells, ByteCells) and is_gregorian(calendar):
        blocks = [_read_uniform_iso(cells.letters[at : at + _BLOCK]) for at in range(0, len(cells), _BLOCK)]
        if len(read := [block for block in blocks if block is not None]) == len(blocks):
            return np.concatenate(read)
    codes, distinct = distinct_cells(cells)

    def error(index: int, problem: str) -> InputError:
        return complain(int(np.argmax(codes == index)), problem)

    texts = distinct
    patterns = set("\0".join(texts).translate(_ZEROS).split("\0"))  # Many dates have few patterns of digits.
    if any(pattern.casefold() in EMPTY for pattern in patterns):
        texts = ["" if cell.casefold() in EMPTY else cell for cell in distinct]
    if not all(_ISO.fullmatch(pattern) or pattern.casefold() in EMPTY for pattern in patterns):
        texts = [" ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in texts]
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


def _read_uniform_iso(letters: UInt8[np.ndarray, "rows width"]) -> Shaped[np.ndarray, " rows"] | None:
    """Times that are empty or differ from the first only in the digits of their day and clock, or else None.

    Each distinct day is parsed once. NumPy's own conversion would be as quick, but crashes on an impossible date.
    """
    given = letters[:, 0] != 0
    letters = letters if given.all() else letters[given]
    if not len(letters) or not (first := _UNIFORM_ISO.fullmatch(letters[0].tobytes())):
        return None
    varies = np.array([chr(letter).isdigit() and at < first.end(1) for at, letter in enumerate(first[0])])
    digits = letters.T.copy()
    digits -= np.where(varies, ord("0"), letters[0]).astype(np.uint8)[:, None]  # Anything smaller wraps round.
    if (digits.max(1) > 9 * varies).any():
        return None

    def number(start: int, end: int) -> Any:
        total = np.int32(0)
        for at in np.flatnonzero(varies[start:end]):
            total = total * np.int32(10) + digits[start + at]
        return total

    codes, days = pd.factorize(number(0, 10))
    zone = (first[2] or b"").decode()
    midnights = _parse_iso([f"{d // 10_000:04}-{d // 100 % 100:02}-{d % 100:02}T00:00{zone}" for d in days.tolist()])
    hour, minute, second = number(11, 13), number(14, 16), number(17, 19)
    if np.isnat(midnights).any() or np.max(hour) > 23 or np.max(minute) > 59 or np.max(second) > 59:
        return None
    seconds = ((hour * 60 + minute) * 60 + second).astype(np.int64)
    clocks = seconds * 10**6 + number(20, 26) * np.int32(10 ** (6 - varies[20:].sum()))
    times = np.full(len(given), "NaT", "datetime64[us]")
    times[given] = midnights[codes] + clocks.view("timedelta64[us]")
    return times


def _parse_iso(texts: Sequence[str]) -> Shaped[np.ndarray, " n"]:
    # pandas 2.2 gives a clock that has no zone the offset of the one before it.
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
    if compact := _COMPACT.fullmatch(text):
        parts = compact.groups("00")
        return "-".join(parts[:3]), ":".join(parts[3:])
    clock = _CLOCK.search(text)
    if not clock or len(re.findall(r"\d+|[a-z]{3,}", text[: clock.start()])) < 3:
        return text, "00:00:00"
    hour, minute, second, half, zone = clock.groups()
    hour = int(hour) % 12 + 12 * (half == "pm") if half and int(hour) <= 12 else int(hour)
    return text[: clock.start()], f"{hour:02}:{minute or '00'}:{(second or '00').replace(',', '.')}{zone or ''}"


def _as_iso(texts: list[str], error: Complaint, date_order: str | None) -> list[str]:
    split = [_split_day_and_clock(text) if text else None for text in texts]
    first_seen: dict[str, int] = {}
    for index, pair in enumerate(split):
        if pair:
            first_seen.setdefault(pair[0], index)

    days: dict[str, tuple[int, int, int]] = {}
    open_order: dict[str, tuple[int, int, int]] = {}
    for day, index in first_seen.items():
        parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", day)))
        named = [_MONTHS[part] for part in parts if part in _MONTHS]
        years = [int(part) for part in parts if part.isdigit() and len(part) == 4]
        small = [int(part) for part in parts if part.isdigit() and len(part) <= 2]
        if len(parts) != 3 or len(years) != 1 or not small or len(named + small) != 2:
            raise error(index, _NOT_A_DATE)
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
                first_seen[day],
                f"could have the day or the month first. Add {argument('date_order', 'dmy')} or "
                f"{argument('date_order', 'mdy')}, or write 2024-01-31.",
            )
        days[day] = (year, first, second) if date_order == "mdy" else (year, second, first)
    spelled = {day: "{:04}-{:02}-{:02}".format(*numbers) for day, numbers in days.items()}
    return [f"{spelled[pair[0]]}T{pair[1]}" if pair else "" for pair in split]
