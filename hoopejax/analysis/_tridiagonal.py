"""Many small symmetric systems at once: Householder reduction, then shifted tridiagonal solves.

The systems lie along the last axis and every operation is elementwise along it, so that a processor's vector
lanes each take one. The work is fixed: nothing iterates to convergence. Nothing here is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._xla import computed_once, dot, pin_values
from ._algorithms import LARGEST_WRITTEN_OUT

# One entry per row: a short list, which keeps the rows in arrays of their own, or one stacked array.
Rows = list[Array] | Array


class Tridiagonal(NamedTuple):
    """A = Q T Qᵀ, where Q is a product of reflections I - v vᵀ."""

    diagonal: Rows
    below: Rows
    """It ends with a zero."""
    normals: Rows

    def rotate(
        self, vectors: Float[Array, "size vectors lanes"], *, back: bool = False
    ) -> Float[Array, "size vectors lanes"]:
        """Qᵀ times the vectors, or Q times them if `back`."""

        def reflect(vectors: Array, row: tuple[Array]) -> tuple[Array, tuple]:
            normal = row[0][:, None]
            return computed_once(vectors - normal * dot(normal, vectors)), ()

        return _scan(reflect, vectors, (self.normals,), reverse=back)[0]

    def solve_shifted(self, shifts: Float[Array, " shifts"], right: Rows) -> Rows:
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


def tridiagonalize(matrix: Float[Array, "size size lanes"]) -> Tridiagonal:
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
        return Tridiagonal(diagonals + last_diagonal, belows + last_below, normals)
    whole = ([*diagonals, jnp.stack(last_diagonal)], [*belows, jnp.stack(last_below)], normals)
    return Tridiagonal(*map(jnp.concatenate, whole))


def _scan(step: Callable, carry: Any, rows: tuple[Rows, ...], *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, written out if the first of `rows` is a list."""
    if not isinstance(rows[0], list):
        return lax.scan(step, carry, rows, reverse=reverse)
    outputs: list[Any] = [()] * len(rows[0])
    for index in reversed(range(len(outputs))) if reverse else range(len(outputs)):
        carry, outputs[index] = step(carry, [part[index] for part in rows])
    return carry, tuple(map(list, zip(*outputs, strict=True)))


def dot_rows(rows: Rows, factors: Float[Array, "size *rest"]) -> Array:
    """The sum over the rows of each times its factor."""
    if isinstance(rows, list):
        return computed_once(sum(row * factor for row, factor in zip(rows, factors, strict=True)))  # pyright: ignore
    return dot(rows, factors)


def map_rows(function: Callable[[Array], Array], rows: Rows) -> Float[Array, "size *rest"]:
    """A function of each row, stacked."""
    return jnp.stack([function(row) for row in rows]) if isinstance(rows, list) else jax.vmap(function)(rows)
