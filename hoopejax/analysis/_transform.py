"""The ensemble transform (Eqs. 7-11 of Sawada and Duc), applied without being formed.

Let Z be the observed anomalies over their localized errors and √(members - 1), and A = ZᵀZ. The anomalies x
of a value become (1 + A)^-½ x, and its mean gains xᵀ(1 + A)⁻¹ Zᵀd. Zolotarev's best rational approximation,

    (1 + A)^-½ ≈ Σ wⱼ (A + sⱼ)⁻¹,

holds to rounding error over a fixed range of eigenvalues. So one reduction of A to tridiagonal form and a
few O(n) solves do the work of an eigendecomposition, and the derivative is that of a linear solve, which
is smooth at repeated eigenvalues. With fewer observations than members the same solves run on ZZᵀ.

PSO's pseudo-observation of a parameter adds π x xᵀ to A, where x is that parameter's own anomalies. By
Sherman and Morrison this only divides each term by 1 + π xᵀ(A + sⱼ)⁻¹x, so it needs no matrix of its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from .._xla import computed_once, dot, one_kernel
from ._tridiagonal import dot_rows, map_rows, rotate, solve_shifted, tridiagonalize


class Pseudo(NamedTuple):
    """PSO's observation of each value: π = 1 / ((members - 1) σ_c²), zero for none, and θ_c minus the mean."""

    precision: Float[Array, "fields lanes"]
    innovation: Float[Array, "fields lanes"]


def largest_condition(dtype: Any) -> float:
    """The condition number up to which the transform holds. In float32, A's own rounding is 1% there."""
    return 1e10 if dtype == np.float64 else 1e5


@functools.cache
def _poles(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and weights, by the midpoint rule in Jacobi's elliptic functions (Hale, Higham and Trefethen 2008).

    The first shift is 1 with weight 0: it gives the inverse that the mean needs.
    """
    top, terms = largest_condition(dtype), 40 if dtype == np.float64 else 10
    quarter = special.ellipkm1(1 / top)
    # sc(u | 1 - 1/top) as a sum of hyperbolic functions, which stays accurate as the modulus nears 1.
    rate = np.pi / (2 * special.ellipk(1 / top))
    phases = rate * (quarter * (np.arange(terms) + 0.5) / terms - quarter * (2 * np.arange(-3, 5)[:, None] - 1))
    nodes = -rate * np.sqrt(top) * np.sum(1 / np.sinh(phases), 0)
    weights = np.sqrt((1 + nodes**2) * (1 + nodes**2 / top))
    shifts = 1 + nodes**2
    weights /= np.sum(weights / shifts)
    return np.append(1, shifts).astype(dtype), np.append(0, weights).astype(dtype)


def _combine(
    matrix: Array, vectors: Array, right: Array, squares: Array | None, pseudo: Pseudo | None, *, smooth: bool
) -> tuple[Array, Array, Array | None]:
    """The weighted sum of the shifted solves, the mean's increment, and PSO's change of x's own weight.

    `squares` is xᵀx in observation space, and None in ensemble space. `smooth` makes the result
    differentiable: the reduction is held fixed, which is exact, since any orthogonal basis gives the same result.
    """
    shifts, weights = (jnp.asarray(part) for part in _poles(matrix.dtype))
    form = tridiagonalize(lax.stop_gradient(matrix))
    rotated = rotate(form, computed_once(jnp.concatenate([vectors, right[:, None]], axis=1)))
    vectors, right = rotated[:, None, :-1], rotated[:, -1:]
    if smooth:
        reduced = rotate(form, rotate(form, matrix).swapaxes(0, 1))
        solved = lax.custom_linear_solve(
            lambda x: dot(reduced[:, :, None, None], x[:, None]) + shifts[:, None, None] * x,
            jnp.broadcast_to(vectors, (len(vectors), len(shifts), *vectors.shape[2:])),
            lambda _, x: map_rows(lambda row: row, solve_shifted(form, shifts, x)),
            symmetric=True,
        )
    else:
        solved = solve_shifted(form, shifts, vectors)
    increment = dot_rows([row[0] for row in solved] if isinstance(solved, list) else solved[:, 0], right)
    weights = (weights if squares is None else weights / shifts)[:, None, None]
    own_change = None
    if pseudo is not None:
        quadratic = dot_rows(solved, vectors)
        if squares is not None:
            quadratic = (squares - quadratic) / shifts[:, None, None]
        damping = 1 / (1 + pseudo.precision * quadratic)
        increment = damping[0] * (increment + pseudo.precision * quadratic[0] * pseudo.innovation)
        own_change = dot(weights, damping - 1)
        weights = weights * damping
    combined = map_rows(lambda row: dot(weights[1:], row[1:]), solved)
    return rotate(form, computed_once(combined), back=True), increment, own_change


@jax.custom_jvp
def _solve(*arguments: Any) -> tuple[Array, Array, Array | None]:
    return one_kernel(functools.partial(_combine, smooth=False), *arguments)


_solve.defjvp(lambda primals, tangents: jax.jvp(functools.partial(_combine, smooth=True), primals, tangents))


def in_ensemble_space(
    gram: Float[Array, "members members lanes"],
    projected_innovation: Float[Array, "members lanes"],
    anomalies: Float[Array, "members fields lanes"],
    pseudo: Pseudo | None,
) -> tuple[Float[Array, "members fields lanes"], Float[Array, "fields lanes"]]:
    """The increments of the anomalies and of the mean, from ZᵀZ and Zᵀd."""
    combined, increment, _ = _solve(gram, anomalies, projected_innovation, None, pseudo)
    return combined - anomalies, increment


def in_observation_space(
    observed: Float[Array, "members observations #lanes"],
    scale: Float[Array, "observations lanes"],
    innovation: Float[Array, "observations lanes"],
    anomalies: Float[Array, "members fields lanes"],
    pseudo: Pseudo | None,
) -> tuple[Float[Array, "members fields lanes"], Float[Array, "fields lanes"]]:
    """The same increments from Z = scale × observed and d. Lanes that share `observed` share its products."""
    gram = dot(observed[:, :, None], observed[:, None]) * scale[:, None] * scale
    projected = dot(observed[:, :, None], anomalies[:, None]) * scale[:, None]
    squares = dot(anomalies, anomalies) if pseudo is not None else jnp.zeros_like(anomalies[0])
    combined, increment, own_change = _solve(gram, projected, innovation, squares, pseudo)
    coefficients = computed_once(combined * scale[:, None])
    change = -functools.reduce(jnp.add, (observed[:, row, None] * part for row, part in enumerate(coefficients)))
    return (change if own_change is None else change + own_change * anomalies), increment
