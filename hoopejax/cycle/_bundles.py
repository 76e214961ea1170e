"""Many small arrays as a few, so that sixty named scalar parameters compile about as soon as one array of sixty.

XLA compiles a kernel for each array that a loop carries or a program returns. Where a stack is taken apart and put
together again along the same axis, it drops both steps.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..analysis._ensemble import Ensemble

_FEWEST = 8


def has_many_scalars(ensemble: Ensemble) -> bool:
    """Whether bundles are worth their copies."""
    return sum(leaf.ndim == 1 for leaf in jax.tree.leaves(ensemble)) >= _FEWEST


def _alike(kinds: Iterable[Hashable | None]) -> tuple[tuple[int, ...], ...]:
    """The indices of each kind that is common. Any other stands alone, as does None."""
    groups: dict[Hashable, list[int]] = {}
    for index, kind in enumerate(kinds):
        groups.setdefault(index if kind is None else kind, []).append(index)
    parts = ([group] if len(group) >= _FEWEST else [[index] for index in group] for group in groups.values())
    return tuple(tuple(part) for each in parts for part in each)


def _kind(leaf: Any, most_axes: int) -> Hashable | None:
    small = isinstance(leaf, jax.Array) and leaf.ndim <= most_axes and jnp.issubdtype(leaf.dtype, jnp.number)
    return (leaf.shape, leaf.dtype) if small else None


class Bundled(eqx.Module):
    """A pytree whose small leaves of one shape and type are stacked along a last axis."""

    arrays: list[Any]
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def open(self) -> PyTree:
        """The pytree. Stacks that are not traced are cut on the host, which compiles nothing."""
        leaves = {}
        for group, array in zip(self.groups, self.arrays, strict=True):
            if len(group) == 1:
                parts = [array]
            elif isinstance(array, Tracer):
                parts = jnp.unstack(array, axis=-1)
            else:
                parts = jax.device_put([part.copy() for part in np.moveaxis(np.asarray(array), -1, 0)])
            leaves.update(zip(group, parts, strict=True))
        return self.structure.unflatten(leaves[index] for index in range(len(leaves)))


def bundle(tree: PyTree, wanted: bool, most_axes: int = 1) -> Bundled:
    """The tree with its alike leaves of up to `most_axes` stacked, if that is `wanted`."""
    leaves, structure = jax.tree.flatten(tree)
    groups = _alike(_kind(leaf, most_axes) if wanted else None for leaf in leaves)
    arrays = [jnp.stack([leaves[i] for i in group], -1) if len(group) > 1 else leaves[min(group)] for group in groups]
    return Bundled(arrays, groups, structure)


def map_alike(function: Callable[..., PyTree], *arguments: Sequence[PyTree]) -> list[PyTree]:
    """`map`, where many calls on small arrays of the same shapes are one `vmap`."""
    calls = list(zip(*arguments, strict=True))
    kinds = [tuple(_kind(leaf, 1) for leaf in jax.tree.leaves(call)) for call in calls]
    results = {}
    for group in _alike(None if None in kind else kind for kind in kinds):
        if len(group) == 1:
            results[group[0]] = function(*calls[group[0]])
            continue
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts, -1), *(calls[index] for index in group))
        leaves, structure = jax.tree.flatten(jax.vmap(function, -1, -1)(*stacked))
        rows = zip(*(jnp.unstack(leaf, axis=-1) for leaf in leaves), strict=True)
        results.update(zip(group, map(structure.unflatten, rows), strict=True))
    return [results[index] for index in range(len(calls))]
