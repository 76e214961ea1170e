"""Numbers from the cells of a table, with one decimal mark for the whole file."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._messages import argument
from ._cells import EMPTY, distinct_cells
from ._table import Table

_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_PLAIN = {mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_CHUNK = 256
_PROVING_ROWS = 10_000
_SIGNS = str.maketrans("−–", "--")


def _normalize(cell: str) -> str:
    # NFKC would turn the exponent of 10² into one more digit.
    if cell.isascii() or any(unicodedata.category(letter) == "No" for letter in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).translate(_SIGNS)


def _reads_with(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def _cells_with(table: Table, columns: Sequence[str], sign: str) -> Iterator[tuple[str, int, str]]:
    for column in columns:
        if sign in "".join(cells := table.cells[column]):
            yield from ((column, index, _normalize(cell)) for index, cell in enumerate(cells) if sign in cell)


def _decimal_mark(table: Table, columns: Sequence[str]) -> str:
    """The mark that the cells prove. "1,234" alone proves nothing."""
    commas = (found for found in _cells_with(table, columns, ",") if found[2].strip(",").strip())
    comma = next(commas, None)
    if comma is None:
        return "."
    for sign in ",.":
        for _, _, cell in _cells_with(table, columns, sign):
            marks = [mark for mark in _OTHER if _reads_with(cell, mark)]
            if len(marks) == 1:
                _refuse_lone_grouping(table, columns, marks[0])
                return marks[0]
    if _reads_with(comma[2], ","):
        raise table.error(
            *comma[:2], f"has a decimal comma or a thousands comma. Say which with {argument('decimal')}."
        )
    return "."


def _refuse_lone_grouping(table: Table, columns: Sequence[str], mark: str) -> None:
    """Among decimal commas, "1.234" has thousands only if a cell such as "1.234,5" shows that habit."""
    other, doubtful = _OTHER[mark], None
    for column, index, cell in _cells_with(table, columns, other):
        if _GROUPED[mark].fullmatch(cell):
            if not _reads_with(cell, other):
                return
            doubtful = doubtful or (column, index)
    if doubtful:
        raise table.error(
            *doubtful,
            f"is ambiguous, since other cells have a decimal {_NAME[mark]}. Use one decimal mark, or add "
            f"{argument('decimal', _NAME[mark])} if this {_NAME[other]} separates thousands.",
        )


def _parse_plain_cells(cells: Sequence[str], mark: str) -> list[float] | None:
    """The cells by Python's own quick conversion, or None if any needs a closer look."""
    joined = "".join(cells)
    if _OTHER[mark] in joined or "_" in joined:  # `float` would take "1_0", and "1.234" among decimal commas.
        return None
    try:
        if mark == "." and "" not in cells:
            return list(map(float, cells))
        return [float(cell.replace(",", ".") or "nan") for cell in cells]
    except ValueError:
        return None


def _parse_column(table: Table, column: str, mark: str) -> Float[np.ndarray, " rows"]:
    cells = table.cells[column]
    numbers = np.empty(len(cells))
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        rows = range(start, start + len(chunk))
        numbers[start : rows.stop] = _parse_plain_cells(chunk, mark) or [
            _parse_cell(table, column, row, mark) for row in rows
        ]
    return numbers


def _parse_cell(table: Table, column: str, index: int, mark: str) -> float:
    cell = _normalize(table.cells[column][index])
    if cell.casefold() in EMPTY:
        return math.nan
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", ".").lower().replace("d", "e"))
    if grouped := _GROUPED[mark].fullmatch(cell):
        return float(cell.replace(grouped[1], "").replace(",", "."))
    if cell.casefold().lstrip("+-") in ("inf", "infinity", "nan"):
        return float(cell)
    if _reads_with(cell, _OTHER[mark]):
        raise table.error(column, index, f"does not have the file's decimal {_NAME[mark]}. Use one mark.")
    raise table.error(column, index, "is not a number. Write it like -12.5, or empty the cell.")


def read_numbers(
    table: Table, columns: Sequence[str], decimal: str | None = None
) -> dict[str, Float[np.ndarray, " rows"]]:
    """Those of `columns` that the table has, with NaN for an empty cell.

    Args:
        table: The cells.
        columns: Every column of numbers, since one may prove the decimal mark of another.
        decimal: "point" or "comma". Default: what the cells prove.
    """
    marks = {name: mark for mark, name in _NAME.items()}
    if decimal is not None and decimal not in marks:
        raise InputError(f"{argument('decimal')} must be 'point' or 'comma', not {decimal!r}.")
    columns = [column for column in columns if column in table.cells]
    if set(columns) <= set(table.numbers) and marks.get(decimal or "", table.mark) == table.mark:
        numbers = {column: table.numbers[column] for column in columns}
    else:
        mark = marks[decimal] if decimal else _decimal_mark(table, columns)
        numbers = {column: _parse_column(table, column, mark) for column in columns}
    for column, values in numbers.items():
        if (infinite := np.isinf(values)).any():
            raise table.error(column, int(infinite.argmax()), "is not finite. Correct it, or empty the cell.")
    return numbers


def proven_decimal(table: Table, numbers: Mapping[str, Float[np.ndarray, " rows"]]) -> str | None:
    """The decimal mark, "point" or "comma", of the first number with a fraction in what `read_numbers` gave."""
    for column, values in numbers.items():
        if len(rows := np.flatnonzero(values[:_PROVING_ROWS] % 1 > 0)):
            if column in table.numbers and values is table.numbers[column]:
                return _NAME[table.mark]
            if marks := re.findall("[.,]", _normalize(table.cells[column][rows[0]])):  # pyright: ignore
                return _NAME[marks[-1]]
    return None


def read_repeated_numbers(table: Table, column: str, decimal: str | None = None) -> Float[np.ndarray, " rows"]:
    """One column of numbers, on its own, by parsing each of its distinct cells once."""
    if column in table.numbers:
        return table.numbers[column]
    codes, cells = distinct_cells(table.cells[column])
    rows = np.empty(len(cells), np.int64)
    rows[codes[::-1]] = table.rows[::-1]
    return read_numbers(Table(table.path, {column: cells}, {}, rows), [column], decimal)[column][codes]
