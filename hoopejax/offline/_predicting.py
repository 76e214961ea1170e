"""Each member's forecast of the observations, made in parts that the workers share."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import InputError, argument
from ..geometry._interpolation import axis_stencil, stencil
from ..io._limits import require_memory
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._levels import is_air_pressure
from ..io.model_files._meanings import QUANTITIES
from ..io.model_files._reader import VALUES_AT_ONCE, EnsembleReader, points_on
from ..screening._fates import first_row, is_used, leave_out, rows_by_text
from . import _model_quantities as quantities
from ._failed_members import Extremes, add_extremes, check_departures
from ._window import ForecastWindow
from ._workers import Cluster, Threads, Workers, with_progress

_FORECASTS_PER_BAND, _VALUES_PER_BAND, _FEWEST_ROWS = 2**21, 2**28, 1000
# What rounding of a place may give to a masked neighbour: along axes, and within cells, whose edges are less exact.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_IN_CELL = 1e-4, 1e-2
_ROUNDING = 1e-6
_COLDEST_AIR = 180.0  # K

_Predicted = tuple[Float[np.ndarray, "members rows"], Bool[np.ndarray, " rows"], Float[np.ndarray, " #rows"]]
"""The forecasts of some observations, whether they lie in the grid, and their measure of vertical distance."""


class _Between(NamedTuple):
    """The two layers around each observation, their weights, and whether it lies within the layers."""

    layers: Int[np.ndarray, "sides rows"]
    weights: Float[np.ndarray, "sides rows"]
    inside: Bool[np.ndarray, " rows"]

    def of(self, column: Float[np.ndarray, "levels #rows"]) -> Float[np.ndarray, " rows"]:
        """A coordinate, interpolated to the observations."""
        values = np.take_along_axis(np.broadcast_to(column, (len(column), len(self.inside))), self.layers, 0)
        return np.where(self.weights > 0, values * self.weights, 0).sum(0)


def places_of(ensemble: EnsembleFiles, table: pd.DataFrame, rows: Any = slice(None)) -> dict[str, np.ndarray]:
    """The horizontal coordinates of some rows."""
    return {name: table[name].to_numpy()[rows] for name in (ensemble.grid.coordinate_names if ensemble.grid else ())}


def _within_end_layers(at: np.ndarray, ends: np.ndarray, next_to_ends: np.ndarray, *floors: object) -> np.ndarray:
    """Whether a level is no further out than the end layers reach: to a floor nearby, or else half a layer."""
    spacing = np.abs(ends - next_to_ends)
    reach = spacing / 2
    for floor in floors:
        if floor is not None:
            beyond = np.array([[-1.0], [1.0]]) * (np.asarray(floor) - ends)
            nearer = np.abs(beyond) <= np.abs(beyond[::-1])
            reach = np.where(nearer & (beyond > -spacing / 2) & (beyond <= 1.001 * spacing), beyond.clip(0), reach)
    reach = reach + _ROUNDING * np.abs(ends).max(0)
    return (at >= ends[0] - reach[0]) & (at <= ends[1] + reach[1])


def _along_axis(ensemble: EnsembleFiles, field: Field, by: str, at: np.ndarray) -> _Between:
    """Placing by a coordinate that is the same at every point."""
    levels, vertical = field.levels, ensemble.vertical
    if levels is None or vertical is None or by == "number":
        return _Between(*map(np.asarray, axis_stencil(levels.numbers if levels else field.layer_axes[0].values, at)))
    values, air = levels.axis.values, is_air_pressure(levels.kind, levels.axis.units)
    if levels is vertical.levels and levels.measure is not None:
        found = axis_stencil(levels.measure, vertical.scaled(at))
    elif air and values.min() > 0 and ensemble.reading.vertical_scale != "linear":
        found = axis_stencil(np.log(values), np.log(at.clip(np.finfo(float).tiny)))
    else:
        found = axis_stencil(values, at)
    layers, weights, inside = map(np.asarray, found)
    if levels.ends is not None:
        inside = inside | ((at >= levels.ends[0]) & (at <= levels.ends[1]))
    elif (levels.kind and not air) or (levels.columns and not levels.axis.counts and not air):
        rising = np.sort(values)[:, None]
        inside = inside | _within_end_layers(at, rising[[0, -1]], rising[[1, -2]], 0.0)
    return _Between(layers, weights, inside)


def _in_columns(
    column: Float[np.ndarray, "levels rows"], at: np.ndarray, floors: tuple[object, ...], *, logarithmic: bool
) -> _Between:
    """Placing by a coordinate that rises or falls through each column, and may be missing at its ends."""
    order, rows = np.arange(len(column)), np.arange(len(at))
    if np.nansum(np.diff(column, axis=0)) < 0:
        column, order = column[::-1], order[::-1]
    known = ~np.isnan(column)
    first, last = known.argmax(0), len(column) - 1 - known[::-1].argmax(0)
    below = np.maximum(np.minimum(first + (column <= at).sum(0) - 1, last - 1), first)
    sides = np.stack([below, np.minimum(below + 1, last)])
    low, high, level = (np.log(x) if logarithmic else x for x in (*column[sides, rows], at))
    share = np.nan_to_num((level - low) / (high - low)).clip(0, 1)
    next_to_ends = column[[np.minimum(first + 1, last), np.maximum(last - 1, first)], rows]
    inside = _within_end_layers(at, column[[first, last], rows], next_to_ends, *floors)
    return _Between(order[sides], np.stack([1 - share, share]), inside | ~known.any(0))


def _interpolate(
    reader: EnsembleReader, field: Field, member: int, indices: np.ndarray, weights: np.ndarray, between: _Between
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """One member's field at the observations, or NaN where that needs a masked point, and whether it needs a zero."""
    corners = reader.at_points(field, member, indices[None], between.layers[:, None])
    negligible = _NEGLIGIBLE_IN_CELL if field.grid and field.grid.places else _NEGLIGIBLE_WEIGHT
    shares, known = between.weights[:, None] * weights, ~np.isnan(corners)
    if field.levels and field.levels.in_sea:  # The last wet layer reaches halfway down.
        dry = ((weights * known).sum(1) <= 1 - negligible) & (between.weights < 0.5)
        shares = np.where(dry[:, None], 0, shares)
    if field.circle:
        heaviest = np.nan_to_num(shares * known).reshape(-1, corners.shape[-1]).argmax(0)
        around = corners.reshape(-1, corners.shape[-1])[heaviest, np.arange(len(heaviest))]
        corners = quantities.nearest_turn(corners, around, field.circle[1])
    covered = (shares * known).sum((0, 1))
    summed = (np.where(known, corners, 0) * shares).sum((0, 1))
    needs_zero = field.zero_is_land and (shares * (corners == 0)).sum((0, 1)) > negligible
    return summed / np.where(covered > (1 - negligible) * shares.sum((0, 1)), covered, np.nan), np.asarray(needs_zero)


def _horizontal(field: Field, places: dict[str, np.ndarray], points: np.ndarray) -> _Between:
    """The points around each place. A row that names one of the `points` takes that alone."""
    if field.grid is None or (points >= 0).all():
        return _Between(points.clip(0)[None], np.ones((1, len(points))), np.ones(len(points), bool))
    indices, weights, inside = map(np.asarray, stencil(field.grid, places))
    named, first = points >= 0, np.arange(len(indices))[:, None] == 0
    return _Between(np.where(named, points, indices), np.where(named, first, weights), inside | named)


def _pressure(field: Field, own: dict[str, np.ndarray], between: _Between) -> Float[np.ndarray, " rows"]:
    """The pressure at the observations in Pa, from one member's computed coordinates, or NaN if it is not known."""
    kind = quantities.pressure_column(field)
    if kind == "depth":
        return quantities.sea_pressure(between.of(own[kind]))
    column = own[kind] if kind else quantities.fixed_pressures(field)
    if column is None:
        return np.full(len(between.inside), np.nan)
    return between.of(column) if quantities.in_sea(field) else np.exp(between.of(np.log(column)))


def _predict_field(reader: EnsembleReader, field: Field, part: pd.DataFrame, by: str, form: str) -> _Predicted:
    """A field at the rows of a part, converted to a `form` unless that is "". Each member's own levels place them."""
    ensemble, levels, vertical = reader.ensemble, field.levels, reader.ensemble.vertical
    at, places = part["placed_at"].to_numpy(), places_of(ensemble, part)
    indices, weights, inside = _horizontal(field, places, part["point"].to_numpy())
    kinds = [by, vertical and vertical.kind, form and quantities.pressure_column(field)]
    columns = {kind: column for kind, column in levels.columns.items() if kind in kinds} if levels else {}
    points = {
        kind: (indices, weights) if column.places is field.places else points_on(column.places, places)
        for kind, column in columns.items()
    }
    only_layer = _Between(np.zeros((1, len(at)), int), np.ones((1, len(at))), inside)
    between = _along_axis(ensemble, field, by, at) if by in ("own", "number") else only_layer
    predicted, measure, on_land = np.empty((ensemble.members, len(at))), np.zeros(len(at)), np.ones(len(at), bool)
    for member, values in enumerate(predicted):
        own = {kind: reader.column(column, field.layers, member, points[kind]) for kind, column in columns.items()}
        if by in own:
            ground = reader.ground(columns[by], member, points[by])
            level = at if ground is None else np.where(np.isnan(at), ground, at)
            logarithmic = by == "pressure" and ensemble.reading.vertical_scale != "linear"
            between = _in_columns(own[by], level, (ground, 0.0 if by == "depth" else None), logarithmic=logarithmic)
        values[:], needs_zero = _interpolate(reader, field, member, indices, weights, between)
        inside, on_land = inside & between.inside, on_land & needs_zero
        if by in own:
            values[np.isnan(own[by]).all(0)] = np.nan
        if form:
            other = quantities.companion(ensemble, field)
            given = other and (other, _interpolate(reader, other, member, indices, weights, between)[0])
            values[:] = quantities.convert_form(field, form, values, _pressure(field, own, between), given)
        if vertical and vertical.kind in own:
            measure += between.of(vertical.scaled(own[vertical.kind])) / ensemble.members
    if levels and levels.measure is not None:
        measure = between.of(levels.measure[:, None])
    elif vertical and vertical.kind not in columns:
        measure = reader.surface(places)
    predicted[:, on_land] = np.nan
    return quantities.unwrapped(field, predicted), inside, measure


def _refuse_other_scales(part: pd.DataFrame, field: Field, forecast: np.ndarray) -> None:
    """Refuse observations whose size shows that they are not in the form or the units that the files claim."""
    known = ~np.isnan(forecast)
    if not (field.offset or QUANTITIES.get(field.form) == "salinity") or not known.any():
        return
    values, forecast, first = part["value"].to_numpy()[known], forecast[known], first_row(part, known)
    if field.offset and np.median(values) > _COLDEST_AIR and np.median(values - forecast) > _COLDEST_AIR / 2:
        raise InputError(
            f"{first}: WRF's {field.name!r} is the potential temperature less 300 K, which {values[0]:g} is not. "
            "Call the observations air_temperature or potential_temperature, and add "
            f"{argument('kind', f'*_temperature={field.name}')}."
        )
    ratio = np.median(values) / np.median(forecast)
    if not field.offset and (500 < ratio < 2000 or 500 < 1 / ratio < 2000):
        raise InputError(
            f"{first}: of the salinities {values[0]:.4g} and the ensemble's {forecast[0]:.4g}, one seems to be in "
            f"kg/kg and the other in psu. Give the observations' units, and {argument('units', f'{field.name}=UNITS')}."
        )


def _predict_part(reader: EnsembleReader, field: Field, part: pd.DataFrame, by: str, operator: str) -> _Predicted:
    """The forecasts of rows of one field that agree in `placed_by` and `operator`."""
    ensemble, is_turned = reader.ensemble, operator in ("x", "y")
    twin = quantities.partner(ensemble, field) if is_turned else None
    found = {  # Forecasts of other times may hold less than the ensemble.
        by: by in ("", "own", "number", *(field.levels.columns if field.levels else ())),
        "other component": twin or not is_turned,
    }
    if operator and field.form in quantities.NEEDED:
        found[quantities.NEEDED[field.form]] = quantities.companion(ensemble, field)
    if lacking := [what for what, present in found.items() if not present]:
        raise InputError(f"{ensemble.path} lacks the {lacking[0]} that observations of {field.name!r} need. Add it.")
    values, inside, measure = _predict_field(reader, field, part, by, "" if is_turned else operator)
    if twin:
        other, also_inside, _ = _predict_field(reader, twin, part, by, "")
        turn, inside = part["turn"].to_numpy(), inside & also_inside
        values = np.cos(turn) * values + np.sin(turn) * (other if operator == "y" else -other)
    if field.circle:
        mean = values.mean(0)
        values += quantities.nearest_turn(mean, part["value"].to_numpy(), field.circle[1]) - mean
    _refuse_other_scales(part, field, values[0])
    return values, inside, measure


def _predict_band(ensemble: EnsembleFiles, band: pd.DataFrame) -> list[tuple[np.ndarray, _Predicted]]:
    """A worker's task, which opens the files once. Returns each part's rows within the band, and their forecasts."""
    found, groups = [], rows_by_text(band, is_used(band), "variable", "placed_by", "operator")
    with EnsembleReader(ensemble) as reader, np.errstate(all="ignore"):
        for (name, by, operator), rows in groups:
            field = ensemble.fields[name]
            most = VALUES_AT_ONCE // (8 * (field.layers if field.levels and field.levels.columns else 4))
            if len(rows) > most and field.grid:  # Observations that are near in the file are read together.
                corners = stencil(field.grid, places_of(ensemble, band, rows)).indices
                rows = rows[np.argsort(np.asarray(corners)[0], kind="stable")]
            for part in np.array_split(rows, math.ceil(len(rows) / most)):
                found.append((part, _predict_part(reader, field, band.iloc[part], by, operator)))
    return found


def in_memory(ensemble: EnsembleFiles) -> bool:
    """Whether some of the ensemble is a dataset, which only this process can read."""
    return any(source and source.dataset is not None for source in (*ensemble.sources, ensemble.grid_file))


def for_workers(ensemble: EnsembleFiles, workers: Workers) -> EnsembleFiles:
    """The ensemble with paths that hold in any working directory."""
    if not isinstance(workers, Cluster):
        return ensemble
    if in_memory(ensemble):
        return dataclasses.replace(ensemble, sources=[], grid_file=None, reading=type(ensemble.reading)())
    sources = [dataclasses.replace(source, path=source.path.absolute()) for source in ensemble.sources]
    return dataclasses.replace(ensemble, sources=sources)


def _predict_in_bands(
    ensemble: EnsembleFiles, table: pd.DataFrame, rows: np.ndarray, workers: Workers, title: str
) -> Iterator[tuple[np.ndarray, _Predicted]]:
    """Share some rows among the workers, in bands that depend on the sizes alone, and yield the parts' forecasts."""
    values = ensemble.members * sum(math.prod(field.shape) for field in ensemble.fields.values())
    by_files = min(values / _VALUES_PER_BAND, len(rows) / _FEWEST_ROWS)
    count = math.ceil(max(len(rows) * ensemble.members / _FORECASTS_PER_BAND, by_files))
    if count > 1 and ensemble.grid:
        rows = rows[np.argsort(table[ensemble.grid.coordinate_names[0]].to_numpy()[rows], kind="stable")]
    bands = [np.sort(band) for band in np.array_split(rows, count)] if count else []
    readers = Threads(1) if in_memory(ensemble) else workers
    results = readers.map(_predict_band, for_workers(ensemble, readers), (table.iloc[band] for band in bands))
    for number, parts in with_progress(results, title, count, "parts"):
        yield from ((bands[number][part], found) for part, found in parts)


def forecast_observations(
    window: ForecastWindow, table: pd.DataFrame, workers: Workers, title: str, max_departure: float = math.inf
) -> Float[np.ndarray, "members rows"]:
    """Every member at the used rows of the table of `place_observations`, and at their `slot` in the window.

    The other rows get NaN. The table gets the fates "outside" and "masked", and if the ensemble has levels, the
    column `vertical` in the measure of vertical distance.
    """
    members = window.ensembles[0].members
    require_memory(
        8 * members * len(table) + table.memory_usage().sum(),
        f"An analysis of {len(table):,} observations and {members} members",
        f"Choose fewer with {argument('skip')}, {argument('start')} and {argument('end')}.",
    )
    predicted, vertical = np.zeros((members, len(table))), np.zeros(len(table))
    for index, ensemble in enumerate(window.ensembles):
        weights, outside = 1 - np.abs(table["slot"].to_numpy() - index), np.zeros(len(table), bool)
        results = _predict_in_bands(ensemble, table, np.flatnonzero(is_used(table) & (weights > 0)), workers, title)
        extremes: dict[str, Extremes] = {}
        for rows, (values, inside, measure) in results:
            usable, weight = inside & ~np.isnan(values).any(0), weights[rows]
            if usable.any():
                add_extremes(extremes, ensemble, table["variable"].iloc[rows[0]], Extremes.of(values[:, usable]))
            for total, own in zip(predicted, values, strict=True):
                total[rows] += weight * own
            vertical[rows] += weight * measure
            outside[rows] = ~inside
        leave_out(table, outside, "outside")
        leave_out(table, np.isnan(predicted).any(0), "masked")
        for name, found in extremes.items():
            error = np.nanmedian(table.loc[table["variable"] == name, "error_std"])
            check_departures(ensemble, name, found, max_departure, floor=float(error))
    predicted[:, ~is_used(table)] = np.nan
    if window.ensembles[0].vertical:
        table["vertical"] = np.where(is_used(table), vertical, np.nan)
    return predicted


def mean_and_spread(predicted: Float[np.ndarray, "members rows"]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over the members, with no second array of their size."""
    mean = predicted.mean(0)
    with np.errstate(over="ignore", invalid="ignore"):
        return mean, np.sqrt(sum((member - mean) ** 2 for member in predicted) / (len(predicted) - 1))
