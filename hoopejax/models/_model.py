"""What the cycle asks of a model: its step, and the fields that the filter sees of its state."""

import abc
import math
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, ScalarLike

from .._arrays import check_range, is_within, name_leaves
from .._errors import InputError, listing, suggestion
from .._xla import with_guards
from ..geometry._grid import Grid


class Model(eqx.Module):
    """A pure step from one state to the next.

    A subclass gives `step_size` and `step`. One whose state is not what the filter analyses (spectral
    coefficients, two time levels) also overrides `fields` and `add_increments`. One whose fields lie on a
    `Grid` has it as its `grid`, which localization and interpolation then use.
    """

    if TYPE_CHECKING:  # A type checker would take the AbstractVar for the first argument of every subclass.
        step_size = 1.0
    else:
        step_size: eqx.AbstractVar[float]

    @abc.abstractmethod
    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        """One member's state at `time + step_size`. `parameters` is None when none is estimated."""

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        """A whole ensemble, members first, `steps` steps after `time`."""
        # An axis of length 1 would let XLA overwrite entries of `x.at[1:].set(x[:-1])` before it reads them.
        alone = {jnp.shape(x)[:1] for x in jax.tree.leaves((states, parameters))} == {(1,)}
        step = self.step if alone else jax.vmap(self.step, in_axes=(0, 0, None))
        if alone:
            states, parameters = jax.tree.map(lambda x: jnp.asarray(x)[0], (states, parameters))

        def body(states: PyTree, index: Array) -> tuple[PyTree, None]:
            return with_guards(step, states, parameters, time + index * self.step_size), None

        states = jax.lax.scan(body, states, jnp.arange(steps))[0]
        return jax.tree.map(lambda x: x[None], states) if alone else states

    def fields(self, state: PyTree) -> PyTree:
        """The arrays of one member that are observed, analysed and saved.

        The default is the state's real numbers. Its integers, flags, keys and complex numbers are only carried.
        """
        return real_leaves(state)

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        """One member's state after an analysis has added `increments` to its `fields`."""
        leaves, changes = name_leaves(state), name_leaves(increments)
        if any(name not in leaves or jnp.shape(x) not in ((), jnp.shape(leaves[name])) for name, x in changes.items()):
            raise InputError(
                "The model's fields are not leaves of its state, so it needs an add_increments that says how a change "
                "of the fields changes the state."
            )
        return replace_leaves(state, {name: jnp.add(leaves[name], x) for name, x in changes.items()})

    def whole_parameters(self, state: PyTree, parameters: PyTree) -> PyTree:
        """One member's parameters as they are saved and scored, including any part that the model adds to them."""
        return parameters


def check_model(model: Model) -> Model:
    """The model, if it is one."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as Lorenz96(), not {type(model).__name__}.")
    return model


class Wrapper(Model):
    """A model around another. It passes on whatever it does not override."""

    model: Model = eqx.field(converter=check_model)

    @property
    def step_size(self) -> float:
        """The wrapped model's."""
        return self.model.step_size

    @property
    def grid(self) -> Grid | None:
        """The wrapped model's."""
        return grid_of(self.model)

    @property
    def shows_state(self) -> bool:
        """Whether its state and its fields are simply those of the wrapped model."""
        return type(self).fields is Wrapper.fields

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return self.around(self.model.step, state, parameters, time)

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        return self.around(lambda x, values, now: self.model.advance(x, values, now, steps), states, parameters, time)

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Any) -> PyTree:
        """The states after `inner`, which takes the same three arguments and moves the wrapped model.

        A run calls it once for each step if any of a model's wrappers needs the exact time or a key.
        """
        return inner(states, parameters, moment)

    def fields(self, state: PyTree) -> PyTree:
        return self.model.fields(state)

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        return self.model.add_increments(state, increments)

    def whole_parameters(self, state: PyTree, parameters: PyTree) -> PyTree:
        return self.model.whole_parameters(state, parameters)


def step_as_ensemble(model: Model, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
    """The `step` of a model that defines `advance` first: the member advances as an ensemble of one."""
    states, parameters = jax.tree.map(lambda x: jnp.asarray(x)[None], (state, parameters))
    return jax.tree.map(lambda x: x[0], model.advance(states, parameters, time, 1))


def wrappers_of(model: Model) -> list[Wrapper]:
    """A model's wrappers, from the outside in."""
    return [model, *wrappers_of(model.model)] if isinstance(model, Wrapper) else []


def innermost(model: Model) -> Model:
    """The model inside all wrappers."""
    return innermost(model.model) if isinstance(model, Wrapper) else model


def state_is_fields(model: Model) -> bool:
    """Whether the model's fields are leaves of its state, so that those may take the filter's types."""
    return all(wrapper.shows_state for wrapper in wrappers_of(model)) and type(innermost(model)).fields is Model.fields


def check_grid(grid: Grid | None) -> Grid | None:
    """The grid, if it is one or None."""
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, such as Grid.ring(40), not {type(grid).__name__}.")
    return grid


def check_step_size(step_size: float) -> float:
    """The step size as a Python number, if it is finite and positive."""
    return float(check_range(step_size, "step_size", above=0))


def grid_of(model: Model) -> Grid | None:
    """The model's grid, if it has one."""
    grid = getattr(model, "grid", None)
    return grid if isinstance(grid, Grid) else None


def steps_in(model: Model, interval: float | None, name: str = "interval") -> int:
    """How many of the model's steps make an interval. None is one step."""
    check_model(model)
    if interval is None:
        return 1
    ratio = interval / model.step_size
    if not math.isfinite(ratio) or round(ratio) < 1 or not math.isclose(ratio, round(ratio), rel_tol=1e-6):
        raise InputError(
            f"The {name}, {interval:g}, is not a whole multiple of the model's step_size, {model.step_size:g}. "
            "Change one of them."
        )
    return round(ratio)


class View(Wrapper):
    """A model whose fields are a part of its state, or a function of it. The rest is only carried.

    Args:
        model: The model to wrap.
        carried: The names of leaves, or of groups of them, that are neither observed, analysed nor saved. A
            nested leaf is named like "cache.tendency". Integers, flags, keys and complex numbers need no naming.
        fields: A function from one member's state to its real fields, such as an inverse Fourier transform.
        add_increments: `add_increments(state, increments)` returns the state whose `fields` have grown by these.
            It is not needed if `fields` only picks leaves, and keeps their names.
        grid: Where the fields lie. The default is the wrapped model's.
    """

    carried: tuple[str, ...] = eqx.field(static=True)
    _fields: Callable[[PyTree], PyTree] | None
    _add_increments: Callable[[PyTree, PyTree], PyTree] | None
    _grid: Grid | None

    def __init__(
        self,
        model: Model,
        *,
        carried: str | Sequence[str] = (),
        fields: Callable[[PyTree], PyTree] | None = None,
        add_increments: Callable[[PyTree, PyTree], PyTree] | None = None,
        grid: Grid | None = None,
    ) -> None:
        for name, function in (("fields", fields), ("add_increments", add_increments)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        self.model, self._grid = model, check_grid(grid)
        self.carried = (carried,) if isinstance(carried, str) else tuple(map(str, carried))
        self._fields, self._add_increments = fields, add_increments

    @property
    def grid(self) -> Grid | None:
        """Where the fields lie."""
        return self._grid or grid_of(self.model)

    @property
    def shows_state(self) -> bool:
        return self._fields is None

    def fields(self, state: PyTree) -> PyTree:
        fields = (self._fields or self.model.fields)(state)
        known = name_leaves(state) | name_leaves(fields)
        for group in self.carried:
            if not any(is_within(name, group) for name in known):
                hint = suggestion(group, known)
                raise InputError(f"carried names {group!r}, but the state has only {listing(known)}.{hint}")
        return drop_leaves(fields, [x for x in name_leaves(fields) if any(is_within(x, y) for y in self.carried)])

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        if self.carried:  # The function that adds them expects every field.
            zeros = jax.tree.map(jnp.zeros_like, (self._fields or self.model.fields)(state))
            increments = replace_leaves(zeros, name_leaves(increments))
        return (self._add_increments or self.model.add_increments)(state, increments)


def has_type(leaf: Any, kind: Any) -> bool:
    """Whether a leaf's type is of a kind, such as `jnp.floating` or `jax.dtypes.prng_key`."""
    return jnp.issubdtype(jnp.result_type(leaf), kind)


def replace_leaves(tree: PyTree, changes: dict[str, Any]) -> PyTree:
    """The tree with other leaves under some of its names."""
    return jax.tree.unflatten(jax.tree.structure(tree), (name_leaves(tree) | changes).values())


def drop_leaves(tree: PyTree, names: Collection[str]) -> PyTree:
    """The tree without some leaves. A dict loses their keys, and any other container holds None for them."""

    def is_dict(node: PyTree) -> bool:
        return isinstance(node, dict)

    def prune(node: PyTree) -> PyTree:
        if not is_dict(node):
            return node
        return {key: jax.tree.map(prune, x, is_leaf=is_dict) for key, x in node.items() if jax.tree.leaves(x)}

    return jax.tree.map(prune, replace_leaves(tree, dict.fromkeys(names)), is_leaf=is_dict) if names else tree


def real_leaves(state: PyTree) -> PyTree:
    """The state without its integers, flags, keys and complex numbers, or all of it if nothing else is left."""
    leaves = name_leaves(state)
    others = [name for name, leaf in leaves.items() if not has_type(leaf, jnp.floating)]
    return state if len(others) == len(leaves) else drop_leaves(state, others)
