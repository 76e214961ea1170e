"""Smooth random fields at any points, as sums of random waves (Shinozuka and Jan 1972).

With a wave vector k from N(0, I) and amplitudes a and b from N(0, 1), the wave a cos(k·x) + b sin(k·x) has a variance
of 1 at every x, and a correlation of exp(-|x - x'|² / 2). So edges and uneven spacing change nothing, the cost grows
only as the number of points, and the field has a derivative by its correlation length.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import matmul, normal
from ._grid import EARTH_RADIUS_KM, Grid, point_positions

_WAVES, _GENERATOR = 251, 104  # Korobov's lattice, which spreads the wave vectors far more evenly than chance would.
_SHARING = 32  # So many fields share their wave vectors, since a cosine costs far more than a product.
_POINTS_AT_ONCE = 1024


def smooth_noise(
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    dtype: np.dtype,
    grid: Grid,
    length: ArrayLike | None,
    vertical_length: ArrayLike | None,
) -> Float[Array, "*shape"]:
    """Standard normal draws with the correlation exp(-r² / 2 length² - Δz² / 2 vertical_length²).

    The shape ends in the grid's, after the levels if there is a `vertical_length`. Along all other axes, and where a
    length is None, the draws are uncorrelated. r is the chord across a ring, a periodic axis or the sphere, since a
    Gaussian of the arc is no valid correlation.
    """
    levels = np.zeros(1) if vertical_length is None or grid.levels is None else grid.levels - grid.levels.mean()
    points = math.prod(grid.shape)
    rows = math.prod(shape) // (len(levels) * points)
    heights = jnp.asarray(levels, dtype) / jnp.asarray(1 if vertical_length is None else vertical_length, dtype)
    if length is None:
        columns = _sum_of_waves(key, rows * points, heights[:, None])
        return columns.reshape(rows, points, -1).mT.reshape(shape)
    across = jnp.asarray(_straight_positions(grid), dtype) / jnp.asarray(length, dtype)
    places = jnp.column_stack([jnp.tile(across, (len(levels), 1)), jnp.repeat(heights, points)])
    return _sum_of_waves(key, rows, places).reshape(shape)


def _straight_positions(grid: Grid) -> Float[np.ndarray, "points space"]:
    """The points about their centre, in a space where each periodic axis is bent into a circle."""
    axes = point_positions(grid) * (EARTH_RADIUS_KM if grid.kind == "sphere" else 1)
    parts = []
    for axis, period in zip(axes, grid.periods or [0] * len(axes), strict=True):
        radius = period / (2 * np.pi)
        parts += [radius * np.cos(axis / radius), radius * np.sin(axis / radius)] if period else [axis]
    places = np.column_stack(parts)
    return places - places.mean(0)


@functools.partial(jax.jit, static_argnums=1)
def _sum_of_waves(key: PRNGKeyArray, count: int, places: Float[Array, "points space"]) -> Float[Array, "count points"]:
    """So many fields with a correlation length of 1."""
    space, dtype, batches = places.shape[1], places.dtype, math.ceil(count / _SHARING)
    lattice = jnp.asarray(np.outer(_GENERATOR ** np.arange(space), np.arange(_WAVES)) % _WAVES / _WAVES, dtype)

    def batch(key: PRNGKeyArray) -> Float[Array, "sharing points"]:
        shift_key, amplitude_key = jax.random.split(key)
        shares = (lattice + jax.random.uniform(shift_key, (space, 1), dtype)) % 1
        vectors = ndtri(jnp.maximum(shares, jnp.finfo(dtype).eps))
        amplitudes = normal(amplitude_key, (2, _WAVES, math.ceil(count / batches)), dtype) / math.sqrt(_WAVES)

        def at(place: Float[Array, " space"]) -> Float[Array, " sharing"]:
            phases = matmul(place, vectors)
            return matmul(jnp.cos(phases), amplitudes[0]) + matmul(jnp.sin(phases), amplitudes[1])

        return jax.lax.map(jax.checkpoint(at), places, batch_size=min(_POINTS_AT_ONCE, len(places))).T

    return jax.lax.map(batch, jax.random.split(key, batches)).reshape(-1, len(places))[:count]
