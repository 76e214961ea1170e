"""The inverse square root by the Triton kernel, where that is installed and passes its self-check."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays import matmul
from .._messages import log
from .._xla import is_plain, on_accelerator, outside_traces
from . import _newton_schulz
from ._newton_schulz import Matrices, Vectors

_LARGEST = 64  # Larger matrices overflow a multiprocessor's shared memory.


def inverse_root(matrices: Matrices, vectors: Vectors) -> Vectors:
    """`_newton_schulz.inverse_root`, by the kernel if it can be."""
    _, size, count = vectors.shape
    fits = size <= _LARGEST and vectors.dtype == np.float32 and on_accelerator() and not is_plain()
    if not (fits and _is_installed() and _is_right(size, min(size, count))):
        return _newton_schulz.inverse_root(matrices, vectors)
    if count > size:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=vectors.dtype), matrices.shape)
        return matmul(inverse_root(matrices, identity), vectors)
    return lax.platform_dependent(matrices, vectors, cuda=_by_kernel, default=_newton_schulz.inverse_root)


@jax.custom_batching.custom_vmap
def _by_kernel(matrices: Matrices, vectors: Vectors) -> Vectors:
    from ._triton_kernel import launch

    rounding = _newton_schulz.LEAST_DIAGONAL * float(np.finfo(np.float32).eps)
    return launch(matrices, vectors, rounding, _newton_schulz.enough(vectors.dtype)) if vectors.size else vectors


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
        log.warning(
            f"The Triton kernel is off for matrices of size {size}, since its self-check failed: {error!r:.100}"
        )
        return False
    return True
