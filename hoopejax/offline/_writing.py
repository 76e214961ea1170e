"""From the tiles' results to copies of the ensemble's files or datasets, in which all else stays as it was."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import Float

from ..io._datasets import is_zarr, open_dataset
from ..io._netcdf import LOCK, Packing, attribute, is_packed
from ..io._output import writing
from ..io.model_files._description import EnsembleFiles, Source
from ..io.model_files._tiles import TiledArray, block_shape, cut
from ..io.model_files._wrf import derive_temperature
from ._job import AnalysisJob, remove
from ._options import Destination
from ._tiling import Tiling
from ._workers import with_progress
from .files._conversion import convert, open_as_stored
from .files._marks import write_mark

_CHECKSUM = re.compile(r"ch(ec)?k_?sum|(^|_)(md5|sha_?\d+|crc(32)?)(sum)?($|_)", re.IGNORECASE)

Changes = collections.Counter[tuple[str, str]]
"""By a variable's name and "bounds", "valid range" or "packing", how many values met that limit."""


class NewValues(NamedTuple):
    """A variable's analysis.

    Attributes:
        values: Those of all the members. Where they are NaN, the stored value stays.
        dimensions: The names of the axes after the members.
        bounds: The least and the greatest value that may be written, if the user gave any.
    """

    values: TiledArray
    dimensions: tuple[str, ...]
    bounds: tuple[float, float] | None


def _store_analysis(file: Any, source: Source, analysis: Mapping[str, NewValues], most: int) -> Changes:
    """Write new values into a copy of a source, `most` values at a time."""
    # A model such as MOM stops at a checksum that does not fit the values, and reads a restart that has none.
    for holder in (file, *(file.variables[name] for name in analysis)):
        for name in filter(_CHECKSUM.search, holder.ncattrs()):
            holder.delncattr(name)
    changes = Changes()
    for name, new in analysis.items():
        variable = file.variables[name]
        changes += _store(variable, functools.partial(_blocks, variable, source, new, most), new.bounds)
        if hasattr(variable, "set_var_chunk_cache") and isinstance(variable.chunking(), list):
            variable.set_var_chunk_cache(0)  # Each variable would keep its cache until the file is closed.
    derive_temperature(file, source, analysis, most)
    return changes


def _blocks(variable: Any, source: Source, new: NewValues, most: int) -> Iterator[tuple[Any, np.ndarray]]:
    """A variable's blocks in the order of its file, each with its new values."""
    names, shape, fixed = variable.dimensions, variable.shape, source.fixed
    # A block has whole chunks, and if that fits, enough of them for a member's tile, whose file is then opened seldom.
    chunks = variable.chunking() if isinstance(variable.chunking(), list) else [1] * len(shape)
    tile = dict(zip(new.dimensions, new.values.tiles[0][1].shape[1:], strict=True))
    unit = [-(-tile.get(name, 1) // chunk) * chunk for name, chunk in zip(names, chunks, strict=True)]
    sizes = [1 if name in fixed else size for name, size in zip(names, shape, strict=True)]
    order = np.argsort([names.index(name) if name in names else -1 for name in (source.dimension, *new.dimensions)])
    for index in cut(shape, block_shape(sizes, most, unit if math.prod(unit) <= most else chunks)):
        parts, extent = dict(zip(names, index, strict=True)), [part.stop - part.start for part in index]
        if any(parts[name].start != at for name, at in fixed.items() if name in parts):
            yield index, np.full(extent, np.nan)
            continue
        own = parts.get(source.dimension, slice(0, 1))
        members = slice(source.first + own.start, source.first + own.stop)
        values = new.values[members, *(parts[name] for name in new.dimensions)]
        yield index or ..., values.transpose(order).reshape(extent)


def _store(variable: Any, blocks: Callable[[], Iterator], bounds: tuple[float, float] | None) -> Changes:
    old = Packing.of(variable)
    packing = _packing_that_fits(variable, old, blocks(), bounds) if _is_only_storage(variable, old) else old
    changes = Changes({(variable.name, "packing"): int(packing is not old)})
    ranged, extremes = "actual_range" in variable.ncattrs(), []
    for index, values in blocks():
        if bounds:
            changes[variable.name, "bounds"] += int(((values < bounds[0]) | (values > bounds[1])).sum())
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
        changes[variable.name, "valid range"] += beyond
        variable[index] = stored.astype(variable.dtype, copy=False)
        if ranged:
            extremes += _extremes(packing.unpack(stored))
    if extremes:
        real = _unpacked_type(variable) if is_packed(variable) else packing.dtype
        if real.kind == "u" and variable.dtype.kind == "i":  # NetCDF-3 has no unsigned attributes.
            real = np.dtype(np.float64)
        variable.setncatts({"actual_range": np.array(_extremes(np.array(extremes)), real)})
    return changes


def _extremes(values: Float[np.ndarray, "..."]) -> list[float]:
    """The least and the greatest number, if there is any."""
    return [] if np.isnan(values).all() else [np.nanmin(values), np.nanmax(values)]


def _pack(packing: Packing, values: np.ndarray, bounds: tuple[float, float] | None) -> tuple[np.ndarray, int]:
    """`Packing.pack`, where no value is rounded to one beyond the bounds."""
    stored, beyond = packing.pack(values)
    if bounds:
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


def _packing_that_fits(
    variable: Any, packing: Packing, blocks: Iterator, bounds: tuple[float, float] | None
) -> Packing:
    """The variable's packing. If the new values do not fit that, it gets one that holds them, with no finer step."""
    new, staying = [], []
    for index, values in blocks:
        new += _extremes(np.asarray(values.clip(*bounds)) if bounds else values)
        if np.isnan(values).any():
            staying += _extremes(packing.unpack(variable[index])[np.isnan(values)])
    if not packing.pack(np.array(new))[1]:
        return packing
    values, (low, high) = np.array(new + staying), packing.limits()
    real = _unpacked_type(variable)
    # The margin is for the rounding of the two attributes.
    span = np.ptp(values) + 8 * np.finfo(real).eps * np.abs(values).max()
    scale = real.type(max(abs(packing.scale), span / (high - low - 2)))
    offset = real.type((values.min() + values.max()) / 2 - float(scale) * (low + high) / 2)
    variable.setncatts({"scale_factor": scale, "add_offset": offset})
    return dataclasses.replace(packing, scale=float(scale), offset=float(offset))


_ROUNDING, _HIDDEN = "least_significant_digit", "least_significant_DIGIT"
_PACKING = ("scale_factor", "add_offset", "dtype", "_FillValue", "missing_value", "_Unsigned")


class _Copy(NamedTuple):
    """A source, where its copy waits, and where that will go."""

    source: Source
    staged: Path
    destination: Destination


def write_analysis(
    ensemble: EnsembleFiles,
    new: dict[str, NewValues],
    destinations: list[Destination],
    tiling: Tiling,
    job: AnalysisJob | None,
    mark: list[int] | None,
) -> tuple[EnsembleFiles, list[str]]:
    """The copies as an ensemble that can be read, and notes. Files are left in the job's folder, for it to move."""
    sources, changes, copies = list(ensemble.sources), {}, {}
    for index, source in enumerate(ensemble.sources):
        staged = job and job.stage(destinations[index].path)
        if staged and source.dataset is None:
            anywhere = dataclasses.replace(source, path=source.path.absolute())
            copies[index] = _Copy(anywhere, staged, destinations[index])
            sources[index] = dataclasses.replace(source, path=staged)
            continue
        dataset, changes[index] = _copy_in_memory(source, new, tiling.block)
        sources[index] = dataclasses.replace(source, dataset=dataset)
        if staged:
            with writing(destinations[index].path), LOCK, warnings.catch_warnings(action="ignore"):
                dataset.to_zarr(staged) if destinations[index].zarr else dataset.to_netcdf(staged, engine="netcdf4")
                _finish(staged, new, mark)
    results = tiling.workers.map(_write_copy, (new, tiling.block, mark), copies.values())
    for number, found in with_progress(results, "Writing", len(copies), "files"):
        changes[list(copies)[number]] = found
    for attempt in list(job.scratch.rglob(".*.attempt")) if job else ():
        remove(attempt)
    names = [str(each.path) for each in destinations or ensemble.sources]
    return dataclasses.replace(ensemble, sources=sources), _notes([changes[index] for index in sorted(changes)], names)


def _write_copy(shared: tuple[dict[str, NewValues], int, list[int] | None], copy: _Copy) -> Changes:
    """Each attempt writes under a name of its own, since a worker that is thought lost may still be at it."""
    (new, block, mark), (final, zarr) = shared, copy.destination
    partial = copy.staged.with_name(f".{uuid.uuid4().hex}.attempt")
    with writing(final):
        _duplicate(copy.source, partial, block, zarr)
        # netCDF4 rounds all that is written, fill values and packed integers too, to a variable that had the
        # attribute `_ROUNDING` when the file was opened. It has no switch for that.
        with LOCK, open_dataset(partial, True) as file:
            rounded = [name for name in new if not zarr and _ROUNDING in file.variables[name].ncattrs()]
            for name in rounded:
                file.variables[name].renameAttribute(_ROUNDING, _HIDDEN)
        with LOCK, open_dataset(partial, True) as file:
            for name in rounded:
                file.variables[name].renameAttribute(_HIDDEN, _ROUNDING)
            changes = _store_analysis(file, copy.source, new, block)
        _finish(partial, new, mark)
    with contextlib.suppress(OSError):  # A copy is no more open to others than its source.
        allowed = copy.source.path.stat().st_mode & 0o66
        partial.chmod(partial.stat().st_mode & (0o7700 | allowed | (allowed & 0o44) >> 2))
    if zarr:
        shutil.rmtree(copy.staged, ignore_errors=True)
    partial.replace(copy.staged)
    return changes


def _duplicate(source: Source, target: Path, block: int, zarr: bool) -> None:
    if zarr != is_zarr(source.path):
        convert(source, target, block, to_zarr=zarr)
        return
    for path in [source.path, *sorted(source.path.rglob("*"))]:  # Unlike `copytree`, this leaves no part read-only.
        copy = target / path.relative_to(source.path)
        copy.mkdir() if path.is_dir() else shutil.copyfile(path, copy)


def _finish(path: Path, names: Collection[str], mark: list[int] | None) -> None:
    """Mark a file or a store whose variables `names` have been written, and wait until a file is on the disk."""
    if mark is not None:
        with LOCK, open_dataset(path, True) as file:
            write_mark(file, names, mark)
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _copy_in_memory(source: Source, new: dict[str, NewValues], block: int) -> tuple[xr.Dataset, Changes]:
    """The copy as a dataset. That of a file is decoded, as `xarray.load_dataset` would give it."""
    with LOCK, open_as_stored(source.path) if source.dataset is None else contextlib.nullcontext(source.dataset) as old:
        dataset = old.copy(deep=True).load()
    for name in new:
        dataset.variables[name].data = np.require(dataset.variables[name].values, requirements="W")
    with open_dataset(dataset) as file:
        changes = _store_analysis(file, source, new, block)
    if source.dataset is None:
        return xr.decode_cf(dataset, decode_timedelta=False).load(), changes
    for name in new:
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


def _notes(changes: list[Changes], names: list[str]) -> list[str]:
    notes = []
    for name, limit in dict.fromkeys(itertools.chain(*changes)):
        where = [called for called, own in zip(names, changes, strict=True) if own[name, limit]]
        count, others = sum(own[name, limit] for own in changes), f" and {len(where) - 1} more" * (len(where) > 1)
        if limit == "packing":
            what = "the range of its packing, so it has a new scale_factor and add_offset"
        else:
            what = f"its {limit} at {count:,} values, which are set to the nearest limit"
        notes.append(f"{where[0]}{others}: {name!r} went beyond {what}.")
    return notes
