"""Parameters that stay in their range, whatever the filter does."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike

from .._arrays import Leaf, as_leaves, broadcast_setting, to_floating
from .._errors import InputError
from ._model import Model, Wrapper, check_model


class Bounded(Wrapper):
    """A model that never receives a parameter outside [lower, upper].

    The filter works on free values z, and the ensemble and the climatology are of those. The wrapped model
    gets `bounded(z)`, which is also what a run saves and scores.

    Args:
        model: The model to wrap.
        lower, upper: One number, an array of a field's shape, or a pytree with one of those per field. An
            infinite bound is none.
        by: "limit" clips z, which keeps the parameter's units. "transform" is smooth, so that gradients pass
            and no member sticks to a bound: lower + (upper - lower) / (1 + e⁻ᶻ) between two bounds, and
            lower + eᶻ or upper - e⁻ᶻ with one. Start such an ensemble from `free(values)`.
    """

    lower: PyTree[Leaf]
    upper: PyTree[Leaf]
    by: str = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        lower: PyTree[ArrayLike] = -np.inf,
        upper: PyTree[ArrayLike] = np.inf,
        *,
        by: Literal["limit", "transform"] = "limit",
    ) -> None:
        check_model(model)
        if by not in ("limit", "transform"):
            raise InputError(f"by must be 'limit' or 'transform', not {by!r}.")
        self.model, self.by = model, by
        self.lower, self.upper = as_leaves(lower, "lower"), as_leaves(upper, "upper")
        lows, highs = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if not lows or not highs:
            raise InputError("lower and upper must be numbers. Leave one out, or make it infinite, for no bound.")
        if not any(isinstance(bound, Tracer) for bound in lows + highs):
            try:
                lows, highs = (x * len(y) if len(x) == 1 else x for x, y in ((lows, highs), (highs, lows)))
                ordered = all(np.all(np.less(*pair)) for pair in zip(lows, highs, strict=True))
            except ValueError:
                raise InputError("lower and upper must name the same parameters, in the same shapes.") from None
            if not ordered:
                raise InputError(f"lower must be below upper, but {lower} is not below {upper}.")

    def bounded(self, free: PyTree[ArrayLike]) -> PyTree[Array]:
        """The parameters that free values stand for. Any axes of members or time come first."""
        return self._map(jnp.clip if self.by == "limit" else _transformed, free)

    def free(self, parameters: PyTree[ArrayLike]) -> PyTree[Array]:
        """The inverse of `bounded`. Under a transform, the parameters must lie strictly inside the range."""

        def invert(value: Array, low: Array, high: Array) -> Array:
            free = value if self.by == "limit" else _untransformed(value, low, high)
            sound = jnp.isfinite(free) & (value >= low) & (value <= high)
            if not isinstance(sound, Tracer) and not sound.all():
                raise InputError(f"The parameter {value[~sound][0]:g} is not inside the bounds. Move it in.")
            return free

        return self._map(invert, parameters)

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return self.model.step(state, self._received(parameters), time)

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        return self.model.advance(states, self._received(parameters), time, steps)

    def fields(self, state: PyTree) -> PyTree:
        return self.model.fields(state)

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        return self.model.add_increments(state, increments)

    def whole_parameters(self, state: PyTree, parameters: PyTree) -> PyTree:
        return self.model.whole_parameters(state, self.bounded(parameters))

    def _received(self, free: PyTree) -> PyTree:
        """Not even NaN gets through. The run's status reports it."""
        return self.bounded(jax.tree.map(jnp.nan_to_num, free))

    def _map(self, function: Callable[[Array, Array, Array], Array], parameters: PyTree) -> PyTree:
        if not jax.tree.leaves(parameters):
            return parameters
        parameters = to_floating(as_leaves(parameters, "parameters"))
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), parameters)
        bounds = (broadcast_setting(getattr(self, name), like, name) for name in ("lower", "upper"))
        return jax.tree.map(function, parameters, *bounds)


def _transformed(free: Array, low: Array, high: Array) -> Array:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    start, end = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    overflow = 0.99 * np.log(jnp.finfo(free.dtype).max).item()
    gap = jnp.exp(jnp.minimum(jnp.where(has_low, free, -free), overflow))
    between = start + (end - start) * jax.nn.sigmoid(free)
    value = jnp.where(has_low, jnp.where(has_high, between, start + gap), jnp.where(has_high, end - gap, free))
    return jnp.where(value < low, low, jnp.where(value > high, high, value))  # Against rounding.


def _untransformed(value: Array, low: Array, high: Array) -> Array:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    free = jnp.log(jnp.where(has_low, value - low, 1)) - jnp.log(jnp.where(has_high, high - value, 1))
    return jnp.where(has_low | has_high, free, value)
