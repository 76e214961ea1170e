"""The work on one tile: read it, analyse it and keep the result. This is all that a worker does."""

import dataclasses
import hashlib
import importlib.metadata
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble
from ..analysis._letkf import LETKF
from ..analysis._localization import Taper
from ..analysis._tile import TileAnalysis, TileObservations, analyse_tile
from ..config._filter import build_constraint, build_inflation, build_taper
from ..geometry._grid import Grid, Tile, point_coordinates, positions
from ..io.model_files._description import EnsembleFiles
from ..io.model_files._reader import EnsembleReader
from ..io.model_files._tiles import StoredArray, read_tile, write_tile
from ._climatologies import Moments
from ._directions import unwrapped, wrapped
from ._failed_members import LARGEST, Extremes

_FIRST_TILE, _seen_kinds = threading.Lock(), set[tuple]()


@dataclasses.dataclass(frozen=True)
class Settings:
    """The filter's settings that hold for every tile. Most are those of `Options`.

    Attributes:
        floor: That of the inflation, or None if it is fixed.
        observed_inflation: The factor on the observations' forecasts at points that have no state.
        single: The fields whose files hold float32, so that nothing more need be kept of them.
    """

    radius: float | None
    vertical_radius: float | None
    taper: str
    max_local: int | None
    inflation: tuple[float, float]
    floor: float | None
    observed_inflation: float
    parameters: tuple[str, ...]
    method: str
    float32: bool
    single: tuple[str, ...]

    def localization(self) -> Taper | None:
        taper = build_taper(self.radius, self.vertical_radius, self.taper)
        if self.max_local is None:
            return taper
        taper = taper or build_taper(1e30, None, self.taper)
        assert taper is not None
        return type(taper)(taper.radius, taper.vertical_radius, max_observations=self.max_local)


class Plan(NamedTuple):
    """What every tile shares. Without a `folder` the results come back in memory."""

    ensemble: EnsembleFiles
    settings: Settings
    folder: Path | None


class Forecast(NamedTuple):
    """A tile's fields by name, with NaN where a member has no value, and where their layers and points lie."""

    values: dict[str, Float[np.ndarray, "members layers points"]]
    levels: dict[str, Float[np.ndarray, "layers #points"]] | None
    points: Float[np.ndarray, "space points"] | None


class Task(NamedTuple):
    """One tile of the fields `names`. It brings its `forecast` only if the worker cannot read that."""

    names: tuple[str, ...]
    tile: Tile
    observed: TileObservations
    factors: dict[str, Float[np.ndarray, "layers points"]]
    climatologies: dict[str, Moments]
    forecast: Forecast | None = None


class Done(NamedTuple):
    """A tile's result.

    Attributes:
        arrays: By "analysis/NAME" and "inflation/NAME", in the shape of the tile. Empty if a member has failed.
        summary: "ill_conditioned", and in "fields" what `_inspect` finds of each and whether it is "finite".
        resumed: Whether it was there from a stopped analysis.
    """

    arrays: dict[str, np.ndarray] | dict[str, StoredArray]
    summary: dict[str, Any]
    resumed: bool = False


def read_forecast(ensemble: EnsembleFiles, settings: Settings, names: tuple[str, ...], tile: Tile) -> Forecast:
    """Read a tile of some fields that lie on the same points."""
    grid, levels = ensemble.fields[names[0]].grid, None
    with EnsembleReader(ensemble) as reader:
        values = {name: unwrapped(ensemble.fields[name], reader.read(name, tile)) for name in names}
        if grid and ensemble.vertical and settings.vertical_radius not in (None, np.inf):
            levels = {name: np.asarray(reader.level_coordinates(name, tile)) for name in names}
    return Forecast(values, levels, None if grid is None else common_positions(ensemble, grid, tile))


def common_positions(ensemble: EnsembleFiles, grid: Grid, tile: Tile) -> Float[np.ndarray, "space points"]:
    """A tile's points, measured from the origin that the observations are."""
    assert ensemble.grid is not None
    return np.asarray(positions(ensemble.grid, point_coordinates(grid, tile)))


def _digest(settings: Settings, task: Task, forecast: Forecast) -> str:
    content = hashlib.sha256(repr((importlib.metadata.version("hoopejax"), settings, task.names, task.tile)).encode())
    content.update(repr(Extremes._fields).encode())  # They are in the summary.
    for leaf in jax.tree.leaves((task.observed, task.factors, [m[:2] for m in task.climatologies.values()], forecast)):
        content.update(np.ascontiguousarray(leaf))  # pyright: ignore[reportArgumentType]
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


def update(
    grid: Grid | None,
    settings: Settings,
    forecast: Forecast,
    observed: TileObservations,
    factors: dict[str, np.ndarray],
    climatologies: dict[str, Moments],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], bool]:
    """The analysis of finite values, the next adaptive factors, and whether the problem was ill-conditioned.

    In float32 the filter sees anomalies, and its increments are added to the forecast as that was read.
    """
    dtype, values = np.float32 if settings.float32 else np.float64, forecast.values
    means = {name: members.mean(0) if settings.float32 else 0.0 for name, members in values.items()}
    given = {n: (x - means[n]).astype(dtype) for n, x in values.items()} if settings.float32 else values
    parts = [[name for name in values if (name in settings.parameters) == wanted] for wanted in (False, True)]
    starts: list[Any] = list(settings.inflation)
    with jax.enable_x64(not settings.float32):
        if settings.floor is None:
            inflation = build_inflation(starts)
        else:
            starts = [
                {name: factors.get(name, np.full(values[name].shape[1:], start)) for name in names} or start
                for names, start in zip(parts, starts, strict=True)
            ]
            inflation = build_inflation(starts, adaptive=True, floor=settings.floor)
        targets = {name: moments.mean - means[name] for name, moments in climatologies.items()}
        climatology = Climatology(targets, {name: m.std for name, m in climatologies.items()}) if targets else None
        taper = None if forecast.points is None else settings.localization()
        letkf = LETKF(taper, inflation, build_constraint(settings.method, climatology))
        state, parameters = ({name: given[name] for name in names} for names in parts)
        fields, metric = Ensemble(state, parameters or None), grid and grid.surface_only
        result = _compile_once(
            (settings.float32, settings.method, *((name, x.shape[:2]) for name, x in given.items())),
            lambda: analyse_tile(
                letkf, fields, metric, forecast.points, forecast.levels, observed, settings.observed_inflation
            ),
        )
    analysis, factors = _by_name(result.ensemble), _by_name(result.factors)
    if settings.float32:
        analysis = {name: values[name] + (members - given[name]) for name, members in analysis.items()}
    return analysis, factors, bool(result.ill_conditioned)


def _compile_once(kind: tuple, analyse: Callable[[], TileAnalysis]) -> TileAnalysis:
    """The first tile of a kind runs alone. Else every thread would compile the same program."""
    with _FIRST_TILE:
        if kind not in _seen_kinds:
            _seen_kinds.add(kind)
            return analyse()
    return analyse()


def _by_name(fields: Any) -> dict[str, np.ndarray]:
    parts = () if fields is None else (fields.state, fields.parameters)
    return {name: np.asarray(values) for part in parts if isinstance(part, dict) for name, values in part.items()}


def run_tile(plan: Plan, task: Task) -> Done:
    """Analyse a tile, unless its result is there already."""
    ensemble, settings, folder = plan
    forecast = task.forecast or read_forecast(ensemble, settings, task.names, task.tile)
    path = folder and folder / f"{_digest(settings, task, forecast)}.tile"
    if path and (earlier := read_tile(path)):
        return Done(*earlier, resumed=True)
    masked, summary = {}, {"fields": {}, "ill_conditioned": False}
    for name, values in forecast.values.items():
        masked[name], summary["fields"][name] = _inspect(values)
        np.copyto(values, 0.0, where=masked[name])  # With no spread, the filter leaves a point alone.
    if any((np.abs(found["extremes"][-2:]) > LARGEST).any() for found in summary["fields"].values()):
        return Done({}, summary)
    climatologies = {}
    for name, moments in task.climatologies.items():
        moments.check(name, masked[name])
        climatologies[name] = Moments(*(np.where(masked[name], 1.0, x) for x in moments[:2]), moments.origin)  # pyright: ignore
    analysis, factors, summary["ill_conditioned"] = update(
        ensemble.grid, settings, forecast, task.observed, task.factors, climatologies
    )
    arrays, extent = {}, [part.stop - part.start for part in task.tile]
    for name in task.names:
        values, shape = analysis.pop(name), (*(len(axis.values) for axis in ensemble.fields[name].layer_axes), *extent)
        summary["fields"][name]["finite"] = bool(np.isfinite(values).all())
        with np.errstate(over="ignore"):
            values = wrapped(ensemble.fields[name], values).astype(
                np.float32 if name in settings.single else np.float64
            )
        np.copyto(values, np.nan, where=masked[name])
        arrays[f"analysis/{name}"] = values.reshape(len(values), *shape)
        if name in factors:
            arrays[f"inflation/{name}"] = factors[name].reshape(shape)
    if path is None:
        return Done(arrays, summary)
    write_tile(path, arrays, summary)
    return Done(*read_tile(path) or (arrays, summary))
