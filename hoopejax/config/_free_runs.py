"""The free runs that an experiment file asks for: a twin's nature run, and those of the offline step."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

import hoopejax as hj

from .._errors import InputError, argument
from ..calibration._runs import in_one_batch
from ..cycle._problem import forecast_cycle, prepare_members
from ..models._clock import Clock, check_period
from ..models._model import steps_in
from ..storage._checkpoint import read_arrays, write_checkpoint
from ._code import UserCode
from ._fields import FirstMembers
from ._schema import CalibrationSection, Specification

_STATISTICS = {"mean": jnp.nanmean, "std": jnp.nanstd}


def _free_run(
    model: hj.Model,
    state: PyTree,
    parameters_at: Callable[[Array], PyTree],
    observations: hj.Observations,
    lead_in: int,
    key: PRNGKeyArray,
) -> tuple[PyTree, hj.Truth, Float[Array, "cycles observations"]]:
    """One member's state after the lead-in, its course from there, and what the network would have observed.

    Parameters are held through each cycle at their value at its end. If the run blows up, all values are NaN.
    The key is for the observations' errors and the model's noise.
    """
    steps = steps_in(model, observations.interval, "observations' interval")
    interval, clock = steps * model.step_size, Clock.start(model, 0.0, key)

    def cycle(carry: tuple[PyTree, PyTree], index: Array) -> tuple[tuple[PyTree, PyTree], tuple[hj.Truth, Array]]:
        parameters = parameters_at((index + 1) * interval)
        lone = jax.tree.map(lambda x: x[None], hj.Ensemble(carry[0], parameters))
        row = observations[jnp.maximum(index, 0)]
        outcome = forecast_cycle(model, lone, row, clock.later(model, index, steps), steps)
        state, fields, predicted = jax.tree.map(lambda x: x[0], outcome)
        start = jax.tree.map(functools.partial(jax.lax.select, index < 0), state, carry[1])
        return (state, start), (hj.Truth(fields.state, parameters), predicted)

    (_, start), (course, exact) = jax.lax.scan(cycle, (state, state), jnp.arange(-lead_in, len(observations)))
    exact, absent = exact[lead_in:], jnp.isnan(observations.values)
    noisy = exact + observations.draw_errors(key, exact)
    sound = jnp.all(jnp.isfinite(exact) | absent)
    return start, course[lead_in:], jnp.where(absent | ~sound, jnp.nan, noisy)


def check_forcing(model: hj.Model, observations: hj.Observations, lead_in: int = 0) -> None:
    """Refuse a run over these observations, from so many cycles before time 0, that would leave the forcing."""
    steps = steps_in(model, observations.interval, "observations' interval")
    check_period(model, Clock.start(model, 0.0), (lead_in + len(observations)) * steps, -lead_in, steps)


def _lead_in_of_calibration(model: hj.Model, observations: hj.Observations, section: CalibrationSection) -> int:
    """The file's own, or as much of the usual one as the forcing covers."""
    for lead_in in () if section.chosen("lead_in") else range(section.lead_in, -1, -1):
        with contextlib.suppress(InputError):
            check_forcing(model, observations, lead_in)
            return lead_in
    check_forcing(model, observations, section.lead_in)
    return section.lead_in


def _first_state(model: hj.Model, members: hj.Ensemble) -> PyTree:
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
    model: hj.Model,
    first: FirstMembers,
    network: hj.Observations,
    drifting: Mapping[str, Array],
    start_key: PRNGKeyArray,
    key: PRNGKeyArray,
) -> tuple[dict[str, Array], hj.Truth, hj.Observations]:
    """The true fields at time 0, the truth of [twin], and observations of it wherever `network` has a value.

    `drifting` has each cycle's values of the parameters that follow their own law. Those of [twin] overrule them.
    """
    settings, means = first.settings, first.mean.parameters or {}
    assert settings.twin is not None
    true = {
        name: first.code.function(value, f"twin.parameters.{name}") if isinstance(value, str) else value
        for name, value in settings.twin.parameters.items()
    }

    def parameters_at(time: Array) -> PyTree:
        given = {name: value(time) if callable(value) else value for name, value in true.items()}
        cycle = jnp.maximum(jnp.round(time / settings.observations.interval).astype(int) - 1, 0)
        drifted = {name: course[cycle] for name, course in drifting.items()}
        return _spread(means | drifted | given, means, "twin.parameters") or None

    def run(states: PyTree, lead_in: int) -> tuple[dict[str, Array], hj.Truth, Array]:
        check_forcing(model, network, lead_in)
        state = _first_state(model, hj.Ensemble(states, jax.tree.map(lambda x: x[None], first.mean.parameters)))
        state, course, values = eqx.filter_jit(_free_run)(model, state, parameters_at, network, lead_in, key)
        if np.isnan(values).all():
            raise InputError("The twin's own run is not finite. Check its parameters, or shorten the step.")
        fields = model.fields(state) if settings.model.make_state else state
        return {name: fields[name] for name in settings.state}, course, values

    fields, course, values = run(first.draw(start_key, 1).state, settings.twin.lead_in)
    if settings.twin.lead_in and not first.are_the_state:  # At time 0 the truth carries what a member does.
        fields, course, values = run(first.make_states(jax.tree.map(lambda x: x[None], fields), start_key), 0)
    for name, field in settings.parameters.items():
        series = np.asarray(course.parameters[name])
        if ((series < field.lower.astype(series.dtype)) | (series > field.upper.astype(series.dtype))).any():
            raise InputError(f"twin.parameters.{name} leaves the bounds of parameters.{name}. Widen them.")
    truth = hj.Truth(course.state, {name: course.parameters[name] for name in means} or None)
    return fields, truth, eqx.tree_at(lambda observations: observations.values, network, values)


def _calibration_section(settings: Specification) -> CalibrationSection:
    if not settings.parameters:
        raise InputError("there are no [parameters] to calibrate.")
    if (section := settings.calibration) is None:
        advice = "" if settings.climatology else f" Or give a [climatology], or use {argument('method', 'nohoope')}."
        raise InputError(f"the offline step needs a section [calibration].{advice}")
    for name, field in settings.parameters.items():
        if np.min(section.lower[name]) < field.lower.min() or np.max(section.upper[name]) > field.upper.max():
            raise InputError(f"The box of [calibration] leaves the bounds of parameters.{name}. Narrow it.")
    return section


def calibrate_on_observations(
    settings: Specification, code: UserCode, experiment: hj.Experiment, key: PRNGKeyArray, **options: Any
) -> hj.Calibration:
    """The constant parameters under which the model, seen by the same network, has the observed climate."""
    section = _calibration_section(settings)
    window = options.pop("window", section.window)
    functions = [_STATISTICS.get(name) or code.function(name, "calibration.statistics") for name in section.statistics]
    functions += [functools.partial(hj.autocorrelation, lags=section.lags)] if section.lags else []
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
        run = _free_run(model, state, lambda _: fixed, observations, lead_in, noise_key)
        return jnp.where(jnp.isnan(run[2]).all(), jnp.nan, by_kind(statistic, run[2]))

    scatter = functools.partial(hj.window_variance, statistic, key=window_key, window=window)
    observed, variance = jax.jit(lambda x: (by_kind(statistic, x), by_kind(scatter, x)))(observations.values)
    if not (np.isfinite(observed).all() and (np.asarray(variance) > 0).all()):
        raise InputError(
            "calibration: a statistic of the observations is not finite, or is the same in every window. "
            "Choose other statistics, or a longer window."
        )
    options = section.chosen("runs", "sampler", "iterations") | options
    return fit_climate(climate, (section.lower, section.upper), observed, variance, (runs_key, chain_key), **options)


def fit_climate(
    climate: Callable[[PyTree, PRNGKeyArray], Array],
    box: tuple[PyTree, PyTree],
    observed: Array,
    variance: Array,
    keys: tuple[PRNGKeyArray, PRNGKeyArray],
    *,
    runs: int = 100,
    checkpoint: Path | None = None,
    **options: Any,
) -> hj.Calibration:
    """The offline step by any sampler, from the function that runs the model. The keys are the runs' and the sampler's.

    With `sampler="esmda"`, the `checkpoint` keeps the statistics of each finished batch, from which it continues.
    """
    is_smoother = options.get("sampler") == "esmda"
    if (idle := "samples" if is_smoother else "iterations") in options:
        whose = "the MCMC samplers" if is_smoother else argument("sampler", "esmda")
        raise InputError(f"{argument(idle)} applies only to {whose}. Leave it out.")
    if not is_smoother:
        return hj.calibrate(hj.climate_runs(climate, *box, keys[0], runs=runs), observed, variance, keys[1], **options)
    del options["sampler"]
    smoother, run_all = hj.ESMDA(*box, observed, variance, keys[1], runs=runs, **options), in_one_batch(climate)
    batches = read_arrays(checkpoint)[0] if checkpoint is not None and checkpoint.exists() else {}
    while not smoother.done:
        name = f"batch {smoother.iteration}"
        if name not in batches:
            batches[name] = np.asarray(run_all(smoother.parameters, jax.random.fold_in(keys[0], smoother.iteration)))
            if checkpoint is not None:
                write_checkpoint(checkpoint, batches, {})
        smoother = smoother.update(batches[name])
    return smoother.calibration()
