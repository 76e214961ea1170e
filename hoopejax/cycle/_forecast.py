"""The forecast of one cycle, and what it predicts for the observations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, ScalarLike

from .._arrays import to_floating
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..models._clock import Clock, advance
from ..models._leaves import has_type, name_leaves
from ..models._model import Model, grid_of, steps_in
from ..models._types import cast_fields, promote_integers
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


def prepare_members(model: Model, ensemble: Ensemble, clock: Clock | None = None) -> Ensemble:
    """The ensemble in the types in which a run carries it."""
    parameters = to_floating(ensemble.parameters)
    states = promote_integers(model, ensemble.state, parameters, clock or Clock.start(model, 0.0))
    states = cast_fields(model, states, parameters)
    return Ensemble(states, fields_of(model, Ensemble(states, parameters)).parameters)


def forecast(
    model: Model, ensemble: Ensemble, observations: Observations, time: ScalarLike | Clock, steps: int
) -> tuple[PyTree, Ensemble, Float[Array, "members observations"]]:
    """The states after `steps` steps, their fields, and each member's prediction of one row of observations.

    An observation with an offset is predicted at its own time, linearly between the two steps around it.
    """

    def look(states: PyTree) -> tuple[Ensemble, Array]:
        fields = fields_of(model, Ensemble(states, ensemble.parameters))
        return fields, jax.vmap(lambda member: observations.predict(member, grid_of(model)))(fields.state)

    clock = Clock.start(model, time)
    if observations.offset is None:
        states = advance(model, ensemble.state, ensemble.parameters, clock, steps)
        return states, *look(states)

    position = jnp.clip(steps + jnp.nan_to_num(observations.offset) / model.step_size, 0, steps)

    def share(states: PyTree, index: Array | int) -> Array:
        predicted = look(states)[1]
        return jnp.maximum(0, 1 - jnp.abs(position - index)).astype(predicted.dtype) * predicted

    def step(carry: tuple[PyTree, Array], index: Array) -> tuple[tuple[PyTree, Array], None]:
        states = advance(model, carry[0], ensemble.parameters, clock.later(model, index), 1)
        return (states, carry[1] + share(states, index + 1)), None

    (states, predicted), _ = jax.lax.scan(step, (ensemble.state, share(ensemble.state, 0)), jnp.arange(steps))
    return states, look(states)[0], predicted
