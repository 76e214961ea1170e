"""A small model's whole run as one operation, so that a CPU's program can be laid out around its loop.

Under `vmap`, the blocks of settings then go outside the loop, as in a sweep, and stay in the cache from one cycle to
the next. Under `grad`, the loop that stores the cycles and the one that walks back are two such operations, whose
bodies become a few kernels. On an accelerator all settings are one block.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array, PyTree

from . import _jaxprs as jaxprs
from . import _plain
from ._calls import inline_for_cpu
from ._guards import Flat, as_function, call_flat
from ._jaxprs import Flags
from ._kernels import scan_in_kernels
from ._lanes import MOST_VALUES_IN_LANES, lanes_for, map_in_blocks, settings_go_last, vmap_some
from ._options import is_plain, on_accelerator, options, platform_is_settled


@dataclasses.dataclass(frozen=True)
class _Level:
    """One `vmap`: its size, and which arguments and results have its axis. That of a later one comes first."""

    size: int
    arguments: Flags
    results: Flags


@dataclasses.dataclass(frozen=True)
class _Origin:
    """The transformations that produced a loop's jaxpr."""

    differentiated: bool = False
    levels: tuple[_Level, ...] = ()
    single: Jaxpr | None = dataclasses.field(default=None, repr=False)
    """The jaxpr before the `vmap`s of `levels`, which lists the outermost first."""


def whole_loop(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`function(*arguments)`, for a function that is one long `lax.scan`. Call it under `jit`."""
    if not jax.sharding.get_abstract_mesh().empty:
        return function(*arguments)
    return call_flat(lambda flat, values: _stage(flat, values, _Origin()), function, arguments)


def _stage(function: Flat, values: Sequence[Any], origin: _Origin) -> Sequence[Array]:
    jaxpr, constants = jaxprs.trace(function, values)
    if jaxpr.effects or _plain.largest_carry(jaxpr) > MOST_VALUES_IN_LANES:
        return as_function(jaxpr)(*constants, *values)
    return _loop.bind(*constants, *values, jaxpr=jaxpr, origin=origin)


def _map(values: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr, origin: _Origin) -> tuple:
    values = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(values, axes, strict=True)]
    given = tuple(axis is not None for axis in axes)
    level = _Level(len(next(compress(values, given))), given, tuple(jaxprs.dependent_results(jaxpr, given)))
    function = vmap_some(as_function(jaxpr), [0 if flag else None for flag in given], level.results)
    mapped, constants = jaxprs.trace(function, values)
    axes = [0 if flag else None for flag in level.results]
    if constants or not jax.sharding.get_abstract_mesh().empty:
        return as_function(mapped)(*constants, *values), axes
    origin = dataclasses.replace(origin, levels=(level, *origin.levels), single=origin.single or jaxpr)
    return _loop.bind(*values, jaxpr=mapped, origin=origin), axes


def _in_blocks(jaxpr: Jaxpr, values: Sequence[Array], levels: Sequence[_Level], lanes: int) -> list[Array]:
    """Run nested `vmap`s as one map over all combinations of their settings."""
    sizes = [level.size for level in levels]
    places = np.indices(sizes).reshape(len(sizes), -1)
    of_arguments = list(zip(*(level.arguments for level in levels), strict=True))
    of_results = list(zip(*(level.results for level in levels), strict=True))
    # A setting picks its own row of each argument, so that none is repeated for the levels that it lacks.
    rows = {
        flags: np.ravel_multi_index(tuple(places[list(flags)]), list(compress(sizes, flags))).astype(np.int32)
        for flags in of_arguments
        if any(flags)
    }

    def one(*own: Array) -> Sequence[Array]:
        row = dict(zip(rows, own, strict=True))
        arguments = [
            jax.lax.collapse(x, 0, sum(flags))[row[flags]] if any(flags) else x
            for x, flags in zip(values, of_arguments, strict=True)
        ]
        return as_function(jaxpr)(*arguments)

    def split(result: Array, flags: Flags) -> Array:
        return result.reshape(*sizes, *result.shape[1:])[tuple(slice(None) if flag else 0 for flag in flags)]

    results = map_in_blocks(one, list(rows.values()), [0] * len(rows), list(map(any, of_results)), lanes)  # pyright: ignore
    return [split(x, flags) if any(flags) else x for x, flags in zip(results, of_results, strict=True)]


def _lower_for_accelerator(*values: Array, jaxpr: Jaxpr, origin: _Origin) -> Sequence[Array]:
    settings = math.prod(level.size for level in origin.levels)
    if origin.single is None or not settings_go_last(_plain.largest_carry(origin.single), settings):
        return as_function(jaxpr)(*values)
    with options(accelerator=True):
        return _in_blocks(origin.single, values, origin.levels, settings)


def _lower_for_cpu(*values: Array, jaxpr: Jaxpr, origin: _Origin) -> Sequence[Array]:
    if platform_is_settled() and on_accelerator():
        return _lower_for_accelerator(*values, jaxpr=jaxpr, origin=origin)

    def apply(equation: JaxprEqn, values: list[Array]) -> Sequence[Array]:
        is_scan = jaxprs.operation(equation) == "scan"
        return scan_in_kernels(equation, values, inline_for_cpu) if is_scan else jaxprs.bind(equation, values)

    if origin.single is not None:
        lanes = lanes_for(_plain.largest_carry(origin.single), math.prod(level.size for level in origin.levels))
        if lanes > 1:
            return _in_blocks(origin.single, values, origin.levels, lanes)
    elif origin.differentiated and not is_plain():
        return jaxprs.interpret(jaxpr, values, apply)
    return as_function(jaxpr)(*values)


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation: JaxprEqn = rest[-1]  # JAX 0.12 gives one more argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    origin, (jaxpr, _) = equation.params["origin"], pe.dce_jaxpr(equation.params["jaxpr"], used, instantiate=True)
    origin = dataclasses.replace(
        origin,
        levels=tuple(dataclasses.replace(x, results=tuple(compress(x.results, used))) for x in origin.levels),
        single=origin.single and pe.dce_jaxpr(origin.single, used, instantiate=True)[0],
    )
    kept = equation.replace(outvars=list(compress(equation.outvars, used)), params={"jaxpr": jaxpr, "origin": origin})
    return [True] * len(equation.invars), kept


def _differentiate(values: Sequence[Array], changes: Sequence[Any], *, jaxpr: Jaxpr, origin: _Origin) -> tuple:
    if origin.levels:
        return jaxprs.differentiate_plainly(as_function(jaxpr), values, changes)
    moving, moved = jaxprs.find_moving(jaxpr, changes)
    layouts = []

    def forward(*values: Array) -> list[Array]:
        def part(*some: Array) -> tuple[list[Array], Sequence[Array]]:
            results = jaxprs.moving_part(as_function(jaxpr), values, moving)(*some)
            return list(compress(results, moved)), results

        _, linear, results = jax.linearize(part, *compress(values, moving), has_aux=True)
        stored, layout = jax.tree.flatten(linear)
        layouts.append(layout)
        return [*results, *stored]

    both = _stage(forward, values, dataclasses.replace(origin, differentiated=True))
    linear = functools.partial(jax.tree.unflatten, layouts[0])
    settings = {"jaxpr": jaxpr, "origin": origin, "moving": moving, "moved": moved, "linear": linear}
    found = _change.bind(*values, *both[len(moved) :], *compress(changes, moving), **settings)
    return both[: len(moved)], jaxprs.pad_with_zeros(found, moved, jaxpr)


def _split(operands: Sequence[Any], moving: Flags) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
    """Split the operands of `_change` into the arguments, what was stored, and the changes."""
    end = len(operands) - sum(moving)
    return operands[: len(moving)], operands[len(moving) : end], operands[end:]


def _run_change(*operands: Array, jaxpr: Jaxpr, moving: Flags, moved: Flags, **unused: Any) -> Sequence[Array]:
    values, _, changes = _split(operands, moving)
    part = jaxprs.moving_part(as_function(jaxpr), values, moving, moved)
    return jax.jvp(part, list(compress(values, moving)), list(changes))[1]


def _transpose(weights: Sequence[Any], *operands: Any, origin: _Origin, moving: Flags, **settings: Any) -> list[Any]:
    values, stored, changes = _split(operands, moving)
    given = [not isinstance(weight, ad.Zero) for weight in weights]
    if not any(given):
        return [None] * len(operands)

    def backward(*arrays: Array) -> Sequence[Array]:
        linear = settings["linear"](arrays[: len(stored)])
        types = [x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in changes]
        transposed = jax.linear_transpose(lambda *changes: list(compress(linear(*changes), given)), *types)
        return transposed(list(arrays[len(stored) :]))

    slopes = _stage(backward, [*stored, *compress(weights, given)], dataclasses.replace(origin, differentiated=True))
    wanted = [x if ad.is_undefined_primal(change) else None for x, change in zip(slopes, changes, strict=True)]
    return [None] * (len(values) + len(stored)) + wanted


# Its parameters are the `jaxpr` and its `origin`.
_loop = jaxprs.new_call("whole_loop")
mlir.register_lowering(_loop, mlir.lower_fun(_lower_for_accelerator))
mlir.register_lowering(_loop, mlir.lower_fun(_lower_for_cpu), platform="cpu")
ad.primitive_jvps[_loop] = _differentiate
batching.primitive_batchers[_loop] = _map
pe.dce_rules[_loop] = _drop_unused

# It takes the jaxpr's arguments, what the forward pass stored, and changes of the `moving` arguments. It gives the
# changes of the `moved` results. Only its transpose reads what was stored, through `linear`.
_change = jaxprs.new_call("whole_loop_change", _run_change)
ad.primitive_transposes[_change] = _transpose
