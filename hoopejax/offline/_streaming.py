"""The analysis of an ensemble, one tile after another."""

import dataclasses
import math
import shutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._messages import argument, log
from ..analysis._inflation import Adaptive
from ..io._netcdf import is_packed
from ..io.model_files._description import EnsembleFiles, Source
from ..io.model_files._tiles import TiledArray
from ._failed_members import Extremes, add_extremes, check_departures, check_presence, member_name
from ._filter import TiledFilter, traced_scheme_digest
from ._job import AnalysisJob
from ._options import Options
from ._predicting import for_workers, in_memory
from ._progress import with_progress
from ._tile import SharedByTiles, TileTask, common_positions, read_forecast, run_tile
from ._tiling import LocalObservations, Tiling, rereads_chunks
from .files._conversion import convert


class AnalysedFields(NamedTuple):
    """The analysis and the next adaptive factors by field, notes, and whether digits were lost."""

    values: dict[str, TiledArray]
    factors: dict[str, TiledArray]
    notes: list[str]
    ill_conditioned: bool


def _stored_in_float32(ensemble: EnsembleFiles) -> tuple[str, ...]:
    names = [name for name, field in ensemble.fields.items() if field.varies]
    for source in ensemble.sources:
        with source.open() as file:
            stored = {name: file.variables[name] for name in names}
            names = [name for name, each in stored.items() if each.dtype.str[1:] == "f4" and not is_packed(each)]
    return tuple(names)


def _check_disk(ensemble: EnsembleFiles, single: tuple[str, ...], job: AnalysisJob) -> None:
    sizes = [(4 if f.name in single else 8) * math.prod(f.shape) for f in ensemble.fields.values() if f.varies]
    needed, free = ensemble.members * sum(sizes), shutil.disk_usage(job.work).free
    if not job.resuming and needed > free:
        raise InputError(
            f"The tiles need {needed / 1e9:,.1f} GB beside {job.out}, and the output itself more, but "
            f"{free / 1e9:,.1f} GB are free there. Name another {argument('output')}."
        )


def _unpack_source(most: int, task: tuple[Source, Any]) -> None:
    source, target = task
    target.unlink(missing_ok=True)
    convert(source, target, most, to_zarr=False)


def _unpacked(ensemble: EnsembleFiles, tiling: Tiling, job: AnalysisJob) -> EnsembleFiles:
    """The ensemble in copies that have no chunks, so that each chunk is decompressed once and not for every tile."""
    tasks = [(source, job.scratch / f"forecast{index}.nc") for index, source in enumerate(ensemble.sources)]
    list(with_progress(tiling.workers.map(_unpack_source, tiling.block, tasks), "Unpacking", len(tasks), "files"))
    return dataclasses.replace(ensemble, sources=[dataclasses.replace(source, path=copy) for source, copy in tasks])


def _check_field(
    ensemble: EnsembleFiles, name: str, summaries: list[dict[str, Any]], extremes: Extremes | None, limit: float
) -> list[str]:
    """Refuse a member that has failed in a field, by what all its tiles have found. Returns notes."""
    absent = np.sum([summary["absent"] for summary in summaries], 0)
    check_presence(ensemble, name, math.prod(ensemble.fields[name].shape) - absent, limit)
    if extremes is not None:
        check_departures(ensemble, name, extremes, limit)
    partly, worst = sum(summary["partly"] for summary in summaries), member_name(ensemble, int(absent.argmax()))
    note = f"{name!r} stays as it is at {partly:,} points that some members lack, most of all {worst}."
    return [note] if partly else []


def analyse_tiles(
    ensemble: EnsembleFiles,
    filter: TiledFilter,
    observations: LocalObservations,
    tiling: Tiling,
    job: AnalysisJob | None,
    options: Options,
) -> AnalysedFields:
    """Analyse every tile. With a job, the results wait in its folder."""
    readable, single = for_workers(ensemble, tiling.workers), _stored_in_float32(ensemble)
    shared = SharedByTiles(readable, options.parameter, options.seed, options.float32, single)
    if job is not None:
        _check_disk(ensemble, single, job)
        if not in_memory(ensemble) and rereads_chunks(ensemble, tiling.groups):
            readable = _unpacked(readable, tiling, job)
        scheme_digest = traced_scheme_digest(filter.whole.scheme, ensemble.members)
        shared = shared._replace(ensemble=readable, folder=job.tiles, scheme_digest=scheme_digest)
    tiles = [(group.names, tile) for group in tiling.groups for tile in group.tiles]

    def tasks() -> Iterator[TileTask]:
        for names, tile in tiles:
            grid = ensemble.fields[names[0]].grid
            near = observations.around(grid and common_positions(ensemble, grid, tile))
            task = TileTask(names, tile, filter.for_tile(names, tile), near, filter.observed_inflation(names))
            yield task if readable.sources else task._replace(forecast=read_forecast(ensemble, task))

    results, extremes = {}, {}
    for index, result in with_progress(tiling.workers.map(run_tile, shared, tasks()), "Analysis", len(tiles), "tiles"):
        results[index] = result
        for name, found in result.summary["fields"].items():
            if found["extremes"]:
                add_extremes(extremes, ensemble, name, Extremes(*np.array(found["extremes"])))

    values, factors, notes, not_finite = {}, {}, [], []
    for name in (name for group in tiling.groups for name in group.names):
        own = [(tile, results[index]) for index, (names, tile) in enumerate(tiles) if name in names]
        summaries, shape = [result.summary["fields"][name] for _, result in own], ensemble.fields[name].shape
        notes += _check_field(ensemble, name, summaries, extremes.get(name), options.max_departure)
        not_finite += [name for summary in summaries if not summary["finite"]]
        values[name] = TiledArray((ensemble.members, *shape), [(t, each.arrays[f"analysis/{name}"]) for t, each in own])
        if isinstance(filter.whole.inflation, Adaptive):
            factors[name] = TiledArray(shape, [(tile, each.arrays[f"inflation/{name}"]) for tile, each in own])
    if not_finite:
        raise InputError(
            f"The analysis of {not_finite[0]!r} is not finite, so nothing was written. Look for huge values in the "
            "members, and for tiny errors among the observations."
        )
    resumed = sum(result.resumed for result in results.values())
    if resumed and job is not None and job.resuming:
        log.info(f"Resumed: {resumed:,} of the {len(tiles):,} tiles were there from the stopped analysis.")
    return AnalysedFields(values, factors, notes, any(each.summary["ill_conditioned"] for each in results.values()))
