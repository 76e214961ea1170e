"""A free run."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import count
from ._clock import Clock, advance
from ._model import Model, steps_in
from ._precision import check_run, check_state
from ._types import cast_fields, promote_integers


def simulate(
    model: Model,
    state: PyTree,
    parameters: PyTree = None,
    *,
    cycles: int,
    interval: float | None = None,
    start_time: ScalarLike = 0.0,
    keep: Callable[[PyTree], PyTree] | None = None,
    key: PRNGKeyArray | None = None,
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
        key: For the model's noise. Without it there is none.

    Returns:
        The last state, and the outputs with time as their first axis.
    """
    steps, cycles = steps_in(model, interval), count(cycles, "cycles")
    clock = Clock.start(model, start_time, key)
    check_state(model, jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, state))
    lone, parameters = jax.tree.map(lambda x: jnp.asarray(x)[None], (state, parameters))
    lone = promote_integers(model, lone, parameters, clock)
    check_run(model, lone, parameters, clock, cycles * steps)
    return _simulate(model, lone, parameters, clock, cycles, steps, keep)


@eqx.filter_jit
def _simulate(
    model: Model, lone: PyTree, parameters: PyTree, clock: Clock, cycles: int, steps: int, keep: Callable | None
) -> tuple[PyTree, PyTree]:
    def cycle(lone: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        lone = advance(model, lone, parameters, clock.later(model, index, steps), steps)
        return lone, (keep or model.fields)(jax.tree.map(lambda x: x[0], lone))

    lone, outputs = jax.lax.scan(cycle, cast_fields(model, lone), jnp.arange(cycles))
    return jax.tree.map(lambda x: x[0], lone), outputs
