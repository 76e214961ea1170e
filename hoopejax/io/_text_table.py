"""Tables of text as people save them. This finds the header and the lines that hold data, and pandas parses those."""

import csv
import dataclasses
import io
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._errors import InputError, listing
from ._dates import OLD_PANDAS, is_gregorian
from ._table import (
    MARKS,
    Headings,
    Spelling,
    Table,
    absent_columns,
    match_headings,
    only_matches,
    possible_decimals,
    split_units,
)
from ._text import EMPTY, UNREADABLE, encoding_advice, read_text

_HEADER_LINES = 1000
_SAMPLE_ROWS = 100  # These suggest the decimal mark. With the wrong one, pandas reads no numbers.
_BLANK = " \t\xa0"
_TOO_FEW = "If the file is truncated, copy it again; otherwise fill in the row, or start a comment with #."
_TOO_MANY = "Name every column, and put quotation marks round a cell that holds the separator."
_WORD = re.compile(rb'(?:"[^"]*")+\S*|\S+')
_NUMBER_START = re.compile(r"[-+−(.,]*\d")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_LOST_DEGREE_SIGN = re.compile(rf"^{UNREADABLE}+(?=[CFKENSW]$)")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d:\d\d)?")
_EMPTY_SPELLINGS = sorted({*EMPTY, *map(str.upper, EMPTY), *map(str.title, EMPTY), "NaN", "NaT"})


class _Lines:
    """The lines of a text in UTF-8 that ends with a line end. Only those that are asked for become Python objects."""

    def __init__(self, raw: bytes) -> None:
        self.raw, self.codes = raw, np.frombuffer(raw, np.uint8)
        self.ends = np.flatnonzero(self.codes == ord("\n"))
        self.lengths = np.diff(self.ends, prepend=-1) - 1
        self.starts = self.ends - self.lengths

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: int) -> bytes:
        return self.raw[self.starts[index] : self.ends[index]]

    def select(self, wanted: Bool[np.ndarray, " lines"]) -> bytes:
        """The text of the wanted lines."""
        first, after = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2).T
        return b"".join(map(self.raw.__getitem__, map(slice, self.starts[first], self.ends[after - 1] + 1)))

    def first_codes(self, skipped: bytes) -> Int[np.ndarray, " lines"]:
        """Each line's first byte that is not among `skipped`."""
        first, pending = self.starts.copy(), np.arange(len(self))
        while len(pending):
            pending = pending[np.isin(self.codes[first[pending]], list(skipped))]
            first[pending] += 1
        return self.codes[first]

    def copies_of(self, index: int) -> Int[np.ndarray, " copies"]:
        """The lines that are equal to one."""
        alike = np.flatnonzero(self.lengths == self.lengths[index])
        for offset, code in enumerate(self[index]):
            alike = alike[self.codes[self.starts[alike] + offset] == code]
        return alike


def _with_tabs(line: bytes) -> bytes:
    """A line with one tab for each run of spaces that is not within quotation marks."""
    return b"\t".join(_WORD.findall(line) if b'"' in line else line.split())


def _split(line: bytes, delimiter: str) -> list[str]:
    return next(csv.reader([line.decode()], delimiter=delimiter, skipinitialspace=True))


def _find_header(
    path: Path, lines: _Lines, columns: Mapping[str, Headings], required: Sequence[Sequence[str]]
) -> tuple[int, str, list[str]]:
    """The first line that names the required columns, its separator and its cells. " " means any run of spaces."""
    nearest, most = (0, []), 0
    top = [lines[index] for index in range(min(len(lines), _HEADER_LINES))]
    for index, line in enumerate(top):
        # A line that a separator splits is not split at spaces, or a title could pass for the header.
        for separator in [mark for mark in ",;\t|" if mark.encode() in line] or [" "]:
            try:
                cells = _split(_with_tabs(line.lstrip(b"#%!")), "\t") if separator == " " else _split(line, separator)
            except csv.Error:
                continue
            matches = match_headings(cells, columns)
            if not absent_columns(matches, required):
                if separator != " " or not _looks_separated(top[index + 1 :]):
                    return index, separator, cells
            elif len(matches) > most:
                nearest, most = (index, cells), len(matches)
    needed = listing(group[0] for group in required)
    if not most:
        raise InputError(f"{path} has no header. Add a first row that names the columns {needed}.")
    index, cells = nearest
    absent = absent_columns(match_headings(cells, columns), required)
    advice = f" {encoding_advice()}" if UNREADABLE in "".join(cells) else ""
    raise InputError(
        f"{path}, row {index + 1}: no column {listing(absent)} among {listing(cells)}. "
        f"Add or rename columns so that there are {needed}.{advice}"
    )


def _looks_separated(lines: Sequence[bytes]) -> bool:
    """Whether the next line with content is one word with separators in it."""
    words = next((line.split() for line in lines if line.strip()), [])
    return len(words) == 1 and any(separator in words[0] for separator in b",;|")


def _holds_units(cells: Sequence[str]) -> bool:
    """Whether cells that should be numbers hold words, and none holds anything like a number."""
    words = {word.casefold() for cell in cells for word in cell.split()}
    return bool(words - (EMPTY - {"-"})) and not any(map(_NUMBER_START.match, words))


def _all_times_like(first: str, body: bytes, count: int) -> bool:
    """Whether the first of `count` rows has an ISO time with a clock, and there are as many colons for each row.

    Only then is pandas left to read the times, which is quicker, since it would take "now" or "2024" for one too.
    """
    colons = np.count_nonzero(np.frombuffer(body, np.uint8) == ord(":"))
    return not OLD_PANDAS and bool(_ISO_TIME.fullmatch(first)) and colons == count * first.count(":")


class TextTable:
    """A text file whose header has been found. Titles, comments and empty rows are passed over.

    Args:
        path: The file.
        spelling: How it is written.
        columns: The accepted headings of each wanted column.
        required: Groups of columns. The header must have one of each group.

    Attributes:
        headings: The header's cells.
        matches: The positions of the wanted columns among them.
    """

    def __init__(
        self, path: Path, spelling: Spelling, columns: Mapping[str, Headings], required: Sequence[Sequence[str]]
    ) -> None:
        # NUL is padding, and files that were joined have several byte-order marks.
        text = read_text(path, spelling.encoding, strict=False).replace("\0", " ").replace("\ufeff", "")
        self.path, self.spelling, self.lines = path, spelling, _Lines(text.encode(errors="replace") + b"\n\n")
        self.header, self.separator, self.headings = _find_header(path, self.lines, columns, required)
        self.matches = match_headings(self.headings, columns)
        self.named = max(index for index, heading in enumerate(self.headings) if heading.strip()) + 1
        if self.separator == " ":
            self.lines, self.separator = _Lines(b"\n".join(map(_with_tabs, self.lines.raw.split(b"\n")))), "\t"

    def read(self, numeric: Collection[str], calendar: str = "standard") -> Table:
        """The columns in `matches`. A first row with units in those that are `numeric` belongs to the header."""
        subject = f"{self.path}, row {self.header + 1}: the columns"
        positions = only_matches(self.matches, subject, self.headings.__getitem__)
        numeric = [column for column in numeric if column in positions]
        is_data, starts, ends = self._find_rows(first_is_read=0 in positions.values())

        def cell_text(column: str, index: int) -> str:
            return self._read_row(starts[index])[0][positions[column]].strip()

        units = {column: split_units(self.headings[at])[1] for column, at in positions.items()}
        if len(starts) and _holds_units([cell_text(column, 0) for column in numeric]):
            units = {column: units[column] or cell_text(column, 0).strip("()[] ") for column in positions}
            is_data[: ends[0] + 1], starts, ends = False, starts[1:], ends[1:]
        units = {column: _LOST_DEGREE_SIGN.sub("°", text) for column, text in units.items()}

        body, spelling = self.lines.select(is_data), self.spelling
        first_rows = [self._read_row(start)[0] for start in starts[:_SAMPLE_ROWS]]
        sample = {row[positions[column]].strip() for row in first_rows for column in numeric}
        likely = spelling.decimal or ("comma" if ["comma"] in map(possible_decimals, sample) else "point")
        timed = "time" in positions and "date" not in positions and is_gregorian(calendar) and first_rows
        dated = ["time"] if timed and _all_times_like(cell_text("time", 0), body, len(starts)) else []
        found = self._parse(body, positions, numeric, dated, MARKS[likely])
        if any(found[column].dtype.kind not in "iuf" for column in numeric):
            # A cell is bad or unusual. `Table` names it or reads it, and needs all the text to find the decimal mark.
            found[numeric] = self._parse(body, {column: positions[column] for column in numeric}, [], [], ".")[numeric]
        elif likely == "comma" or any((np.floor(found[column]) < found[column]).any() for column in numeric):
            spelling = dataclasses.replace(spelling, decimal=likely)
        found.index = ends
        return Table(self.path, found, spelling, units, numeric=numeric, cell_text=cell_text)

    def _unusual_lines(self) -> Bool[np.ndarray, " lines"]:
        """Which lines need a closer look. Every other one is data, and has as many cells as the header.

        pandas would fill a short row with NaN, and does not say on which line a row was.
        """
        lines, separator, width = self.lines, self.separator.encode(), len(self.headings)
        # Of a usual line, only its separators are left. A quotation mark that has no partner makes the line too long.
        outline = lines.raw.translate(None, bytes(set(range(256)) - set(separator + b'"\n')))
        unusual = _Lines(outline.replace(b'""', b"").replace(b'"', b'"' * width)).lengths != width - 1
        unusual |= np.isin(lines.first_codes(separator + b'"' + _BLANK.encode()), list(b"\n#`"))  # Empty, or comments.
        unusual[lines.copies_of(self.header)] = True
        for back in range(1, width - self.named + 1):  # Cells under the empty headings at the end.
            unusual |= lines.codes[lines.ends - back] != ord(separator)
        return unusual

    def _holds_no_data(self, cells: list[str], first_is_read: bool) -> bool:
        """Whether a row is empty, a comment or the header again. In a column that is not read, "#12" may be a name."""
        if not "".join(cells).strip(_BLANK) or cells[0].startswith("```") or cells == self.headings:
            return True
        commented = cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])
        return commented and (first_is_read or len(cells) != len(self.headings))

    def _read_row(self, start: int) -> tuple[list[str], int]:
        """The cells of the row that starts at a line, and its last line. csv.Error if a quotation mark stays open."""
        following = (self.lines[index].decode() + "\n" for index in range(start, len(self.lines)))
        reader = csv.reader(following, delimiter=self.separator, skipinitialspace=True)
        cells, end = next(reader), start + reader.line_num - 1
        swallowed_rows = any(cell.count(self.separator) >= self.named - 1 for cell in cells if "\n" in cell)
        if swallowed_rows or end == len(self.lines) - 1:
            raise csv.Error
        return cells, end

    def _find_rows(
        self, first_is_read: bool
    ) -> tuple[Bool[np.ndarray, " lines"], Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """Which lines hold data, and the first and the last line of each row. A quoted cell may span lines."""
        is_data, continues = np.arange(len(self.lines)) > self.header, np.zeros(len(self.lines), bool)
        widest, end = len(self.headings), self.header
        for start in np.flatnonzero(self._unusual_lines()).tolist():
            if start <= end:
                continue
            place = f"{self.path}, row {start + 1}"
            try:
                if self._holds_no_data(_split(self.lines[start], self.separator), first_is_read):
                    is_data[start] = False
                    continue
                cells, end = self._read_row(start)
            except csv.Error:
                raise InputError(f"{place}: a quotation mark is not closed. Close or remove it.") from None
            if start == is_data.argmax():  # Some programs end every row with a separator, but not the header.
                widest = max(widest, len(cells))
            if not self.named <= len(cells) <= widest or "".join(cells[self.named :]).strip():
                remedy = _TOO_FEW if len(cells) < self.named else _TOO_MANY
                raise InputError(f"{place}: {len(cells)} cells where the header has {self.named}. {remedy}")
            continues[start:end] = True
        return is_data, np.flatnonzero(is_data & ~np.roll(continues, 1)), np.flatnonzero(is_data & ~continues)

    def _parse(self, body: bytes, positions: Mapping[str, int], numeric: list[str], dated: list[str], mark: str) -> Any:
        """A DataFrame of the columns at `positions`. It holds text, but for what is `numeric` or `dated` and usual."""
        if not body:
            return pd.DataFrame(columns=pd.Index(positions))
        options: dict[str, Any] = {
            "sep": self.separator,
            "names": sorted(positions, key=positions.__getitem__),
            "usecols": sorted(positions.values()),
            "skipinitialspace": True,
            "dtype": {column: object for column in positions if column not in numeric + dated},
            "keep_default_na": False,
            "na_values": dict.fromkeys(numeric, _EMPTY_SPELLINGS),
            "decimal": mark,
            "parse_dates": dated,
            "date_format": "ISO8601",
            **({"float_precision": "round_trip"} if OLD_PANDAS else {}),
        }
        with warnings.catch_warnings(action="ignore"):  # pandas warns of a column with a bad cell, which stays text.
            return pd.read_csv(io.BytesIO(body), **options)
