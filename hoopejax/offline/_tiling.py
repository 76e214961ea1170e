"""How a grid is cut into tiles that fit the memory, and which observations can reach each."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import argument, log
from ..analysis._filter import Filter
from ..analysis._groups import widest_taper
from ..analysis._tile import TileObservations
from ..geometry._grid import EARTH_RADIUS_KM, Grid, Tile, positions
from ..io._limits import memory_limit, require_memory
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._tiles import block_shape, cut
from ..storage._job import JobFolder
from ._workers import Threads, Workers

_BYTES_PER_VALUE = 80
"""The peak memory of a tile's analysis, for each value of each member."""
_PROGRAM_BYTES = 600e6  # Python, its libraries and the compiler.
_DEFAULT_BYTES, _DEFAULT_BYTES_PER_CORE = 1.5e9, 0.4e9
# Larger tiles are no faster, unless they have so few points that each read is short.
_AMPLE_VALUES, _AMPLE_POINTS = 2**20, 2048
_AMPLE_ROWS = 8  # Points that are near each other share their observations.
_MOST_REREADS = 4
_MARGIN = 1 + 1e-4


class Tiling(NamedTuple):
    """How the work is cut.

    Attributes:
        tiles: Each with the names of the fields that lie on its points.
        largest: The bytes that the largest tile takes.
        rereads_chunks: Whether so many tiles lie in one chunk of the files that it pays to unpack them first.
        block: How many values any other step may hold at a time.
    """

    tiles: list[tuple[tuple[str, ...], Tile]]
    largest: int
    rereads_chunks: bool
    workers: Workers
    block: int


def _horizontal_chunk(fields: list[Field], shape: tuple[int, ...]) -> list[int]:
    chunks = [field.chunks[len(field.layer_axes) :] for field in fields if field.chunks]
    return [min(size, max((chunk[axis] for chunk in chunks), default=1)) for axis, size in enumerate(shape)]


def _steps(shape: tuple[int, ...], wanted: int, most: int, chunk: list[int]) -> tuple[int, ...]:
    """Tiles of nearly equal size: strips along the last axis, or whole chunks where those fit."""
    unit = chunk if math.prod(chunk) <= min(most, _MOST_REREADS * wanted) else [1] * len(shape)
    counts = [-(-size // step) for size, step in zip(shape, unit, strict=True)]
    units = max(1, wanted // math.prod(unit))
    steps = [1] * len(shape)
    if len(shape) > 1:
        steps[-2] = min(counts[-2], -(-_AMPLE_ROWS // unit[-2]), math.isqrt(units))
    steps = block_shape(counts, units, steps)
    even = [-(-count // -(-count // step)) for count, step in zip(counts, steps, strict=True)]
    return tuple(min(size, step * one) for size, step, one in zip(shape, even, unit, strict=True))


def _plan_tiles(ensemble: EnsembleFiles, room: float, workers: Workers) -> Tiling:
    """Tiles of the fields that are analysed, which take at most `room` bytes each."""
    by_places: dict[int, list[Field]] = {}
    for field in ensemble.fields.values():
        if field.varies:
            by_places.setdefault(id(field.places), []).append(field)
    tiles, largest, rereads = [], 0, False
    for fields in by_places.values():
        shape = fields[0].grid.shape if fields[0].grid else ()
        chunk, per_point = _horizontal_chunk(fields, shape), ensemble.members * sum(field.layers for field in fields)
        most = max(1, int(room / _BYTES_PER_VALUE / per_point))
        steps = _steps(shape, min(most, max(_AMPLE_VALUES // per_point, _AMPLE_POINTS)), most, chunk)
        tiles += [(tuple(field.name for field in fields), tile) for tile in cut(shape, steps)]
        largest = max(largest, math.prod(steps) * per_point * _BYTES_PER_VALUE)
        rereads |= math.prod(-(-size // step) for size, step in zip(chunk, steps, strict=True)) > _MOST_REREADS
    return Tiling(tiles, largest, rereads, workers, int(np.clip(room / _BYTES_PER_VALUE, 2**12, 2**22)))


def choose_tiling(
    ensemble: EnsembleFiles, held: float, budget: float | None, workers: Workers, job: JobFolder | None
) -> Tiling:
    """Tiles that fit a budget in bytes, less those `held` for observations. On a cluster it is that of each thread."""
    threads, held = (workers.count, held) if isinstance(workers, Threads) else (1, 0)
    usual = max(_DEFAULT_BYTES, _PROGRAM_BYTES + _DEFAULT_BYTES_PER_CORE * threads)
    memory = budget or min(usual, 0.8 * memory_limit())
    room = max(memory - _PROGRAM_BYTES - held, memory / 4)
    tiling = _plan_tiles(ensemble, room / threads, workers)
    if job is not None:  # A stopped analysis keeps its tiles, as long as one at a time fits.
        earlier = _plan_tiles(ensemble, job.remember("room", room / threads), workers)
        tiling = earlier._replace(block=tiling.block) if earlier.largest <= room else tiling
    advice = f"Analyse fewer fields with {argument('variable')}."
    require_memory(tiling.largest, f"One column of {ensemble.path}", advice)
    needed = room + _PROGRAM_BYTES + held
    if budget and needed > 1.1 * budget and len(tiling.tiles) > 1:
        log.info(f"With Python, its libraries and the observations, this needs about {needed / 1e9:.1f} GB.")
    if isinstance(workers, Threads):
        return tiling._replace(workers=Threads(int(np.clip(room // tiling.largest, 1, threads))))
    return tiling


class BoxSearch:
    """Finds the places in a box around some points, which holds all that are within `reach` of them.

    A tile is a long, thin strip, so the ball that a k-d tree would search holds far more places.
    """

    def __init__(self, grid: Grid, places: Float[np.ndarray, "space places"], reach: float) -> None:
        on_sphere = grid.kind == "sphere"
        self._reach = _MARGIN * (2 * math.sin(min(reach / EARTH_RADIUS_KM, math.pi) / 2) if on_sphere else reach)
        self._periods, self._thin_axis = grid.periods or (0.0,) * len(places), 2 if on_sphere else 0
        self._order = np.argsort(places[self._thin_axis])
        self._places = places[:, self._order]

    def around(self, points: Float[np.ndarray, "space points"]) -> Int[np.ndarray, " near"]:
        """Their indices, in rising order."""
        low, high, axis = points.min(1), points.max(1), self._thin_axis
        middle, half = (low + high) / 2, (high - low) / 2 + self._reach + 1e-6 * np.abs(high)
        ends = [middle[axis] - half[axis], middle[axis] + half[axis]]
        band = slice(None) if self._periods[axis] else slice(*np.searchsorted(self._places[axis], ends))
        near = np.ones(len(self._order[band]), bool)
        for values, centre, most, period in zip(self._places[:, band], middle, half, self._periods, strict=True):
            apart = np.abs(values - centre)
            near &= (np.minimum(apart, period - apart) if period else apart) <= most
        return np.sort(self._order[band][near])


class LocalObservations:
    """The observations that can reach some points, in the form that a tile's filter takes.

    Args:
        used, predicted: From `merge_boxes`.
    """

    def __init__(self, grid: Grid | None, used: pd.DataFrame, predicted: np.ndarray, filter: Filter) -> None:
        self._predicted, self._numbers = predicted, used.index.to_numpy()
        self._columns = {name: used[name].to_numpy() for name in used.columns.drop(["kind", "variable"])}
        self._kinds = {
            tuple(rule.kinds): np.array(used["kind"].isin(rule.kinds) | used["variable"].isin(rule.kinds))
            for rule in filter.updates.values()
            if rule.kinds is not None
        }
        self.departures: np.ndarray | None = None
        self._places, self._search = np.zeros((1, len(used))), None
        if grid is not None:
            self._places = np.asarray(positions(grid, {name: self._columns[name] for name in grid.coordinate_names}))
            if taper := widest_taper(filter.localization, filter.updates):
                self._search = BoxSearch(grid, self._places, taper.support * float(taper.radius))

    def around(self, points: np.ndarray | None) -> TileObservations:
        """Without `points`, all of them."""
        near = slice(None) if points is None or self._search is None else self._search.around(points)
        columns = {name: values[near] for name, values in self._columns.items()}
        anomalies = self._predicted.take(self._numbers[near], 1)
        mean = anomalies.mean(0)
        anomalies -= mean
        with np.errstate(over="ignore"):
            anomalies /= columns["error_std"]
            innovation = (columns["value"] - mean) / columns["error_std"]
        kinds = {names: chosen[near] for names, chosen in self._kinds.items()}
        places = self._places[:, near], columns.get("vertical")
        departures = None if self.departures is None else self.departures[:, near]
        return TileObservations(anomalies, innovation, *places, self._numbers[near], kinds, departures)
