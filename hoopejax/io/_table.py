"""The wanted columns of a user's table: finding them by their headings, and reading them as numbers, names or times."""

import dataclasses
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from .._errors import InputError, listing
from .._messages import argument
from ._dates import distinct_cells, read_times
from ._numbers import MARKS, find_decimal, parse_number
from ._text import UNREADABLE, encoding_advice, tidy

Headings = Sequence[Sequence[str]]
"""A column's accepted headings, in groups of falling priority."""

TIME_HEADINGS = {"time": [["time"], ["datetime", "timestamp", "valid_time", "time_utc"]], "date": [["date"]]}

_WITH_UNITS = re.compile(r"(.+?)\s*[(\[\uff08\uff3b](.*)[)\]\uff09\uff3d]")  # Also in brackets of full width.
_STARTS_WITH_YEAR = re.compile(r"\d{4}[-/]")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")


def heading_key(heading: str) -> str:
    """A heading without its case, spaces and punctuation: "Error Std" and "error_std" agree."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def split_units(heading: str) -> tuple[str, str]:
    """The name and the units in a heading such as "level (hPa)"."""
    match = _WITH_UNITS.fullmatch(heading.strip())
    return (match[1], match[2].strip()) if match else (heading, "")


def match_headings(found: Sequence[str], columns: Mapping[str, Headings]) -> dict[str, list[int]]:
    """For each column that is in `found`, the positions of its best headings: one, unless it is ambiguous."""
    keys = [{heading_key(heading), heading_key(split_units(heading)[0])} - {""} for heading in found]
    matches: dict[str, list[int]] = {}
    for rank in range(max(map(len, columns.values()))):
        for column, groups in columns.items():
            if column not in matches and rank < len(groups):
                accepted = set(map(heading_key, groups[rank]))
                taken = set(itertools.chain(*matches.values()))
                if at := [index for index, key in enumerate(keys) if key & accepted and index not in taken]:
                    matches[column] = at
    return matches


def absent_columns(matches: Collection[str], required: Sequence[Sequence[str]]) -> list[str]:
    """The first name of each group in `required` of which no column was found."""
    return [group[0] for group in required if not any(column in matches for column in group)]


def only_matches(matches: Mapping[str, list[Any]], subject: str, name_of: Callable[[Any], str] = str) -> dict[str, Any]:
    """The one match of each column. If a column has several, the message starts with `subject` and lists them."""
    for column, found in matches.items():
        if len(found) > 1:
            names = listing(map(name_of, found))
            raise InputError(f"{subject} {names} could each be {column!r}. Rename or remove all but one.")
    return {column: found[0] for column, found in matches.items()}


@dataclasses.dataclass(frozen=True)
class Table:
    """The wanted columns of a text file or of a pandas table.

    Attributes:
        path: The file.
        columns: Each column that was found. It holds text, unless pandas has read it as numbers or dates.
        numeric: The columns of numbers. One of them may prove the decimal mark of another.
        units: What the header says of each column's units, or "".
        rows: The line of the file on which each row ends, from 1.
        written: Gives a cell as the user wrote it, from its column and its index.
        decimal: The decimal mark, "point" or "comma", if it is known already.
    """

    path: Path
    columns: Mapping[str, pd.Series]
    numeric: Collection[str]
    units: dict[str, str]
    rows: Int[np.ndarray, " rows"]
    written: Callable[[str, int], str]
    decimal: str | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, *MARKS):
            raise InputError(f"{argument('decimal')} must be 'point' or 'comma', not {self.decimal!r}.")

    def error(self, column: str, index: int, problem: str, cell: str | None = None) -> InputError:
        """The exception for one cell. `problem` continues a sentence that starts with the cell's text."""
        cell = self.written(column, index) if cell is None else cell
        if UNREADABLE in cell:
            problem = f"holds a byte that cannot be decoded. {encoding_advice()}"
        return InputError(f"{self.path}, row {self.rows[index]}: {column} {cell[:60]!r} {problem}")

    def refuse(self, column: str, bad: Bool[np.ndarray, " rows"], problem: str) -> None:
        """Raise the `error` of the first row where `bad` holds, if there is one."""
        if bad.any():
            raise self.error(column, int(bad.argmax()), problem)

    def names(self, column: str) -> pd.Categorical:
        """A column of text. "NA" and "001" stay as they are."""
        codes, cells = distinct_cells(self.columns[column])
        self.refuse(column, np.array([UNREADABLE in cell for cell in cells], bool)[codes], "")
        return pd.Categorical([tidy(cell) for cell in cells])[codes]

    def numbers(self, column: str) -> Float[np.ndarray, " rows"]:
        """A column of finite numbers, with NaN for an empty cell."""
        if self.columns[column].dtype.kind in "iuf":
            values = self.columns[column].to_numpy(float, na_value=np.nan, copy=True)
        else:
            decimal = self._known_decimal or self._find_decimal([column]) or "point"
            codes, cells = distinct_cells(self.columns[column])
            complain = functools.partial(self._error_at_text, [column])
            values = np.array([parse_number(cell, decimal, complain) for cell in cells], float)[codes]
        self.refuse(column, np.isinf(values), "is not finite. Correct it, or empty the cell.")
        return values

    @functools.cached_property
    def _known_decimal(self) -> str | None:
        texts = [name for name in self.numeric if name in self.columns and self.columns[name].dtype.kind not in "iuf"]
        return self.decimal or self._find_decimal(texts)

    def _find_decimal(self, columns: Sequence[str]) -> str | None:
        cells = [cell for column in columns for cell in distinct_cells(self.columns[column])[1]]
        return find_decimal(cells, functools.partial(self._error_at_text, columns))

    def _error_at_text(self, columns: Sequence[str], cell: str, problem: str) -> InputError:
        """The exception for the first cell of `columns` that holds the text `cell`."""
        coded = {column: distinct_cells(self.columns[column]) for column in columns}
        column = next(column for column in columns if cell in coded[column][1])
        codes, cells = coded[column]
        return self.error(column, int(np.argmax(codes == cells.index(cell))), problem)

    def times(self, date_order: str | None, calendar: str = "standard") -> Shaped[np.ndarray, " rows"]:
        """The column `time`, or `date`, or the two joined where `time` is only a clock. See `read_times`."""
        cells = self.columns["time" if "time" in self.columns else "date"]
        if "time" in self.columns and "date" in self.columns:
            cells = _join_day_and_clock(self.columns["date"], cells)

        def complain(index: int, problem: str) -> InputError:
            return self.error("time", index, problem, str(cells.iloc[index]).strip())

        times = read_times(cells, complain, date_order, calendar)
        if "time" not in self.columns and times.dtype.kind == "f" and not ((times < 10_000) | (times > 100_000)).any():
            return _SPREADSHEET_EPOCH + np.rint(times * 86_400).astype("timedelta64[s]")
        return times


def _join_day_and_clock(days: pd.Series, clocks: pd.Series) -> pd.Series:
    (day_codes, day_texts), (clock_codes, clock_texts) = distinct_cells(days), distinct_cells(clocks)
    codes, pairs = pd.factorize(day_codes * len(clock_texts) + clock_codes)
    parts = ((day_texts[pair // len(clock_texts)], clock_texts[pair % len(clock_texts)]) for pair in pairs.tolist())
    joined = [clock if _STARTS_WITH_YEAR.match(clock) else f"{day} {clock}" for day, clock in parts]
    return pd.Series(pd.Categorical(joined)[codes])
