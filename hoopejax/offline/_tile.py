"""The analysis of an ensemble, one tile after another. A worker reads a tile, analyses it and keeps the result."""

import dataclasses
import importlib.metadata
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import copy_with, digest
from .._errors import InputError, log
from ..analysis._ensemble import Ensemble
from ..analysis._filter import Filter
from ..analysis._tile import TileObservations, analyse_tile
from ..geometry._grid import Tile, point_coordinates, positions
from ..io._netcdf import is_packed
from ..io.model_files._description import EnsembleFiles, Source, member_name
from ..io.model_files._reader import EnsembleReader
from ..io.model_files._tiles import StoredArray, TiledArray, read_tile, write_tile
from ._failed_members import LARGEST, Extremes, add_extremes, check_departures, check_presence
from ._filter import TiledFilter, settings_digest, traced_scheme_digest
from ._job import AnalysisJob
from ._model_quantities import unwrapped, wrapped
from ._options import Options
from ._predicting import for_workers, in_memory
from ._tiling import LocalObservations, Tiling
from ._workers import with_progress
from ._writing import NewValues
from .files._conversion import convert


class TileForecast(NamedTuple):
    """A tile's fields by name, with NaN where a member has no value, and where their layers and points lie."""

    values: dict[str, Float[np.ndarray, "members layers points"]]
    levels: dict[str, Float[np.ndarray, "layers #points"]] | None
    points: Float[np.ndarray, "space points"] | None


class TileTask(NamedTuple):
    """One tile of the fields `names`, with its own filter and observations.

    Attributes:
        observed_inflation: Each field's, from `TiledFilter.observed_inflation`.
        forecast: Only if the worker cannot read it.
    """

    names: tuple[str, ...]
    tile: Tile
    filter: Filter
    observed: TileObservations
    observed_inflation: dict[str, float]
    forecast: TileForecast | None = None


class SharedByTiles(NamedTuple):
    """What is the same for every tile.

    Attributes:
        single: The fields whose files hold float32, so that nothing more need be kept of them.
        folder: Where results are kept. Without one they come back in memory.
        scheme_digest: From `traced_scheme_digest`.
    """

    ensemble: EnsembleFiles
    parameters: tuple[str, ...]
    seed: int | None
    float32: bool
    single: tuple[str, ...] = ()
    folder: Path | None = None
    scheme_digest: str = ""


class TileResult(NamedTuple):
    """What a tile gives.

    Attributes:
        arrays: By "analysis/NAME" and "inflation/NAME", in the shape of the tile. Empty if a member has failed.
        summary: "ill_conditioned", and in "fields" what `_inspect` finds of each and whether it is "finite".
        resumed: Whether it was there from a stopped analysis.
    """

    arrays: dict[str, np.ndarray] | dict[str, StoredArray]
    summary: dict[str, Any]
    resumed: bool = False


def read_forecast(ensemble: EnsembleFiles, task: TileTask) -> TileForecast:
    """Read a tile's fields, and their levels if its filter localizes along those."""
    grid, taper, levels = ensemble.fields[task.names[0]].grid, task.filter.localization, None
    with EnsembleReader(ensemble) as reader:
        values = {name: unwrapped(ensemble.fields[name], reader.read(name, task.tile)) for name in task.names}
        if grid and ensemble.vertical and taper is not None and taper.vertical_radius is not None:
            levels = {name: np.asarray(reader.level_coordinates(name, task.tile)) for name in task.names}
            for name, rule in task.filter.updates.items():
                if rule.level is not None and name in levels and not ensemble.fields[name].layer_axes:
                    levels[name] = np.asarray(ensemble.vertical.levels.measure)[rule.level].reshape(1, 1)
    return TileForecast(values, levels, _positions(ensemble, task.names[0], task.tile))


def _positions(ensemble: EnsembleFiles, name: str, tile: Tile) -> Float[np.ndarray, "space points"] | None:
    """A field's points in a tile, measured from the same origin as the observations."""
    grid = ensemble.fields[name].grid
    return grid and ensemble.grid and np.asarray(positions(ensemble.grid, point_coordinates(grid, tile)))


def _digest(shared: SharedByTiles, task: TileTask, forecast: TileForecast) -> str:
    """A fingerprint of all that a tile's result depends on. The `Extremes` are part of that result."""
    settings = shared._replace(ensemble=None, folder=None), task.names, task.tile, task.observed_inflation
    program = importlib.metadata.version("hoopejax"), Extremes._fields
    return digest(program, settings, settings_digest(task.filter), *jax.tree.leaves((task.observed, forecast)))[:32]


def _inspect(values: Float[np.ndarray, "members layers points"]) -> tuple[np.ndarray, dict[str, Any]]:
    """The points that some member lacks, an account of those, and the `Extremes` of the others if there are any."""
    absent = np.isnan(values)
    masked = np.asarray(absent.any(0))
    whole = values[:, ~masked] if masked.any() else values.reshape(len(values), -1)
    return masked, {
        "absent": absent.sum((1, 2)).tolist() if masked.any() else [0] * len(values),
        "partly": int((masked & ~absent.all(0)).sum()),
        "extremes": np.array(Extremes.of(whole)).tolist() if whole.size else [],
    }


def _for_arithmetic(filter: Filter, masked: dict[str, np.ndarray], offsets: dict[str, Any]) -> Filter:
    """The filter with a climatology that is finite at masked points, and less the `offsets` as the fields are."""
    if filter.climatology is None:
        return filter
    means, stds = dict(filter.climatology.mean), dict(filter.climatology.std)
    for name in means:
        means[name] = np.where(masked[name], 0.0, means[name] - offsets[name])
        stds[name] = np.where(masked[name], 1.0, stds[name])
        if not (np.isfinite(means[name]) & np.isfinite(stds[name]) & (stds[name] > 0)).all():
            raise InputError(
                f"Give the climatology of {name!r} a finite mean and a standard deviation above zero, wherever the "
                "members have values."
            )
    climatology = copy_with(filter.climatology, mean=means, std=stds)
    return copy_with(filter, constraint=copy_with(filter.constraint, climatology=climatology))


def _value_numbers(shared: SharedByTiles, name: str, tile: Tile) -> Int[np.ndarray, "layers points"]:
    """The numbers that `with_noise` gives to a parameter's values in a tile."""
    field, names = shared.ensemble.fields[name], sorted(set(shared.parameters))
    within = np.ix_(range(field.layers), *(range(part.start, part.stop) for part in tile))
    flat = np.ravel_multi_index(within, (field.layers, *field.shape[len(field.layer_axes) :]))
    return (flat * len(names) + names.index(name)).reshape(field.layers, -1).astype(np.int32)


def update_tile(
    shared: SharedByTiles, task: TileTask, forecast: TileForecast, masked: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], bool]:
    """The analysis of finite values, the next adaptive factors, and whether the problem was ill-conditioned.

    In float32 the filter sees anomalies, and its increments are added to the forecast as that was read.
    """
    given, offsets = forecast.values, dict.fromkeys(forecast.values, 0.0)
    if shared.float32:
        offsets = {name: members.mean(0) for name, members in given.items()}
        given = {name: (members - offsets[name]).astype(np.float32) for name, members in given.items()}
    filter, grid = _for_arithmetic(task.filter, masked, offsets), shared.ensemble.grid
    state = {name: members for name, members in given.items() if name not in shared.parameters}
    fields = Ensemble(state, {name: members for name, members in given.items() if name not in state} or None)
    numbers = {name: _value_numbers(shared, name, task.tile) for name in given if name not in state}
    places = grid and grid.surface_only, forecast.points, forecast.levels
    with jax.enable_x64(not shared.float32):
        key = None if shared.seed is None else jax.random.key(shared.seed)
        result = analyse_tile(filter, fields, *places, task.observed, task.observed_inflation, key, numbers)
    analysis = _by_name(result.ensemble)
    if shared.float32:
        analysis = {name: forecast.values[name] + (members - given[name]) for name, members in analysis.items()}
    return analysis, _by_name(result.factors), result.ill_conditioned


def _by_name(fields: Ensemble | None) -> dict[str, np.ndarray]:
    return {} if fields is None else {**fields.state, **(fields.parameters or {})}


def run_tile(shared: SharedByTiles, task: TileTask) -> TileResult:
    """Analyse a tile, unless its result is there already."""
    forecast = task.forecast or read_forecast(shared.ensemble, task)
    path = shared.folder and shared.folder / f"{_digest(shared, task, forecast)}.tile"
    if path and (earlier := read_tile(path)):
        return TileResult(*earlier, resumed=True)
    masked, summary = {}, {"fields": {}, "ill_conditioned": False}
    for name, values in forecast.values.items():
        masked[name], summary["fields"][name] = _inspect(values)
        np.copyto(values, 0.0, where=masked[name])  # With no spread, the filter leaves a point alone.
    if any((np.abs(found["extremes"][-2:]) > LARGEST).any() for found in summary["fields"].values()):
        return TileResult({}, summary)
    analysis, factors, summary["ill_conditioned"] = update_tile(shared, task, forecast, masked)
    arrays, extent = {}, [part.stop - part.start for part in task.tile]
    for name in task.names:
        field, values = shared.ensemble.fields[name], analysis.pop(name)
        shape = (*field.shape[: len(field.layer_axes)], *extent)
        summary["fields"][name]["finite"] = bool(np.isfinite(values).all())
        with np.errstate(over="ignore"):
            values = wrapped(field, values).astype(np.float32 if name in shared.single else np.float64)
        np.copyto(values, np.nan, where=masked[name])
        arrays[f"analysis/{name}"] = values.reshape(len(values), *shape)
        if name in factors:
            arrays[f"inflation/{name}"] = factors[name].reshape(shape)
    if path is None:
        return TileResult(arrays, summary)
    write_tile(path, arrays, summary)
    return TileResult(*read_tile(path) or (arrays, summary))


class AnalysedFields(NamedTuple):
    """The analysis and the next adaptive factors by field, notes, and whether digits were lost."""

    values: dict[str, NewValues]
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


def _unpack_source(most: int, task: tuple[Source, Path]) -> None:
    task[1].unlink(missing_ok=True)  # A worker that was lost may have begun it.
    convert(*task, most, to_zarr=False)


def _unpacked(ensemble: EnsembleFiles, tiling: Tiling, job: AnalysisJob) -> EnsembleFiles:
    """The ensemble in copies that have no chunks, so that each chunk is decompressed once and not for every tile."""
    tasks = [(source, job.scratch / f"forecast{index}.nc") for index, source in enumerate(ensemble.sources)]
    list(with_progress(tiling.workers.map(_unpack_source, tiling.block, tasks), "Unpacking", len(tasks), "files"))
    return dataclasses.replace(ensemble, sources=[dataclasses.replace(source, path=copy) for source, copy in tasks])


def analyse_tiles(
    ensemble: EnsembleFiles,
    filter: TiledFilter,
    observations: LocalObservations,
    tiling: Tiling,
    job: AnalysisJob | None,
    options: Options,
) -> AnalysedFields:
    """Analyse every tile. With a job, the results wait in its folder."""
    readable, tiles = for_workers(ensemble, tiling.workers), tiling.tiles
    if job is not None and tiling.rereads_chunks and not in_memory(ensemble):
        readable = _unpacked(readable, tiling, job)
    shared = SharedByTiles(readable, options.parameter, options.seed, options.float32, _stored_in_float32(ensemble))
    if job is not None:
        scheme_digest = traced_scheme_digest(filter.whole.scheme, ensemble.members)
        shared = shared._replace(folder=job.tiles, scheme_digest=scheme_digest)

    def task(names: tuple[str, ...], tile: Tile) -> TileTask:
        near = observations.around(_positions(ensemble, names[0], tile))
        inflation = {name: filter.observed_inflation(name) for name in names}
        task = TileTask(names, tile, filter.for_tile(names, tile), near, inflation)
        return task if readable.sources else task._replace(forecast=read_forecast(ensemble, task))

    results, extremes = {}, {}
    running = tiling.workers.map(run_tile, shared, itertools.starmap(task, tiles))
    for index, result in with_progress(running, "Analysis", len(tiles), "tiles"):
        results[index] = result
        for name, found in result.summary["fields"].items():
            if found["extremes"]:
                add_extremes(extremes, ensemble, name, Extremes(*np.array(found["extremes"])))
    resumed = sum(result.resumed for result in results.values())
    if resumed and job is not None and job.resuming:
        log.info(f"Resumed: {resumed:,} of the {len(tiles):,} tiles were there from the stopped analysis.")
    return _join(ensemble, [(tiles[index][1], results[index]) for index in sorted(results)], extremes, options)


def _join(
    ensemble: EnsembleFiles, results: list[tuple[Tile, TileResult]], extremes: dict[str, Extremes], options: Options
) -> AnalysedFields:
    """The fields that the tiles make up. A member that has failed is refused, by what all the tiles have found."""
    values, factors, notes, not_finite = {}, {}, [], []
    for name in dict.fromkeys(name for _, result in results for name in result.summary["fields"]):
        own = [(tile, result) for tile, result in results if name in result.summary["fields"]]
        summaries, shape = [result.summary["fields"][name] for _, result in own], ensemble.fields[name].shape
        absent = np.sum([summary["absent"] for summary in summaries], 0)
        check_presence(ensemble, name, math.prod(shape) - absent, options.max_departure)
        if name in extremes:
            check_departures(ensemble, name, extremes[name], options.max_departure)
        if partly := sum(summary["partly"] for summary in summaries):
            worst = member_name(ensemble.sources, int(absent.argmax()))
            notes.append(f"{name!r} stays as it is at {partly:,} points that some members lack, most of all {worst}.")
        not_finite += [name for summary in summaries if not summary["finite"]]
        members = TiledArray((ensemble.members, *shape), [(t, each.arrays[f"analysis/{name}"]) for t, each in own])
        values[name] = NewValues(members, ensemble.fields[name].dimensions, options.bounds.get(name))
        if f"inflation/{name}" in own[0][1].arrays:
            factors[name] = TiledArray(shape, [(tile, each.arrays[f"inflation/{name}"]) for tile, each in own])
    if not_finite:
        raise InputError(
            f"The analysis of {not_finite[0]!r} is not finite, so nothing was written. Look for huge values in the "
            "members, and for tiny errors among the observations."
        )
    return AnalysedFields(values, factors, notes, any(result.summary["ill_conditioned"] for _, result in results))
