"""Localization: each observation's weight at each point (Eqs. 31 and 34), and the cap on their number."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import Leaf, digest, in_range, whole_number
from .._errors import InputError
from .._xla import computed_once
from ..geometry._grid import Grid, Static, distance


class Regions(Static):
    """The region of each of a grid's points, as `numbers` from 0. NumPy reads it as the array of those."""

    def __init__(self, labels: Any) -> None:
        try:
            given = np.asanyarray(labels)
            if not given.ndim or np.ma.is_masked(given) or (given != given).any():
                raise ValueError
            self.numbers = np.unique(given, return_inverse=True)[1].reshape(given.shape).astype(np.int32)
        except (TypeError, ValueError):
            raise InputError(
                "regions must be an array in the grid's shape, with a number or a name for every point, and cannot be "
                "traced. Give points without a region one label of their own."
            ) from None
        self._fingerprint = digest(self.numbers)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.numbers, dtype)

    def __repr__(self) -> str:
        return f"Regions({self.numbers.max() + 1} on {self.numbers.shape}, digest {self._fingerprint[:16]})"


class Taper(eqx.Module):
    """A weight that multiplies an observation's inverse error variance. It is zero from 2√(10/3) radii on.

    Args:
        radius: The σ of the Gaussian, or of the Gaussian that the taper imitates, in the grid's unit of
            distance (km on a sphere).
        vertical_radius: The same along the grid's levels. The two weights multiply. None gives every level
            of a column the same analysis weights.
        capacity: The most observation sites that one grid point may see. Give it if the radius is traced, as
            under `vmap` or `grad`, and a point sees fewer observations than there are members, or their errors are
            correlated: each point can then keep a short list. A capacity that is too small is reported.
        max_observations: Each point, at each level, uses only so many observations: its nearest, with distances
            counted in radii. None uses all that the taper reaches.
        regions: A number or a name for each point, in the grid's shape, such as its catchment. An observation belongs
            to the region of its nearest point, and changes no other. One with `extent=inf` belongs to all.
    """

    radius: Leaf = eqx.field(converter=in_range("radius", above=0))
    vertical_radius: Leaf | None = eqx.field(default=None, converter=in_range("vertical_radius", above=0))
    _: dataclasses.KW_ONLY
    capacity: int | None = eqx.field(default=None, static=True, converter=whole_number("capacity", optional=True))
    max_observations: int | None = eqx.field(
        default=None, static=True, converter=whole_number("max_observations", optional=True)
    )
    regions: Regions | None = eqx.field(
        default=None, static=True, converter=lambda labels: None if labels is None else Regions(labels)
    )

    support: ClassVar[float] = 2 * math.sqrt(10 / 3)

    def __check_init__(self) -> None:
        if any(jnp.ndim(value) for value in (self.radius, self.vertical_radius) if value is not None):
            raise InputError("A radius must be one number. To try several, use `jax.vmap` or `sweep`.")

    @abc.abstractmethod
    def profile(self, radii: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The weight at a distance counted in radii, from 0 up to `support`."""

    def weight(self, distance: Float[Array, "*shape"], radius: ArrayLike) -> Float[Array, "*shape"]:
        """The weight at a distance."""
        radius = jnp.asarray(radius, distance.dtype)
        if self.regions is not None:  # The distance to another region would overflow the derivative.
            distance = jnp.minimum(distance, 2 * self.support * lax.stop_gradient(radius))
        radii = distance / radius
        return jnp.where(radii < self.support, self.profile(jnp.minimum(radii, self.support)), 0)


class GaussianTaper(Taper):
    """exp(-r² / 2σ²), cut off at 2√(10/3) σ (Eqs. 31 and 34). See `Taper` for the arguments."""

    def profile(self, radii: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-(radii**2) / 2)


class GaspariCohn(Taper):
    """Gaspari and Cohn's fifth-order function, with half-width √(10/3) σ. See `Taper` for the arguments."""

    def profile(self, radii: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        z = 2 * radii / self.support
        near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        # Factored, the outer piece cannot round to a negative weight near its end.
        far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * jnp.maximum(z, 1))
        return jnp.where(z <= 1, near, far)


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
