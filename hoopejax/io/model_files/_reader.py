"""Reading parts of an ensemble: a tile of every member, or some points of one."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from ...geometry._grid import Tile, point_coordinates
from ...geometry._interpolation import stencil_or_nearest
from .._netcdf import LOCK, Packing
from ._description import Column, EnsembleFiles, Field, Levels, Places, Source, Term
from ._formulas import FORMULAS, restagger

VALUES_AT_ONCE = 2**22
_COLUMNS_SAMPLED = 2000
_MOST_OPEN_FILES = 100  # macOS allows a process 256.
_CHUNK_CACHE_BYTES = 2**18  # The library's default, for each variable of each member, would add up to gigabytes.
_SHARED_CHUNK_CACHE_BYTES = 2**26  # A chunk that holds several members would be unpacked again for each.
_NINES = [10.0**digits - less for digits in range(3, 11) for less in (1, 0.1, 0.01)]
_LARGE = [1e10, 1e15, 1e20, 1e30, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.99e8, 9.99e33, 9.969209968386869e36]
_FILLS = np.array([*_NINES, *_LARGE, 32767, 32768, 888888, 2**31 - 1, np.finfo("f4").max])
_FILLS = np.union1d(_FILLS, _FILLS.astype("f4"))

Points = tuple[Int[np.ndarray, "corners places"], Float[np.ndarray, "corners places"]]
"""Places on a grid, as flat indices and their weights."""


def is_usual_fill(values: np.ndarray) -> np.ndarray:
    """Which values are among those that programs write for "missing", such as -999 and 1e20."""
    return _FILLS.take(np.searchsorted(_FILLS, sizes := np.abs(values)), mode="clip") == sizes


def read_stored(variable: Any, source: Source, term: Term, members: slice, index: Mapping[str, slice]) -> np.ndarray:
    """A block as it is stored. Its axes are the members and those of `index`, of length 1 where it lacks one."""
    renamed, wanted = dict(term.renamed), {source.dimension or "": members, **index}
    names = [renamed.get(name, name) for name in variable.dimensions]
    kept = [name for name, size in zip(names, variable.shape, strict=True) if name in wanted and size > 1]
    parts = tuple(wanted[name] if name in kept else source.fixed.get(name, 0) for name in names)  # pyright: ignore
    with LOCK:
        stored = np.asarray(variable[parts or ...])
    stored = stored.transpose([kept.index(name) for name in wanted if name in kept])
    return stored[*(slice(None) if name in kept else None for name in wanted), ...]


class EnsembleReader:
    """Opens an ensemble's files as they are needed, and closes them at the end of a `with` block."""

    def __init__(self, ensemble: EnsembleFiles) -> None:
        self.ensemble = ensemble
        self._members = [(source, index) for source in ensemble.sources for index in range(source.count)]
        self._stack = contextlib.ExitStack()
        self._files: dict[Source, Any] = {}
        self._variables: dict[tuple[Source, str], tuple[Any, Packing]] = {}
        self._measured: tuple[Any, dict[Any, np.ndarray]] = None, {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        with LOCK:
            self._files.clear()
            self._variables.clear()
            self._stack.__exit__(*error)

    @contextlib.contextmanager
    def _variable(self, source: Source, name: str) -> Iterator[tuple[Any, Packing]]:
        with LOCK:
            if source not in self._files and len(self._files) >= _MOST_OPEN_FILES:
                with source.open() as file:
                    yield file.variables[name], Packing.of(file.variables[name])
                return
            if source not in self._files:
                self._files[source] = self._stack.enter_context(source.open())
            if (source, name) not in self._variables:
                variable = self._files[source].variables[name]
                if hasattr(variable, "set_var_chunk_cache") and isinstance(chunks := variable.chunking(), list):
                    shared = dict(zip(variable.dimensions, chunks, strict=True)).get(source.dimension, 1) > 1
                    variable.set_var_chunk_cache(_SHARED_CHUNK_CACHE_BYTES if shared else _CHUNK_CACHE_BYTES)
                self._variables[source, name] = variable, Packing.of(variable)
        yield self._variables[source, name]

    def _block(self, term: Term, member: int, index: Mapping[str, slice]) -> tuple[np.ndarray, Packing]:
        """One member's part of a variable as it is stored, with the axes of `index`."""
        source, own = (self.ensemble.grid_file, 0) if term.external else self._members[member]
        assert source is not None
        with self._variable(source, term.name) as (variable, packing):
            return read_stored(variable, source, term, slice(own, own + 1), index)[0], packing

    def _values(self, term: Term, member: int, index: Mapping[str, slice]) -> Float[np.ndarray, "..."]:
        stored, packing = self._block(term, member, index)
        return term.used(packing.unpack(stored))

    def _of_members(self, term: Term, source: Source, members: slice, index: Mapping[str, slice]) -> np.ndarray:
        """`_values` for some members of one source, along a first axis that has the length 1 if they share them."""
        if term.external:
            return self._values(term, 0, index)[None]
        with self._variable(source, term.name) as (variable, packing):
            return term.used(packing.unpack(read_stored(variable, source, term, members, index)))

    def _runs(self, members: range, longest: int) -> Iterator[tuple[slice, Source, slice]]:
        """Members that one call can read: their place among `members`, their source, and their place in it."""
        start = 0
        while start < len(members):
            source, first = self._members[members[start]]
            count = min(longest if members.step == 1 else 1, source.count - first, len(members) - start)
            yield slice(start, start + count), source, slice(first, first + count)
            start += count

    def read(
        self,
        name: str,
        tile: Tile | None = None,
        dtype: Any = np.float64,
        members: slice = slice(None),
        layers: slice = slice(None),
    ) -> Float[np.ndarray, "members layers points"]:
        """A tile of a field, with NaN where a member has no value or the field is masked."""
        field = self.ensemble.fields[name]
        horizontal = field.places.sizes if field.places else {}
        index = dict.fromkeys(field.dimensions, slice(None)) | dict(zip(horizontal, tile or (), strict=False))
        if len(field.layer_axes) == 1:
            index[field.dimensions[0]], layers = layers, slice(None)
        shape = [len(range(size)[part]) for size, part in zip(field.shape, index.values(), strict=True)]
        chosen = range(len(self._members))[members]
        found = np.empty((len(chosen), *shape), dtype)
        for part, source, own in self._runs(chosen, max(1, VALUES_AT_ONCE // max(1, math.prod(shape)))):
            with np.errstate(over="ignore"):
                found[part] = self._of_members(field.term, source, own, index)
            for mask, extra in field.masks:
                active = self._of_members(mask, source, own, dict.fromkeys(extra, slice(None)) | index)
                active = (np.nan_to_num(active) != 0).any(tuple(range(1, 1 + len(extra))))
                np.copyto(found[part], np.nan, where=~active)
        if field.places and field.places.unknown is not None:
            found[..., field.places.unknown[tile or ...]] = np.nan
        return found.reshape(len(chosen), math.prod(shape[: len(field.layer_axes)]), -1)[:, layers]

    def _gather(
        self, term: Term, member: int, layers: Mapping[str, int], places: Places, points: np.ndarray, at: Any = None
    ) -> np.ndarray:
        """One member's values at flat `points`: at the layers `at`, which broadcast with them, or at all."""
        count, (first, *rest) = math.prod(layers.values()), places.sizes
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
            index = {
                **dict.fromkeys(layers, slice(None)),
                first: slice(start, stop),
                **dict.fromkeys(rest, slice(None)),
            }
            stored, packing = self._block(term, member, index)
            stored = np.broadcast_to(stored, (*layers.values(), stop - start, *places.grid.shape[1:]))
            found[within] = packing.unpack(
                stored.reshape(-1)[at[within] * ((stop - start) * width) + wanted - start * width]
            )
        return term.used(found)

    def at_points(
        self, field: Field, member: int, points: Int[np.ndarray, "*shape"], layers: Int[np.ndarray, "*#shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """One member's values at flat horizontal `points` and `layers`, with NaN where there is none."""
        if field.places is None:
            return np.full(points.shape, self._values(field.term, member, {}))
        sizes = {axis.dimension: len(axis.values) for axis in field.layer_axes}
        values = self._gather(field.term, member, sizes, field.places, points, layers)
        if field.varies and (coded := is_usual_fill(values)).any():  # If two members have it, it is no chance.
            values[coded & (values == self._gather(field.term, member - 1, sizes, field.places, points, layers))] = (
                np.nan
            )
        for mask, extra in field.masks:
            active = self._gather(mask, member, extra or sizes, field.places, points, None if extra else layers)
            active = np.nan_to_num(active) != 0
            np.copyto(values, np.nan, where=~(active.any(0) if extra else active))
        if field.places.unknown is not None:
            np.copyto(values, np.nan, where=field.places.unknown.ravel()[points])
        return values

    def _interpolated(self, term: Term, member: int, layers: Mapping[str, int], places: Places, at: Points) -> Any:
        """A term at places, from those of its corners that have a value."""
        source = self.ensemble.grid_file if term.external else self._members[member][0]
        assert source is not None
        with self._variable(source, term.name) as (variable, _), LOCK:
            own = {dict(term.renamed).get(name, name) for name in variable.dimensions}
        if not own & set(places.sizes):
            return self._values(term, member, dict.fromkeys(layers, slice(None))).reshape(-1, 1)
        corners = self._gather(term, member, {d: n for d, n in layers.items() if d in own}, places, at[0])
        if len(at[0]) == 1:
            return corners[:, 0]
        weights = np.where(np.isnan(corners), 0, at[1])
        with np.errstate(invalid="ignore"):
            return (np.nan_to_num(corners) * weights).sum(1) / weights.sum(1)

    def column(self, column: Column, levels: int, member: int, at: Points) -> Float[np.ndarray, "levels places"]:
        """One member's computed coordinate at places on the column's own grid."""
        layers = {column.dimension: column.size}
        terms = {
            key: self._interpolated(term, member, layers, column.places, at) if isinstance(term, Term) else term
            for key, term in column.terms.items()
        }
        with np.errstate(all="ignore"):
            values = FORMULAS[column.formula].function(**terms)
            if column.kind == "height" and "eta" in terms:  # The formula gives the depth below the sea's surface.
                values = terms["eta"] - values
        return restagger(np.broadcast_to(values, (column.size, at[0].shape[1])), levels)

    def ground(self, column: Column, member: int, at: Points) -> Float[np.ndarray, " places"] | None:
        """The same coordinate at the ground, if the file has it."""
        return column.ground and self._interpolated(column.ground, member, {}, column.places, at)[0]

    def mean_column(self, levels: Levels, at: Points) -> Float[np.ndarray, "levels places"]:
        """The members' mean of the coordinate in which vertical distance is measured, before it is scaled."""
        assert self.ensemble.vertical is not None
        column, members = levels.columns[self.ensemble.vertical.kind or ""], len(self._members)
        return np.asarray(sum(self.column(column, len(levels.numbers), m, at) for m in range(members))) / members

    def typical_column(self, column: Column, levels: int) -> Float[np.ndarray, " levels"]:
        """The first member's median of a computed coordinate over a sample of points, or NaN where it has none."""
        points = _flat_indices(column.places.grid.shape, sample_tile(column.places.grid.shape, _COLUMNS_SAMPLED))[None]
        values = self.column(column, levels, 0, (points, np.ones(points.shape)))
        return np.array([np.median(row[~np.isnan(row)]) if not np.isnan(row).all() else np.nan for row in values])

    def surface(self, coordinates: Mapping[str, np.ndarray]) -> Float[np.ndarray, " #places"]:
        """Where fields without levels lie at some places, in the measure of vertical distance."""
        return self._surface(lambda column: points_on(column.places, coordinates))

    def _surface(self, points: Callable[[Column], Points]) -> Float[np.ndarray, " #places"]:
        vertical = self.ensemble.vertical
        assert vertical is not None
        if vertical.levels.measure is not None:
            return vertical.levels.measure[[vertical.surface]]  # pyright: ignore[reportArgumentType, reportCallIssue]
        values = self.mean_column(vertical.levels, points(vertical.levels.columns[vertical.kind or ""]))
        if vertical.surface is not None:
            return vertical.scaled(values[vertical.surface])
        below_sea = vertical.kind == "height" and np.fmax.reduce(values, None, initial=-np.inf) <= 0
        return vertical.scaled((np.fmax if vertical.kind == "pressure" or below_sea else np.fmin).reduce(values))

    def level_coordinates(self, name: str, tile: Tile | None = None) -> Float[np.ndarray, "layers #points"] | None:
        """Where a tile's layers lie in the measure of vertical distance, by the mean of the members."""
        field = self.ensemble.fields[name]
        if self.ensemble.vertical is None or field.places is None:
            return None
        if self._measured[0] != tile:
            self._measured = tile, {}
        known, key = self._measured[1], (field.places, field.levels)
        if key not in known:
            known[key] = np.nan_to_num(self._measure(field.places, field.levels, tile))
        return np.tile(known[key], (field.layers // len(known[key]), 1))

    def _measure(self, places: Places, levels: Levels | None, tile: Tile | None) -> Float[np.ndarray, "levels #points"]:
        vertical = self.ensemble.vertical
        assert vertical is not None

        def points(column: Column) -> Points:
            if column.places is not places:
                return points_on(column.places, point_coordinates(places.grid, tile))
            indices = _flat_indices(places.grid.shape, tile)[None]
            return indices, np.ones(indices.shape)

        if levels is not None and levels.measure is not None:
            return levels.measure[:, None]
        if levels is not None and vertical.kind in levels.columns:
            return vertical.scaled(self.mean_column(levels, points(levels.columns[vertical.kind])))  # pyright: ignore
        return self._surface(points)[None]


def points_on(places: Places, coordinates: Mapping[str, np.ndarray]) -> Points:
    """Places as points of a grid and their weights. One beyond the edge takes the nearest point."""
    indices, weights, _ = stencil_or_nearest(places.grid, dict(coordinates))
    return np.asarray(indices), np.asarray(weights)


def sample_tile(shape: Sequence[int], most: int) -> Tile:
    """Evenly spread points of a grid, at most about `most`."""
    long = [size for size in shape if size > 1]
    step = math.ceil((math.prod(shape) / most) ** (1 / max(1, len(long))))
    return (slice(None, None, step),) * len(shape)


def _flat_indices(shape: Sequence[int], tile: Tile | None) -> Int[np.ndarray, " points"]:
    ranges = [np.arange(size)[part] for size, part in zip(shape, tile or [slice(None)] * len(shape), strict=True)]
    return np.ravel_multi_index(np.ix_(*ranges), tuple(shape)).ravel()
