"""The plain twin of each workaround, and hints that need none. All use JAX's public functions alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from ._guards import through_memory, with_guards
from ._options import on_accelerator

Tree = TypeVar("Tree")


def computed_once(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The same array, which a CPU should store rather than compute again wherever it is read.

    Before JAX 0.11 its backend drops barriers before it fuses. But it seldom repeats a division.
    """
    array = jnp.asarray(array)
    if on_accelerator() or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return jax.lax.optimization_barrier(array) / jax.lax.optimization_barrier(jnp.ones((), array.dtype))


def pin_values(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same array, surely stored, for code that is wrong unless all its readers see the same rounding."""
    return through_memory(jax.lax.optimization_barrier(array))


def keep_in_memory(tree: Tree) -> Tree:
    return jax.tree.map(computed_once, tree)


def total(terms: Shaped[Array, "terms *rest"]) -> Shaped[Array, "*rest"]:
    return terms.sum(0)


def dot(first: Float[Array, "terms *#rest"], second: Float[Array, "terms *#rest"]) -> Float[Array, "*rest"]:
    return (first * second).sum(0)


def total_of(
    term: Callable[..., Array], rows: Float[Array, "terms *rest"], *shared: Float[Array, "*rest"]
) -> Float[Array, "*rest"]:
    return term(rows, *shared).sum(0)


def call(function: Callable[..., Any], *arguments: PyTree) -> Any:
    return function(*arguments)


def per_platform(function: Callable[..., Any], *arguments: PyTree) -> Any:
    return with_guards(function, *arguments)


def recompute_for_gradient(function: Callable[..., Any], *arguments: PyTree) -> Any:
    return eqx.filter_checkpoint(lambda: with_guards(function, *arguments), prevent_cse=False)()


def vmap_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def mapped(*arguments: PyTree) -> PyTree:
        results = with_guards(jax.vmap(function), *jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arguments))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)

    return mapped


def end_kernel(tree: Tree) -> Tree:
    """The same arrays, which an accelerator stores in row order. XLA neither fuses nor merges products across them."""

    def store(array: Array) -> Array:
        return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)

    return jax.tree.map(store, tree) if on_accelerator() else tree


def map_within(function: Callable[[PyTree], PyTree], rows: PyTree, most: int) -> PyTree:
    """`jax.vmap`, in as few equal batches as keep each within `most` rows."""
    length = len(jax.tree.leaves(rows)[0])
    if length == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))
    if most == 1:
        return jax.lax.map(function, rows)
    if (batches := math.ceil(length / most)) == 1:
        return jax.vmap(function)(rows)
    if not length % batches:
        return jax.lax.map(function, rows, batch_size=length // batches)
    filled = np.minimum(np.arange(length + -length % batches), length - 1).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: jnp.asarray(x)[filled], rows))
    return jax.tree.map(lambda x: x.reshape(filled.size, *x.shape[2:])[:length], results)


def largest_carry(jaxpr: Any) -> int:
    """The most values that one iteration of any scan in a jaxpr returns."""
    sizes = [1]
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                sizes.append(largest_carry(inner))
                if equation.primitive.name == "scan":
                    sizes.append(sum(getattr(value, "size", 1) for value in inner.out_avals))
    return max(sizes)


def by_layout(usual: Callable[..., Array], in_lanes: Callable[..., Array], *arguments: PyTree) -> Array:
    return usual(*arguments)


def lanes_for(values: int, settings: int) -> int:
    return 1


def settings_go_last(values: int, settings: int) -> bool:
    return False


def run_cut_short(function: Callable[..., Any], values: Sequence[Array], limit: Array, noise: Any = None) -> tuple:
    return with_guards(function, *values), []
