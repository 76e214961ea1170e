"""Parameters that stay in their range, whatever the filter does."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, ScalarLike

from .._arrays import Leaf, as_leaves, copy_with, is_traced, match_setting, name_leaves, to_floating
from .._errors import InputError
from ._bounds import check_bounds, check_reach, from_free, map_with_bounds, match_moments, to_free
from ._leaves import replace_leaves
from ._model import Model, Wrapper, check_model

_from_free, _to_free = jax.jit(from_free), jax.jit(to_free)


class Bounded(Wrapper):
    """A model that never receives a parameter outside [lower, upper].

    The filter works on free values z, and the ensemble is of those. The wrapped model gets `bounded(z)`, which is
    also what a run saves and scores. A run converts a climatology that is `physical`, as a calibrated one is, and
    takes any other to be of z.

    Args:
        model: The model to wrap.
        lower, upper: One number, an array of a field's shape, or a dict with one of those for some of the
            fields. An infinite bound is none.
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
        self.model, self.by = check_model(model), by
        self.lower, self.upper = check_bounds(lower, upper, by)

    def bounded(self, free: PyTree[ArrayLike]) -> PyTree[Array]:
        """The parameters that free values stand for. Any axes of members or time come first."""
        return self._map(jnp.clip if self.by == "limit" else _from_free, free)

    def free(self, parameters: Any) -> Any:
        """The inverse of `bounded`. Under a transform, the parameters must lie strictly inside the range.

        A `Climatology` becomes that of the free values whose `bounded` has its mean and standard deviation. It
        keeps its correlation.
        """
        if isinstance(parameters, eqx.Module) and hasattr(parameters, "physical"):
            return self._free_climatology(parameters)

        def invert(value: Array, low: Array, high: Array) -> Array:
            free = value if self.by == "limit" else _to_free(value, low, high)
            sound = jnp.isfinite(free) & (value >= low) & (value <= high)
            if not is_traced(sound) and not sound.all():
                raise InputError(f"The parameter {value[~sound][0]:g} is not inside the bounds. Move it in.")
            if self.by == "transform":
                check_reach(value, low, high)
            return free

        return self._map(invert, parameters)

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return self.model.step(state, self._for_model(parameters), time)

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        return self.model.advance(states, self._for_model(parameters), time, steps)

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Any) -> PyTree:
        return inner(states, self._for_model(parameters), moment)

    def whole_parameters(self, state: PyTree, parameters: PyTree) -> PyTree:
        return self.model.whole_parameters(state, self.bounded(parameters))

    def _for_model(self, free: PyTree) -> PyTree:
        """The parameters that the wrapped model gets. NaN is replaced too, and the run's status reports it."""
        return self.bounded(jax.tree.map(jnp.nan_to_num, free))

    def _map(self, function: Callable[[Array, Array, Array], Array], parameters: PyTree) -> PyTree:
        if not jax.tree.leaves(parameters):
            return parameters
        return map_with_bounds(function, to_floating(as_leaves(parameters, "parameters")), self.lower, self.upper)

    def _free_climatology(self, climatology: Any) -> Any:
        if self.by == "limit":
            return copy_with(climatology, physical=False)
        # Any of the four may be one number for all parameters, so the one with the most names gives the layout.
        given = {"mean": climatology.mean, "std": climatology.std, "lower": self.lower, "upper": self.upper}
        layout = max(given.values(), key=lambda tree: sum(map(bool, name_leaves(tree))))
        mean, std, lower, upper = (match_setting(tree, layout, name) for name, tree in given.items())
        moments = {
            name: match_moments(mean[name], std[name], lower.get(name, -np.inf), upper.get(name, np.inf))
            for name in name_leaves(layout)
        }
        mean, std = (replace_leaves(layout, {name: pair[i] for name, pair in moments.items()}) for i in range(2))
        return copy_with(climatology, mean=mean, std=std, physical=False)
