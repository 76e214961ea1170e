"""A closure that is linear in its weights, and how the cycle is to fit it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Leaf, check_range, matmul

# In standard deviations of an input.
_KNOT_SPACING = 0.5
_KNOTS = np.arange(-5, 6) * _KNOT_SPACING
_FARTHEST_INPUT = 5.0


class Splines(eqx.Module):
    """A constant, a line in each input, and hat functions of the first inputs, which let those lines bend.

    An input counts up to 5 standard deviations from its mean, so finite weights give a bounded output.
    """

    constant: Float[Array, " outputs"]
    linear: Float[Array, "outputs inputs"]
    hats: Float[Array, "outputs curved knots"]

    @staticmethod
    def silent(inputs: int, outputs: int, curved: int) -> "Splines":
        """One that returns zero, so that learning starts from the plain model."""
        return Splines(jnp.zeros(outputs), jnp.zeros((outputs, inputs)), jnp.zeros((outputs, curved, len(_KNOTS))))

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return matmul(self.weights, self.basis(inputs))

    def basis(self, inputs: Float[Array, " inputs"]) -> Float[Array, " terms"]:
        """The functions that the weights multiply."""
        inputs = jnp.clip(inputs, -_FARTHEST_INPUT, _FARTHEST_INPUT)
        apart = jnp.abs(inputs[: self.hats.shape[1], None] - _KNOTS.astype(inputs.dtype))
        return jnp.concatenate([jnp.ones(1, inputs.dtype), inputs, jnp.maximum(0, 1 - apart / _KNOT_SPACING).ravel()])

    @property
    def weights(self) -> Float[Array, "outputs terms"]:
        """All weights, in the order of `basis`."""
        return jnp.concatenate([self.constant[:, None], self.linear, self.hats.reshape(len(self.hats), -1)], 1)

    @property
    def is_hat(self) -> np.ndarray:
        """Which terms are hat functions."""
        return np.arange(self.weights.shape[1]) > self.linear.shape[1]

    def with_weights(self, weights: Float[Array, "outputs terms"]) -> "Splines":
        """The inverse of `weights`."""
        first_hat = 1 + self.linear.shape[1]
        return Splines(weights[:, 0], weights[:, 1:first_hat], weights[:, first_hat:].reshape(self.hats.shape))


class Learning(eqx.Module):
    """How the cycle fits a closure to the filter's increments. Each setting can be swept.

    Args:
        window: How much evidence the fit remembers, in analysed values, each counted by the share of its variance
            that the observations removed. A larger one learns more slowly and more steadily.
        gain: The factor on the increments. Above 1 it speeds up a parameter whose increments understate its error,
            as where a small ensemble loses variance to chance correlations. Too much makes the fit swing.
        ridge: The first pull of the hat functions' weights toward zero. It eases as windows pass, so the lines
            are found first, and stay where little is observed.
        step_limit: The largest change of the closure in one cycle, as a root mean square over the grid, in units
            of the model's `scale`.
    """

    window: Leaf
    gain: Leaf
    ridge: Leaf
    step_limit: Leaf

    def __init__(
        self, window: ArrayLike = 200.0, *, gain: ArrayLike = 1.0, ridge: ArrayLike = 1.0, step_limit: ArrayLike = 0.5
    ) -> None:
        self.window = check_range(window, "window", above=0)
        self.gain = check_range(gain, "gain", least=0)
        self.ridge = check_range(ridge, "ridge", above=0)
        self.step_limit = check_range(step_limit, "step_limit", least=0)
