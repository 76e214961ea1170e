"""A free run."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, ScalarLike

from .._arrays import count, to_floating
from ._model import Model, state_is_fields, steps_in


def simulate(
    model: Model,
    state: PyTree,
    parameters: PyTree = None,
    *,
    cycles: int,
    interval: float | None = None,
    start_time: ScalarLike = 0.0,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> tuple[PyTree, PyTree]:
    """Run one member with fixed parameters.

    Args:
        model: The model.
        state: The state at `start_time`.
        parameters: The parameters, or None for the model's own.
        cycles: The number of outputs. The first is one interval after the start.
        interval: The time between outputs. The default is one step.
        start_time: The time of `state`.
        keep: What to output, as a function of the state. The default is the model's fields.

    Returns:
        The last state, and the outputs with time as their first axis.
    """
    steps = steps_in(model, interval)
    start = jnp.asarray(start_time, float)
    state, parameters = jax.tree.map(jnp.asarray, (state, parameters))
    if state_is_fields(model):
        state = to_floating(state)
    return _simulate(model, state, parameters, start, count(cycles, "cycles"), steps, keep)


@eqx.filter_jit
def _simulate(
    model: Model,
    state: PyTree,
    parameters: PyTree,
    start: Array,
    cycles: int,
    steps: int,
    keep: Callable | None,
) -> tuple[PyTree, PyTree]:
    lone, parameters = jax.tree.map(lambda x: x[None], (state, parameters))

    def cycle(lone: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        lone = model.advance(lone, parameters, start + index * (steps * model.step_size), steps)
        return lone, (keep or model.fields)(jax.tree.map(lambda x: x[0], lone))

    lone, outputs = jax.lax.scan(cycle, lone, jnp.arange(cycles))
    return jax.tree.map(lambda x: x[0], lone), outputs
