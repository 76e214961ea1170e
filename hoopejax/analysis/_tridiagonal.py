"""Many small symmetric systems at once: Householder reduction, then shifted tridiagonal solves.

The systems lie along the last axis and every operation is elementwise along it, so that a processor's vector
lanes each take one. The work is fixed: nothing iterates to convergence. Nothing here is differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import total

# Up to this size the steps are written out. Above it they loop, which compiles sooner.
_LARGEST_UNROLLED = 6


class Tridiagonal(NamedTuple):
    """A = Q T Qᵀ. Q is a product of reflections I - v vᵀ, in stages that each act on fewer rows."""

    diagonal: Float[Array, "size lanes"]
    below: Float[Array, "size-1 lanes"]
    reflections: list[Float[Array, "_steps _rows lanes"]]


def _eliminate(matrix: Array, row: Array | int) -> tuple[Array, tuple[Array, Array, Array]]:
    """Reflect away what lies beyond the neighbour of the diagonal in one row and column."""
    index = jnp.arange(len(matrix))[:, None]
    entries = lax.dynamic_index_in_dim(matrix, row, keepdims=False)
    diagonal, pivot = (lax.dynamic_index_in_dim(entries, row + step, keepdims=False) for step in (0, 1))
    tail = jnp.where(index > row, entries, 0)
    square = total(tail**2)
    info = jnp.finfo(matrix.dtype)
    empty = square < info.tiny / info.eps**2
    signed = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
    scale = jnp.where(empty, 0, lax.rsqrt(square + signed * pivot))
    signed, scale = lax.optimization_barrier((signed, scale))
    normal = lax.optimization_barrier(scale * (tail + jnp.where(index == row + 1, signed, 0)))
    image = total(matrix * normal[:, None])
    partner = lax.optimization_barrier(image - total(image * normal) / 2 * normal)
    matrix = matrix - normal[:, None] * partner - partner[:, None] * normal
    return matrix, (diagonal, -signed, normal)


def tridiagonalize(matrix: Float[Array, "size size lanes"]) -> Tridiagonal:
    """Reduce symmetric matrices to tridiagonal form."""
    size = len(matrix)
    stages = [1] * (size - 2) if size <= _LARGEST_UNROLLED else [size // 2, size - 2 - size // 2]
    diagonals, belows, reflections = [], [], []
    for steps in stages:
        if steps == 1:
            matrix, found = _eliminate(matrix, 0)
            diagonal, below, normals = (part[None] for part in found)
        else:
            matrix, (diagonal, below, normals) = lax.scan(_eliminate, matrix, jnp.arange(steps))
        matrix = matrix[steps:, steps:]
        diagonals.append(diagonal)
        belows.append(below)
        reflections.append(normals[:, 1:])
    diagonals += [matrix[row, row][None] for row in range(len(matrix))]
    belows.append(matrix[0, 1:])
    return Tridiagonal(jnp.concatenate(diagonals), jnp.concatenate(belows), reflections)


def rotate(
    form: Tridiagonal, vectors: Float[Array, "size vectors lanes"], *, back: bool = False
) -> Float[Array, "size vectors lanes"]:
    """Qᵀ times the vectors, or Q times them if `back`."""

    def reflect(vectors: Array, normal: Array) -> tuple[Array, None]:
        return vectors - normal[:, None] * total(normal[:, None] * vectors), None

    size = len(vectors)
    padded = [jnp.pad(stage, ((0, 0), (size - stage.shape[1], 0), (0, 0))) for stage in form.reflections]
    if size > _LARGEST_UNROLLED:
        return lax.scan(reflect, vectors, jnp.concatenate(padded), reverse=back)[0]
    for stage in reversed(padded) if back else padded:
        vectors = lax.optimization_barrier(reflect(vectors, stage[0])[0])
    return vectors


def _sweep(step: Callable, carry: tuple, rows: tuple, *, reverse: bool = False) -> tuple:
    """`lax.scan` of a step whose output is its carry, written out when it is short."""
    length = len(rows[0])
    if length > _LARGEST_UNROLLED:
        return lax.scan(lambda carry, row: (step(carry, row),) * 2, carry, rows, reverse=reverse)[1]
    outputs = []
    for index in reversed(range(length)) if reverse else range(length):
        carry = step(carry, tuple(part[index] for part in rows))
        outputs.append(carry)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *(outputs[::-1] if reverse else outputs))


def solve_shifted(
    form: Tridiagonal, shifts: Float[Array, " shifts"], right: Float[Array, "size #shifts vectors lanes"]
) -> Float[Array, "size shifts vectors lanes"]:
    """(T + s)⁻¹ times the right-hand sides, for each shift s. T + s is positive definite: no pivoting."""

    def down(carry: tuple, row: tuple) -> tuple:
        (inverse, partial), (diagonal, coupling, value) = carry, row
        ratio = coupling * inverse
        return 1 / (diagonal + shifts[:, None, None] - ratio * coupling), value - ratio * partial

    def up(carry: tuple, row: tuple) -> tuple:
        inverse, partial, coupling = row
        return ((partial - coupling * carry[0]) * inverse,)

    zero = jnp.zeros_like(form.diagonal[:1])
    solved = jnp.zeros((len(shifts), *right.shape[2:]), right.dtype)
    rows = (form.diagonal, jnp.concatenate([zero, form.below]), right)
    inverses, partials = _sweep(down, (solved[:, :1], solved), rows)
    return _sweep(up, (solved,), (inverses, partials, jnp.concatenate([form.below, zero])), reverse=True)[0]
