"""Which way a transform is computed, by its shape and the device. `benchmarks/algorithms.py` measures the thresholds.

A size is that of a point's matrix, the values are what it is applied to, and the lanes are the points taken together.
"""

import enum

from .._xla import on_accelerator

LARGEST_WRITTEN_OUT = 6
"""Up to this size the steps of a reduction are written out, and fuse. Above it they loop."""


class Algorithm(enum.Enum):
    """The ways to apply (1 + A)^-½."""

    ELIMINATION = enum.auto()
    """Gauss's elimination, written out for each shift. It takes more arithmetic than a reduction, but is one kernel."""
    TRIDIAGONAL = enum.auto()
    """Householder's reduction and shifted solves, elementwise along the lanes."""
    NEWTON_SCHULZ = enum.auto()
    """Matrix products alone. It has no derivative of its own, and PSO costs it one matrix for each value."""
    EIGENVECTORS = enum.auto()
    """A library's decomposition, in which the shifted solves are divisions."""


def choose(size: int, values: int, lanes: int, *, constrained: int = 0, derivative: bool = False) -> Algorithm:
    """The quickest algorithm for so many values, of which PSO observes the `constrained` ones."""
    if size <= LARGEST_WRITTEN_OUT:
        return Algorithm.ELIMINATION if on_accelerator() else Algorithm.TRIDIAGONAL
    needs_solves = derivative or constrained > 2
    if on_accelerator():  # There each step of a reduction is a pass over memory.
        return Algorithm.EIGENVECTORS if needs_solves else Algorithm.NEWTON_SCHULZ
    # A CPU's lanes must be full, and their matrices must stay in its cache.
    without_pso = 40 if 8 * values <= size else 32 if 3 * values <= size else 12
    if lanes >= 8 and size <= (48 if derivative or constrained else without_pso):
        return Algorithm.TRIDIAGONAL
    if needs_solves or (size > 200 and 2 * values > size):
        return Algorithm.EIGENVECTORS
    return Algorithm.NEWTON_SCHULZ


def fewer_observations(observations: int, members: int) -> bool:
    """Whether observation space is the cheaper. It has more products to form, so it must be clearly smaller."""
    return observations <= most_in_observation_space(members)


def most_in_observation_space(members: int) -> int:
    """The most observations for which observation space is the cheaper."""
    return 3 * members // 4


def one_matrix(size: int, values: int) -> bool:
    """Whether to form the transform's matrix and multiply by it, rather than solve for each value."""
    return values > max(8, size)


def one_matrix_of_members(observations: int, members: int, values: int) -> bool:
    """Whether observation space should form that matrix too. It replaces three smaller products."""
    each = observations * (2 * members + observations)
    return one_matrix(members, values) and each * members + members**2 * values < each * values


def by_elements(terms: int, rows: int, columns: int, lanes: int) -> bool:
    """Whether a product of matrices is quicker as sums along the lanes than as a library's call for each lane."""
    thin = lanes >= 8 and min(terms, rows, columns) <= (7 if on_accelerator() else 14)
    return terms <= 64 and (thin or terms * rows * columns <= 2000)
