"""A state-dependent climatology: a closure predicts the parameters from the local state."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, ScalarLike

from .._arrays import Leaf, as_leaf, check_range, copy_with, in_range, matmul, name_leaves, whole_number
from .._errors import InputError, listing, suggestion
from .._xla import computed_once
from ..geometry._grid import Grid
from ._model import Wrapper

Closure = Callable[[Float[Array, " inputs"]], Float[Array, " outputs"]]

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

    window: Leaf = eqx.field(default=200.0, converter=in_range("window", above=0))
    _: dataclasses.KW_ONLY
    gain: Leaf = eqx.field(default=1.0, converter=in_range("gain", least=0))
    ridge: Leaf = eqx.field(default=1.0, converter=in_range("ridge", above=0))
    step_limit: Leaf = eqx.field(default=0.5, converter=in_range("step_limit", least=0))


def _check_closure(closure: Closure) -> Closure:
    if not callable(closure):
        raise InputError(f"closure must be a module such as eqx.nn.MLP, not {type(closure).__name__}.")
    return closure


def _check_memory(memory: ArrayLike | Sequence[float]) -> Leaf:
    return check_range(as_leaf(memory, "memory").reshape(-1), "memory", above=0)


def check_predictors(predictors: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The names of the predictors, without repeats."""
    if predictors is None:
        return None
    names = [predictors] if isinstance(predictors, str) else predictors
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'predictors must be names of fields, such as ["t[-1]", "ps"], not {predictors!r}.')
    return tuple(dict.fromkeys(name.strip() for name in names))


class StateWithMemory(NamedTuple):
    """One member of `StateDependent`: the wrapped model's state, and running means of its local values."""

    inner: PyTree
    means: Float[Array, "memory values *points"]


class StateDependent(Wrapper):
    """A model whose parameters are θ + closure(local state), where the filter estimates the remainder θ.

    A constraint holds θ to its climatology, so the climatology of the whole parameter follows the state. A
    run saves and scores the whole parameter. `add_closure` builds this model and its ensemble for `tune` to fit,
    and `learn_climatology` for the cycle to fit.

    The same closure serves every grid point, once per step. Its input is one vector. With v the values of the
    predictors at a point, less `mean` and over `std`, it holds in turn:

    - v;
    - along each axis of the grid, v at the points -n, ..., -1, 1, ..., n places away;
    - for each running mean of v, its difference from the one before it, or from v for the first.

    Its output has one entry for each parameter value at a point, in units of `scale`. A global parameter gets
    the mean over the points. A model with no grid counts as one point.

    Args:
        model: The model to wrap.
        closure: Any function or Equinox module from a vector to a vector, such as `eqx.nn.MLP`.
        neighbours: That n. Beyond an edge of the grid, the edge's value repeats.
        memory: The e-folding times of the running means, in model time.
        mean, std: One number, or one for each entry of v.
        scale: One number, or one for each output.
        predictors: Names of fields, such as "ps", or of one level of a field, such as "t[-1]". A lone array is
            called "state". None takes all the fields that lie on the grid.
        logarithm: The closure predicts the logarithm: the parameter is θ exp(closure).
        learning: Makes the cycle fit the closure, which must be that of `learn_climatology`.
    """

    closure: Closure = eqx.field(converter=_check_closure)
    _: dataclasses.KW_ONLY
    neighbours: int = eqx.field(default=0, static=True, converter=whole_number("neighbours", least=0))
    memory: Leaf = eqx.field(default=(), converter=_check_memory)
    mean: Leaf = eqx.field(default=0.0, converter=in_range("mean"))
    std: Leaf = eqx.field(default=1.0, converter=in_range("std", above=0))
    scale: Leaf = eqx.field(default=1.0, converter=in_range("scale"))
    predictors: tuple[str, ...] | None = eqx.field(default=None, static=True, converter=check_predictors)
    logarithm: bool = eqx.field(default=False, static=True, converter=bool)
    learning: Learning | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.learning, Learning | None):
            raise InputError(f"learning must be a Learning(), not {type(self.learning).__name__}.")
        if self.learning is not None and not isinstance(self.closure, Splines):
            raise InputError("The cycle can fit only the closure of learn_climatology. Fit any other with tune.")

    def with_closure(self, closure: Callable) -> "StateDependent":
        """The same model with another closure, which stays as it is. A run's learned one is `result.final.closure`."""
        return copy_with(self, closure=_check_closure(closure), learning=None)

    def start(self, state: PyTree) -> PyTree:
        """One member's state, from the wrapped model's. The running means start at the present values."""
        state = jax.tree.map(jnp.asarray, state)
        values = local_values(self.model.fields(state), self.grid, self.predictors)
        return StateWithMemory(state, jnp.broadcast_to(values, (len(self.memory), *values.shape)))

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        whole = self._add_closure(state, parameters)
        return self._remember(state, self.model.step(state.inner, whole, time))

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        def body(states: StateWithMemory, index: Array) -> tuple[StateWithMemory, None]:
            now = time + index * self.step_size
            return self.around(lambda *given: self.model.advance(*given, 1), states, parameters, now), None  # pyright: ignore

        return jax.lax.scan(body, states, jnp.arange(steps))[0]

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Any) -> PyTree:
        whole = jax.tree.map(computed_once, jax.vmap(self._add_closure)(states, parameters))
        return jax.vmap(self._remember)(states, inner(states.inner, whole, moment))

    def fields(self, state: PyTree) -> PyTree:
        if not isinstance(state, StateWithMemory):
            raise InputError("A StateDependent model has states of its own. Make each with its `start`.")
        return self.model.fields(state.inner)

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        return state._replace(inner=self.model.add_increments(state.inner, increments))

    def whole_parameters(self, state: PyTree, parameters: PyTree) -> PyTree:
        return self.model.whole_parameters(state.inner, self._add_closure(state, parameters))

    def _add_closure(self, state: StateWithMemory, parameters: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, parameters))
        if not leaves:
            raise InputError("A closure predicts parameters, but the ensemble has none.")
        inputs, rows = self.inputs(state), [rows_of(leaf.shape, self.grid) for leaf in leaves]
        with jax.default_matmul_precision("highest"):
            outputs = jax.vmap(self.closure, -1, -1)(inputs.reshape(len(inputs), -1))
        outputs = outputs.reshape(-1, outputs.shape[-1])
        if len(outputs) != sum(rows):
            raise InputError(f"The closure returns {len(outputs)} values, but a point has {sum(rows)}.")
        outputs = outputs * jnp.reshape(self.scale, (-1, 1))
        parts = jnp.split(outputs, np.cumsum(rows)[:-1])
        parts = [
            (part if part.size == leaf.size else part.mean(-1)).reshape(leaf.shape).astype(leaf.dtype)
            for leaf, part in zip(leaves, parts, strict=True)
        ]
        return structure.unflatten(
            leaf * jnp.exp(part) if self.logarithm else leaf + part for leaf, part in zip(leaves, parts, strict=True)
        )

    def inputs(self, state: PyTree) -> Float[Array, "inputs *points"]:
        """The closure's input at each point, for one member."""
        values = local_values(self.fields(state), self.grid, self.predictors)
        mean, std = (_per_row(x, values) for x in (self.mean, self.std))
        history = jnp.concatenate([values[None], state.means])
        values = (values - mean) / std
        parts, reach = [values], self.neighbours
        periods = (None, self.grid.y_period, self.grid.period)[1 - values.ndim :] if reach and self.grid else ()
        for axis, period in enumerate(periods, 1):
            widths = [(reach, reach) if each == axis else (0, 0) for each in range(values.ndim)]
            padded = computed_once(jnp.pad(values, widths, "edge" if period is None else "wrap"))
            starts = (start for start in range(2 * reach + 1) if start != reach)
            parts += [jax.lax.slice_in_dim(padded, i, i + values.shape[axis], axis=axis) for i in starts]
        return jnp.concatenate([*parts, *((history[1:] - history[:-1]) / std)])

    def _remember(self, state: StateWithMemory, inner: PyTree) -> StateWithMemory:
        before, after = (local_values(self.model.fields(x), self.grid, self.predictors) for x in (state.inner, inner))
        share = -jnp.expm1(-self.step_size / _per_row(self.memory, state.means))
        return StateWithMemory(inner, state.means + share * ((before + after) / 2 - state.means))


def _per_row(setting: Leaf, array: Array) -> Array:
    return jnp.asarray(setting, array.dtype).reshape(np.size(setting), *[1] * (array.ndim - 1))


def _on_grid(shape: tuple[int, ...], grid: Grid | None) -> bool:
    return grid is None or shape[-len(grid.shape) :] == grid.shape


def rows_of(shape: tuple[int, ...], grid: Grid | None) -> int:
    """How many values a field of one member has at a point. For a field that is not on the grid, all of them."""
    return math.prod(shape[: -len(grid.shape)] if grid and _on_grid(shape, grid) else shape)


def local_fields(fields: PyTree, grid: Grid | None, predictors: Sequence[str] | None = None) -> dict[str, Array]:
    """One member's predictors by name, each as (values, *points)."""
    local = {name: x for name, x in name_leaves(fields, "state").items() if _on_grid(x.shape, grid)}
    if not local:
        raise InputError(f"A closure reads the fields that lie on the model's grid, but none lies on {grid}.")
    points = grid.shape if grid else ()
    if predictors is not None:
        local = {name: _find_predictor(name, local, len(points)) for name in predictors}
    return {name: x.reshape(-1, *points) for name, x in local.items()}


def _find_predictor(name: str, fields: dict[str, Array], grid_axes: int) -> Array:
    if name in fields:
        return fields[name]
    parts = re.fullmatch(r"(.*)\[(-?\d+)\]", name)
    if (field := parts[1] if parts else name) not in fields or parts is None:
        raise InputError(
            f"There is no predictor {field!r}. The fields on the grid are {listing(list(fields))}."
            f"{suggestion(field, list(fields))}"
        )
    levels = len(fields[field]) if fields[field].ndim > grid_axes else 0
    if not -levels <= int(parts[2]) < levels:
        raise InputError(f"There is no predictor {name!r}, since {field} has {levels or 'no'} levels.")
    return fields[field][int(parts[2])]


def local_values(
    fields: PyTree, grid: Grid | None, predictors: Sequence[str] | None = None
) -> Float[Array, "values *points"]:
    """One member's predictors, stacked."""
    return jnp.concatenate(list(local_fields(fields, grid, predictors).values()))
