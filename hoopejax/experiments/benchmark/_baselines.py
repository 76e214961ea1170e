"""What the benchmarks must beat: the LETKF as a careful user would write it in plain JAX, with nothing of ours.

Each point takes `eigh` of the smaller of its two matrices. Its observations and their weights are listed beforehand,
outside the time. Arrays have the points first and the members second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.spatial import KDTree

ByPoint = Float[Array, "points members"]


class LocalLists(NamedTuple):
    """Each point's observations, and the square roots of their weights over their errors. Padding has no weight."""

    index: Int[np.ndarray, "points near"]
    scale: Float[np.ndarray, "points near"]


def list_observations(shape: tuple[int, ...], sites: np.ndarray, radius: float, error_std: float) -> LocalLists:
    """For a periodic grid with unit spacing and the Gaussian taper of Eq. 31. `sites` is (observations, axes)."""
    points, reach = np.indices(shape).reshape(len(shape), -1).T, 2 * np.sqrt(10 / 3) * radius
    tree = KDTree(sites, boxsize=shape)
    most = np.max(tree.query_ball_point(points, reach, return_length=True))
    distance, index = tree.query(points, range(1, most + 1))  # pyright: ignore[reportArgumentType]
    scale = np.where(distance < reach, np.exp(-np.square(distance / radius) / 4) / error_std, 0)
    return LocalLists(np.asarray(index, np.int32), scale)


def analyse(
    members: Float[Array, "points members values"],
    predicted: Float[Array, "observations members"],
    observed: Float[ArrayLike, " observations"],
    neighbours: LocalLists,
) -> Float[Array, "points members values"]:
    """Eqs. 7-11 at every point."""
    mean, scale = predicted.mean(1), neighbours.scale / (members.shape[1] - 1) ** 0.5
    anomalies = (predicted - mean[:, None])[neighbours.index] * scale[..., None]
    with jax.default_matmul_precision("highest"):
        return jax.vmap(_analyse_point)(members, anomalies, (observed - mean)[neighbours.index] * scale)


def _analyse_point(
    members: Float[Array, "members values"], z: Float[Array, "near members"], innovation: Float[Array, " near"]
) -> Float[Array, "members values"]:
    """With ZᵀZ = V λ Vᵀ, the anomalies change by V ((1 + λ)^-½ - 1) Vᵀ. With ZZᵀ = U λ Uᵀ, V is Zᵀ U λ^-½."""
    if len(z) < len(members):
        eigenvalues, vectors = jnp.linalg.eigh(z @ z.T)
        directions, pull = z.T @ vectors, innovation @ vectors
        shrinkage = -1 / (1 + eigenvalues + jnp.sqrt(1 + eigenvalues))
    else:
        eigenvalues, directions = jnp.linalg.eigh(z.T @ z)
        pull, shrinkage = (innovation[:, None] * z).sum(0) @ directions, jax.lax.rsqrt(1 + eigenvalues) - 1
    weights = directions * shrinkage + pull / (1 + eigenvalues)
    return members + jnp.linalg.multi_dot([weights, directions.T, members - members.mean(0)])


def paper_score(state: ByPoint, forcing: ByPoint, observed: Array, truth: Array, spin_up: int) -> Callable[..., Array]:
    """The RMSE of F with RTC and a climatology of N(12, 3²), as a function of the two inflation factors."""
    sites = np.array([0, 1, 4, 5])
    neighbours = list_observations((len(state),), sites[:, None], 3.0, 0.1)

    def score(state_factor: Array, forcing_factor: Array) -> Array:
        def cycle(fields: tuple[ByPoint, ByPoint], row: tuple[Array, Array]) -> tuple[tuple[ByPoint, ByPoint], Array]:
            state, forcing = fields
            state = jax.lax.fori_loop(0, 4, lambda _, x: _lorenz96_step(x, forcing, 0.0125), state)
            state = _inflate(state, state_factor)
            mean = forcing.mean(1, keepdims=True)
            kept = 9 / (9 + forcing_factor * forcing.var(1, ddof=1, keepdims=True))  # Eqs. 23 and 24.
            forcing = 12 + kept * (mean - 12) + jnp.sqrt(kept * forcing_factor) * (forcing - mean)
            both = analyse(jnp.stack([state, forcing], 2), state[sites], row[0], neighbours)
            return (both[..., 0], both[..., 1]), jnp.square(both[..., 1].mean(1) - row[1]).mean()

        _, squared_errors = jax.lax.scan(cycle, (state, forcing), (observed, truth))
        return jnp.sqrt(squared_errors[spin_up:].mean())

    return score


def standard_run(start: ByPoint, observed: Array) -> Callable[[Array], Array]:
    """The last mean of Lorenz96 with every variable observed, as a function of the inflation factor."""
    neighbours = list_observations((len(start),), np.arange(len(start))[:, None], 4.0, 1.0)

    def run(factor: Array) -> Array:
        def cycle(state: ByPoint, row: Array) -> tuple[ByPoint, None]:
            state = _inflate(_lorenz96_step(state, 8.0, 0.05), factor)
            return analyse(state[..., None], state, row, neighbours)[..., 0], None

        return jax.lax.scan(cycle, start, observed)[0].mean(1)

    return run


def _inflate(members: ByPoint, factor: Array) -> ByPoint:
    mean = members.mean(1, keepdims=True)
    return mean + jnp.sqrt(factor) * (members - mean)


def _lorenz96_step(start: ByPoint, forcing: ArrayLike, size: float) -> ByPoint:
    slope, total = 0, 0
    for ahead, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):  # Runge and Kutta's four stages.
        x = start + ahead * size * slope
        slope = jnp.roll(x, 1, 0) * (jnp.roll(x, -1, 0) - jnp.roll(x, 2, 0)) + forcing - x
        total = total + weight * slope
    return start + size / 6 * total
