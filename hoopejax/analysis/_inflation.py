"""Keeping the spread up: inflation before the analysis and relaxation after it."""

import abc
import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import Leaf, broadcast_setting, copy_with, divide, in_range, spread
from .._errors import InputError
from ._drift import MEMORY_ROWS, Members, take_back_drift
from ._ensemble import Ensemble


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
    """Inflation that is estimated from the observations, for each field at each grid point.

    The state's factors are Miyoshi's (2011) estimate. That compares the innovations with the state's spread, and
    cannot see a parameter's. So parameters have a rule of their own, which keeps their spread true to their error.

    Args:
        state, parameters: The factors to start from, as in `Multiplicative`.
        parameter_rule: With "drift", each parameter value discounts chance correlations, and learns how fast it drifts
            from the moves of its own mean. It is inflated, and drawn to a climatology, by as much as that drift calls
            for. "miyoshi" treats parameters as the state, as Sawada and Duc do. "fixed" keeps their factors.
        prior_std: How far a factor of Miyoshi's is thought to move in one cycle.
        floor: The smallest such factor. None sets no limit.
        parameter_floor: The same for the parameters alone, from the first analysis on. It implies Miyoshi's rule.
        memory: What the rule "drift" has learned, as an analysis returns it. None starts afresh.
    """

    state: PyTree[Leaf] = eqx.field(default=1.0, converter=in_range("The state's inflation", above=0))
    parameters: PyTree[Leaf] = eqx.field(default=1.0, converter=in_range("The parameters' inflation", above=0))
    _: dataclasses.KW_ONLY
    parameter_rule: Literal["drift", "miyoshi", "fixed"] = eqx.field(default="drift", static=True)
    prior_std: Leaf = eqx.field(default=0.04, converter=in_range("prior_std", least=0))
    floor: Leaf | None = eqx.field(default=1.0, converter=in_range("floor", above=0))
    parameter_floor: Leaf | None = eqx.field(default=None, converter=in_range("parameter_floor", above=0))
    memory: PyTree[Leaf] = eqx.field(default=None, repr=False)
    _climatology_learns: bool = eqx.field(default=False, static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.parameter_rule not in ("drift", "miyoshi", "fixed"):
            raise InputError(f"parameter_rule must be 'drift', 'miyoshi' or 'fixed', not {self.parameter_rule!r}.")
        if self.parameter_floor is not None and self.parameter_rule == "drift":
            self.parameter_rule = "miyoshi"


class Factors(Ensemble):
    """The adaptive factors of every value, with the memory of the parameters' rule."""

    memory: PyTree = None


def follows_drift(inflation: Multiplicative | Adaptive | None, fields: Ensemble) -> bool:
    """Whether there are parameters that take the rule "drift"."""
    is_chosen = isinstance(inflation, Adaptive) and inflation.parameter_rule == "drift"
    return is_chosen and bool(jax.tree.leaves(fields.parameters))


def memory_of(inflation: Adaptive, fields: Ensemble) -> PyTree[Array]:
    """The memory of the rule "drift" for each parameter."""
    fresh = jax.tree.map(lambda x: jnp.zeros((MEMORY_ROWS + len(x), *x.shape[1:]), x.dtype), fields.parameters)
    if inflation.memory is None:
        return fresh
    if jax.tree.map(jnp.shape, inflation.memory) != jax.tree.map(jnp.shape, fresh):
        raise InputError("The inflation's memory is of other parameters or members than these. Start from Adaptive().")
    return jax.tree.map(lambda given, like: jnp.asarray(given, like.dtype), inflation.memory, fresh)


def without_coming_drift(parameters: PyTree, factors: Ensemble | None) -> PyTree:
    """An analysis' parameters as they estimate its own time, without what the rule has added for the next forecast."""
    memory = getattr(factors, "memory", None)
    return parameters if memory is None else jax.tree.map(take_back_drift, parameters, memory)


def with_miyoshis_rule(inflation: Multiplicative | Adaptive) -> Multiplicative | Adaptive:
    """The same inflation with Miyoshi's rule in place of "drift", where nothing can keep that rule's memory."""
    is_drift = isinstance(inflation, Adaptive) and inflation.parameter_rule == "drift"
    return copy_with(inflation, parameter_rule="miyoshi", memory=None) if is_drift else inflation


def continue_factors(fresh: Ensemble, given: Ensemble) -> Ensemble:
    """A checkpoint's factors for a method that would start with `fresh` ones. A memory is kept only if it fits."""
    shapes = [jax.tree.map(jnp.shape, getattr(factors, "memory", None)) for factors in (fresh, given)]
    return given if shapes[0] == shapes[1] else copy_with(fresh, state=given.state, parameters=given.parameters)


def next_factor(
    inflation: Adaptive, factor: Float[Array, "*shape"], local: LocalStatistics, *, parameter: bool = False
) -> Float[Array, "*shape"]:
    """The Gaussian update of a factor by what the innovations say of it, written to be safe with no observation."""
    if parameter and inflation.parameter_rule == "fixed":
        return factor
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
    return copy_with(inflation, state=factors.state, parameters=parameters, memory=getattr(factors, "memory", None))
