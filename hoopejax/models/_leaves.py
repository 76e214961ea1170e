"""The leaves of a state by name: those that are fields, and those that are only carried."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import name_leaves
from .._errors import InputError


def has_type(leaf: Any, kind: Any) -> bool:
    """Whether a leaf's type is of a kind, such as `jnp.floating` or `jax.dtypes.prng_key`."""
    return jnp.issubdtype(jnp.result_type(leaf), kind)


def replace_leaves(tree: PyTree, changes: dict[str, Any]) -> PyTree:
    """The tree with other leaves under some of its names."""
    return jax.tree.unflatten(jax.tree.structure(tree), (name_leaves(tree) | changes).values())


def drop_leaves(tree: PyTree, names: Collection[str]) -> PyTree:
    """The tree without some leaves. A dict loses their keys, and any other container holds None for them."""

    def is_dict(node: PyTree) -> bool:
        return isinstance(node, dict)

    def prune(node: PyTree) -> PyTree:
        if not is_dict(node):
            return node
        return {key: jax.tree.map(prune, x, is_leaf=is_dict) for key, x in node.items() if jax.tree.leaves(x)}

    return jax.tree.map(prune, replace_leaves(tree, dict.fromkeys(names)), is_leaf=is_dict) if names else tree


def real_leaves(state: PyTree) -> PyTree:
    """The state without its integers, flags, keys and complex numbers, or all of it if nothing else is left."""
    leaves = name_leaves(state)
    others = [name for name, leaf in leaves.items() if not has_type(leaf, jnp.floating)]
    return state if len(others) == len(leaves) else drop_leaves(state, others)


def add_by_name(state: PyTree, increments: PyTree) -> PyTree:
    """The state with each increment added to the leaf of its name."""
    leaves, increments = name_leaves(state), name_leaves(increments)
    if any(name not in leaves or jnp.shape(x) not in ((), jnp.shape(leaves[name])) for name, x in increments.items()):
        raise InputError(
            "The model's fields are not leaves of its state, so it needs an add_increments that says how a change "
            "of the fields changes the state."
        )
    return replace_leaves(state, {name: jnp.add(leaves[name], x) for name, x in increments.items()})
