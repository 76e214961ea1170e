"""From files of observations to what the filter takes, with an account of every row."""

import collections
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..._errors import InputError, listing, suggestion
from ..._messages import argument
from ...geometry._interpolation import stencil
from ...io._dates import read_times
from ...io._limits import require_memory
from ...io._table import Headings, heading_key
from ...io._units import conversion, unit
from ...io.ensembles._files import EnsembleFiles
from ...io.observations._read import field_observed, read_requested, rename_kinds
from ...io.observations._table import COORDINATES, Request, where
from ._geometry import Geometry, vertical_kind
from ._options import Options

_LEVEL_HEADINGS = {"pressure": ["pressure", "plev"], "depth": ["depth"], "height": ["height", "altitude"]}
_NEGLIGIBLE_WEIGHT = 1e-4  # What rounding of a coordinate may give to a masked neighbour.


@dataclasses.dataclass(frozen=True)
class Matched:
    """Observations within the grid, in the ensemble's names and units.

    Attributes:
        table: `variable`, the coordinates by role, `value`, `error_std`, and `source` and `row` for messages.
            A value of NaN is counted already. Its row stays so that the next cycle can reuse the compilation.
        predicted: Each member's forecast of them.
        counts: How many rows were "missing", "rejected", "outside" the grid or "skipped".
        notes: What the user should hear.
    """

    table: pd.DataFrame
    predicted: Float[np.ndarray, "members observations"]
    counts: collections.Counter[str]
    notes: list[str]


def _coordinates(ensemble: EnsembleFiles) -> dict[str, Headings]:
    """The ensemble's own names come first. On a plane of unknown axes, "x" might mean either."""
    headings: dict[str, Headings] = {"level": [["level", "lev"]]}
    for role, axis in ensemble.axes.items():
        usual = COORDINATES[role]
        if role == "level":
            usual = [usual[0], _LEVEL_HEADINGS.get(vertical_kind(axis) or "", []), ["z", "vertical"]]
        elif "y" in ensemble.axes and not {"x", "y"} & {heading_key(a.dimension) for a in ensemble.axes.values()}:
            usual = []
        headings[role] = [[axis.dimension, axis.name or axis.dimension], *usual]
    return headings


def _kinds(options: Options) -> dict[str, str | None]:
    return {**options.kind, **dict.fromkeys(options.skip)}


def _in_window(table: pd.DataFrame, options: Options) -> Bool[np.ndarray, " rows"]:
    within = np.ones(len(table), bool)
    for flag, text, outside in (
        ("start", options.start, np.less),
        ("end", options.end, np.greater_equal),
    ):
        if text is None or table.empty:
            continue
        if "time" not in table:
            raise InputError(f"{argument(flag)} needs times, but {table.attrs['path']} has none. Add a column 'time'.")
        times = table["time"].to_numpy()
        typed = argument(flag, text)
        limit = read_times([text], lambda _, why, f=typed: InputError(f"{f} {why}"), options.date_order)
        if limit.dtype.kind != times.dtype.kind:
            raise InputError(
                f"{argument(flag, text)} cannot be compared with the time {times[0]} at {where(table, 0)}. "
                "Give both as dates, or both as numbers."
            )
        within &= ~outside(times, limit[0])
    return within


def _variables(table: pd.DataFrame, ensemble: EnsembleFiles) -> np.ndarray:
    """The field that each row observes."""
    kinds = table["variable"].cat.remove_unused_categories().cat
    codes, names = kinds.codes.to_numpy(), []
    for code, kind in enumerate(kinds.categories):
        if (name := kind and field_observed(kind, ensemble.fields)) is None:
            raise InputError(
                f"{where(table, int(np.argmax(codes == code)))}: unknown variable {kind!r}. The fields of "
                f"{ensemble.path} are {listing(ensemble.fields)}.{suggestion(kind, ensemble.fields)} "
                f"Map it with {argument('kind', f'{kind}=VARIABLE')}, or leave it out with {argument('skip', kind)}."
            )
        names.append(name)
    return np.array(names, object)[codes]


def _conversions(table: pd.DataFrame, column: str, rows: np.ndarray, target: str, name: str) -> np.ndarray:
    """For `rows`, the scale and the offset from their units in `column` to those of the ensemble's `name`."""
    if column not in table:
        return np.array([[1.0], [0.0]])
    codes, found = pd.factorize(table[column].iloc[rows])
    changes = [conversion(units, target) for units in found]
    if None in changes:
        code = changes.index(None)
        mend = "Convert it, or correct its units"
        mend += f" with {argument('level_units')}." if column == "level_units" else "."
        raise InputError(
            f"{where(table, rows[np.argmax(codes == code)])}: units of {found[code]!r} cannot be converted "
            f"to the {target!r} of the ensemble's {name!r}. {mend}"
        )
    return np.array(changes).reshape(-1, 2)[codes].T


def _places(table: pd.DataFrame, ensemble: EnsembleFiles, options: Options, layered: np.ndarray) -> dict:
    """The rows' coordinates in the ensemble's units. Only rows that are `layered` have a level."""
    places, path = {}, table.attrs["path"]
    for role, axis in ensemble.axes.items():
        rows = np.flatnonzero(layered) if role == "level" else np.arange(len(table))
        places[role] = np.full(len(table), np.nan)
        if not len(rows):
            continue
        if role not in table:
            raise InputError(
                f"{where(table, rows[0])}: no {role!r} is given, but {ensemble.path} has the dimension "
                f"{axis.dimension!r}. Add a column {axis.dimension!r}."
            )
        values = table[role].to_numpy()[rows]
        if role == "x" and "x_units" in table and table["x_units"].iloc[0] == "period":
            period = options.period or 1.0  # DART's low-order models have their first point at 0 of 1.
            if np.ptp(axis.values) > period:
                raise InputError(
                    f"{path} gives places as fractions of a ring. Add {argument('period')}, the ring's length."
                )
            values = values * period + (axis.values.min() if period != 1 else 0)
        else:
            values = values * _conversions(table, f"{role}_units", rows, axis.units, axis.dimension)[0]
        places[role][rows] = values
    return places


def _read(path: Path, ensemble: EnsembleFiles, options: Options, matched: Matched) -> pd.DataFrame:
    """One file's rows that have a field and a place. The others are counted in `matched`."""
    request = Request(
        options.encoding,
        options.decimal,
        options.date_order,
        options.missing_value or (),
        _coordinates(ensemble),
        [*ensemble.fields, *_kinds(options)],
        needs_time=options.start is not None or options.end is not None,
    )
    whole = read_requested(path, options.format, request)
    matched.notes.extend(whole.attrs["notes"])
    table = rename_kinds(whole, _kinds(options))
    table = table.loc[_in_window(table, options)]
    matched.counts["skipped"] += len(whole) - len(table)
    if options.level_units:
        if "level" in table and table.attrs["format"] == "miyoshi" and table["level_units"].iloc[:1].eq("Pa").any():
            table = table.assign(level=table["level"] / 100)  # As the file has them.
        table = table.assign(level_units=options.level_units)
    if "time" in table and not request.needs_time and table["time"].min() < table["time"].max():
        matched.notes.append(
            f"{path} spans {table['time'].min()} to {table['time'].max()}. All of it is compared with this "
            f"one ensemble; {argument('start')} and {argument('end')} choose a part."
        )

    variable = _variables(table, ensemble)
    value, error = (table[column].to_numpy(copy=True) for column in ("value", "error_std"))
    layered, level = np.zeros(len(table), bool), ensemble.axes.get("level")
    for name, rows in pd.Series(variable).groupby(variable).indices.items():
        if field := ensemble.fields.get(str(name)):
            scale, offset = _conversions(table, "units", np.asarray(rows), field.units, str(name))
            value[rows], error[rows] = value[rows] * scale + offset, error[rows] * scale
            layered[rows] = level is not None and level.dimension in field.dimensions
    if level is None and "level" in table and (table.groupby(variable)["level"].nunique() > 1).any():
        matched.notes.append(f"The levels in {path} are not used, since {ensemble.path} has none.")
    places = _places(table, ensemble, options, layered)

    needed = {
        "error_std": error,
        **places,
        **({"time": table["time"]} if request.needs_time and len(table) else {}),
    }
    placed = variable != ""
    for column, values in needed.items():
        empty = np.asarray(pd.isna(values)) & (layered if column == "level" else True)
        if (lost := empty & ~np.isnan(value)).any():
            matched.notes.append(
                f"{where(table, int(lost.argmax()))}: no {column}, so it counts as missing ({lost.sum():,} in all)."
            )
        value[empty] = np.nan
        placed &= ~empty | (column not in places)
    matched.counts["missing"] += int(np.isnan(value).sum())
    if "quality" in table:
        poor = (table["quality"].to_numpy() > options.max_quality) & ~np.isnan(value)
        matched.counts["rejected"] += int(poor.sum())
        value[poor] = np.nan
    columns = {
        "variable": variable,
        **places,
        "value": value,
        "error_std": error,
        "row": table["row"].to_numpy(),
    }
    return pd.DataFrame(columns).assign(source=f"{path}, {table.attrs['row_name']}").loc[placed]


def _predict(table: pd.DataFrame, ensemble: EnsembleFiles, geometry: Geometry) -> np.ndarray:
    """The members interpolated to the observations: NaN outside the grid, or beside a masked point."""
    members = sum(source.count for source in ensemble.sources)
    sites = len(table[list(geometry.grid.axes)].drop_duplicates()) if geometry.grid else 0
    require_memory(
        8 * members * (10 * len(table) + 2 * members * sites),  # The filter keeps a matrix for each site.
        f"An analysis of {len(table):,} observations and {members} members",
        f"Thin the observations, or choose some with {argument('skip')}, {argument('start')} and {argument('end')}.",
    )
    predicted = np.full((members, len(table)), np.nan)
    for name, rows in table.groupby("variable").indices.items():
        field, part = ensemble.fields[str(name)], table.iloc[rows]
        flat = field.values.reshape(members, -1)
        if geometry.grid is None or not field.dimensions:
            predicted[:, rows] = flat
            continue
        places = {role: part[role].to_numpy() for role in geometry.grid.axes}
        levels = part["level"].to_numpy() if len(field.dimensions) > len(places) else None
        indices, weights, inside = map(np.asarray, stencil(geometry.grid, places, levels))
        known = ~field.masked().ravel()[indices]
        covered = (weights * known).sum(0)
        corners = zip(indices, weights, known, strict=True)
        summed = sum(np.where(there, flat[:, index], 0) * weight for index, weight, there in corners)
        predicted[:, rows] = summed / np.where(inside & (covered > 1 - _NEGLIGIBLE_WEIGHT), covered, np.nan)
    return predicted


def match_observations(ensemble: EnsembleFiles, geometry: Geometry, options: Options) -> Matched:
    """Read the files of observations, and compare them with the ensemble."""
    if options.level_units and unit(options.level_units) is None:
        raise InputError(f"{argument('level_units', options.level_units)} is not known. Examples: Pa, hPa, m, km.")
    matched = Matched(pd.DataFrame(), np.empty((0, 0)), collections.Counter(), [])
    table = pd.concat([_read(path, ensemble, options, matched) for path in options.observations])
    if np.isnan(table["value"].to_numpy()).sum() > len(table) / 2:  # Such as a gridded product that is mostly gaps.
        table = table.loc[table["value"].notna()]
    if "level" in table:
        table = table.assign(level=geometry.vertical(table["level"].to_numpy()))
    predicted = _predict(table, ensemble, geometry)
    inside = ~np.isnan(predicted).any(0)
    if (outside := table.loc[~inside & table["value"].notna()]).size:
        matched.counts["outside"] = len(outside)
        source, row = outside.iloc[0][["source", "row"]]
        matched.notes.append(f"The first observation outside the grid or at masked points is {source} {row}.")
    return dataclasses.replace(matched, table=table.loc[inside], predicted=predicted[:, inside])
