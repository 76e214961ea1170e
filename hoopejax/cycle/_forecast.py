"""Forecasts past an analysis, in which the parameters relax toward their climatology."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import Leaf, as_leaf, count, is_traced
from .._errors import InputError
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble, check_members
from ..models._clock import Clock, advance
from ..models._model import Model, steps_in
from ..models._run import check_run, check_state, promote_integers
from ._bounds import in_free_values
from ._problem import fields_of, prepare_members


def forecast(
    model: Model,
    ensemble: Ensemble,
    *,
    cycles: int,
    interval: float | None = None,
    climatology: Climatology | None = None,
    time_scale: ScalarLike = math.inf,
    key: PRNGKeyArray | None = None,
    start_time: ScalarLike = 0.0,
) -> Ensemble:
    """An ensemble forecast. Each step takes θ to θ_c + a (θ - θ_c), with a = exp(-step_size / time_scale).

    Args:
        model: The model. With a `StateDependent` one, it is the remainder that relaxes.
        ensemble: The members at `start_time`, such as `result.final.ensemble`.
        cycles: The number of outputs. The first is one interval after the start.
        interval: The time between outputs. The default is one step.
        climatology: N(θ_c, C).
        time_scale: In model time. Infinity keeps the parameters as they are, and 0 sets them to θ_c at once.
        key: With it, the model's own noise acts. Each step then also adds noise of covariance (1 - a²) C to the
            parameters, so that the members tend to the whole climatology and not to its mean alone.
        start_time: The time of the ensemble.

    Returns:
        The members' fields and whole parameters, as (cycles, members, ...).
    """
    steps = steps_in(model, interval)
    check_members(ensemble, least=1)
    check_relaxation(climatology, scale := as_leaf(time_scale, "time_scale"), ensemble)
    if scale.ndim:
        raise InputError("time_scale must be one number. To try several, use `jax.vmap`.")
    clock = Clock.start(model, start_time, key, ensemble.size, "forecast")
    check_state(model, ensemble.state)
    ensemble = Ensemble(promote_integers(model, ensemble.state, ensemble.parameters, clock), ensemble.parameters)
    check_run(model, ensemble.state, ensemble.parameters, clock, count(cycles, "cycles") * steps)
    return run_forecast(model, ensemble, cycles, steps, in_free_values(model, climatology), scale, key, clock)


def check_relaxation(climatology: Climatology | None, time_scale: Leaf, ensemble: Ensemble) -> None:
    """Refuse time scales that are negative, or that have nothing to relax or to relax to."""
    if not isinstance(climatology, Climatology | None):
        raise InputError(f"climatology must be a Climatology(mean, std), not {type(climatology).__name__}.")
    if climatology is not None and not jax.tree.leaves(ensemble.parameters):
        raise InputError("Parameters relax toward a climatology, but the ensemble has none.")
    traced = is_traced(time_scale)
    if not traced and not np.all(np.asarray(time_scale) >= 0):
        raise InputError(f"A time scale must be at least 0, not {time_scale}.")
    if climatology is None and (traced or np.isfinite(np.asarray(time_scale)).any()):
        raise InputError("A finite time scale needs a climatology to relax toward.")


@eqx.filter_jit
def run_forecast(
    model: Model,
    ensemble: Ensemble,
    cycles: int,
    steps: int,
    climatology: Climatology | None,
    time_scale: Leaf,
    key: PRNGKeyArray | None,
    clock: Clock,
) -> Ensemble:
    fields = fields_of(model, ensemble)
    kept = jnp.exp(-model.step_size / time_scale).astype(jax.tree.leaves(fields)[0].dtype)

    def relax(parameters: PyTree, index: Array) -> PyTree:
        if climatology is None:
            return parameters
        mean = moments(climatology, parameters)[0]
        parameters = jax.tree.map(lambda x, mean: x + (1 - kept) * (mean - x), parameters, mean)
        if key is None:
            return parameters
        draws = climatology.sample(jax.random.fold_in(key, index), ensemble.size, mean)
        noise = jax.tree.map(lambda draw, mean: jnp.sqrt(1 - kept**2) * (draw - mean), draws, mean)
        return jax.tree.map(lambda x, noise: x + noise.astype(x.dtype), parameters, noise)

    def step(last: Ensemble, index: Array) -> tuple[Ensemble, None]:
        parameters = relax(last.parameters, index)
        states = advance(model, last.state, parameters, clock.later(model, index), 1)
        return Ensemble(states, parameters), None

    def cycle(last: Ensemble, index: Array) -> tuple[Ensemble, Ensemble]:
        now = jax.lax.scan(step, last, index * steps + jnp.arange(steps))[0]
        whole = jax.vmap(model.whole_parameters)(now.state, now.parameters)
        return now, Ensemble(fields_of(model, now).state, whole)

    return jax.lax.scan(cycle, prepare_members(model, ensemble, clock), jnp.arange(cycles))[1]
