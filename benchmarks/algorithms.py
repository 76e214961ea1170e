"""Each algorithm of the transform at some sizes, in µs a point: `python benchmarks/algorithms.py [SIZE,VALUES ...]`.

The thresholds of `hoopejax/analysis/_algorithms.py` come from this. A star marks its choice. Pin a CPU to one core.
"""

import sys
import time
from unittest import mock

import jax
import numpy as np

from hoopejax.analysis import _transform
from hoopejax.analysis._algorithms import Algorithm, choose

ON_CPU = jax.default_backend() == "cpu"
SHAPES = [(size, values) for size in (6, 8, 12, 16, 24, 32, 48, 100, 250) for values in (2, size // 3, size)]


def microseconds(algorithm: Algorithm, size: int, values: int, lanes: int) -> float:
    """At a condition number near 20, which is usual."""
    random, clock = np.random.default_rng(0), time.process_time if ON_CPU else time.perf_counter
    columns = random.normal(size=(lanes, size, size)) * np.sqrt(5 / size)
    given = (columns @ columns.mT).T, random.normal(size=(size, lanes)), random.normal(size=(size, values, lanes))
    given, times = jax.device_put(given), []
    with mock.patch.object(_transform, "choose", lambda *_, **__: algorithm):
        program = jax.jit(lambda *given: _transform.in_ensemble_space(*given, None)).lower(*given).compile()
    for _ in range(7):
        started = clock()
        jax.block_until_ready(program(*given))
        times.append(clock() - started)
    return min(times) / lanes * 1e6


if __name__ == "__main__":
    for size, values in [tuple(map(int, word.split(","))) for word in sys.argv[1:]] or SHAPES:
        lanes = max(32, 2**16 // size**2 // 32 * 32) if ON_CPU else 2**24 // size**2
        cells = [
            f"{each.name} {microseconds(each, size, values, lanes):.3g}{'*' * (each is choose(size, values, lanes))}"
            for each in Algorithm
            if size <= {Algorithm.ELIMINATION: 8, Algorithm.TRIDIAGONAL: 64}.get(each, size)
        ]
        print(f"size {size}, {values} values:", ", ".join(cells), flush=True)
