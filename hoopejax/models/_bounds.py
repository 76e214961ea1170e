"""Parameters and states that stay in their range, and the smooth map between a range and the whole line."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import (
    Leaf,
    as_leaves,
    copy_with,
    fit_setting,
    is_traced,
    is_within,
    match_setting,
    name_leaves,
    to_floating,
    use_float64,
)
from .._errors import InputError
from ._clock import Moment, Stepwise
from ._model import Model, View, Wrapper, drop_leaves, replace_leaves, state_is_fields, wrappers_of

# A member on a bound would have an infinite free value, so it counts as this share of the mean distance away.
_LEAST_GAP = 0.01
_WIDEST = 3.0  # A logistic of free values with this standard deviation already piles up at both bounds.


class _WithinRange(Wrapper):
    """A wrapper with bounds that leave room between them."""

    lower: PyTree[Leaf] = eqx.field(default=-np.inf, converter=lambda given: as_leaves(given, "lower"))
    upper: PyTree[Leaf] = eqx.field(default=np.inf, converter=lambda given: as_leaves(given, "upper"))
    by: Literal["limit", "transform"] = eqx.field(default="limit", static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.by not in ("limit", "transform"):
            raise InputError(f"by must be 'limit' or 'transform', not {self.by!r}.")
        lows, highs = name_leaves(self.lower), name_leaves(self.upper)
        if not lows or not highs:
            raise InputError("lower and upper must be numbers. Leave one out, or make it infinite, for no bound.")
        for (first, low), (second, high) in itertools.product(lows.items(), highs.items()):
            if is_traced(low, high):
                continue
            low, high = np.asarray(low), np.asarray(high)
            try:
                ordered = np.all(low < high) if is_within(first, second) or is_within(second, first) else True
            except ValueError:
                raise InputError("lower and upper must name the same parameters, in the same shapes.") from None
            if not ordered or np.isnan(low).any() or np.isnan(high).any():
                raise InputError(f"lower must be below upper, but {low} is not below {high}.")


class Bounded(_WithinRange):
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

    def bounded(self, free: PyTree[ArrayLike]) -> PyTree[Array]:
        """The parameters that free values stand for. Any axes of members or time come first."""
        return self._map(jnp.clip if self.by == "limit" else jax.jit(from_free), free)

    def free(self, parameters: Any) -> Any:
        """The inverse of `bounded`. Under a transform, the parameters must lie strictly inside the range.

        A `Climatology` becomes that of the free values whose `bounded` has its mean and standard deviation. It
        keeps its correlation.
        """
        if isinstance(parameters, eqx.Module) and hasattr(parameters, "physical"):
            return self._free_climatology(parameters)

        def invert(value: Array, low: Array, high: Array) -> Array:
            free = value if self.by == "limit" else jax.jit(to_free)(value, low, high)
            sound = jnp.isfinite(free) & (value >= low) & (value <= high)
            if not is_traced(sound) and not sound.all():
                raise InputError(f"The parameter {value[~sound][0]:g} is not inside the bounds. Move it in.")
            if self.by == "transform":
                check_reach(value, low, high)
            return free

        return self._map(invert, parameters)

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Any) -> PyTree:
        # The model must not get NaN either. The run's status reports it.
        return inner(states, self.bounded(jax.tree.map(jnp.nan_to_num, parameters)), moment)

    def whole_parameters(self, state: PyTree, parameters: PyTree) -> PyTree:
        return self.model.whole_parameters(state, self.bounded(parameters))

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


class BoundedState(_WithinRange, Stepwise):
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

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Moment) -> PyTree:
        confine = jax.vmap(self._confine)
        return confine(inner(confine(states), parameters, moment))

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        return self._confine(self.model.add_increments(state, increments))

    def _confine(self, state: PyTree) -> PyTree:
        # Where fields are leaves of the state, a second pass removes the rounding error of the first.
        for _ in range(1 + state_is_fields(self.model)):
            fields = self.model.fields(state)
            inside = map_with_bounds(limit, fields, self.lower, self.upper)
            state = self.model.add_increments(state, jax.tree.map(jnp.subtract, inside, fields))
        return state


def _members_to_free(members: Array, low: Array, high: Array) -> Array:
    members = limit(members, low, high)
    gaps = jnp.minimum(members - low, high - members)
    mean_gap = jnp.where(jnp.isfinite(gaps), gaps, 1).mean(0)
    least, tiny = _LEAST_GAP * mean_gap, jnp.finfo(members.dtype).tiny
    return to_free(members, low, high, jnp.where(least > tiny, least, tiny**0.25))


def _bounds_of(model: Model, fields: PyTree, by: str | None) -> Iterator[tuple[PyTree, PyTree]]:
    """The lower and upper bounds of these fields in each `BoundedState`, or in each that works `by` one method."""
    for wrapper in wrappers_of(model):
        if isinstance(wrapper, View) and not wrapper.shows_state:
            return
        if isinstance(wrapper, BoundedState) and by in (None, wrapper.by):
            yield _only_for(fields, wrapper.lower), _only_for(fields, wrapper.upper)


def _map_fields(function: Callable[..., Array], model: Model, fields: PyTree, by: str | None = None) -> PyTree:
    for lower, upper in _bounds_of(model, fields, by):
        fields = map_with_bounds(function, fields, lower, upper)
    return fields


def _only_for(fields: PyTree, bound: PyTree) -> PyTree:
    """A bound without its entries for fields that a `View` hides."""
    known = name_leaves(fields)
    return drop_leaves(bound, [group for group in name_leaves(bound) if not any(is_within(x, group) for x in known)])


def free_fields(model: Model, members: PyTree) -> PyTree:
    """An ensemble's fields as the filter works on them."""
    return _map_fields(_members_to_free, model, members, "transform")


def bounded_fields(model: Model, free: PyTree) -> PyTree:
    """The inverse of `free_fields`, with any leading axes."""
    return _map_fields(from_free, model, free, "transform")


def transformed_values(model: Model, fields: PyTree) -> PyTree:
    """For each value of the fields, whether a transform bounds it."""
    zeros = jax.tree.map(jnp.zeros_like, fields)
    counts = _map_fields(lambda x, low, high: x + jnp.isfinite(low) + jnp.isfinite(high), model, zeros, "transform")
    return jax.tree.map(lambda x: x > 0, counts)


def has_transformed_state(model: Model, fields: PyTree) -> bool:
    """Whether the filter works on free values of these fields."""
    return any(_bounds_of(model, fields, "transform"))


def move_fields(model: Model, members: PyTree, free_before: PyTree, free_after: PyTree) -> PyTree:
    """An ensemble's fields, within their bounds, after the filter has changed their `free_fields`."""
    free_before, free_after = (bounded_fields(model, x) for x in (free_before, free_after))
    # The change is added, since a member on a bound does not come back from its free value.
    return limit_fields(model, jax.tree.map(lambda x, old, new: new + (x - old), members, free_before, free_after))


def limit_fields(model: Model, fields: PyTree) -> PyTree:
    """Fields with any leading axes, clipped to the model's bounds."""
    return _map_fields(limit, model, fields)


def check_fields_reach(model: Model, fields: PyTree) -> None:
    """`check_reach` for each field that a transform bounds."""
    if has_transformed_state(model, fields):
        with jax.ensure_compile_time_eval():
            _map_fields(check_reach, model, jax.tree.map(jnp.asarray, fields), "transform")


def has_bounded_state(model: Model) -> bool:
    """Whether any of the model's wrappers bounds its state."""
    return any(isinstance(wrapper, BoundedState) for wrapper in wrappers_of(model))


def map_with_bounds(function: Callable[..., Array], fields: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    """`function(field, low, high)` in the place of each field that has a bound."""
    lows, highs = match_setting(lower, fields, "lower"), match_setting(upper, fields, "upper")
    changes = {}
    for name, field in name_leaves(fields).items():
        if name in lows or name in highs:
            low = fit_setting(lows.get(name, -np.inf), field.shape, field.dtype, "lower")
            high = fit_setting(highs.get(name, np.inf), field.shape, field.dtype, "upper")
            changes[name] = function(field, low, high)
    return replace_leaves(fields, changes)


def limit(value: Array, low: Array, high: Array) -> Array:
    """The value within its range. Unlike `jnp.clip`, it passes the whole gradient at a bound."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def from_free(free: Array, low: Array, high: Array) -> Array:
    """A logistic between two bounds, an exponential from one, and the identity with none."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    start, end = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    overflow = 0.99 * np.log(jnp.finfo(free.dtype).max).item()
    gap = jnp.exp(jnp.minimum(jnp.where(has_low, free, -free), overflow))
    # Measure from the nearer bound, to keep the digits of a value beside it. Halve the bounds against overflow.
    side = jnp.where(free > 0, -1, 1)
    between = jnp.where(free > 0, end, start) + side * (end / 2 - start / 2) * (2 * jax.nn.sigmoid(side * free))
    value = jnp.where(has_low, jnp.where(has_high, between, start + gap), jnp.where(has_high, end - gap, free))
    return limit(value, low, high)  # Against rounding.


def to_free(value: Array, low: Array, high: Array, least_gap: ArrayLike = 0.0) -> Array:
    """The inverse of `from_free`. A value counts as at least `least_gap` away from a bound."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    above, below = jnp.where(has_low, value - low, 1), jnp.where(has_high, high - value, 1)
    free = jnp.log(jnp.maximum(above, has_low * least_gap)) - jnp.log(jnp.maximum(below, has_high * least_gap))
    return jnp.where(has_low | has_high, free, value)


def check_reach(values: Array, low: Array, high: Array) -> Array:
    """The values, unless their bounds are so far away that a transform would round them off. Traced ones pass."""
    if is_traced(values, low, high):
        return values
    kind, (given, lows, highs) = np.finfo(jnp.result_type(values)), (np.asarray(x, float) for x in (values, low, high))
    size, gaps = np.abs(given).max(initial=0), (given - lows, highs - given)
    # The nearer bound costs digits, and the further one range.
    for distances, share in ((np.minimum(*gaps), kind.eps), (np.maximum(*gaps), kind.tiny)):
        if 0 < size < 1e3 * float(share) * (gap := distances.max(initial=0, where=np.isfinite(distances))):
            raise InputError(
                f"A bound is {gap:.2g} away from values of {size:.2g}, so a transform would round them off. Leave "
                f"that bound out, bound them by 'limit', or {use_float64()}."
            )
    return values


def match_moments(mean: ArrayLike, std: ArrayLike, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    """The mean and standard deviation of the Gaussian whose `from_free` has the given ones."""
    with jax.ensure_compile_time_eval():
        mean, std, low, high = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (mean, std, low, high)))
        inside = (mean > low) & (mean < high)
        if not is_traced(inside) and not inside.all():
            raise InputError(f"The climatology's mean, {mean[~inside][0]:g}, is not inside the bounds. Widen them.")
        check_reach(jnp.where(jnp.abs(mean) > std, mean, mean + std), low, high)
    return _match_moments(mean, std, low, high)


@jax.jit
def _match_moments(mean: Array, std: Array, low: Array, high: Array) -> tuple[Array, Array]:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    both, near_low = has_low & has_high, mean - low <= high - mean
    gap = jnp.where(has_low | has_high, jnp.where(near_low, mean - low, high - mean), 1)
    variance = jnp.log1p((std / gap) ** 2)
    lognormal = jnp.log(gap) - variance / 2, jnp.sqrt(variance)
    width = jnp.where(both, high - low, 2 * gap)
    logistic = _match_logistic(gap / width, std / width)
    centre, spread = (jnp.where(both, *pair) for pair in zip(logistic, lognormal, strict=True))
    bounded = has_low | has_high
    return jnp.where(bounded, jnp.where(near_low, centre, -centre), mean), jnp.where(bounded, spread, std)


def _match_logistic(mean: Array, std: Array) -> tuple[Array, Array]:
    """`match_moments` on (0, 1), for a mean up to a half, by fixed-point iteration and Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    nodes, weights = (
        jnp.asarray(x, mean.dtype).reshape(-1, *[1] * mean.ndim) for x in (nodes, weights / weights.sum())
    )

    def improve(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, spread = guess
        middle, growth = jax.nn.sigmoid(centre), jnp.expm1(spread * nodes)
        offsets = middle * (1 - middle) * growth / (1 + middle * growth)  # From the middle, so no digits are lost.
        shift = (weights * offsets).sum(0)
        found_mean, found_std = middle + shift, jnp.sqrt((weights * (offsets - shift) ** 2).sum(0))
        centre += jax.scipy.special.logit(mean) - jax.scipy.special.logit(found_mean)
        return centre, jnp.minimum(spread * (std / mean) / (found_std / found_mean), _WIDEST)

    first = jax.scipy.special.logit(mean), jnp.minimum(std / (mean * (1 - mean)), _WIDEST)
    return jax.lax.fori_loop(0, 40, improve, first)
