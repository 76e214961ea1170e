"""What the cycle asks of a model."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, ScalarLike


class Model(eqx.Module):
    """A pure step from one state to the next.

    A subclass gives `step_size` and `step`. One whose state is not what the filter analyses (spectral
    coefficients, two time levels) also overrides `fields` and `add_increments`.
    """

    step_size: eqx.AbstractVar[float]

    @abc.abstractmethod
    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        """One member's state at `time + step_size`. `parameters` is None when none is estimated."""

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        """A whole ensemble, members first, `steps` steps after `time`."""
        step = jax.vmap(self.step, in_axes=(0, 0, None))

        def body(states: PyTree, index: Array) -> tuple[PyTree, None]:
            return step(states, parameters, time + index * self.step_size), None

        return jax.lax.scan(body, states, jnp.arange(steps))[0]

    def fields(self, state: PyTree) -> PyTree:
        """The arrays of one member that are observed, analysed and saved."""
        return state

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        """One member's state after an analysis has added `increments` to its `fields`."""
        return jax.tree.map(jnp.add, state, increments)
