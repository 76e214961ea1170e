"""Tables of text as people save them. This finds the header and the lines that hold data, and pandas parses those."""

import contextlib
import csv
import dataclasses
import io
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._errors import InputError, listing
from ._numbers import EMPTY, MARKS, possible_decimals
from ._table import Headings, Table, absent_columns, match_headings, only_matches, split_units
from ._text import UNREADABLE, encoding_advice, read_text

_HEADER_LINES = 1000
_SAMPLE_ROWS = 100  # These suggest the decimal mark. With the wrong one, pandas reads no numbers.
_BLANK = " \t\xa0"
_WORD = re.compile(rb'(?:"[^"]*")+\S*|\S+')
_NUMBER_START = re.compile(r"[-+−(.,]*\d")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_LOST_DEGREE_SIGN = re.compile(rf"^{UNREADABLE}+(?=[CFKENSW]$)")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d:\d\d)?")
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_EMPTY_SPELLINGS = sorted({*EMPTY, *map(str.upper, EMPTY), *map(str.title, EMPTY), "NaN", "NaT"})
# Before version 3.1, pandas' default conversion could be wrong in the last digit.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


@dataclasses.dataclass(frozen=True)
class _Header:
    """The line that names the columns.

    Attributes:
        index: Its position among the file's lines, from 0.
        separator: What stands between cells. A space means any run of spaces and tabs.
        headings: Its cells.
    """

    index: int
    separator: str
    headings: list[str]

    @property
    def delimiter(self) -> str:
        """The separator, once `_with_tabs` has replaced the runs of spaces."""
        return "\t" if self.separator == " " else self.separator

    @property
    def named(self) -> int:
        """The number of columns, without those at the end that have no heading."""
        return max(index for index, heading in enumerate(self.headings) if heading.strip()) + 1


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


def _read_lines(path: Path, encoding: str | None) -> _Lines:
    """A file's lines, and an empty one after them. NUL is padding, and joined files have several byte-order marks."""
    text = read_text(path, encoding, strict=False).replace("\0", " ").replace("\ufeff", "")
    return _Lines(text.encode(errors="replace") + b"\n\n")


def _with_tabs(line: bytes) -> bytes:
    """A line with one tab for each run of spaces that is not within quotation marks."""
    return b"\t".join(_WORD.findall(line) if b'"' in line else line.split())


def _split(line: bytes, delimiter: str) -> list[str]:
    return next(csv.reader([line.decode()], delimiter=delimiter, skipinitialspace=True))


def _find_header(
    path: Path, lines: _Lines, columns: Mapping[str, Headings], required: Sequence[Sequence[str]]
) -> _Header:
    """The first line that names the required columns."""
    nearest, most = None, 0
    top = [lines[index] for index in range(min(len(lines), _HEADER_LINES))]
    for index, line in enumerate(top):
        # A line that a separator splits is not split at spaces, or a title could pass for the header.
        for separator in [mark for mark in ",;\t|" if mark.encode() in line] or [" "]:
            headings = []
            with contextlib.suppress(csv.Error):
                headings = (
                    _split(_with_tabs(line.lstrip(b"#%!")), "\t") if separator == " " else _split(line, separator)
                )
            matches = match_headings(headings, columns)
            if not absent_columns(matches, required):
                if separator != " " or not _looks_separated(top[index + 1 :]):
                    return _Header(index, separator, headings)
            elif len(matches) > most:
                nearest, most = _Header(index, separator, headings), len(matches)
    needed = listing(group[0] for group in required)
    if nearest is None:
        raise InputError(f"{path} has no header. Add a first row that names the columns {needed}.")
    absent = absent_columns(match_headings(nearest.headings, columns), required)
    advice = f" {encoding_advice()}" if UNREADABLE in "".join(nearest.headings) else ""
    raise InputError(
        f"{path}, row {nearest.index + 1}: no column {listing(absent)} among {listing(nearest.headings)}. "
        f"Add or rename columns so that there are {needed}.{advice}"
    )


def _looks_separated(lines: Sequence[bytes]) -> bool:
    """Whether the next line with content is one word with separators in it."""
    words = next((line.split() for line in lines if line.strip()), [])
    return len(words) == 1 and any(separator in words[0] for separator in b",;|")


def _unusual_lines(lines: _Lines, header: _Header) -> Bool[np.ndarray, " lines"]:
    """Which lines need a closer look. Every other one is data, and has as many cells as the header.

    pandas would fill a short row with NaN, and does not say on which line a row was.
    """
    delimiter, width = header.delimiter.encode(), len(header.headings)
    # Of a usual line, only its separators are left. A quotation mark that has no partner makes the line too long.
    outline = lines.raw.translate(None, bytes(set(range(256)) - set(delimiter + b'"\n')))
    unusual = _Lines(outline.replace(b'""', b"").replace(b'"', b'"' * width)).lengths != width - 1
    # Empty rows, comments and repeats of the header.
    content = _Lines(lines.raw.translate(None, delimiter + b'"' + _BLANK.encode()))
    unusual |= np.isin(content.codes[content.starts], list(b"\n#`"))
    repeats = re.finditer(re.escape(b"\n" + lines[header.index]), lines.raw)
    unusual[np.searchsorted(lines.starts, [repeat.start() + 1 for repeat in repeats])] = True
    # Cells under the empty headings at the end.
    for back in range(1, width - header.named + 1):
        unusual |= lines.codes[lines.ends - back] != ord(delimiter)
    return unusual


def _holds_no_data(cells: list[str], header: _Header, first_is_read: bool) -> bool:
    """Whether a row is empty, a comment or the header again. In a column that is not read, "#12" may be a name."""
    if not "".join(cells).strip(_BLANK) or cells[0].startswith("```") or cells == header.headings:
        return True
    commented = cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])
    return commented and (first_is_read or len(cells) != len(header.headings))


def _read_row(lines: _Lines, start: int, header: _Header) -> tuple[list[str], int]:
    """The cells of the row that starts at a line, and its last line. csv.Error if a quotation mark stays open."""
    following = (lines[index].decode() + "\n" for index in range(start, len(lines)))
    reader = csv.reader(following, delimiter=header.delimiter, skipinitialspace=True)
    cells, end = next(reader), start + reader.line_num - 1
    swallowed_rows = any(cell.count(header.delimiter) >= header.named - 1 for cell in cells if "\n" in cell)
    if swallowed_rows or end == len(lines) - 1:
        raise csv.Error
    return cells, end


def _find_rows(
    path: Path, lines: _Lines, header: _Header, first_is_read: bool
) -> tuple[Bool[np.ndarray, " lines"], Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Which lines hold data, and the first and the last line of each row. A cell in quotation marks may span lines."""
    is_data, continues = np.arange(len(lines)) > header.index, np.zeros(len(lines), bool)
    named, widest, end = header.named, len(header.headings), header.index
    for start in np.flatnonzero(_unusual_lines(lines, header)).tolist():
        if start <= end:
            continue
        place = f"{path}, row {start + 1}"
        try:
            cells, end = _split(lines[start], header.delimiter), start
            if _holds_no_data(cells, header, first_is_read):
                is_data[start] = False
                continue
            if b'"' in lines[start]:
                cells, end = _read_row(lines, start, header)
        except csv.Error:
            raise InputError(f"{place}: a quotation mark is not closed. Close or remove it.") from None
        if start == is_data.argmax():  # Some programs end every row with a separator, but not the header.
            widest = max(widest, len(cells))
        if len(cells) < named:
            raise InputError(
                f"{place}: {len(cells)} cells where the header has {named}. If the file is truncated, copy it "
                "again; otherwise fill in the row, or start a comment with #."
            )
        if len(cells) > widest or "".join(cells[named:]).strip():
            raise InputError(
                f"{place}: {len(cells)} cells where the header has {named}. Name every column, and put quotation "
                f"marks round a cell that holds {header.separator!r}."
            )
        continues[start:end] = True
    return is_data, np.flatnonzero(is_data & ~np.roll(continues, 1)), np.flatnonzero(is_data & ~continues)


def _holds_units(cells: Sequence[str]) -> bool:
    """Whether cells that should be numbers hold words, and none holds anything like a number."""
    words = {word.casefold() for cell in cells for word in cell.split()}
    return bool(words - (EMPTY - {"-"})) and not any(map(_NUMBER_START.match, words))


def _all_times_like(first: str, body: bytes, count: int) -> bool:
    """Whether each of `count` rows has an ISO time with the pattern of digits that the first has.

    Only then is pandas left to read the times, since it would take "now" or "2024" for one too.
    """
    if not _ISO_TIME.fullmatch(first):
        return False
    patterns, pattern = body.translate(_DIGITS_AS_ZEROS), first.encode().translate(_DIGITS_AS_ZEROS)
    with_next_letter = patterns[patterns.find(pattern) :][: len(pattern) + 1]
    return patterns.count(with_next_letter) == count


def _parse(
    body: bytes, header: _Header, positions: Mapping[str, int], numeric: list[str], dated: list[str], mark: str
) -> dict[str, pd.Series]:
    """The columns at `positions`. All hold text, except those that are `numeric` or `dated` if pandas can read them."""
    if not body:
        return {column: pd.Series([], dtype=object) for column in positions}
    options: dict[str, Any] = {
        "sep": header.delimiter,
        "names": sorted(positions, key=positions.__getitem__),
        "usecols": sorted(positions.values()),
        "skipinitialspace": True,
        "dtype": {column: object for column in positions if column not in numeric + dated},
        "keep_default_na": False,
        "na_values": dict.fromkeys(numeric, _EMPTY_SPELLINGS),
        "decimal": mark,
        "parse_dates": dated,
        "date_format": "ISO8601",
    }
    # pandas warns of a column with a bad cell, and version 2 of one with several time zones. Both are read as text.
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(io.BytesIO(body), **options, **_EXACT)
    return {column: frame[column] for column in positions}


def read_headings(
    path: Path, columns: Mapping[str, Headings], required: Sequence[Sequence[str]], encoding: str | None
) -> list[str]:
    """All the headings of a text table, as it has them. The arguments are those of `read_table`."""
    header = _find_header(path, _read_lines(path, encoding), columns, required)
    if any(UNREADABLE in split_units(heading)[0] for heading in header.headings):
        raise InputError(f"{path}, row {header.index + 1}: a heading cannot be decoded. {encoding_advice()}")
    return header.headings


def read_table(
    path: Path,
    columns: Mapping[str, Headings],
    required: Sequence[Sequence[str]],
    *,
    numeric: Collection[str],
    dated: Collection[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    choose: Callable[[dict[str, list[int]]], dict[str, list[int]]] = dict,
) -> Table:
    """Read the wanted columns of a text table. Titles, comments, empty rows and other columns are passed over.

    Args:
        path: The file.
        columns: The accepted headings of each wanted column.
        required: Groups of columns. The header must have one of each group.
        numeric: The columns of numbers. A first row with units in them belongs to the header.
        dated: The columns that pandas may read as Gregorian dates, which is quicker than to read them as text.
        encoding, decimal: As for `read_observations`.
        choose: Given the positions of the columns that were found, those that are to be read.
    """
    lines = _read_lines(path, encoding)
    header = _find_header(path, lines, columns, required)
    matches = choose(match_headings(header.headings, columns))
    positions = only_matches(matches, f"{path}, row {header.index + 1}: the columns", header.headings.__getitem__)
    numeric = [column for column in numeric if column in positions]
    if header.separator == " ":
        lines = _Lines(b"\n".join(map(_with_tabs, lines.raw.split(b"\n"))))
    is_data, starts, ends = _find_rows(path, lines, header, first_is_read=0 in positions.values())

    def written(column: str, index: int) -> str:
        return _read_row(lines, starts[index], header)[0][positions[column]].strip()

    units = {column: split_units(header.headings[at])[1] for column, at in positions.items()}
    if len(starts) and _holds_units([written(column, 0) for column in numeric]):
        units = {column: units[column] or written(column, 0).strip("()[] ") for column in positions}
        is_data[: ends[0] + 1], starts, ends = False, starts[1:], ends[1:]
    units = {column: _LOST_DEGREE_SIGN.sub("°", text) for column, text in units.items()}

    body, count = lines.select(is_data), len(starts)
    sample = [written(column, index) for index in range(min(count, _SAMPLE_ROWS)) for column in numeric]
    likely = decimal or ("comma" if ["comma"] in map(possible_decimals, sample) else "point")
    dated = [name for name in dated if name in positions and count and _all_times_like(written(name, 0), body, count)]
    found = _parse(body, header, positions, numeric, dated, MARKS.get(likely, "."))
    if any(found[column].dtype.kind not in "iuf" for column in numeric):
        # A cell is bad or unusual. `Table` names it or reads it, and needs the text of all to find the decimal mark.
        found |= _parse(body, header, {column: positions[column] for column in numeric}, [], [], ".")
    elif likely == "comma" or any((np.floor(found[column]) < found[column]).any() for column in numeric):
        decimal = likely
    return Table(path, found, numeric, units, ends + 1, written, decimal)
