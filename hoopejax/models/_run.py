"""The start of any run, which settles the types of a state and refuses too coarse a precision, and the free run."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import count, has_values, is_traced, name_leaves, to_floating, use_float64
from .._errors import InputError
from ._bounds import check_fields_reach
from ._clock import Clock, Moment, advance, check_period, move_parameters, mover_of, step_through
from ._function import ExternalModel, restore_keys, run_members, to_jax, with_constants
from ._model import Model, has_type, innermost, replace_leaves, state_is_fields, steps_in
from ._ode import DEFAULT_ATOL, ODEModel

_FINE = 1 / 32  # The start time may be rounded by at most this share of a step.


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
    keep_parameters: bool = False,
) -> tuple[PyTree, PyTree]:
    """Run one member. Its parameters are fixed, unless the model is `Drifting`.

    Args:
        model: The model.
        state: The state at `start_time`.
        parameters: The parameters, or None for the model's own.
        cycles: The number of outputs. The first is one interval after the start.
        interval: The time between outputs. The default is one step.
        start_time: The time of `state`.
        keep: What to output, as a function of the state. The default is the model's fields.
        key: For the model's noise. Without it there is none.
        keep_parameters: Whether the outputs are a pair: what is kept, and the parameters as a run would save them.

    Returns:
        The last state, and the outputs with time as their first axis.
    """
    steps, cycles = steps_in(model, interval), count(cycles, "cycles")
    clock = Clock.start(model, start_time, key)
    check_state(model, jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, state))
    lone, parameters = jax.tree.map(lambda x: jnp.asarray(x)[None], (state, parameters))
    lone = promote_integers(model, lone, parameters, clock)
    check_run(model, lone, parameters, clock, cycles * steps)
    return _simulate(model, lone, parameters, clock, cycles, steps, keep, bool(keep_parameters))


@eqx.filter_jit
def _simulate(
    model: Model,
    lone: PyTree,
    parameters: PyTree,
    clock: Clock,
    cycles: int,
    steps: int,
    keep: Callable | None,
    keep_parameters: bool,
) -> tuple[PyTree, PyTree]:
    moves = mover_of(model) is not None

    def cycle(last: tuple[PyTree, PyTree], index: Array) -> tuple[tuple[PyTree, PyTree], PyTree]:
        now = clock.later(model, index, steps)
        during, after = move_parameters(model, last[1], now, steps)
        lone = advance(model, last[0], during, now, steps)
        state, values = jax.tree.map(lambda x: x[0], (lone, after))
        kept = (keep or model.fields)(state)
        return (lone, after), (kept, model.whole_parameters(state, values)) if keep_parameters else kept

    first = (cast_fields(model, lone), to_floating(parameters) if moves else parameters)
    (lone, _), outputs = jax.lax.scan(cycle, first, jnp.arange(cycles))
    return jax.tree.map(lambda x: x[0], lone), outputs


def promote_integers(model: Model, states: PyTree, parameters: PyTree, clock: Clock) -> PyTree:
    """The states, members first, with floats for the fields that were written without a point, as in `[1, 0, 0]`.

    Those are the integers that a step turns into floats, or all of them in a state that holds nothing else. Other
    integers are only carried.
    """
    while state_is_fields(model) and (integers := _find_integer_fields(model, states, parameters, clock)):
        states = replace_leaves(states, {name: jnp.asarray(leaf, float) for name, leaf in integers.items()})
    return states


def cast_fields(model: Model, states: PyTree, others: PyTree = None) -> PyTree:
    """The states, members first, with their fields in the one floating-point type that also holds `others`."""
    states = jax.tree.map(jnp.asarray, states)
    if not state_is_fields(model):
        return states
    fields = name_leaves(jax.vmap(model.fields)(states))
    fields = {name: leaf for name, leaf in fields.items() if has_type(leaf, jnp.floating)}
    return replace_leaves(states, to_floating((fields, others))[0])


def _find_integer_fields(model: Model, states: PyTree, parameters: PyTree, clock: Clock) -> dict[str, PyTree]:
    leaves = name_leaves(states)
    integers = {name: x for name, x in leaves.items() if has_type(x, jnp.integer) or has_type(x, jnp.bool_)}
    if not integers or len(leaves) == 1:
        return integers
    try:
        after = name_leaves(_step_first_member(model, states, parameters, clock))
    except InputError:
        raise
    except (TypeError, ValueError):  # Some operations take only floats.
        return {name: leaf for name, leaf in integers.items() if has_type(leaf, jnp.signedinteger)}
    if not any(has_type(leaf, jnp.inexact) for leaf in after.values()):
        return integers
    return {name: leaf for name, leaf in integers.items() if has_type(after[name], jnp.inexact)}


def _step_first_member(model: Model, states: PyTree, parameters: PyTree, clock: Clock) -> PyTree:
    """The types after one step. Only an external model is really run, if its inputs are known."""

    def core(inner: Model, states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        if not isinstance(inner, ExternalModel):
            return jax.vmap(inner.step, (0, 0, None))(states, parameters, time)
        if is_traced(inner.constants, states, parameters, time):
            return states
        return restore_keys(run_members(inner, inner.constants, states, parameters, float(np.asarray(time)), 1), states)

    step = functools.partial(_try_step, core, model, clock)
    first = jax.tree.map(lambda x: x[:1], (states, parameters))
    return step(*first) if isinstance(innermost(model), ExternalModel) else jax.eval_shape(step, *first)


def _try_step(core: Callable[..., PyTree], model: Model, clock: Clock, states: PyTree, parameters: PyTree) -> PyTree:
    """One step through the wrappers, with any keys that they need, where `core` steps the innermost model."""
    clock = Clock.start(model, clock._replace(keys=None), jax.random.key(0), len(jax.tree.leaves(states)[0]))
    return step_through(model, states, parameters, Moment(clock), core)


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

    def core(inner: Model, states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        def one(state: PyTree, values: PyTree) -> PyTree:
            if not isinstance(inner, ODEModel):
                return inner.step(state, values, time)
            # The solver holds on to the time, whether the vector field reads it or not.
            slopes = inner.vector_field(state, to_jax(with_constants(inner.constants, values)), time)
            total = sum(jnp.sum(jnp.real(x)) for x in jax.tree.leaves(slopes) if has_type(x, jnp.number))
            return jax.tree.map(lambda x: x + total if has_type(x, jnp.inexact) else x, state)

        return jax.vmap(one)(states, parameters)

    def step(states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return _try_step(core, model, clock._replace(time=time), states, parameters)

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
    if len(leaves) == len(jax.tree.leaves(states)):
        check_fields_reach(model, states)
    inner = innermost(model)
    if isinstance(inner, ODEModel) and has_values(inner.atol) and np.all(np.asarray(inner.atol) == DEFAULT_ATOL):
        for name, leaf in leaves.items():
            if 0 < (size := np.abs(np.asarray(leaf)).max(initial=0)) < 100 * DEFAULT_ATOL:
                raise InputError(
                    f"{name or 'The state'} is no larger than {size:.2g}, so the solver's default atol of "
                    f"{DEFAULT_ATOL:g} would leave its error unchecked. Give an atol such as {size * 1e-6:.0e}."
                )
