"""The Gaussian that HOOPE holds the parameters to."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._arrays import Leaf, as_leaf, broadcast_setting, check_range, count, in_range, matmul, normal
from .._errors import InputError
from ..observations._correlation import is_correlation


def _check_correlation(values: ArrayLike | None) -> Leaf | None:
    if values is None:
        return None
    matrix = as_leaf(values, "correlation")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"correlation must be a square matrix, not of shape {matrix.shape}.")
    if not isinstance(matrix, Tracer) and not is_correlation(np.asarray(check_range(matrix, "correlation"))):
        raise InputError("correlation must be symmetric and positive definite, with ones on its diagonal.")
    return matrix


class Climatology(eqx.Module):
    """N(θ_c, C): what the parameters are like in the long run.

    Args:
        mean, std: One number for all parameters, an array of a field's shape, or a pytree with one of those
            per field.
        correlation: The correlation matrix of all parameter values, flattened in the order of
            `jax.tree.leaves` (a dict's keys sorted). None makes them independent, as in the paper.
        physical: Whether these are the values that the model receives, so that a run converts them for
            `Bounded(by="transform")`. False means the filter's own values, as in the ensemble. `calibrate` sets it.
    """

    mean: PyTree[Leaf] = eqx.field(converter=in_range("The climatology's mean"))
    std: PyTree[Leaf] = eqx.field(converter=in_range("The climatology's std", above=0))
    correlation: Leaf | None = eqx.field(default=None, converter=_check_correlation)
    physical: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    def __check_init__(self) -> None:
        if self.mean is None or self.std is None:
            raise InputError("A climatology needs a mean and a std.")

    @classmethod
    def from_covariance(cls, mean: PyTree[ArrayLike], covariance: ArrayLike, *, physical: bool = False) -> Self:
        """From a mean with the parameters' own shapes, and the covariance of its flattened values."""
        mean, matrix = check_range(mean, "mean"), as_leaf(covariance, "covariance")
        leaves, structure = jax.tree.flatten(mean)
        ends = np.cumsum([leaf.size for leaf in leaves])
        if matrix.shape != (ends[-1], ends[-1]):
            raise InputError(f"covariance has shape {matrix.shape}, but the mean holds {ends[-1]} values.")
        std = check_range(matrix.diagonal(), "The diagonal of covariance", above=0) ** 0.5
        parts = [std[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        return cls(mean, jax.tree.unflatten(structure, parts), matrix / std / std[:, None], physical=physical)

    def sample(self, key: PRNGKeyArray, members: int, like: PyTree[ArrayLike] = None) -> PyTree[Array]:
        """Draws, members first, in the shapes of one member's parameters `like`. The default is the mean's."""
        one = jax.tree.map(lambda x: jnp.asarray(x, float), self.mean if like is None else like)
        mean, std = (ravel_pytree(x)[0] for x in moments(self, jax.tree.map(lambda x: x[None], one)))
        noise = normal(key, (count(members, "members"), len(mean)), mean.dtype)
        if self.correlation is not None:
            noise = matmul(noise, correlation_root(self, mean).T)
        return jax.vmap(ravel_pytree(one)[1])(mean + std * noise)


def moments(climatology: Climatology, parameters: PyTree[Array]) -> tuple[PyTree[Array], PyTree[Array]]:
    """The mean and the standard deviation, in the shapes of one member of `parameters`."""
    return (
        broadcast_setting(climatology.mean, parameters, "The climatology's mean"),
        broadcast_setting(climatology.std, parameters, "The climatology's std"),
    )


def correlation_root(climatology: Climatology, values: Float[Array, " values"]) -> Float[Array, "values values"]:
    """The lower Cholesky factor of the correlation of these flattened parameters."""
    matrix = jnp.asarray(climatology.correlation, values.dtype)
    if len(matrix) != len(values):
        raise InputError(f"correlation has shape {matrix.shape}, but the parameters hold {len(values)} values.")
    return jnp.linalg.cholesky(matrix)
