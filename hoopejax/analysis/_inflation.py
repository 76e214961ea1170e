"""Keeping the spread up: inflation before the analysis and relaxation after it."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import Leaf, broadcast_setting, divide, in_range, spread
from ._ensemble import Ensemble

Members = Float[Array, "members *shape"]


class LocalStatistics(NamedTuple):
    """A point's tapered sums over its observations, before inflation. The first two are in error variances."""

    squared_innovation: Array
    forecast_variance: Array
    weight: Array


class Multiplicative(eqx.Module):
    """Fixed factors on the prior covariance of the state and of the parameters (Eqs. 29 and 30).

    Each is one number, an array of a field's shape, or a pytree with one of those per field.
    """

    state: PyTree[Leaf] = eqx.field(default=1.0, converter=in_range("The state's inflation", above=0))
    parameters: PyTree[Leaf] = eqx.field(default=1.0, converter=in_range("The parameters' inflation", above=0))


class Adaptive(eqx.Module):
    """Miyoshi's (2011) estimate of a factor on the prior covariance, for each field at each grid point.

    Args:
        state, parameters: The factors to start from, as in `Multiplicative`.
        prior_std: How far a factor is thought to move in one cycle.
        floor: The smallest factor. None sets no limit.
        parameter_floor: The smallest factor of the parameters, from the first analysis on. None leaves it to `floor`.
    """

    state: PyTree[Leaf] = eqx.field(default=1.0, converter=in_range("The state's inflation", above=0))
    parameters: PyTree[Leaf] = eqx.field(default=1.0, converter=in_range("The parameters' inflation", above=0))
    _: dataclasses.KW_ONLY
    prior_std: Leaf = eqx.field(default=0.04, converter=in_range("prior_std", least=0))
    floor: Leaf | None = eqx.field(default=1.0, converter=in_range("floor", above=0))
    parameter_floor: Leaf | None = eqx.field(default=None, converter=in_range("parameter_floor", above=0))


def next_factor(
    inflation: Adaptive, factor: Float[Array, "*shape"], local: LocalStatistics, *, parameter: bool = False
) -> Float[Array, "*shape"]:
    """The Gaussian update of a factor by what the innovations say of it, written to be safe with no observation."""
    squared, forecast, weight = local
    expected = jnp.where(weight > 0, factor * forecast + weight, 1)
    share = forecast / expected
    trust = jnp.asarray(inflation.prior_std, factor.dtype) ** 2 * weight * share / 2
    moved = factor + trust * (squared / expected - 1) / (1 + trust * share)
    floor = inflation.parameter_floor if parameter and inflation.parameter_floor is not None else inflation.floor
    return moved if floor is None else jnp.maximum(moved, jnp.asarray(floor, factor.dtype))


class Relaxation(eqx.Module):
    """A move of the analysis anomalies back toward the prior's: by none at 0, and all the way at 1."""

    state: PyTree[Leaf] = eqx.field(default=0.0, converter=in_range("The state's relaxation", least=0))
    parameters: PyTree[Leaf] = eqx.field(default=0.0, converter=in_range("The parameters' relaxation", least=0))
    keep_constraint: bool = eqx.field(default=False, static=True, kw_only=True, converter=bool)

    @abc.abstractmethod
    def relax(self, prior: Members, posterior: Members, share: Array) -> Members:
        """The relaxed anomalies."""


class RTPP(Relaxation):
    """Relaxation to prior perturbations (Zhang, Snyder and Sun 2004): (1 - α) Xᵃ + α Xᵇ."""

    def relax(self, prior: Members, posterior: Members, share: Array) -> Members:
        return posterior + share * (prior - posterior)


class RTPS(Relaxation):
    """Relaxation to prior spread (Whitaker and Hamill 2012): the spread becomes (1 - α) σᵃ + α σᵇ."""

    def relax(self, prior: Members, posterior: Members, share: Array) -> Members:
        before, after = spread(prior), spread(posterior)
        return posterior * (1 + divide(share * (before - after), jnp.where(after > 0, after, 1)))


def per_field(setting: Any, fields: Ensemble) -> Ensemble:
    """A setting that has a `state` and a `parameters` part, spread over one member of every field."""
    kind = type(setting).__name__
    parameters = fields.parameters
    if jax.tree.leaves(parameters):
        parameters = broadcast_setting(setting.parameters, parameters, f"{kind}'s parameters")
    return Ensemble(broadcast_setting(setting.state, fields.state, f"{kind}'s state"), parameters)


def starting_factors(inflation: Multiplicative | Adaptive, fields: Ensemble) -> Ensemble:
    """The factors with which an analysis inflates one member of every field."""
    factors = per_field(inflation, fields)
    if not isinstance(inflation, Adaptive) or (floor := inflation.parameter_floor) is None:
        return factors
    raised = jax.tree.map(lambda x: jnp.maximum(x, jnp.asarray(floor, x.dtype)), factors.parameters)
    return Ensemble(factors.state, raised)


def with_factors(inflation: Adaptive, factors: Ensemble) -> Adaptive:
    """The same adaptive inflation, at other factors."""
    parameters = inflation.parameters if factors.parameters is None else factors.parameters
    return eqx.tree_at(lambda old: (old.state, old.parameters), inflation, (factors.state, parameters))
