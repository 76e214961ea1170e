"""Times from the cells of a table: dates in their usual spellings, or a model's own numbers."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from .._errors import InputError
from ._table import EMPTY

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_CLOCK = re.compile(
    r"(?:[t _,]+|(?<=日))(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(am|pm)?"
    r" ?(?:z|utc|gmt)? ?([-+]\d\d(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(0[1-9]|1[0-2])([0-3]\d)[t_ ]?(\d\d)?(\d\d)?(\d\d)?z?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_NOT_A_DATE = "is not a date with a four-digit year. Write it like 2024-01-31 06:00."

Complaint = Callable[[int, str], InputError]


def read_times(cells: Sequence[str], complain: Complaint, date_order: str | None = None) -> Shaped[np.ndarray, " rows"]:
    """Dates in UTC as `datetime64[us]`, or floats if every cell is a plain number.

    Args:
        cells: The text. An empty cell gives NaT or NaN.
        complain: Makes the exception from a cell's index and the problem.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024. Default: what the cells prove.
    """
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"date_order must be 'dmy' or 'mdy', not {date_order!r}.")
    codes, distinct = pd.factorize(np.array(cells, object))

    def error(index: int, problem: str) -> InputError:
        return complain(int(np.argmax(codes == index)), problem)

    texts = ["" if cell.casefold() in EMPTY else cell for cell in distinct]
    if not all(_ISO.fullmatch(text) for text in texts if text):
        texts = [" ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in texts]
        filled = [text for text in texts if text]
        if all(map(_NUMBER.fullmatch, filled)) and not all(map(_COMPACT.fullmatch, filled)):
            return np.array([float(text.replace(",", ".") or "nan") for text in texts])[codes]
        texts = _as_iso(texts, error, date_order)
    times = pd.to_datetime(pd.Index(texts, dtype=object), format="ISO8601", utc=True, errors="coerce")
    for index in np.flatnonzero(times.isna()):
        if texts[index]:
            raise error(int(index), "is not in the calendar. Check its day, month and hour.")
    return times.tz_localize(None).to_numpy("datetime64[us]")[codes]


def _split(text: str) -> tuple[str, str]:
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
    split = [_split(text) if text else None for text in texts]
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
                "could have the day or the month first. Add --date-order dmy or mdy, or write 2024-01-31.",
            )
        days[day] = (year, first, second) if date_order == "mdy" else (year, second, first)
    spelled = {day: "{:04}-{:02}-{:02}".format(*numbers) for day, numbers in days.items()}
    return [f"{spelled[pair[0]]}T{pair[1]}" if pair else "" for pair in split]
