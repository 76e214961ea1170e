"""From the tiles' results to copies of the ensemble's files or datasets."""

import contextlib
import dataclasses
import itertools
import math
import os
import shutil
import uuid
import warnings
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from .._errors import InputError, listing, suggestion
from .._messages import argument
from ..io._datasets import is_zarr
from ..io._netcdf import LOCK
from ..io._output import writing
from ..io.model_files._description import EnsembleFiles, Source
from ._destinations import Destination
from ._job import AnalysisJob
from ._options import Options
from ._progress import with_progress
from ._streaming import AnalysedFields
from ._tiling import Tiling
from .files._conversion import has_groups
from .files._output import Changes, NewValues, copy_in_memory, mark_copy, write_copy


class Written(NamedTuple):
    """The analysis as an ensemble that can be read, a dataset for each source if those were made, and notes."""

    ensemble: EnsembleFiles
    datasets: list[xr.Dataset]
    notes: list[str]


class _Copy(NamedTuple):
    source: Source
    first: int
    target: Path
    destination: Destination


def check_bounded_fields(ensemble: EnsembleFiles, options: Options) -> None:
    """Refuse bounds on what is not a field."""
    for name in options.bounds:
        if name not in ensemble.fields:
            raise InputError(
                f"{argument('bounds')}: {ensemble.path} has no field {name!r} to analyse, only "
                f"{listing(ensemble.fields)}.{suggestion(name, ensemble.fields)}"
            )


def check_conversions(ensemble: EnsembleFiles, destinations: list[Destination]) -> None:
    """Refuse a change of format that would lose something."""
    for source, (path, zarr) in zip(ensemble.sources, destinations, strict=False):
        if source.dataset is None and zarr != is_zarr(source.path) and has_groups(source):
            raise InputError(f"{source.path} has groups, which {path} would lose. Give the output the same format.")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _write(shared: tuple[dict[str, NewValues], int, list[int] | None], copy: _Copy) -> Changes:
    """Each attempt writes under a name of its own, since a worker that is thought lost may still be at it."""
    (new, block, mark), (final, zarr) = shared, copy.destination
    partial = copy.target.with_name(f".{uuid.uuid4().hex}.attempt")
    with writing(final):
        changes = write_copy(copy.source, copy.first, new, partial, block, as_zarr=zarr)
        mark_copy(partial, new, mark)
        if zarr:
            shutil.rmtree(copy.target, ignore_errors=True)
        else:
            _flush(partial)
    with contextlib.suppress(OSError):  # A copy is no more open to others than its source.
        allowed = copy.source.path.stat().st_mode & 0o66
        partial.chmod(partial.stat().st_mode & (0o7700 | allowed | (allowed & 0o44) >> 2))
    partial.replace(copy.target)
    return changes


def _save(dataset: xr.Dataset, target: Path, names: list[str], mark: list[int] | None, *, zarr: bool) -> None:
    with LOCK, warnings.catch_warnings(action="ignore"):
        if zarr:
            dataset.to_zarr(target, mode="w")
        else:
            dataset.to_netcdf(target, engine="netcdf4")
    mark_copy(target, names, mark)
    if not zarr:
        _flush(target)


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


def write_analysis(
    ensemble: EnsembleFiles,
    analysed: AnalysedFields,
    options: Options,
    destinations: list[Destination],
    tiling: Tiling,
    job: AnalysisJob | None,
    mark: list[int] | None,
) -> Written:
    """Make the copies. Files are left in the job's folder, for it to move into place."""
    new = {
        name: NewValues(values, ensemble.fields[name].dimensions, options.bounds.get(name, (-math.inf, math.inf)))
        for name, values in analysed.values.items()
    }
    sources, changes, copies, datasets = list(ensemble.sources), {}, {}, []
    firsts = itertools.accumulate((source.count for source in sources), initial=0)
    for index, (source, first) in enumerate(zip(ensemble.sources, firsts, strict=False)):
        target = job and job.stage(destinations[index].path)
        if target is not None and source.dataset is None:
            moved = dataclasses.replace(source, path=source.path.absolute())
            copies[index] = _Copy(moved, first, target, destinations[index])
            sources[index] = dataclasses.replace(source, path=target)
            continue
        dataset, changes[index] = copy_in_memory(source, first, new, tiling.block)
        sources[index] = dataclasses.replace(source, dataset=dataset)
        datasets.append(dataset)
        if target is not None:
            with writing(destinations[index].path):
                _save(dataset, target, list(new), mark, zarr=destinations[index].zarr)
    if copies:
        results = tiling.workers.map(_write, (new, tiling.block, mark), copies.values())
        for number, found in with_progress(results, "Writing", len(copies), "files"):
            changes[list(copies)[number]] = found
    for folder in {copy.target.parent for copy in copies.values()}:
        for attempt in folder.glob(".*.attempt"):
            shutil.rmtree(attempt) if attempt.is_dir() else attempt.unlink()
    names = [str(each.path) for each in destinations or ensemble.sources]
    notes = _notes([changes[index] for index in sorted(changes)], names)
    return Written(dataclasses.replace(ensemble, sources=sources), datasets, notes)
