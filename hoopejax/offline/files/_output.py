"""Writing an analysis into copies of the ensemble's files, so that all else in them stays as it was."""

import collections
import contextlib
import dataclasses
import math
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import Float

from ...io._datasets import is_zarr, open_dataset
from ...io._netcdf import LOCK, Packing, attribute, is_packed
from ...io.model_files._description import Source
from ...io.model_files._tiles import TiledArray, block_shape, cut
from ...io.model_files._wrf import derive_temperature
from ._conversion import convert, open_as_stored
from ._marks import write_mark

_ROUNDING, _HIDDEN = "least_significant_digit", "least_significant_DIGIT"
_PACKING = ("scale_factor", "add_offset", "dtype", "_FillValue", "missing_value", "_Unsigned")
_CHECKSUM = re.compile(r"ch(ec)?k_?sum|(^|_)(md5|sha_?\d+|crc(32)?)(sum)?($|_)", re.IGNORECASE)

Changes = collections.Counter[tuple[str, str]]
"""By a variable's name and "bounds", "valid range" or "packing", how many values met that limit."""


class NewValues(NamedTuple):
    """A variable's analysis.

    Attributes:
        values: Those of all the members. Where they are NaN, the stored value stays.
        dimensions: The names of the axes after the members.
        bounds: The least and the greatest value that may be written.
    """

    values: TiledArray
    dimensions: tuple[str, ...]
    bounds: tuple[float, float] = (-math.inf, math.inf)


def write_copy(
    source: Source, first: int, analysis: Mapping[str, NewValues], target: Path, most: int, *, as_zarr: bool
) -> Changes:
    """Write a copy of a file or a store with new values.

    Args:
        source: One of the ensemble's.
        first: The index in the ensemble of its first member.
        analysis: The new values by variable.
        target: A path that is free.
        most: How many values to hold at a time.
        as_zarr: Whether to write a Zarr store, and not NetCDF.
    """
    if as_zarr != is_zarr(source.path):
        convert(source, target, most, to_zarr=as_zarr)
    elif as_zarr:
        target.mkdir()
        for path in sorted(source.path.rglob("*")):  # Unlike `copytree`, this leaves no part read-only.
            copy = target / path.relative_to(source.path)
            copy.mkdir() if path.is_dir() else shutil.copyfile(path, copy)
    else:
        shutil.copyfile(source.path, target)
    with LOCK, open_dataset(target, True) if as_zarr else _open_for_exact_writing(target, analysis) as file:
        changes = _store_all(file, source, first, analysis, most)
    return changes


def mark_copy(path: Path, names: Collection[str], mark: list[int] | None) -> None:
    """Mark a file or a store whose variables `names` have been written. See `write_mark`."""
    if mark is not None:
        with LOCK, open_dataset(path, True) as file:
            write_mark(file, names, mark)


def copy_in_memory(
    source: Source, first: int, analysis: Mapping[str, NewValues], most: int
) -> tuple[xr.Dataset, Changes]:
    """The same copy as a dataset. That of a file is decoded, as `xarray.load_dataset` would give it."""
    with LOCK, open_as_stored(source.path) if source.dataset is None else contextlib.nullcontext() as stored:
        dataset = (source.dataset if stored is None else stored).copy(deep=True).load()  # pyright: ignore
    for name in analysis:
        dataset.variables[name].data = np.require(dataset.variables[name].values, requirements="W")
    with open_dataset(dataset) as file:
        changes = _store_all(file, source, first, analysis, most)
    if source.dataset is None:
        return xr.decode_cf(dataset, decode_timedelta=False).load(), changes
    for name in analysis:
        _forget_narrow_packing(dataset.variables[name])
    return dataset, changes


def _forget_narrow_packing(variable: xr.Variable) -> None:
    """xarray would wrap the values that no longer fit the integers which they were read from."""
    encoding = variable.encoding
    if variable.dtype.kind == "f" and (stored := np.dtype(encoding.get("dtype", float))).kind in "iu":
        ends = np.array([np.fmin.reduce(variable.values, None), np.fmax.reduce(variable.values, None)])
        ends = (ends - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        if ends.min() < np.iinfo(stored).min + 2 or ends.max() > np.iinfo(stored).max - 1:
            variable.encoding = {key: value for key, value in encoding.items() if key not in _PACKING}


def _open_for_exact_writing(path: Path, names: Collection[str]) -> netCDF4.Dataset:
    """A file in which the variables `names` store just what they are given.

    netCDF4 rounds all that is written, fill values and packed integers too, to a variable that had the
    attribute `_ROUNDING` when the file was opened. It has no switch for that.
    """
    file = netCDF4.Dataset(path, "r+")
    if rounded := [name for name in names if _ROUNDING in file.variables[name].ncattrs()]:
        with file:
            for name in rounded:
                file.variables[name].renameAttribute(_ROUNDING, _HIDDEN)
        file = netCDF4.Dataset(path, "r+")
        for name in rounded:
            file.variables[name].renameAttribute(_HIDDEN, _ROUNDING)
    file.set_auto_maskandscale(False)
    return file


def _drop_checksums(holder: Any) -> None:
    """A model such as MOM stops at a checksum that does not fit the values, and reads a restart that has none."""
    for name in filter(_CHECKSUM.search, holder.ncattrs()):
        holder.delncattr(name)


def _store_all(file: Any, source: Source, first: int, analysis: Mapping[str, NewValues], most: int) -> Changes:
    changes = Changes()
    _drop_checksums(file)
    for name, new in analysis.items():
        variable = file.variables[name]
        _drop_checksums(variable)
        for limit, count in _store(_Blocks(variable, source, first, new, most)).items():
            changes[name, limit] += count
        if hasattr(variable, "set_var_chunk_cache") and isinstance(variable.chunking(), list):
            variable.set_var_chunk_cache(0)  # Each variable would keep its cache until the file is closed.
    derive_temperature(file, source, analysis, most)
    return +changes


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """A variable's blocks in the order of its file, each with its new values."""

    variable: Any
    source: Source
    first: int
    new: NewValues
    most: int

    def _unit(self) -> list[int]:
        """Whole chunks, and if that fits, enough of them for a member's tile, whose file is then opened seldom."""
        chunks = self.variable.chunking()
        chunks = chunks if isinstance(chunks, list) else [1] * self.variable.ndim
        tile = dict(zip(self.new.dimensions, self.new.values.pieces[0][1].shape[1:], strict=True))
        unit = [-(-tile.get(name, 1) // n) * n for name, n in zip(self.variable.dimensions, chunks, strict=True)]
        return unit if math.prod(unit) <= self.most else chunks

    def __iter__(self) -> Iterator[tuple[Any, Float[np.ndarray, "..."]]]:
        names, shape, fixed = self.variable.dimensions, self.variable.shape, self.source.fixed
        sizes = [1 if name in fixed else size for name, size in zip(names, shape, strict=True)]
        axes = [self.source.dimension, *self.new.dimensions]
        order = np.argsort([names.index(name) if name in names else -1 for name in axes]).tolist()
        for index in cut(shape, block_shape(sizes, self.most, self._unit())):
            parts, extent = dict(zip(names, index, strict=True)), [part.stop - part.start for part in index]
            if any(parts[name].start != at for name, at in fixed.items() if name in parts):
                yield index, np.full(extent, np.nan)
                continue
            own = parts.get(self.source.dimension, slice(0, 1))
            members = slice(self.first + own.start, self.first + own.stop)
            values = self.new.values[members, *(parts[name] for name in self.new.dimensions)]
            yield index or ..., values.transpose(order).reshape(extent)


def _store(blocks: _Blocks) -> collections.Counter[str]:
    variable, bounds, met = blocks.variable, blocks.new.bounds, collections.Counter[str]()
    old = packing = Packing.of(variable)
    ends = _ends(blocks, None) if _is_only_storage(variable, old) else None
    if ends is not None and old.pack(ends)[1]:
        packing, met["packing"] = _repack(variable, old, np.append(ends, _ends(blocks, old))), 1
    ranged, extremes = "actual_range" in variable.ncattrs(), []
    for index, values in blocks:
        if bounds != (-math.inf, math.inf):
            met["bounds"] += int(((values < bounds[0]) | (values > bounds[1])).sum())
            values = np.asarray(values.clip(*bounds))
        known = ~np.isnan(values)
        if known.all():
            stored, beyond = _pack(packing, values.ravel(), bounds)
            stored = stored.reshape(values.shape)
        else:
            stored = np.array(variable[index]).astype(old.dtype)
            if packing is not old:
                kept = old.unpack(stored)
                lone = ~known & ~np.isnan(kept)
                stored[lone] = packing.pack(kept[lone])[0]
            stored[known], beyond = _pack(packing, values[known], bounds)
        met["valid range"] += beyond
        variable[index] = stored.astype(variable.dtype, copy=False)
        if ranged:
            extremes += _extremes(packing.unpack(stored))
    if extremes:
        real = _unpacked_type(variable) if is_packed(variable) else packing.dtype
        if real.kind == "u" and variable.dtype.kind == "i":  # NetCDF-3 has no unsigned attributes.
            real = np.dtype(np.float64)
        variable.setncattr("actual_range", np.array(_extremes(np.array(extremes)), real))
    return met


def _extremes(values: Float[np.ndarray, "..."]) -> list[float]:
    """The least and the greatest number, if there is any."""
    return [] if np.isnan(values).all() else [np.nanmin(values), np.nanmax(values)]


def _ends(blocks: _Blocks, stored: Packing | None) -> Float[np.ndarray, " n"]:
    """The extremes of the new values, or with the packing of the `stored` ones, of those that stay."""
    found = []
    for index, values in blocks:
        if stored is None:
            found += _extremes(np.asarray(values.clip(*blocks.new.bounds)))
        elif (stays := np.isnan(values)).any():
            found += _extremes(stored.unpack(blocks.variable[index])[stays])
    return np.array(found)


def _pack(packing: Packing, values: Float[np.ndarray, " n"], bounds: tuple[float, float]) -> tuple[np.ndarray, int]:
    """`Packing.pack`, where no value is rounded to one beyond the bounds."""
    stored, beyond = packing.pack(values)
    if bounds != (-math.inf, math.inf):
        read = packing.unpack(stored)
        for outside, inward in ((read < bounds[0], 1), (read > bounds[1], -1)):
            step = np.abs(np.spacing(stored[outside])) if stored.dtype.kind == "f" else 1
            stored[outside] = packing.pack(read[outside] + inward * abs(packing.scale) * step)[0]
    return stored, beyond


def _is_only_storage(variable: netCDF4.Variable, packing: Packing) -> bool:
    """Whether a variable's range is that of its packed type, and no statement about the field."""
    if packing.dtype.kind == "f" or not is_packed(variable):
        return False
    whole, bounds = np.iinfo(packing.dtype), ("valid_range", "valid_min", "valid_max")
    in_field_units = any(np.asarray(attribute(variable, name, 0)).dtype.kind == "f" for name in bounds)
    return not in_field_units and packing.valid[0] <= whole.min + 3 and packing.valid[1] >= whole.max - 3


def _unpacked_type(variable: netCDF4.Variable) -> np.dtype:
    """The type of a packed variable's values: that of its `scale_factor` and `add_offset`."""
    attributes = (np.asarray(attribute(variable, name, np.float32(0))) for name in ("scale_factor", "add_offset"))
    return np.result_type(np.float32, *(a.dtype if a.dtype.kind in "iuf" else np.float64 for a in attributes))


def _repack(variable: netCDF4.Variable, packing: Packing, values: Float[np.ndarray, " n"]) -> Packing:
    """Give a variable the packing that holds `values`, with a step no finer than it had."""
    low, high = packing.limits()
    real = _unpacked_type(variable)
    # The margin is for the rounding of the two attributes.
    span = np.ptp(values) + 8 * np.finfo(real).eps * np.abs(values).max()
    scale = real.type(max(abs(packing.scale), span / (high - low - 2)))
    offset = real.type((values.min() + values.max()) / 2 - float(scale) * (low + high) / 2)
    variable.setncatts({"scale_factor": scale, "add_offset": offset})
    return dataclasses.replace(packing, scale=float(scale), offset=float(offset))
