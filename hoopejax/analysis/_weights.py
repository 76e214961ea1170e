"""The weight of each observation at each point: the taper of Eqs. 31 and 34, and the cap on their number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import Leaf
from .._xla import computed_once
from ..geometry._grid import Grid, distance
from ._localization import Taper

Chosen = Int[Array, "chosen *tile"] | None
"""Candidates for a whole tile, or for each of its points. None chooses all."""


def take(array: Leaf, index: Leaf | None, axis: int) -> Array:
    """Entries along an axis, where an index past the end gives zero. None takes them all."""
    return jnp.asarray(array) if index is None else jnp.take(array, index, axis, mode="fill", fill_value=0)


def for_points(array: Float[Array, "*lead candidates"], chosen: Chosen) -> Float[Array, "*lead chosen #tile"]:
    """The chosen entries along the last axis, with one more axis for a tile's points."""
    taken = take(array, chosen, array.ndim - 1)
    return taken[..., None] if taken.ndim == array.ndim else taken


class Weigher(NamedTuple):
    """The candidates' places and the taper, as one tile sees them."""

    grid: Grid
    taper: Taper
    places: Float[Array, "space candidates"]
    extent: Float[Array, " candidates"] | None
    vertical: Float[Array, " candidates"] | None
    used: Float[Array, " candidates"] | None
    """Only the cap reads it."""
    points: Float[Array, "space tile"]
    heights: Float[Array, "levels #tile"] | None

    def __call__(self, chosen: Chosen) -> Float[Array, "chosen #levels tile"]:
        """The weights of the chosen candidates."""
        across, apart = self._distances(chosen)
        weights = computed_once(self.taper.weight(across, self.taper.radius))
        if apart is not None and self.taper.vertical_radius is not None:
            weights = weights * computed_once(self.taper.weight(apart, self.taper.vertical_radius))
        if (most := self.taper.max_observations) is None or most >= len(weights) or self.used is None:
            return weights
        if apart is not None and self.taper.vertical_radius is not None:
            across = jnp.hypot(across / self.taper.radius, apart / self.taper.vertical_radius)
        counted = (weights > 0) & (for_points(self.used, chosen)[:, None] > 0)
        return jnp.where(_are_nearest(jnp.where(counted, across, jnp.inf), most), weights, 0)

    def _distances(self, chosen: Chosen) -> tuple[Float[Array, "chosen 1 tile"], Array | None]:
        across = distance(self.grid, for_points(self.places, chosen), self.points[:, None])
        if self.extent is not None:
            across = jnp.maximum(across - for_points(self.extent, chosen), 0)
        if self.heights is None or self.vertical is None:
            return across[:, None], None
        return across[:, None], vertical_distance(self.heights, for_points(self.vertical, chosen)[:, None])


def vertical_distance(heights: Array, vertical: Array) -> Array:
    """How far observations are above or below points. One whose own height is NaN is at every height."""
    return jnp.where(jnp.isnan(vertical), 0, jnp.abs(heights - jnp.nan_to_num(vertical)))


def _are_nearest(distances: Float[Array, "chosen *lanes"], most: int) -> Array:
    """Which are among the `most` nearest. Of two that are equally far in float32, the earlier one wins."""
    nearness = -lax.stop_gradient(distances).astype(jnp.float32)
    values, indices = lax.top_k(jnp.moveaxis(nearness, 0, -1), most)
    last, index = values[..., -1], jnp.arange(len(nearness)).reshape(-1, *[1] * (nearness.ndim - 1))
    return (nearness > last) | ((nearness == last) & (index <= indices[..., -1]))
