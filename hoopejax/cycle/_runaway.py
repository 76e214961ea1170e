"""Telling a spread that runs away from one that only grows toward the model's climate."""

import numpy as np
from jaxtyping import ArrayLike, Float

from .._messages import argument

_FACTOR = 10
_RISING_CYCLES = 5
_BLOCK = 2**22  # Values that are read at once, since a long run's series may lie on a disk.


def _extremes(series: Float[ArrayLike, "saved *shape"]) -> tuple[Float[np.ndarray, " saved"], ...]:
    """The least and the greatest value of each cycle."""
    values = np.asarray(series)
    rows = max(1, _BLOCK * len(values) // values.size)
    blocks = (values[first : first + rows].reshape(-1, values[0].size) for first in range(0, len(values), rows))
    return tuple(map(np.concatenate, zip(*((block.min(1), block.max(1)) for block in blocks), strict=True)))


def describe_runaway(name: str, mean: ArrayLike, spread: ArrayLike, times: ArrayLike) -> str | None:
    """A note if a field's largest spread climbs to ten times its median so far, and past the range of its mean."""
    if np.ndim(times) != 1 or np.size(spread) == 0:
        return None
    widest = _extremes(spread)[1]
    finite = len(widest) if np.isfinite(widest).all() else int(np.argmin(np.isfinite(widest)))
    peak = int(np.argmax(widest[:finite])) if finite else 0
    if peak < _RISING_CYCLES or not widest[peak] > _FACTOR * (usual := np.median(widest[:peak])) > 0:
        return None
    if not (np.diff(widest[peak - _RISING_CYCLES : peak + 1]) > 0).all():
        return None
    lowest, highest = _extremes(np.asarray(mean)[: peak + 1])
    # In a run that diverged, the last means have blown up with the spread.
    if finite == len(widest) and widest[peak] <= highest.max() - lowest.min():
        return None
    return (
        f"The spread of {name} ran away: it reached {widest[peak]:.3g} at time {float(np.asarray(times)[peak]):g}, "
        f"where {usual:.3g} was usual. Inflation compounds where nothing is observed. Lower it, or use "
        f"{argument('inflate', 'observed')}."
    )
