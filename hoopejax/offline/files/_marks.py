"""The global attribute that says that a file holds an analysis, and of which observations.

Models carry attributes over into their forecasts. So the attribute has a fingerprint of the analysed values, and
counts only as long as the file still holds those.
"""

import contextlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._arrays import digest
from ...io._netcdf import Packing, text_attribute
from ...io.model_files._tiles import block_shape

ATTRIBUTE = "hoopejax_analysis"
_BLOCK = 2**16


def fingerprint(file: Any, names: Iterable[str]) -> str:
    """A digest of the first, the middle and the last block of each variable."""
    parts = []
    for name in names:
        variable = file.variables[name]
        shape, steps, packing = variable.shape, block_shape(variable.shape, _BLOCK), Packing.of(variable)
        for half in range(3):
            starts = [(size - step) * half // 2 for size, step in zip(shape, steps, strict=True)]
            index = tuple(slice(start, start + step) for start, step in zip(starts, steps, strict=True))
            parts.append(digest(shape, np.nan_to_num(packing.unpack(variable[index or ...]))))
    return digest(*parts)[:16]


def write_mark(file: Any, names: Iterable[str], observations: list[int]) -> None:
    """Mark an open file whose variables `names` hold an analysis. `observations` are the hashes of a few."""
    names = sorted(names)
    mark = {"variables": names, "values": fingerprint(file, names), "observations": observations}
    file.setncattr(ATTRIBUTE, json.dumps(mark))


def read_mark(file: Any) -> list[int] | None:
    """The `observations` of the analysis that a file holds, or None if it holds something else."""
    with contextlib.suppress(ValueError, KeyError, TypeError):  # A model may have cut the text, or dropped a variable.
        mark = json.loads(text_attribute(file, ATTRIBUTE))
        if fingerprint(file, mark["variables"]) == mark["values"]:
            return mark["observations"]
    return None
