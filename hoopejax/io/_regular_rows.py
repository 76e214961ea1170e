"""The rows of a table by pandas' compiled parser, where that gives just what `_table`'s own reading would.

pandas fills a short row with NaN and does not say on which line a row was. So the lines are checked first, and any
doubt leaves the table to the plain reading, which also writes every message.
"""

import codecs
import concurrent.futures
import contextlib
import csv
import dataclasses
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ._cells import EMPTY, ByteCells
from ._text import unix_bytes

_EMPTY_SPELLINGS = sorted({*EMPTY, *map(str.upper, EMPTY), *map(str.title, EMPTY), "NaN", "NaT"})
_DECIMAL_COMMA = re.compile(r"[-+]?(?:\d*,(?:\d\d?|\d{4,})|(?:0|\d{4,}),\d+)")  # None of these can be thousands.
_SAMPLE = 2**14  # The bytes that show the decimal mark and the width of each column of text.
_WIDEST = 256
_PIECE = 2**22  # Bytes.
_MOST_THREADS = 4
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


def _holds(raw: bytes, part: bytes) -> bool:
    """The search for one byte is many times as quick, so it comes first."""
    return part[:1] in raw and part in raw


def _skeleton(raw: bytes, separator: str, width: int) -> bytes:
    """Of a regular line, with pairs of quotation marks taken out, this leaves `width - 1` separators and its end."""
    skeleton = raw.translate(None, bytes(set(range(256)) - set(f'{separator}"\r\n'.encode())))
    return skeleton.replace(b'""', b"").replace(b'"', b'"' * width) if b'"' in skeleton else skeleton


def _all_regular(raw: bytes, separator: str, width: int) -> tuple[bytes, Bool[np.ndarray, " lines"]] | None:
    """What `_remove_remarks` gives, sooner, if there is none to remove. It may overlook a row of empty cells."""
    skeleton = _skeleton(raw, separator, width)
    line = (separator * (width - 1)).encode() + (b"\r\n" if raw.endswith(b"\r\n") else b"\n")
    count = len(skeleton) // len(line)
    if skeleton != line * count or raw.startswith(b"#") or (b"#" in raw and b"\n#" in raw):
        return None
    return raw, np.ones(count, bool)


def _remove_remarks(
    raw: bytes, separator: str, width: int, is_remark: Callable[[list[str]], bool]
) -> tuple[bytes, Bool[np.ndarray, " lines"]] | None:
    """The lines that hold data and which they are, if each has `width` cells and closes its quotation marks."""
    raw = unix_bytes(raw)
    skeleton = _skeleton(raw, separator, width)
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
    return kept, ~np.isin(np.arange(len(ends)), suspects[remarks])


def _first_rows(raw: bytes, separator: str) -> list[list[str]]:
    lines = unix_bytes(raw[:_SAMPLE]).decode(errors="replace").split("\n")[:-1]
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _parse(
    raw: bytes, separator: str, mark: str, number_at: list[int], widths: Mapping[int, int], padded: bool
) -> tuple[dict[int, np.ndarray], dict[int, ByteCells]] | None:
    """Text is read as bytes of a fixed width, which makes no Python objects. A column that is cut is read again."""
    frame = pd.read_csv(
        io.BytesIO(raw),
        sep=separator,
        header=None,
        usecols=[*number_at, *widths],
        dtype={at: f"S{width}" for at, width in widths.items()},
        decimal=mark,
        na_values=dict.fromkeys(number_at, _EMPTY_SPELLINGS),
        keep_default_na=False,
        skipinitialspace=padded,
        **_EXACT,
    )
    texts = {
        at: ByteCells(np.ascontiguousarray(frame[at].to_numpy(), f"S{width}").view(np.uint8).reshape(-1, width))
        for at, width in widths.items()
    }
    numbers = {at: frame[at].to_numpy() for at in number_at}
    if not (wider := {at: 4 * widths[at] for at, cells in texts.items() if cells.letters[:, -1].any()}):
        return numbers, texts
    again = _parse(raw, separator, mark, [], wider, padded) if max(wider.values()) <= _WIDEST else None
    return again and (numbers, texts | again[1])


def _lack_numbers(columns: Iterable[np.ndarray]) -> Bool[np.ndarray, " rows"]:
    return np.logical_and.reduce([np.isnan(values) for values in columns])


def _pieces(raw: bytes, start: int) -> Iterator[slice]:
    while start < len(raw):
        end = raw.find(b"\n", start + _PIECE) + 1 or len(raw)
        yield slice(start, end)
        start = end


def _join(parts: Sequence[ByteCells]) -> ByteCells:
    width = max(part.letters.shape[1] for part in parts)
    cells = [part.letters.view(f"S{part.letters.shape[1]}") for part in parts]
    return ByteCells(np.concatenate(cells, dtype=f"S{width}").view(np.uint8))


def parse_regular_rows(
    raw: bytes,
    start: int,
    separator: str,
    headings: Sequence[str],
    positions: Mapping[str, int],
    numeric: Sequence[str],
    is_remark: Callable[[list[str]], bool],
) -> Parsed | None:
    """The columns at `positions` of the UTF-8 from `start` on, or None if it needs the plain reading.

    Pieces that fit a cache are parsed by several threads.
    """
    if separator == " " or not numeric or any(_holds(raw, part) for part in (b"\0", b"`", codecs.BOM_UTF8)):
        return None
    named = max(index for index, heading in enumerate(headings) if heading.strip()) + 1
    number_at, unnamed = [positions[name] for name in numeric], range(named, len(headings))
    text_at = [*(at for at in positions.values() if at not in number_at), *unnamed]
    try:
        rows = [row for row in _first_rows(raw[start : start + _SAMPLE], separator) if len(row) == len(headings)]
    except csv.Error:
        return None
    # With the wrong mark, a column is not read as numbers.
    comma = any(_DECIMAL_COMMA.fullmatch(row[at]) for row in rows if not is_remark(row) for at in number_at)
    mark = "," if comma else "."
    widths = {at: (max((len(row[at].encode()) for row in rows), default=0) + 12) // 8 * 8 for at in text_at}

    def parse_lines(regular: tuple[bytes, np.ndarray] | None, padded: bool) -> tuple[dict, dict, np.ndarray] | None:
        with contextlib.suppress(ValueError, OverflowError):
            if not regular or not (parsed := _parse(regular[0], separator, mark, number_at, widths, padded)):
                return None
            if all(len(x) == regular[1].sum() and x.dtype.kind in "iuf" for x in parsed[0].values()):
                return *parsed, regular[1]
        return None

    def parse_piece(piece: slice) -> tuple[dict, dict, np.ndarray] | None:
        """First as if no row were a remark and no cell padded, which is quicker."""
        lines = raw[piece] if raw[piece.stop - 1] == ord("\n") else raw[piece] + b"\n"
        padded = f"{separator} ".encode() in lines[:_SAMPLE]
        if parsed := parse_lines(_all_regular(lines, separator, len(headings)), padded):
            spaced = any((cells.letters[:, 0] == ord(" ")).any() for cells in parsed[1].values())
            if not spaced and not _lack_numbers(parsed[0].values()).any():
                return parsed
        with contextlib.suppress(ValueError, csv.Error):
            return parse_lines(_remove_remarks(lines, separator, len(headings), is_remark), padded=True)
        return None

    if start == len(raw) or max(widths.values(), default=0) > _WIDEST:
        return None
    with (
        warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning),
        concurrent.futures.ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool,
    ):
        results = list(pool.map(parse_piece, _pieces(raw, start)))
    if not all(results):
        return None
    columns, letters, kept = zip(*filter(None, results), strict=True)
    numbers = {name: np.concatenate([x[positions[name]] for x in columns], dtype=float) for name in numeric}
    texts = {at: _join([part[at] for part in letters]) for at in text_at}
    lines = np.flatnonzero(np.concatenate(kept)) + 1
    if any(any(texts[at].coded.texts) for at in unnamed) or (0 in texts and ord("#") in texts[0].letters[:, 0]):
        return None
    for row in np.flatnonzero(_lack_numbers(numbers.values())):
        if not any(cells[row] for cells in texts.values()):  # It may be a row of nothing but spaces.
            return None
    return Parsed(numbers, {name: texts[at] for name, at in positions.items() if at in texts}, mark, lines)
