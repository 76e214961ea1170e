"""The forecast of one cycle, and what it predicts for the observations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, ScalarLike

from .._arrays import to_floating
from .._errors import InputError
from .._shards import over_devices
from ..analysis._ensemble import Ensemble
from ..models._model import Model, grid_of, steps_in
from ..observations._observations import Observations


def steps_per_cycle(model: Model, observations: Observations) -> int:
    """The model's steps between two rows, once these are known to make a run."""
    steps = steps_in(model, observations.interval, "observations' interval")
    if observations.values.ndim != 2 or len(observations) == 0:
        raise InputError(f"values must have shape (cycles, observations), not {observations.values.shape}.")
    if observations.offset is not None and observations.interval is None:
        raise InputError("Observations with an offset need an interval.")
    return steps


def fields_of(model: Model, ensemble: Ensemble) -> Ensemble:
    """The ensemble as the analysis sees it."""
    return to_floating(Ensemble(jax.vmap(model.fields)(ensemble.state), ensemble.parameters))


def forecast(
    model: Model, ensemble: Ensemble, observations: Observations, time: ScalarLike, steps: int
) -> tuple[PyTree, Ensemble, Float[Array, "members observations"]]:
    """The states after `steps` steps, their fields, and each member's prediction of one row of observations.

    An observation with an offset is predicted at its own time, linearly between the two steps around it.
    """

    def look(states: PyTree) -> tuple[Ensemble, Array]:
        fields = fields_of(model, Ensemble(states, ensemble.parameters))
        return fields, jax.vmap(lambda member: observations.predict(member, grid_of(model)))(fields.state)

    def advance(states: PyTree, time: ScalarLike, steps: int) -> PyTree:
        return over_devices(lambda some: model.advance(some[0], some[1], time, steps), (states, ensemble.parameters))

    if observations.offset is None:
        states = advance(ensemble.state, time, steps)
        return states, *look(states)

    position = jnp.clip(steps + jnp.nan_to_num(observations.offset) / model.step_size, 0, steps)

    def share(states: PyTree, index: Array | int) -> Array:
        predicted = look(states)[1]
        return jnp.maximum(0, 1 - jnp.abs(position - index)).astype(predicted.dtype) * predicted

    def step(carry: tuple[PyTree, Array], index: Array) -> tuple[tuple[PyTree, Array], None]:
        states = advance(carry[0], time + index * model.step_size, 1)
        return (states, carry[1] + share(states, index + 1)), None

    (states, predicted), _ = jax.lax.scan(step, (ensemble.state, share(ensemble.state, 0)), jnp.arange(steps))
    return states, look(states)[0], predicted
