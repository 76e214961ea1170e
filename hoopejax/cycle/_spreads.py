"""Notes on the spreads of a run that went wrong. They need no truth."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._arrays import name_leaves
from .._errors import argument
from ..analysis._drift import Memory

if TYPE_CHECKING:
    from ._result import Result

_RUNAWAY_FACTOR = 10
_RISING_CYCLES = 5
_LOOKS = 16  # The saved cycles at which a parameter is checked for a collapse.
_FARTHEST_MOVE = 4
_FASTEST_FALL = 30
_OUTNUMBERED = 3  # So many observations for each member leave a global little but chance correlations.
_FIRST_CYCLES, _FIRST_FALL = 5, 0.6


def describe_spreads(result: "Result") -> list[str]:
    """A note for each spread that ran away or collapsed, and for each parameter that nothing constrains."""
    if np.ndim(result.final.cycle):
        return []
    notes, memory = [], getattr(result.final.factors, "memory", None)
    of_parameters = [_describe_collapse]
    if memory is None and _is_outnumbered(result):
        of_parameters.append(_describe_early_collapse)
    for bare, series, more in (("state", result.state, []), ("parameters", result.parameters, of_parameters)):
        spreads = name_leaves(series.spread, bare)
        for name, mean in name_leaves(series.mean, bare).items():
            if name in spreads and result.times is not None and np.size(mean):
                found = (check(name, mean, spreads[name], result.times) for check in (_describe_runaway, *more))
                notes += [*filter(None, found)][:1]
    for name, rows in name_leaves(memory, "parameters").items():
        if Memory.from_rows(jax.device_get(rows)).is_unconstrained():
            notes.append(
                f"The observations do not constrain {name}: they correlate with it hardly more than by chance, "
                "and it keeps its first spread. Give it a fixed value, or observe what it acts on."
            )
    return notes


def _is_outnumbered(result: "Result") -> bool:
    """Whether both the state's values and each cycle's observations are many times the members."""
    final = result.final
    values = sum(np.size(x) for x in jax.tree.leaves(final.ensemble.state)) / final.ensemble.size
    return min(values, int(final.counts.used) / max(int(final.cycle), 1)) >= _OUTNUMBERED * final.ensemble.size


def _describe_early_collapse(name: str, mean: ArrayLike, spread: ArrayLike, times: Array) -> str | None:
    """A note if a global's spread falls at once, where chance alone would make it do so."""
    first = np.asarray(spread)[:_FIRST_CYCLES]
    if first.ndim != 1 or len(times) < 2 * _LOOKS or not first.min() < _FIRST_FALL * first[0]:
        return None
    return (
        f"The spread of {name} has probably collapsed: it fell from {first[0]:.2g} to {first.min():.2g} at once. With "
        "far more observations than members, chance correlations use up a global parameter's spread. Use "
        f"{argument('inflation', 'adaptive')}."
    )


def _describe_runaway(name: str, mean: ArrayLike, spread: ArrayLike, times: Array) -> str | None:
    """A note if a field's largest spread climbs to ten times its median so far, and past the range of its mean."""
    widest = np.asarray(spread).max(tuple(range(1, np.ndim(spread))))  # It copies nothing of a series on a disk.
    finite = len(widest) if np.isfinite(widest).all() else int(np.argmin(np.isfinite(widest)))
    peak = int(np.argmax(widest[:finite])) if finite else 0
    if peak < _RISING_CYCLES or not (np.diff(widest[peak - _RISING_CYCLES : peak + 1]) > 0).all():
        return None
    usual = np.median(widest[:peak])
    if not widest[peak] > _RUNAWAY_FACTOR * usual > 0:
        return None
    # In a run that diverged, the last means have blown up with the spread.
    if finite == len(widest) and widest[peak] <= np.ptp(np.asarray(mean)[: peak + 1]):
        return None
    return (
        f"The spread of {name} ran away: it reached {widest[peak]:.3g} at time {float(np.asarray(times)[peak]):g}, "
        f"where {usual:.3g} was usual. Inflation compounds where nothing is observed. Lower it, or use "
        f"{argument('inflate', 'observed')}."
    )


def _describe_collapse(name: str, mean: ArrayLike, spread: ArrayLike, times: Array) -> str | None:
    """A note if a parameter's spread only falls after the run's first quarter, and does so as no true one would.

    A filter that never gains spread claims that its mean will stay within that spread. And what observations tell of a
    constant grows like a power of time, so that its spread falls slowly in the end.
    """
    if len(times) < 2 * _LOOKS:
        return None
    looks = np.linspace(len(times) // 4, len(times) - 1, _LOOKS).astype(int)
    means, spreads = (np.asarray(x)[looks].astype(float).reshape(_LOOKS, -1) for x in (mean, spread))
    sizes, moves = (np.sqrt(np.mean(x**2, 1)) for x in (spreads, means - means[-1]))
    if not np.isfinite(sizes).all() or not np.any(np.asarray(spread)[0]) or (sizes[1:] > 1.01 * sizes[:-1]).any():
        return None
    has_strayed = (moves > _FARTHEST_MOVE * sizes).any() and sizes[-1] < 0.9 * sizes[0]
    if not has_strayed and sizes[0] < _FASTEST_FALL * sizes[-1]:
        return None
    return (
        f"The spread of {name} has collapsed: it fell from {sizes[0]:.2g} to {sizes[-1]:.2g} while its mean moved by "
        f"{moves.max():.2g}. Its error is likely much larger than its spread. Use {argument('inflation', 'adaptive')}."
    )
