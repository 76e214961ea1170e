"""One point's update, which is all that one local filter does differently from another."""

import abc
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._arrays import centre, matmul, normal
from .._errors import InputError
from ._localization import Chosen, Weigher
from ._resolvents import Pseudo
from ._transform import Anomalies, Increments, in_ensemble_space

_PARAMETERS_AT_ONCE = 32


class Point(NamedTuple):
    """What a `Scheme` knows at one grid point. With no localization, the whole state is one point.

    Everything in the space of the observations is divided by their errors' standard deviations, so R is the identity.

    Attributes:
        anomalies: The members minus their mean, after inflation and RTC, for every value that lies at the point.
            Under PSO each value is in a unit of its own, so the increments must scale as their anomalies do.
        observed: The same for the members' forecasts of the observations.
        innovation: The observations minus the mean of their forecasts.
        weights: The taper, which multiplies R⁻¹. It is 0 for what is missing, rejected or only fills the arrays.
        noise: Standard normal draws, less their mean over the members, if the scheme `needs_noise`. An observation
            has the same ones at every point. With correlated errors they are mixed and tapered as the innovation is.
        mean: The members' mean, after RTC and in the unit of the anomalies, for a scheme that depends on the state.
    """

    anomalies: Float[Array, "members values"]
    observed: Float[Array, "members observations"]
    innovation: Float[Array, " observations"]
    weights: Float[Array, " observations"]
    noise: Float[Array, "members observations"] | None = None
    mean: Float[Array, " values"] | None = None


class Scheme(eqx.Module):
    """The update of one point. A subclass writes `increments`, and `LocalFilter` makes a filter of it.

    The filter localizes, inflates, constrains, relaxes and smooths. Array fields can be swept and learned.
    """

    needs_noise: ClassVar[bool] = False
    """Whether `increments` reads the point's `noise`. The run then needs a key."""

    @abc.abstractmethod
    def increments(self, point: Point) -> Float[Array, "members values"]:
        """The analysis members minus the forecast members."""


class ETKF(Scheme):
    """The ensemble transform Kalman filter with the symmetric square root (Eqs. 7-11). `LETKF` is its local filter."""

    def increments(self, point: Point) -> Float[Array, "members values"]:
        weighted = point.observed * point.weights / (len(point.observed) - 1)
        one_lane = (matmul(weighted, point.observed.T), matmul(weighted, point.innovation), point.anomalies)
        gram, projected, anomalies = (x[..., None] for x in one_lane)
        of_anomalies, of_mean = in_ensemble_space(gram, projected, anomalies, None)
        return (of_anomalies + of_mean)[..., 0]


class SerialScheme(Scheme):
    """A scheme in which each observation changes the forecasts of the later ones, so the points share a first stage.

    Its `increments` serve only where there is no localization.
    """

    @abc.abstractmethod
    def in_turn(
        self,
        departures: Float[Array, "members observations"],
        weigher: Weigher,
        inflation: Float[Array, "levels points"],
    ) -> Float[Array, "members observations"]:
        """The forecasts minus the observations, over the errors: inflated, and as each is when its turn comes."""

    @abc.abstractmethod
    def at_points(
        self, anomalies: Anomalies, departures: Array, chosen: Chosen, weights: Array, pseudo: Pseudo | None
    ) -> Anomalies:
        """The increments of points that lie along a last axis, from their chosen observations' departures in turn."""


def mapped_scheme(scheme: Scheme) -> Scheme | None:
    """The scheme if it is mapped over the points, and None for the ETKF, which has a kernel for many at once."""
    return None if type(scheme) is ETKF else scheme


def draw_noise(
    key: PRNGKeyArray, numbers: Int[ArrayLike, " observations"], members: int, dtype: np.dtype
) -> Float[Array, "members observations"]:
    """A point's `noise`. It depends on each observation's number alone, so not on padding or on tiles."""
    draws = jax.vmap(lambda number: normal(jax.random.fold_in(key, number), (members,), dtype))(jnp.asarray(numbers))
    return centre(draws.T)[1]


def apply_scheme(scheme: Scheme, points: Point, pseudo: Pseudo | None) -> Increments:
    """The increments of points that lie along a last axis. An array that they share may have a length of 1 there."""
    lanes = points.weights.shape[-1]
    points = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), points)
    with jax.default_matmul_precision("highest"):
        increments = jax.vmap(functools.partial(_at_one_point, scheme), -1, -1)(points, pseudo)
    of_mean, of_anomalies = centre(increments)
    return of_anomalies, of_mean


def _checked_increments(scheme: Scheme, point: Point) -> Float[Array, "members values"]:
    increments = scheme.increments(point)
    if getattr(increments, "shape", None) != point.anomalies.shape:
        found = f"shape {increments.shape}" if hasattr(increments, "shape") else f"a {type(increments).__name__}"
        raise InputError(
            f"{type(scheme).__name__}.increments returns {found}, but must return one array with the shape of the "
            f"point's anomalies, {point.anomalies.shape}."
        )
    return increments.astype(point.anomalies.dtype)


def _at_one_point(scheme: Scheme, point: Point, pseudo: Pseudo | None) -> Float[Array, "members values"]:
    """Under PSO each parameter is updated by itself, with its climatological mean as one more observation."""
    increments = _checked_increments(scheme, point)
    if pseudo is None:
        return increments

    def update_parameter(parts: tuple[Array, Array | None, Array, Array, Array | None]) -> Float[Array, " members"]:
        anomalies, mean, precision, innovation, noise = parts
        is_observed = precision > 0
        inverse_std = jnp.sqrt(jnp.where(is_observed, precision * (len(anomalies) - 1), 1))
        own = (anomalies * inverse_std, innovation * inverse_std, is_observed.astype(precision.dtype), noise)
        real = (point.observed, point.innovation, point.weights, point.noise)
        both = jax.tree.map(lambda old, new: jnp.concatenate([old, new[..., None]], -1), real, own)
        return _checked_increments(scheme, Point(anomalies[:, None], *both, mean=mean))[:, 0]

    rows = slice(pseudo.rows.start, pseudo.rows.stop)
    means = None if point.mean is None else point.mean[None]
    parts = (point.anomalies, means, pseudo.precision, pseudo.innovation, pseudo.noise)
    parts = jax.tree.map(lambda x: x.T[rows], parts)
    held = jax.lax.map(update_parameter, parts, batch_size=min(len(pseudo.rows), _PARAMETERS_AT_ONCE))
    return jnp.concatenate([increments[:, : rows.start], held.T, increments[:, rows.stop :]], 1)
