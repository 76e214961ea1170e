"""DART's observation sequences as Fortran records, in either byte order and either precision.

An observation is a head (a record for each copy and quality value, then links, location and kind), any
number of records that its kind adds, and a tail (time and error variance).
"""

import dataclasses
import struct
from pathlib import Path

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._text import read_bytes
from ._fortran_records import Framing, find_framing
from ._obs_seq import TYPE_TABLES, Body, Header, damage_error, sequence_table
from ._table import Request

SIGNATURE = b"obs_sequence"


@dataclasses.dataclass(frozen=True)
class _Pattern:
    """A run of records of known lengths."""

    framing: Framing
    lengths: tuple[int, ...]

    def offsets(self) -> list[int]:
        """Where each record's content starts, from the start of the run."""
        marker = self.framing.size
        return [sum(self.lengths[:at]) + (2 * at + 1) * marker for at in range(len(self.lengths))]

    def markers(self) -> tuple[struct.Struct, tuple[int, ...]]:
        """A reader of the run's length markers, and what it must find."""
        code = self.framing.code
        layout = "".join(f"{code}{length}x{code}" for length in self.lengths)
        return struct.Struct(self.framing.order + layout), tuple(np.repeat(self.lengths, 2).tolist())


def _header(path: Path, raw: bytes, framing: Framing) -> tuple[Header, int]:
    position = 0

    def record() -> bytes:
        nonlocal position
        content, position = framing.record(raw, position)
        return content

    def integers(content: bytes, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{framing.order}{count}i", content)

    def name(content: bytes) -> str:
        return content.decode("latin-1").strip(" \0")

    try:
        if record() != SIGNATURE or name(record()) not in TYPE_TABLES:
            raise EOFError
        entries = [record() for _ in range(*integers(record(), 1))]
        kinds = {integers(entry[:4], 1)[0]: name(entry[4:]) for entry in entries}
        copies, qualities, count, _ = integers(record(), 4)
        labels = [name(record()) for _ in range(copies + qualities)]
        first, last = integers(record(), 2)
    except (EOFError, struct.error):
        raise damage_error(path, "header", f"the record before byte {position:,} is not as DART writes it") from None
    return Header(kinds, labels[:copies], labels[copies:], count, first, last), position


def _layout(path: Path, raw: bytes, position: int, framing: Framing, values: int) -> tuple[int, int, str]:
    """The bytes of a real and of a location, and the location's type, from the first observation."""
    lengths = []
    try:
        for _ in range(values + 2):
            content, position = framing.record(raw, position)
            lengths.append(len(content))
    except EOFError:
        raise damage_error(path, "observation 1", "a record is not whole") from None
    real, location = lengths[0], lengths[-1]
    types = {real: "loc1d", 3 * real + 4: "loc3d"}
    if real not in (4, 8) or location not in types:
        raise InputError(
            f"{path}, observation 1: a binary file does not name its locations, and those of {location} "
            "bytes are neither loc1d nor loc3d. Convert the file to text with DART's obs_sequence_tool."
        )
    return real, location, types[location]


def _walk(
    path: Path, raw: bytes, position: int, count: int, head: _Pattern, tail: _Pattern
) -> tuple[np.ndarray, np.ndarray]:
    """Where each observation's head and tail start. A tail is followed by a head or by the file's end."""
    read_head, head_markers = head.markers()
    read_tail, tail_markers = tail.markers()

    def is_head(at: int) -> bool:
        return at + read_head.size <= len(raw) and read_head.unpack_from(raw, at) == head_markers

    heads, tails = [], []
    try:
        if count and not is_head(position):
            raise EOFError
        while position < len(raw):
            heads.append(position)
            position += read_head.size
            while True:
                after = position + read_tail.size
                if read_tail.unpack_from(raw, position) == tail_markers and (after == len(raw) or is_head(after)):
                    break
                position = head.framing.record(raw, position)[1]
            tails.append(position)
            position = after
    except (EOFError, struct.error):
        raise damage_error(path, f"near observation {len(tails) + 1}", "a record is not whole") from None
    if len(heads) != count:
        cause = f"the header announces {count:,} observations and the file holds {len(heads):,}"
        raise damage_error(path, f"observation {min(len(heads), count) + 1}", cause)
    return np.array(heads, np.int64), np.array(tails, np.int64)


def read_obs_seq_binary(path: Path, request: Request) -> pd.DataFrame:
    """Read a binary sequence."""
    raw = read_bytes(path, 5)
    framing = find_framing(raw, [len(SIGNATURE)])
    if framing is None:
        raise damage_error(path, "header", "the first record is not 'obs_sequence'")
    header, position = _header(path, raw, framing)
    value_at, quality_at = header.value_index(path), header.quality_index() or 0
    values = len(header.copies) + len(header.qualities)
    real, location_size, location_type = (
        _layout(path, raw, position, framing, values) if header.count else (8, 8, "loc1d")
    )
    head = _Pattern(framing, (real,) * values + (12, location_size, 4))
    tail = _Pattern(framing, (8, real))
    heads, tails = _walk(path, raw, position, header.count, head, tail)

    code = "d" if real == 8 else "f"
    *copies, links, location, kind = head.offsets()
    time, variance = tail.offsets()
    places = [framing.gather(raw, heads + location + at * real, code) for at in range(min(3, location_size // real))]
    if location_type == "loc3d":
        places.append(framing.gather(raw, heads + location + 3 * real, "i"))
    body = Body(
        location_type,
        value=framing.gather(raw, heads + copies[value_at], code),
        quality=framing.gather(raw, heads + copies[quality_at], code),
        following=framing.gather(raw, heads + links + 4, "i"),
        location=np.array(places, np.float64),
        kind=framing.gather(raw, heads + kind, "i"),
        seconds=framing.gather(raw, tails + time, "i"),
        days=framing.gather(raw, tails + time + 4, "i"),
        variance=framing.gather(raw, tails + variance, code),
    )
    return sequence_table(path, header, body, request)
