"""Short sums over the first axis, written out when they are lowered."""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from . import _plain
from ._fusion import computed_once
from ._jaxprs import differentiate_plainly, moving_part, new_primitive
from ._options import is_plain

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
