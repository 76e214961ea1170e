"""`vmap` that keeps the mapped axis last in every intermediate array.

A small model has no axis long enough to fill a processor's vector lanes, but a batch of settings has.
`jax.vmap` moves that batch to the front whenever an operation mixes mapped and unmapped operands, and at
every loop. `vmap_last` walks the jaxpr itself and keeps it at the back. An operation with no rule here goes
through `jax.vmap`, so any function gives the right answer.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jaxtyping import Array, PyTree

from . import _jaxprs as jaxprs
from ._fusion import LONGEST_UNROLLED_SUM, total
from ._guards import Flat, as_function, in_row_order, is_fft_guard
from ._plain import map_within

# Their parameters count axes from the front, so one more axis at the back changes nothing.
_LEADING_AXES = frozenset(
    "argmax argmin concatenate cumsum keep_in_memory reduce_and reduce_max reduce_min reduce_or reduce_prod rev "
    "short_sum split squeeze stack unstack".split()
)

_VALUES_IN_CACHE = 2**16  # What a block's loop may carry, so that a cycle's arrays stay in a core's own cache.
_FEWEST_LANES = 32  # LLVM unrolls a shorter loop over the lanes, and then fails to vectorise it.
_MOST_VALUES_LAST = 600  # Larger models reach matrix products, which want the settings first.
MOST_VALUES_IN_LANES = _VALUES_IN_CACHE // (_FEWEST_LANES // 4)


class Value(NamedTuple):
    """An array, and whether it has the mapped axis at its back."""

    array: Any
    mapped: bool


RULES: dict[Primitive, Callable[[JaxprEqn, Sequence[Value]], list[Value]]] = {}
"""Rules for operations that are defined on top of this module."""


def lanes_for(values: int, settings: int) -> int:
    """How many settings a CPU should take at a time, if each carries so many values."""
    most = _VALUES_IN_CACHE // max(1, values)
    if min(most, settings) < _FEWEST_LANES // 4:  # Too few to fill the lanes, so the model's own axes must.
        return 1
    return _FEWEST_LANES * (2 if min(most, settings / 2) >= 2 * _FEWEST_LANES else 1)


def settings_go_last(values: int, settings: int) -> bool:
    """Whether an accelerator should keep the settings on the last axis, if each carries so many values."""
    return settings >= _FEWEST_LANES and values <= _MOST_VALUES_LAST


def vmap_some(function: Flat, axes: Sequence[int | None], wanted: Sequence[bool]) -> Flat:
    """`jax.vmap` with the `wanted` results mapped at the front. The others must not vary."""

    def any_row(rows: Array) -> Array:
        return rows[0] if len(rows) else lax.full(rows.shape[1:], 0, rows.dtype)

    def mapped(*arrays: Array) -> list[Array]:
        results = jax.vmap(function, tuple(axes))(*arrays)
        return [result if flag else any_row(result) for result, flag in zip(results, wanted, strict=True)]

    return mapped


def _split_mapped(arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], Callable]:
    """The mapped arrays with that axis first, and a function that puts parts of them back among the others."""

    def all_arguments(parts: Sequence[Array]) -> list[Array]:
        given = iter(parts)
        return [x if axis is None else next(given) for x, axis in zip(arrays, axes, strict=True)]

    return [jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes, strict=True) if axis is not None], all_arguments


def map_in_batches(
    function: Flat, arrays: Sequence[Array], axes: Sequence[int | None], wanted: Sequence[bool], most: int
) -> list[Array]:
    """`vmap_some`, as a loop over equal batches of at `most` so many."""
    rows, all_arguments = _split_mapped(arrays, axes)
    results = map_within(lambda row: function(*all_arguments(row)), rows, most)
    return [result if flag else result[0] for result, flag in zip(results, wanted, strict=True)]


def map_in_blocks(
    function: Flat, arrays: Sequence[Array], axes: Sequence[int | None], wanted: Sequence[bool], lanes: int
) -> list[Array]:
    """`vmap_some`, as a loop over blocks of settings in the lanes."""
    rows, all_arguments = _split_mapped(arrays, axes)
    size = len(rows[0])

    def split(array: Array) -> Array:
        filled = jnp.concatenate([array, jnp.broadcast_to(array[-1], (-size % lanes, *array.shape[1:]))])
        return jnp.moveaxis(filled.reshape(len(filled) // lanes, lanes, *array.shape[1:]), 1, -1)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, -1, 1).reshape(len(array) * lanes, *array.shape[1:-1])[:size]

    def block(parts: list[Array]) -> list[Array]:
        return map_last(function, all_arguments(parts), [axis is not None for axis in axes], wanted)

    blocks = [split(array) for array in rows]
    results = lax.map(block, blocks) if size > lanes else [x[None] for x in block([x[0] for x in blocks])]
    return [join(result) if flag else result[0] for result, flag in zip(results, wanted, strict=True)]


def vmap_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same results as `jax.vmap(function, in_axes=-1, out_axes=-1)`, in a layout that vectorises."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        structures = []

        def flat(*leaves: Array) -> list[Array]:
            results, layout = jax.tree.flatten(function(*structure.unflatten(leaves)))
            structures.append(layout)
            return results

        results = map_last(flat, [jnp.asarray(leaf) for leaf in leaves], [True] * len(leaves))
        return structures[0].unflatten(results)

    return mapped


def map_last(
    function: Flat, arrays: Sequence[Array], mapped: Sequence[bool], wanted: Sequence[bool] | None = None
) -> list[Array]:
    """Map over the last axis of the `mapped` arrays. The results that are not `wanted` mapped must not vary."""
    lanes = next(array.shape[-1] for array, flag in zip(arrays, mapped, strict=True) if flag)
    one = [_one_lane(array) if flag else array for array, flag in zip(arrays, mapped, strict=True)]
    jaxpr, constants = jaxprs.trace_guarded(function, one)
    values = [*(Value(constant, False) for constant in constants), *map(Value, arrays, mapped)]
    if lanes == 1:
        alone = as_function(jaxpr)(*(value.array[..., 0] if value.mapped else value.array for value in values))
        results = [Value(result, False) for result in alone]
    elif jaxpr.effects or lanes == 0:
        axes = tuple(-1 if value.mapped else None for value in values)
        results = _all_mapped(jax.vmap(as_function(jaxpr), axes, -1)(*_arrays(values)))
    else:
        results = _Walker(lanes).run(jaxpr, values)
    return _Walker(lanes).conform(results, [True] * len(results) if wanted is None else wanted)


def _one_lane(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape[:-1], array.dtype, weak_type=jax.typeof(array).weak_type)


def _all_mapped(arrays: Sequence[Any]) -> list[Value]:
    return [Value(array, True) for array in arrays]


def _arrays(values: Sequence[Value]) -> list[Any]:
    return [value.array for value in values]


def _like(arrays: Sequence[Any], values: Sequence[Value]) -> list[Value]:
    return [Value(array, value.mapped) for array, value in zip(arrays, values, strict=True)]


def _flags(values: Sequence[Value]) -> list[bool]:
    return [value.mapped for value in values]


class _Walker:
    """Evaluates a jaxpr on values whose last axis, if they are mapped, has the length `lanes`."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def spread(self, value: Value) -> Array:
        if value.mapped:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), tuple(range(len(shape))))

    def conform(self, values: Sequence[Value], flags: Sequence[bool]) -> list[Any]:
        return [
            self.spread(value) if flag else value.array[..., 0] if value.mapped else value.array
            for value, flag in zip(values, flags, strict=True)
        ]

    def run(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        return jaxprs.interpret(jaxpr, arguments, self.apply, lambda constant: Value(constant, False))

    def all_mapped(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Array]:
        return [self.spread(result) for result in self.run(jaxpr, arguments)]

    def apply(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        name = jaxprs.operation(equation)
        # Equinox's `unvmap` operations give one result for all lanes.
        if name in ("unvmap_all", "unvmap_any", "unvmap_max") or not any(_flags(values)):
            return [Value(array, False) for array in jaxprs.bind(equation, _arrays(values))]
        if equation.primitive in RULES:
            return RULES[equation.primitive](equation, values)
        match name:
            case "jit" if is_fft_guard(equation):  # The FFT gets new guards, with the lanes in front.
                return values
            case "jit" | "whole_loop":
                return self.run(equation.params["jaxpr"], values)
            case "remat2":
                return self.checkpoint(equation, values)
            case "scan":
                return self.scan(equation, values)
            case "while" if results := self.while_loop(equation, values):
                return results
            case "custom_jvp_call":
                return _all_mapped(self.custom_jvp(equation, values))
            case "fft":
                return _all_mapped(self.fft(equation, values[0].array))
            case "bitcast_convert_type" if equation.outvars[0].aval.ndim != equation.invars[0].aval.ndim:  # pyright: ignore
                # The parts of a wider type lie along the last axis, which JAX's own rule forgets.
                (result,) = jaxprs.bind(equation, [jnp.moveaxis(values[0].array, -1, 0)])
                return _all_mapped([jnp.moveaxis(result, 0, -1)])
            case "cond" if not values[0].mapped:
                return _all_mapped(self.cond(equation, values))
        return _all_mapped(self.array_operation(equation, values) or self.through_vmap(equation, values))

    def through_vmap(self, equation: JaxprEqn, values: list[Value]) -> list[Array]:
        axes = tuple(-1 if value.mapped else None for value in values)
        return jax.vmap(lambda *arrays: jaxprs.bind(equation, arrays), axes, -1)(*_arrays(values))

    def fft(self, equation: JaxprEqn, array: Array) -> list[Array]:
        (result,) = jaxprs.bind(equation, [in_row_order(jnp.moveaxis(array, -1, 0))])
        return [jnp.moveaxis(in_row_order(result), 0, -1)]

    def array_operation(self, equation: JaxprEqn, values: list[Value]) -> list[Array] | None:
        """The results of an operation on arrays, or None where there is no rule."""
        name, settings, lanes = jaxprs.operation(equation), equation.params, self.lanes
        first = values[0].array
        if name in _LEADING_AXES:
            return jaxprs.bind(equation, [self.spread(value) for value in values])
        shape = (*getattr(equation.outvars[0].aval, "shape", ()), lanes) if equation.outvars else ()
        if name in jaxprs.ELEMENTWISE:
            return jaxprs.bind(equation, [self.to_shape(value, shape) for value in values])
        if name == "dynamic_update_slice" and not any(_flags(values[2:])):
            starts = _arrays(values[2:])
            whole, part = (self.spread(value) for value in values[:2])
            return jaxprs.bind(equation, [whole, part, *starts, jnp.zeros_like(starts[0])]) if starts else None
        if any(_flags(values[1:])):
            return None
        rest, last = _arrays(values[1:]), first.ndim - 1
        match name:
            case "broadcast_in_dim":
                return [lax.broadcast_in_dim(first, shape, (*settings["broadcast_dimensions"], len(shape) - 1))]
            case "reshape" if settings["dimensions"] is None:
                return [lax.reshape(first, shape)]
            case "transpose":
                return [lax.transpose(first, (*settings["permutation"], last))]
            case "slice":
                strides = settings["strides"] and (*settings["strides"], 1)
                starts, limits = (*settings["start_indices"], 0), (*settings["limit_indices"], lanes)
                return [lax.slice(first, starts, limits, strides)]
            case "pad":
                return [lax.pad(first, rest[0], (*settings["padding_config"], (0, 0, 0)))]
            case "dynamic_slice" if rest:
                return jaxprs.bind(equation, [first, *rest, jnp.zeros_like(rest[0])], slice_sizes=shape)
            case "gather":
                numbers = settings["dimension_numbers"]
                numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
                sizes = (*settings["slice_sizes"], lanes)
                return jaxprs.bind(equation, [first, *rest], dimension_numbers=numbers, slice_sizes=sizes)
            case "reduce_sum":
                axes = tuple(settings["axes"])
                terms = math.prod(first.shape[axis] for axis in axes)
                rows = jnp.moveaxis(first, axes, tuple(range(len(axes)))).reshape(terms, *shape)
                if terms <= LONGEST_UNROLLED_SUM:
                    return [total(rows).astype(first.dtype)]
                if jnp.issubdtype(first.dtype, jnp.floating):
                    return [jnp.tensordot(jnp.ones(terms, first.dtype), rows, 1, precision="highest")]
                return jaxprs.bind(equation, [first])
        return None

    def to_shape(self, value: Value, shape: tuple[int, ...]) -> Any:
        rank = jnp.ndim(value.array) - value.mapped
        if jnp.shape(value.array) == shape and value.mapped:
            return value.array
        axes = (*range(rank), len(shape) - 1) if value.mapped else tuple(range(rank))
        return lax.broadcast_in_dim(value.array, shape, axes)

    def scan(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        settings, (constants, start, inputs) = equation.params, jaxprs.split_scan(equation, values)
        body, carried = settings["jaxpr"], len(start)
        flags = jaxprs.dependent_in_a_loop(body, _flags(constants), _flags(start), _flags(inputs))

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            arguments = [*constants, *map(Value, carry, flags), *_like(row, inputs)]
            arrays = self.conform(self.run(body, arguments), flags)
            return arrays[:carried], arrays[carried:]

        first = self.conform(start, flags[:carried])
        loop = {name: settings[name] for name in ("length", "reverse", "unroll")}
        last, rows = lax.scan(step, first, _arrays(inputs), **loop)
        return list(map(Value, [*last, *rows], flags))

    def while_loop(self, equation: JaxprEqn, values: list[Value]) -> list[Value] | None:
        """The loop's results, or None if its number of iterations may differ between lanes."""
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        first = equation.params["cond_nconsts"]
        second = first + equation.params["body_nconsts"]
        flags = jaxprs.dependent_in_a_loop(body, _flags(values[first:second]), _flags(values[second:]), [])
        if jaxprs.dependent_results(test, [*_flags(values[:first]), *flags])[0]:
            return None
        last = lax.while_loop(
            lambda carry: self.run(test, [*values[:first], *map(Value, carry, flags)])[0].array,
            lambda carry: self.conform(self.run(body, [*values[first:second], *map(Value, carry, flags)]), flags),
            self.conform(values[second:], flags),
        )
        return list(map(Value, last, flags))

    def checkpoint(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        body, settings = equation.params["jaxpr"], equation.params
        flags = jaxprs.dependent_results(body, _flags(values))
        again = jax.checkpoint(  # pyright: ignore[reportPrivateImportUsage]
            lambda: self.conform(self.run(body, values), flags),
            prevent_cse=settings.get("prevent_cse", False) is not False,
            policy=settings.get("policy"),
        )
        return list(map(Value, again(), flags))

    def cond(self, equation: JaxprEqn, values: list[Value]) -> list[Array]:
        branches = [functools.partial(self.all_mapped, each, values[1:]) for each in equation.params["branches"]]
        return lax.switch(values[0].array, branches)

    def custom_jvp(self, equation: JaxprEqn, values: list[Value]) -> list[Array]:
        """The value in our layout, and the derivative by the function's own rule."""

        @jax.custom_jvp
        def call(*arrays: Array) -> list[Array]:
            return self.all_mapped(equation.params["call_jaxpr"], _like(arrays, values))

        @call.defjvp
        def _(primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
            return jax.jvp(lambda *x: self.through_vmap(equation, _like(x, values)), primals, tangents)

        return call(*_arrays(values))
