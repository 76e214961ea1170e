"""Numbers in the spellings that pandas does not read, the decimal mark of a file, and what stands for "missing"."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._messages import argument

EMPTY = frozenset({"", "-", "--", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"})
"""The cells, in lower case, that stand for a missing number or time."""

Complaint = Callable[[str, str], InputError]
"""Makes the exception from a cell's text and the problem with it."""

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


def find_decimal(cells: Sequence[str], complain: Complaint) -> str | None:
    """The decimal mark, "point" or "comma", that the cells prove. It is None if no number has a mark."""
    marked = {
        decimal: [cell for cell in cells if mark in _normalize(cell) and cell != mark]
        for decimal, mark in MARKS.items()
    }
    if not marked["comma"]:
        return "point" if marked["point"] else None
    candidates = map(possible_decimals, marked["comma"] + marked["point"])
    decimal = next((possible[0] for possible in candidates if len(possible) == 1), None)
    if decimal is None:
        if possible_decimals(marked["comma"][0]):
            problem = f"has a decimal comma or a thousands comma. Say which with {argument('decimal')}."
            raise complain(marked["comma"][0], problem)
        return None
    # Among decimal commas, "1.234" has thousands only if a cell such as "1.234,5" shows that habit.
    grouped = [cell for cell in marked[_OTHER[decimal]] if _GROUPED[decimal].fullmatch(_normalize(cell))]
    if grouped and all(len(possible_decimals(cell)) == 2 for cell in grouped):
        raise complain(
            grouped[0],
            f"is ambiguous, since other cells have a decimal {decimal}. Use one decimal mark, or add "
            f"{argument('decimal', decimal)} if this {_OTHER[decimal]} separates thousands.",
        )
    return decimal


def parse_number(cell: str, decimal: str, complain: Complaint) -> float:
    """A cell's number, or NaN if it is empty. It may have grouped thousands, or Fortran's exponent D."""
    text = _normalize(cell).lower()
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", ".").replace("d", "e"))
    if text in EMPTY:
        return math.nan
    if grouped := _GROUPED[decimal].fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    if re.fullmatch(r"[-+]?(inf|infinity|nan)", text):
        return float(text)
    if possible_decimals(text):
        raise complain(cell, f"does not have the file's decimal {decimal}. Use one mark.")
    raise complain(cell, "is not a number. Write it like -12.5, or empty the cell.")


def mask_codes(values: Float[np.ndarray, "*shape"], codes: Sequence[float]) -> Float[np.ndarray, "*shape"]:
    """The values with NaN for each code that means "missing", also where it was rounded to float32."""
    given = np.ravel(np.array(codes, float))
    return np.where(np.isin(values, [*given, *given.astype(np.float32)]), np.nan, values)
