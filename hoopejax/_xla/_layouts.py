"""A function with a second form, which takes its place where settings fill a CPU's lanes."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from . import _lanes
from ._guards import Flat, as_function
from ._jaxprs import differentiate_plainly, new_primitive, skip_arguments, trace

# Its parameters are the usual `jaxpr` and the one `in_lanes`, which take the same arguments.
_either = new_primitive("by_layout")


def by_layout(usual: Callable[..., Array], in_lanes: Callable[..., Array], *arguments: PyTree) -> Array:
    """`usual(*arguments)`, or in a sweep's layout `in_lanes`. Derivatives are those of the usual form.

    The two must agree up to rounding. The arguments hold only arrays, and each function returns one.
    """
    values, structure = jax.tree.flatten(arguments)

    def flatten(function: Callable[..., Array]) -> Flat:
        return lambda *values: [function(*structure.unflatten(values))]

    (first, own), (second, other) = (trace(flatten(function), values) for function in (usual, in_lanes))
    operands = [*own, *other, *values]
    first, _ = trace(skip_arguments(as_function(first), len(own), len(other)), operands)
    second, _ = trace(skip_arguments(as_function(second), 0, len(own)), operands)
    return _either.bind(*operands, jaxpr=first, in_lanes=second)[0]


def _run(*values: Array, jaxpr: Jaxpr, in_lanes: Jaxpr) -> Sequence[Array]:
    return as_function(jaxpr)(*values)


def _map(values: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr, in_lanes: Jaxpr) -> tuple:
    return jax.vmap(as_function(jaxpr), tuple(axes))(*values), [0]


def _map_last(equation: JaxprEqn, values: Sequence[_lanes.Value]) -> list[_lanes.Value]:
    (result,) = _lanes.map_last(as_function(equation.params["in_lanes"]), *zip(*values, strict=True))
    return [_lanes.Value(result, True)]


_either.multiple_results = True
_either.def_impl(_run)
_either.def_abstract_eval(lambda *_, jaxpr, in_lanes: [jaxpr.outvars[0].aval])
mlir.register_lowering(_either, mlir.lower_fun(_run))
ad.primitive_jvps[_either] = lambda *both, jaxpr, in_lanes: differentiate_plainly(as_function(jaxpr), *both)
batching.primitive_batchers[_either] = _map
_lanes.RULES[_either] = _map_last
