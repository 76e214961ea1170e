"""Scores against a truth, from whole arrays or summed cycle by cycle."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import field_names, safe_sqrt
from .._errors import InputError
from ..analysis._ensemble import Ensemble


class Truth(eqx.Module):
    """The true fields and parameters at each observation time, time first.

    Either may be None, and a dict may leave fields out. Those are not scored.
    """

    state: PyTree = None
    parameters: PyTree = None

    def __getitem__(self, cycles: int | slice) -> "Truth":
        """The truth at one cycle, or over a slice of them."""
        return jax.tree.map(lambda field: field[cycles], self)


def true_fields(truth: Truth | None, fields: Ensemble, cycles: int) -> dict[int, Array]:
    """The truth's arrays, in their order, by the index of the field that each scores."""
    if truth is None:
        return {}
    if not isinstance(truth, Truth):
        raise InputError(f"truth must be a Truth(state, parameters), not {type(truth).__name__}.")
    found, start = {}, 0
    for part in ("state", "parameters"):
        names, shapes = field_names(getattr(fields, part), part), jax.tree.leaves(getattr(fields, part))
        true = getattr(truth, part)
        for name, values in zip(field_names(true, part), jax.tree.leaves(true), strict=True):
            if name not in names:
                raise InputError(
                    f"The truth has {name!r}, but the ensemble's {part} has {', '.join(names) or 'no field'}."
                )
            if values.shape != (wanted := (cycles, *shapes[names.index(name)].shape[1:])):
                raise InputError(f"The truth's {name} has shape {values.shape}, but {cycles} cycles need {wanted}.")
            found[start + names.index(name)] = values
        start += len(names)
    return found


class Score(eqx.Module):
    """The skill of one field's analysis mean, over all its points and the cycles after the spin-up.

    Attributes:
        rmse: The root of the mean squared error, as in the paper.
        correlation: The correlation with the truth.
        mean_rmse: The time mean of the spatial RMS error, as in DAPPER.
        bias: The mean error.
        spread: The root of the mean ensemble variance. In a well-tuned filter it is near `rmse`.
        constant_rmse: The RMSE of the best constant, the truth's own mean. Skill means beating it.
    """

    rmse: Float[Array, "..."]
    correlation: Float[Array, "..."]
    mean_rmse: Float[Array, "..."]
    bias: Float[Array, "..."]
    spread: Float[Array, "..."]
    constant_rmse: Float[Array, "..."]


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    estimate, truth = jnp.asarray(estimate), jnp.asarray(truth)
    if estimate.ndim and truth.ndim and estimate.shape != truth.shape:
        raise InputError(f"The estimate has shape {estimate.shape}, but the truth has {truth.shape}.")
    return estimate, truth


def rmse(estimate: ArrayLike, truth: ArrayLike) -> Float[Array, ""]:
    """The root of the mean squared difference over all values."""
    return jnp.sqrt(jnp.mean(jnp.subtract(*_pair(estimate, truth)) ** 2))


def correlation(estimate: ArrayLike, truth: ArrayLike) -> Float[Array, ""]:
    """Pearson's correlation over all values."""
    first, second = (x - x.mean() for x in _pair(estimate, truth))
    return jnp.mean(first * second) / jnp.sqrt(jnp.mean(first**2) * jnp.mean(second**2))


class Tally(eqx.Module):
    """Running means at each point of one field. Unlike sums, they keep their digits in float32."""

    origin: Float[Array, ""]
    """A value near the truth. Moments are taken about it."""
    moments: Float[Array, "6 *shape"]
    """Of the error, the truth, their squares, their product, and the ensemble variance."""
    spatial_rms: Float[Array, ""]
    cycles: Int[Array, ""]

    @staticmethod
    def empty(truth: Float[Array, "*shape"]) -> "Tally":
        """No cycle yet."""
        moments = jnp.zeros((6, *truth.shape), truth.dtype)
        return Tally(truth.mean(), moments, jnp.zeros((), truth.dtype), jnp.zeros((), jnp.int32))

    def add(self, mean: Array, variance: Array, truth: Array, counted: Bool[Array, ""]) -> "Tally":
        """With one more cycle, if it is `counted`."""
        error, truth = mean - truth, truth - self.origin
        moments = jnp.stack([error, truth, error**2, truth**2, error * truth, variance])
        share = 1 / (self.cycles + 1).astype(truth.dtype)

        def blend(old: Array, new: Array) -> Array:
            return jnp.where(counted, old + share * (new - old), old)

        spatial_rms = blend(self.spatial_rms, safe_sqrt(jnp.mean(error**2)))
        return Tally(self.origin, blend(self.moments, moments), spatial_rms, self.cycles + counted)

    def score(self) -> Score:
        """The scores so far; NaN while no cycle is counted."""
        error, truth, squared, truth_squared, product, variance = self.moments.reshape(6, -1).mean(1)
        truth_variance, covariance = truth_squared - truth**2, product - error * truth
        estimate_variance = truth_variance + 2 * covariance + squared - error**2
        scale = safe_sqrt(truth_variance * estimate_variance)
        linked = jnp.where(scale > 0, (truth_variance + covariance) / jnp.where(scale > 0, scale, 1), jnp.nan)
        spread, constant = safe_sqrt(variance), safe_sqrt(truth_variance)
        values = (safe_sqrt(squared), linked, self.spatial_rms, error, spread, constant)
        return Score(*(jnp.where(self.cycles > 0, value, jnp.nan) for value in values))
