"""`jax.checkpoint`, with a backward pass that is a few kernels if its arrays are small.

What may go into a kernel is known only after every `grad` and `vmap`, when the program is lowered. So a function
stays one operation until then, and its derivative another, which becomes the backward pass if it is transposed.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ._kernels import are_small, dependent_results, in_kernels

Flags = tuple[bool, ...]

# Its parameters are the `jaxpr`, and whether that is `backward`.
_value = Primitive("recomputed")
# It takes the jaxpr's arguments, then changes of the `moving` ones, and gives the changes of the `moved` results.
_change = Primitive("recomputed_change")


def recompute_for_gradient(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`. Reverse mode keeps the arguments, and computes the rest again."""
    return _bound(function, arguments, backward=False)


def _bound(function: Callable[..., PyTree], arguments: Sequence[PyTree], *, backward: bool) -> PyTree:
    jaxpr, constants, structure = _traced(function, arguments)
    values = [*constants, *jax.tree.leaves(arguments)]
    alone = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty and not jaxpr.effects
    if alone and (backward or are_small(jaxpr.eqns)):
        return structure.unflatten(_value.bind(*values, jaxpr=jaxpr, backward=backward))
    run = functools.partial(_run, jaxpr=jaxpr)
    return structure.unflatten(jax.checkpoint(run, prevent_cse=False)(*values))  # pyright: ignore


def _traced(function: Callable[..., PyTree], arguments: Sequence[PyTree]) -> tuple[Jaxpr, Sequence[Any], Any]:
    """A jaxpr that takes what the function closed over first, those values, and the structure of its results."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs, unnamed = [*closed.jaxpr.constvars, *closed.jaxpr.invars], closed.jaxpr.debug_info.with_unknown_names()
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, debug_info=unnamed)
    return jaxpr, closed.consts, jax.tree.structure(shapes)


def _run(*values: Array, jaxpr: Jaxpr, backward: bool = False) -> list[Array]:
    return eval_jaxpr(jaxpr, [], *values)


def _run_on_cpu(*values: Array, jaxpr: Jaxpr, backward: bool) -> list[Array]:
    """A forward pass gains nothing from kernels, since they keep XLA from folding its constants."""
    return in_kernels(jaxpr, *values) if backward else _run(*values, jaxpr=jaxpr)


def _moving_part(jaxpr: Jaxpr, values: Sequence[Array], moving: Flags, moved: Flags) -> Callable[..., list[Array]]:
    """The moved results as a function of the moving arguments."""

    def part(*some: Array) -> list[Array]:
        given = iter(some)
        arguments = [next(given) if moves else value for moves, value in zip(moving, values, strict=True)]
        return list(compress(_run(*arguments, jaxpr=jaxpr), moved))

    return part


def _run_change(*both: Array, jaxpr: Jaxpr, moving: Flags, moved: Flags) -> list[Array]:
    values, changes = both[: len(moving)], both[len(moving) :]
    return jax.jvp(_moving_part(jaxpr, values, moving, moved), tuple(compress(values, moving)), changes)[1]


def _differentiate(values: Sequence[Array], changes: Sequence[Any], *, jaxpr: Jaxpr, backward: bool) -> tuple:
    moving = tuple(not isinstance(change, ad.Zero) and change.dtype != jax.float0 for change in changes)
    types: list[Any] = [variable.aval for variable in jaxpr.outvars]
    reached = zip(dependent_results(jaxpr, moving), types, strict=True)
    moved = tuple(flag and bool(jnp.issubdtype(each.dtype, jnp.inexact)) for flag, each in reached)
    found = iter(_change.bind(*values, *compress(changes, moving), jaxpr=jaxpr, moving=moving, moved=moved))
    results = [next(found) if flag else ad.Zero(x.to_tangent_aval()) for flag, x in zip(moved, types, strict=True)]
    return _value.bind(*values, jaxpr=jaxpr, backward=backward), results


def _differentiate_change(values: Sequence[Array], changes: Sequence[Any], **settings: Any) -> tuple:
    jaxpr, constants, _ = _traced(functools.partial(_run_change, **settings), values)
    still = [ad.Zero(jax.typeof(constant).to_tangent_aval()) for constant in constants]
    return _differentiate([*constants, *values], [*still, *changes], jaxpr=jaxpr, backward=False)


def _transpose(weights: Sequence[Any], *both: Any, jaxpr: Jaxpr, moving: Flags, moved: Flags) -> list[Any]:
    nonzero = [not isinstance(weight, ad.Zero) for weight in weights]
    remaining = iter(nonzero)
    counted = tuple(flag and next(remaining) for flag in moved)

    def backward(values: Sequence[Array], weights: list[Array]) -> tuple[Array, ...]:
        return jax.vjp(_moving_part(jaxpr, values, moving, counted), *compress(values, moving))[1](weights)

    slopes = _bound(backward, (both[: len(moving)], list(compress(weights, nonzero))), backward=True)
    wanted = map(ad.is_undefined_primal, both[len(moving) :])
    return [None] * len(moving) + [slope if flag else None for slope, flag in zip(slopes, wanted, strict=True)]


def _map(values: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr, backward: bool) -> tuple:
    result_axes = [0 if flag else None for flag in dependent_results(jaxpr, [axis is not None for axis in axes])]
    mapped = jax.vmap(lambda *values: tuple(_run(*values, jaxpr=jaxpr)), tuple(axes), tuple(result_axes))
    return list(_bound(mapped, values, backward=backward)), result_axes


def _map_change(both: Sequence[Array], axes: Sequence[Any], *, jaxpr: Jaxpr, moving: Flags, moved: Flags) -> tuple:
    """The derivative of the mapped function, so that it can still be transposed."""
    size = next(value.shape[axis] for value, axis in zip(both, axes, strict=True) if axis is not None)
    mapped = [moves or axis is not None for moves, axis in zip((*moving, *[True] * sum(moving)), axes, strict=True)]
    both = [batching.bdim_at_front(x, axis, size) if m else x for x, axis, m in zip(both, axes, mapped, strict=True)]
    in_axes = tuple(0 if flag else None for flag in mapped[: len(moving)])
    jaxpr, constants, _ = _traced(jax.vmap(functools.partial(_run, jaxpr=jaxpr), in_axes), both[: len(moving)])
    moving = (False,) * len(constants) + moving
    return _change.bind(*constants, *both, jaxpr=jaxpr, moving=moving, moved=moved), [0] * sum(moved)


for _primitive, _evaluate, _jvp, _vmap in (
    (_value, _run, _differentiate, _map),
    (_change, _run_change, _differentiate_change, _map_change),
):
    _primitive.multiple_results = True
    _primitive.def_impl(_evaluate)
    mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate))
    ad.primitive_jvps[_primitive] = _jvp
    batching.primitive_batchers[_primitive] = _vmap
_value.def_abstract_eval(lambda *_, jaxpr, backward: [variable.aval for variable in jaxpr.outvars])
_change.def_abstract_eval(
    lambda *_, jaxpr, moving, moved: [variable.aval.to_tangent_aval() for variable in compress(jaxpr.outvars, moved)]
)
mlir.register_lowering(_value, mlir.lower_fun(_run_on_cpu), platform="cpu")
ad.primitive_transposes[_change] = _transpose
