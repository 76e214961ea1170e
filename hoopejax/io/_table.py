"""Tables of text as people save them: finding the header, the separator and the cells."""

import array
import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import InputError, listing
from ._cells import EMPTY as EMPTY
from ._cells import LazyColumns, distinct_cells
from ._regular_rows import parse_regular_rows
from ._text import UNREADABLE, encoding_mend, read_utf8, tidy, unix_bytes

# A column's accepted headings, in groups of falling priority.
Headings = Sequence[Sequence[str]]

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 1000
_CHUNK = 128  # Rows held as Python lists at a time. Many more would keep the garbage collector busy.
_WITH_UNITS = re.compile(r"(.+?)\s*[(\[\uff08\uff3b](.*)[)\]\uff09\uff3d]")  # Also in brackets of full width.
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n|\Z)")
_NUMBER = re.compile(r"[-+−(.,]*\d")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


@dataclasses.dataclass(frozen=True)
class Table:
    """The wanted columns of a file, still as text.

    Attributes:
        path: The file.
        cells: Each column that was found, without padding.
        units: What the header says of each column's units, or "".
        rows: The line of the file on which each row ends, from 1.
        numbers: The columns that have been parsed as numbers already. Their `cells` are slow to get.
        mark: The decimal mark of `numbers`.
        headings: All the file's headings, as it has them.
    """

    path: Path
    cells: Mapping[str, Sequence[str]]
    units: dict[str, str]
    rows: Int[np.ndarray, " rows"]
    numbers: Mapping[str, Float[np.ndarray, " rows"]] = dataclasses.field(default_factory=dict)
    mark: str = "."
    headings: Sequence[str] = ()

    def error(self, column: str, index: int, problem: str) -> InputError:
        """The exception for one cell. `problem` goes on from the cell's text and ends with the mend."""
        cell = self.cells[column][index]
        if UNREADABLE in cell:
            problem = f"holds a byte that cannot be decoded. {encoding_mend()}"
        return InputError(f"{self.path}, row {self.rows[index]}: {column} {cell[:60]!r} {problem}")

    def text(self, column: str, *, strict: bool = True) -> pd.Categorical:
        """A column of names. "NA" and "001" stay as they are. If `strict`, each byte must have been decoded."""
        codes, names = distinct_cells(self.cells[column])
        for code, name in enumerate(names if strict else ()):
            if UNREADABLE in name:
                raise self.error(column, int(np.argmax(codes == code)), "")
        return pd.Categorical([tidy(name) for name in names])[codes]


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


def _reader(text: str, separator: str) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m) +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _find_header(
    path: Path, lines: Sequence[str], columns: Mapping[str, Headings], required: Sequence[Sequence[str]]
) -> tuple[int, str, list[str], dict[str, list[int]]]:
    """The first line that names the required columns: its index, separator, headings and matches."""
    nearest: tuple[int, list[str], dict[str, list[int]]] | None = None
    for index, line in enumerate(lines):
        # A line that a separator splits is not split at spaces, or a title could pass for the header.
        for separator in [mark for mark in _SEPARATORS[:-1] if mark in line] or [" "]:
            headings = []
            with contextlib.suppress(csv.Error):
                headings = next(_reader(line.lstrip("#%!") if separator == " " else line, separator), [])
            matches = match_headings(headings, columns)
            if not absent_columns(matches, required):
                if separator != " " or not _looks_separated(lines[index + 1 :]):
                    return index, separator, headings, matches
            elif len(matches) > (len(nearest[2]) if nearest else 0):
                nearest = index, headings, matches
    needed = listing(group[0] for group in required)
    if nearest is None:
        raise InputError(f"{path} has no header. Add a first row that names the columns {needed}.")
    index, headings, matches = nearest
    raise InputError(
        f"{path}, row {index + 1}: no column {listing(absent_columns(matches, required))} among "
        f"{listing(headings)}. Add or rename columns so that there are {needed}."
    )


def _looks_separated(lines: Sequence[str]) -> bool:
    """Whether the next line with content is one word with separators in it."""
    words = next((line.split() for line in lines if line.strip()), [])
    return len(words) == 1 and any(separator in words[0] for separator in ",;|")


def _is_remark(row: list[str], width: int, first_is_read: bool) -> bool:
    """Whether a row is empty or a comment. In a column that is not read, "#12" may be a station's name."""
    if not "".join(row).strip(" \t\xa0\0") or row[0].startswith("```"):
        return True
    commented = row[0].startswith("#") and not _SHEET_ERROR.fullmatch(row[0])
    return commented and (first_is_read or len(row) != width)


def _data_rows(
    path: Path, text: str, separator: str, above: int, headings: list[str], first_is_read: bool
) -> Iterator[tuple[list[str], int]]:
    """Each row below the header that holds data, with its line."""
    width = len(headings)
    named = max(index for index, heading in enumerate(headings) if heading.strip()) + 1
    first_width = None
    reader = _reader(text, separator)
    line = above
    try:
        for row in reader:
            start, line = line + 1, above + reader.line_num  # pyright: ignore[reportAttributeAccessIssue]
            unusual = len(row) != width or row[0][:1] in "#`\t\xa0\0"  # An empty first cell too.
            if (unusual and _is_remark(row, width, first_is_read)) or row == headings:
                continue
            if line > start and any(cell.count(separator) >= named - 1 for cell in row if "\n" in cell):
                raise InputError(f"{path}, row {start}: a quotation mark is not closed. Close or remove it.")
            first_width = first_width or len(row)
            if len(row) < named:
                raise InputError(
                    f"{path}, row {start}: {len(row)} cells where the header has {named}. If the file is "
                    "truncated, copy it again; otherwise fill in the row, or start a remark with #."
                )
            if len(row) > named and ("".join(row[named:]).strip() or len(row) > max(width, first_width)):
                raise InputError(
                    f"{path}, row {start}: {len(row)} cells where the header has {named}. Name every "
                    f"column, and put quotation marks round a cell that holds {separator!r}."
                )
            yield row, line
    except csv.Error:
        raise InputError(
            f"{path}, row {line + 1}: a quotation mark is not closed, or the file is not text. Mend the row."
        ) from None


def read_table(
    path: Path,
    columns: Mapping[str, Headings],
    required: Sequence[Sequence[str]],
    *,
    numeric: Collection[str],
    encoding: str | None = None,
    expected: Collection[str] = (),
    choose: Callable[[dict[str, list[int]]], dict[str, list[int]]] = dict,
    plain: bool = False,
) -> Table:
    """Read the wanted columns of a text table.

    Titles, remarks, empty rows and other columns are passed over.

    Args:
        path: The file.
        columns: The accepted headings of each wanted column.
        required: Groups of columns. The header must have one of each group.
        numeric: The columns of numbers. A first row with units in them belongs to the header.
        encoding: As for `read_text`.
        expected: As for `read_text`.
        choose: Given the positions of the columns that were found, those that are to be read.
        plain: Whether to go through the rows in Python even if they are regular. The result is the same.
    """
    raw = read_utf8(path, encoding, expected=expected)
    head = list(itertools.islice(_LINE.finditer(raw), 2 * _HEADER_LINES))
    lines = [line[1].decode() for line in head]
    index, separator, headings, matches = _find_header(path, lines[:_HEADER_LINES], columns, required)
    above = index + 1
    positions = single_positions(f"{path}, row {above}", headings, choose(matches))
    units = {column: split_units(headings[at])[1] for column, at in positions.items()}
    numeric = [column for column in positions if column in numeric]
    first_is_read = 0 in positions.values()

    first, line = next(_data_rows(path, "\n".join(lines[above:]), separator, above, headings, first_is_read), ([], 0))
    if first and _holds_units([first[positions[column]] for column in numeric]):
        units = {column: units[column] or first[at].strip("()[] ") for column, at in positions.items()}
        above = line
    start = head[above - 1].end()

    @functools.cache
    def parse_plainly() -> tuple[dict[str, Sequence[str]], np.ndarray]:
        body = unix_bytes(raw[start:]).decode()
        return _gather_columns(_data_rows(path, body, separator, above, headings, first_is_read), positions)

    is_remark = functools.partial(_is_remark, width=len(headings), first_is_read=first_is_read)
    parsed = None if plain else parse_regular_rows(raw, start, separator, headings, positions, numeric, is_remark)
    if parsed is None:
        cells, rows = parse_plainly()
        return Table(path, cells, units, rows, headings=headings)
    cells = LazyColumns(
        positions, lambda name: parsed.texts[name] if name in parsed.texts else parse_plainly()[0][name]
    )
    return Table(path, cells, units, above + parsed.lines, parsed.numbers, parsed.mark, headings)


def single_positions(place: str, headings: Sequence[str], matches: Mapping[str, list[int]]) -> dict[str, int]:
    """The position of each column, which must not have two headings."""
    for column, at in matches.items():
        if len(at) > 1:
            raise InputError(
                f"{place}: the columns {listing(headings[i] for i in at)} could each be {column!r}. Rename or "
                "remove all but one."
            )
    return {column: at[0] for column, at in matches.items()}


def _gather_columns(
    rows: Iterator[tuple[list[str], int]], positions: Mapping[str, int]
) -> tuple[dict[str, Sequence[str]], Int[np.ndarray, " rows"]]:
    """The cells of the wanted columns, and each row's line."""
    # Tuples of text, unlike long lists, are not searched again and again by the garbage collector.
    parts: dict[str, list[tuple[str, ...]]] = {column: [] for column in positions}
    numbers = array.array("q")
    while chunk := list(itertools.islice(rows, _CHUNK)):
        some_rows, their_lines = zip(*chunk, strict=True)
        numbers.extend(their_lines)
        across = list(zip(*some_rows, strict=False))
        for column, at in positions.items():
            parts[column].append(tuple(map(str.strip, across[at])))
    return {name: tuple(itertools.chain.from_iterable(parts[name])) for name in positions}, np.array(numbers, np.int64)


def _holds_units(cells: Sequence[str]) -> bool:
    """Whether cells that should be numbers hold words, and none holds anything like a number."""
    words = {word.casefold() for cell in cells for word in cell.split()}
    return bool(words - (EMPTY - {"-"})) and not any(map(_NUMBER.match, words))
