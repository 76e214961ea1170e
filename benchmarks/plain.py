"""The LETKF as one would first write it in JAX: an eigendecomposition for each point, and `jnp.roll`.

It is the oracle of the tests, and shares no code with the package.
"""

import jax
import jax.numpy as jnp
from jax import Array


def gaussian_weights(distance: Array, radius: float | Array) -> Array:
    """Eq. 31."""
    return jnp.where(distance < 2 * (10 / 3) ** 0.5 * radius, jnp.exp(-((distance / radius) ** 2) / 2), 0)


def ring_distance(size: int, sites: Array) -> Array:
    """From each point of a ring to each site."""
    apart = jnp.abs(jnp.arange(size)[:, None] - sites)
    return jnp.minimum(apart, size - apart)


def analyse_point(members: Array, predicted: Array, values: Array, precision: Array) -> Array:
    """Eqs. 7-11 for the (members, fields) of one point. `precision` is the localized inverse error variance."""
    size = len(members)
    observed = predicted - predicted.mean(0)
    weighted = observed * precision
    eigenvalues, vectors = jnp.linalg.eigh((size - 1) * jnp.eye(size) + weighted @ observed.T)
    mean_weights = (vectors / eigenvalues) @ (vectors.T @ (weighted @ (values - predicted.mean(0))))
    transform = (vectors * jnp.sqrt((size - 1) / eigenvalues)) @ vectors.T
    return members.mean(0) + (transform + mean_weights) @ (members - members.mean(0))


def analyse(members: Array, predicted: Array, values: Array, precisions: Array) -> Array:
    """Every point of (members, fields, points), with `precisions` of shape (points, observations)."""
    return jax.vmap(analyse_point, (2, None, None, 0), 2)(members, predicted, values, precisions)


def inflate(members: Array, factor: float | Array) -> Array:
    """Eqs. 29 and 30."""
    return members.mean(0) + jnp.sqrt(factor) * (members - members.mean(0))


def regress(members: Array, factor: float | Array, mean: float, std: float) -> Array:
    """Eqs. 23 and 24."""
    prior = factor * members.var(0, ddof=1)
    centre = (prior * mean + std**2 * members.mean(0)) / (std**2 + prior)
    return centre + jnp.sqrt(factor) * std / jnp.sqrt(std**2 + prior) * (members - members.mean(0))


def lorenz96_step(x: Array, forcing: Array, size: float) -> Array:
    """One Runge-Kutta step of Eq. 28."""

    def slope(x: Array) -> Array:
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + forcing

    first = slope(x)
    second = slope(x + size / 2 * first)
    third = slope(x + size / 2 * second)
    return x + size / 6 * (first + 2 * second + 2 * third + slope(x + size * third))


def rtc_run(
    factors: Array,
    state: Array,
    forcing: Array,
    values: Array,
    true_forcing: Array,
    climatology: tuple[float, float],
) -> Array:
    """The RMSE of F in the paper's experiment with RTC, at a step of 0.0125."""
    sites = jnp.array([0, 1, 4, 5])
    precisions = gaussian_weights(ring_distance(state.shape[1], sites), 3.0) / 0.1**2

    def cycle(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        state, forcing = carry
        state = jax.lax.fori_loop(0, 4, lambda _, x: lorenz96_step(x, forcing, 0.0125), state)
        state, forcing = inflate(state, factors[0]), regress(forcing, factors[1], *climatology)
        members = analyse(jnp.stack([state, forcing], 1), state[:, sites], row[0], precisions)
        return (members[:, 0], members[:, 1]), jnp.mean((members[:, 1].mean(0) - row[1]) ** 2)

    return jnp.sqrt(jax.lax.scan(cycle, (state, forcing), (values, true_forcing))[1].mean())
