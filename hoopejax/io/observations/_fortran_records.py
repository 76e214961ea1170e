"""Fortran's unformatted sequential files, where each record has its length before and after it."""

import contextlib
import io
import re
import struct
from collections.abc import Collection, Sequence

import numpy as np


class Framing(struct.Struct):
    """How a compiler wrote the lengths: little-endian ("<") or big-endian (">"), in 4 bytes ("i") or 8 ("q")."""

    def read(self, file: io.BytesIO) -> bytes:
        """The content of the next record. `struct.error` if it is not whole."""
        marker = file.read(self.size)
        (length,) = self.unpack(marker)
        content = file.read(max(length, 0))
        if length < 0 or file.read(self.size) != marker:
            raise struct.error
        return content

    def layout(self, records: Sequence[str]) -> np.dtype:
        """The type of a run of records, each given as NumPy spells its content. Every third field is a content."""
        fields = [("", part) for record in records for part in (f"i{self.size}", record, f"i{self.size}")]
        return np.dtype(fields).newbyteorder("<" if self.format.startswith("<") else ">")

    def pattern(self, records: Sequence[str]) -> bytes:
        """A regular expression for the same run, with any content."""
        lengths = [np.dtype(record).itemsize for record in records]
        markers = [re.escape(self.pack(length)) for length in lengths]
        return b"".join(marker + b"." * length + marker for marker, length in zip(markers, lengths, strict=True))


def find_framing(start: bytes, lengths: Collection[int]) -> Framing | None:
    """The framing under which a file begins with a whole record of one of `lengths` bytes."""
    for framing in map(Framing, ("<q", ">q", "<i", ">i")):
        with contextlib.suppress(struct.error):
            if len(framing.read(io.BytesIO(start))) in lengths:
                return framing
    return None
