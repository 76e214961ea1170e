"""The same work on the user's device, on their CPU and in plain JAX: whether the numbers agree, and the times."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ..._errors import InputError, log
from ..._xla import options
from ...sweeps._sweep import sweep

_REPEATS = 12
_ENOUGH_SECONDS = 1.5  # Work that has taken this long is not repeated.
SMALL, CPU, ACCELERATOR = range(3)
"""The sizes of a case. They index its tuples of cycles, points or settings."""


class Workload(NamedTuple):
    """A function to compile, and the arrays to call it with."""

    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]


class Sweep(NamedTuple):
    """The arguments of `sweep`, which compiles for itself."""

    function: Callable[..., Array]
    axes: Mapping[str, np.ndarray]


class Case(NamedTuple):
    """Our work, its baseline, the relative difference that float32's rounding can explain, and how much work it is."""

    ours: Workload | Sweep
    plain: Workload | None
    tolerance: float
    count: int = 1
    unit: str = "call"


class Measurement(NamedTuple):
    """The result of some work, its least time, its compilation's time, and the bytes of its buffers."""

    values: PyTree = None
    seconds: float = np.nan
    compile_seconds: float = np.nan
    memory: float = np.nan


def compare_devices(makers: Mapping[str, Callable[[int], Case]], *, small: bool) -> pd.DataFrame:
    """The table of `benchmark`, with a row for the case that each function makes."""
    device, cpu = _find_devices()
    if device.platform == "cpu":
        log.warning(
            "JAX has found no GPU or TPU. The CPU stands in for one, so the device's times say nothing of those."
        )
    rows = {}
    for name, make in makers.items():
        log.info(f"Measuring {name}")
        rows[name] = _compare(make_case(make, small=small), device, cpu)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("case")
    precision = jax.dtypes.canonicalize_dtype(float).name
    table.attrs = {"device": device.device_kind, "precision": precision, "jax": jax.__version__}
    return table


def make_case(make: Callable[[int], Case], *, small: bool = False) -> Case:
    """A case at the size that suits the default device. The CPU makes it, since a nature run is serial work."""
    device, cpu = _find_devices()
    with jax.default_device(cpu):
        return make(SMALL if small else CPU if device.platform == "cpu" else ACCELERATOR)


def measure(
    work: Workload | Sweep | None,
    device: Any,
    clock: Callable[[], float] = time.perf_counter,
    turn: contextlib.AbstractContextManager[Any] | None = None,
) -> Measurement:
    """Compile some work and time it. The timed part holds `turn`, a lock that lets several processes share a device."""
    if work is None:
        return Measurement()
    turn = turn or contextlib.nullcontext()
    if isinstance(work, Sweep):
        with jax.default_device(device), turn:
            scores = sweep(*work, progress=False, devices=[device])
        seconds = scores.attrs["cpu_seconds" if clock is time.process_time else "wall_seconds"]
        return Measurement(scores["value"].to_numpy(), seconds, scores.attrs["compile_seconds"])
    arguments = jax.block_until_ready(jax.device_put(work.arguments, device))
    started = clock()
    with jax.default_device(device):
        program = jax.jit(work.function).lower(*arguments).compile()
    compile_seconds, times, values = clock() - started, [], None
    with turn:
        while len(times) < 2 or (len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS):
            started = clock()
            values = jax.block_until_ready(program(*arguments))
            times.append(clock() - started)
    buffers = program.memory_analysis()
    memory = sum(getattr(buffers, f"{part}_size_in_bytes", np.nan) for part in ("argument", "output", "temp"))
    return Measurement(jax.device_get(values), min(times), compile_seconds, memory)


def _compare(case: Case, device: Any, cpu: Any) -> dict[str, Any]:
    with options(accelerator=False):
        expected = measure(case.ours, cpu)
    with options(accelerator=True):
        found = measure(case.ours, device)
    plain = measure(case.plain, device)
    difference = relative_difference(found.values, expected.values)
    plain_difference = relative_difference(plain.values, expected.values) if case.plain else np.nan
    return {
        "agrees": difference <= case.tolerance and (not case.plain or plain_difference <= case.tolerance),
        "difference": difference,
        "tolerance": case.tolerance,
        "cpu_seconds": expected.seconds,
        "device_seconds": found.seconds,
        "cpu_compile_seconds": expected.compile_seconds,
        "device_compile_seconds": found.compile_seconds,
        "plain_difference": plain_difference,
        "plain_seconds": plain.seconds,
        "plain_compile_seconds": plain.compile_seconds,
        "speedup": plain.seconds / (expected if device.platform == "cpu" else found).seconds,
    }


def relative_difference(found: PyTree, expected: PyTree) -> float:
    """The worst leaf's root mean square difference, over the expected one's size. It is NaN if any value is."""

    def of_leaf(found: np.ndarray, expected: np.ndarray) -> float:
        error = np.linalg.norm(np.asarray(found, float) - expected)
        return float(error / (np.linalg.norm(np.asarray(expected, float)) or 1))

    return float(np.max(jax.tree.leaves(jax.tree.map(of_leaf, found, expected))))


def _find_devices() -> tuple[Any, Any]:
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("The benchmark needs the CPU too. Unset JAX_PLATFORMS, or add cpu to it.") from None
    return jax.local_devices()[0], cpu
