"""A uniformly random rotation of k members, among those that leave their mean as it is.

A few members take the Q of a Gaussian matrix, which costs k³. Many take Householder's reflections that such a QR
would find, which Stewart (1980) draws directly. They have the same distribution, and turn n values at a cost of k² n.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import einsum, matmul, normal
from .._xla import computed_once

_MOST_MEMBERS_FOR_QR = 64
_REFLECTIONS_AT_ONCE = 16
_Square = Float[Array, "members members"]


def rotation_increments(key: PRNGKeyArray, fields: list[Float[Array, "members ..."]]) -> list[Array]:
    """What one rotation adds to each field."""
    members, dtype = len(fields[0]), fields[0].dtype
    identity, widths = jnp.eye(members, dtype=dtype), [field[0].size for field in fields]
    if members <= _MOST_MEMBERS_FOR_QR:
        rotation = _rotation_by_qr(key, members, dtype)
    elif sum(widths) > members:
        rotation = _reflect(*_draw_reflections(key, members, dtype), identity)
    else:
        values = jnp.hstack([field.reshape(members, -1) for field in fields])
        parts = jnp.hsplit(_reflect(*_draw_reflections(key, members, dtype), values) - values, np.cumsum(widths[:-1]))
        return [part.reshape(field.shape) for part, field in zip(parts, fields, strict=True)]
    return [einsum("ij,j...->i...", rotation - identity, field) for field in fields]


def _rotation_by_qr(key: PRNGKeyArray, members: int, dtype: np.dtype) -> _Square:
    basis = jnp.asarray(scipy.linalg.helmert(members), dtype)
    turn, upper = jnp.linalg.qr(normal(key, (members - 1, members - 1), dtype))
    return matmul(basis.T, matmul(turn * jnp.sign(upper.diagonal()), basis)) + 1 / members


def _draw_reflections(key: PRNGKeyArray, members: int, dtype: np.dtype) -> tuple[_Square, Float[Array, " members"]]:
    """The unit normals of the reflections H₀, H₁, … as rows, and the signs D. The rotation is H₀ H₁ … D H₀.

    Hⱼ D takes axis j to a random direction among the axes from j on. For j = 0 the direction is that of the mean.
    """
    directions = jnp.triu(normal(key, (members, members), dtype))
    directions = computed_once(jnp.where(np.arange(members)[:, None] == 0, -1, directions))
    first, lengths = directions.diagonal(), jnp.sqrt(einsum("ij,ij->i", directions, directions))
    signs = jnp.where(first < 0, 1, -1).astype(dtype)
    scales = jax.lax.rsqrt(jnp.maximum(2 * lengths * (lengths + jnp.abs(first)), jnp.finfo(dtype).tiny))
    return (directions - jnp.diag(signs * lengths)) * computed_once(scales)[:, None], signs


def _reflect(
    normals: _Square, signs: Float[Array, " members"], values: Float[Array, "members values"]
) -> Float[Array, "members values"]:
    """H₀ H₁ … D H₀ times the values. The product of the rows V is 1 - Vᵀ (½ + the strict upper part of V Vᵀ)⁻¹ V."""
    size = _REFLECTIONS_AT_ONCE
    blocks = jnp.pad(normals, ((0, -len(normals) % size), (0, 0))).reshape(-1, size, len(normals))
    identity = jnp.eye(size, dtype=values.dtype)
    triangles = jnp.triu(einsum("bik,bjk->bij", blocks, blocks), 1) + identity / 2
    inverses = solve_triangular(triangles, jnp.broadcast_to(identity, triangles.shape))

    def reflect(values: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        rows, inverse = block
        return values - matmul(rows.T, matmul(inverse, matmul(rows, values))), None

    values = signs[:, None] * (values - 2 * normals[0, :, None] * matmul(normals[0], values))
    return jax.lax.scan(reflect, values, (blocks, inverses), reverse=True)[0]
