"""What tells one job from another: its settings, the content of the user's inputs, and the user's traced code."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._arrays import digest
from .._errors import argument
from .._placement import default_platform
from ..analysis._letkf import LETKF
from ..cycle._experiment import Experiment
from ..io._output import strict_json
from ._checkpoint import to_numpy

_ROUNDING = 64  # In units of the last place.
_LABELS = {"name", "debug_info", "metadata"}


def identify(choices: Mapping[str, Any], files: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The record of a job's arguments, by keyword, and of its other files, under the names that messages use."""
    named = {_stored_name(name): value for name, value in choices.items()} | dict(files or {})
    return strict_json({name: _comparable(value) for name, value in named.items()})


def find_difference(now: Mapping[str, Any], before: Mapping[str, Any]) -> str | None:
    """The first difference between two records, as a clause. A file that the earlier one lacks cannot be compared."""
    for name, value in now.items():
        is_recorded = name in before or name.startswith("--")
        if is_recorded and before.get(name) != value and _in_words(before.get(name)) != _in_words(value):
            spelled = argument(name[2:].replace("-", "_")) if name.startswith("--") else name
            return f"whose {spelled} was {_in_words(before.get(name))}, but now it is {_in_words(value)}"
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


def _in_words(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_in_words, value))
    if isinstance(value, bool) or value is None:
        return "given" if value else "not given"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def identify_program(program: Any) -> dict[str, Any]:
    """Fingerprints of a traced function with its data, and of the code that traced it. No name enters the first."""
    parts = list(_parts_of(program))
    calls_out = any(isinstance(part, str) and part.endswith("_callback") for part in parts)
    return {"program": digest(*parts), "library": _library(), "calls_out": calls_out}


def program_numbers(program: Any, name: str) -> dict[str, np.ndarray]:
    """The numbers in a traced function, by type. Another version of the code, which traces others, has other keys."""
    arrays = [part.ravel() for part in _parts_of(program) if isinstance(part, np.ndarray)]
    return {
        f"{name} ({dtype}, trace {_tracer()})": np.concatenate([x for x in arrays if x.dtype == dtype])
        for dtype in dict.fromkeys(x.dtype for x in arrays)
    }


def method_fingerprint(experiment: Experiment) -> dict[str, np.ndarray]:
    """The operations and the numbers of a cycle with the user's own scheme or method, for `JobFolder.begin`."""
    if type(experiment.letkf) is LETKF:  # Its settings are all arguments or arrays, which a job compares anyway.
        return {}
    first = dataclasses.replace(experiment, observations=experiment.observations[:2], truth=None, spin_up=0)
    program = jax.make_jaxpr(lambda: first.run().final)()
    operations = digest(*(part for part in _parts_of(program) if isinstance(part, str)))
    name = "scheme or method"
    return {f"{name} (trace {_tracer()})": np.array(operations), **program_numbers(program, name)}


def _tracer() -> str:
    return digest(_library(), default_platform())[:8]


@functools.cache
def _library() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(jax.__version__, jax.default_backend(), *(path.read_bytes() for path in sources))


def _parts_of(part: Any) -> Iterator[Any]:
    """The operations, their wiring and their numbers, as text and arrays."""
    if hasattr(part, "eqns"):
        yield from map(to_numpy, getattr(part, "consts", ()))
        jaxpr, numbers = getattr(part, "jaxpr", part), {}

        def wires(variables: Sequence[Any]) -> Iterator[Any]:
            for each in variables:
                yield to_numpy(each.val) if hasattr(each, "val") else numbers.setdefault(each, len(numbers))
                yield str(each.aval)

        yield from wires([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from wires([*equation.invars, *equation.outvars])
            yield from _parts_of([item for item in sorted(equation.params.items()) if item[0] not in _LABELS])
        yield from wires(jaxpr.outvars)
    elif isinstance(part, list | tuple):
        yield len(part)
        for each in part:
            yield from _parts_of(each)
    elif isinstance(part, np.ndarray | jax.Array):
        yield to_numpy(part)
    elif isinstance(part, np.dtype | type) or not (callable(part) or hasattr(part, "call_wrapped")):
        yield re.sub(r"<function \S+|0x[0-9a-f]+", "", str(part))
