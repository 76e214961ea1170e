"""The inverse square root of many matrices by matrix products alone, with the matrices first.

Start from R = (1 + A) / t, for a bound t on the eigenvalues, so that those of √R lie between l = 1 / √t and 1. Repeat

    a = √(3 / (1 + l + l²)),    T = a (3 - a² R) / 2,    R ← T R T,    l ← a l (3 - a² l²) / 2

until l is near 1, and end with four terms of the binomial series for R^-½. That is Newton and Schulz's iteration with
Chen and Chow's scaling. The product of the factors, over √t, is (1 + A)^-½. Each is applied to the vectors at once, so
an iteration has two products of whole matrices. In float32 a bound of 20 takes 3, and one of 1e5 takes 8.
"""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import matmul
from .._errors import log
from .._xla import is_plain, on_accelerator, outside_traces, unvmap_max

Matrices = Float[Array, "batch size size"]
Vectors = Float[Array, "batch size vectors"]

_LEAST_DIAGONAL = 4
"""In units of A's rounding. Far beyond the largest condition number, this keeps 1 + A positive definite."""
_LARGEST_FOR_TRITON = 64  # Larger matrices overflow a multiprocessor's shared memory.


def _enough(dtype: jnp.dtype) -> float:
    """The bound l at which the series' first missing term is 8 units of rounding."""
    return 1 - (8 * float(jnp.finfo(dtype).eps) * 128 / 35) ** 0.25


def _by_products(matrices: Matrices, vectors: Vectors) -> Vectors:
    """The iteration in plain JAX."""
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    norm = jnp.sqrt((matrices**2).sum((-2, -1), keepdims=True))
    diagonal = jnp.maximum(1, _LEAST_DIAGONAL * jnp.finfo(matrices.dtype).eps * norm)
    top = diagonal + norm

    def unfinished(carry: tuple[Matrices, Vectors, Array]) -> Array:
        return unvmap_max((carry[2] < _enough(matrices.dtype)).any().astype(jnp.int32)) > 0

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
    """Multiply by the factor. The barrier keeps XLA from merging this with the factor's other product, which copies."""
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


def inverse_root(matrices: Matrices, vectors: Vectors) -> Vectors:
    """(1 + A)^-½ times the vectors, for symmetric A with no negative eigenvalue. A GPU may take a Triton kernel."""
    _, size, count = vectors.shape
    fits = size <= _LARGEST_FOR_TRITON and vectors.dtype == np.float32 and on_accelerator() and not is_plain()
    if not (fits and _is_installed() and _is_right(size, min(size, count))):
        return _by_products(matrices, vectors)
    if count > size:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=vectors.dtype), matrices.shape)
        return matmul(inverse_root(matrices, identity), vectors)
    return lax.platform_dependent(matrices, vectors, cuda=_by_kernel, default=_by_products)


@jax.custom_batching.custom_vmap
def _by_kernel(matrices: Matrices, vectors: Vectors) -> Vectors:
    from ._triton_kernel import launch

    rounding = _LEAST_DIAGONAL * float(np.finfo(np.float32).eps)
    return launch(matrices, vectors, rounding, _enough(vectors.dtype)) if vectors.size else vectors


@_by_kernel.def_vmap
def _as_one_batch(length: int, mapped: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
    whole = [x if flag else jnp.broadcast_to(x, (length, *x.shape)) for x, flag in zip(arrays, mapped, strict=True)]
    return _by_kernel(*(lax.collapse(x, 0, 2) for x in whole)).reshape(whole[1].shape), True


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("jax_triton") is not None and jax.default_backend() == "gpu"


@functools.cache
def _is_right(size: int, count: int) -> bool:
    """Whether the kernel for these sizes runs here, and agrees with NumPy at condition numbers from 1 to 100."""
    random = np.random.default_rng(0)
    bases = np.linalg.qr(random.normal(size=(4, size, size)))[0]
    values = random.uniform(size=(4, 1, size)) * np.array([0, 1, 10, 100])[:, None, None]
    vectors = random.normal(size=(4, size, count))
    given = [x.astype(np.float32) for x in ((bases * values) @ bases.mT, vectors)]
    try:
        found = outside_traces(lambda: np.asarray(jax.jit(_by_kernel)(*given)))
        np.testing.assert_allclose(found, (bases / np.sqrt(1 + values)) @ bases.mT @ vectors, atol=5e-5)
    except Exception as error:  # Triton and its compiler raise errors of many kinds.
        log.warning(f"The Triton kernel is off for matrices of size {size}. Its self-check failed: {error!r:.100}")
        return False
    return True
