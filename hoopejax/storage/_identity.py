"""What tells one job from another: its settings, and the content of the user's inputs."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import digest
from .._messages import argument
from ..io._output import strict_json

_ROUNDING = 64  # In units of the last place.


def identify(choices: Mapping[str, Any], files: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The record of a job's arguments, by keyword, and of its other files, under the names that messages use."""
    named = {_stored_name(name): value for name, value in choices.items()} | dict(files or {})
    return strict_json({name: _comparable(value) for name, value in named.items()})


def find_difference(now: Mapping[str, Any], before: Mapping[str, Any]) -> str | None:
    """The first difference between two records, as a clause. A file that the earlier one lacks cannot be compared."""
    for name, value in now.items():
        is_recorded = name in before or name.startswith("--")
        if is_recorded and before.get(name) != value and _describe(before.get(name)) != _describe(value):
            spelled = argument(name[2:].replace("-", "_")) if name.startswith("--") else name
            return f"whose {spelled} was {_describe(before.get(name))}, but now it is {_describe(value)}"
    return None


def is_close(before: np.ndarray, now: np.ndarray) -> bool:
    """Whether two arrays are the same up to rounding, entry by entry.

    Another rounding changes the last digits of many entries. Only a few of those, which came near zero by
    cancellation, may change by more, within the rounding of the largest. An edit changes just the edited ones.
    """
    if before.shape != now.shape or before.dtype.kind not in "fc":
        return np.array_equal(before, now)
    rounding, largest = _ROUNDING * np.finfo(before.dtype).eps, np.abs(before[np.isfinite(before)]).max(initial=0)
    changed, beyond = (np.sum(~np.isclose(now, before, rtol, 0, equal_nan=True)) for rtol in (0, rounding))
    return bool(beyond <= changed / 4) and np.allclose(now, before, 0, rounding * largest, equal_nan=True)


def _stored_name(keyword: str) -> str:
    """The files spell each argument as the command line does."""
    return "EXPERIMENT" if keyword == "experiment" else f"--{keyword.replace('_', '-')}"


def _comparable(value: Any) -> Any:
    """A value, whatever its spelling. A file or a table stands for its content."""
    if isinstance(value, list | tuple):
        return [_comparable(each) for each in value]
    if isinstance(value, pd.DataFrame):
        rows = pd.util.hash_pandas_object(value, index=False).to_numpy()  # pyright: ignore
        return f"a table with the digest {digest(list(map(str, value.columns)), rows)[:16]}"
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as file:
            return f"a file with SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
    if isinstance(value, Path):
        return str(value.resolve())
    if not isinstance(value, str):
        return value
    try:
        return [float(part) for part in value.split(",")]
    except ValueError:
        return value.strip().lower()


def _describe(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_describe, value))
    if isinstance(value, bool) or value is None:
        return "given" if value else "not given"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
