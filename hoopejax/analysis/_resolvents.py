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
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from .._arrays import matmul
from .._xla import computed_once, dot, pin_values
from ._algorithms import LARGEST_WRITTEN_OUT, Algorithm, by_elements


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


# One entry per row: a short list, which keeps the rows in arrays of their own, or one stacked array.
_Rows = list[Array] | Array
_Columns = Float[Array, "size vectors lanes"]


class _Tridiagonal(NamedTuple):
    """A = Q T Qᵀ, where Q is a product of Householder's reflections I - v vᵀ.

    Every operation is elementwise along the last axis, so that each of a processor's vector lanes takes one system.
    """

    diagonal: _Rows
    below: _Rows
    """The entries below the diagonal, and then a zero."""
    normals: _Rows

    def rotate(self, vectors: _Columns, *, back: bool = False) -> _Columns:
        """Qᵀ times the vectors, or Q times them if `back`."""

        def reflect(vectors: Array, row: tuple[Array]) -> tuple[Array, tuple]:
            normal = row[0][:, None]
            return computed_once(vectors - normal * dot(normal, vectors)), ()

        return _scan(reflect, vectors, (self.normals,), reverse=back)[0]

    def solve_shifted(self, shifts: Float[Array, " shifts"], right: _Rows) -> _Rows:
        """(T + s)⁻¹ times the right-hand sides, for each shift s. T + s is positive definite: no pivoting.

        A row of `right` is (shifts or 1, vectors, lanes), and a row of the result (shifts, vectors, lanes).
        """

        def down(carry: tuple[Array, Array], row: tuple) -> tuple:
            (lost, owed), (diagonal, coupling, value) = carry, row
            inverse = 1 / (diagonal + shifts[:, None, None] - lost)
            partial = computed_once((value - owed) * inverse)
            return (coupling**2 * inverse, coupling * partial), (coupling * inverse, partial)

        def up(later: Array, row: tuple) -> tuple:
            ratio, partial = row
            return (solved := computed_once(partial - ratio * later)), (solved,)

        zeros = jnp.zeros((len(shifts), *right[0].shape[1:]), right[0].dtype)
        _, eliminated = _scan(down, (zeros[:, :1], zeros), (self.diagonal, self.below, right))
        return _scan(up, zeros, eliminated, reverse=True)[1][0]


def _eliminate(matrix: Float[Array, "size size lanes"], row: Array | int) -> tuple[Array, tuple[Array, Array, Array]]:
    """Reflect away what lies beyond the neighbour of the diagonal in one row and column."""
    index = jnp.arange(len(matrix))[:, None]
    entries = lax.dynamic_index_in_dim(matrix, row, keepdims=False)
    # Past the matrix's rank the entries are rounding error, which differs each time that XLA computes them. The
    # reflection is orthogonal only if all its parts read the same numbers. A loop's carry is stored anyway.
    entries = pin_values(entries) if isinstance(row, int) else computed_once(entries)
    diagonal, pivot = (lax.dynamic_index_in_dim(entries, row + step, keepdims=False) for step in (0, 1))
    tail = jnp.where(index > row, entries, 0)
    square = dot(tail, tail)
    info = jnp.finfo(matrix.dtype)
    signed = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
    scale = jnp.where(square < info.tiny / info.eps**2, 0, lax.rsqrt(square + signed * pivot))
    normal = computed_once(scale * (tail + jnp.where(index == row + 1, signed, 0)))
    image = dot(matrix, normal[:, None])
    partner = computed_once(image - dot(image, normal) / 2 * normal)
    return matrix - normal[:, None] * partner - partner[:, None] * normal, (diagonal, -signed, normal)


def _tridiagonalize(matrix: Float[Array, "size size lanes"]) -> _Tridiagonal:
    """Reduce symmetric matrices to tridiagonal form. Finished rows are dropped after each stage."""
    size = len(matrix)
    short = size <= LARGEST_WRITTEN_OUT
    stages = []
    for steps in [1] * (size - 2) if short else [size // 2, size - 2 - size // 2]:
        padding = [(size - len(matrix), 0), (0, 0)]
        if short:
            matrix, (diagonal, below, normal) = _eliminate(matrix, 0)
        else:
            matrix, (diagonal, below, normal) = lax.scan(_eliminate, matrix, jnp.arange(steps))
            padding.insert(0, (0, 0))
        matrix = matrix[steps:, steps:]
        stages.append((diagonal, below, jnp.pad(normal, padding)))
    diagonals, belows, normals = ([stage[part] for stage in stages] for part in range(3))
    last_diagonal = [matrix[row, row] for row in range(len(matrix))]
    last_below = [*matrix[0, 1:], jnp.zeros_like(matrix[0, 0])]
    if short:
        return _Tridiagonal(diagonals + last_diagonal, belows + last_below, normals)
    whole = ([*diagonals, jnp.stack(last_diagonal)], [*belows, jnp.stack(last_below)], normals)
    return _Tridiagonal(*map(jnp.concatenate, whole))


def _scan(step: Callable, carry: Any, rows: tuple[_Rows, ...], *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, written out if the first of `rows` is a list."""
    if not isinstance(rows[0], list):
        return lax.scan(step, carry, rows, reverse=reverse)
    outputs: list[Any] = [()] * len(rows[0])
    for index in reversed(range(len(outputs))) if reverse else range(len(outputs)):
        carry, outputs[index] = step(carry, [part[index] for part in rows])
    return carry, tuple(map(list, zip(*outputs, strict=True)))


def _dot_rows(rows: _Rows, factors: Float[Array, "size *rest"]) -> Array:
    """The sum over the rows of each times its factor."""
    if isinstance(rows, list):
        return computed_once(sum(row * factor for row, factor in zip(rows, factors, strict=True)))  # pyright: ignore
    return dot(rows, factors)


def _map_rows(function: Callable[[Array], Array], rows: _Rows) -> Float[Array, "size *rest"]:
    """A function of each row, stacked."""
    return jnp.stack([function(row) for row in rows]) if isinstance(rows, list) else jax.vmap(function)(rows)


class _Diagonal(NamedTuple):
    """A = Q Λ Qᵀ, with the methods of `_Tridiagonal`."""

    values: Float[Array, "size lanes"]
    vectors: Float[Array, "size size lanes"]

    def rotate(self, vectors: _Columns, *, back: bool = False) -> Array:
        return products(self.vectors.swapaxes(0, 1) if back else self.vectors, vectors)

    def solve_shifted(self, shifts: Float[Array, " shifts"], right: Array) -> _Rows:
        return right / (self.values[:, None, None] + shifts[:, None, None])


class _Unreduced(NamedTuple):
    """A itself, solved by Gauss's elimination, with the methods of `_Tridiagonal`."""

    matrix: Float[Array, "size size lanes"]

    def rotate(self, vectors: _Columns, *, back: bool = False) -> Array:
        return vectors

    def solve_shifted(self, shifts: Float[Array, " shifts"], right: Array) -> _Rows:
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


def _rotations(form: _Tridiagonal | _Diagonal | _Unreduced, *, smooth: bool) -> list[Callable[[Array], Array]]:
    """The rotations into the form's basis and back. Each is the other's transpose, so reverse mode stores no loop."""
    both = [form.rotate, functools.partial(form.rotate, back=True)]
    if not smooth or not isinstance(form, _Tridiagonal) or len(form.diagonal) <= LARGEST_WRITTEN_OUT:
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
    reduce = {Algorithm.TRIDIAGONAL: _tridiagonalize, Algorithm.EIGENVECTORS: _diagonalize}.get(algorithm, _Unreduced)
    form = reduce(lax.stop_gradient(matrix))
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
            lambda _, x: _map_rows(lambda row: row, form.solve_shifted(shifts, x)),
            symmetric=True,
        )
    else:
        solved = form.solve_shifted(shifts, vectors)
    increment = _dot_rows([row[0] for row in solved] if isinstance(solved, list) else solved[:, 0], right)
    weights = (weights if squares is None else weights / shifts)[:, None, None]
    own_change = None
    if pseudo is not None:
        quadratic = _dot_rows(solved, vectors)
        if squares is not None:
            quadratic = (squares - quadratic) / shifts[:, None, None]
        damping = 1 / (1 + pseudo.precision * quadratic)
        increment = damping[0] * (increment + pseudo.precision * quadratic[0] * pseudo.innovation)
        own_change = None if squares is None else dot(weights, damping - 1)
        weights = weights * damping
    combined = _map_rows(lambda row: dot(weights[1:], row[1:]), solved)
    return Solution(rotate_back(computed_once(combined)), increment, own_change)
