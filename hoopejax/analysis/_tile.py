"""The update on one part of a grid that is too large for memory, with NumPy arrays in and out.

The part is analysed in blocks of one size, each with its own observations padded to one of very few sizes. So a
compilation serves every part and all places, and the result does not depend on how the grid is cut.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import copy_with
from .._xla import per_platform
from ..geometry._grid import Grid
from ..geometry._neighbours import Neighbours, compact_order
from ..observations._as_data import pad_to, padded_size
from ._algorithms import most_in_observation_space
from ._background import Evidence
from ._ensemble import Ensemble
from ._filter import Filter
from ._groups import Place, Update, bundle_alike
from ._inflation import Adaptive
from ._plan import Layout, Plan, Tiles, cut_into_tiles, room_for, tile_size
from ._screening import Observed
from ._update import analyse_fields

_VALUES_PER_BLOCK = 2**18
_LEAST_ROOM, _ROOM_STEP = 2048, 8
_SHORTEST_LIST = 16
_MARGIN = 1 + 1e-5


class TileObservations(NamedTuple):
    """Observations that have passed screening. The first two parts are over the errors' standard deviations."""

    anomalies: Float[np.ndarray, "members observations"]
    innovation: Float[np.ndarray, " observations"]
    positions: Float[np.ndarray, "space observations"] | None = None
    vertical: Float[np.ndarray, " observations"] | None = None
    """NaN counts fully at every level."""


class TileAnalysis(NamedTuple):
    """The analysis members, the next adaptive factors if there are any, and `Analysis.ill_conditioned`."""

    ensemble: Ensemble
    factors: Ensemble | None
    ill_conditioned: bool


def analyse_tile(
    letkf: Filter,
    forecast: Ensemble,
    grid: Grid | None,
    points: Float[np.ndarray, "space points"] | None,
    levels: dict[str, Float[np.ndarray, "layers #points"]] | None,
    observed: TileObservations,
    observed_inflation: float | None = None,
) -> TileAnalysis:
    """Analyse fields that lie on the same points.

    Args:
        letkf: A setting that differs from point to point has the shape (layers, points).
        forecast: Dictionaries of arrays (members, layers, points), whose type is that of the arithmetic.
        grid: Only its way to measure distances is read.
        points: Their `positions`. With None, or with no localization, every observation counts fully everywhere.
        levels: Each field's vertical coordinates. Fields whose levels are equal share their transforms.
        observed: Any observations, among them all that reach the points.
        observed_inflation: The factor on the observations' forecast where no field of the state lies.
    """
    taper, leaves = letkf.localization, jax.tree.leaves(forecast)
    letkf, given = (
        copy_with(letkf, gross_error=None),
        None if observed_inflation is None else np.asarray(observed_inflation),
    )
    if taper is None or grid is None or points is None or observed.positions is None:
        every = np.arange(len(observed.innovation))
        size = padded_size(len(every))
        padded = _pad_observations(observed, every, room_for(len(every), size, len(leaves[0])) or size, leaves[0].dtype)
        evidence = Evidence(padded, Layout(np.zeros((), np.int32), {}), None, None, given)
        members, factors, ill_conditioned = jax.device_get(_analyse_block(letkf, forecast, evidence, None))
        return TileAnalysis(members, factors, bool(ill_conditioned))

    count, members = points.shape[1], len(leaves[0])
    vertical = taper.vertical_radius is not None and levels is not None and observed.vertical is not None
    heights, layers = _share_levels(forecast, levels if vertical else None, count)
    tile, _ = tile_size(_LEAST_ROOM, members, own_lists=False)
    block = tile * int(np.clip(_VALUES_PER_BLOCK // (tile * sum(x[..., 0].size for x in leaves)), 1, 16))
    adaptive = isinstance(letkf.inflation, Adaptive)
    # Where every member is zero, as at masked points, only an adaptive factor can change.
    wanted = np.arange(count) if adaptive else np.flatnonzero(np.any([x.any((0, 1)) for x in leaves], 0))
    wanted = wanted[compact_order(points[:, wanted], block, tile)]
    search, cutoff = Neighbours(grid, observed.positions), taper.support * float(taper.radius) * _MARGIN

    listed = _list_length(search, points[:, wanted], cutoff, members)
    ensemble, ill_conditioned = jax.tree.map(np.array, forecast), False
    factors = jax.tree.map(lambda x: np.empty(x.shape[1:], x.dtype), forecast) if adaptive else None
    for start in range(0, len(wanted), block):
        chosen = wanted[start : start + block]
        filled, near = pad_to(chosen, block), search.around(points[:, chosen], cutoff)
        room = _LEAST_ROOM
        while room < len(near):
            room *= _ROOM_STEP

        def cut(array: np.ndarray, filled: np.ndarray = filled) -> np.ndarray:
            return np.take(array, filled, -1) if np.ndim(array) and array.shape[-1] == count > 1 else array

        lists = None if listed is None else _lists(search, points[:, filled], listed, cutoff, near, room)
        plan = Plan(
            Tiles(cut_into_tiles(points[:, filled], tile)),
            pad_to(observed.positions[:, near], room, 0),
            nearby=None if lists is None else cut_into_tiles(lists.T, tile),
            heights=None if heights is None else cut(heights),
            vertical=None if heights is None or observed.vertical is None else pad_to(observed.vertical[near], room, 0),
        )
        layout, padded = (
            Layout(np.zeros((), np.int32), {}, plan),
            _pad_observations(observed, near, room, leaves[0].dtype),
        )
        fields = jax.tree.map(lambda x, filled=filled: np.take(x, filled, -1), forecast)
        evidence = Evidence(padded, layout, grid.surface_only, taper, given)
        *results, lost_digits = _analyse_block(jax.tree.map(cut, letkf), fields, evidence, layers)
        for whole, part in zip(jax.tree.leaves((ensemble, factors)), jax.tree.leaves(results), strict=True):
            whole[..., chosen] = np.asarray(part)[..., : len(chosen)]
        ill_conditioned |= bool(lost_digits)
    return TileAnalysis(ensemble, factors, ill_conditioned)


def _list_length(search: Neighbours, points: np.ndarray, cutoff: float, members: int) -> int | None:
    """One of few lengths that holds each point's observations, or None if ensemble space is the cheaper."""
    longest, length = most_in_observation_space(members), _SHORTEST_LIST
    if not points.size or (most := search.most_unless_above(points, cutoff, longest)) is None:
        return None
    while length < most:
        length *= 4
    return min(length, longest)


def _lists(
    search: Neighbours, points: np.ndarray, length: int, cutoff: float, near: np.ndarray, room: int
) -> Int[np.ndarray, "points length"]:
    """Each point's observations, by their place among those that are `near`. `room` pads a list."""
    found = np.sort(search.nearest(points, length, cutoff))
    return np.where(np.isin(found, near), np.searchsorted(near, found), room).astype(np.int32)


def _pad_observations(
    observed: TileObservations, chosen: Int[np.ndarray, " n"], size: int, dtype: np.dtype
) -> Observed:
    anomalies, innovation = (
        pad_to(np.take(x, chosen, -1).astype(dtype), size, 0) for x in (observed.anomalies, observed.innovation)
    )
    used = np.arange(size) < len(chosen)
    return Observed(anomalies, innovation, used, used)  # pyright: ignore[reportArgumentType]


def _share_levels(
    forecast: Ensemble, levels: dict[str, np.ndarray] | None, count: int
) -> tuple[Float[np.ndarray, "levels #points"] | None, tuple[range, ...]]:
    """All fields' levels in one array, where equal runs of them stand once, and the rows of each field."""
    names = [*sorted(forecast.state), *sorted(forecast.parameters or {})]
    if levels is None:
        return None, (range(1),) * len(names)
    heights, rows = np.empty((0, count if any(levels[name].shape[1] > 1 for name in names) else 1)), {}
    for name in sorted(names, key=lambda name: -len(levels[name])):
        own = np.broadcast_to(levels[name], (len(levels[name]), heights.shape[1]))
        runs = (range(start, start + len(own)) for start in range(len(heights) - len(own) + 1))
        rows[name] = next((run for run in runs if np.array_equal(heights[run.start : run.stop], own)), None)
        if rows[name] is None:
            heights, rows[name] = np.concatenate([heights, own]), range(len(heights), len(heights) + len(own))
    return heights, tuple(rows[name] for name in names)


@eqx.filter_jit
def _analyse_block(
    letkf: Filter, forecast: Ensemble, evidence: Evidence, layers: tuple[range, ...] | None
) -> tuple[Ensemble, Ensemble | None, Bool[Array, ""]]:
    leaves, structure = jax.tree.flatten(forecast)
    if layers is None:
        places = [Place(x.shape[1:], False, (0,), 1) for x in leaves]
    else:
        places = [Place(x.shape[1:], True, tuple(rows), x.shape[-1]) for x, rows in zip(leaves, layers, strict=True)]
    fields = bundle_alike(structure, places, [Update()] * len(leaves), len(jax.tree.leaves(forecast.state)))

    def analyse(letkf: Filter, forecast: Ensemble, evidence: Evidence) -> tuple[Ensemble, Ensemble | None, Array]:
        change = analyse_fields(letkf, fields, forecast, evidence, 0, [])
        factors = fields.unpack(change.next_factors) if isinstance(letkf.inflation, Adaptive) else None
        return jax.tree.map(jnp.add, forecast, fields.unpack(change.increments)), factors, change.ill_conditioned

    return per_platform(analyse, letkf, forecast, evidence)
