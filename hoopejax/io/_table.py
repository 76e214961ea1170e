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

from .._errors import InputError, argument, listing
from ._dates import distinct_cells, read_times
from ._text import EMPTY, UNREADABLE, encoding_advice, tidy

Headings = Sequence[Sequence[str]]
"""A column's accepted headings, in groups of falling priority."""

TIME_HEADINGS = {"time": [["time"], ["datetime", "timestamp", "valid_time", "time_utc"]], "date": [["date"]]}

_WITH_UNITS = re.compile(r"(.+?)\s*[(\[\uff08\uff3b](.*)[)\]\uff09\uff3d]")  # Also in brackets of full width.
_STARTS_WITH_YEAR = re.compile(r"\d{4}[-/]")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
MARKS = {"point": ".", "comma": ","}
_OTHER = {"point": "comma", "comma": "point"}
_PLAIN = {
    decimal: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eEdD][-+]?\d+)?") for decimal, mark in MARKS.items()
}
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{MARKS[other]} '’])\d{{3}}(?:\1\d{{3}})*(?:[{MARKS[decimal]}]\d*)?")
    for decimal, other in _OTHER.items()
}


def _normalize(cell: str) -> str:
    """A cell with ASCII for digits of full width and for minus signs. The exponent of 10² does not become a digit."""
    if cell.isascii() or any(unicodedata.category(letter) == "No" for letter in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")


def possible_decimals(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number. "1,234" is one under both."""
    cell = _normalize(cell)
    return [decimal for decimal in MARKS if _PLAIN[decimal].fullmatch(cell) or _GROUPED[decimal].fullmatch(cell)]


def mask_codes(values: Float[np.ndarray, "*shape"], codes: Sequence[float]) -> Float[np.ndarray, "*shape"]:
    """The values with NaN for each code that means "missing", also where it was rounded to float32."""
    given = np.ravel(np.array(codes, float))
    return np.where(np.isin(values, [*given, *given.astype(np.float32)]), np.nan, values)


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
class Spelling:
    """What the user has said about how a file is written. The fields are keywords of `read_observations`."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_values: Sequence[float] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, *MARKS):
            raise InputError(f"{argument('decimal')} must be 'point' or 'comma', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"{argument('date_order')} must be 'dmy' or 'mdy', not {self.date_order!r}.")


@dataclasses.dataclass
class Table:
    """The wanted columns of a file in any format, before they are checked.

    Attributes:
        path: The file.
        columns: A DataFrame of the file's text, numbers or dates. Its index is each row's place in the file, from 0.
        spelling: How the text is to be read.
        units: What the file says of the units of whole columns.
        row_name: What messages call a row.
        notes: What the user should hear about the file.
        numeric: The columns of numbers. One of them may prove the decimal mark of another.
        cell_text: Gives a cell of a text file from its column and its position.
    """

    path: Path
    columns: Any
    spelling: Spelling
    units: dict[str, str]
    row_name: str = "row"
    notes: list[str] = dataclasses.field(default_factory=list)
    numeric: Collection[str] = ()
    cell_text: Callable[[str, int], str] | None = None

    @property
    def rows(self) -> Int[np.ndarray, " rows"]:
        """The number by which messages name each row."""
        return self.columns.index.to_numpy() + 1

    def written(self, column: str, index: int) -> str:
        """A cell as the user wrote it."""
        return (self.cell_text(column, index) if self.cell_text else str(self.columns[column].iloc[index])).strip()

    def where(self, index: int) -> str:
        """The file and the row, for a message."""
        return f"{self.path}, {self.row_name} {self.rows[index]}"

    def error(self, column: str, index: int, problem: str, cell: str | None = None) -> InputError:
        """The exception for one cell. `problem` continues a sentence that starts with the cell's text."""
        cell = self.written(column, index) if cell is None else cell
        if UNREADABLE in cell:
            problem = f"holds a byte that cannot be decoded. {encoding_advice()}"
        return InputError(f"{self.where(index)}: {column} {cell[:60]!r} {problem}")

    def refuse(self, column: str, bad: Bool[np.ndarray, " rows"], problem: str, values: Any = None) -> None:
        """Raise an error for the first row where `bad` holds. It quotes the cell, or what it came to in `values`."""
        if not bad.any():
            return
        index = int(bad.argmax())
        problem += f" ({bad.sum():,} rows are like this.)" if bad.sum() > 1 else ""
        if values is None:
            raise self.error(column, index, problem)
        raise InputError(f"{self.where(index)}: {column} {values[index]:g} {problem}")

    def names(self, column: str) -> pd.Categorical:
        """A column of text. "NA" and "001" stay as they are."""
        codes, cells = distinct_cells(self.columns[column])
        self.refuse(column, np.array([UNREADABLE in cell for cell in cells], bool)[codes], "")
        return pd.Categorical([tidy(cell) for cell in cells])[codes]

    def numbers(self, column: str, *, masked: bool = True) -> Float[np.ndarray, " rows"]:
        """A column of finite numbers, with NaN for an empty cell and, if `masked`, for the user's missing values."""
        if self.columns[column].dtype.kind in "iuf":
            values = self.columns[column].to_numpy(float, na_value=np.nan, copy=True)
        else:
            decimal = self._known_decimal or self._find_decimal([column]) or "point"
            codes, cells = distinct_cells(self.columns[column])
            values = np.array([self._parse_number(column, cell, decimal) for cell in cells], float)[codes]
        if masked and len(self.spelling.missing_values):
            values = mask_codes(values, self.spelling.missing_values)
        self.refuse(column, np.isinf(values), "is not finite. Correct it, or leave it empty.")
        return values

    @functools.cached_property
    def _known_decimal(self) -> str | None:
        texts = [name for name in self.numeric if self.columns[name].dtype.kind not in "iuf"]
        return self.spelling.decimal or self._find_decimal(texts)

    def _find_decimal(self, columns: Sequence[str]) -> str | None:
        """The decimal mark, "point" or "comma", that the cells prove. It is None if no number has a mark."""
        column_of = {cell: column for column in columns for cell in distinct_cells(self.columns[column])[1]}
        marked = {
            decimal: [cell for cell in column_of if mark in _normalize(cell) and cell != mark]
            for decimal, mark in MARKS.items()
        }
        if not marked["comma"]:
            return "point" if marked["point"] else None
        candidates = map(possible_decimals, marked["comma"] + marked["point"])
        decimal = next((possible[0] for possible in candidates if len(possible) == 1), None)
        if decimal is None:
            if possible_decimals(cell := marked["comma"][0]):
                problem = f"has a decimal comma or a thousands comma. Say which with {argument('decimal')}."
                raise self._error_at_text(column_of[cell], cell, problem)
            return None
        # Among decimal commas, "1.234" has thousands only if a cell such as "1.234,5" shows that habit.
        grouped = [cell for cell in marked[_OTHER[decimal]] if _GROUPED[decimal].fullmatch(_normalize(cell))]
        if grouped and all(len(possible_decimals(cell)) == 2 for cell in grouped):
            problem = (
                f"is ambiguous, since other cells have a decimal {decimal}. Use one decimal mark, or add "
                f"{argument('decimal', decimal)} if this {_OTHER[decimal]} separates thousands."
            )
            raise self._error_at_text(column_of[grouped[0]], grouped[0], problem)
        return decimal

    def _parse_number(self, column: str, cell: str, decimal: str) -> float:
        """A cell's number, or NaN if it is empty. It may have grouped thousands, or Fortran's exponent D."""
        text = _normalize(cell).lower()
        if _PLAIN[decimal].fullmatch(text) or re.fullmatch(r"[-+]?(inf|infinity|nan)", text):
            return float(text.replace(",", ".").replace("d", "e"))
        if text in EMPTY:
            return np.nan
        if grouped := _GROUPED[decimal].fullmatch(text):
            return float(text.replace(grouped[1], "").replace(",", "."))
        if possible_decimals(text):
            raise self._error_at_text(column, cell, f"does not have the file's decimal {decimal}. Use one mark.")
        raise self._error_at_text(column, cell, "is not a number. Write it like -12.5, or empty the cell.")

    def _error_at_text(self, column: str, cell: str, problem: str) -> InputError:
        """The exception for the first cell of a column that holds the text `cell`."""
        codes, cells = distinct_cells(self.columns[column])
        return self.error(column, int(np.argmax(codes == cells.index(cell))), problem)

    def times(self, calendar: str = "standard") -> Shaped[np.ndarray, " rows"]:
        """The column `time`, or `date`, or the two joined where `time` is only a clock. See `read_times`."""
        cells = self.columns["time" if "time" in self.columns else "date"]
        if "time" in self.columns and "date" in self.columns:
            cells = _join_day_and_clock(self.columns["date"], cells)

        def complain(index: int, problem: str) -> InputError:
            return self.error("time", index, problem, str(cells.iloc[index]).strip())

        times = read_times(cells, complain, self.spelling.date_order, calendar)
        if "time" not in self.columns and times.dtype.kind == "f" and not ((times < 10_000) | (times > 100_000)).any():
            return _SPREADSHEET_EPOCH + np.rint(times * 86_400).astype("timedelta64[s]")
        return times

    def complete_times(self) -> Shaped[np.ndarray, " rows"]:
        """The `times`, of which none may be empty."""
        times, column = self.times(), "date" if "date" in self.columns else "time"
        self.refuse(column, pd.isna(times), "is no time. Fill it in, or remove the row.")
        return times


def _join_day_and_clock(days: pd.Series, clocks: pd.Series) -> pd.Series:
    (day_codes, day_texts), (clock_codes, clock_texts) = distinct_cells(days), distinct_cells(clocks)
    codes, pairs = pd.factorize(day_codes * len(clock_texts) + clock_codes)
    parts = ((day_texts[pair // len(clock_texts)], clock_texts[pair % len(clock_texts)]) for pair in pairs.tolist())
    joined = [clock if _STARTS_WITH_YEAR.match(clock) else f"{day} {clock}" for day, clock in parts]
    return pd.Series(pd.Categorical(joined)[codes])
