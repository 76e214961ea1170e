"""The ensemble transform by shifted solves, which also give every algorithm its derivative.

Zolotarev's best rational approximation,

    (1 + A)^-½ ≈ Σ wⱼ (A + sⱼ)⁻¹,

holds to rounding error over a fixed range of eigenvalues. In a basis where A is tridiagonal or diagonal each solve is
O(n), and the derivative is that of a linear solve, which is smooth at repeated eigenvalues.

PSO's pseudo-observation of a parameter adds π x xᵀ to A, where x is that parameter's own anomalies. By
Sherman and Morrison this only divides each term by 1 + π xᵀ(A + sⱼ)⁻¹x, so it needs no matrix of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from .._arrays import matmul
from .._xla import computed_once, dot
from ._algorithms import LARGEST_WRITTEN_OUT, Algorithm, by_elements
from ._tridiagonal import Rows, Tridiagonal, dot_rows, map_rows, tridiagonalize


class Pseudo(eqx.Module):
    """PSO's observation of each value: π = 1 / ((members - 1) σ_c²), zero for none, and θ_c minus the mean."""

    precision: Float[Array, "values lanes"]
    innovation: Float[Array, "values lanes"]
    rows: range = eqx.field(static=True)
    """The values that may have one."""
    noise: Float[Array, "members values lanes"] | None = None


class System(NamedTuple):
    """What is solved at each lane: ZᵀZ, x and Zᵀd in ensemble space, and ZZᵀ, Zx and d in observation space."""

    matrix: Float[Array, "size size lanes"]
    vectors: Float[Array, "size values lanes"]
    right: Float[Array, "size lanes"]
    squares: Float[Array, "values lanes"] | None
    """xᵀx in observation space, and None in ensemble space."""
    pseudo: Pseudo | None


class Solution(NamedTuple):
    """With M = 1 + the matrix, the vectors times M^-½ in ensemble space, and times (M + √M)⁻¹ in observation space."""

    vectors: Float[Array, "size values lanes"]
    mean_increment: Float[Array, "values lanes"]
    own_change: Float[Array, "values lanes"] | None = None
    """What PSO adds to x's own weight, which observation space needs."""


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


def products(
    first: Float[Array, "terms rows #lanes"], second: Float[Array, "terms columns #lanes"]
) -> Float[Array, "rows columns lanes"]:
    """The first's transpose times the second, at each lane."""
    (terms, rows, _), columns = first.shape, second.shape[1]
    if by_elements(terms, rows, columns, max(first.shape[-1], second.shape[-1])):
        return dot(first[:, :, None], second[:, None])
    if first.shape[-1] == second.shape[-1] == 1:
        return matmul(first[..., 0].T, second[..., 0])[..., None]
    return jnp.moveaxis(matmul(first.T, jnp.moveaxis(second, -1, 0)), 0, -1)


class _Diagonal(NamedTuple):
    """A = Q Λ Qᵀ, with the methods of `Tridiagonal`."""

    values: Float[Array, "size lanes"]
    vectors: Float[Array, "size size lanes"]

    def rotate(self, vectors: Float[Array, "size vectors lanes"], *, back: bool = False) -> Array:
        return products(self.vectors.swapaxes(0, 1) if back else self.vectors, vectors)

    def solve_shifted(self, shifts: Float[Array, " shifts"], right: Array) -> Rows:
        return right / (self.values[:, None, None] + shifts[:, None, None])


class _AsItIs(NamedTuple):
    """A in its own basis, with the methods of `Tridiagonal`."""

    matrix: Float[Array, "size size lanes"]

    def rotate(self, vectors: Float[Array, "size vectors lanes"], *, back: bool = False) -> Array:
        return vectors

    def solve_shifted(self, shifts: Float[Array, " shifts"], right: Array) -> Rows:
        """A + s is positive definite, so it needs no pivoting. Only its lower triangle is read."""
        size, rows, ratios = len(self.matrix), list(right), {}
        lower = {(i, j): self.matrix[i, j] for i in range(size) for j in range(i + 1)}
        for j in range(size):
            inverse = 1 / (lower[j, j] + shifts[:, None, None])
            for i in range(j + 1, size):
                ratios[i, j] = lower[i, j] * inverse
                rows[i] -= ratios[i, j] * rows[j]
                lower |= {(i, k): lower[i, k] - ratios[i, j] * lower[k, j] for k in range(j + 1, i + 1)}
            rows[j] *= inverse
        for i, j in sorted(ratios, reverse=True):
            rows[j] -= ratios[i, j] * rows[i]
        return rows


def _diagonalize(matrix: Float[Array, "size size lanes"]) -> _Diagonal:
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(matrix, -1, 0), symmetrize_input=False)
    return _Diagonal(jnp.maximum(values.T, 0), jnp.moveaxis(vectors, 0, -1))


def _rotations(form: Tridiagonal | _Diagonal | _AsItIs, *, smooth: bool) -> list[Callable[[Array], Array]]:
    """Into the form's basis and back. As each other's transposes, they make reverse mode store no step of a loop."""
    both = [form.rotate, functools.partial(form.rotate, back=True)]
    if not smooth or not isinstance(form, Tridiagonal) or len(form.diagonal) <= LARGEST_WRITTEN_OUT:
        return both

    def paired(rotate: Callable, undo: Callable) -> Callable[[Array], Array]:
        return lambda x: lax.custom_linear_solve(undo, x, lambda _, x: rotate(x), lambda _, x: undo(x))

    return [paired(*both), paired(*both[::-1])]


def by_resolvents(system: System, algorithm: Algorithm, *, smooth: bool) -> Solution:
    """The weighted sum of the shifted solves.

    `smooth` makes it differentiable: the basis is held fixed, which is exact, since any other gives the same result.
    """
    matrix, vectors, right, squares, pseudo = system
    shifts, weights = (jnp.asarray(part) for part in _poles(matrix.dtype))
    forms = {
        Algorithm.ELIMINATION: _AsItIs,
        Algorithm.TRIDIAGONAL: tridiagonalize,
        Algorithm.EIGENVECTORS: _diagonalize,
    }
    form = forms[algorithm](lax.stop_gradient(matrix))
    rotate, rotate_back = _rotations(form, smooth=smooth)
    rotated = rotate(computed_once(jnp.concatenate([vectors, right[:, None]], axis=1)))
    vectors, right = rotated[:, None, :-1], rotated[:, -1:]
    if smooth:
        reduced = rotate(rotate(matrix).swapaxes(0, 1))

        def multiply(x: Array) -> Array:
            if len(x) <= LARGEST_WRITTEN_OUT:
                return dot(reduced[:, :, None, None], x[:, None]) + shifts[:, None, None] * x
            return products(reduced, lax.collapse(x, 1, 3)).reshape(x.shape) + shifts[:, None, None] * x

        solved = lax.custom_linear_solve(
            multiply,
            jnp.broadcast_to(vectors, (len(vectors), len(shifts), *vectors.shape[2:])),
            lambda _, x: map_rows(lambda row: row, form.solve_shifted(shifts, x)),
            symmetric=True,
        )
    else:
        solved = form.solve_shifted(shifts, vectors)
    increment = dot_rows([row[0] for row in solved] if isinstance(solved, list) else solved[:, 0], right)
    weights = (weights if squares is None else weights / shifts)[:, None, None]
    own_change = None
    if pseudo is not None:
        quadratic = dot_rows(solved, vectors)
        if squares is not None:
            quadratic = (squares - quadratic) / shifts[:, None, None]
        damping = 1 / (1 + pseudo.precision * quadratic)
        increment = damping[0] * (increment + pseudo.precision * quadratic[0] * pseudo.innovation)
        own_change = None if squares is None else dot(weights, damping - 1)
        weights = weights * damping
    combined = map_rows(lambda row: dot(weights[1:], row[1:]), solved)
    return Solution(rotate_back(computed_once(combined)), increment, own_change)
