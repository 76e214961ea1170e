"""Refusing a run whose clock, bounds or tolerance are too coarse for it. Traced values pass unchecked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree, ScalarLike

from .._arrays import has_values, is_traced, name_leaves, use_float64
from .._errors import InputError
from ._bounded_state import state_transforms
from ._bounds import check_reach
from ._clock import Clock, Moment, check_period, step_through
from ._function import with_constants
from ._leaves import has_type
from ._model import Model, innermost, state_is_fields
from ._ode import DEFAULT_ATOL, ODEModel

_FINE = 1 / 32  # The start time may be rounded by at most this share of a step.


def check_run(
    model: Model, states: PyTree, parameters: PyTree, clock: Clock, steps: int, done: ArrayLike = 0, cycle: int = 1
) -> None:
    """`check_period`, and a refusal if the model reads a time that cannot tell its steps apart. Members come first."""
    check_period(model, clock, steps, done, cycle)
    if is_traced(clock.time):
        return
    start, size, dtype = float(np.asarray(clock.time)), model.step_size, jax.dtypes.canonicalize_dtype(float)
    end = start + size * (steps + (0 if is_traced(done) else int(np.asarray(done)) * cycle))
    first, widest = (float(np.spacing(dtype.type(x))) for x in (abs(start), max(abs(start), abs(end))))
    is_exact = start % widest == size % widest == 0
    if is_exact or (first <= _FINE * size and widest <= size / 2) or not _reads_time(model, states, parameters, clock):
        return
    raise InputError(
        f"The model's step reads the time, which goes from {start:.12g} to {end:.12g}. There a {dtype} is rounded to "
        f"{widest:.2g}, too coarse for steps of {size:g}. Count the time from a nearer origin, so that start_time is "
        f"small, or {use_float64()}."
    )


def _reads_time(model: Model, states: PyTree, parameters: PyTree, clock: Clock) -> bool:
    """Whether a step depends on its time. If so, JAX cannot map the time and leave the result unmapped."""
    clock = clock._replace(keys=None).with_keys(model, jax.random.key(0), len(jax.tree.leaves(states)[0]), "simulate")

    def core(inner: Model, states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        def one(state: PyTree, values: PyTree) -> PyTree:
            if not isinstance(inner, ODEModel):
                return inner.step(state, values, time)
            # The solver holds on to the time, whether the vector field reads it or not.
            slopes = inner.vector_field(state, jax.tree.map(jnp.asarray, with_constants(inner.constants, values)), time)
            total = sum(jnp.sum(jnp.real(x)) for x in jax.tree.leaves(slopes) if has_type(x, jnp.number))
            return jax.tree.map(lambda x: x + total if has_type(x, jnp.inexact) else x, state)

        return jax.vmap(one)(states, parameters)

    def step(states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return step_through(model, states, parameters, Moment(clock._replace(time=time)), core)

    def trace(out_axes: int | None) -> None:
        jax.eval_shape(jax.vmap(step, (None, None, 0), out_axes), states, parameters, jnp.zeros(1))

    trace(0)  # If the model itself raises an error, it does so here and is not caught.
    try:
        trace(None)
    except ValueError:
        return True
    return False


def check_state(model: Model, states: PyTree) -> None:
    """Refuse a first state that a transform's bounds or a solver's default tolerance would swamp."""
    if not state_is_fields(model):
        return
    leaves = {name: x for name, x in name_leaves(states).items() if has_values(x) and has_type(x, jnp.floating)}

    def check(values: Any, low: Any, high: Any) -> Any:
        check_reach(values, low, high)
        return values

    if len(leaves) == len(jax.tree.leaves(states)):
        for bounds in state_transforms(model, states):
            with jax.ensure_compile_time_eval():
                bounds._map(check, jax.tree.map(jnp.asarray, states))
    inner = innermost(model)
    if isinstance(inner, ODEModel) and has_values(inner.atol) and np.all(np.asarray(inner.atol) == DEFAULT_ATOL):
        for name, leaf in leaves.items():
            if 0 < (size := np.abs(np.asarray(leaf)).max(initial=0)) < 100 * DEFAULT_ATOL:
                raise InputError(
                    f"{name or 'The state'} is no larger than {size:.2g}, so the solver's default atol of "
                    f"{DEFAULT_ATOL:g} would leave its error unchecked. Give an atol such as {size * 1e-6:.0e}."
                )
