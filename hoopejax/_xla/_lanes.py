"""`vmap` that keeps the mapped axis last in every intermediate array.

A small model has no axis long enough to fill a processor's vector lanes, but a batch of settings has.
`jax.vmap` moves that batch to the front whenever an operation mixes mapped and unmapped operands, and at
every loop. `vmap_last` walks the jaxpr itself and keeps it at the back. An operation with no rule here goes
through `jax.vmap`, so any function gives the right answer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from ._fusion import computed_once
from ._kernels import ELEMENTWISE, dependent_results, is_kernel, one_kernel
from ._sums import LONGEST_UNROLLED_SUM, total

# Their parameters count axes from the front, so one more axis at the back changes nothing.
_LEADING_AXES = frozenset(
    "argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod rev split "
    "squeeze stack unstack".split()
)


class _Value(NamedTuple):
    array: Any
    mapped: bool


def vmap_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same results as `jax.vmap(function, in_axes=-1, out_axes=-1)`, in a layout that vectorises."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], jnp.result_type(x)), arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        return jax.tree.unflatten(jax.tree.structure(shapes), run_jaxpr(closed.jaxpr, closed.consts, leaves))

    return mapped


def run_jaxpr(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr on arguments that all have one more axis, at the back."""
    return _Walker(arguments[0].shape[-1]).all_mapped(ClosedJaxpr(jaxpr, constants), _all_mapped(arguments))


def _bind(equation: JaxprEqn, arrays: Sequence[Any], **changes: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params({**equation.params, **changes}))
    return list(result) if primitive.multiple_results else [result]


def _all_mapped(arrays: Sequence[Any]) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


def _arrays(values: Sequence[_Value]) -> list[Any]:
    return [value.array for value in values]


def _like(arrays: Sequence[Any], values: Sequence[_Value]) -> list[_Value]:
    return [_Value(array, value.mapped) for array, value in zip(arrays, values, strict=True)]


class _Walker:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def spread(self, value: _Value) -> Array:
        if value.mapped:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), tuple(range(len(shape))))

    def conform(self, values: Sequence[_Value], flags: Sequence[bool]) -> list[Any]:
        return [self.spread(v) if flag else v.array for v, flag in zip(values, flags, strict=True)]

    def run(self, closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        known = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def all_mapped(self, closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[Array]:
        return [self.spread(result) for result in self.run(closed, arguments)]

    def apply(self, equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
        if not any(value.mapped for value in values):
            return [_Value(array, False) for array in _bind(equation, _arrays(values))]
        match equation.primitive.name:
            case "jit" if equation.params["name"] == "computed_once":
                return _all_mapped([computed_once(values[0].array)])
            case "jit" if is_kernel(equation):
                body = equation.params["jaxpr"]
                return _all_mapped(
                    one_kernel(lambda arrays: self.all_mapped(body, _like(arrays, values)), _arrays(values))
                )
            case "jit":
                return self.run(equation.params["jaxpr"], values)
            case "remat2" | "recomputed":
                return self.checkpoint(equation, values)
            case "scan":
                return self.scan(equation, values)
            case "custom_jvp_call":
                return _all_mapped(self.custom_jvp(equation, values))
            case "unvmap_all" | "unvmap_any" | "unvmap_max":  # Equinox's, with one result for all lanes.
                return [_Value(array, False) for array in _bind(equation, _arrays(values))]
            case "cond" if not values[0].mapped:
                return _all_mapped(self.cond(equation, values))
        return _all_mapped(self.array_operation(equation, values) or self.through_vmap(equation, values))

    def through_vmap(self, equation: JaxprEqn, values: list[_Value]) -> list[Array]:
        axes = tuple(-1 if value.mapped else None for value in values)
        return jax.vmap(lambda *arrays: _bind(equation, arrays), axes, -1)(*_arrays(values))

    def array_operation(self, equation: JaxprEqn, values: list[_Value]) -> list[Array] | None:
        """The results of an operation on arrays, or None where there is no rule."""
        name, settings, lanes = equation.primitive.name, equation.params, self.lanes
        first = values[0].array
        if name in _LEADING_AXES:
            return _bind(equation, [self.spread(value) for value in values])
        shape = (*getattr(equation.outvars[0].aval, "shape", ()), lanes) if equation.outvars else ()
        if name in ELEMENTWISE:
            return _bind(equation, [self.to_shape(value, shape) for value in values])
        if name == "dynamic_update_slice" and not any(value.mapped for value in values[2:]):
            starts = _arrays(values[2:])
            whole, part = (self.spread(value) for value in values[:2])
            return _bind(equation, [whole, part, *starts, jnp.zeros_like(starts[0])]) if starts else None
        if any(value.mapped for value in values[1:]):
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
                return _bind(equation, [first, *rest, jnp.zeros_like(rest[0])], slice_sizes=shape)
            case "gather":
                numbers = settings["dimension_numbers"]
                numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
                sizes = (*settings["slice_sizes"], lanes)
                return _bind(equation, [first, *rest], dimension_numbers=numbers, slice_sizes=sizes)
            case "reduce_sum":
                axes = tuple(settings["axes"])
                terms = math.prod(first.shape[axis] for axis in axes)
                rows = jnp.moveaxis(first, axes, tuple(range(len(axes)))).reshape(terms, *shape)
                if terms <= LONGEST_UNROLLED_SUM:
                    return [total(rows).astype(first.dtype)]
                if jnp.issubdtype(first.dtype, jnp.floating):
                    return [jnp.tensordot(jnp.ones(terms, first.dtype), rows, 1, precision="highest")]
                return _bind(equation, [first])
        return None

    def to_shape(self, value: _Value, shape: tuple[int, ...]) -> Any:
        rank = jnp.ndim(value.array) - value.mapped
        if jnp.shape(value.array) == shape and value.mapped:
            return value.array
        axes = (*range(rank), len(shape) - 1) if value.mapped else tuple(range(rank))
        return lax.broadcast_in_dim(value.array, shape, axes)

    def scan(self, equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
        settings = equation.params
        body, fixed, carried = settings["jaxpr"], settings["num_consts"], settings["num_carry"]
        constants, start, inputs = values[:fixed], values[fixed : fixed + carried], values[fixed + carried :]
        flags = [value.mapped for value in start]
        while True:
            results = dependent_results(
                body.jaxpr, [*(v.mapped for v in constants), *flags, *(v.mapped for v in inputs)]
            )
            grown = [before or after for before, after in zip(flags, results, strict=False)]
            if grown == flags:
                break
            flags = grown
        flags += results[carried:]

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            arguments = [*constants, *map(_Value, carry, flags), *_like(row, inputs)]
            arrays = self.conform(self.run(body, arguments), flags)
            return arrays[:carried], arrays[carried:]

        first = self.conform(start, flags[:carried])
        loop = {name: settings[name] for name in ("length", "reverse", "unroll")}
        last, rows = lax.scan(step, first, _arrays(inputs), **loop)
        return list(map(_Value, [*last, *rows], flags))

    def checkpoint(self, equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
        body, settings = ClosedJaxpr(equation.params["jaxpr"], ()), equation.params
        flags = dependent_results(body.jaxpr, [value.mapped for value in values])
        again = jax.checkpoint(  # pyright: ignore[reportPrivateImportUsage]
            lambda: self.conform(self.run(body, values), flags),
            prevent_cse=settings.get("prevent_cse", False) is not False,
            policy=settings.get("policy"),
        )
        return list(map(_Value, again(), flags))

    def cond(self, equation: JaxprEqn, values: list[_Value]) -> list[Array]:
        def branch(closed: ClosedJaxpr) -> Callable[[], list[Array]]:
            return lambda: self.all_mapped(closed, values[1:])

        return lax.switch(values[0].array, [branch(closed) for closed in equation.params["branches"]])

    def custom_jvp(self, equation: JaxprEqn, values: list[_Value]) -> list[Array]:
        """The value in our layout, and the derivative by the function's own rule."""

        @jax.custom_jvp
        def call(*arrays: Array) -> list[Array]:
            return self.all_mapped(equation.params["call_jaxpr"], _like(arrays, values))

        @call.defjvp
        def _(primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
            return jax.jvp(lambda *x: self.through_vmap(equation, _like(x, values)), primals, tangents)

        return call(*_arrays(values))
