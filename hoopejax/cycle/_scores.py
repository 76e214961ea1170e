"""Scores against a truth, from whole arrays or summed cycle by cycle."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._arrays import is_traced, name_leaves, power_of_two, safe_sqrt
from .._errors import InputError
from ..analysis._ensemble import Ensemble

_ORDINARY = 1e10  # The errors of a truth between this size and its inverse have squares that float32 holds.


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
        known = name_leaves(getattr(fields, part), part)
        for name, values in name_leaves(getattr(truth, part), part).items():
            if name not in known:
                listed = ", ".join(known) or "no field"
                raise InputError(f"The truth has {name!r}, but the ensemble's {part} has {listed}.")
            if values.shape != (wanted := (cycles, *known[name].shape[1:])):
                raise InputError(f"The truth's {name} has shape {values.shape}, but {cycles} cycles need {wanted}.")
            found[start + list(known).index(name)] = values
        start += len(known)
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


def _in_own_unit(values: Array) -> tuple[Array, Array]:
    """The values over a power of two near the largest, so that they can be squared, and that power."""
    values = values.astype(jnp.result_type(values, float))
    unit = power_of_two(jnp.abs(values).max(initial=0))
    return values / unit, unit


def rmse(estimate: ArrayLike, truth: ArrayLike) -> Float[Array, ""]:
    """The root of the mean squared difference over all values."""
    errors, unit = _in_own_unit(jnp.subtract(*_pair(estimate, truth)))
    return unit * jnp.sqrt(jnp.mean(errors**2))


def correlation(estimate: ArrayLike, truth: ArrayLike) -> Float[Array, ""]:
    """Pearson's correlation over all values."""
    first, second = (_in_own_unit(x - x.mean())[0] for x in _pair(estimate, truth))
    return jnp.mean(first * second) / jnp.sqrt(jnp.mean(first**2) * jnp.mean(second**2))


def is_ordinary(truth: Float[ArrayLike, "cycles *shape"]) -> bool:
    """Whether a field's truth is known to be of a size that can be squared in its own units."""
    return not is_traced(truth) and bool(1 / _ORDINARY < np.abs(np.asarray(truth)[[0, -1]]).max(initial=0) < _ORDINARY)


class Tally(eqx.Module):
    """Running means at each point of one field. Unlike sums, they keep their digits in float32."""

    origin: Float[Array, ""]
    """A value near the truth. Moments are taken about it."""
    moments: Float[Array, "6 *shape"]
    """Of the error, the truth, their squares, their product, and the ensemble variance."""
    spatial_rms: Float[Array, ""]
    cycles: Int[Array, ""]
    unit: Float[Array, ""] | None = None
    """The power of two in which the moments are kept. None is the field's own unit."""

    @staticmethod
    def empty(truth: Float[Array, "cycles *shape"], members: Float[Array, "members *shape"] | None) -> "Tally":
        """No cycle yet. With `members`, the tally gets a unit of their size and the truth's."""
        moments, unit = jnp.zeros((6, *truth.shape[1:]), truth.dtype), None
        if members is not None:
            unit = power_of_two(*(jnp.abs(x).max(initial=0) for x in (truth[0], truth[-1], members)))
        return Tally(truth[0].mean(), moments, jnp.zeros((), truth.dtype), jnp.zeros((), jnp.int32), unit)

    def add(self, mean: Array, variance: Array, its_unit: ArrayLike, truth: Array, counted: Array) -> "Tally":
        """With one more cycle, if it is `counted`. The ensemble's variance is in `its_unit` squared."""
        unit = 1 if self.unit is None else self.unit
        error, truth, ratio = (mean - truth) / unit, (truth - self.origin) / unit, its_unit / unit
        moments = jnp.stack([error, truth, error**2, truth**2, error * truth, variance * ratio * ratio])
        share = 1 / (self.cycles + 1).astype(truth.dtype)

        def blend(old: Array, new: Array) -> Array:
            return jnp.where(counted, old + share * (new - old), old)

        spatial_rms = blend(self.spatial_rms, safe_sqrt(jnp.mean(error**2)))
        return Tally(self.origin, blend(self.moments, moments), spatial_rms, self.cycles + counted, self.unit)

    def score(self) -> Score:
        """The scores so far; NaN while no cycle is counted."""
        error, truth, squared, truth_squared, product, variance = self.moments.reshape(6, -1).mean(1)
        truth_variance, covariance = truth_squared - truth**2, product - error * truth
        estimate_variance = truth_variance + 2 * covariance + squared - error**2
        scale = safe_sqrt(truth_variance) * safe_sqrt(estimate_variance)
        linked = jnp.where(scale > 0, (truth_variance + covariance) / jnp.where(scale > 0, scale, 1), jnp.nan)
        spread, constant = safe_sqrt(variance), safe_sqrt(truth_variance)
        unit = 1 if self.unit is None else self.unit
        root, *others = (unit * x for x in (safe_sqrt(squared), self.spatial_rms, error, spread, constant))
        return Score(*(jnp.where(self.cycles > 0, value, jnp.nan) for value in (root, linked, *others)))
