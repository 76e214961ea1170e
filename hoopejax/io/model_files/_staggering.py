"""Points that lie between those of another grid, as the winds of B and C grids do."""

import re

import numpy as np
from jaxtyping import Float

from ._description import Axis

# What WRF, ROMS, CROCO and others add to a dimension's name to tell its points from those between them.
_POSITION = re.compile(r"_(stag|rho|psi|face|edge|[uvt])$|p1$", re.IGNORECASE)


def _extrapolate(knots: np.ndarray, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linear interpolation along the first axis of `values`, and extrapolation beyond the rising `knots`."""
    below = (np.searchsorted(knots, places) - 1).clip(0, len(knots) - 2)
    share = ((places - knots[below]) / (knots[below + 1] - knots[below])).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] + share * (values[below + 1] - values[below])


def indices_along(main: Axis, other: Axis) -> Float[np.ndarray, " other"] | None:
    """The fractional indices of `main` at which the points of `other` lie, or None unless the two are staggered."""
    size, more = len(main.values), len(other.values) - len(main.values)
    if other.dimension == main.dimension:
        return np.arange(float(size))
    if abs(more) > 1:
        return None
    if main.name and other.name and main.units == other.units and not (main.counts and other.counts):
        order = np.argsort(main.values)
        found = _extrapolate(main.values[order], order.astype(float), other.values)
        return found if np.ptp(found - np.arange(len(found))) < 0.5 and abs(found[0]) < 1 else None
    if _POSITION.sub("", main.dimension) != _POSITION.sub("", other.dimension):
        return None
    if more == 0 and not (main.dimension.endswith("_rho") and other.dimension in ("eta_u", "xi_v")):
        return None  # Nothing says whether they lie before the main points or after them.
    return np.arange(size + more) - more / 2


def at_indices(values: np.ndarray, indices: Float[np.ndarray, " n"], axis: int) -> np.ndarray:
    """The values at fractional indices along an axis, which may lie a little beyond its ends."""
    size = values.shape[axis]
    if len(indices) == size and (indices == np.arange(size)).all():
        return values
    return np.moveaxis(_extrapolate(np.arange(size), np.moveaxis(values, axis, 0), indices), 0, axis)


def restagger(values: np.ndarray, levels: int) -> np.ndarray:
    """Values on `levels` levels, which are their own, or lie halfway between them, or are their interfaces."""
    if len(values) == levels:
        return values
    if len(values) < levels:
        values = np.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
    return (values[1:] + values[:-1]) / 2  # Several times quicker than `at_indices`.
