"""How the local analyses of a grid are laid out. It is all decided from static data, before compilation."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from .._arrays import Leaf
from .._errors import InputError
from ..geometry._grid import Grid, point_positions, positions
from ..geometry._neighbours import Neighbours
from ..observations._network import MovingNetwork, Network
from ._localization import Taper

_MOST_PAIRS_WITHOUT_CAPACITY = 2 * 10**7
_MARGIN = 1 + 1e-5  # Keeps a search from missing what the taper, in float32, would still reach.
_VALUES_PER_TILE = 2**16  # A tile's matrices stay in a core's second-level cache.


class Sites(NamedTuple):
    """Observations grouped by horizontal place. A crowded site takes several rows."""

    rows: Int[np.ndarray, "rows slots"]
    """Observations, padded with their number."""
    site_of_row: Int[np.ndarray, " rows"]


class Plan(NamedTuple):
    """Points are analysed a tile at a time, each from its candidates: observations, or sites if there are `sites`."""

    points: Float[np.ndarray, "tiles space tile"]
    candidates: Float[Leaf, "space candidates"]
    nearby: Int[np.ndarray, "tiles nearby *tile"] | None
    """The candidates of each point, or of each tile if there are `sites`, padded with their number. None: all."""
    sites: Sites | None
    """None in observation space."""


class _Search(NamedTuple):
    places: np.ndarray
    site_places: np.ndarray
    site_of_observation: np.ndarray
    among_sites: Neighbours


@functools.lru_cache(maxsize=8)
def _search(grid: Grid, network: Network) -> _Search:
    places = np.asarray(positions(grid, network.coordinates))
    site_places, site_of_observation = np.unique(places, axis=1, return_inverse=True)
    return _Search(places, site_places, site_of_observation.ravel(), Neighbours(grid, site_places))


@functools.lru_cache(maxsize=64)
def _needed_capacity(grid: Grid, network: Network, cutoff: float) -> int:
    return max(1, _search(grid, network).among_sites.most_within(cutoff * _MARGIN))


@functools.lru_cache(maxsize=64)
def reach(grid: Grid, network: Network, capacity: int) -> float:
    """The longest cutoff that a capacity serves."""
    return _search(grid, network).among_sites.reach(capacity)


def capacity_for(taper: Taper, grid: Grid, network: Network) -> int:
    """The taper's capacity, worked out or checked if its radius is known."""
    sites = _search(grid, network).site_places.shape[1]
    if isinstance(taper.radius, Tracer):
        if taper.capacity is None and sites * math.prod(grid.shape) > _MOST_PAIRS_WITHOUT_CAPACITY:
            raise InputError(
                f"The radius is traced, so each of {math.prod(grid.shape)} points would weigh all {sites} sites. "
                "Give the taper a capacity: the most sites within 3.65 times your largest radius of one point."
            )
        return taper.capacity or sites
    needed = _needed_capacity(grid, network, float(taper.radius) * taper.support)
    if taper.capacity is not None and taper.capacity < needed:
        raise InputError(
            f"capacity is {taper.capacity}, but at radius {float(taper.radius):g} a point sees {needed} sites. "
            "Raise it, or leave it out."
        )
    return taper.capacity or needed


def _tiles(points: np.ndarray, largest: int) -> np.ndarray:
    """Points in tiles of equal size, a multiple of 8 if there are several. The last point fills the last tile."""
    count = points.shape[-1]
    tiles = math.ceil(count / largest)
    tile = count if tiles == 1 else 8 * math.ceil(count / tiles / 8)
    padded = np.pad(points, ((0, 0), (0, -count % tile)), mode="edge")
    return padded.reshape(len(points), -1, tile).swapaxes(0, 1)


def _group(site_of_observation: np.ndarray) -> Sites:
    counts = np.bincount(site_of_observation)
    slots = int(np.median(counts))
    rows_of_site = -(-counts // slots)
    order = np.argsort(site_of_observation, kind="stable")
    rank = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    table = np.full(rows_of_site.sum() * slots, len(order), np.int32)
    table[slots * np.repeat(np.cumsum(rows_of_site) - rows_of_site, counts) + rank] = order
    return Sites(table.reshape(-1, slots), np.repeat(np.arange(len(counts)), rows_of_site))


def _fewer_observations(observations: int, members: int) -> bool:
    """Whether observation space is the cheaper. It has more products to form, so it must be clearly smaller."""
    return 4 * observations <= 3 * members


def _tile_size(size: int) -> int:
    return int(np.clip(_VALUES_PER_TILE // size**2 // 32 * 32, 32, 512))


def global_plan(observations: int, members: int, points: int) -> Plan:
    """Every point sees every observation, wherever it is."""
    if _fewer_observations(observations, members):
        return Plan(np.zeros((1, 1, points)), np.zeros((1, observations)), None, None)
    return Plan(np.zeros((1, 1, points)), np.zeros((1, 1)), None, _group(np.zeros(observations, int)))


@functools.lru_cache(maxsize=8)
def local_plan(grid: Grid, network: Network, capacity: int, members: int) -> Plan:
    """One analysis for each horizontal point."""
    search, points = _search(grid, network), point_positions(grid)
    distance = reach(grid, network, capacity) * (1 - 1e-9)
    among_observations = Neighbours(grid, search.places)
    most = max(1, among_observations.most_within(distance))
    if _fewer_observations(most, members):
        tiles = _tiles(points, _tile_size(most + 4))
        if most == len(network):
            return Plan(tiles, search.places, None, None)
        nearby = _tiles(among_observations.lists(distance, 1).T, _tile_size(most + 4))
        return Plan(tiles, search.places, nearby, None)
    tiles, sites = _tiles(points, _tile_size(members)), search.site_places.shape[1]
    nearby = None if math.isinf(distance) else search.among_sites.lists(distance, tiles.shape[-1])
    if nearby is not None and 3 * nearby.shape[1] > 2 * sites:
        nearby = None
    return Plan(tiles, search.site_places, nearby, _group(search.site_of_observation))


def moving_plan(grid: Grid, network: MovingNetwork, members: int) -> Plan:
    """One analysis for each horizontal point, among one cycle's observations, whose places are traced."""
    points, places = point_positions(grid), positions(grid, network.coordinates)
    if _fewer_observations(len(network), members):
        return Plan(_tiles(points, _tile_size(len(network) + 4)), places, None, None)
    return Plan(_tiles(points, _tile_size(members)), places, None, _group(np.arange(len(network))))
