"""Correlations between the errors of one cycle's observations, held as blocks of equal size."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import Leaf, as_leaf, check_range, digest, einsum, is_traced
from .._errors import InputError
from ..geometry._grid import Static

_FEWEST_STRETCHES = 8


@jax.tree_util.register_static
class BlockLayout(Static):
    """Which observations each block holds.

    Attributes:
        table: The observations of each block. A short row is padded with the number of observations.
        block_of, slot_of: Where each observation is in the table. An independent one is in block -1.
    """

    def __init__(self, table: Int[np.ndarray, "blocks size"], observations: int) -> None:
        self.table = table
        self.block_of, self.slot_of = np.full(observations, -1, np.int32), np.zeros(observations, np.int32)
        filled = table < observations
        self.block_of[table[filled]], self.slot_of[table[filled]] = np.nonzero(filled)
        self._fingerprint = digest(table, observations)


class ErrorCorrelation(eqx.Module):
    """The correlation matrix of each block, padded with the identity."""

    matrices: Float[Leaf, "blocks size size"]
    blocks: BlockLayout

    def between(self, chosen: Int[Array, "*lead count"]) -> Float[Array, "*lead count count"]:
        """The correlations among some observations, without the diagonal's ones. Padding is independent."""
        block = jnp.take(self.blocks.block_of, chosen, mode="fill", fill_value=-1)
        slot = jnp.take(self.blocks.slot_of, chosen, mode="clip")
        together = (block[..., None] == block[..., None, :]) & (block[..., None] >= 0)
        values = jnp.asarray(self.matrices)[block[..., None], slot[..., None], slot[..., None, :]]
        return jnp.where(together & ~np.eye(chosen.shape[-1], dtype=bool), values, 0)

    def decorrelate(
        self, scaled: Float[Array, "*lead observations"], present: Bool[Array, " observations"]
    ) -> tuple[Float[Array, "*lead observations"], Float[Array, ""]]:
        """L⁻¹ times each row, and ln |L Lᵀ|, where L Lᵀ is the correlation among the observations that are present."""
        table = self.blocks.table
        roots = jnp.take(present, table, mode="fill", fill_value=False).astype(scaled.dtype)
        lower = tapered_root(self.between(jnp.asarray(table)).astype(scaled.dtype), roots)
        rows = scaled.reshape(-1, scaled.shape[-1]).T
        white = solve_triangular(lower, jnp.take(rows, table, 0, mode="fill", fill_value=0), lower=True)
        white = rows.at[table].set(white, mode="drop").T.reshape(scaled.shape)
        return white, 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum()

    def decorrelate_near(
        self,
        scaled: Float[Array, "observations columns"],
        chosen: Int[Array, "points near"],
        roots: Float[Array, "points near"],
    ) -> Float[Array, "points near columns"]:
        """Each point's chosen rows times their `roots`, mixed so that their errors are independent, in some order.

        Sorted by block, a row of L⁻¹ needs only the rows of its own block before it. So with small blocks each stretch
        of the list is factored with the stretch before it, and the cost is linear in the list's length.
        """
        (points, near), size = chosen.shape, self.blocks.table.shape[1]
        in_stretches = near >= _FEWEST_STRETCHES * size
        if in_stretches:
            block = jnp.where(roots > 0, jnp.take(self.blocks.block_of, chosen, mode="fill", fill_value=-1), -1)
            order, ends = jnp.argsort(block, 1), ((0, 0), (size, -near % size))
            windows = np.arange(0, near, size)[:, None] + np.arange(2 * size)
            chosen, roots = (jnp.pad(jnp.take_along_axis(x, order, 1), ends)[:, windows] for x in (chosen, roots))
        lower = tapered_root(self.between(chosen).astype(roots.dtype), roots)
        rows = roots[..., None] * jnp.take(scaled, chosen, 0, mode="fill", fill_value=0)
        white = solve_triangular(lower, rows, lower=True)
        return white[:, :, size:].reshape(points, -1, scaled.shape[1])[:, :near] if in_stretches else white

    def correlate(self, noise: Float[Array, "*lead observations"]) -> Float[Array, "*lead observations"]:
        """Independent draws of unit variance, mixed so that they have this correlation."""
        table, lower = self.blocks.table, jnp.linalg.cholesky(jnp.asarray(self.matrices, noise.dtype))
        mixed = einsum("bij,...bj->...bi", lower, jnp.take(noise, table, -1, mode="fill", fill_value=0))
        return noise.at[..., table].set(mixed, mode="drop")


def tapered_root(
    off_diagonal: Float[Array, "*#lead size size"], roots: Float[Array, "*#lead size"]
) -> Float[Array, "*lead size size"]:
    """The Cholesky factor of the correlation of errors that localization has enlarged.

    A weight w raises an error's variance from σ² to σ² / w by adding independent noise, which multiplies the
    correlation of two errors by the `roots` √w of their weights. At w = 0 an observation is exactly left out.
    """
    identity = jnp.eye(roots.shape[-1], dtype=roots.dtype)
    return jnp.linalg.cholesky(identity + roots[..., None] * off_diagonal * roots[..., None, :])


CorrelationLike = ErrorCorrelation | ArrayLike | Sequence[Any] | None


def as_correlation(given: CorrelationLike, observations: int) -> ErrorCorrelation | None:
    """A matrix, or pairs of indices and a matrix, checked and brought to one form."""
    if isinstance(given, ErrorCorrelation) and len(given.blocks.block_of) != observations:
        raise InputError(f"error_correlation is of {len(given.blocks.block_of)} observations, not {observations}.")
    if given is None or isinstance(given, ErrorCorrelation):
        return given
    if not (isinstance(given, list | tuple) and all(map(_is_block, given))):
        given = [(np.arange(observations), given)]
    members = [_check_indices(indices, observations) for indices, _ in given]
    matrices = [_check_matrix(matrix, len(indices)) for indices, (_, matrix) in zip(members, given, strict=True)]
    if not (size := max(map(len, members), default=0)):
        return None
    if (repeats := np.bincount(np.concatenate(members))).max() > 1:
        raise InputError(f"error_correlation names observation {repeats.argmax()} twice. Put it in one block.")
    xp = jnp if is_traced(matrices) else np
    table = np.stack([np.pad(row, (0, size - len(row)), constant_values=observations) for row in members])
    padded = [xp.pad(matrix, (0, size - len(matrix))) + np.diag(np.arange(size) >= len(matrix)) for matrix in matrices]
    return ErrorCorrelation(xp.stack(padded), BlockLayout(table, observations))


def _is_block(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and hasattr(entry[0], "__len__")


def _check_indices(indices: Any, observations: int) -> Int[np.ndarray, " size"]:
    chosen = np.asarray(indices)
    if chosen.dtype == bool and chosen.shape == (observations,):
        chosen = np.flatnonzero(chosen)
    whole = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not chosen.size)
    if not whole or ((chosen < 0) | (chosen >= observations)).any():
        raise InputError(
            f"A block of error_correlation is a pair (indices, matrix), with indices from 0 to {observations - 1}, "
            f"but one has {indices!r}."
        )
    return chosen.astype(np.int32)


def _check_matrix(given: Any, size: int) -> Leaf:
    matrix = check_range(as_leaf(given, "error_correlation"), "error_correlation")
    if matrix.shape != (size, size):
        raise InputError(
            f"error_correlation has shape {matrix.shape} for {size} observations. Give a matrix of shape "
            f"{(size, size)}, or a list of blocks (indices, matrix)."
        )
    if not isinstance(matrix, Tracer) and size and not is_correlation(np.asarray(matrix)):
        raise InputError(
            "error_correlation must be symmetric and positive definite, with ones on its diagonal. "
            "For a covariance R, pass error_std = sqrt(diag(R)) and R / outer(error_std, error_std)."
        )
    return matrix


def is_correlation(matrix: Float[np.ndarray, "size size"]) -> bool:
    """Whether a matrix is symmetric and positive definite, with ones on its diagonal."""
    sound = np.allclose(matrix, matrix.T, atol=1e-5) and np.allclose(matrix.diagonal(), 1, atol=1e-5)
    return bool(sound and np.linalg.eigvalsh(matrix)[0] > 0)
