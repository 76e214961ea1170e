"""Whether a user's model or swept function is still the one that filled a checkpoint."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from .._arrays import digest
from .._placement import default_platform
from .._xla import as_function
from ..analysis._letkf import LETKF
from ..cycle._experiment import Experiment
from ._checkpoint import is_key, to_numpy

_LABELS = {"name", "debug_info", "metadata"}
_CELLS_TO_REPEAT = 8
_NUDGES = (2, -2, 4)  # In units of the last place.
_CHAOS_MARGIN = 10


def identify_program(program: Any) -> dict[str, Any]:
    """Fingerprints of a traced function with its data, and of the code that traced it. No name enters the first."""
    parts = list(_describe(program))
    calls_out = any(isinstance(part, str) and part.endswith("_callback") for part in parts)
    return {"program": digest(*parts), "library": _library(), "calls_out": calls_out}


def program_numbers(program: Any, name: str) -> dict[str, np.ndarray]:
    """The numbers in a traced function, by type. Another version of the code, which traces others, has other keys."""
    arrays = [part.ravel() for part in _describe(program) if isinstance(part, np.ndarray)]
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
    operations = digest(*(part for part in _describe(program) if isinstance(part, str)))
    name = "scheme or method"
    return {f"{name} (trace {_tracer()})": np.array(operations), **program_numbers(program, name)}


def _tracer() -> str:
    return digest(_library(), default_platform())[:8]


@functools.cache
def _library() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(jax.__version__, jax.default_backend(), *(path.read_bytes() for path in sources))


def _describe(part: Any) -> Iterator[Any]:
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
            yield from _describe([item for item in sorted(equation.params.items()) if item[0] not in _LABELS])
        yield from wires(jaxpr.outvars)
    elif isinstance(part, list | tuple):
        yield len(part)
        for each in part:
            yield from _describe(each)
    elif isinstance(part, np.ndarray | jax.Array):
        yield to_numpy(part)
    elif isinstance(part, np.dtype | type) or not (callable(part) or hasattr(part, "call_wrapped")):
        yield re.sub(r"<function \S+|0x[0-9a-f]+", "", str(part))


def repeat_cells(
    program: Any, axes: Sequence[np.ndarray], done: int, stored: Mapping[str, Any]
) -> Literal["same", "chaotic", "different"]:
    """Compute some finished cells again, and say how they compare with the stored ones.

    "chaotic" means that they differ, but hardly more than when the inputs are moved in their last digit.

    Args:
        program: From one value of each axis to the outputs.
        axes: The values of each setting.
        done: The number of finished cells.
        stored: For each of the program's outputs in turn, its values over the flattened grid, or None.
    """
    cells = np.unique(np.linspace(0, done - 1, _CELLS_TO_REPEAT).astype(int))
    indices = np.unravel_index(cells, [len(values) for values in axes])
    settings = [values[at].astype(jax.dtypes.canonicalize_dtype(values.dtype)) for values, at in zip(axes, indices)]  # noqa: B905
    compiled = jax.jit(lambda data, one: as_function(program, data)(*one))

    def compute(nudge: int) -> list[np.ndarray]:
        data = [_nudge(constant, nudge) for constant in program.consts]
        rows = [compiled(data, [_nudge(x, nudge) for x in one]) for one in zip(*settings, strict=True)]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    now = compute(0)
    before = [new if old is None else old[cells] for old, new in zip(stored.values(), now, strict=True)]
    gaps = _gaps(before, now)
    if not gaps.any():
        return "same"
    scatter = np.max([_gaps(compute(nudge), now) for nudge in _NUDGES], 0)
    # Near the edge of stability, a cell may diverge by a chance that no nudge shows.
    unexplained = (gaps > _CHAOS_MARGIN * scatter).any(0).mean()
    return "chaotic" if scatter.any() and unexplained <= 1 / 4 else "different"


def _nudge(value: Any, units: int) -> Any:
    if is_key(value) or np.asarray(value).dtype.kind != "f":
        return value
    value = np.asarray(value)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    return np.asarray(value * (1 + units * float(np.finfo(dtype).eps)), dtype)


def _gaps(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
    """For each output and cell, the largest difference over the output's size. One within rounding counts as 0."""
    rows = []
    for one, other in zip(first, second, strict=True):
        tolerance = np.sqrt(np.finfo(one.dtype).eps) if one.dtype.kind in "fc" else 0
        one, other = (np.asarray(x, complex).reshape(len(x), -1) for x in (one, other))
        size = np.abs(other[np.isfinite(other)]).max(initial=0) or 1
        with np.errstate(invalid="ignore"):
            gap = np.nan_to_num(np.abs(one - other) / size, nan=1, posinf=1)
        gap[(one == other) | (np.isnan(one) & np.isnan(other)) | (gap <= tolerance)] = 0
        rows.append(gap.max(1, initial=0))
    return np.array(rows)
