"""Pads observations to a few sizes and makes their places arrays, so that new places need no new compilation."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import copy_with, is_traced
from ..geometry._grid import Grid
from ..geometry._interpolation import Stencil
from ._network import MovingNetwork, Network
from ._observations import Kinds, Observations, ObservationsByKind, on_grid
from ._operators import ObservedFields, find_observed_fields


def drop_padding(outcome: Any, count: int) -> Any:
    """An analysis or a result, with its innovations and forecast variances cut to the first `count` observations."""

    def cut(array: Any) -> Any:
        if array is None or array.shape[-1] == count:
            return array
        return array[..., :count] if is_traced(array) else jax.device_put(np.asarray(array)[..., :count])

    return copy_with(outcome, **{name: cut(getattr(outcome, name)) for name in ("innovation", "forecast_variance")})


def padded_size(count: int) -> int:
    """The count if it is at most 5, and else the next of 11, 22, 44 and so on, which are far from round numbers."""
    return count if count <= 5 else 11 * 2 ** max(0, math.ceil(math.log2(count / 11)))


def pad_to(array: Any, size: int, value: Any = None) -> np.ndarray:
    """An array with its last axis filled to `size`, by a value or else by its last entry."""
    array = np.asarray(array)
    if array.shape[-1] == size:
        return array
    filler = array[..., -1:] if value is None else np.asarray(value, array.dtype)
    return np.concatenate([array, np.broadcast_to(filler, (*array.shape[:-1], size - array.shape[-1]))], -1)


def pad_setting(setting: Any, count: int, size: int) -> Any:
    """Pad each array that has an entry for each of `count` observations to `size`. Other arrays stay as they are."""
    return jax.tree.map(lambda x: pad_to(x, size) if size > count and x.shape[-1:] == (count,) else x, setting)


def padded_length(observations: Observations) -> int:
    """The length to which a row is padded. Correlated observations are not padded, since their blocks are static."""
    count = observations.values.shape[-1]
    return count if observations.error_correlation is not None else padded_size(count)


def without_places(observations: Observations, size: int) -> Observations:
    """The observations padded with missing values, without their operator, and without places that are static."""
    count, network = observations.values.shape[-1], observations.network
    if isinstance(network, MovingNetwork):
        network = copy_with(network, _labels=None, _extents=None)
    parts = {name: getattr(observations, name) for name in ("error_std", "offset", "relative_error")}
    parts = pad_setting(parts | {"network": None if isinstance(network, Network) else network}, count, size)
    values = observations.values if size == count else pad_to(observations.values, size, np.nan)
    return copy_with(observations, values=values, operator=None, **parts)


class _Interpolated(Observations):
    """Observations that are read by indices from the state's fields, or from those of their `kinds`.

    The stencil is None if the places move.
    """

    kinds: Kinds | None
    sources: ObservedFields
    stencil: Stencil | None

    def __init__(
        self, observations: Observations, kinds: Kinds | None, sources: ObservedFields, stencil: Stencil | None
    ) -> None:
        for field in dataclasses.fields(Observations):
            setattr(self, field.name, getattr(observations, field.name))
        self.kinds, self.sources, self.stencil = kinds, sources, stencil

    def predict(self, fields: PyTree, grid: Grid | None = None) -> Float[Array, " observations"]:
        assert grid is not None
        stencil = self.stencil or self.sources.stencil(grid, self.network)  # pyright: ignore[reportArgumentType]
        return self.sources.read(_observable(fields, self.kinds, grid), stencil)


def reads_fields(observations: Observations) -> bool:
    """Whether the observations are values of the state's own fields, with no function between."""
    if isinstance(observations, _Interpolated):
        return observations.kinds is None
    return type(observations) is Observations and observations.operator is None


def _observable(fields: PyTree, kinds: Kinds | None, grid: Grid) -> PyTree:
    return fields if kinds is None else on_grid(kinds(fields), grid)


def with_padding(observations: Observations, state: PyTree, grid: Grid | None) -> Observations:
    """The observations, padded and with their places as arrays, as far as their operator allows.

    The result may hold no `Network`, so prepare a filter with the original observations. Only the shapes of `state`,
    which has the members first, are read.
    """
    network, count, known = observations.network, observations.values.shape[-1], (Observations, ObservationsByKind)
    if type(observations) not in known or network is None or network.extent is not None or not count:
        return observations
    kinds = observations.kinds() if isinstance(observations, ObservationsByKind) else None
    if kinds is None and observations.operator is not None:
        return copy_with(observations, network=None) if isinstance(network, Network) else observations
    if grid is None:
        return observations
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), state)
    if kinds is not None:
        member = eqx.filter_eval_shape(_observable, member, kinds, grid)
    size, sources = padded_length(observations), find_observed_fields(member, grid, network)
    stencil = sources.stencil(grid, network) if isinstance(network, Network) else None
    return _Interpolated(without_places(observations, size), kinds, *pad_setting((sources, stencil), count, size))
