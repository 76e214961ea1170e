"""The leaves of a state by name: those that are fields, and those that are only carried."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree, ScalarLike

from .._arrays import field_names, to_floating
from .._errors import InputError, listing, suggestion

Function = Callable[[PyTree, PyTree, Any], PyTree]


def has_type(leaf: Any, kind: Any) -> bool:
    """Whether a leaf's type is of a kind, such as `jnp.floating` or `jax.dtypes.prng_key`."""
    return jnp.issubdtype(jnp.result_type(leaf), kind)


def name_leaves(tree: PyTree) -> dict[str, Any]:
    """The leaves under their dotted names. A lone array's name is empty."""
    return dict(zip(field_names(tree, ""), jax.tree.leaves(tree), strict=True))


def replace_leaves(tree: PyTree, changes: dict[str, Any]) -> PyTree:
    """The tree with other leaves under some of its names."""
    return jax.tree.unflatten(jax.tree.structure(tree), (name_leaves(tree) | changes).values())


def is_within(name: str, group: str) -> bool:
    """Whether a leaf's name is `group`, or that of a leaf below it."""
    return group in ("", name) or name.startswith(f"{group}.")


def drop_leaves(tree: PyTree, names: Collection[str]) -> PyTree:
    """The tree without some leaves. A dict loses their keys, and any other container holds None for them."""

    def prune(node: PyTree) -> PyTree:
        if not isinstance(node, dict):
            return node
        kept = {key: child for key, child in node.items() if jax.tree.leaves(child)}
        return {key: prune_dicts(child) for key, child in kept.items()}

    def prune_dicts(node: PyTree) -> PyTree:
        return jax.tree.map(prune, node, is_leaf=lambda x: isinstance(x, dict))

    return prune_dicts(replace_leaves(tree, dict.fromkeys(names))) if names else tree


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


def match_setting(setting: PyTree, fields: PyTree, name: str) -> dict[str, Any]:
    """A setting's value for each field that it covers. One value covers all, and a dict may leave fields out."""
    known, matched = field_names(fields, ""), {}
    for group, value in name_leaves(setting).items():
        if not (covered := [field for field in known if is_within(field, group)]):
            found = listing(known) if any(known) else "one array with no name"
            raise InputError(
                f"{name} must be one value or one per field, but it names {group!r}, and there is only {found}."
                f"{suggestion(group, known)}"
            )
        matched |= dict.fromkeys(covered, value)
    return matched


def fit_setting(value: Any, shape: tuple[int, ...], dtype: Any, name: str) -> Array:
    """A setting's value in the shape and type of a field."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape)
    except (ValueError, TypeError):
        raise InputError(f"{name} has shape {jnp.shape(value)}, but its field has {shape}.") from None


def moving_part(
    vector_field: Function, state: PyTree, parameters: PyTree, time: ScalarLike
) -> tuple[PyTree, Function, Callable[[PyTree], PyTree]]:
    """The part of a state that a solver integrates, its vector field, and the function that puts it back.

    That part is real. Flags and keys stay as they are, and so do integers and complex numbers whose derivative is
    left out or is a constant zero.
    """
    leaves = name_leaves(state)
    others = [name for name, leaf in leaves.items() if not has_type(leaf, jnp.floating)]
    if not others:
        return state, vector_field, lambda moved: moved

    def find_moving(state: PyTree) -> dict[str, Array]:
        with jax.ensure_compile_time_eval():
            slopes = name_leaves(vector_field(state, parameters, time))
        numbers = {name: slopes.get(name, 0) for name in others if has_type(leaves[name], jnp.number)}
        moves = {name for name, slope in numbers.items() if isinstance(slope, Tracer) or np.asarray(slope).any()}
        return {name: leaf for name, leaf in name_leaves(state).items() if name in moves or name not in others}

    names = list(jax.eval_shape(find_moving, state))
    pairs = [name for name in names if has_type(leaves[name], jnp.complexfloating)]

    def take_out(tree: PyTree) -> dict[str, Array]:
        found = {name: leaf for name, leaf in name_leaves(tree).items() if name in names}
        return found | {name: jnp.stack([jnp.real(found[name]), jnp.imag(found[name])]) for name in pairs}

    def put_back(moved: dict[str, Array]) -> PyTree:
        return replace_leaves(state, moved | {name: jax.lax.complex(*moved[name]) for name in pairs})

    return to_floating(take_out(state)), lambda moved, *rest: take_out(vector_field(put_back(moved), *rest)), put_back
