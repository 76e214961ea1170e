"""States that stay in their range, whatever the filter and the noise do."""

from collections.abc import Callable, Iterator
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import Leaf, copy_with, is_within, name_leaves
from ._bounds import check_bounds, from_free, limit, map_with_bounds, to_free
from ._clock import Moment, Stepwise
from ._leaves import drop_leaves
from ._model import Model, check_model, state_is_fields, wrappers_of
from ._view import View

# A member on a bound would have an infinite free value, so it counts as this share of the mean distance away.
_LEAST_GAP = 0.01


class BoundedState(Stepwise):
    """A model whose fields stay within [lower, upper].

    The ensemble, the observation operators and all that a run saves are in the fields' own units. Whatever a step
    or noise takes out of range is clipped.

    Args:
        model: The model to wrap.
        lower, upper: One number, an array of a field's shape, or a dict with one of those for some of the fields.
            An infinite bound is none.
        by: "limit" clips the analysis. "transform" inflates and analyses the free values of `Bounded`, such as the
            logarithm of a positive field. There a member counts as no nearer to a bound than a hundredth of the
            members' mean distance from it. The analysis is iterated, since observations are not linear in
            those values.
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

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Moment) -> PyTree:
        confine = jax.vmap(self._confine)
        return confine(inner(confine(states), parameters, moment))

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        return self._confine(self.model.add_increments(state, increments))

    def _confine(self, state: PyTree) -> PyTree:
        # Where fields are leaves of the state, a second pass removes the rounding error of the first.
        for _ in range(1 + state_is_fields(self.model)):
            excess = jax.tree.map(jnp.subtract, self._map(limit, fields := self.model.fields(state)), fields)
            state = self.model.add_increments(state, excess)
        return state

    def _map(self, function: Callable[[Array, Array, Array], Array], fields: PyTree) -> PyTree:
        return map_with_bounds(function, fields, self.lower, self.upper)


def _to_free(members: Array, low: Array, high: Array) -> Array:
    members = limit(members, low, high)
    gaps = jnp.minimum(members - low, high - members)
    mean_gap = jnp.where(jnp.isfinite(gaps), gaps, 1).mean(0)
    least, tiny = _LEAST_GAP * mean_gap, jnp.finfo(members.dtype).tiny
    return to_free(members, low, high, jnp.where(least > tiny, least, tiny**0.25))


def state_bounds(model: Model, fields: PyTree) -> Iterator[BoundedState]:
    """Each wrapper that bounds these fields, without its bounds on those that a `View` hides."""
    for wrapper in wrappers_of(model):
        if isinstance(wrapper, View) and not wrapper.shows_state:
            return
        if isinstance(wrapper, BoundedState):
            yield copy_with(wrapper, lower=_only_for(fields, wrapper.lower), upper=_only_for(fields, wrapper.upper))


def _only_for(fields: PyTree, bound: PyTree) -> PyTree:
    known = name_leaves(fields)
    return drop_leaves(bound, [group for group in name_leaves(bound) if not any(is_within(x, group) for x in known)])


def state_transforms(model: Model, fields: PyTree) -> list[BoundedState]:
    """Those of the `state_bounds` that make the filter work on free values."""
    return [bounds for bounds in state_bounds(model, fields) if bounds.by == "transform"]


def free_fields(model: Model, members: PyTree) -> PyTree:
    """An ensemble's fields as the filter works on them."""
    for bounds in state_transforms(model, members):
        members = bounds._map(_to_free, members)
    return members


def bounded_fields(model: Model, free: PyTree) -> PyTree:
    """The inverse of `free_fields`, with any leading axes."""
    for bounds in state_transforms(model, free):
        free = bounds._map(from_free, free)
    return free


def transformed_values(model: Model, fields: PyTree) -> PyTree:
    """For each value of the fields, whether a transform bounds it."""
    chosen = jax.tree.map(jnp.zeros_like, fields)
    for bounds in state_transforms(model, fields):
        chosen = bounds._map(lambda x, low, high: x + jnp.isfinite(low) + jnp.isfinite(high), chosen)
    return jax.tree.map(lambda x: x > 0, chosen)


def has_transformed_state(model: Model, fields: PyTree) -> bool:
    """Whether the filter works on free values of these fields."""
    return bool(state_transforms(model, fields))


def move_fields(model: Model, members: PyTree, free_before: PyTree, free_after: PyTree) -> PyTree:
    """An ensemble's fields, within their bounds, after the filter has changed their `free_fields`."""
    free_before, free_after = (bounded_fields(model, x) for x in (free_before, free_after))
    # The change is added, since a member on a bound does not come back from its free value.
    return limit_fields(model, jax.tree.map(lambda x, old, new: new + (x - old), members, free_before, free_after))


def limit_fields(model: Model, fields: PyTree) -> PyTree:
    """Fields with any leading axes, clipped to the model's bounds."""
    for bounds in state_bounds(model, fields):
        fields = bounds._map(limit, fields)
    return fields


def has_bounded_state(model: Model) -> bool:
    """Whether any of the model's wrappers bounds its state."""
    return any(isinstance(wrapper, BoundedState) for wrapper in wrappers_of(model))
