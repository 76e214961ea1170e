"""Fortran's unformatted sequential files, where each record has its length before and after it."""

import dataclasses
import struct
from collections.abc import Collection

import numpy as np
from jaxtyping import Int, Shaped


@dataclasses.dataclass(frozen=True)
class Framing:
    """How a compiler wrote the lengths.

    Attributes:
        order: "<" for little-endian, ">" for big-endian.
        code: The `struct` code of a length: "i" for 4 bytes, "q" for 8.
    """

    order: str
    code: str

    @property
    def size(self) -> int:
        """The bytes of one length."""
        return 4 if self.code == "i" else 8

    def record(self, raw: bytes, start: int) -> tuple[bytes, int]:
        """The content of the record at `start`, and where the next starts. EOFError if it is not whole."""
        marker = raw[start : start + self.size]
        if len(marker) == self.size:
            (length,) = struct.unpack(self.order + self.code, marker)
            end = start + self.size + length
            if length >= 0 and raw[end : end + self.size] == marker:
                return raw[start + self.size : end], end + self.size
        raise EOFError

    def gather(self, raw: bytes, starts: Int[np.ndarray, " n"], code: str) -> Shaped[np.ndarray, " n"]:
        """The number of the `struct` type `code` at each of `starts`, aligned or not."""
        dtype = np.dtype(self.order + code)
        everywhere = np.ndarray((max(len(raw) - dtype.itemsize + 1, 0),), dtype, raw, strides=(1,))
        return everywhere[starts].astype(np.float64 if dtype.kind == "f" else np.int64)


def find_framing(start: bytes, lengths: Collection[int]) -> Framing | None:
    """The framing under which a file begins with a whole record of one of `lengths` bytes."""
    for framing in (Framing(order, code) for code in "qi" for order in "<>"):
        try:
            if len(framing.record(start, 0)[0]) in lengths:
                return framing
        except EOFError:
            continue
    return None
