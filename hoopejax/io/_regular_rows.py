"""The rows of a table by pandas' compiled parser, where that gives just what `_table`'s own reading would.

pandas fills a short row with NaN and does not say on which line a row was. So the lines are checked first, and any
doubt leaves the table to the plain reading, which also writes every message.
"""

import csv
import dataclasses
import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ._cells import EMPTY, ByteCells

_EMPTY_SPELLINGS = sorted({*EMPTY, *map(str.upper, EMPTY), *map(str.title, EMPTY), "NaN", "NaT"})
_DECIMAL_COMMA = re.compile(r"[-+]?(?:\d*,(?:\d\d?|\d{4,})|(?:0|\d{4,}),\d+)")  # None of these can be thousands.
_SAMPLE = 2**14  # The bytes that show the decimal mark and the width of each column of text.
_WIDEST = 256
# Before version 3.1, pandas' default conversion could be wrong in the last digit.
_EXACT: dict[str, Any] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT["float_precision"] = "round_trip"


@dataclasses.dataclass(frozen=True)
class Parsed:
    """The wanted columns, the decimal mark, and each row's line in the body, from 1."""

    numbers: dict[str, Float[np.ndarray, " rows"]]
    texts: dict[str, ByteCells]
    mark: str
    lines: Int[np.ndarray, " rows"]


def _line_ends(raw: bytes) -> Int[np.ndarray, " lines"]:
    return np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n"))


def _starts_a_line(raw: bytes, start: bytes) -> bool:
    return start[:1] in raw and (raw.startswith(start) or b"\n" + start in raw)


def _remove_remarks(
    raw: bytes, separator: str, width: int, is_remark: Callable[[list[str]], bool]
) -> tuple[bytes, Int[np.ndarray, " rows"]] | None:
    """The lines that hold data and their numbers, if each has `width` cells and closes its quotation marks."""
    # Of a regular line, with pairs of quotation marks taken out, this leaves `width - 1` separators.
    skeleton = raw.translate(None, bytes(set(range(256)) - set(f'{separator}"\n'.encode())))
    if b'"' in skeleton:
        skeleton = skeleton.replace(b'""', b"").replace(b'"', b'"' * width)
    empty = f"{separator * (width - 1)}\n".encode()
    count = len(skeleton) // width
    if skeleton == empty * count and not any(_starts_a_line(raw, start) for start in (b"#", empty)):
        return raw, np.arange(1, count + 1)
    ends = _line_ends(raw)
    starts = np.append(0, ends[:-1] + 1)
    irregular = np.diff(_line_ends(skeleton), prepend=-1) != width
    suspects = np.flatnonzero(irregular | (ends - starts < width) | (np.frombuffer(raw, np.uint8)[starts] == ord("#")))
    spans = list(zip(starts[suspects].tolist(), (ends[suspects] + 1).tolist(), strict=True))
    reader = csv.reader((raw[a:b].decode() for a, b in spans), delimiter=separator, skipinitialspace=True)
    remarks = []
    for index, row in enumerate(reader):
        if reader.line_num != index + 1 or (row and "\n" in row[-1]):
            return None
        if is_remark(row):
            remarks.append(index)
        elif len(row) != width:
            return None
    cuts = [0, *(edge for index in remarks for edge in spans[index]), len(raw)]
    kept = b"".join(raw[a:b] for a, b in zip(cuts[::2], cuts[1::2], strict=True))
    return kept, np.delete(np.arange(1, len(ends) + 1), suspects[remarks])


def _first_rows(raw: bytes, separator: str) -> list[list[str]]:
    lines = raw[:_SAMPLE].decode(errors="replace").split("\n")[:-1]
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _parse(
    raw: bytes, separator: str, mark: str, number_at: list[int], widths: Mapping[int, int]
) -> tuple[pd.DataFrame, dict[int, ByteCells]] | None:
    """Text is read as bytes of a fixed width, which makes no Python objects. A column that is cut is read again."""
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep=separator,
            header=None,
            usecols=[*number_at, *widths],
            dtype={at: f"S{width}" for at, width in widths.items()},
            decimal=mark,
            na_values=dict.fromkeys(number_at, _EMPTY_SPELLINGS),
            keep_default_na=False,
            skipinitialspace=True,
            **_EXACT,
        )
    texts = {
        at: ByteCells(np.ascontiguousarray(frame[at].to_numpy(), f"S{width}").view(np.uint8).reshape(-1, width))
        for at, width in widths.items()
    }
    if not (wider := {at: 4 * widths[at] for at, cells in texts.items() if cells.letters[:, -1].any()}):
        return frame, texts
    again = _parse(raw, separator, mark, [], wider) if max(wider.values()) <= _WIDEST else None
    return again and (frame, texts | again[1])


def parse_regular_rows(
    body: str,
    separator: str,
    headings: Sequence[str],
    positions: Mapping[str, int],
    numeric: Sequence[str],
    is_remark: Callable[[list[str]], bool],
) -> Parsed | None:
    """The columns at `positions` of the text below a header, or None if it needs the plain reading."""
    if separator == " " or not numeric or "\0" in body or "`" in body or "\ufeff" in body:
        return None
    named = max(index for index, heading in enumerate(headings) if heading.strip()) + 1
    number_at, unnamed = [positions[name] for name in numeric], range(named, len(headings))
    text_at = [*(at for at in positions.values() if at not in number_at), *unnamed]
    try:
        raw = body.encode() if body.endswith("\n") else f"{body}\n".encode()
        if (regular := _remove_remarks(raw, separator, len(headings), is_remark)) is None:
            return None
        raw, lines = regular
        rows = _first_rows(raw, separator)
        # With the wrong mark, a column is not read as numbers.
        mark = "," if any(_DECIMAL_COMMA.fullmatch(row[at]) for row in rows for at in number_at) else "."
        widths = {at: (max((len(row[at].encode()) for row in rows), default=0) + 12) // 8 * 8 for at in text_at}
        if max(widths.values(), default=0) > _WIDEST or not (parsed := _parse(raw, separator, mark, number_at, widths)):
            return None
        frame, texts = parsed
    except (ValueError, OverflowError, csv.Error):
        return None
    if len(frame) != len(lines) or any(frame[at].dtype.kind not in "iuf" for at in number_at):
        return None
    numbers = {name: frame[positions[name]].to_numpy(np.float64, copy=True) for name in numeric}
    if any(any(texts[at].coded.texts) for at in unnamed) or (0 in texts and ord("#") in texts[0].letters[:, 0]):
        return None
    for row in np.flatnonzero(np.logical_and.reduce([np.isnan(values) for values in numbers.values()])):
        if not any(cells[row] for cells in texts.values()):  # It may be a row of nothing but spaces.
            return None
    return Parsed(numbers, {name: texts[at] for name, at in positions.items() if at in texts}, mark, lines)
