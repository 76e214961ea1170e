"""The layout of an analysis, made on the host: tiles of points, and where the observations are.

It goes into the compiled analysis as data. With padded sizes, one compilation serves other places too.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Leaf, is_traced
from .._errors import InputError
from ..geometry._grid import Grid, distance, point_positions, positions
from ..geometry._neighbours import Neighbours, compact_order
from ..observations._network import AnyNetwork, Network, levels_on, of_areas
from ..observations._padding import pad_to, padded_size
from ._algorithms import fewer_observations, most_in_observation_space
from ._localization import Regions, Taper
from ._search import LONGEST_LIST, MOST_WITHOUT_SEARCH

_MARGIN = 1 + 1e-5  # Keeps a search from missing what the taper, in float32, would still reach.
_VALUES_PER_TILE = 2**16  # A tile's matrices stay in a core's second-level cache.
_LARGEST_SEARCHED_TILE = 128
_MOST_LISTED = 2**22
_MOST_UNLISTED = 512


class Tiles(NamedTuple):
    """Horizontal points, in tiles of equal size. The last point fills the last tile."""

    points: Float[Leaf, "tiles space tile"]
    order: Int[Leaf, " points"] | None = None
    """The field's points in the tiles' order. None if that is their own."""
    rank: Int[Leaf, " points"] | None = None
    """The inverse of `order`."""


class Plan(NamedTuple):
    """The points, and the candidates among which they find their observations."""

    tiles: Tiles
    places: Float[Leaf, "space candidates"] | None
    """Where the observations or the `sites` are. None if they move."""
    extent: Float[Leaf, " candidates"] | None = None
    nearby: Int[Leaf, "tiles nearby tile"] | None = None
    """Each point's own observations, if they are few or `listed`. An index past the real ones pads a list."""
    sites: Int[Leaf, "candidates slots"] | None = None
    """Observations that share a horizontal place, padded likewise. A crowded site takes several rows."""
    heights: Float[Leaf, "levels #points"] | None = None
    """The points' vertical coordinates. None with no vertical localization."""
    vertical: Float[Leaf, " observations"] | None = None
    """The observations' vertical coordinates. One at NaN counts fully at every level."""
    longest: int | None = None
    """With `listed` observations whose places move, the most observations that reach a point."""
    among: Int[Leaf, "tiles listed"] | None = None
    """If the host knows them, the candidates that a tile's search need test, padded as `nearby` is."""


class Layout(NamedTuple):
    """All that the update needs to know of the observations' places and kinds."""

    padding: Int[Leaf, ""]
    """How many of the observations only fill the padded size."""
    kinds: Mapping[tuple[str, ...], Bool[Leaf, " observations"]]
    """The observations of each choice of kinds that an `Update` makes."""
    plan: Plan | None = None
    reach: Float[Leaf, ""] | None = None
    """For a traced radius, the longest cutoff that the taper's capacity serves."""
    room: int | None = None
    """If only the padding rules out observation space, a shorter length that still holds all real observations."""


class Sizes(NamedTuple):
    """How many members and observations a layout is for."""

    members: int
    count: int
    padded: int | None
    """The length to which the observations are padded. With None, no array of the layout is padded."""
    listed: bool
    """Whether each point needs a list of its observations, however long, as correlated errors and a scheme do."""


def lay_out(
    taper: Taper | None, kinds: Sequence[Sequence[str]], grid: Grid | None, network: AnyNetwork | None, sizes: Sizes
) -> Layout:
    """The layout of a network's observations, with a mask for each choice of `kinds`."""
    members, count, size, listed = sizes.members, sizes.count, sizes.padded or sizes.count, sizes.listed
    labels = None if network is None else network.variable
    masks = {tuple(some): pad_to(np.isin(np.asarray(labels), list(some)), size, False) for some in kinds}
    layout = Layout(np.asarray(size - count, np.int32), masks, room=room_for(count, size, members))
    if taper is None or grid is None or network is None:
        return layout
    heights = None if taper.vertical_radius is None or grid.levels is None else grid.levels[:, None]
    if not isinstance(network, Network) or not count:
        extent = None if network.extent is None else pad_to(network.extent, size)
        length, nearby = layout.room or size, None
        largest, compact = tile_size(length, members, own_lists=listed or fewer_observations(length, members))
        if layout.room:
            nearby = cut_into_tiles(np.indices((length, math.prod(grid.shape)), np.int32)[0], largest)
        longest = _most_in_any_row(taper, grid, network) if listed and count else None
        tiles, places = _tiles_of(grid, largest, compact), None if count else np.zeros((0, 0))
        plan = Plan(tiles, places, extent, nearby, heights=heights, longest=longest)
        return layout._replace(plan=_fresh(_with_regions(plan, grid, taper.regions)))

    if isinstance(taper.radius, Tracer):
        limit = math.inf if taper.capacity is None else reach(grid, network, taper.capacity)
        layout, cutoff = layout._replace(reach=np.asarray(limit) if math.isfinite(limit) else None), limit * (1 - 1e-9)
    else:
        cutoff = float(taper.radius) * taper.support * _MARGIN
        if taper.capacity is not None:
            capacity_for(taper, grid, network)
    if listed and isinstance(taper.radius, Tracer) and taper.capacity is None:
        _check_unlisted(taper, count, "a capacity or max_observations")
    plan = _fixed_plan(grid, network, cutoff, sizes, by_site=taper.max_observations is None)
    vertical = None if heights is None else pad_to(np.asarray(_vertical(grid, network, network.extent)), size)
    plan = plan._replace(heights=heights, vertical=vertical)
    return layout._replace(plan=_fresh(_with_regions(plan, grid, taper.regions)))


def _with_regions(plan: Plan, grid: Grid, regions: Regions | None) -> Plan:
    """The plan with the region as the last number of each position, where `distance` finds it."""
    if regions is None:
        return plan
    if regions.numbers.shape != grid.shape:
        raise InputError(f"regions has shape {regions.numbers.shape}, but the grid has {grid.shape}.")
    numbers, (points, order, _), places = regions.numbers.ravel(), plan.tiles, plan.places
    tiled = pad_to(numbers if order is None else numbers[order], points[:, 0].size).reshape(len(points), 1, -1)
    if places is not None and places.size:
        places = np.vstack([places, numbers[_among_points(grid).nearest(np.asarray(places), 1, math.inf).T]])
    return plan._replace(tiles=plan.tiles._replace(points=np.concatenate([points, tiled], 1)), places=places)


@functools.lru_cache(maxsize=8)
def _among_points(grid: Grid) -> Neighbours:
    return Neighbours(grid, point_positions(grid))


def _fresh(plan: Plan) -> Plan:
    """New views of cached arrays. JAX remembers an array's float32 form by its identity, even for a float64 run."""
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, plan)


def room_for(count: int, size: int, members: int) -> int | None:
    """A layout's `room` for `count` observations that are padded to `size`."""
    most = most_in_observation_space(members)
    return most if count <= most < size else None


def _check_unlisted(taper: Taper, count: int, remedy: str) -> None:
    if count > _MOST_UNLISTED and taper.max_observations is None:
        raise InputError(
            f"The radius or the places are traced, so each point would take all {count} observations, to decorrelate "
            f"their errors or to hand them to its scheme. Give the taper {remedy}."
        )


def _most_in_any_row(taper: Taper, grid: Grid, network: AnyNetwork) -> int | None:
    """A padded bound on the observations that reach one point of a moving network, if that can be known."""
    if is_traced((taper.radius, network)):
        return _check_unlisted(taper, len(network), "max_observations")
    places, areas = np.asarray(positions(grid, jax.device_get(network.coordinates))), of_areas(network)
    rows = places.reshape(len(places), -1, len(network))[..., ~areas].swapaxes(0, 1)
    points, cutoff = point_positions(grid), float(taper.radius) * taper.support * _MARGIN
    return padded_size(max(5, *(Neighbours(grid, row).most_within(points, cutoff) + int(areas.sum()) for row in rows)))


def at_places(plan: Plan, grid: Grid, network: AnyNetwork) -> Plan:
    """The plan for one row of a moving network."""
    vertical = None if plan.heights is None else _vertical(grid, network, plan.extent)
    places = jnp.asarray(positions(grid, network.coordinates))
    if plan.tiles.points.shape[1] > grid.space:
        points = jnp.moveaxis(plan.tiles.points, 1, 0).reshape(grid.space + 1, -1)

        def region_of(place: Float[Array, " space"]) -> Array:
            return points[-1, distance(grid, points, place[:, None]).argmin()]

        places = jnp.vstack([places, jax.lax.map(region_of, places.T, batch_size=min(32, places.shape[1]))])
    return plan._replace(places=places, vertical=vertical)


def _vertical(grid: Grid, network: AnyNetwork, extent: Leaf | None) -> Leaf | None:
    levels = levels_on(grid, network)
    if levels is None or extent is None:
        return levels
    xp = np if isinstance(network, Network) else jnp
    return xp.where(xp.isinf(extent) & (network.level is None or xp.isnan(network.level)), np.nan, levels)


def tile_size(candidates: int, members: int, *, own_lists: bool, points: int | None = None) -> tuple[int, bool]:
    """The most points in a tile, and whether they must lie close together."""
    size = int(np.clip(_VALUES_PER_TILE // (candidates + 4 if own_lists else members) ** 2 // 32 * 32, 32, 512))
    searched = not own_lists and candidates > MOST_WITHOUT_SEARCH
    if searched:  # A point weighs all that is near any point of its tile, so a tile should hold few of them.
        size = min(size, _LARGEST_SEARCHED_TILE if points is None or points >= candidates else 32)
    return size, searched


def cut_into_tiles(points: np.ndarray, largest: int) -> np.ndarray:
    """Columns in tiles of equal size, a multiple of 8 if there are several."""
    count = points.shape[-1]
    tiles = math.ceil(count / largest)
    tile = count if tiles == 1 else 8 * math.ceil(count / tiles / 8)
    return pad_to(points, count + -count % tile).reshape(len(points), -1, tile).swapaxes(0, 1)


@functools.lru_cache(maxsize=8)
def _tiles_of(grid: Grid, largest: int, compact: bool) -> Tiles:
    tiles = cut_into_tiles(points := point_positions(grid), largest)
    if not compact or (np.diff(order := compact_order(points, tiles.shape[-1])) > 0).all():
        return Tiles(tiles)
    return Tiles(cut_into_tiles(points[:, order], largest), order, np.argsort(order).astype(np.int32))


@functools.lru_cache(maxsize=8)
def _fixed_plan(grid: Grid, network: Network, cutoff: float, sizes: Sizes, *, by_site: bool) -> Plan:
    members, size, padded = sizes.members, sizes.padded or sizes.count, sizes.padded is not None
    places = np.asarray(positions(grid, network.coordinates))
    extent = None if network.extent is None else pad_to(network.extent, size)
    if (most := _list_length(grid, network, cutoff, sizes)) is not None:
        largest, _ = tile_size(most, members, own_lists=True)
        nearby = None if most == size else cut_into_tiles(_lists(grid, network, cutoff, most).T, largest)
        return Plan(_tiles_of(grid, largest, False), pad_to(places, size), extent, nearby)
    sites = _group_by_site(network, places, padded) if by_site else None
    if sites is not None:
        first = np.minimum(sites[:, 0], len(network) - 1)
        places, extent = places[:, first], None if extent is None else extent[first]
    candidates = size if sites is None else len(sites)
    largest, searched = tile_size(candidates, members, own_lists=False, points=math.prod(grid.shape))
    tiles = _tiles_of(grid, largest, searched)
    among = _around_tiles(grid, tiles, places, cutoff, candidates, padded) if searched and extent is None else None
    return Plan(tiles, pad_to(places, candidates), extent, sites=sites, among=among)


def _around_tiles(
    grid: Grid, tiles: Tiles, places: np.ndarray, cutoff: float, candidates: int, padded: bool
) -> Int[np.ndarray, "tiles listed"] | None:
    """A plan's `among`, or None if it would be too large to pay."""
    if math.isinf(cutoff) or len(tiles.points) * MOST_WITHOUT_SEARCH > _MOST_LISTED:
        return None
    search = Neighbours(grid, places)
    lists = [search.around(points, cutoff) for points in np.asarray(tiles.points)]
    length = max(1, *map(len, lists))
    if padded:  # Few lengths, so that other places seldom compile again. The search drops the padding.
        length = min(candidates, 4 ** math.ceil(math.log(max(length, 1024), 4)))
    if length >= LONGEST_LIST or length * len(lists) > _MOST_LISTED:
        return None
    return np.stack([pad_to(each, length, candidates) for each in lists]).astype(np.int32)


@functools.lru_cache(maxsize=8)
def _among_observations(grid: Grid, network: Network) -> Neighbours:
    return Neighbours(grid, np.asarray(positions(grid, network.coordinates))[:, ~of_areas(network)])


def _list_length(grid: Grid, network: Network, cutoff: float, sizes: Sizes) -> int | None:
    """The length of each point's own list of observations, or None if ensemble space is the cheaper."""
    search, areas = _among_observations(grid, network), int(of_areas(network).sum())
    limit = math.inf if sizes.listed else most_in_observation_space(sizes.members)
    if (near := search.most_unless_above(point_positions(grid), cutoff, limit - areas)) is None:
        return None
    most = max(1, near + areas) if sizes.padded is None else padded_size(max(5, near + areas))
    return int(min(most, sizes.padded or sizes.count, limit))


def _lists(grid: Grid, network: Network, cutoff: float, length: int) -> Int[np.ndarray, "points length"]:
    """Each point's observations in their own order: those within the cutoff, and all that are of areas."""
    areas, points = of_areas(network), point_positions(grid)
    found = _among_observations(grid, network).nearest(points, length - int(areas.sum()), cutoff)
    near = np.append(np.flatnonzero(~areas), len(network))[found]
    return np.sort(np.hstack([near, np.tile(np.flatnonzero(areas), (len(near), 1))])).astype(np.int32)


def _group_by_site(network: Network, places: np.ndarray, padded: bool) -> Int[np.ndarray, "rows slots"] | None:
    """The `sites` of a plan, or None if too few observations share one."""
    keys = places if network.extent is None else np.vstack([places, network.extent])
    site = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    counts = np.bincount(site)
    if len(site) < 2 * len(counts):
        return None
    slots = math.ceil(len(site) / len(counts))
    slots = padded_size(max(slots, 5)) if padded else slots
    rows_of_site = -(-counts // slots)
    rows = padded_size(int(rows_of_site.sum())) if padded else rows_of_site.sum()
    rank = np.arange(len(site)) - np.repeat(np.cumsum(counts) - counts, counts)
    table = np.full(rows * slots, len(site), np.int32)
    table[slots * np.repeat(np.cumsum(rows_of_site) - rows_of_site, counts) + rank] = np.argsort(site, kind="stable")
    return table.reshape(rows, slots)


@functools.lru_cache(maxsize=8)
def _among_sites(grid: Grid, network: Network) -> Neighbours:
    return Neighbours(grid, np.unique(np.asarray(positions(grid, network.coordinates)), axis=1))


@functools.lru_cache(maxsize=64)
def reach(grid: Grid, network: Network, capacity: int) -> float:
    """The longest cutoff that a capacity serves."""
    return _among_sites(grid, network).reach(point_positions(grid), capacity)


@functools.lru_cache(maxsize=64)
def _needed_capacity(grid: Grid, network: Network, cutoff: float) -> int:
    return max(1, _among_sites(grid, network).most_within(point_positions(grid), cutoff * _MARGIN))


def capacity_for(taper: Taper, grid: Grid, network: Network) -> int:
    """The taper's capacity, worked out or checked if its radius is known."""
    if isinstance(taper.radius, Tracer):
        return taper.capacity or len(network)
    needed = _needed_capacity(grid, network, float(taper.radius) * taper.support)
    if taper.capacity is not None and taper.capacity < needed:
        raise InputError(
            f"capacity is {taper.capacity}, but at radius {float(taper.radius):g} a point sees {needed} sites. "
            "Raise it, or leave it out."
        )
    return taper.capacity or needed
