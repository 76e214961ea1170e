"""Columns of text that are kept small, or are not made until they are asked for."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, UInt8

EMPTY = frozenset({"", "-", "--", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"})


@dataclasses.dataclass(frozen=True, eq=False)
class CodedCells(Sequence[str]):
    """A column whose cell in each row is `texts[codes[row]]`."""

    codes: Int[np.ndarray, " rows"]
    texts: list[str]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self.texts[code] for code in self.codes[index].tolist()]
        return self.texts[self.codes[index]]

    def __iter__(self) -> Iterator[str]:
        return iter(self[:])


@dataclasses.dataclass(frozen=True, eq=False)
class ByteCells(Sequence[str]):
    """A column in UTF-8, with zeros after each cell. Only its distinct cells ever become Python's text."""

    letters: UInt8[np.ndarray, "rows width"]
    """The width is a multiple of 8."""

    @functools.cached_property
    def coded(self) -> CodedCells:
        """The same cells. They are told apart 8 bytes at a time."""
        first, *others = self.letters.view(np.uint64).T
        codes = pd.factorize(first)[0]
        for word in filter(np.any, others):
            more, distinct = pd.factorize(word)
            codes = pd.factorize(codes * len(distinct) + more)[0]
        rows = np.empty(codes.max() + 1, int)
        rows[codes] = np.arange(len(codes))
        cells = self.letters[rows].view(f"S{self.letters.shape[1]}").ravel().tolist()
        return CodedCells(codes, [cell.decode().strip() for cell in cells])

    def __len__(self) -> int:
        return len(self.letters)

    def __getitem__(self, index: Any) -> Any:
        return self.coded[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self.coded)


def distinct_cells(cells: Sequence[str]) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Each row's index into a list of the texts that occur, and that list, in the order of their first rows."""
    if isinstance(cells, ByteCells):
        cells = cells.coded
    if isinstance(cells, CodedCells):
        return cells.codes, cells.texts
    codes, texts = pd.factorize(np.array(cells, object))
    return codes, texts.tolist()


class LazyColumns(Mapping[str, Sequence[str]]):
    """Columns by name, each of which is made when it is first used."""

    def __init__(self, names: Collection[str], make: Callable[[str], Sequence[str]]) -> None:
        self._columns: dict[str, Any] = dict.fromkeys(names)
        self._make = make

    def __getitem__(self, name: str) -> Sequence[str]:
        if self._columns[name] is None:
            self._columns[name] = self._make(name)
        return self._columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)
