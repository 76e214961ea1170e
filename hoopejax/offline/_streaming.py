"""The analysis of an ensemble, one tile after another."""

import collections
import dataclasses
import math
import shutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._messages import argument, log
from ..analysis._localization import Taper
from ..analysis._tile import TileObservations
from ..geometry._grid import Tile, positions
from ..io._limits import require_memory
from ..io._netcdf import is_packed
from ..io.model_files._description import EnsembleFiles, Source
from ..io.model_files._tiles import TiledArray
from ._climatologies import Moments
from ._failed_members import Extremes, check_departures, check_presence, check_size, member_name
from ._forecasts import for_workers, in_memory
from ._job import AnalysisJob
from ._options import Options
from ._progress import progress
from ._screening import Screened
from ._tile import Plan, Settings, Task, common_positions, read_forecast, run_tile
from ._tiling import BYTES_PER_VALUE, Group, Halos, default_memory, plan_tiles, rereads_chunks, room_for_tiles
from ._workers import Cluster, Threads, Workers
from .files._conversion import convert
from .files._inflation import Factors


class Analysed(NamedTuple):
    """The analysis and the next adaptive factors by field, notes, and whether digits were lost."""

    values: dict[str, TiledArray]
    factors: dict[str, TiledArray]
    notes: list[str]
    ill_conditioned: bool


class LocalObservations:
    """The observations that can reach some points, in the form that the filter takes."""

    def __init__(self, ensemble: EnsembleFiles, screened: Screened, radius: float | None) -> None:
        self._screened, table, grid = screened, screened.table, ensemble.grid
        self._columns = {name: table[name].to_numpy() for name in table}
        self._places, self._halos = np.zeros((1, len(table)), float), None
        if grid is not None:
            self._places = np.asarray(positions(grid, {name: self._columns[name] for name in grid.coordinate_names}))
            if radius is not None and math.isfinite(radius):
                self._halos = Halos(grid, self._places, Taper.support * radius)

    def around(self, points: np.ndarray | None) -> TileObservations:
        """Without `points`, all of them."""
        near = slice(None) if points is None or self._halos is None else self._halos.around(points)
        anomalies = self._screened.predicted.take(self._screened.columns[near], 1)
        mean, error, vertical = anomalies.mean(0), self._columns["error_std"][near], self._columns.get("vertical")
        anomalies -= mean
        with np.errstate(over="ignore"):
            anomalies /= error
            innovation = (self._columns["value"][near] - mean) / error
        return TileObservations(
            anomalies, innovation, self._places[:, near], None if vertical is None else vertical[near]
        )


def choose_settings(ensemble: EnsembleFiles, options: Options, factors: Factors) -> Settings:
    """The settings of every tile."""
    names = [name for name, field in ensemble.fields.items() if field.varies]
    state = [factors.means.get(name, options.inflation[0]) for name in names if name not in options.parameter]
    for source in ensemble.sources:
        with source.open() as file:
            stored = {name: file.variables[name] for name in names}
            names = [name for name, v in stored.items() if v.dtype.str[1:] == "f4" and not is_packed(v)]
    return Settings(
        options.radius,
        options.vertical_radius,
        options.taper,
        options.max_local,
        options.inflation,
        options.inflation_floor if options.adaptive else None,
        float(np.mean(state or options.inflation[0])) if factors.means else options.inflation[0],
        options.parameter,
        options.method,
        options.float32,
        tuple(names),
    )


class Layout(NamedTuple):
    """The tiles, who works on them, and how many values any other step may hold at a time."""

    groups: list[Group]
    workers: Workers
    block: int


def lay_out(
    ensemble: EnsembleFiles, held: float, options: Options, workers: Workers, job: AnalysisJob | None
) -> Layout:
    """Tiles that fit the budget, less the bytes `held` for observations. On a cluster it is that of each thread."""
    threads = workers.count if isinstance(workers, Threads) else 1
    memory = options.memory or default_memory(threads)
    room, needed = room_for_tiles(memory, 0 if isinstance(workers, Cluster) else held)
    groups = plan_tiles(ensemble, room / threads)
    if job is not None:  # A stopped analysis keeps its tiles, as long as one at a time fits.
        earlier = plan_tiles(ensemble, job.remember("room", room / threads))
        groups = earlier if max(group.values for group in earlier) * BYTES_PER_VALUE <= room else groups
    largest = max(group.values for group in groups) * BYTES_PER_VALUE
    require_memory(largest, f"One column of {ensemble.path}", f"Analyse fewer fields with {argument('variable')}.")
    if isinstance(workers, Threads):
        workers = Threads(int(np.clip(room // largest, 1, threads)))
    if options.memory and needed > 1.1 * memory and sum(len(group.tiles) for group in groups) > 1:
        log.info(f"With Python, its libraries and the observations, this needs about {needed / 1e9:.1f} GB.")
    return Layout(groups, workers, int(np.clip(room / threads / BYTES_PER_VALUE, 2**12, 2**22)))


def _check_disk(ensemble: EnsembleFiles, settings: Settings, job: AnalysisJob) -> None:
    sizes = [(4 if f.name in settings.single else 8) * math.prod(f.shape) for f in ensemble.fields.values() if f.varies]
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


def _unpacked(ensemble: EnsembleFiles, layout: Layout, job: AnalysisJob) -> EnsembleFiles:
    """The ensemble in copies that have no chunks, so that each chunk is decompressed once and not for every tile."""
    tasks = [(source, job.scratch / f"forecast{index}.nc") for index, source in enumerate(ensemble.sources)]
    with progress("Unpacking", len(tasks), "files") as advance:
        for _ in layout.workers.map(_unpack_source, layout.block, tasks):
            advance()
    return dataclasses.replace(ensemble, sources=[dataclasses.replace(source, path=copy) for source, copy in tasks])


def analyse_tiles(
    ensemble: EnsembleFiles,
    settings: Settings,
    observations: LocalObservations,
    factors: Factors,
    climatologies: dict[str, Moments],
    layout: Layout,
    job: AnalysisJob | None,
    max_departure: float,
) -> Analysed:
    """Analyse every tile. With a job, the results wait in its folder."""
    read = for_workers(ensemble, layout.workers)
    if job is not None:
        _check_disk(ensemble, settings, job)
        if not in_memory(ensemble) and rereads_chunks(ensemble, layout.groups):
            read = _unpacked(read, layout, job)
    tiles: list[tuple[tuple[str, ...], Tile]] = [(group.names, tile) for group in layout.groups for tile in group.tiles]

    def tasks() -> Iterator[Task]:
        for names, tile in tiles:
            fields = [ensemble.fields[name] for name in names]
            yield Task(
                names,
                tile,
                observations.around(fields[0].grid and common_positions(ensemble, fields[0].grid, tile)),
                {field.name: stored for field in fields if (stored := factors.read(field, tile)) is not None},
                {f.name: climatologies[f.name].in_tile(f, tile) for f in fields if f.name in climatologies},
                None if read.sources else read_forecast(ensemble, settings, names, tile),
            )

    shapes = {name: ensemble.fields[name].shape for group in layout.groups for name in group.names}
    values = {name: TiledArray((ensemble.members, *shape)) for name, shape in shapes.items()}
    next_factors = {name: TiledArray(shape) for name, shape in shapes.items() if settings.floor is not None}
    absent, extremes = {name: np.zeros(ensemble.members, int) for name in shapes}, dict[str, Extremes]()
    partly, not_finite, resumed, ill_conditioned = collections.Counter[str](), [], 0, False
    with progress("Analysis", len(tiles), "tiles") as advance:
        for index, done in layout.workers.map(run_tile, Plan(read, settings, job and job.tiles), tasks()):
            for name, found in done.summary["fields"].items():
                if found["extremes"]:
                    check_size(ensemble, name, part := Extremes(*np.array(found["extremes"])))
                    extremes[name] = part.joined(extremes.get(name, part))
            for name, found in done.summary["fields"].items():
                absent[name] += found["absent"]
                partly[name] += found["partly"]
                not_finite += [] if found["finite"] else [name]
                values[name].pieces.append((tiles[index][1], done.arrays[f"analysis/{name}"]))
                if name in next_factors:
                    next_factors[name].pieces.append((tiles[index][1], done.arrays[f"inflation/{name}"]))
            resumed, ill_conditioned = resumed + done.resumed, ill_conditioned or done.summary["ill_conditioned"]
            advance()
    for tiled in values.values():  # The first is then a full tile, whichever finished first.
        tiled.pieces.sort(key=lambda piece: [part.start for part in piece[0]])
    notes = []
    for name, shape in shapes.items():
        check_presence(ensemble, name, math.prod(shape) - absent[name], max_departure)
        if name in extremes:
            check_departures(ensemble, name, extremes[name], max_departure)
        if partly[name]:
            worst = member_name(ensemble, int(absent[name].argmax()))
            notes.append(
                f"{name!r} stays as it is at {partly[name]:,} points that some members lack, most of all {worst}."
            )
    if not_finite:
        raise InputError(
            f"The analysis of {not_finite[0]!r} is not finite, so nothing was written. Look for huge values in the "
            "members, and for tiny errors among the observations."
        )
    if resumed and job is not None and job.resuming:
        log.info(f"Resumed: {resumed:,} of the {len(tiles):,} tiles were there from the stopped analysis.")
    return Analysed(values, next_factors, notes, ill_conditioned)
