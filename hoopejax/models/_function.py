"""Models from the user's own step function, written in JAX or outside it."""

import concurrent.futures
import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike

from .._arrays import as_leaf, as_leaves, count, name_leaves
from .._errors import InputError
from .._xla import with_guards
from ..geometry._grid import Grid
from ._model import Model, check_grid, check_step_size, has_type, real_leaves, replace_leaves, step_as_ensemble

Function = Callable[[PyTree, PyTree, Any], PyTree]

_UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def check_function(function: Function, name: str) -> Function:
    """The function, if it is one."""
    if not callable(function):
        raise InputError(f"{name} must be a function of (state, parameters, time), not {type(function).__name__}.")
    return function


def check_constants(constants: PyTree) -> PyTree:
    """A model's constants with arrays for their numbers. Functions stay, as do a module's counts, switches and text."""

    def is_whole(node: Any) -> bool:
        is_numbers = isinstance(node, list) and all(isinstance(x, numbers.Real) for x in jax.tree.leaves(node))
        return is_numbers or isinstance(node, eqx.Module)

    def convert(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, node)
        return node if callable(node) else as_leaf(node, "constants")

    return jax.tree.map(convert, constants, is_leaf=is_whole)


def to_jax(tree: PyTree) -> PyTree:
    """The tree with JAX's arrays for its arrays and floats, so that a user's function can index them."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) or isinstance(leaf, float) else leaf, tree)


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
        returned = with_guards(function, jax.tree.map(jnp.asarray, state), to_jax(parameters), time)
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
        constants: What `step` gets as its `parameters` when none is estimated: numbers, arrays or Equinox modules,
            such as a network. If they are a dict, the estimated parameters replace only the entries of their own names.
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
        self.constants = check_constants(constants)
        self._step_size = check_step_size(step_size)

    @property
    def step_size(self) -> float:
        """The model time that one call covers. It cannot be changed, since the function fixes it."""
        return self._step_size

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return call_traced(self.function, "step", state, with_constants(self.constants, parameters), time)


def copy_to_host(tree: PyTree) -> PyTree[np.ndarray]:
    """Arrays that the user's function may change in place. Floats are widened, and keys become their integers."""

    def copy(leaf: Any) -> np.ndarray:
        array = np.array(_key_to_integers(leaf))
        return array.astype(np.promote_types(array.dtype, np.float64)) if array.dtype.kind in "fc" else array

    return jax.tree.map(copy, tree)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and has_type(leaf, jax.dtypes.prng_key)


def _key_to_integers(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def restore_keys(tree: PyTree, like: PyTree) -> PyTree:
    """The tree with keys again wherever `like` has them."""

    def restore(leaf: Any, old: Any) -> Any:
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(old)) if _is_key(old) else leaf

    return jax.tree.map(restore, tree, like)


def _pack(leaf: Array) -> Array:
    """Split 64-bit values into pairs of integers. A callback would round them, as `jax.enable_x64` is per thread."""
    if leaf.dtype == np.complex128:
        leaf = jnp.stack([leaf.real, leaf.imag], -1)
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype in (np.float64, np.int64, np.uint64) else leaf


def _unpack(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
    if like.dtype == np.complex128:
        return jax.lax.complex(*jnp.unstack(jax.lax.bitcast_convert_type(leaf, jnp.float64), axis=-1))
    return leaf if leaf.dtype == like.dtype else jax.lax.bitcast_convert_type(leaf, like.dtype)


def _view_as(leaf: Array, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """`_pack` or `_unpack` on the host: the same bytes, viewed in another type and shape."""
    return np.ascontiguousarray(leaf).view(like.dtype).reshape(like.shape)


def _narrow_types(ends: PyTree, like: PyTree) -> PyTree:
    for (name, end), old in zip(name_leaves(ends).items(), jax.tree.leaves(like), strict=True):
        if old.dtype.kind in "iub" and end.dtype.kind == "f" and (end != np.round(end)).any():
            raise InputError(f"step returns fractions for {name!r}, which holds integers. Start it from floats.")
    with np.errstate(over="ignore"):  # A member that has blown up may become infinite.
        return jax.tree.map(lambda end, old: end.astype(old.dtype), ends, like)


class ExternalModel(StepModel):
    """A model from any Python function. Run it with `assimilate_external`.

    Free runs, calibration and sweeps call it back from compiled code. It has no gradient.

    Args:
        step: `step(state, parameters, time)` returns one member's state at `time + step_size`. It gets its
            own copies, as NumPy arrays: floats in float64, and keys as their integers. It is not called for a
            member that is no longer finite. A filter continues without a member that returns NaN or blows up.
        step_size, constants, grid: As in `StepModel`.
        workers: How many members run at once, each in a thread. That pays when `step` waits for a process.
    """

    function: Function = eqx.field(static=True)
    workers: int = eqx.field(static=True)

    def __init__(
        self,
        step: Function,
        step_size: float = 1.0,
        *,
        constants: PyTree = None,
        grid: Grid | None = None,
        workers: int = 1,
    ) -> None:
        super().__init__(step, step_size, constants=constants, grid=grid)
        self.workers = count(workers, "workers")

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return step_as_ensemble(self, state, parameters, time)

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        constants, others = eqx.partition(self.constants, eqx.is_array)
        arguments = jax.tree.map(lambda x: jnp.asarray(_key_to_integers(x)), (constants, states, parameters, time))
        shapes = jax.eval_shape(lambda x: x, arguments)
        returned = jax.eval_shape(lambda x: jax.tree.map(_pack, x), arguments[1])

        def on_host(*packed: PyTree) -> PyTree:
            constants, states, parameters, time = jax.tree.map(_view_as, packed, shapes)
            ends = run_members(self, eqx.combine(constants, others), states, parameters, float(time), steps)
            return jax.tree.map(_view_as, _narrow_types(ends, shapes[1]), returned)

        @jax.custom_jvp
        def call(*arguments: PyTree) -> PyTree:
            ends = jax.pure_callback(on_host, returned, *jax.tree.map(_pack, arguments), vmap_method="sequential")
            return jax.tree.map(_unpack, ends, shapes[1])

        @call.defjvp
        def _(primals: PyTree, tangents: PyTree) -> NoReturn:
            raise InputError("An external model has no gradient. Write it in JAX, or sweep the settings.")

        return restore_keys(call(*arguments), states)


def _read_returned(returned: PyTree, state: PyTree) -> PyTree[np.ndarray]:
    """What the user's function returned, as arrays. Carried leaves keep their types, unless they became floats."""
    old, given = name_leaves(state), name_leaves(returned)
    carried = {name: x for name, x in given.items() if name in old and old[name].dtype.kind != "f"}
    numbers = as_leaves(replace_leaves(returned, dict.fromkeys(carried, 0.0)), "What step returns")
    new = copy_to_host(replace_leaves(numbers, carried))
    check_returned(new, state, "step")
    return jax.tree.map(
        lambda x, like: x if x.dtype.kind == "f" and like.dtype.kind != "c" else x.astype(like.dtype), new, state
    )


def run_members(
    model: ExternalModel, constants: PyTree, states: PyTree, parameters: PyTree, time: float, steps: int
) -> PyTree[np.ndarray]:
    """A whole ensemble, members first, `steps` steps after `time`. It uses NumPy alone."""
    states, parameters = copy_to_host((states, parameters))

    def run(member: int) -> PyTree:
        state, values = jax.tree.map(lambda x: x[member], (states, parameters))
        values, others = eqx.partition(with_constants(constants, values), eqx.is_array)
        values = copy_to_host(values)
        for index in range(steps):
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((real_leaves(state), values))):
                return jax.tree.map(lambda x: x * np.nan if x.dtype.kind in "fc" else x, state)
            given = eqx.combine(copy_to_host(values), others)
            returned = model.function(copy_to_host(state), given, time + index * model.step_size)
            state = _read_returned(returned, state)
        return state

    members = range(len(jax.tree.leaves(states)[0]))
    if model.workers == 1:
        ends = list(map(run, members))
    else:
        with concurrent.futures.ThreadPoolExecutor(model.workers) as pool:
            ends = list(pool.map(run, members))
    return jax.tree.map(lambda *parts: np.stack(parts), *ends)
