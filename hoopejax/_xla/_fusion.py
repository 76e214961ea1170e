"""Control over which intermediate arrays XLA's CPU backend keeps in memory. On other platforms these do nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Shaped

from ._jaxprs import new_primitive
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
