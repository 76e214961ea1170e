"""Reading parts of an ensemble: a tile of every member, or some points of one."""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...geometry._grid import Tile, point_coordinates
from ...geometry._interpolation import at_indices, stencil_or_nearest
from .._netcdf import LOCK, Packing
from ._description import Column, EnsembleFiles, Field, Levels, Places, Source, Term
from ._formulas import FORMULAS

VALUES_AT_ONCE = 2**22
_COLUMNS_SAMPLED = 2000
_MOST_OPEN_FILES = 100  # macOS allows a process 256.
_CHUNK_CACHE_BYTES = 2**18  # The library's default, for each variable of each member, would add up to gigabytes.
_SHARED_CHUNK_CACHE_BYTES = 2**26  # A chunk that holds several members would be unpacked again for each.
_NINES = [10.0**digits - less for digits in range(3, 11) for less in (1, 0.1, 0.01)]
_LARGE = [1e10, 1e15, 1e20, 1e30, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.99e8, 9.99e33, 9.969209968386869e36]
_FILLS = np.array([*_NINES, *_LARGE, 32767, 32768, 888888, 2**31 - 1, np.finfo("f4").max])
_FILLS = np.union1d(_FILLS, _FILLS.astype("f4"))

Index = Mapping[str, slice]
Corners = tuple[Int[np.ndarray, "corners places"], Float[np.ndarray, "corners places"]]
"""The grid points around some places, as flat indices and their weights."""


def is_usual_fill(values: np.ndarray) -> np.ndarray:
    """Which values are among those that programs write for "missing", such as -999 and 1e20."""
    return _FILLS.take(np.searchsorted(_FILLS, sizes := np.abs(values)), mode="clip") == sizes


def read_stored(variable: Any, source: Source, term: Term, members: slice, index: Index) -> np.ndarray:
    """A block as it is stored. Its axes are the members and those of `index`, of length 1 where it lacks one."""
    renamed, wanted = dict(term.dimensions), {source.dimension or "": members, **index}
    names: list[Any] = [renamed.get(name, name) for name in variable.dimensions]
    kept = [name for name, size in zip(names, variable.shape, strict=True) if name in wanted and size > 1]
    parts = tuple(wanted[name] if name in kept else source.fixed.get(name, 0) for name in names)
    with LOCK:
        stored = np.asarray(variable[parts or ...])
    stored = stored.transpose([kept.index(name) for name in wanted if name in kept])
    return stored[*(slice(None) if name in kept else None for name in wanted), ...]


class EnsembleReader(contextlib.AbstractContextManager["EnsembleReader"]):
    """Opens an ensemble's files as they are needed, and closes them at the end of a `with` block."""

    def __init__(self, ensemble: EnsembleFiles) -> None:
        self.ensemble = ensemble
        self._members = [(source, index) for source in ensemble.sources for index in range(source.count)]
        self._stack = contextlib.ExitStack()
        self._files: dict[Source, Any] = {}
        self._variables: dict[tuple[Source, str], tuple[Any, Packing]] = {}
        self._measured: tuple[Any, dict[Any, np.ndarray]] = None, {}

    def __exit__(self, *error: Any) -> None:
        with LOCK:
            self._stack.__exit__(*error)

    def _variable(self, source: Source, name: str) -> tuple[Any, Packing]:
        if source not in self._files:
            self._files[source] = self._stack.enter_context(source.open())
        if (source, name) not in self._variables:
            variable = self._files[source].variables[name]
            if hasattr(variable, "set_var_chunk_cache") and isinstance(chunks := variable.chunking(), list):
                shared = dict(zip(variable.dimensions, chunks, strict=True)).get(source.dimension, 1) > 1
                variable.set_var_chunk_cache(_SHARED_CHUNK_CACHE_BYTES if shared else _CHUNK_CACHE_BYTES)
            self._variables[source, name] = variable, Packing.of(variable)
        return self._variables[source, name]

    def _stored(self, term: Term, member: int, index: Index, count: int = 1) -> tuple[np.ndarray, Packing]:
        """`read_stored` for `count` members of one source, from `member` on, and the variable's packing."""
        grid_file = self.ensemble.grid_file
        source, first = (grid_file, 0) if term.external and grid_file else self._members[member]
        with LOCK, contextlib.ExitStack() as briefly:
            if source in self._files or len(self._files) < _MOST_OPEN_FILES:
                variable, packing = self._variable(source, term.name)
            else:
                variable = briefly.enter_context(source.open()).variables[term.name]
                packing = Packing.of(variable)
            return read_stored(variable, source, term, slice(first, first + count), index), packing

    def _values(self, term: Term, member: int, index: Index, count: int = 1) -> Float[np.ndarray, "#members ..."]:
        stored, packing = self._stored(term, member, index, count)
        return term.used(packing.unpack(stored))

    def read(
        self,
        name: str,
        tile: Tile | None = None,
        dtype: Any = np.float64,
        members: slice = slice(None),
        layers: slice = slice(None),
    ) -> Float[np.ndarray, "members layers points"]:
        """A tile of a field in consecutive members, with NaN where one has no value or the field is masked."""
        field = self.ensemble.fields[name]
        horizontal = field.places.sizes if field.places else {}
        index = dict.fromkeys(field.dimensions, slice(None)) | dict(zip(horizontal, tile or (), strict=False))
        if len(field.layer_axes) == 1:
            index[field.dimensions[0]], layers = layers, slice(None)
        shape = [len(range(size)[part]) for size, part in zip(field.shape, index.values(), strict=True)]
        chosen = range(len(self._members))[members]
        found = np.empty((len(chosen), *shape), dtype)
        longest = max(1, VALUES_AT_ONCE // max(1, math.prod(shape)))  # So many members of one file are read at once.
        starts = [member for member in chosen if member == chosen.start or self._members[member][1] % longest == 0]
        for start, stop in itertools.pairwise([*starts, chosen.stop]):
            part = found[start - chosen.start : stop - chosen.start]
            with np.errstate(over="ignore"):
                part[:] = self._values(field.term, start, index, len(part))
            for mask, extra in field.masks:
                active = self._values(mask, start, dict.fromkeys(extra, slice(None)) | index, len(part))
                active = (np.nan_to_num(active) != 0).any(tuple(range(1, 1 + len(extra))))
                np.copyto(part, np.nan, where=~active)
        if field.places and field.places.unknown is not None:
            found[..., field.places.unknown[tile or ...]] = np.nan
        return found.reshape(len(chosen), math.prod(shape[: len(field.layer_axes)]), -1)[:, layers]

    def _gather(
        self, term: Term, member: int, layers: Mapping[str, int], places: Places, points: np.ndarray, at: Any = None
    ) -> np.ndarray:
        """One member's values at flat `points`, in the layers `at`, which broadcast with them, or in all layers.

        The variable is read in bands of rows, and only the wanted values are unpacked.
        """
        count, first = math.prod(layers.values()), places.axes[0].dimension
        at = np.arange(count).reshape(-1, *[1] * points.ndim) if at is None else at
        width = math.prod(places.grid.shape[1:])
        step = max(1, VALUES_AT_ONCE // (count * width))
        at, points = np.broadcast_arrays(at, points)
        found = np.empty(points.shape)
        low, high = (int(points.min()) // width, int(points.max()) // width + 1) if points.size else (0, 0)
        for start in range(low, high, step):
            stop = min(start + step, high)
            within = ... if high - low <= step else (points >= start * width) & (points < stop * width)
            if not (wanted := points[within]).size:
                continue
            index = dict.fromkeys([*layers, *places.sizes], slice(None)) | {first: slice(start, stop)}
            stored, packing = self._stored(term, member, index)
            band = np.broadcast_to(stored[0], (*layers.values(), stop - start, *places.grid.shape[1:])).reshape(-1)
            found[within] = packing.unpack(band[at[within] * ((stop - start) * width) + wanted - start * width])
        return term.used(found)

    def at_points(
        self, field: Field, member: int, points: Int[np.ndarray, "*shape"], layers: Int[np.ndarray, "*#shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """One member's values at flat horizontal `points` and `layers`, with NaN where there is none."""
        if field.places is None:
            return np.full(points.shape, self._values(field.term, member, {})[0])
        sizes = {axis.dimension: len(axis.values) for axis in field.layer_axes}
        values = self._gather(field.term, member, sizes, field.places, points, layers)
        if field.varies and (coded := is_usual_fill(values)).any():  # It is a fill value if another member has it too.
            other = self._gather(field.term, member - 1, sizes, field.places, points, layers)
            values[coded & (values == other)] = np.nan
        for mask, extra in field.masks:
            active = self._gather(mask, member, extra or sizes, field.places, points, None if extra else layers)
            active = np.nan_to_num(active) != 0
            np.copyto(values, np.nan, where=~(active.any(0) if extra else active))
        if field.places.unknown is not None:
            np.copyto(values, np.nan, where=field.places.unknown.ravel()[points])
        return values

    def _interpolated(self, term: Term, member: int, layers: Mapping[str, int], places: Places, at: Corners) -> Any:
        """A term at places, from those of its corners that have a value."""
        dimensions = {name for _, name in term.dimensions}
        if not dimensions & set(places.sizes):
            return self._values(term, member, dict.fromkeys(layers, slice(None))).reshape(-1, 1)
        corners = self._gather(term, member, {d: n for d, n in layers.items() if d in dimensions}, places, at[0])
        if len(at[0]) == 1:
            return corners[:, 0]
        weights = np.where(np.isnan(corners), 0, at[1])
        with np.errstate(invalid="ignore"):
            return (np.nan_to_num(corners) * weights).sum(1) / weights.sum(1)

    def column(self, column: Column, levels: int, member: int, at: Corners) -> Float[np.ndarray, "levels places"]:
        """One member's computed coordinate at places on the column's own grid."""
        layers = {column.dimension: column.size}
        terms = {
            key: self._interpolated(term, member, layers, column.places, at) if isinstance(term, Term) else term
            for key, term in column.terms.items()
        }
        with np.errstate(all="ignore"):
            values = FORMULAS[column.formula](**terms)
            if column.kind == "height" and "eta" in terms:  # The formula gives the depth below the sea's surface.
                values = terms["eta"] - values
        indices = np.arange(levels) + (column.size - levels) / 2  # Its own levels, their middles or their interfaces.
        return at_indices(np.broadcast_to(values, (column.size, at[0].shape[1])), indices)

    def ground(self, column: Column, member: int, at: Corners) -> Float[np.ndarray, " places"] | None:
        """The same coordinate at the ground, if the file has it."""
        return column.ground and self._interpolated(column.ground, member, {}, column.places, at)[0]

    def typical_column(self, column: Column, levels: int) -> Float[np.ndarray, " levels"]:
        """The first member's median of a computed coordinate over a sample of points, or NaN where it has none."""
        shape = column.places.grid.shape
        values = self.column(column, levels, 0, _points_of_tile(shape, sample_tile(shape, _COLUMNS_SAMPLED)))
        return np.array([np.median(row[~np.isnan(row)]) if not np.isnan(row).all() else np.nan for row in values])

    def surface(self, coordinates: Mapping[str, np.ndarray]) -> Float[np.ndarray, " #places"]:
        """Where fields without levels lie at some places, in the measure of vertical distance."""
        return self._measure(None, lambda places: points_on(places, coordinates))[0]

    def level_coordinates(self, name: str, tile: Tile | None = None) -> Float[np.ndarray, "layers #points"] | None:
        """Where a tile's layers lie in the measure of vertical distance, by the mean of the members."""
        field = self.ensemble.fields[name]
        if self.ensemble.vertical is None or field.places is None:
            return None
        grid = field.places.grid

        def points(places: Places) -> Corners:
            if places is field.places:
                return _points_of_tile(grid.shape, tile)
            return points_on(places, point_coordinates(grid, tile))

        if self._measured[0] != tile:
            self._measured = tile, {}
        known, key = self._measured[1], (field.places, field.levels)
        if key not in known:
            known[key] = np.nan_to_num(self._measure(field.levels, points))
        return np.tile(known[key], (field.layers // len(known[key]), 1))

    def _measure(self, levels: Levels | None, points: Callable[[Places], Corners]) -> np.ndarray:
        """Where some levels lie at `points`, as (levels, points). Those that have no measure lie at the surface."""
        vertical, members = self.ensemble.vertical, len(self._members)
        assert vertical is not None
        if levels is None or (levels.measure is None and vertical.kind not in levels.columns):
            main, zero = self._measure(vertical.levels, points), vertical.scaled(np.zeros(()))
            if vertical.surface is not None:
                return main[[vertical.surface]]
            below_sea = vertical.kind == "height" and np.fmax.reduce(main, None, initial=-np.inf) <= zero
            return (np.fmax if vertical.kind == "pressure" or below_sea else np.fmin).reduce(main)[None]
        if levels.measure is not None:
            return levels.measure[:, None]
        column = levels.columns[vertical.kind or ""]
        at = points(column.places)
        total = sum(self.column(column, len(levels.numbers), member, at) for member in range(members))
        return vertical.scaled(np.asarray(total) / members)


def points_on(places: Places, coordinates: Mapping[str, np.ndarray]) -> Corners:
    """Places as points of a grid and their weights. One beyond the edge takes the nearest point."""
    indices, weights, _ = stencil_or_nearest(places.grid, dict(coordinates))
    return np.asarray(indices), np.asarray(weights)


def sample_tile(shape: Sequence[int], most: int) -> Tile:
    """Evenly spread points of a grid, at most about `most`."""
    long = [size for size in shape if size > 1]
    step = math.ceil((math.prod(shape) / most) ** (1 / max(1, len(long))))
    return (slice(None, None, step),) * len(shape)


def _points_of_tile(shape: Sequence[int], tile: Tile | None) -> Corners:
    ranges = [np.arange(size)[part] for size, part in zip(shape, tile or [slice(None)] * len(shape), strict=True)]
    indices = np.ravel_multi_index(np.ix_(*ranges), tuple(shape)).reshape(1, -1)
    return indices, np.ones(indices.shape)
