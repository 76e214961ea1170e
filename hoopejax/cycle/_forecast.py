"""The forecast of one cycle, and what it predicts for the observations."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, ScalarLike

from .._arrays import name_leaves, to_floating
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..geometry._grid import Grid
from ..models._clock import Clock, advance
from ..models._model import Model, grid_of, has_type, steps_in
from ..models._run import cast_fields, promote_integers
from ..observations._observations import Observations


def steps_per_cycle(model: Model, observations: Observations) -> int:
    """The model's steps between two rows, once these are known to make a run."""
    steps = steps_per_row(model, observations)
    if observations.values.ndim != 2 or len(observations) == 0:
        raise InputError(f"values must have shape (cycles, observations), not {observations.values.shape}.")
    return steps


def steps_per_row(model: Model, observations: Observations) -> int:
    """The model's steps in the interval of some observations."""
    if observations.offset is not None and observations.interval is None:
        raise InputError("Observations with an offset need an interval.")
    return steps_in(model, observations.interval, "observations' interval")


def fields_of(model: Model, ensemble: Ensemble) -> Ensemble:
    """The ensemble as the analysis sees it."""
    fields = jax.vmap(model.fields)(ensemble.state)
    for name, field in name_leaves(fields).items():
        if has_type(field, jnp.complexfloating) or has_type(field, jax.dtypes.prng_key):
            raise InputError(
                f"The filter analyses real numbers, but {name or 'the state'} holds {field.dtype}. Say what the real "
                "fields are, with View(model, fields=..., add_increments=...)."
            )
    return to_floating(Ensemble(fields, ensemble.parameters))


def shapes_of(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The shapes and types that a function returns. JAX traces it only once for each kind of arguments."""
    return eqx.filter_eval_shape(eqx.filter_jit(function), *arguments)


def prepare_members(model: Model, ensemble: Ensemble, clock: Clock | None = None) -> Ensemble:
    """The ensemble in the types in which a run carries it."""
    parameters = to_floating(ensemble.parameters)
    states = promote_integers(model, ensemble.state, parameters, clock or Clock.start(model, 0.0))
    states = cast_fields(model, states, parameters)
    return Ensemble(states, fields_of(model, Ensemble(states, parameters)).parameters)


def predict(row: Observations, fields: PyTree, grid: Grid | None) -> Float[Array, "members observations"]:
    """What each member's fields give for a row of observations."""
    return jax.vmap(lambda member: row.predict(member, grid))(fields)


def share_of_step(row: Observations, model: Model, steps: int, index: Array | int, predicted: Array) -> Array:
    """What the states after `index` of a cycle's steps add to the forecast of observations with an offset."""
    assert row.offset is not None
    position = jnp.clip(steps + jnp.nan_to_num(row.offset) / model.step_size, 0, steps)
    return jnp.maximum(0, 1 - jnp.abs(position - index)).astype(predicted.dtype) * predicted


def forecast(
    model: Model, ensemble: Ensemble, observations: Observations, time: ScalarLike | Clock, steps: int
) -> tuple[PyTree, Ensemble, Float[Array, "members observations"]]:
    """The states after `steps` steps, their fields, and each member's prediction of one row of observations.

    An observation with an offset is predicted at its own time, linearly between the two steps around it.
    """

    def look(states: PyTree) -> tuple[Ensemble, Array]:
        fields = fields_of(model, Ensemble(states, ensemble.parameters))
        return fields, predict(observations, fields.state, grid_of(model))

    clock = Clock.start(model, time)
    if observations.offset is None:
        states = advance(model, ensemble.state, ensemble.parameters, clock, steps)
        return states, *look(states)

    def share(states: PyTree, index: Array | int) -> Array:
        return share_of_step(observations, model, steps, index, look(states)[1])

    def step(carry: tuple[PyTree, Array], index: Array) -> tuple[tuple[PyTree, Array], None]:
        states = advance(model, carry[0], ensemble.parameters, clock.later(model, index), 1)
        return (states, carry[1] + share(states, index + 1)), None

    (states, predicted), _ = jax.lax.scan(step, (ensemble.state, share(ensemble.state, 0)), jnp.arange(steps))
    return states, look(states)[0], predicted
