"""The results of tiles, each in a file of its own, and the fields that they make up."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry._grid import Tile
from .._output import whole_file


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """An array in a tile's file. It is mapped only while a part of it is in use."""

    path: Path
    offset: int
    dtype: str
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[index]


def write_tile(path: Path, arrays: Mapping[str, np.ndarray], summary: Any) -> None:
    """Write a line of JSON, and then the bytes of the arrays."""
    layout = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    header = json.dumps({"arrays": layout, "summary": summary}).encode()
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(header + b" " * (-(len(header) + 1) % 64) + b"\n")
        for array in arrays.values():
            file.write(np.ascontiguousarray(array).data)


def read_tile(path: Path) -> tuple[dict[str, StoredArray], Any] | None:
    """The arrays and the summary in a tile's file, or None unless it is there and whole."""
    try:
        with path.open("rb") as file:
            header, offset, arrays = json.loads(file.readline()), file.tell(), {}
    except (FileNotFoundError, ValueError):
        return None
    for name, (dtype, shape) in header["arrays"].items():
        arrays[name] = StoredArray(path, offset, dtype, tuple(shape))
        offset += np.dtype(dtype).itemsize * math.prod(shape)
    return (arrays, header["summary"]) if offset == path.stat().st_size else None


@dataclasses.dataclass(frozen=True)
class TiledArray:
    """An array whose last axes are cut into tiles. Each tile's array has the other axes whole."""

    shape: tuple[int, ...]
    tiles: list[tuple[Tile, np.ndarray | StoredArray]]

    def __getitem__(self, index: Sequence[slice]) -> np.ndarray:
        """A block in float64. `index` has a slice for every axis."""
        spans = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        block = np.empty([len(span) for span in spans])
        for tile, array in self.tiles:
            whole, theirs, ours = len(spans) - len(tile), [], []
            for span, part in zip(spans[whole:], tile, strict=True):
                start, stop = max(span.start, part.start), min(span.stop, part.stop)
                theirs.append(slice(start - part.start, stop - part.start))
                ours.append(slice(start - span.start, stop - span.start))
            if all(part.start < part.stop for part in ours):
                block[..., *ours] = array[*index[:whole], *theirs]
        return block


def cut(shape: Sequence[int], steps: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """The blocks of the shape `steps`, or smaller at the far edges, that cover an array."""
    return itertools.product(
        *([slice(at, min(at + step, n)) for at in range(0, n, step)] for n, step in zip(shape, steps, strict=True))
    )


def block_shape(shape: Sequence[int], most: int, chunks: Any = None) -> list[int]:
    """A block that is long along the last axes, and has at most `most` values or else one of the `chunks`."""
    steps = list(chunks) if isinstance(chunks, list | tuple) else [1] * len(shape)
    steps = [max(1, min(step, size)) for step, size in zip(steps, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        steps[axis] = max(1, min(shape[axis], steps[axis] * max(1, most // math.prod(steps))))
    return steps
