"""Forecasts past an analysis, in which the parameters relax toward their climatology."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, ScalarLike

from .._arrays import Leaf, as_leaf, count
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble, check_members
from ..models._clock import Clock, advance, move_parameters, mover_of
from ..models._model import Model, steps_in
from ..models._run import check_run, check_state, promote_integers
from ._bounds import in_free_values
from ._drifting import check_record, check_time_scale, drift, may_be_finite
from ._problem import fields_of, prepare_members, whole_parameters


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
        model: The model. With a `StateDependent` one, it is the remainder that relaxes. A `Drifting` one follows its
            own law, and takes no finite `time_scale` here.
        ensemble: The members at `start_time`, such as `result.final.ensemble`.
        cycles: The number of outputs. The first is one interval after the start.
        interval: The time between outputs. The default is one step.
        climatology: N(θ_c, C). If it varies, θ moves along with it, and only its departure decays.
        time_scale: In model time. Infinity keeps the parameters as they are, and 0 sets them to θ_c at once.
        key: With it, the model's own noise acts. Each step then also adds noise of covariance (1 - a²) C to the
            parameters, so that the members tend to the whole climatology and not to its mean alone.
        start_time: The time of the ensemble.

    Returns:
        The members' fields and whole parameters, as (cycles, members, ...).
    """
    steps = steps_in(model, interval)
    check_members(ensemble, least=1)
    check_relaxation(climatology, scale := as_leaf(time_scale, "time_scale"), ensemble, model)
    if scale.ndim:
        raise InputError("time_scale must be one number. To try several, use `jax.vmap`.")
    clock = Clock.start(model, start_time, key, ensemble.size, "forecast")
    check_state(model, ensemble.state)
    ensemble = Ensemble(promote_integers(model, ensemble.state, ensemble.parameters, clock), ensemble.parameters)
    check_run(model, ensemble.state, ensemble.parameters, clock, count(cycles, "cycles") * steps)
    check_record(model, climatology, clock, cycles * steps)
    return run_forecast(model, ensemble, cycles, steps, in_free_values(model, climatology), scale, key, clock)


def check_relaxation(climatology: Climatology | None, time_scale: Leaf, ensemble: Ensemble, model: Model) -> None:
    """Refuse time scales that are negative, or that have nothing to relax or to relax to."""
    if mover_of(model) is not None and may_be_finite(time_scale):
        raise InputError(
            "The model is Drifting, so its forecasts follow its own time_scale. Give no other one here, or forecast "
            "with the model that Drifting wraps."
        )
    check_time_scale(climatology, time_scale)
    if climatology is not None and not jax.tree.leaves(ensemble.parameters):
        raise InputError("Parameters relax toward a climatology, but the ensemble has none.")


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
    def step(last: Ensemble, index: Array) -> tuple[Ensemble, None]:
        now, during, after = clock.later(model, index), last.parameters, last.parameters
        if climatology is not None and mover_of(model) is None:
            own_key = None if key is None else jax.random.fold_in(key, index)
            during, after = drift(model, climatology, time_scale, None, last.parameters, now, 1, own_key)
        return Ensemble(advance(model, last.state, during, now, 1), after), None

    def cycle(last: Ensemble, index: Array) -> tuple[Ensemble, Ensemble]:
        during, after = move_parameters(model, last.parameters, clock.later(model, index, steps), steps)
        now = jax.lax.scan(step, Ensemble(last.state, during), index * steps + jnp.arange(steps))[0]
        if mover_of(model) is not None:
            now = Ensemble(now.state, after)
        return now, Ensemble(fields_of(model, now).state, whole_parameters(model, now))

    return jax.lax.scan(cycle, prepare_members(model, ensemble, clock), jnp.arange(cycles))[1]
