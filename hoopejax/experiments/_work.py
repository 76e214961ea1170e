"""The work that `benchmark` times."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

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
