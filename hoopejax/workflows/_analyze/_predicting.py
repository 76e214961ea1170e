"""Each member's forecast of the observations, from one pass over the parts of the files that they need."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from ..._messages import argument
from ...geometry._interpolation import axis_stencil, stencil
from ...io._limits import require_memory
from ...io.ensembles._description import EnsembleFiles, Field
from ...io.ensembles._levels import is_air_pressure
from ...io.ensembles._reader import VALUES_AT_ONCE, EnsembleReader, points_on
from ._fates import origin
from ._model_quantities import grid_component, potential_offset, to_temperature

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
    reach = (spacing := np.abs(ends - next_to_ends)) / 2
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
) -> Float[np.ndarray, " rows"]:
    """One member's field at the observations, or NaN where that needs a masked point."""
    corners = reader.at_points(field, member, indices[None], between.layers[:, None])
    negligible = _NEGLIGIBLE_IN_CELL if field.grid and field.grid.places else _NEGLIGIBLE_WEIGHT
    shares, known = between.weights[:, None] * weights, ~np.isnan(corners)
    if field.levels and field.levels.in_sea:  # The last wet layer reaches halfway down.
        dry = ((weights * known).sum(1) <= 1 - negligible) & (between.weights < 0.5)
        shares = np.where(dry[:, None], 0, shares)
    covered = (shares * known).sum((0, 1))
    summed = (np.where(known, corners, 0) * shares).sum((0, 1))
    return summed / np.where(covered > (1 - negligible) * shares.sum((0, 1)), covered, np.nan)


def _predict_part(
    reader: EnsembleReader, field: Field, by: str, operator: str, places: Mapping[str, np.ndarray], at: np.ndarray
) -> tuple[Float[np.ndarray, "members rows"], Bool[np.ndarray, " rows"], Float[np.ndarray, " #rows"]]:
    """The forecasts of some observations of a field, whether they lie in its grid, and their vertical measure."""
    ensemble, levels, count = reader.ensemble, field.levels, len(at)
    whole = _Between(np.zeros((1, count), int), np.ones((1, count)), np.ones(count, bool))
    indices, weights, inside = map(np.asarray, stencil(field.grid, dict(places))) if field.grid else whole
    vertical, columns = ensemble.vertical, levels.columns if levels else {}
    measured = vertical.kind if vertical and vertical.kind in columns else None
    kinds = (by, measured, "pressure" if operator == "temperature" else None)
    wanted = {kind: columns[kind] for kind in kinds if kind is not None and kind in columns}
    points = {
        kind: (indices, weights) if column.places is field.places else points_on(column.places, places)
        for kind, column in wanted.items()
    }
    between = _along_axis(ensemble, field, by, at) if by in ("own", "number") else whole
    predicted, measure = np.empty((ensemble.members, count)), np.zeros(count)
    for member, values in enumerate(predicted):
        own = {kind: reader.column(column, field.layers, member, points[kind]) for kind, column in wanted.items()}
        if by in own:
            ground = reader.ground(columns[by], member, points[by])
            level = at if ground is None else np.where(np.isnan(at), ground, at)
            logarithmic = by == "pressure" and ensemble.reading.vertical_scale != "linear"
            between = _in_columns(own[by], level, (ground, 0.0 if by == "depth" else None), logarithmic=logarithmic)
        inside = inside & between.inside
        values[:] = _interpolate(reader, field, member, indices, weights, between)
        if by in own:
            values[np.isnan(own[by]).all(0)] = np.nan
        if operator in ("potential", "temperature"):
            values += potential_offset(ensemble, field) or 0.0
        if operator == "temperature":
            values[:] = to_temperature(values, np.exp(between.of(np.log(own["pressure"]))))
        if vertical and measured:
            measure += between.of(vertical.scaled(own[measured])) / ensemble.members
    if levels and levels.measure is not None:
        measure = between.of(levels.measure[:, None])
    elif vertical and not measured:
        measure = reader.surface(places)
    return predicted, inside, measure


def _refuse_absolute_temperatures(table: pd.DataFrame, predicted: Float[np.ndarray, "members rows"]) -> None:
    """Refuse temperatures in K that would be compared with WRF's `T` as it is stored."""
    rows = ((table["variable"] == "T") & (table["operator"] == "")).to_numpy() & ~np.isnan(predicted[0])
    values = table["value"].to_numpy()[rows]
    if len(values) and np.median(values) > _COLDEST_AIR and np.median(values - predicted[0, rows]) > _COLDEST_AIR / 2:
        raise InputError(
            f"{origin(table, rows)}: WRF's 'T' is the potential temperature less 300 K, which {values[0]:g} is not. "
            "Call the observations air_temperature or potential_temperature, and add "
            f"{argument('kind', '*_temperature=T')}."
        )


def predict_observations(
    ensemble: EnsembleFiles, table: pd.DataFrame
) -> tuple[pd.DataFrame, Float[np.ndarray, "members rows"], list[str]]:
    """Interpolate every member to the observations that are still used. Each member's own levels place them.

    Args:
        ensemble: The ensemble that the observations were placed in, or one on the same grid.
        table: Any rows of the table that `place_observations` gives.

    Returns:
        The table, with the fates "outside" and "masked", and where the ensemble has levels the column `vertical`
        in the measure of vertical distance; the forecasts, which are NaN unless a row is used; and notes.
    """
    require_memory(
        8 * ensemble.members * len(table),
        f"An analysis of {len(table):,} observations and {ensemble.members} members",
        "Thin the observations, or choose fewer.",
    )
    predicted, vertical = np.full((ensemble.members, len(table)), np.nan), np.full(len(table), np.nan)
    used, inside = (table["fate"] == "used").to_numpy(), np.ones(len(table), bool)
    coordinates = {name: table[name].to_numpy() for name in (ensemble.grid.coordinate_names if ensemble.grid else ())}
    at, turn, chosen = table["placed_at"].to_numpy(), table["turn"].to_numpy(), np.flatnonzero(used)
    groups = table.iloc[chosen].groupby(["variable", "placed_by", "operator"], observed=True).indices
    with EnsembleReader(ensemble) as reader, np.errstate(all="ignore"):
        for (name, by, operator), found in groups.items():  # pyright: ignore[reportGeneralTypeIssues]
            field, rows = ensemble.fields[name], chosen[found]
            step = VALUES_AT_ONCE // (8 * (field.layers if field.levels and field.levels.columns else 4))
            if len(rows) > step and field.grid:  # Observations that are near in the file are read together.
                first_corners = stencil(field.grid, {key: x[rows] for key, x in coordinates.items()}).indices
                rows = rows[np.argsort(np.asarray(first_corners)[0], kind="stable")]
            for part in np.array_split(rows, -(-len(rows) // step)):
                where = {key: values[part] for key, values in coordinates.items()}, at[part]
                values, inside[part], vertical[part] = _predict_part(reader, field, by, operator, *where)
                if operator in ("x", "y"):
                    _, partner = grid_component(ensemble, field) or (None, "")
                    other, also_inside, _ = _predict_part(reader, ensemble.fields[partner or ""], by, "", *where)
                    values = np.cos(turn[part]) * values + np.sin(turn[part]) * (other if operator == "y" else -other)
                    inside[part] &= also_inside
                predicted[:, part] = values
    fate = table["fate"].mask(used & np.isnan(predicted).any(0), "masked").mask(~inside, "outside")
    predicted[:, (fate != "used").to_numpy()] = np.nan
    if ensemble.model == "WRF":
        _refuse_absolute_temperatures(table, predicted)
    return table.assign(fate=fate, **({"vertical": vertical} if ensemble.vertical else {})), predicted, []
