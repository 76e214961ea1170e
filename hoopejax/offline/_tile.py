"""The work on one tile: read it, analyse it and keep the result. This is all that a worker does."""

import hashlib
import importlib.metadata
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import copy_with
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..analysis._filter import Filter
from ..analysis._tile import TileAnalysis, TileObservations, analyse_tile
from ..geometry._grid import Grid, Tile, point_coordinates, positions
from ..io.model_files._description import EnsembleFiles
from ..io.model_files._reader import EnsembleReader
from ..io.model_files._tiles import StoredArray, read_tile, write_tile
from ._failed_members import LARGEST, Extremes
from ._filter import settings_digest
from ._model_quantities import unwrapped, wrapped

_FIRST_TILE, _seen_kinds = threading.Lock(), set[tuple]()


class TileForecast(NamedTuple):
    """A tile's fields by name, with NaN where a member has no value, and where their layers and points lie."""

    values: dict[str, Float[np.ndarray, "members layers points"]]
    levels: dict[str, Float[np.ndarray, "layers #points"]] | None
    points: Float[np.ndarray, "space points"] | None


class TileTask(NamedTuple):
    """One tile of the fields `names`, with its own filter and observations.

    Attributes:
        observed_inflation: The factor on the observations' forecasts where no single point's applies.
        forecast: Only if the worker cannot read it.
    """

    names: tuple[str, ...]
    tile: Tile
    filter: Filter
    observed: TileObservations
    observed_inflation: float
    forecast: TileForecast | None = None


class SharedByTiles(NamedTuple):
    """What is the same for every tile.

    Attributes:
        float32: Whether the filter computes in single precision.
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
    return TileForecast(values, levels, None if grid is None else common_positions(ensemble, grid, task.tile))


def common_positions(ensemble: EnsembleFiles, grid: Grid, tile: Tile) -> Float[np.ndarray, "space points"]:
    """A tile's points, measured from the same origin as the observations."""
    assert ensemble.grid is not None
    return np.asarray(positions(ensemble.grid, point_coordinates(grid, tile)))


def _digest(shared: SharedByTiles, task: TileTask, forecast: TileForecast) -> str:
    """A fingerprint of all that a tile's result depends on. The `Extremes` are part of that result."""
    settings = shared._replace(ensemble=None, folder=None), task.names, task.tile, task.observed_inflation
    text = repr((importlib.metadata.version("hoopejax"), Extremes._fields, settings, settings_digest(task.filter)))
    content = hashlib.sha256(text.encode())
    for leaf in jax.tree.leaves((task.observed, forecast)):
        content.update(np.ascontiguousarray(leaf).data)
    return content.hexdigest()[:32]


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

    def analyse() -> TileAnalysis:
        key = None if shared.seed is None else jax.random.key(shared.seed)
        places = grid and grid.surface_only, forecast.points, forecast.levels
        return analyse_tile(
            filter, fields, *places, task.observed, task.observed_inflation, key=key, value_numbers=numbers
        )

    kind = (jax.tree.structure(filter), shared.float32, *(members.shape[:2] for members in given.values()))
    with jax.enable_x64(not shared.float32):
        result = _compile_once(kind, analyse)
    analysis = _by_name(result.ensemble)
    if shared.float32:
        analysis = {name: forecast.values[name] + (members - given[name]) for name, members in analysis.items()}
    return analysis, _by_name(result.factors), bool(result.ill_conditioned)


def _compile_once(kind: tuple, analyse: Callable[[], TileAnalysis]) -> TileAnalysis:
    """The first tile of a kind runs alone. Else every thread would compile the same program."""
    with _FIRST_TILE:
        if kind not in _seen_kinds:
            _seen_kinds.add(kind)
            return analyse()
    return analyse()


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
