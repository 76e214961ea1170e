"""Whether a user's model, method or swept function is still the one that filled a checkpoint."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._arrays import digest
from .._placement import default_platform
from ..analysis._letkf import LETKF
from ..cycle._experiment import Experiment
from ._checkpoint import to_numpy

_LABELS = {"name", "debug_info", "metadata"}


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
