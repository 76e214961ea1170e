"""How a grid is cut into tiles that fit the memory, and which observations can reach each."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._messages import argument, log
from ..analysis._filter import Filter
from ..analysis._tile import TileObservations
from ..geometry._grid import Grid, Tile, positions
from ..geometry._neighbours import Neighbours, compact_order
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
_PATCH_POINTS = 128
_MARGIN = 1 + 1e-4


def _default_memory(cores: int) -> float:
    """The budget in bytes if the user gives none."""
    return min(max(_DEFAULT_BYTES, _PROGRAM_BYTES + _DEFAULT_BYTES_PER_CORE * cores), 0.8 * memory_limit())


@dataclasses.dataclass(frozen=True)
class TileGroup:
    """The fields that lie on the same horizontal points, and the shape of their tiles."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    steps: tuple[int, ...]
    values_per_point: int

    @property
    def tiles(self) -> list[Tile]:
        return list(cut(self.shape, self.steps))

    @property
    def values(self) -> int:
        """How many values a full tile has."""
        return math.prod(self.steps) * self.values_per_point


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


def _plan_tiles(ensemble: EnsembleFiles, room: float) -> list[TileGroup]:
    """The groups of the fields that are analysed, with tiles that take at most `room` bytes each."""
    by_places: dict[int, list[Field]] = {}
    for field in ensemble.fields.values():
        if field.varies:
            by_places.setdefault(id(field.places), []).append(field)
    groups = []
    for fields in by_places.values():
        shape = fields[0].grid.shape if fields[0].grid else ()
        per_point = ensemble.members * sum(field.layers for field in fields)
        most = max(1, int(room / _BYTES_PER_VALUE / per_point))
        wanted = min(most, max(_AMPLE_VALUES // per_point, _AMPLE_POINTS))
        steps = _steps(shape, wanted, most, _horizontal_chunk(fields, shape))
        groups.append(TileGroup(tuple(field.name for field in fields), shape, steps, per_point))
    return groups


class Tiling(NamedTuple):
    """The tiles, who works on them, and how many values any other step may hold at a time."""

    groups: list[TileGroup]
    workers: Workers
    block: int


def choose_tiling(
    ensemble: EnsembleFiles, held: float, budget: float | None, workers: Workers, job: JobFolder | None
) -> Tiling:
    """Tiles that fit a budget in bytes, less those `held` for observations. On a cluster it is that of each thread."""
    threads, held = (workers.count, held) if isinstance(workers, Threads) else (1, 0)
    memory = budget or _default_memory(threads)
    room = max(memory - _PROGRAM_BYTES - held, memory / 4)
    groups = _plan_tiles(ensemble, room / threads)
    if job is not None:  # A stopped analysis keeps its tiles, as long as one at a time fits.
        earlier = _plan_tiles(ensemble, job.remember("room", room / threads))
        groups = earlier if max(group.values for group in earlier) * _BYTES_PER_VALUE <= room else groups
    largest = max(group.values for group in groups) * _BYTES_PER_VALUE
    require_memory(largest, f"One column of {ensemble.path}", f"Analyse fewer fields with {argument('variable')}.")
    if isinstance(workers, Threads):
        workers = Threads(int(np.clip(room // largest, 1, threads)))
    needed = room + _PROGRAM_BYTES + held
    if budget and needed > 1.1 * budget and sum(len(group.tiles) for group in groups) > 1:
        log.info(f"With Python, its libraries and the observations, this needs about {needed / 1e9:.1f} GB.")
    return Tiling(groups, workers, int(np.clip(room / threads / _BYTES_PER_VALUE, 2**12, 2**22)))


def rereads_chunks(ensemble: EnsembleFiles, groups: list[TileGroup]) -> bool:
    """Whether so many tiles lie in one chunk of the files that it pays to unpack them first."""
    for group in groups:
        chunk = _horizontal_chunk([ensemble.fields[name] for name in group.names], group.shape)
        if math.prod(-(-size // step) for size, step in zip(chunk, group.steps, strict=True)) > _MOST_REREADS:
            return True
    return False


def within_reach(search: Neighbours, points: Float[np.ndarray, "space points"], reach: float) -> Int[np.ndarray, " n"]:
    """In rising order, the sites within `reach` of any point, and a few more. A thin tile is searched in patches."""
    points = points[:, compact_order(points, _PATCH_POINTS)]
    patches = np.split(points, range(_PATCH_POINTS, points.shape[1], _PATCH_POINTS), 1)
    return np.unique(np.concatenate([search.around(patch, reach * _MARGIN) for patch in patches]))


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
        self._places, self._search, self._reach = np.zeros((1, len(used))), None, math.inf
        if grid is not None:
            self._places = np.asarray(positions(grid, {name: self._columns[name] for name in grid.coordinate_names}))
            if taper := filter.localization:
                self._search, self._reach = Neighbours(grid, self._places), taper.support * float(taper.radius)

    def around(self, points: np.ndarray | None) -> TileObservations:
        """Without `points`, all of them."""
        near = slice(None)
        if points is not None and self._search is not None:
            near = within_reach(self._search, points, self._reach)
        columns = {name: values[near] for name, values in self._columns.items()}
        anomalies = self._predicted.take(self._numbers[near], 1)
        mean = anomalies.mean(0)
        anomalies -= mean
        with np.errstate(over="ignore"):
            anomalies /= columns["error_std"]
            innovation = (columns["value"] - mean) / columns["error_std"]
        kinds = {names: chosen[near] for names, chosen in self._kinds.items()}
        places = self._places[:, near], columns.get("vertical")
        return TileObservations(anomalies, innovation, *places, self._numbers[near], kinds)
