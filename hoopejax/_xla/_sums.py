"""Short sums over the first axis, written out when they are lowered."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from . import _plain
from ._fusion import computed_once
from ._jaxprs import new_primitive
from ._options import is_plain, unless_plain

LONGEST_UNROLLED_SUM = 64

# The sum along `axis` of the product of one or two arrays, which have one rank and type and the same length there.
_sum = new_primitive("short_sum")


@unless_plain(_plain.total)
def total(terms: Shaped[Array, "terms *rest"]) -> Shaped[Array, "*rest"]:
    """The sum over the first axis.

    XLA's CPU backend does not vectorise a reduction over a leading axis. Written out as additions, a short one
    is ten times quicker. On a GPU the additions join their neighbours' kernel, where a reduction would end it.
    """
    return _sum.bind(terms, axis=0) if _is_short(terms) else _plain.total(terms)


@unless_plain(_plain.dot)
def dot(first: Float[Array, "terms *#rest"], second: Float[Array, "terms *#rest"]) -> Float[Array, "*rest"]:
    """`total(first * second)` for arrays of one rank, without storing the products."""
    alike = (first.ndim, first.dtype, first.shape[:1]) == (second.ndim, second.dtype, second.shape[:1])
    return _sum.bind(first, second, axis=0) if alike and _is_short(first) else _plain.dot(first, second)


def _is_short(terms: Array) -> bool:
    return 0 < len(terms) <= LONGEST_UNROLLED_SUM and terms.dtype in (jnp.float32, jnp.float64)


def _reduce(*factors: Array, axis: int) -> Array:
    return functools.reduce(jnp.multiply, factors).sum(axis)


def _write_out(*factors: Array, axis: int) -> Array:
    if is_plain() or factors[0].ndim == axis + 1:
        return _reduce(*factors, axis=axis)
    rows = ([lax.slice_in_dim(x, row, row + 1, axis=axis) for x in factors] for row in range(factors[0].shape[axis]))
    return computed_once(lax.squeeze(functools.reduce(lax.add, (functools.reduce(lax.mul, r) for r in rows)), [axis]))


@functools.cache
def _result_type(*factors: Any, axis: int) -> Any:
    return jax.make_jaxpr(functools.partial(_reduce, axis=axis))(*factors).out_avals[0].update(weak_type=False)


def _differentiate(factors: Sequence[Array], changes: Sequence[Any], *, axis: int) -> tuple[Array, Array]:
    terms = [
        _reduce(change, *factors[:index], *factors[index + 1 :], axis=axis)
        for index, change in enumerate(changes)
        if not isinstance(change, ad.Zero)
    ]
    return _sum.bind(*factors, axis=axis), functools.reduce(jnp.add, terms)


def _transpose(weight: Any, *factors: Any, axis: int) -> list[Any]:
    unknown = [ad.is_undefined_primal(factor) for factor in factors]
    known, linear = (factors[::-1] if unknown[0] else factors)[:-1], factors[unknown.index(True)].aval
    (slope,) = jax.linear_transpose(lambda x: _reduce(x, *known, axis=axis), linear)(ad.instantiate_zeros(weight))
    return [slope if flag else None for flag in unknown]


def _map(factors: Sequence[Array], axes: Sequence[int | None], *, axis: int) -> tuple[Array, int]:
    place = next(each for each in axes if each is not None)
    factors = [
        jnp.expand_dims(x, place) if own is None else jnp.moveaxis(x, own, place)
        for x, own in zip(factors, axes, strict=True)
    ]
    return _sum.bind(*factors, axis=axis + (place <= axis)), place - (place > axis)


_sum.def_impl(_reduce)
_sum.def_abstract_eval(_result_type)
mlir.register_lowering(_sum, mlir.lower_fun(_write_out, multiple_results=False))
ad.primitive_jvps[_sum] = _differentiate
ad.primitive_transposes[_sum] = _transpose
batching.primitive_batchers[_sum] = _map
