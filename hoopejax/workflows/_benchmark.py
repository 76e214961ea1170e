"""The same work on the user's device and on their CPU: whether the numbers agree, and how long each takes."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from .._errors import InputError, listing
from .._messages import argument, log
from .._xla import options
from ..experiments import _workloads
from ..experiments._workloads import Workload
from ..storage._sweep import sweep

_REPEATS = 3
_ENOUGH_SECONDS = 2.0  # A case that has taken this long is not repeated.


class _Measurement(NamedTuple):
    values: PyTree
    seconds: float
    compile_seconds: float


class _Case(NamedTuple):
    """How to measure one piece of work on a device, and the difference that float32's rounding can explain."""

    measure: Callable[[Any], _Measurement]
    tolerance: float


def benchmark(*, case: Sequence[str] | str | None = None, small: bool = False) -> pd.DataFrame:
    """Check the default device's numbers against the CPU's, and time both. It takes a few minutes and no data.

    With no GPU or TPU, the CPU stands in: it runs the program that one would get, beside its own.

    Args:
        case: Some of "run", "gradient" and "sweep", which are RTC on the paper's Lorenz96 problem, and of
            "speedy-forecast" and "speedy-analysis", which have 30 members at T30. The default is all.
        small: Take a few cycles, settings and members, and T10. The times then say little.

    Returns:
        A row for each case. `difference` is the root mean square of the difference over that of the CPU's result, for
        the worst output, and `agrees` says whether it is within `tolerance`. The times are wall seconds.
        `attrs` names the device, the precision and JAX's version.
    """
    cases = _make_cases(small=small)
    names = [case] if isinstance(case, str) else list(dict.fromkeys(case or cases))
    if unknown := [name for name in names if name not in cases]:
        raise InputError(f"{argument('case')} must be one of {listing(cases)}, not {unknown[0]!r}.")
    device, cpu = _find_devices()
    if device.platform == "cpu":
        log.warning(
            "JAX has found no GPU or TPU. The CPU stands in for one, so the device's times say nothing of those."
        )
    rows = {}
    for name in names:
        log.info(f"Measuring {name}")
        with jax.default_device(cpu), options(accelerator=False):
            expected = cases[name].measure(cpu)
        with jax.default_device(device), options(accelerator=True):
            found = cases[name].measure(device)
        difference = relative_difference(found.values, expected.values)
        rows[name] = {
            "agrees": bool(difference <= cases[name].tolerance),
            "difference": difference,
            "tolerance": cases[name].tolerance,
            "cpu_seconds": expected.seconds,
            "device_seconds": found.seconds,
            "cpu_compile_seconds": expected.compile_seconds,
            "device_compile_seconds": found.compile_seconds,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("case")
    precision = jax.dtypes.canonicalize_dtype(float).name
    table.attrs = {"device": device.device_kind, "precision": precision, "jax": jax.__version__}
    return table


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


def _make_cases(*, small: bool) -> dict[str, _Case]:
    """Each problem is made on first use, which is on the CPU. The runs are short, since rounding errors grow."""
    lorenz96 = functools.cache(lambda: _workloads.lorenz96_filter(10 if small else 100))
    speedy = functools.cache(lambda: _workloads.speedy_problem(*((3, 10) if small else ())))
    grid = {name: values[:: 6 if small else 1] for name, values in _workloads.INFLATION_GRID.items()}

    def score(state: Array, parameters: Array) -> Array:
        return lorenz96()(state, parameters).summary()["parameter_rmse"]

    def measure_sweep(device: Any) -> _Measurement:
        lorenz96()
        scores = sweep(score, grid, progress=False, devices=[device])
        return _Measurement(scores["value"].to_numpy(), scores.attrs["wall_seconds"], scores.attrs["compile_seconds"])

    def at_usual_factors(function: Callable) -> Workload:
        lorenz96()
        return Workload(lambda factors: function(*factors), (np.array([1.55, 2.05]),))

    def compiled(make: Callable[[], Workload]) -> Callable[[Any], _Measurement]:
        make = functools.cache(make)
        return lambda device: _time_workload(make(), device)

    return {
        "run": _Case(compiled(lambda: at_usual_factors(score)), 1e-3),
        "gradient": _Case(compiled(lambda: at_usual_factors(jax.grad(score, (0, 1)))), 1e-2),
        "sweep": _Case(measure_sweep, 1e-2),
        "speedy-forecast": _Case(compiled(lambda: _workloads.speedy_forecast(speedy())), 1e-2),
        "speedy-analysis": _Case(compiled(lambda: _workloads.speedy_analysis(speedy())), 1e-3),
    }


def _time_workload(workload: Workload, device: Any) -> _Measurement:
    arguments = jax.block_until_ready(jax.device_put(workload.arguments, device))
    started = time.perf_counter()
    program = jax.jit(workload.function).lower(*arguments).compile()
    compile_seconds, times, values = time.perf_counter() - started, [], None
    while len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
        started = time.perf_counter()
        values = jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - started)
    return _Measurement(jax.device_get(values), min(times), compile_seconds)
