"""The plain twin of each workaround. These use JAX's public functions alone, so they serve any version."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Shaped

Tree = TypeVar("Tree")


def computed_once(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    return array


def pin_values(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jax.lax.optimization_barrier(array)


def keep_in_memory(tree: Tree) -> Tree:
    return tree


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


def recompute_for_gradient(function: Callable[..., Any], *arguments: PyTree) -> Any:
    return eqx.filter_checkpoint(lambda: function(*arguments), prevent_cse=False)()


def vmap_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For the reason in `_guards`, no axis of length 1 is mapped, and a barrier follows the function's last update."""

    def mapped(*arguments: PyTree) -> PyTree:
        if {jnp.shape(x)[-1:] for x in jax.tree.leaves(arguments)} == {(1,)}:
            alone = jax.tree.map(jnp.asarray, function(*jax.tree.map(lambda x: x[..., 0], arguments)))
            return jax.tree.map(lambda x: x[..., None], jax.lax.optimization_barrier(alone))
        results = jax.vmap(function)(*jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arguments))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), jax.lax.optimization_barrier(results))

    return mapped


def largest_carry(jaxpr: Any) -> int:
    """The most values that one trip of a scan returns."""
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


def run_cut_short(function: Callable[..., Any], values: Sequence[Array], trips: Array, noise: Any = None) -> tuple:
    return function(*values), []


one_kernel = per_platform = whole_loop = with_guards = call
