"""What XLA fuses into one loop: which intermediate arrays a CPU keeps in memory, and which sums are written out."""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from . import _plain
from ._jaxprs import differentiate_plainly, moving_part, new_primitive
from ._options import is_plain

Tree = TypeVar("Tree")


def _identity_primitive(name: str, on_cpu: Callable[[Array], Array], *, optional: bool = True) -> Primitive:
    """An operation that returns its operand, as do its derivatives, and becomes `on_cpu` if lowered for one.

    One that is `optional` is left out if the workarounds are off by then.
    """
    primitive, lowered = new_primitive(name), mlir.lower_fun(on_cpu, multiple_results=False)
    primitive.def_impl(lambda value: value)
    primitive.def_abstract_eval(lambda value: value)
    ad.deflinear2(primitive, lambda weight, _: [primitive.bind(weight)])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, value: [value])
    mlir.register_lowering(
        primitive,
        lambda context, value: [value] if optional and is_plain() else lowered(context, value),
        platform="cpu",
    )
    return primitive


@jax.jit
def _barrier(value: Array) -> Array:
    return jax.lax.optimization_barrier(value)


def _call_out_of_line(value: Array) -> Array:
    """The same array, through a call that XLA does not fuse with anything."""
    with set_xla_metadata(inlineable="false"):
        return _barrier(value)


def _divide_by_hidden_ones(value: Array) -> Array:
    """XLA stores a quotient that has several readers, and folds this one away once fusion is over.

    The ones are hidden together with the value, or XLA would store them outside a loop and really divide.
    """
    return jnp.divide(*jax.lax.optimization_barrier((value, jnp.ones_like(value))))


_kept = _identity_primitive("keep_in_memory", _call_out_of_line)
_stored = _identity_primitive("computed_once", _divide_by_hidden_ones)
_pinned = _identity_primitive("pin_values", _divide_by_hidden_ones, optional=False)


def keep_in_memory(tree: Tree) -> Tree:
    """The same arrays, each computed once by a loop of its own.

    XLA's CPU backend repeats cheap arithmetic inside every consumer, and fuses a whole scheme into one loop
    that is too tangled to vectorise. It drops optimisation barriers first, but it does not fuse through a
    call that is kept out of line, and such a call copies nothing.
    """
    return jax.tree.map(lambda leaf: _kept.bind(jnp.asarray(leaf)), tree)


def computed_once(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The same array, which XLA stores rather than computing it again wherever it is read."""
    array = jnp.asarray(array)
    return _stored.bind(array) if jnp.issubdtype(array.dtype, jnp.floating) else array


def pin_values(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`computed_once`, which stays even if the program is lowered with the workarounds off."""
    return _pinned.bind(jax.lax.optimization_barrier(array))


LONGEST_UNROLLED_SUM = 64
_LONGEST_ON_A_GPU = 24
Summand = Callable[..., Array]

# The sum along `axis` of an elementwise `term` of some arrays, which have one rank and type. The first has the whole
# length there, and the others that or 1.
_sum = new_primitive("short_sum")


def total(terms: Shaped[Array, "terms *rest"]) -> Shaped[Array, "*rest"]:
    """The sum over the first axis.

    XLA's CPU backend does not vectorise a reduction over a leading axis. Written out as additions, a short one
    is ten times quicker. On a GPU the additions join their neighbours' kernel, where a reduction would end it.
    """
    return _sum.bind(terms, axis=0, term=_product) if _is_short(terms) else _plain.total(terms)


def dot(first: Float[Array, "terms *#rest"], second: Float[Array, "terms *#rest"]) -> Float[Array, "*rest"]:
    """`total(first * second)` for arrays of one rank, without storing the products."""
    alike = (first.ndim, first.dtype, first.shape[:1]) == (second.ndim, second.dtype, second.shape[:1])
    return _sum.bind(first, second, axis=0, term=_product) if alike and _is_short(first) else _plain.dot(first, second)


def total_of(term: Summand, rows: Float[Array, "terms *rest"], *shared: Float[Array, "*rest"]) -> Float[Array, "*rest"]:
    """`total(term(rows, *shared))` without storing the terms. `term` is an elementwise function with no closure."""
    if _is_short(rows) and all(x.dtype == rows.dtype for x in shared):
        return _sum.bind(rows, *(x[None] for x in shared), axis=0, term=term)
    return _plain.total_of(term, rows, *shared)


def _is_short(terms: Array) -> bool:
    return 0 < len(terms) <= LONGEST_UNROLLED_SUM and terms.dtype in (jnp.float32, jnp.float64)


def _product(*factors: Array) -> Array:
    return functools.reduce(lax.mul, factors)


def _reduce(*arrays: Array, axis: int, term: Summand) -> Array:
    return term(*arrays).sum(axis)


def _write_out(*arrays: Array, axis: int, term: Summand) -> Array:
    if is_plain() or arrays[0].ndim == axis + 1:
        return _reduce(*arrays, axis=axis, term=term)
    terms = (
        term(*(x if x.shape[axis] == 1 else lax.slice_in_dim(x, row, row + 1, axis=axis) for x in arrays))
        for row in range(arrays[0].shape[axis])
    )
    return computed_once(lax.squeeze(functools.reduce(lax.add, terms), [axis]))


def _write_out_if_tiny(*arrays: Array, axis: int, term: Summand) -> Array:
    """A GPU's compiler takes minutes over many slices, and its reductions are quick."""
    return (_write_out if arrays[0].shape[axis] <= _LONGEST_ON_A_GPU else _reduce)(*arrays, axis=axis, term=term)


@functools.cache
def _result_type(*arrays: Any, **settings: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_reduce, **settings))(*arrays).out_avals[0].update(weak_type=False)


def _differentiate(arrays: Sequence[Array], changes: Sequence[Any], **settings: Any) -> tuple[Array, Array]:
    (change,) = differentiate_plainly(lambda *arrays: [_reduce(*arrays, **settings)], arrays, changes)[1]
    return _sum.bind(*arrays, **settings), change


def _transpose(weight: Any, *arrays: Any, **settings: Any) -> list[Any]:
    unknown = tuple(map(ad.is_undefined_primal, arrays))
    linear = moving_part(lambda *arrays: [_reduce(*arrays, **settings)], arrays, unknown)
    slopes = iter(
        jax.linear_transpose(linear, *(x.aval for x in compress(arrays, unknown)))([ad.instantiate_zeros(weight)])
    )
    return [next(slopes) if flag else None for flag in unknown]


def _map(arrays: Sequence[Array], axes: Sequence[int | None], *, axis: int, term: Summand) -> tuple[Array, int]:
    place = next(each for each in axes if each is not None)
    arrays = [
        jnp.expand_dims(x, place) if own is None else jnp.moveaxis(x, own, place)
        for x, own in zip(arrays, axes, strict=True)
    ]
    return _sum.bind(*arrays, axis=axis + (place <= axis), term=term), place - (place > axis)


_sum.def_impl(_reduce)
_sum.def_abstract_eval(_result_type)
mlir.register_lowering(_sum, mlir.lower_fun(_write_out_if_tiny, multiple_results=False))
mlir.register_lowering(_sum, mlir.lower_fun(_write_out, multiple_results=False), platform="cpu")
ad.primitive_jvps[_sum] = _differentiate
ad.primitive_transposes[_sum] = _transpose
batching.primitive_batchers[_sum] = _map
