"""HOOPE's two ways to add the climatological term of Eq. 12 to the LETKF."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import copy_with, divide, matmul, power_of_two, variance_over
from .._errors import InputError
from ._climatology import Climatology, correlated_leaves, correlation_root, flatten_members, moments

_COMPARABLE = 30  # The largest ratio of standard deviations for which Eq. 22 takes the parameters' own units.


def _check_climatology(climatology: Climatology) -> Climatology:
    if not isinstance(climatology, Climatology):
        raise InputError(f"climatology must be a Climatology(mean, std), not {type(climatology).__name__}.")
    return climatology


class PSO(eqx.Module):
    """Pseudo-observations: the climatological mean is observed, with the climatological error (Eq. 13).

    Args:
        climatology: The climatology.
        joint: False, as in the paper, lets a pseudo-observation update only its own parameter value. True
            lets each update the whole state and all parameters, which minimises Eq. 12 exactly. That needs
            an analysis with no localization, and allows a correlated climatology.
    """

    climatology: Climatology = eqx.field(converter=_check_climatology)
    joint: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.climatology.correlation is not None and not self.joint:
            raise InputError("A correlated climatology needs PSO(climatology, joint=True), or RTC.")


class RTC(eqx.Module):
    """Regression to climatology: before the analysis, move the parameters to the product of their inflated
    prior and the climatology (Eqs. 23 and 24, or Eqs. 16 and 20-22 if the climatology is correlated).
    """

    climatology: Climatology = eqx.field(converter=_check_climatology)


class AnyMethod(eqx.Module):
    """`PSO`, `RTC` or no constraint, chosen by values, so that one compiled program serves all three."""

    climatology: Climatology
    observes: Bool[np.ndarray, ""]
    regresses: Bool[np.ndarray, ""]

    @staticmethod
    def like(constraint: PSO | RTC | None, climatology: Climatology) -> "AnyMethod | PSO | RTC | None":
        """The same constraint on this climatology. One that ties the parameters together stays as it is."""
        if climatology.correlation is not None or getattr(constraint, "joint", False):
            return constraint
        return AnyMethod(climatology, np.array(isinstance(constraint, PSO)), np.array(isinstance(constraint, RTC)))


def whiten_climatology(
    climatology: Climatology, means: PyTree[Array], anomalies: PyTree[Array], is_global: Sequence[bool] | None = None
) -> tuple[Float[Array, "members values"], Float[Array, " values"]]:
    """C^-½ times the flattened anomalies, and times θ_c minus the mean. `is_global` is that of `correlated_leaves`."""
    target, std = (ravel_pytree(part)[0] for part in moments(climatology, anomalies))
    rows = divide(jnp.vstack([flatten_members(anomalies), target - ravel_pytree(means)[0]]), std)
    leaves = jax.tree.leaves(means)
    if linked := correlated_leaves(climatology, leaves, is_global):
        owners = np.repeat(np.arange(len(leaves)), [leaf.size for leaf in leaves])
        columns = np.flatnonzero(np.isin(owners, linked))
        white = solve_triangular(correlation_root(climatology, std.dtype), rows[:, columns].T, lower=True)
        rows = rows.at[:, columns].set(white.T)
    return rows[:-1], rows[-1]


def regress(
    climatology: Climatology, means: PyTree[Array], anomalies: PyTree[Array], is_global: Sequence[bool] | None = None
) -> tuple[PyTree, PyTree]:
    """RTC: the shift of the mean, and the new anomalies, from anomalies that are already inflated."""
    targets, stds = map(jax.tree.leaves, moments(climatology, anomalies))
    (means, structure), anomalies = jax.tree.flatten(means), jax.tree.leaves(anomalies)
    ratios = jax.tree.map(variance_over, anomalies, stds)
    shifts = jax.tree.map(lambda ratio, target, mean: ratio / (1 + ratio) * (target - mean), ratios, targets, means)
    moved = jax.tree.map(lambda x, ratio: x * jax.lax.rsqrt(1 + ratio), anomalies, ratios)
    if linked := correlated_leaves(climatology, means, is_global):
        target, std, *prior = ([part[index] for index in linked] for part in (targets, stds, means, anomalies))
        together = _transport(copy_with(climatology, mean=target, std=std), *prior)
        for index, shift, anomaly in zip(linked, *together, strict=True):
            shifts[index], moved[index] = shift, anomaly
    return structure.unflatten(shifts), structure.unflatten(moved)


def _transport(climatology: Climatology, means: PyTree[Array], anomalies: PyTree[Array]) -> tuple[PyTree, PyTree]:
    """The optimal transport of Eq. 22, in the span of the ensemble, so that B_θ may be singular.

    With B_θ = R Rᵀ, the target covariance is R K (R K)ᵀ, where K Kᵀ = (1 + Rᵀ C⁻¹ R)⁻¹. The anomalies R K U have
    it for every orthogonal U, and the U that moves the members least is the polar factor of Kᵀ Rᵀ R.

    Eq. 22 adds up the squared moves of all parameters, which presumes that they are of one size. If they are not,
    each move counts in the parameter's climatological standard deviation.
    """
    std = ravel_pytree(moments(climatology, anomalies)[1])[0]
    unit = jnp.where(std.max() > _COMPARABLE * std.min(), std, power_of_two(std.max()))
    flat = divide(flatten_members(anomalies), unit)
    members, values = flat.shape
    scale = math.sqrt(members - 1)
    basis = jnp.asarray(scipy.linalg.helmert(members).T, flat.dtype)
    if values < members - 1:
        basis = matmul(basis, jnp.linalg.qr(matmul(basis.T, flat))[0])
    white, innovation = whiten_climatology(climatology, means, anomalies)
    root, white = matmul(flat.T, basis) / scale, matmul(white.T, basis) / scale
    lower = jnp.linalg.cholesky(jnp.eye(basis.shape[1], dtype=flat.dtype) + matmul(white.T, white))
    shift = matmul(root, cho_solve((lower, True), matmul(white.T, innovation)))
    target = solve_triangular(lower, root.T, lower=True)
    moved = scale * matmul(matmul(basis, _polar(matmul(target, root)).T), target)
    unflatten = ravel_pytree(means)[1]
    return unflatten(unit * shift), jax.vmap(unflatten)(unit * moved)


@jax.custom_jvp
def _polar(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    left, _, right = jnp.linalg.svd(matrix)
    return matmul(left, right)


@_polar.defjvp
def _polar_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Unlike that of the singular vectors, it is finite where singular values repeat."""
    left, values, right = jnp.linalg.svd(primals[0])
    change = matmul(matmul(left.T, tangents[0]), right.T)
    sums = values + values[:, None]
    turn = (change - change.T) / jnp.where(sums > 0, sums, 1)
    return matmul(left, right), matmul(matmul(left, turn), right)
