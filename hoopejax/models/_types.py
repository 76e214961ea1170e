"""The dtypes in which a run carries a state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, ScalarLike

from .._arrays import is_traced, name_leaves, to_floating
from .._errors import InputError
from ._clock import Clock, Moment, step_through
from ._external import ExternalModel, restore_keys, run_members
from ._leaves import has_type, replace_leaves
from ._model import Model, innermost, state_is_fields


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
        after = name_leaves(_try_step(model, states, parameters, clock))
    except InputError:
        raise
    except (TypeError, ValueError):  # Some operations take only floats.
        return {name: leaf for name, leaf in integers.items() if has_type(leaf, jnp.signedinteger)}
    if not any(has_type(leaf, jnp.inexact) for leaf in after.values()):
        return integers
    return {name: leaf for name, leaf in integers.items() if has_type(after[name], jnp.inexact)}


def _try_step(model: Model, states: PyTree, parameters: PyTree, clock: Clock) -> PyTree:
    """The types after one step of the first member. Only an external model is really run, if its inputs are known."""
    clock = clock._replace(keys=None).with_keys(model, jax.random.key(0), 1, "simulate")
    states, parameters = jax.tree.map(lambda x: x[:1], (states, parameters))

    def core(inner: Model, states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        if not isinstance(inner, ExternalModel):
            return jax.vmap(inner.step, (0, 0, None))(states, parameters, time)
        if is_traced(inner.constants, states, parameters, time):
            return states
        return restore_keys(run_members(inner, inner.constants, states, parameters, float(np.asarray(time)), 1), states)

    def step(states: PyTree, parameters: PyTree) -> PyTree:
        return step_through(model, states, parameters, Moment(clock), core)

    if isinstance(innermost(model), ExternalModel):
        return step(states, parameters)
    return jax.eval_shape(step, states, parameters)
