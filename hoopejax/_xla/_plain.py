"""The plain twin of each workaround. These use JAX's public functions alone, so they serve any version."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree, Shaped

Tree = TypeVar("Tree")


def computed_once(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    return array


def keep_in_memory(tree: Tree) -> Tree:
    return tree


def total(terms: Shaped[Array, "terms *rest"]) -> Shaped[Array, "*rest"]:
    return terms.sum(0)


def dot(first: Float[Array, "terms *#rest"], second: Float[Array, "terms *#rest"]) -> Float[Array, "*rest"]:
    return (first * second).sum(0)


def call(function: Callable[..., Any], *arguments: PyTree) -> Any:
    return function(*arguments)


def recompute_for_gradient(function: Callable[..., Any], *arguments: PyTree) -> Any:
    return eqx.filter_checkpoint(lambda: function(*arguments), prevent_cse=False)()


def vmap_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.vmap(function, -1, -1)


one_kernel = per_platform = call
