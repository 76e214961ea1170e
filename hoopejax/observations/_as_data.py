"""Observations with no static places, padded to a few sizes, so that other places and counts compile nothing."""

import dataclasses
import math
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

from .._arrays import copy_with
from ..geometry._grid import Grid
from ..geometry._interpolation import Stencil
from ._network import MovingNetwork, Network
from ._observations import Observations
from ._operators import Sources, find_sources

Outcome = TypeVar("Outcome")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is traced. What encloses the call is then what gets compiled, and padding would only cost."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def drop_padding(outcome: Outcome, count: int) -> Outcome:
    """An analysis, a report or a result whose two arrays by observation are cut to `count` on the host."""

    def cut(array: Any) -> Any:
        if array is None or array.shape[-1] == count:
            return array
        return array[..., :count] if is_traced(array) else jax.device_put(np.asarray(array)[..., :count])

    return copy_with(outcome, **{name: cut(getattr(outcome, name)) for name in ("innovation", "forecast_variance")})


def padded_size(count: int) -> int:
    """A count of up to 5 itself, and else the next of 11, 22, 44 and so on. Round numbers lie well between those."""
    return count if count <= 5 else 11 * 2 ** max(0, math.ceil(math.log2(count / 11)))


def pad_to(array: Any, size: int, value: Any = None) -> np.ndarray:
    """An array with its last axis filled to `size`, by a value or else by its last entry."""
    array = np.asarray(array)
    if array.shape[-1] == size:
        return array
    filler = array[..., -1:] if value is None else np.asarray(value, array.dtype)
    return np.concatenate([array, np.broadcast_to(filler, (*array.shape[:-1], size - array.shape[-1]))], -1)


def pad_setting(setting: Any, count: int, size: int) -> Any:
    """Arrays that are one number or one per observation, for `size` observations in place of `count`."""
    return jax.tree.map(lambda x: pad_to(x, size) if size > count and x.shape[-1:] == (count,) else x, setting)


def size_as_data(observations: Observations) -> int:
    """The length to which a row is padded. A correlation's blocks are static, so with one it keeps its own."""
    count = observations.values.shape[-1]
    return count if observations.error_correlation is not None else padded_size(count)


def without_places(observations: Observations, size: int) -> Observations:
    """Padded with missing values, for an analysis that is given their forecast. Only places that move are kept."""
    count, network = observations.values.shape[-1], observations.network
    if isinstance(network, MovingNetwork):
        network = copy_with(network, _labels=None, _extents=None)
    parts = {name: getattr(observations, name) for name in ("error_std", "offset", "relative_error")}
    parts = pad_setting(parts | {"network": None if isinstance(network, Network) else network}, count, size)
    values = observations.values if size == count else pad_to(observations.values, size, np.nan)
    return copy_with(observations, values=values, operator=None, **parts)


class _Interpolated(Observations):
    """Observations that are read from the fields by indices. The stencil is None if the places move."""

    sources: Sources
    stencil: Stencil | None

    def __init__(self, observations: Observations, sources: Sources, stencil: Stencil | None) -> None:
        for field in dataclasses.fields(observations):
            setattr(self, field.name, getattr(observations, field.name))
        self.sources, self.stencil = sources, stencil

    def predict(self, fields: PyTree, grid: Grid | None = None) -> Float[Array, " observations"]:
        if self.stencil is not None:
            return self.sources.read(fields, self.stencil)
        assert grid is not None and self.network is not None
        return self.sources.read(fields, self.sources.stencil(grid, self.network))


def as_data(observations: Observations, state: PyTree, grid: Grid | None) -> Observations:
    """Observations that predict the same and then their padding, with as little left static as their operator allows.

    They hold no `Network`, so a filter must be prepared with the given ones. Only the shapes of `state`, which
    has the members first, are read.
    """
    network, count = observations.network, observations.values.shape[-1]
    if type(observations) is not Observations or network is None or network.extent is not None or not count:
        return observations
    if observations.operator is not None:
        return copy_with(observations, network=None) if isinstance(network, Network) else observations
    if grid is None:
        return observations
    size, member = size_as_data(observations), jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), state)
    sources = find_sources(member, grid, network)
    stencil = sources.stencil(grid, network) if isinstance(network, Network) else None
    return _Interpolated(without_places(observations, size), *pad_setting((sources, stencil), count, size))
