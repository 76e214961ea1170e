"""How a grid is cut into tiles that fit the memory, and which observations can reach each."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from ..geometry._grid import EARTH_RADIUS_KM, Grid, Tile
from ..io._limits import memory_limit
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._tiles import block_shape, cut

BYTES_PER_VALUE = 80
"""The peak memory of a tile's analysis, for each value of each member."""
_PROGRAM_BYTES = 600e6  # Python, its libraries and the compiler.
_DEFAULT_BYTES, _DEFAULT_BYTES_PER_CORE = 1.5e9, 0.4e9
# Larger tiles are no faster, unless they have so few points that each read is short.
_AMPLE_VALUES, _AMPLE_POINTS = 2**20, 2048
_AMPLE_ROWS = 8  # Points that are near each other share their observations.
_MOST_REREADS = 4
_MARGIN = 1 + 1e-4


def default_memory(cores: int) -> float:
    """The budget in bytes if the user gives none."""
    return min(max(_DEFAULT_BYTES, _PROGRAM_BYTES + _DEFAULT_BYTES_PER_CORE * cores), 0.8 * memory_limit())


def room_for_tiles(memory: float, observations: float) -> tuple[float, float]:
    """The bytes of a budget that are left for tiles, which is at least a quarter, and the bytes then used in all."""
    room = max(memory - _PROGRAM_BYTES - observations, memory / 4)
    return room, room + _PROGRAM_BYTES + observations


@dataclasses.dataclass(frozen=True)
class Group:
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
    counts, units = (
        [-(-size // step) for size, step in zip(shape, unit, strict=True)],
        max(1, wanted // math.prod(unit)),
    )
    steps = [1] * len(shape)
    if len(shape) > 1:
        steps[-2] = min(counts[-2], -(-_AMPLE_ROWS // unit[-2]), math.isqrt(units))
    steps = block_shape(counts, units, steps)
    even = [-(-count // -(-count // step)) for count, step in zip(counts, steps, strict=True)]
    return tuple(min(size, step * one) for size, step, one in zip(shape, even, unit, strict=True))


def plan_tiles(ensemble: EnsembleFiles, room: float) -> list[Group]:
    """The groups of the fields that are analysed, with tiles that take at most `room` bytes each."""
    by_places: dict[int, list[Field]] = {}
    for field in ensemble.fields.values():
        if field.varies:
            by_places.setdefault(id(field.places), []).append(field)
    groups = []
    for fields in by_places.values():
        shape = fields[0].grid.shape if fields[0].grid else ()
        per_point = ensemble.members * sum(field.layers for field in fields)
        most = max(1, int(room / BYTES_PER_VALUE / per_point))
        wanted = min(most, max(_AMPLE_VALUES // per_point, _AMPLE_POINTS))
        steps = _steps(shape, wanted, most, _horizontal_chunk(fields, shape))
        groups.append(Group(tuple(field.name for field in fields), shape, steps, per_point))
    return groups


def rereads_chunks(ensemble: EnsembleFiles, groups: list[Group]) -> bool:
    """Whether so many tiles lie in one chunk of the files that it pays to unpack them first."""
    for group in groups:
        chunk = _horizontal_chunk([ensemble.fields[name] for name in group.names], group.shape)
        if math.prod(-(-size // step) for size, step in zip(chunk, group.steps, strict=True)) > _MOST_REREADS:
            return True
    return False


class Halos:
    """Finds the observations in a box around a tile, which holds all that are within `reach` of its points."""

    def __init__(self, grid: Grid, places: Float[np.ndarray, "space observations"], reach: float) -> None:
        self._periods = grid.periods or (0.0,) * len(places)
        if grid.kind == "sphere":
            reach = 2 * math.sin(min(reach / EARTH_RADIUS_KM, math.pi) / 2)
        self._reach, self._axis = (
            reach * _MARGIN,
            2 if grid.kind == "sphere" else 0,
        )  # The one along which tiles are thin.
        self._order = np.argsort(places[self._axis], kind="stable")
        self._places = places[:, self._order]

    def around(self, points: Float[np.ndarray, "space points"]) -> Int[np.ndarray, " near"]:
        """The indices of those observations, rising."""
        low, high = points.min(1), points.max(1)
        middle, half = (low + high) / 2, (high - low) / 2 + self._reach + 1e-6 * np.abs(high)
        band = slice(0, len(self._order))
        if not self._periods[axis := self._axis]:
            band = slice(*np.searchsorted(self._places[axis], [middle[axis] - half[axis], middle[axis] + half[axis]]))
        near = np.ones(band.stop - band.start, bool)
        for values, centre, most, period in zip(self._places[:, band], middle, half, self._periods, strict=True):
            apart = np.abs(values - centre)
            near &= (np.minimum(apart, period - apart) if period else apart) <= most
        return np.sort(self._order[band][near])
