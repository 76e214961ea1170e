"""Comparing an ensemble's members with its first, a bounded block at a time."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ...io._limits import require_memory
from ...io._netcdf import Packing, text_attribute
from ...io.model_files._description import Source, Term
from ...io.model_files._reader import VALUES_AT_ONCE, read_stored
from ...io.model_files._tiles import block_shape, cut

_FIRST_BLOCK = 2**14  # Members that differ mostly do so at once.


def _blocks(sizes: Mapping[str, int], most: int = VALUES_AT_ONCE) -> Iterator[dict[str, slice]]:
    """Parts of an array that cover it, each of at most `most` values."""
    shape = list(sizes.values())
    return (dict(zip(sizes, block, strict=True)) for block in cut(shape, block_shape(shape, most)))


def _member(variable: Any, source: Source, index: int, block: Mapping[str, slice]) -> np.ndarray:
    stored = read_stored(variable, source, Term(variable.name), slice(index, index + 1), block)
    return Packing.of(variable).unpack(stored[0])


def _check_like(first: Source, own: Any, source: Source, variable: Any, *, with_members: bool) -> None:
    extent = first.extent(own)
    if variable is None or source.extent(variable) != extent or (with_members and not source.has_members(variable)):
        raise InputError(
            f"{source.path} has no {own.name!r} with the dimensions {extent}, as {first.path} has. "
            "Give members of one model on one grid."
        )


def differing(first: Source, file: Any, source: Source, other: Any, names: Collection[str], known: set[str]) -> None:
    """Check that a source has the variables `names` as the first has, and add those that differ to `known`."""
    for name in names:
        own, variable = file.variables[name], other.variables.get(name)
        _check_like(first, own, source, variable, with_members=True)
        units = text_attribute(variable, "units")
        if units != text_attribute(own, "units"):
            raise InputError(
                f"{source.path} has {name!r} in {units!r}, but {first.path} has it in "
                f"{text_attribute(own, 'units')!r}. Give every member the same units."
            )
        sizes, members = first.extent(own), range(source is first, source.count)
        if name in known or not members:
            continue
        require_memory(4 * math.prod([*sizes.values()][-2:]), f"One level of {name!r} in {first.path}", "Cut a region.")
        for blocks in (itertools.islice(_blocks(sizes, _FIRST_BLOCK), 1), _blocks(sizes)):
            if any(_differs(own, first, variable, source, members, block) for block in blocks):
                known.add(name)
                break
            if math.prod(sizes.values()) <= _FIRST_BLOCK:
                break


def _differs(
    own: Any, first: Source, variable: Any, source: Source, members: range, block: Mapping[str, slice]
) -> bool:
    values = _member(own, first, 0, block)
    return not all(np.array_equal(values, _member(variable, source, m, block), equal_nan=True) for m in members)


def check_coordinates(first: Source, file: Any, source: Source, other: Any, names: Collection[str]) -> None:
    """Refuse a source whose coordinates are not those of the first. Of a table, three rows are compared."""
    for name in names:
        own, variable = file.variables[name], other.variables.get(name)
        _check_like(first, own, source, variable, with_members=False)
        sizes = first.extent(own)
        whole, along = dict.fromkeys(sizes, slice(None)), next(iter(sizes))
        rows = [slice(row, row + 1) for row in (0, sizes[along] // 2, sizes[along] - 1)]
        for block in [whole | {along: row} for row in rows] if len(sizes) > 1 else [whole]:
            values = _member(own, first, 0, block)
            for member in range(source.count if source.dimension in variable.dimensions else 1):
                if not np.allclose(_member(variable, source, member, block), values, 1e-6, 0, equal_nan=True):
                    raise InputError(
                        f"{source.path} has other coordinates along {along!r} than {first.path}. "
                        "Give every member the same grid, in the same order."
                    )


def looks_like_land(samples: Sequence[np.ndarray]) -> bool:
    """Whether some members' values at one level are all exactly 0 over one region, and nowhere else."""
    zero = np.array(samples) == 0
    known = ~np.isnan(samples[0])
    return bool((zero == zero[0]).all() and zero[0].sum() > 1 and 0.02 < zero[0].sum() / known.sum() < 0.98)
