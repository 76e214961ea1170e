"""A model that JAX cannot trace: NumPy, a compiled library, another program."""

import concurrent.futures
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, ScalarLike

from .._arrays import as_leaves, check_range, count
from .._errors import InputError
from ..geometry._grid import Grid
from ._function import Function, check_returned, checked_function, checked_grid, with_constants
from ._model import Model


def _copied(tree: PyTree) -> PyTree:
    """Arrays that the user's function may change in place."""
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), tree)


def _packed(leaf: Array) -> Array:
    """float64 as pairs of integers. A callback's thread would round it, since `jax.enable_x64` does not reach there."""
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype == np.float64 else leaf


def _viewed(leaf: Array, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """The same bytes in another type and shape: it packs and unpacks on the host."""
    return np.ascontiguousarray(leaf).view(like.dtype).reshape(like.shape)


class ExternalModel(Model):
    """A model from any Python function. Run it with `assimilate_external`.

    Free runs, calibration and sweeps call it back from compiled code. It has no gradient.

    Args:
        step: `step(state, parameters, time)` returns one member's state at `time + step_size`. It gets its
            own copies, as NumPy arrays of float64. It is not called for a member that is no longer finite.
        step_size, constants, grid: As in `StepModel`.
        workers: How many members run at once, each in a thread. That pays when `step` waits for a process.
    """

    function: Function = eqx.field(static=True)
    constants: PyTree
    grid: Grid | None
    workers: int = eqx.field(static=True)
    _step_size: float = eqx.field(static=True)

    def __init__(
        self,
        step: Function,
        step_size: float = 1.0,
        *,
        constants: PyTree = None,
        grid: Grid | None = None,
        workers: int = 1,
    ) -> None:
        self.function, self.grid = checked_function(step, "step"), checked_grid(grid)
        self.constants, self.workers = as_leaves(constants, "constants"), count(workers, "workers")
        self._step_size = float(check_range(step_size, "step_size", above=0))

    @property
    def step_size(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        """It belongs to the function, and so is no setting."""
        return self._step_size

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        lone = jax.tree.map(lambda x: jnp.asarray(x)[None], (state, parameters))
        return jax.tree.map(lambda x: x[0], self.advance(lone[0], lone[1], time, 1))

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        arguments = jax.tree.map(jnp.asarray, (self.constants, states, parameters, time))
        shapes = jax.eval_shape(lambda x: x, arguments)
        returned = jax.eval_shape(lambda x: jax.tree.map(_packed, x), arguments[1])

        def on_host(*packed: PyTree) -> PyTree:
            constants, states, parameters, time = jax.tree.map(_viewed, packed, shapes)
            ends = run_members(self, constants, states, parameters, float(time), steps)
            ends = jax.tree.map(lambda end, like: end.astype(like.dtype), ends, shapes[1])
            return jax.tree.map(_viewed, ends, returned)

        @jax.custom_jvp
        def call(*arguments: PyTree) -> PyTree:
            ends = jax.pure_callback(on_host, returned, *jax.tree.map(_packed, arguments), vmap_method="sequential")
            return jax.tree.map(lambda end, like: jax.lax.bitcast_convert_type(end, like.dtype), ends, shapes[1])

        @call.defjvp
        def _(primals: PyTree, tangents: PyTree) -> NoReturn:
            raise InputError("An external model has no gradient. Write it in JAX, or sweep the settings.")

        return call(*arguments)


def run_members(
    model: ExternalModel, constants: PyTree, states: PyTree, parameters: PyTree, time: float, steps: int
) -> PyTree[np.ndarray]:
    """A whole ensemble, members first, `steps` steps after `time`. It uses NumPy alone."""
    constants, states, parameters = _copied((constants, states, parameters))

    def run(member: int) -> PyTree:
        state, own = jax.tree.map(lambda x: x[member], (states, parameters))
        own = with_constants(constants, own)
        for index in range(steps):
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, own))):
                return jax.tree.map(lambda x: x * np.nan, state)
            returned = model.function(*_copied((state, own)), time + index * model.step_size)
            returned = as_leaves(returned, "What step returns")
            check_returned(returned, state, "step")
            state = _copied(returned)
        return state

    members = range(len(jax.tree.leaves(states)[0]))
    if model.workers == 1:
        ends = list(map(run, members))
    else:
        with concurrent.futures.ThreadPoolExecutor(model.workers) as pool:
            ends = list(pool.map(run, members))
    return jax.tree.map(lambda *parts: np.stack(parts), *ends)
