"""The free runs that an experiment file asks for: a twin's nature run, and those of the offline step."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..calibration._calibrate import Calibration, calibrate
from ..calibration._runs import autocorrelation, climate_runs, window_variance
from ..cycle._experiment import Experiment
from ..cycle._forecast import forecast, prepare_members
from ..cycle._scores import Truth
from ..models._clock import Clock, check_period
from ..models._model import Model, steps_in
from ..observations._observations import Observations
from ._code import UserCode
from ._schema import CalibrationSection

_STATISTICS = {"mean": jnp.nanmean, "std": jnp.nanstd}


def free_run(
    model: Model,
    state: PyTree,
    parameters_at: Callable[[Array], PyTree],
    observations: Observations,
    lead_in: int,
    key: PRNGKeyArray,
) -> tuple[PyTree, Truth, Float[Array, "cycles observations"]]:
    """One member's state after the lead-in, its course from there, and what the network would have observed.

    Parameters are held through each cycle at their value at its end. If the run blows up, all values are NaN.
    The key is for the observations' errors and the model's noise.
    """
    steps = steps_in(model, observations.interval, "observations' interval")
    interval, clock = steps * model.step_size, Clock.start(model, 0.0, key)

    def cycle(carry: tuple[PyTree, PyTree], index: Array) -> tuple[tuple[PyTree, PyTree], tuple[Truth, Array]]:
        parameters = parameters_at((index + 1) * interval)
        lone = jax.tree.map(lambda x: x[None], Ensemble(carry[0], parameters))
        outcome = forecast(model, lone, observations[jnp.maximum(index, 0)], clock.later(model, index, steps), steps)
        state, fields, predicted = jax.tree.map(lambda x: x[0], outcome)
        start = jax.tree.map(functools.partial(jax.lax.select, index < 0), state, carry[1])
        return (state, start), (Truth(fields.state, parameters), predicted)

    (_, start), (course, exact) = jax.lax.scan(cycle, (state, state), jnp.arange(-lead_in, len(observations)))
    exact, absent = exact[lead_in:], jnp.isnan(observations.values)
    noisy = exact + observations.draw_errors(key, exact)
    sound = jnp.all(jnp.isfinite(exact) | absent)
    return start, course[lead_in:], jnp.where(absent | ~sound, jnp.nan, noisy)


def check_forcing(model: Model, observations: Observations, lead_in: int = 0) -> None:
    """Refuse a run over these observations, from so many cycles before time 0, that would leave the forcing."""
    steps = steps_in(model, observations.interval, "observations' interval")
    check_period(model, Clock.start(model, 0.0), (lead_in + len(observations)) * steps, -lead_in, steps)


def _lead_in_of_calibration(model: Model, observations: Observations, section: CalibrationSection) -> int:
    """The file's own, or as much of the usual one as the forcing covers."""
    for lead_in in () if section.chosen("lead_in") else range(section.lead_in, -1, -1):
        with contextlib.suppress(InputError):
            check_forcing(model, observations, lead_in)
            return lead_in
    check_forcing(model, observations, section.lead_in)
    return section.lead_in


def _first_state(model: Model, members: Ensemble) -> PyTree:
    """The first member's state, in the types in which a run carries it."""
    return jax.tree.map(lambda x: x[0], prepare_members(model, jax.tree.map(lambda x: x[:1], members)).state)


def _spread(values: Mapping[str, Any], like: Mapping[str, Any], key: str) -> dict[str, Array]:
    """Each value in the shape of the field of its name, if there is one."""
    spread = {}
    for name, value in values.items():
        shape = jnp.shape(like.get(name, value))
        if jnp.shape(value) not in ((), shape):
            raise InputError(f"{key}.{name} has shape {jnp.shape(value)}, but must be one number or {shape}.")
        spread[name] = jnp.broadcast_to(jnp.asarray(value, float), shape)
    return spread


def make_twin(
    model: Model,
    start: Ensemble,
    true_parameters: Mapping[str, Any],
    network: Observations,
    lead_in: int,
    key: PRNGKeyArray,
) -> tuple[PyTree, Truth, Observations]:
    """The true state at time 0, the truth, and observations of it wherever `network` has a value.

    Args:
        start: One member's state, with its axis of members, and the parameters' means, without.
        true_parameters: Values, or functions of time, in place of those means or of the model's constants.
    """
    estimated = start.parameters or {}

    def parameters_at(time: Array) -> PyTree:
        given = {name: x(time) if callable(x) else x for name, x in true_parameters.items()}
        return _spread(estimated | given, estimated, "twin.parameters") or None

    check_forcing(model, network, lead_in)
    state = _first_state(model, Ensemble(start.state, jax.tree.map(lambda x: x[None], start.parameters)))
    state, course, values = eqx.filter_jit(free_run)(model, state, parameters_at, network, lead_in, key)
    if np.isnan(values).all():
        raise InputError("The twin's own run is not finite. Check its parameters, or shorten the step.")
    truth = Truth(course.state, {name: course.parameters[name] for name in estimated} or None)
    return state, truth, eqx.tree_at(lambda observations: observations.values, network, values)


def calibrate_on_observations(
    section: CalibrationSection,
    code: UserCode,
    experiment: Experiment,
    key: PRNGKeyArray,
    *,
    window: int | None = None,
    **options: Any,
) -> Calibration:
    """The constant parameters under which the model, seen by the same network, has the observed climate."""
    functions = [_STATISTICS.get(name) or code.function(name, "calibration.statistics") for name in section.statistics]
    functions += [functools.partial(autocorrelation, lags=section.lags)] if section.lags else []
    if not functions:
        raise InputError("calibration needs some statistics or lags.")
    model, observations = experiment.model, experiment.observations
    state, like = _first_state(model, experiment.ensemble), jax.tree.map(lambda x: x[0], experiment.ensemble.parameters)
    lead_in = _lead_in_of_calibration(model, observations, section)
    labels = np.asarray(observations.network.variable)  # pyright: ignore[reportOptionalMemberAccess]
    kinds = [np.flatnonzero(labels == kind) for kind in np.unique(labels)]
    runs_key, noise_key, window_key, chain_key = jax.random.split(key, 4)

    def statistic(series: Array) -> Array:
        return jnp.concatenate([jnp.ravel(function(series)) for function in functions])

    def by_kind(function: Callable[[Array], Array], values: Any) -> Array:
        return jnp.concatenate([function(values[:, columns]) for columns in kinds])

    def climate(parameters: PyTree, _: PRNGKeyArray) -> Array:
        fixed = _spread(parameters, like, "calibration.lower")
        run = free_run(model, state, lambda _: fixed, observations, lead_in, noise_key)
        return jnp.where(jnp.isnan(run[2]).all(), jnp.nan, by_kind(statistic, run[2]))

    scatter = functools.partial(window_variance, statistic, key=window_key, window=window or section.window)
    observed, variance = jax.jit(lambda x: (by_kind(statistic, x), by_kind(scatter, x)))(observations.values)
    if not (np.isfinite(observed).all() and (np.asarray(variance) > 0).all()):
        raise InputError(
            "calibration: a statistic of the observations is not finite, or is the same in every window. "
            "Choose other statistics, or a longer window."
        )
    runs = climate_runs(climate, section.lower, section.upper, runs_key, runs=section.runs)
    return calibrate(runs, observed, variance, chain_key, **options)
