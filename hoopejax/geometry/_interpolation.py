"""Linear interpolation weights on a grid."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ._grid import Grid

_EDGE_TOLERANCE = 1e-6  # Of an axis' largest coordinate: what storing it in float32 may have moved it.


class Stencil(NamedTuple):
    """The value at a place is the sum of `weights` times the flattened field at `indices`."""

    indices: Int[ArrayLike, "corners places"]
    weights: Float[ArrayLike, "corners places"]
    inside: Bool[ArrayLike, " places"]


def _cut_circle(axis: np.ndarray, period: float, *, closed: bool) -> tuple[np.ndarray, np.ndarray, bool]:
    """A periodic axis as rising coordinates, their indices, and whether it goes all the way round."""
    knots, order = np.unique(axis % period, return_index=True)
    gaps = np.diff(knots, append=knots[0] + period)
    if closed or (len(knots) > 2 and gaps.max() <= 1.5 * np.sort(gaps)[-2]):
        return np.append(knots, knots[0] + period), np.append(order, order[0]), True
    start = (gaps.argmax() + 1) % len(knots)
    return np.concatenate([knots[start:], knots[:start] + period]), np.roll(order, -start), False


def _linear(knots: np.ndarray, order: np.ndarray, places: Any) -> Stencil:
    xp = jnp if isinstance(places, jax.Array) else np
    slack = _EDGE_TOLERANCE * np.abs(knots).max()
    inside = (places >= knots[0] - slack) & (places <= knots[-1] + slack)
    position = xp.interp(places, knots, np.arange(len(knots), dtype=float))
    below = xp.floor(position).astype(int)
    above = xp.where(position > below, below + 1, below)
    share = position - below
    return Stencil(xp.asarray(order)[xp.stack([below, above])], xp.stack([1 - share, share]), inside)


def axis_stencil(axis: np.ndarray, places: Any) -> Stencil:
    """Interpolation along one open axis. A place beyond an end takes that end's value, and is not `inside`."""
    order = np.argsort(axis)
    return _linear(axis[order], order, places)


def stencil(grid: Grid, coordinates: dict[str, Any], levels: Any = None) -> Stencil:
    """Interpolation to places on a grid: in the horizontal, and in the vertical too if `levels` are given.

    On a global sphere, a place between the last latitude and its pole takes the values of that latitude.
    """
    *others, (name, axis) = grid.axes.items()
    parts = [axis_stencil(values, coordinates[other]) for other, values in others]
    if grid.period is None:
        parts.append(axis_stencil(axis, coordinates[name]))
    else:
        knots, order, whole = _cut_circle(axis, grid.period, closed=grid.kind == "ring")
        start = knots[0] if whole else (knots[0] + knots[-1] - grid.period) / 2
        places = coordinates[name]
        parts.append(_linear(knots, order, places - grid.period * ((places - start) // grid.period)))
        if whole and others and len(rows := np.sort(others[0][1])) > 1:
            south = -90 if rows[0] - 1.01 * (rows[1] - rows[0]) <= -90 else rows[0]
            north = 90 if rows[-1] + 1.01 * (rows[-1] - rows[-2]) >= 90 else rows[-1]
            capped = (coordinates["lat"] >= south) & (coordinates["lat"] <= north)
            parts[0] = parts[0]._replace(inside=parts[0].inside | capped)
    sizes = list(grid.shape)
    if levels is not None and grid.levels is not None:
        parts.insert(0, axis_stencil(grid.levels, levels))
        sizes.insert(0, len(grid.levels))
    return _product(parts, sizes)


def _product(parts: list[Any], sizes: list[int]) -> Stencil:
    xp = jnp if any(isinstance(part.weights, jax.Array) for part in parts) else np
    indices, weights = [], []
    for corner in itertools.product(range(2), repeat=len(parts)):
        index, weight = 0, 1.0
        for part, size, side in zip(parts, sizes, corner, strict=True):
            index, weight = index * size + part.indices[side], weight * part.weights[side]
        if xp is jnp or not indices or np.any(weight):
            indices.append(index)
            weights.append(weight)
    return Stencil(xp.stack(indices), xp.stack(weights), xp.stack([part.inside for part in parts]).all(0))
