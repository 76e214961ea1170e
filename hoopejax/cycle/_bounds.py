"""A filter's analysis within a model's bounds, made on the free values that a transform gives.

The filter moves a state's free values z, such as logarithms, by a linear regression on the forecast y of the
observations. But y is far from linear in z, so one such step overshoots: exp(z) can end at twenty times what was
observed. The same prior is therefore analysed several times, each time with y linearised about the last analysis
z + δ, as in Gauss and Newton's method:

    y ← y(z + δ) - J δ,    where J is the derivative of y at the members' mean of z + δ.

If y is linear in z, as when a logarithm is observed, every pass gives the same.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import field_names, is_traced, to_floating
from .._errors import log
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble
from ..analysis._method import Forecast
from ..analysis._result import Analysis
from ..analysis._update import Earlier
from ..models import _bounds as bounds
from ..models._closure import StateDependent
from ..models._model import Model, grid_of, wrappers_of
from ..observations._observations import Observations

_PASSES = 10
_LONGEST_MOVE = 2.0  # Of a mean free value in one pass. Free values have no units.

Outcome = tuple[Analysis, Ensemble | None]
AnyClimatology = TypeVar("AnyClimatology", Climatology, Climatology | None)


def analyse_within_bounds(
    model: Model, update: Callable[..., Outcome], row: Observations, forecast: Forecast, damping: Array | None
) -> Outcome:
    """The analysis and a smoother's revised ones, in the fields' own units and within their bounds.

    `update` takes the free values of the fields, their forecast of the observations, and the earlier analyses.
    """
    prior, recent = forecast.fields, forecast.earlier
    free = Ensemble(bounds.free_fields(model, prior.state), prior.parameters)
    free_recent = recent and Ensemble(bounds.free_fields(model, recent.state), recent.parameters)
    earlier = None if free_recent is None or damping is None else Earlier(free_recent, damping)

    def analyse(predicted: Array) -> Outcome:
        return update(free, predicted, earlier)

    if bounds.has_transformed_state(model, prior.state):
        analysis, revised = _iterate(model, analyse, row, prior.state, free.state, forecast.predicted)
    else:
        analysis, revised = analyse(forecast.predicted)
    if bounds.has_bounded_state(model):
        fields = bounds.move_fields(model, prior.state, free.state, analysis.ensemble.state)
        increments = Ensemble(jax.tree.map(jnp.subtract, fields, prior.state), analysis.increments.parameters)
        ensemble = Ensemble(fields, analysis.ensemble.parameters)
        analysis = dataclasses.replace(analysis, ensemble=ensemble, increments=increments)
        if recent and free_recent and revised:
            moved = bounds.move_fields(model, recent.state, free_recent.state, revised.state)
            revised = Ensemble(moved, revised.parameters)
    return analysis, revised and _limit_estimate(model, revised)


def _iterate(
    model: Model,
    analyse: Callable[[Array], Outcome],
    row: Observations,
    fields: PyTree,
    free: PyTree,
    predicted: Float[Array, "members observations"],
) -> Outcome:
    """What `analyse` makes of the forecast of the observations in the last pass. `free` belongs to the `fields`."""
    transformed = bounds.transformed_values(model, free)

    def predict(member: PyTree) -> Array:
        return row.predict(member, grid_of(model))

    def predict_free(member: PyTree) -> Array:
        return predict(bounds.bounded_fields(model, member))

    def linearise(change: PyTree) -> Array:
        moved = jax.tree.map(jnp.add, free, change)
        middle = jax.tree.map(lambda x: x.mean(0), moved)
        linear = jax.vmap(lambda step: jax.jvp(predict_free, (middle,), (step,))[1])
        after, before = (jax.vmap(predict)(x) for x in (bounds.move_fields(model, fields, free, moved), fields))
        # The difference is taken at the analysis time, and added to forecasts that may be for an earlier one.
        correction = (after - before - linear(change)).astype(predicted.dtype)
        return predicted + jnp.where(jnp.isfinite(correction).all(0), correction, 0)

    def approach(change: Array, last: Array, pace: Array, wanted: Array, chosen: Array) -> tuple[Array, ...]:
        step = jnp.where(chosen, wanted, 0) - change
        mean = step.mean(0)
        # A mean that swings back and forth takes shorter steps.
        pace = jnp.where(mean * last < -(last**2) / 2, pace / 2, pace)
        move = pace * jnp.clip(mean, -_LONGEST_MOVE, _LONGEST_MOVE)
        return change + pace * (step - mean) + move, mean, pace

    def one_pass(carry: tuple, _: None) -> tuple[tuple, None]:
        outcome = analyse(linearise(carry[0][0]))
        parts = jax.tree.map(approach, *carry[0], outcome[0].increments.state, transformed)
        return (jax.tree.transpose(jax.tree.structure(free), jax.tree.structure((0, 0, 0)), parts), outcome), None

    zeros = jax.tree.map(jnp.zeros_like, free)
    search = (zeros, jax.tree.map(lambda x: x[0], zeros), jax.tree.map(lambda x: x[0] + 1, zeros))
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(analyse, predicted))
    return jax.lax.scan(one_pass, (search, empty), length=_PASSES)[0][1]


def transforms_of(model: Model) -> list[bounds.Bounded]:
    """The wrappers for which the ensemble holds free values in place of the parameters that the model receives."""
    return [each for each in wrappers_of(model) if isinstance(each, bounds.Bounded) and each.by == "transform"]


def in_free_values(model: Model, climatology: AnyClimatology) -> AnyClimatology:
    """The climatology of the values that the ensemble holds, if it was given for those that the model receives.

    One that varies in time must wait until its row is picked.
    """
    if climatology is not None and climatology.physical and not climatology.varies:
        for wrapper in reversed(transforms_of(model)):
            climatology = wrapper.free(climatology)
    return climatology


def warn_of_mixed_spaces(model: Model, climatology: Climatology, parameters: PyTree) -> None:
    """Tell the user if a climatology of free values fits the bounded parameters better than the free ones."""
    if not (transforms := transforms_of(model)) or climatology.physical or climatology.varies:
        return
    free = bounded = to_floating(parameters)
    for wrapper in transforms:
        bounded = wrapper.bounded(bounded)
    parts = [jax.tree.leaves(part) for part in (free, bounded, *moments(climatology, free))]
    if is_traced(parts):
        return
    for name, *members, mean, std in zip(field_names(free, "the parameter"), *jax.device_get(parts), strict=True):
        as_free, as_bounded = (np.mean(np.abs(x.mean(0) - mean) / np.hypot(x.std(0), std)) for x in members)
        if as_free > max(0.5, 2 * as_bounded):
            log.warning(
                f"The climatology of {name} is taken to be of the transform's free values, but it looks like one of "
                "the parameter itself. If so, make it with Climatology(mean, std, physical=True)."
            )


def _limit_estimate(model: Model, estimate: Ensemble) -> Ensemble:
    """Fields and whole parameters, with any leading axes, clipped to the model's bounds."""
    parameters = estimate.parameters
    for wrapper in reversed(wrappers_of(model)):
        if isinstance(wrapper, StateDependent):  # Bounds outside it hold only the remainder.
            break
        if isinstance(wrapper, bounds.Bounded) and jax.tree.leaves(parameters):
            parameters = jax.tree.map(jnp.asarray, parameters)
            parameters = bounds.map_with_bounds(bounds.limit, parameters, wrapper.lower, wrapper.upper)
    return Ensemble(bounds.limit_fields(model, estimate.state), parameters)
