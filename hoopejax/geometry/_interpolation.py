"""Linear interpolation weights on a grid."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._arrays import array_module, is_traced
from ._cells import cells_of
from ._grid import Grid, positions

_EDGE_TOLERANCE = 1e-6  # The relative error of a coordinate that was stored in float32.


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


def longitude_span(lon: np.ndarray) -> tuple[float, float] | None:
    """The western and the eastern end of some longitudes, or None if they go round the globe."""
    knots, _, whole = _cut_circle(lon.ravel(), 360.0, closed=False)
    if whole or knots[-1] - knots[0] > 355:
        return None
    west = (knots[0] + 180) % 360 - 180
    return float(west), float(west + knots[-1] - knots[0])


def _linear(knots: np.ndarray, order: np.ndarray, places: Any) -> Stencil:
    xp = array_module(places)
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


def _periodic(axis: np.ndarray, period: float, places: Any, *, closed: bool) -> tuple[Stencil, bool]:
    """Interpolation along an axis that repeats, and whether it goes all the way round."""
    knots, order, whole = _cut_circle(axis, period, closed=closed)
    start = knots[0] if whole else (knots[0] + knots[-1] - period) / 2
    return _linear(knots, order, places - period * ((places - start) // period)), whole


def _along_axes(grid: Grid, coordinates: dict[str, Any]) -> list[Stencil]:
    """Interpolation along each axis. On a global sphere, the last latitude reaches to its pole."""
    axes = grid.places or grid.axes
    if grid.kind != "sphere":
        return [
            _periodic(axis, period, coordinates[name], closed=True)[0]
            if period
            else axis_stencil(axis, coordinates[name])
            for (name, axis), period in zip(axes.items(), grid.periods or (0, 0), strict=False)
        ]
    along_lat = axis_stencil(axes["lat"], coordinates["lat"])
    along_lon, whole = _periodic(axes["lon"], 360.0, coordinates["lon"], closed=False)
    if whole and len(rows := np.sort(axes["lat"])) > 1:
        south = -90 if rows[0] - 1.01 * (rows[1] - rows[0]) <= -90 else rows[0]
        north = 90 if rows[-1] + 1.01 * (rows[-1] - rows[-2]) >= 90 else rows[-1]
        capped = (coordinates["lat"] >= south) & (coordinates["lat"] <= north)
        along_lat = along_lat._replace(inside=along_lat.inside | capped)
    return [along_lat, along_lon]


def _within_cells(grid: Grid, coordinates: dict[str, Any]) -> Stencil:
    """Interpolation in the cell around each place. The search runs on the host, also for traced places."""
    cells = cells_of(grid)

    def search(places: dict[str, Any]) -> Stencil:
        shape = np.shape(next(iter(places.values())))
        flat = {name: np.asarray(values, float).ravel() for name, values in places.items()}
        found = cells.locate(np.asarray(positions(grid, flat)).T)
        return Stencil(*(part.reshape(part.shape[:-1] + shape) for part in found))

    if not is_traced(coordinates):
        return search(coordinates)
    shape, real = jnp.shape(next(iter(coordinates.values()))), jnp.result_type(float, *coordinates.values())
    corners = (cells.corners, *shape)
    like = Stencil._make(map(jax.ShapeDtypeStruct, (corners, corners, shape), (jnp.int32, real, bool)))
    return jax.pure_callback(
        lambda places: jax.tree.map(lambda part, form: part.astype(form.dtype), search(places), like),
        like,
        jax.lax.stop_gradient(coordinates),
        vmap_method="sequential",
    )


def stencil(grid: Grid, coordinates: dict[str, Any], levels: Any = None) -> Stencil:
    """Interpolation to places on a grid: in the horizontal, and in the vertical too if `levels` are given."""
    if grid.places is not None and len(grid.places) > 1:
        parts, sizes = [_within_cells(grid, coordinates)], [math.prod(grid.shape)]
    else:
        parts, sizes = _along_axes(grid, coordinates), list(grid.shape)
    if levels is not None and grid.levels is not None:
        parts.insert(0, axis_stencil(grid.levels, levels))
        sizes.insert(0, len(grid.levels))
    return _product(parts, sizes)


def stencil_or_nearest(grid: Grid, coordinates: dict[str, np.ndarray]) -> Stencil:
    """Horizontal interpolation in NumPy. A place beyond the grid's edge takes the values at the edge."""
    indices, weights, inside = map(np.asarray, stencil(grid, coordinates))
    if grid.places is not None and len(grid.places) > 1 and not inside.all():
        beyond = {name: values[~inside] for name, values in coordinates.items()}
        indices[:, ~inside] = cells_of(grid).nearest_points(np.asarray(positions(grid, beyond)).T)[1]
    return Stencil(indices, weights, inside)


def _product(parts: list[Any], sizes: list[int]) -> Stencil:
    """Stencils along single axes, joined into one. A corner is left out if all its weights are known to be 0."""
    xp = array_module([part.weights for part in parts])
    indices, weights = [], []
    for corner in itertools.product(*(range(len(part.weights)) for part in parts)):
        index, weight = 0, 1.0
        for part, size, side in zip(parts, sizes, corner, strict=True):
            index, weight = index * size + part.indices[side], weight * part.weights[side]
        if xp is jnp or not indices or np.any(weight):
            indices.append(index)
            weights.append(weight)
    return Stencil(xp.stack(indices), xp.stack(weights), xp.stack([part.inside for part in parts]).all(0))
