"""The inverse square root of many matrices by matrix products alone, with the matrices first.

Start from R = (1 + A) / t, for a bound t on the eigenvalues, so that those of √R lie between l = 1 / √t and 1. Repeat

    a = √(3 / (1 + l + l²)),    T = a (3 - a² R) / 2,    R ← T R T,    l ← a l (3 - a² l²) / 2

until l is near 1, and end with four terms of the binomial series for R^-½. That is Newton and Schulz's iteration with
Chen and Chow's scaling. The product of the factors, over √t, is (1 + A)^-½. Each is applied to the vectors at once, so
an iteration has two products of whole matrices. In float32 a bound of 20 takes 3, and one of 1e5 takes 8.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import matmul
from .._xla import on_accelerator, unvmap_max

Matrices = Float[Array, "batch size size"]
Vectors = Float[Array, "batch size vectors"]

LEAST_DIAGONAL = 4
"""In units of A's rounding. Far beyond the largest condition number, this keeps 1 + A positive definite."""


def enough(dtype: jnp.dtype) -> float:
    """The bound l at which the series' first missing term is 8 units of rounding."""
    return 1 - (8 * float(jnp.finfo(dtype).eps) * 128 / 35) ** 0.25


def inverse_root(matrices: Matrices, vectors: Vectors) -> Vectors:
    """(1 + A)^-½ times the vectors, for symmetric A with no negative eigenvalue."""
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    norm = jnp.sqrt((matrices**2).sum((-2, -1), keepdims=True))
    diagonal = jnp.maximum(1, LEAST_DIAGONAL * jnp.finfo(matrices.dtype).eps * norm)
    top = diagonal + norm

    def unfinished(carry: tuple[Matrices, Vectors, Array]) -> Array:
        return unvmap_max((carry[2] < enough(matrices.dtype)).any().astype(jnp.int32)) > 0

    def iterate(carry: tuple[Matrices, Vectors, Array]) -> tuple[Matrices, Vectors, Array]:
        rest, vectors, low = carry
        scale = jnp.sqrt(3 / (1 + low + low**2))
        factor, low = scale / 2 * (3 * identity - scale**2 * rest), scale * low * (3 - (scale * low) ** 2) / 2
        return matmul(factor, matmul(rest, factor)), _apply(factor, vectors), low

    first = ((matrices + diagonal * identity) / top, vectors, jnp.sqrt(diagonal / top))
    for _ in range(2 if on_accelerator() else 0):  # There each test waits for the host, and few need fewer iterations.
        first = iterate(first)
    rest, vectors, low = lax.while_loop(unfinished, iterate, first)
    middle, result = (1 + low**2) / 2, vectors
    for ratio in (5 / 6, 3 / 4, 1 / 2):
        result = vectors + ratio * (result - _apply(rest, result) / middle)
    return result * lax.rsqrt(top * middle)


def _apply(factor: Matrices, vectors: Vectors) -> Vectors:
    """The product with a symmetric factor. XLA would join it to the other product with that, at the cost of copies."""
    if not on_accelerator():
        return matmul(factor, vectors)
    factor = lax.optimization_barrier(factor)
    if vectors.shape[-1] > 2:
        return matmul(factor, vectors)
    return (factor[..., None] * vectors[..., None, :, :]).sum(-2)


def over_one_plus(roots: Matrices, vectors: Vectors) -> Vectors:
    """(1 + Z)⁻¹ times the vectors, where Z's eigenvalues lie in (0, 1].

    With E = (1 - 2 Z) / 3, whose eigenvalues are at most 1/3 in size, that is ⅔ (1 + E) (1 + E²) (1 + E⁴) and so on.
    """
    power = (jnp.eye(roots.shape[-1], dtype=roots.dtype) - 2 * roots) / 3
    for _ in range(4 if roots.dtype == jnp.float64 else 3):
        vectors, power = vectors + matmul(power, vectors), matmul(power, power)
    return 2 / 3 * (vectors + matmul(power, vectors))
