"""Tapers: how an observation's weight falls with distance."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Leaf, check_range, count
from .._errors import InputError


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
    """

    radius: Leaf
    vertical_radius: Leaf | None
    capacity: int | None = eqx.field(static=True)
    max_observations: int | None = eqx.field(static=True, default=None)

    support: ClassVar[float] = 2 * math.sqrt(10 / 3)

    def __init__(
        self,
        radius: ArrayLike,
        vertical_radius: ArrayLike | None = None,
        *,
        capacity: int | None = None,
        max_observations: int | None = None,
    ) -> None:
        self.radius = check_range(radius, "radius", above=0)
        self.vertical_radius = check_range(vertical_radius, "vertical_radius", above=0)
        self.capacity = None if capacity is None else count(capacity, "capacity")
        self.max_observations = None if max_observations is None else count(max_observations, "max_observations")
        if any(jnp.ndim(value) for value in (self.radius, self.vertical_radius) if value is not None):
            raise InputError("A radius must be one number. To try several, use `jax.vmap` or `sweep`.")

    @abc.abstractmethod
    def profile(self, radii: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The weight at a distance counted in radii, from 0 up to `support`."""

    def weight(self, distance: Float[Array, "*shape"], radius: ArrayLike) -> Float[Array, "*shape"]:
        """The weight at a distance."""
        radii = distance / jnp.asarray(radius, distance.dtype)
        return jnp.where(radii < self.support, self.profile(jnp.minimum(radii, self.support)), 0)


class GaussianTaper(Taper):
    """exp(-r² / 2σ²), cut off at 2√(10/3) σ (Eqs. 31 and 34). See `Taper` for the arguments."""

    __init__ = Taper.__init__

    def profile(self, radii: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-(radii**2) / 2)


class GaspariCohn(Taper):
    """Gaspari and Cohn's fifth-order function, with half-width √(10/3) σ. See `Taper` for the arguments."""

    __init__ = Taper.__init__

    def profile(self, radii: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        z = 2 * radii / self.support
        near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        # Factored, the outer piece cannot round to a negative weight near its end.
        far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * jnp.maximum(z, 1))
        return jnp.where(z <= 1, near, far)
