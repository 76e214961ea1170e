"""The global attribute that says that a file holds an analysis, so that no observation is used twice.

Models carry attributes over into their forecasts. So the attribute has a fingerprint of the analysed values, and
counts only as long as the file still holds those.
"""

import contextlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import digest
from ..._errors import InputError, argument
from ...io._netcdf import LOCK, open_netcdf, read_values, text_attribute
from ...io.model_files._description import EnsembleFiles
from ...io.model_files._tiles import block_shape
from ...screening._fates import first_row, is_used

ATTRIBUTE = "hoopejax_analysis"
_BLOCK = 2**16
_SAMPLED, _REMEMBERED = 16, 256
_IDENTIFYING = ("variable", "lon", "lat", "x", "y", "level", "time", "value")


def _fingerprint(file: Any, names: Iterable[str]) -> str:
    """A digest of the first, the middle and the last block of each variable."""
    parts = []
    for name in names:
        variable = file.variables[name]
        shape, steps = variable.shape, block_shape(variable.shape, _BLOCK)
        for half in range(3):
            starts = [(size - step) * half // 2 for size, step in zip(shape, steps, strict=True)]
            index = tuple(slice(start, start + step) for start, step in zip(starts, steps, strict=True))
            parts.append(digest(shape, np.nan_to_num(read_values(variable, index or ...))))
    return digest(*parts)[:16]


def write_mark(file: Any, names: Iterable[str], observations: list[int]) -> None:
    """Mark an open file whose variables `names` hold an analysis. `observations` are the hashes of a few."""
    names = sorted(names)
    mark = {"variables": names, "values": _fingerprint(file, names), "observations": observations}
    file.setncatts({ATTRIBUTE: json.dumps(mark)})


def _read_mark(file: Any) -> list[int] | None:
    """The `observations` of the analysis that a file holds, or None if it holds something else."""
    with contextlib.suppress(ValueError, KeyError, TypeError):  # A model may have cut the text, or dropped a variable.
        mark = json.loads(text_attribute(file, ATTRIBUTE))
        if _fingerprint(file, mark["variables"]) == mark["values"]:
            return mark["observations"]
    return None


def _hashes(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are used, and a hash of each. If none is used, other hashes of all rows stand for the analysis."""
    used = is_used(table)
    rows = used if used.any() else ~used
    filled = table.columns[table.count().to_numpy() > 0]
    columns = [name for name in _IDENTIFYING if name in filled]
    hashes = pd.util.hash_pandas_object(table.loc[rows, columns], index=False).to_numpy()  # pyright: ignore
    return rows, (hashes >> np.uint64(16)).astype(np.int64) + (not used.any())


def next_mark(ensemble: EnsembleFiles, table: pd.DataFrame) -> list[int]:
    """The sample of observations for the analysis's mark. An ensemble that has some of them in it is refused.

    The least hashes are a random sample, so a file that has since gained or lost rows is recognised too.
    """
    marks = []
    for source in ensemble.sources:
        with LOCK, source.open() as file:
            marks.append(_read_mark(file))
    if odd := [index for index, mark in enumerate(marks) if mark != marks[0]]:
        pair = sorted((0, odd[0]), key=lambda index: marks[index] is None)
        analysed, other = (ensemble.sources[index].path for index in pair)
        raise InputError(
            f"{analysed} holds an analysis, but {other} holds {'a forecast' if None in marks else 'another'}, as after "
            "a stopped copy or a forecast that did not run. Give the forecasts of all members."
        )
    (rows, hashes), earlier = _hashes(table), marks[0] or []
    repeated = np.isin(hashes, earlier)
    if repeated.any():
        rows[rows] = repeated
        raise InputError(
            f"{ensemble.path} is already an analysis of these observations, such as {first_row(table, rows)}, and "
            "they would count twice. If the last call ended well, nothing is left to do. Else give the forecasts again."
        )
    return [*earlier, *np.unique(hashes)[:_SAMPLED].tolist()][-_REMEMBERED:]


def inflation_mark(ensemble: EnsembleFiles, sample: list[int], path: Path) -> dict[str, str]:
    """The attribute by which a file of inflation tells what it last learned from. It may not learn that again."""
    with LOCK, ensemble.sources[0].open() as file:
        mark = digest(sample, _fingerprint(file, [name for name, f in ensemble.fields.items() if f.varies]))[:16]
    if path.exists():
        with open_netcdf(path) as file:
            if text_attribute(file, ATTRIBUTE) == mark:
                raise InputError(
                    f"{argument('inflation_file', path)} has already been adapted to these forecasts and "
                    "observations. Put back the file from before that analysis, or name a new one."
                )
    return {ATTRIBUTE: mark}
