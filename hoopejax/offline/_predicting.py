"""Each member's forecast of the observations, from one pass over the parts of the files that they need."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from .._messages import argument
from ..geometry._interpolation import axis_stencil, stencil
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._levels import is_air_pressure
from ..io.model_files._meanings import QUANTITIES
from ..io.model_files._reader import VALUES_AT_ONCE, EnsembleReader, points_on
from ..screening._fates import first_row, is_used, leave_out
from ._directions import nearest_turn, unwrapped
from ._model_quantities import (
    CONVERSIONS,
    NEEDED,
    companion,
    convert_form,
    fixed_pressures,
    in_sea,
    pressure_column,
    sea_pressure,
)
from ._velocities import partner

# What rounding of a place may give to a masked neighbour: along axes, and within cells, whose edges are less exact.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_IN_CELL = 1e-4, 1e-2
_ROUNDING = 1e-6
_COLDEST_AIR = 180.0  # K


class _Between(NamedTuple):
    """The two layers around each observation, their weights, and whether it lies within the layers."""

    layers: Int[np.ndarray, "sides rows"]
    weights: Float[np.ndarray, "sides rows"]
    inside: Bool[np.ndarray, " rows"]

    def of(self, column: Float[np.ndarray, "levels #rows"]) -> Float[np.ndarray, " rows"]:
        """A coordinate, interpolated to the observations."""
        values = np.take_along_axis(np.broadcast_to(column, (len(column), len(self.inside))), self.layers, 0)
        return np.where(self.weights > 0, values * self.weights, 0).sum(0)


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
        corners = nearest_turn(corners, around, field.circle[1])
    covered = (shares * known).sum((0, 1))
    summed = (np.where(known, corners, 0) * shares).sum((0, 1))
    needs_zero = field.zero_is_land and (shares * (corners == 0)).sum((0, 1)) > negligible
    return summed / np.where(covered > (1 - negligible) * shares.sum((0, 1)), covered, np.nan), np.asarray(needs_zero)


def _horizontal(field: Field, places: Mapping[str, np.ndarray], points: np.ndarray) -> _Between:
    """The points around each place. A row that names one of the `points` takes that alone."""
    if field.grid is None or (points >= 0).all():
        return _Between(points.clip(0)[None], np.ones((1, len(points))), np.ones(len(points), bool))
    indices, weights, inside = map(np.asarray, stencil(field.grid, dict(places)))
    named, first = points >= 0, np.arange(len(indices))[:, None] == 0
    return _Between(np.where(named, points, indices), np.where(named, first, weights), inside | named)


def _pressure(field: Field, own: Mapping[str, np.ndarray], between: _Between) -> Float[np.ndarray, " rows"]:
    """The pressure at the observations in Pa, from one member's computed coordinates, or NaN if it is not known."""
    kind = pressure_column(field)
    if kind == "depth":
        return sea_pressure(between.of(own[kind]))
    if kind is None and (fixed := fixed_pressures(field)) is None:
        return np.full(len(between.inside), np.nan)
    column = own[kind] if kind else fixed[:, None]  # pyright: ignore
    return between.of(column) if in_sea(field) else np.exp(between.of(np.log(column)))


def _predict_part(
    reader: EnsembleReader,
    field: Field,
    by: str,
    operator: str,
    places: Mapping[str, np.ndarray],
    at: np.ndarray,
    named: np.ndarray,
) -> tuple[Float[np.ndarray, "members rows"], Bool[np.ndarray, " rows"], Float[np.ndarray, " #rows"]]:
    """The forecasts of some observations of a field, whether they lie in its grid, and their vertical measure."""
    ensemble, levels, count = reader.ensemble, field.levels, len(at)
    whole = _Between(np.zeros((1, count), int), np.ones((1, count)), np.ones(count, bool))
    indices, weights, inside = _horizontal(field, places, named)
    vertical, columns = ensemble.vertical, levels.columns if levels else {}
    measured = vertical.kind if vertical and vertical.kind in columns else None
    other = companion(ensemble, field) if operator in CONVERSIONS else None
    if by not in ("", "own", "number", *columns) or (operator and field.form in NEEDED and other is None):
        lacking = by if by not in ("", "own", "number", *columns) else NEEDED[field.form]
        raise InputError(f"{ensemble.path} lacks the {lacking} that observations of {field.name!r} need. Add it.")
    kinds = (by, measured, pressure_column(field) if operator in CONVERSIONS else None)
    wanted = {kind: columns[kind] for kind in kinds if kind is not None and kind in columns}
    points = {
        kind: (indices, weights) if column.places is field.places else points_on(column.places, places)
        for kind, column in wanted.items()
    }
    between = _along_axis(ensemble, field, by, at) if by in ("own", "number") else whole
    predicted, measure = np.empty((ensemble.members, count)), np.zeros(count)
    on_land = np.ones(count, bool)
    for member, values in enumerate(predicted):
        own = {kind: reader.column(column, field.layers, member, points[kind]) for kind, column in wanted.items()}
        if by in own:
            ground = reader.ground(columns[by], member, points[by])
            level = at if ground is None else np.where(np.isnan(at), ground, at)
            logarithmic = by == "pressure" and ensemble.reading.vertical_scale != "linear"
            between = _in_columns(own[by], level, (ground, 0.0 if by == "depth" else None), logarithmic=logarithmic)
        inside = inside & between.inside
        values[:], needs_zero = _interpolate(reader, field, member, indices, weights, between)
        on_land &= needs_zero
        if by in own:
            values[np.isnan(own[by]).all(0)] = np.nan
        if operator in CONVERSIONS:
            given = other and (other, _interpolate(reader, other, member, indices, weights, between)[0])
            values[:] = convert_form(field, operator, values, _pressure(field, own, between), given)
        if vertical and measured:
            measure += between.of(vertical.scaled(own[measured])) / ensemble.members
    if levels and levels.measure is not None:
        measure = between.of(levels.measure[:, None])
    elif vertical and not measured:
        measure = reader.surface(places)
    predicted[:, on_land] = np.nan
    return unwrapped(field, predicted), inside, measure


def mean_at(ensemble: EnsembleFiles, field: Field, places: Mapping[str, np.ndarray]) -> Float[np.ndarray, " places"]:
    """The members' mean of a field without levels at some places. One beyond the edge takes the edge's value."""
    assert field.places is not None
    indices, weights = points_on(field.places, places)
    members = range(ensemble.members if field.varies else 1)
    with EnsembleReader(ensemble) as reader:
        corners = sum(reader.at_points(field, member, indices, np.zeros(1, int)) for member in members)
    return np.where(weights > 0, corners * weights, 0).sum(0) / len(members)


def _refuse_other_scales(table: pd.DataFrame, rows: np.ndarray, field: Field, forecast: np.ndarray) -> None:
    """Refuse observations whose size shows that they are not in the form or the units that the files claim."""
    known = ~np.isnan(forecast)
    if not (field.offset or QUANTITIES.get(field.form) == "salinity") or not known.any():
        return
    values, forecast = table["value"].to_numpy()[rows[known]], forecast[known]
    first = first_row(table, rows[known])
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


def predict_observations(
    ensemble: EnsembleFiles, table: pd.DataFrame
) -> tuple[pd.DataFrame, Float[np.ndarray, "members rows"]]:
    """Interpolate every member to the observations that are still used. Each member's own levels place them.

    Args:
        ensemble: The ensemble that the observations were placed in, or one on the same grid.
        table: Any rows of the table that `place_observations` gives.

    Returns:
        A copy of the table, with the fates "outside" and "masked". If the ensemble has levels, it has the column
        `vertical` in the measure of vertical distance. Then the forecasts, which are NaN unless a row is used.
    """
    predicted, vertical = np.full((ensemble.members, len(table)), np.nan), np.full(len(table), np.nan)
    inside = np.ones(len(table), bool)
    coordinates = {name: table[name].to_numpy() for name in (ensemble.grid.coordinate_names if ensemble.grid else ())}
    at, turn, chosen = table["placed_at"].to_numpy(), table["turn"].to_numpy(), np.flatnonzero(is_used(table))
    named, observed = table["point"].to_numpy(), table["value"].to_numpy()
    groups = table.iloc[chosen].groupby(["variable", "placed_by", "operator"], observed=True).indices
    with EnsembleReader(ensemble) as reader, np.errstate(all="ignore"):
        for (name, by, operator), found in groups.items():  # pyright: ignore[reportGeneralTypeIssues]
            field, rows = ensemble.fields[name], chosen[found]
            step = VALUES_AT_ONCE // (8 * (field.layers if field.levels and field.levels.columns else 4))
            if len(rows) > step and field.grid:  # Observations that are near in the file are read together.
                first_corners = stencil(field.grid, {key: x[rows] for key, x in coordinates.items()}).indices
                rows = rows[np.argsort(np.asarray(first_corners)[0], kind="stable")]
            for part in np.array_split(rows, -(-len(rows) // step)):
                where = {key: values[part] for key, values in coordinates.items()}, at[part], named[part]
                values, inside[part], vertical[part] = _predict_part(reader, field, by, operator, *where)
                if operator in ("x", "y"):
                    twin = partner(ensemble, field)
                    if twin is None:
                        raise InputError(f"{ensemble.path} lacks the other component of {name!r}. Add it.")
                    other, also_inside, _ = _predict_part(reader, twin, by, "", *where)
                    values = np.cos(turn[part]) * values + np.sin(turn[part]) * (other if operator == "y" else -other)
                    inside[part] &= also_inside
                if field.circle:
                    mean = values.mean(0)
                    values += nearest_turn(mean, observed[part], field.circle[1]) - mean
                predicted[:, part] = values
            _refuse_other_scales(table, rows, field, predicted[0, rows])
    table = table.assign(**{"vertical": vertical} if ensemble.vertical else {})
    leave_out(table, ~inside, "outside")
    leave_out(table, np.isnan(predicted).any(0), "masked")
    predicted[:, ~is_used(table)] = np.nan
    return table, predicted
