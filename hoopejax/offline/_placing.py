"""From files of observations to one table in the ensemble's names and units, with a fate for every row."""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError, argument, listing, log, suggestion
from ..geometry._grid import point_coordinates
from ..geometry._interpolation import stencil_or_nearest
from ..io._netcdf import LOCK, text_attribute
from ..io._table import heading_key
from ..io._units import conversion, unit
from ..io.model_files._description import Axis, EnsembleFiles, Field
from ..io.model_files._layout import unit_factor
from ..io.observations._netcdf import read_names
from ..io.observations._read import field_observed, rename_kinds
from ..io.observations._table import DETAILS, repeated_name
from ..screening import _fates as fates
from ..screening._fates import first_row, is_used, leave_out, rows_by_text
from ._dry_run import describe_files
from ._level_choice import choose_level
from ._model_quantities import CONVERSIONS, choose_form, choose_turn
from ._observation_files import point_columns, read_tables, with_level_units
from ._options import Options
from ._predicting import places_of
from ._terrain import ground_at
from ._window import in_window

_LEVEL_COORDINATES = ("own", "number", "pressure", "height", "depth")
_OPERATORS = ("x", "y", *CONVERSIONS)
_SAME_LEVEL = 0.05  # Of a level. Two reports of one station may differ in their pressure.
_AT_POINT = 0.9  # Of the weights of an interpolation.
_UNNAMED, _UNKNOWN = -1, -2
_STATION = [heading_key(heading) for heading in DETAILS["station"][0]]


def _positions(names: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Where each cell is among some distinct names, or -1. If they are numbers, 77.0 is 77."""
    numbers = pd.Index(pd.to_numeric(names, errors="coerce"))
    if numbers.notna().all() and numbers.is_unique:
        return numbers.get_indexer(pd.Index(pd.to_numeric(cells, errors="coerce")))
    return pd.Index(names).get_indexer(pd.Index(cells))


def _named_points(ensemble: EnsembleFiles, field: Field, table: pd.DataFrame) -> np.ndarray:
    """The index of the point that each row names, `_UNKNOWN` if the grid has no such point, or `_UNNAMED`."""
    points = np.full(len(table), _UNNAMED)
    for term, dimension in ensemble.identifiers.items():
        source = ensemble.grid_file if term.external else ensemble.sources[0]
        column = f"point {term.name}" if f"point {term.name}" in table else "station"
        if source is None or dimension not in field.dimensions or column not in table:
            continue
        with LOCK, source.open() as file:
            variable = file.variables[term.name]
            is_station = heading_key(term.name) in _STATION or text_attribute(variable, "cf_role").endswith("_id")
            if column == "station" and not is_station:
                continue
            names = read_names(variable)
        if names.ndim == 1 and pd.Index(names).is_unique:
            cells = table[column].to_numpy(object, na_value="")
            found = _positions(names, cells)
            if column != "station":  # A station that the model does not know may be of another network.
                found = np.where(found < 0, _UNKNOWN, found)
            points = np.where((points == _UNNAMED) & (cells != ""), found, points)
    return points


def _nearest_channel(ensemble: EnsembleFiles, field: Field, table: pd.DataFrame, rows: np.ndarray) -> np.ndarray | int:
    """The point of a river network, or the cell of a grid of discharges, at some rows' places. Else `_UNNAMED`."""
    names = [term.name for term, dimension in ensemble.identifiers.items() if dimension in field.dimensions]
    alike = [other for other in ensemble.fields.values() if other.places is field.places] if names else [field]
    if field.grid is None or not len(rows) or not any(x.units and conversion(x.units, "m3 s-1") for x in alike):
        return _UNNAMED
    on_line = len(field.grid.coordinate_names) == 1
    if on_line and not field.dimensions[-1].casefold().endswith("id"):
        return _UNNAMED  # The points lie along one river.
    indices, weights, inside = map(np.asarray, stencil_or_nearest(field.grid, places_of(ensemble, table, rows)))
    between = inside & (weights.max(0) < (1 - 1e-12 if on_line else _AT_POINT))
    if len(field.grid.shape) == 1 and between.any():
        named = f"Name its own in a column {names[0]!r}, or give" if names else "Give"
        raise InputError(
            f"{first_row(table, rows[between])}: it lies between the points of {field.name!r}, which may be "
            f"different rivers. {named} it the place of its own."
        )
    return np.where(inside, indices[weights.argmax(0), np.arange(len(rows))], _UNNAMED)


class _Placement:
    """One file's rows on their way to the ensemble's names and units. Each step changes `table` in place."""

    def __init__(self, table: pd.DataFrame, ensemble: EnsembleFiles, options: Options) -> None:
        self.ensemble, self.options, self.notes = ensemble, options, list(table.attrs["notes"])
        self.path, self.format = table.attrs["path"], table.attrs["format"]
        self.table = fates.with_fates(table).assign(
            kind=table["variable"],
            source=repeated_name(f"{self.path}, {table.attrs['row_name']}", len(table)),
            point=_UNNAMED,
            placed_by=repeated_name("", len(table), _LEVEL_COORDINATES),
            placed_at=np.nan,
            operator=repeated_name("", len(table), _OPERATORS),
            turn=0.0,
        )

    def _leave_out_empty(self, rows: np.ndarray, column: str) -> None:
        lost = leave_out(self.table, rows, "missing")
        if len(lost):
            first = first_row(self.table, lost)
            self.notes.append(f"{first}: no {column}, so it counts as missing ({len(lost):,} in all).")

    def _name_variables(self) -> None:
        """Give each row the field that it observes, or "". Rows that the user leaves out get their fate."""
        table, fields, kinds = self.table, self.ensemble.fields, self.table["kind"].cat
        kept = rename_kinds(table.drop_duplicates("kind"), self.options.kind | dict.fromkeys(self.options.skip))
        leave_out(table, ~table["kind"].isin(kept["kind"]) | ~in_window(table, self.options), "skipped")
        names = dict.fromkeys(kinds.categories, "")
        for kind, name in zip(kept["kind"], kept["variable"], strict=True):
            names[kind] = field_observed(name, fields) or ""
            if name and not names[kind] and (rows := is_used(table) & (table["kind"] == kind).to_numpy()).any():
                raise InputError(
                    f"{first_row(table, rows)}: unknown variable {name!r}. "
                    f"The fields of {self.ensemble.path} are {listing(fields)}.{suggestion(name, fields)} Map it with "
                    f"{argument('kind', f'{name}=VARIABLE')}, or leave it out with {argument('skip', name)}."
                )
        table["variable"] = pd.Categorical(list(names.values()), ["", *fields])[kinds.codes.to_numpy()]

    def _check_times(self) -> None:
        times = self.table.loc[is_used(self.table), "time"].dropna()
        if self.options.start or self.options.end:
            self._leave_out_empty(self.table["time"].isna().to_numpy(), "time")
        elif not self.options.forecast and len(times) and times.min() < times.max():
            self.notes.append(
                f"{self.path} spans {times.min()} to {times.max()}. All of it is compared with this one ensemble; "
                f"{argument('start')} and {argument('end')} choose a part."
            )

    def _convert_coordinate(self, name: str, axis: Axis) -> None:
        """Bring a horizontal coordinate to the ensemble's units."""
        table = self.table
        fractions = is_used(table) & (table[f"{name}_units"] == "period").to_numpy()
        if fractions.any():
            period = self.options.period or 1.0  # DART's low-order models have their first point at 0 of 1.
            if np.ptp(axis.values) > period:
                raise InputError(
                    f"{self.path} gives places as fractions of a ring. Add {argument('period')}, the ring's length."
                )
            table.loc[fractions, name] = table[name] * period + (axis.values.min() if period != 1 else 0)
        refusal = f"the ensemble's {axis.dimension!r}. Convert it, or correct its units."
        fates.convert_units(table, is_used(table) & ~fractions, name, axis.units, lambda _: refusal)

    def _find_points(self, field: Field, rows: np.ndarray) -> np.ndarray:
        """Tie the rows that belong to one point, as a gauge does to its reach. Returns those that have a place."""
        table = self.table
        if field.grid and self.ensemble.identifiers:
            points = _named_points(self.ensemble, field, table.iloc[rows])
            table.loc[rows, "point"] = points
            leave_out(table, rows[points == _UNKNOWN], "outside")
            for name, values in point_coordinates(field.grid).items():
                table.loc[rows[points >= 0], name] = np.asarray(values)[points[points >= 0]]
        for name, values in places_of(self.ensemble, table, rows).items():
            self._leave_out_empty(rows[np.isnan(values)], name)
        rows = rows[is_used(table)[rows]]
        free = rows[table["point"].to_numpy()[rows] == _UNNAMED]
        table.loc[free, "point"] = _nearest_channel(self.ensemble, field, table, free)
        return rows

    def _refuse_profiles(self, field: Field, rows: np.ndarray) -> None:
        """Refuse observations of one kind at several levels of one place and time, for a field without levels."""
        part = self.table.iloc[rows].dropna(subset="level")
        keys = list(part.columns.intersection(["kind", "time", "station", "level_kind", "lon", "lat", "x", "y"]))
        first = part.groupby(keys, observed=True, dropna=False, sort=False)["level"].transform("first")
        apart = np.abs(part["level"] - first) > _SAME_LEVEL * np.abs(first)
        if apart.any():
            raise InputError(
                f"{first_row(part, apart)}: its place was observed at another level too, but "
                f"{field.name!r} has no levels. Keep only the level that it stands for."
            )

    def _convert_values(self, field: Field, rows: np.ndarray) -> None:
        def refusal(units: str) -> str:
            return (
                f"the ensemble's {field.name!r}. Convert the observations. If the two mean the same, add "
                f"{argument('units', f'{field.name}={units}')}."
            )

        fates.convert_units(self.table, rows, "value", field.units, refusal, f"{field.meaning} {field.name}")

    def _place_among_levels(self, field: Field, rows: np.ndarray, kind: str, units: str) -> None:
        table, dimension = self.table, field.layer_axes[-1].dimension
        if "level" not in table:
            raise InputError(
                f"no 'level' is given, but {field.name!r} of {self.ensemble.path} has the dimension {dimension!r}. "
                f"Add a column {dimension!r}."
            )
        if kind == "none":
            self._leave_out_empty(rows, "level")
            return
        ground = functools.partial(ground_at, self.ensemble, self.options, places_of(self.ensemble, table, rows))
        levels = table["level"].to_numpy()[rows]
        choice = choose_level(self.ensemble, field, kind, units, levels, ground, from_dart=self.format == "obs_seq")
        table.loc[rows, "placed_by"], table.loc[rows, "placed_at"] = choice.by, choice.at
        if not choice.by:
            leave_out(table, rows, "unplaced")
            self.notes.append(
                f"{len(rows):,} of the observations of {table['kind'].iloc[rows[0]]!r}, first "
                f"{first_row(table, rows)}, cannot be placed and count as outside the grid: {choice.note}."
            )
        elif choice.note:
            self.notes.append(choice.note)

    def _place_without_levels(self, field: Field, rows: np.ndarray, kind: str, units: str) -> None:
        """Take an altitude for the station's height, and leave out what lies beyond the field's only layer."""
        table, levels = self.table, self.table["level"].iloc[rows]
        if kind == "altitude" and (change := conversion(units, "m")):
            heights = levels * change[0]
            table["station_height"] = table["station_height"].fillna(heights) if "station_height" in table else heights
        own_kind, own_units, low, high = field.only_layer or (None, "", 0, 0)
        if kind == own_kind and (units or kind != "pressure") and (change := conversion(units, own_units)):
            levels = levels.to_numpy() * change[0]
            leave_out(table, rows[(levels < low) | (levels > high)], "outside")

    def _choose_operator(self, field: Field, rows: np.ndarray, kind: str, units: str) -> None:
        """Mark rows that are compared with a function of the model's variables."""
        ensemble, table, options = self.ensemble, self.table, self.options
        # A kind that bears the field's name is the field as it is stored, unless its file or the user say more.
        is_field = kind.casefold() == field.name.casefold() and kind not in options.kind and self.format != "miyoshi"
        stated = table.attrs.get("standard_names", {}).get(kind) or ("" if is_field else kind)
        by, errors = table["placed_by"].iloc[rows[0]], table["error_std"].to_numpy()[rows]
        metres = unit_factor(field.levels.axis.units, "m") if field.levels and by == "own" else 1.0
        depths = np.inf if by == "number" else np.nan_to_num(np.abs(table["placed_at"].to_numpy()[rows])) * metres
        turn = choose_turn(ensemble, field, stated, self.format, options.winds, places_of(ensemble, table, rows))
        form = choose_form(ensemble, field, stated, units, self.format, depths, errors)
        table.loc[rows, "operator"], table.loc[rows, "turn"] = turn.component or form, turn.angles
        self.notes += filter(None, [turn.note, form and f"{kind!r} is compared with the {form} of {field.name!r}."])

    def _place_field(self, field: Field, rows: np.ndarray) -> None:
        table, rows = self.table, self._find_points(field, rows)
        if "units" in table:
            self._convert_values(field, rows)
        if "level" in table and field.places and not (field.layer_axes or field.only_layer):
            self._refuse_profiles(field, rows)
        for (kind, units, *level), part in rows_by_text(table, rows, "kind", "units", "level_kind", "level_units"):
            try:
                if field.layer_axes:
                    self._place_among_levels(field, part, *level)
                elif "level" in table:
                    self._place_without_levels(field, part, *level)
                left = part[is_used(table)[part]]
                if len(left):
                    self._choose_operator(field, left, kind, units)
            except InputError as error:
                raise InputError(f"{first_row(table, part)}: {error}") from None

    def placed(self) -> pd.DataFrame:
        """The table that `place_observations` describes."""
        table, places = self.table, self.ensemble.places
        self._name_variables()
        fates.leave_out_missing(table, "value")
        self._leave_out_empty(table["error_std"].isna().to_numpy(), "error_std")
        if "time" in table:
            self._check_times()
        if places:
            for name, axis in zip(places.grid.coordinate_names, itertools.cycle(places.axes)):
                table[name] = table.get(name, np.nan)  # An empty file may lack it.
                if f"{name}_units" in table:
                    self._convert_coordinate(name, axis)
        for (name,), rows in rows_by_text(table, is_used(table), "variable"):
            self._place_field(self.ensemble.fields[name], rows)
        fates.reject_poor_quality(table, self.options.max_quality)
        if "level_kind" in table and np.any(table["level_kind"] == "altitude"):
            table["level_kind"] = table["level_kind"].mask(table["level_kind"] == "altitude", "height")
        table.attrs = {}
        return table.drop(columns=["x_units", "y_units", *point_columns(self.ensemble)], errors="ignore")


def place_observations(
    ensemble: EnsembleFiles, sources: Sequence[Path | pd.DataFrame], options: Options
) -> tuple[EnsembleFiles, pd.DataFrame, list[str]]:
    """Read observations, and work out from the metadata alone what each is to be compared with.

    Returns:
        The ensemble, on the plane of its own axes if the observations give only those; a table; and notes. The
        table has every row of the files, with the readers' columns and these: `kind`, the file's name for what was
        observed; `variable`, the ensemble's; `value`, `error_std` and the place in the ensemble's units, while `units`
        stays the file's; `source`; `fate` and `reason`; and for `forecast_observations`, `point`, `placed_by`,
        `placed_at`, `operator` and `turn`.
    """
    if options.level_units and unit(options.level_units) is None:
        raise InputError(f"{argument('level_units', options.level_units)} is not known. Examples: Pa, hPa, m, km.")
    try:
        ensemble, tables = read_tables(ensemble, sources, options)
        placements = [_Placement(with_level_units(table, options.level_units), ensemble, options) for table in tables]
        parts = [placement.placed() for placement in placements]
    except InputError as error:
        if options.dry_run:  # What was understood of the ensemble often explains the refusal.
            log.warning("%s", describe_files(ensemble))
        if causes := [note for note in ensemble.notes if note.startswith("The projection")]:
            raise InputError(f"{error} {causes[0]}") from None
        raise
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    for name in table.columns.intersection(["kind", "source", "reason", "units", "level_kind", "level_units"]):
        table[name] = table[name].astype("category")
    leave_out(table, fates.duplicates(table), "duplicate")
    return ensemble, table, [note for placement in placements for note in placement.notes]
