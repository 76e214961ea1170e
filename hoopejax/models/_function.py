"""A model from the user's own step function, and what every model made of a function shares."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike

from .._arrays import as_leaves, name_leaves
from .._errors import InputError
from .._xla import with_guards
from ..geometry._grid import Grid
from ._leaves import has_type
from ._model import Model, check_step_size

Function = Callable[[PyTree, PyTree, Any], PyTree]

_UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def check_function(function: Function, name: str) -> Function:
    """The function, if it is one."""
    if not callable(function):
        raise InputError(f"{name} must be a function of (state, parameters, time), not {type(function).__name__}.")
    return function


def check_grid(grid: Grid | None) -> Grid | None:
    """The grid, if it is one or None."""
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, such as Grid.ring(40), not {type(grid).__name__}.")
    return grid


def with_constants(constants: PyTree, parameters: PyTree) -> PyTree:
    """What a user's function gets: the estimated parameters, and the constants that they do not replace."""
    if parameters is None or constants is None:
        return constants if parameters is None else parameters
    if isinstance(constants, Mapping) != isinstance(parameters, Mapping):
        raise InputError("The model's constants and the parameters must both be dicts, or neither.")
    return {**constants, **parameters} if isinstance(constants, Mapping) else parameters


def check_returned(returned: PyTree, state: PyTree, name: str) -> None:
    """Refuse what a user's function returned, unless it has the fields and the shapes of the state."""

    def layout(tree: PyTree) -> str:
        pairs = name_leaves(tree, "an array").items()
        return ", ".join(f"{field} of shape {jnp.shape(leaf)}" for field, leaf in pairs) or "nothing"

    if jax.tree.structure(returned) != jax.tree.structure(state) or layout(returned) != layout(state):
        raise InputError(
            f"{name}(state, parameters, time) returns {layout(returned)}, but the state is {layout(state)}. "
            "Return the same fields, in the same kind of container."
        )


@contextlib.contextmanager
def explain_untraceable(name: str) -> Iterator[None]:
    """Turn JAX's complaint about the user's function into a message that says what to change."""
    try:
        yield
    except _UNTRACEABLE as error:
        raise InputError(
            f"JAX cannot trace {name}. Use jax.numpy for numpy and math, and jnp.where for if, or make it an "
            "external model."
        ) from error


def call_traced(function: Function, name: str, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
    """What a user's JAX function returns, in the state's types."""
    with explain_untraceable(name):
        returned = with_guards(function, *jax.tree.map(jnp.asarray, (state, parameters)), time)
    check_returned(returned, state, name)
    return jax.tree.map(_keep_type, returned, state)


def _keep_type(new: ArrayLike, old: ArrayLike) -> Array:
    """The new value in the old one's type. An integer that became a float stays one: it is a field, not a count."""
    if has_type(new, jax.dtypes.prng_key) or (has_type(new, jnp.inexact) and not has_type(old, jnp.inexact)):
        return jnp.asarray(new)
    return jnp.asarray(new, jnp.result_type(old))


class StepModel(Model):
    """A model from a step function written in JAX.

    Args:
        step: `step(state, parameters, time)` returns one member's state at `time + step_size`. The state is
            an array or any pytree of arrays. It may be an Equinox module, whose arrays can then be
            differentiated.
        step_size: The model time that one call covers.
        constants: What `step` gets as its `parameters` when none is estimated. If they are a dict, the
            estimated parameters replace only the entries of their own names.
        grid: Where the fields lie. Localization and interpolation need it.
    """

    function: Function
    constants: PyTree
    grid: Grid | None
    _step_size: float = eqx.field(static=True)

    def __init__(
        self, step: Function, step_size: float = 1.0, *, constants: PyTree = None, grid: Grid | None = None
    ) -> None:
        self.function, self.grid = check_function(step, "step"), check_grid(grid)
        self.constants = as_leaves(constants, "constants")
        self._step_size = check_step_size(step_size)

    @property
    def step_size(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The model time that one call covers. It cannot be changed, since the function fixes it."""
        return self._step_size

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return call_traced(self.function, "step", state, with_constants(self.constants, parameters), time)
