"""Delay the choice between two forms of a function: that for a CPU or an accelerator, or that for a sweep's layout.

Only then, after every `grad` and `vmap`, is it known which platform a call is for, and what may go into one CPU
kernel. A function's "shape" is the code that it traces to for one of the two. A delayed call is one JAX primitive. It
holds the jaxpr for the likely platform, and a function that is traced only if the other shape is needed. Each
transformation is applied to both. A second primitive is the call's derivative. Its transpose computes the call again.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
from jax.core import Tracer
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from . import _jaxprs as jaxprs
from . import _lanes, _plain
from ._guards import Flat, as_function, call_flat
from ._jaxprs import Flags
from ._kernels import in_kernels, in_one_kernel
from ._options import is_plain, memory_budget, on_accelerator, options, platform_is_settled


@dataclasses.dataclass(frozen=True)
class _Form:
    accelerator: bool
    """Whether the jaxpr was traced for an accelerator."""
    other: Flat | None = dataclasses.field(default=None, repr=False)
    """The same function, to be traced in the other shape. None if the platform was settled."""
    kernels: Callable[..., Sequence[Array]] | None = None
    """What evaluates the jaxpr on a CPU."""
    in_lanes: bool = False
    """Whether a CPU's lanes are already filled with settings."""


def per_platform(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`function(*arguments)`, within which `on_accelerator` answers for the platform that is compiled for.

    Call it under `jit`, and pass traced values as arguments: if the function closes over one, both shapes must be
    traced at once. Reverse mode computes the function again, unless an enclosing call has settled the platform.
    """
    return function(*arguments) if platform_is_settled() else _defer(function, arguments, None)


def recompute_for_gradient(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`per_platform`, where reverse mode always keeps the arguments and computes the rest again."""
    return _defer(function, arguments, None)


def one_kernel(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`per_platform`, compiled for a CPU as one kernel rather than one for each fused loop."""
    return _defer(function, arguments, in_one_kernel)


def _defer(function: Callable[..., Any], arguments: Sequence[PyTree], kernels: Callable | None) -> Any:
    def stage(flat: Flat, values: Sequence[Array]) -> list[Array]:
        return _stage(flat, values, _Form(on_accelerator(), None if platform_is_settled() else flat, kernels))

    return call_flat(stage, function, arguments)


def _stage(function: Flat, values: Sequence[Any], form: _Form) -> list[Array]:
    """Trace the function in the form's shape, and bind it as one operation if it can be one."""
    with options(accelerator=form.accelerator):
        jaxpr, constants = jaxprs.trace_guarded(function, values)
    other = form.other
    if jaxpr.effects or not jax.sharding.get_abstract_mesh().empty:
        if form.kernels is in_one_kernel and not form.accelerator:
            return list(in_one_kernel(jaxpr, *constants, *values))
        return _plain.recompute_for_gradient(as_function(jaxpr), *constants, *values)
    if other is not None and any(isinstance(constant, Tracer) for constant in constants):
        # What the function closes over will be gone by the time of lowering.
        with options(accelerator=not form.accelerator):
            theirs, more = jaxprs.trace_guarded(lambda *values: other(*values), values)
        values, ours = [*more, *values], jaxprs.skip_arguments(as_function(jaxpr), len(constants), len(more))
        jaxpr, _ = jaxprs.trace(ours, [*constants, *values])
        form = dataclasses.replace(form, other=jaxprs.skip_arguments(as_function(theirs), 0, len(constants)))
    elif other is not None:
        form = dataclasses.replace(form, other=jaxprs.skip_arguments(other, 0, len(constants)))
    return _call.bind(*constants, *values, jaxpr=jaxpr, form=form)


def _transform(how: Callable[[Flat], Flat], values: Sequence[Any], jaxpr: Jaxpr, form: _Form) -> list[Array]:
    """Apply a transformation of functions to both shapes of a call."""
    return _stage(how(as_function(jaxpr)), values, dataclasses.replace(form, other=form.other and how(form.other)))


def _lower(*values: Array, jaxpr: Jaxpr, form: _Form, accelerator: bool) -> Sequence[Array]:
    if (other := form.other) is not None and accelerator != form.accelerator:
        with options(accelerator=accelerator):
            jaxpr, constants = jaxprs.trace_guarded(lambda *values: other(*values), values)
        values = (*constants, *values)
    if accelerator or form.kernels is None or is_plain():
        return as_function(jaxpr)(*values)
    return form.kernels(jaxpr, *values)


def inline_for_cpu(equation: JaxprEqn, values: Sequence[Array]) -> Sequence[Array]:
    """Evaluate an equation. A delayed call is replaced by its CPU operations, unless it is a kernel of its own."""
    if equation.primitive is not _call or equation.params["form"].kernels is in_one_kernel:
        return jaxprs.bind(equation, values)
    form = dataclasses.replace(equation.params["form"], kernels=None)
    return _lower(*values, jaxpr=equation.params["jaxpr"], form=form, accelerator=False)


def _run_change(*both: Array, jaxpr: Jaxpr, form: _Form, moving: Flags, moved: Flags) -> list[Array]:
    """The derivative in forward mode, as a call."""

    def forward(function: Flat) -> Flat:
        def changes(*both: Array) -> list[Array]:
            values = both[: len(moving)]
            part = jaxprs.moving_part(function, values, moving, moved)
            return jax.jvp(part, tuple(compress(values, moving)), both[len(moving) :])[1]

        return changes

    return _transform(forward, both, jaxpr, form)


def _differentiate(values: Sequence[Array], changes: Sequence[Any], *, jaxpr: Jaxpr, form: _Form) -> tuple:
    moving, moved = jaxprs.find_moving(jaxpr, changes)
    found = _change.bind(*values, *compress(changes, moving), jaxpr=jaxpr, form=form, moving=moving, moved=moved)
    return _call.bind(*values, jaxpr=jaxpr, form=form), jaxprs.pad_with_zeros(found, moved, jaxpr)


def _transpose(weights: Sequence[Any], *both: Any, jaxpr: Jaxpr, form: _Form, moving: Flags, moved: Flags) -> list[Any]:
    nonzero = [not isinstance(weight, ad.Zero) for weight in weights]
    remaining = iter(nonzero)
    counted = tuple(flag and next(remaining) for flag in moved)

    def backward(function: Flat) -> Flat:
        def slopes(*both: Array) -> Sequence[Array]:
            values = both[: len(moving)]
            part = jaxprs.moving_part(function, values, moving, counted)
            return jax.vjp(part, *compress(values, moving))[1](list(both[len(moving) :]))

        return slopes

    values = [*both[: len(moving)], *compress(weights, nonzero)]
    slopes = _transform(backward, values, jaxpr, dataclasses.replace(form, kernels=in_kernels))
    wanted = map(ad.is_undefined_primal, both[len(moving) :])
    return [None] * len(moving) + [slope if flag else None for slope, flag in zip(slopes, wanted, strict=True)]


def _map(values: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr, form: _Form) -> tuple:
    """On a CPU, many small calls go a block at a time with the settings in the lanes, as in a sweep.

    On an accelerator, large calls go in batches that keep within the memory budget.
    """
    given = [axis is not None for axis in axes]
    flags = jaxprs.dependent_results(jaxpr, given)
    size = next(value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None)
    ends: list[list[Any]] = [list(compress(jaxpr.invars, given)), list(compress(jaxpr.outvars, flags))]
    carried = max(sum(variable.aval.size for variable in end) for end in ends)
    lanes = 1 if form.in_lanes or form.kernels is in_one_kernel else _lanes.lanes_for(carried, size)
    form = dataclasses.replace(form, in_lanes=form.in_lanes or lanes > 1)

    def mapped(function: Flat) -> Flat:
        def run(*values: Array) -> list[Array]:
            if form.in_lanes and size > 0 and not on_accelerator():
                return _lanes.map_in_blocks(function, values, axes, flags, lanes)
            most = max(1, memory_budget() // _memory_needed(function, values, axes)) if on_accelerator() else size
            if size > most:
                return _lanes.map_in_batches(function, values, axes, flags, most)
            return list(_lanes.vmap_some(function, axes, flags)(*values))

        return run

    return _transform(mapped, values, jaxpr, form), [0 if flag else None for flag in flags]


def _memory_needed(function: Flat, values: Sequence[Array], axes: Sequence[int | None]) -> int:
    """The bytes for one of the mapped calls, taken as thrice what its largest operation reads and writes."""
    one = [
        x if axis is None else jax.ShapeDtypeStruct(x.shape[:axis] + x.shape[axis + 1 :], x.dtype)
        for x, axis in zip(values, axes, strict=True)
    ]
    equations = (each for each in jaxprs.within(jaxprs.trace(function, one)[0].eqns) if "jaxpr" not in each.params)
    types: list[list[Any]] = [[x.aval for x in (*each.invars, *each.outvars)] for each in equations]
    sizes = (sum(x.size * x.dtype.itemsize for x in each if hasattr(x, "dtype")) for each in types)
    return 3 * max([1, *sizes])


def _map_change(both: Sequence[Array], axes: Sequence[Any], *, jaxpr: Jaxpr, form: _Form, **which: Flags) -> tuple:
    """The derivative of the mapped function, so that it can still be transposed."""
    moving, moved = which["moving"], which["moved"]
    size = next(value.shape[axis] for value, axis in zip(both, axes, strict=True) if axis is not None)
    mapped = [moves or axis is not None for moves, axis in zip((*moving, *[True] * sum(moving)), axes, strict=True)]
    both = [batching.bdim_at_front(x, axis, size) if m else x for x, axis, m in zip(both, axes, mapped, strict=True)]
    values, in_axes = both[: len(moving)], [0 if flag else None for flag in mapped[: len(moving)]]
    part = jaxprs.moving_part(lambda *values: _map(values, in_axes, jaxpr=jaxpr, form=form)[0], values, moving, moved)
    return jax.jvp(part, list(compress(values, moving)), both[len(moving) :])[1], [0] * sum(moved)


def _map_last(equation: JaxprEqn, values: Sequence[_lanes.Value]) -> list[_lanes.Value]:
    jaxpr, mapped = equation.params["jaxpr"], [value.mapped for value in values]
    flags, form = jaxprs.dependent_results(jaxpr, mapped), dataclasses.replace(equation.params["form"], in_lanes=True)

    def in_lanes(function: Flat) -> Flat:
        return lambda *arrays: _lanes.map_last(function, arrays, mapped, flags)

    results = _transform(in_lanes, [value.array for value in values], jaxpr, form)
    return list(map(_lanes.Value, results, flags))


def by_layout(usual: Callable[..., Array], in_lanes: Callable[..., Array], *arguments: PyTree) -> Array:
    """`usual(*arguments)`, or in a sweep's layout `in_lanes`. Derivatives are those of the usual form.

    The two must agree up to rounding. The arguments hold only arrays, and each function returns one.
    """
    values, structure = jax.tree.flatten(arguments)
    first, own = jaxprs.trace(lambda *values: [usual(*structure.unflatten(values))], values)
    second, other = jaxprs.trace(lambda *values: [in_lanes(*structure.unflatten(values))], values)
    operands = [*own, *other, *values]
    first, _ = jaxprs.trace(jaxprs.skip_arguments(as_function(first), len(own), len(other)), operands)
    second, _ = jaxprs.trace(jaxprs.skip_arguments(as_function(second), 0, len(own)), operands)
    return _either.bind(*operands, jaxpr=first, in_lanes=second)[0]


def _map_in_other_form(equation: JaxprEqn, values: Sequence[_lanes.Value]) -> list[_lanes.Value]:
    (result,) = _lanes.map_last(as_function(equation.params["in_lanes"]), *zip(*values, strict=True))
    return [_lanes.Value(result, True)]


# Its parameters are the `jaxpr` and its `form`.
_call = jaxprs.new_call("deferred_call")
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_lower, accelerator=True)))
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_lower, accelerator=False)), platform="cpu")
ad.primitive_jvps[_call] = _differentiate
batching.primitive_batchers[_call] = _map
_lanes.RULES[_call] = _map_last

# It takes the jaxpr's arguments, then changes of the `moving` ones, and gives the changes of the `moved` results.
_change = jaxprs.new_call("deferred_change", _run_change)
ad.primitive_transposes[_change] = _transpose
batching.primitive_batchers[_change] = _map_change

# Its parameters are the usual `jaxpr` and the one `in_lanes`, which take the same arguments.
_either = jaxprs.new_call("by_layout")
_lanes.RULES[_either] = _map_in_other_form
