"""The update on one part of a grid that is too large for memory, with NumPy arrays in and out.

The part is analysed in blocks of one size, each with its own observations padded to one of very few sizes. So a
compilation serves every part and all places, and the result does not depend on how the grid is cut.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import centre, copy_with
from .._xla import per_platform
from ..geometry._grid import Grid
from ..geometry._neighbours import Neighbours, compact_order
from ..observations._padding import pad_to, padded_size
from ._algorithms import most_in_observation_space
from ._background import Evidence
from ._ensemble import Ensemble
from ._filter import Filter
from ._groups import Place, Update, bundle_alike, widest_taper
from ._inflation import Adaptive
from ._plan import Layout, Plan, Tiles, cut_into_tiles, room_for, tile_size
from ._rotation import rotation_increments
from ._scheme import mapped_scheme
from ._screening import Observed
from ._update import analyse_fields, with_noise

_VALUES_PER_BLOCK = 2**18
_LEAST_ROOM, _ROOM_STEP = 2048, 8
_SHORTEST_LIST = 16
_MARGIN = 1 + 1e-5


class TileObservations(NamedTuple):
    """Observations that have passed screening.

    Attributes:
        anomalies, innovation: Over the errors' standard deviations.
        vertical: NaN counts fully at every level.
        numbers: Each one's place among all observations, which decides its noise. Only a noisy scheme needs them.
        kinds: For each choice of `kinds` that an `Update` makes, which of the observations it allows.
        departures: Those of `Observed`, from a pass over all observations. Only a serial scheme needs them.
    """

    anomalies: Float[np.ndarray, "members observations"]
    innovation: Float[np.ndarray, " observations"]
    positions: Float[np.ndarray, "space observations"] | None = None
    vertical: Float[np.ndarray, " observations"] | None = None
    numbers: Int[np.ndarray, " observations"] | None = None
    kinds: Mapping[tuple[str, ...], Bool[np.ndarray, " observations"]] = {}
    departures: Float[np.ndarray, "members observations"] | None = None


class TileAnalysis(NamedTuple):
    """The analysis members, the next adaptive factors if there are any, and `Analysis.ill_conditioned`."""

    ensemble: Ensemble
    factors: Ensemble | None
    ill_conditioned: bool


def map_field_settings(filter: Filter, change: Callable[[Any, str, bool], Any]) -> Filter:
    """The filter with `change(setting, label, of_parameters)` for each setting that may differ from value to value."""
    changes = {}
    for name in ("inflation", "relaxation"):
        part = getattr(filter, name)
        if part is not None:
            state = change(part.state, f"The state's {name}", False)
            parameters = change(part.parameters, f"The parameters' {name}", True)
            changes[name] = copy_with(part, state=state, parameters=parameters)
    climatology = filter.climatology
    if climatology is not None:
        mean = change(climatology.mean, "The climatology's mean", True)
        std = change(climatology.std, "The climatology's std", True)
        changes["constraint"] = copy_with(filter.constraint, climatology=copy_with(climatology, mean=mean, std=std))
    return copy_with(filter, **changes)


def analyse_tile(
    filter: Filter,
    forecast: Ensemble,
    grid: Grid | None,
    points: Float[np.ndarray, "space points"] | None,
    levels: dict[str, Float[np.ndarray, "layers #points"]] | None,
    observed: TileObservations,
    observed_inflation: float | Mapping[str, float] = 1.0,
    key: PRNGKeyArray | None = None,
    value_numbers: dict[str, Int[np.ndarray, "layers points"]] | None = None,
) -> TileAnalysis:
    """Analyse fields that lie on the same points.

    Args:
        filter: A setting that differs from point to point has the shape (layers, points).
        forecast: Dictionaries of arrays (members, layers, points), whose type is that of the arithmetic.
        grid: Only its way to measure distances is read.
        points: Their `positions`. With None, or with no localization, every observation counts fully everywhere.
        levels: Each field's vertical coordinates. Fields whose levels are equal share their transforms.
        observed: Any observations, among them all that reach the points.
        observed_inflation: The factor on the observations' forecast where no single point's applies, or each field's.
        key: For the rotation and a scheme's noise. It must be the same for all tiles.
        value_numbers: Those of the parameters, as `with_noise` takes them.
    """
    filter, leaves = copy_with(filter, gross_error=None), jax.tree.leaves(forecast)
    taper = widest_taper(filter.localization, filter.updates)
    members, dtype = len(leaves[0]), leaves[0].dtype
    names, given = _names(forecast), observed_inflation
    inflation = np.array([given[name] if isinstance(given, Mapping) else given for name in names])

    def evidence(chosen: np.ndarray, size: int, plan: Plan | None) -> tuple[Evidence, np.ndarray | None]:
        """That of the `chosen` observations, and their numbers, padded to a size."""

        def padded(array: np.ndarray) -> np.ndarray:
            return pad_to(np.take(array, chosen, -1), size, 0)

        used: Any = np.arange(size) < len(chosen)
        scaled: Any = [padded(part).astype(dtype, copy=False) for part in (observed.anomalies, observed.innovation)]
        layout = Layout(np.zeros((), np.int32), jax.tree.map(padded, observed.kinds), plan)
        numbers = padded(observed.numbers) if observed.numbers is not None and filter.scheme.needs_noise else None
        departures = jax.tree.map(lambda x: padded(x).astype(dtype), observed.departures)
        whitened = Observed(scaled[0], scaled[1], used, used, departures=departures)
        surface = plan and grid and grid.surface_only
        return Evidence(whitened, layout, surface, plan and filter.localization, inflation), numbers

    if taper is None or grid is None or points is None or observed.positions is None:
        count = len(observed.innovation)
        every = evidence(np.arange(count), room_for(count, padded_size(count), members) or padded_size(count), None)
        ensemble, factors, lost = jax.device_get(_analyse_block(filter, forecast, None, *every, key, value_numbers))
        return TileAnalysis(ensemble, factors, bool(lost))

    count = points.shape[1]
    vertical = taper.vertical_radius is not None and levels is not None and observed.vertical is not None
    heights, layers = _share_levels(names, levels if vertical else None, count)
    tile, _ = tile_size(_LEAST_ROOM, members, own_lists=False)
    block = tile * int(np.clip(_VALUES_PER_BLOCK // (tile * sum(x[..., 0].size for x in leaves)), 1, 16))
    adaptive = isinstance(filter.inflation, Adaptive)
    # Where every member is zero, as at masked points, the ETKF can change only an adaptive factor.
    own_scheme = mapped_scheme(filter.scheme) is not None
    wanted = np.flatnonzero(np.any([x.any((0, 1)) for x in leaves], 0) | (adaptive or own_scheme))
    wanted = wanted[compact_order(points[:, wanted], block, tile)]
    search, cutoff = Neighbours(grid, observed.positions), taper.support * float(taper.radius) * _MARGIN
    longest = math.inf if own_scheme else most_in_observation_space(members)
    most = search.most_unless_above(points[:, wanted], cutoff, longest) if len(wanted) else None
    listed = None if most is None else int(min(_few_sizes(most, _SHORTEST_LIST, 4), longest))

    ensemble, ill_conditioned = jax.tree.map(np.array, forecast), False
    factors = jax.tree.map(lambda x: np.empty(x.shape[1:], x.dtype), forecast) if adaptive else None
    for start in range(0, len(wanted), block):
        chosen = wanted[start : start + block]
        filled, near = pad_to(chosen, block), search.around(points[:, chosen], cutoff)
        room = _few_sizes(len(near), _LEAST_ROOM, _ROOM_STEP)

        def cut(arrays: Any, *_: Any, filled: np.ndarray = filled) -> Any:
            return jax.tree.map(lambda x: np.take(x, filled, -1) if np.shape(x)[-1:] == (count,) else x, arrays)

        lists = None if listed is None else _lists(search, points[:, filled], listed, cutoff, near, room)
        plan = Plan(
            Tiles(cut_into_tiles(points[:, filled], tile)),
            pad_to(observed.positions[:, near], room, 0),
            nearby=None if lists is None else cut_into_tiles(lists.T, tile),
            heights=cut(heights),
            vertical=None if heights is None or observed.vertical is None else pad_to(observed.vertical[near], room, 0),
        )
        *results, lost = _analyse_block(
            map_field_settings(filter, cut), cut(forecast), layers, *evidence(near, room, plan), key, cut(value_numbers)
        )
        for whole, part in zip(jax.tree.leaves((ensemble, factors)), jax.tree.leaves(results), strict=True):
            whole[..., chosen] = np.asarray(part)[..., : len(chosen)]
        ill_conditioned |= bool(lost)
    return TileAnalysis(ensemble, factors, ill_conditioned)


def _few_sizes(needed: int, least: int, step: int) -> int:
    """The first of `least`, `least * step` and so on that holds what is needed."""
    return least if least >= needed else _few_sizes(needed, least * step, step)


def _lists(
    search: Neighbours, points: np.ndarray, length: int, cutoff: float, near: np.ndarray, room: int
) -> Int[np.ndarray, "points length"]:
    """Each point's observations, by their place among those that are `near`. `room` pads a list."""
    found = np.sort(search.nearest(points, length, cutoff))
    return np.where(np.isin(found, near), np.searchsorted(near, found), room).astype(np.int32)


def _names(forecast: Ensemble) -> list[str]:
    """In the order of the leaves."""
    return [*sorted(forecast.state), *sorted(forecast.parameters or {})]


def _share_levels(
    names: list[str], levels: dict[str, np.ndarray] | None, count: int
) -> tuple[Float[np.ndarray, "levels #points"] | None, tuple[range, ...]]:
    """All fields' levels in one array, where equal runs of them stand once, and the rows of each field."""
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
    filter: Filter,
    forecast: Ensemble,
    layers: tuple[range, ...] | None,
    evidence: Evidence,
    numbers: Int[np.ndarray, " observations"] | None,
    key: PRNGKeyArray | None,
    value_numbers: Any,
) -> tuple[Ensemble, Ensemble | None, Bool[Array, ""]]:
    leaves, structure = jax.tree.flatten(forecast)
    if layers is None:
        places = [Place(x.shape[1:], False, (0,), 1) for x in leaves]
    else:
        places = [Place(x.shape[1:], True, tuple(rows), x.shape[-1]) for x, rows in zip(leaves, layers, strict=True)]
    rules = [filter.updates.get(name, Update()) for name in _names(forecast)]
    fields = bundle_alike(structure, places, rules, len(forecast.state))

    def analyse(filter: Filter, forecast: Ensemble, evidence: Evidence, key: Any, *numbers: Any) -> tuple:
        if filter.scheme.needs_noise:
            evidence = with_noise(evidence, key, *numbers)
        change = analyse_fields(filter, fields, forecast, evidence, 0, [])
        increments = jax.tree.leaves(fields.unpack(change.increments))
        members = [field + increment for field, increment in zip(jax.tree.leaves(forecast), increments, strict=True)]
        if filter.rotate:
            turns = rotation_increments(key, [centre(field)[1] for field in members])
            members = list(map(jnp.add, members, turns))
        factors = fields.unpack(change.next_factors) if isinstance(filter.inflation, Adaptive) else None
        return structure.unflatten(members), factors, change.ill_conditioned

    return per_platform(analyse, filter, forecast, evidence, key, numbers, value_numbers)
