"""From files of observations to one table in the ensemble's names and units, with a fate for every row."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError, listing, suggestion
from .._messages import argument, log
from ..geometry._grid import point_coordinates
from ..io._units import conversion, unit
from ..io.model_files._description import Axis, EnsembleFiles, Field
from ..io.observations._read import field_observed, rename_kinds
from ..io.observations._table import where
from ..screening._fates import is_used, leave_out, with_fates
from ..screening._steps import leave_out_duplicates, reject_poor_quality, rows_by_text, unit_changes
from ._dry_run import describe_files
from ._level_choice import choose_level
from ._model_quantities import CONVERSIONS, choose_form
from ._named_points import UNKNOWN, UNNAMED, named_points, nearest_channel, point_columns
from ._observation_files import read_tables, with_level_units
from ._options import Options
from ._terrain import ground_at
from ._velocities import choose_turn
from ._window import in_window

LEVEL_COORDINATES = ("", "own", "number", "pressure", "height", "depth")
OPERATORS = ("", "x", "y", *CONVERSIONS)
_SAME_LEVEL = 0.05  # Of a level. Two reports of one station may differ in their pressure.


class _Placement:
    """One file's rows on their way to the ensemble's names and units."""

    def __init__(self, table: pd.DataFrame, ensemble: EnsembleFiles, options: Options) -> None:
        self.table, self.ensemble, self.options = with_fates(table), ensemble, options
        self.notes: list[str] = list(table.attrs["notes"])
        self.path, self.format = table.attrs["path"], table.attrs["format"]
        self.by, self.operator = np.zeros((2, len(table)), np.int8)
        self.at, self.turn = np.full(len(table), np.nan), np.zeros(len(table))
        self.point, self.places = np.full(len(table), UNNAMED), dict[str, np.ndarray]()
        self.value, self.error = (table[column].to_numpy(float, copy=True) for column in ("value", "error_std"))

    @contextlib.contextmanager
    def _about(self, rows: np.ndarray) -> Iterator[None]:
        """Start a refusal with the first of the rows that it is about."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{where(self.table, rows[0])}: {error}") from None

    def _at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[rows] for name, values in self.places.items()}

    def _leave_out_empty(self, rows: np.ndarray, column: str) -> None:
        lost = leave_out(self.table, rows, "missing")
        if len(lost):
            self.notes.append(
                f"{where(self.table, lost[0])}: no {column}, so it counts as missing ({len(lost):,} in all)."
            )

    def _variables(self) -> pd.Categorical:
        """The field that each row observes, or "". Rows that the user leaves out get their fate."""
        table, fields, kinds = self.table, self.ensemble.fields, self.table["variable"].cat
        distinct = pd.DataFrame({"variable": pd.Categorical(kinds.categories), "code": range(len(kinds.categories))})
        distinct.attrs = table.attrs
        kept = rename_kinds(distinct, self.options.kind | dict.fromkeys(self.options.skip))
        codes, names = kinds.codes.to_numpy(), [""] * len(distinct)
        leave_out(table, ~np.isin(codes, kept["code"]) | ~in_window(table, self.options), "skipped")
        present = np.bincount(codes[is_used(table)], minlength=len(names))
        for code, kind in zip(kept["code"], kept["variable"], strict=True):
            names[code] = (kind and field_observed(kind, fields)) or ""
            if kind and not names[code] and present[code]:
                raise InputError(
                    f"{where(table, int(np.argmax((codes == code) & is_used(table))))}: unknown variable {kind!r}. "
                    f"The fields of {self.ensemble.path} are {listing(fields)}.{suggestion(kind, fields)} Map it with "
                    f"{argument('kind', f'{kind}=VARIABLE')}, or leave it out with {argument('skip', kind)}."
                )
        return pd.Categorical(names, ["", *fields])[codes]

    def _convert_values(self, field: Field, rows: np.ndarray) -> None:
        def refusal(units: str) -> str:
            return (
                f"the ensemble's {field.name!r}. Convert the observations. If the two mean the same, add "
                f"{argument('units', f'{field.name}={units}')}."
            )

        meaning = f"{field.meaning} {field.name}"
        scale, offset = unit_changes(self.table, rows, "units", field.units, refusal, meaning=meaning)
        self.value[rows], self.error[rows] = self.value[rows] * scale + offset, self.error[rows] * scale

    def _coordinate(self, name: str, axis: Axis) -> np.ndarray:
        """One of the rows' horizontal coordinates, in the ensemble's units."""
        table, column = self.table, f"{name}_units"
        values = table[name].to_numpy(float, copy=True) if name in table else np.empty(0)
        if column not in table:
            return values
        fractions = is_used(table) & (table[column] == "period").to_numpy()
        if fractions.any():
            period = self.options.period or 1.0  # DART's low-order models have their first point at 0 of 1.
            if np.ptp(axis.values) > period:
                raise InputError(
                    f"{self.path} gives places as fractions of a ring. Add {argument('period')}, the ring's length."
                )
            values[fractions] = values[fractions] * period + (axis.values.min() if period != 1 else 0)
        rows = np.flatnonzero(is_used(table) & ~fractions)
        refusal = f"the ensemble's {axis.dimension!r}. Convert it, or correct its units."
        values[rows] *= unit_changes(table, rows, column, axis.units, lambda _: refusal)[0]
        return values

    def _find_points(self, field: Field, rows: np.ndarray) -> np.ndarray:
        """Move the rows that name a point of the grid to it, and return those that have a place."""
        if field.grid and self.ensemble.identifiers:
            self.point[rows] = points = named_points(self.ensemble, field, self.table.iloc[rows])
            leave_out(self.table, rows[points == UNKNOWN], "outside")
            for name, values in point_coordinates(field.grid).items() if (points >= 0).any() else ():
                self.places[name][rows[points >= 0]] = np.asarray(values)[points[points >= 0]]
        for name, values in self.places.items():
            self._leave_out_empty(rows[np.isnan(values[rows])], name)
        rows = rows[is_used(self.table)[rows]]
        free = rows[self.point[rows] == UNNAMED]
        self.point[free] = nearest_channel(self.ensemble, field, self.table, free, self._at(free))
        return rows

    def _place_levels(self, field: Field, rows: np.ndarray) -> None:
        table = self.table
        if "level" not in table:
            dimension = field.layer_axes[-1].dimension
            raise InputError(
                f"{where(table, rows[0])}: no 'level' is given, but {field.name!r} of {self.ensemble.path} has the "
                f"dimension {dimension!r}. Add a column {dimension!r}."
            )
        levels = table["level"].to_numpy()
        for (kind, units), part in rows_by_text(table, rows, "level_kind", "level_units"):
            if kind == "none":
                self._leave_out_empty(part, "level")
                continue
            ground = functools.partial(ground_at, self.ensemble, self.options, self._at(part))
            with self._about(part):
                choice = choose_level(
                    self.ensemble, field, kind, units, levels[part], ground, from_dart=self.format == "obs_seq"
                )
            self.by[part], self.at[part] = LEVEL_COORDINATES.index(choice.by), choice.at
            if not choice.by:
                leave_out(self.table, part, "unplaced")
                self.notes.append(
                    f"{len(part):,} of the observations of {listing(table['variable'].iloc[part].unique(), 4)}, "
                    f"first {where(table, part[0])}, cannot be placed and count as outside the grid: {choice.note}."
                )
            elif choice.note:
                self.notes.append(choice.note)

    def _check_only_layer(self, field: Field, rows: np.ndarray) -> None:
        """Leave out what was observed at another depth, pressure or height than the field's only one."""
        kind, target, low, high = field.only_layer or ("", "", 0, 0)
        for (given, units), part in rows_by_text(self.table, rows, "level_kind", "level_units"):
            if given == kind and (units or kind != "pressure") and (change := conversion(units, target)):
                levels = self.table["level"].to_numpy()[part] * change[0]
                leave_out(self.table, part[(levels < low) | (levels > high)], "outside")

    def _refuse_profiles(self, field: Field, rows: np.ndarray) -> None:
        """Refuse observations of one kind at several levels of one place and time, if the field has no levels."""
        keys = list(self.table.columns.intersection(["variable", "time", "station", "level_kind", *self.places]))
        rows = rows[self.table["level"].notna().to_numpy()[rows]]
        levels = self.table.iloc[rows].groupby(keys, observed=True, dropna=False, sort=False)["level"]
        first, own = levels.transform("first").to_numpy(), self.table["level"].to_numpy()[rows]
        if field.places and (apart := np.abs(own - first) > _SAME_LEVEL * np.abs(first)).any():
            raise InputError(
                f"{where(self.table, int(rows[apart.argmax()]))}: its place was observed at another level too, but "
                f"{field.name!r} has no levels. Keep only the level that it stands for."
            )

    def _choose_operators(self, field: Field, rows: np.ndarray) -> None:
        """Mark the rows that are compared with a function of the model's variables."""
        ensemble, options = self.ensemble, self.options
        metres = (conversion(field.levels.axis.units, "m") or (1.0,))[0] if field.levels else 0.0
        for (kind, units), part in rows_by_text(self.table, rows, "variable", "units"):
            # A kind that bears the field's name is the field as it is stored, unless its file or the user say more.
            is_field = (
                kind.casefold() == field.name.casefold() and kind not in options.kind and self.format != "miyoshi"
            )
            stated = self.table.attrs.get("standard_names", {}).get(kind) or ("" if is_field else kind)
            by_own, by_number = (self.by[part] == LEVEL_COORDINATES.index(name) for name in ("own", "number"))
            depths = np.nan_to_num(np.abs(self.at[part])) * np.where(by_own, metres, 1.0)
            depths[by_number] = np.inf
            with self._about(part):
                turn = choose_turn(ensemble, field, stated, self.format, options.winds, self._at(part))
                form = choose_form(ensemble, field, stated, units, self.format, depths, self.error[part])
            self.operator[part], self.turn[part] = OPERATORS.index(turn.component or form), turn.angles
            self.notes += filter(None, [turn.note, form and f"{kind!r} is compared with the {form} of {field.name!r}."])

    def _with_station_altitudes(self, variable: pd.Categorical) -> pd.DataFrame:
        """The table with its altitudes as heights. That of a field without levels is also the station's height."""
        table, is_altitude = self.table, self.table["level_kind"] == "altitude"
        heights = np.array(table.get("station_height", np.full(len(table), np.nan)), float)
        flat = np.isin(variable, [name for name, field in self.ensemble.fields.items() if not field.layer_axes])
        rows = np.flatnonzero(is_altitude & flat & np.isnan(heights))
        heights[rows] = table["level"].to_numpy()[rows] * unit_changes(table, rows, "level_units", "m")[0]
        return table.assign(station_height=heights, level_kind=table["level_kind"].mask(is_altitude, "height"))

    def _note_span_of_times(self) -> None:
        if "time" not in self.table or self.options.start or self.options.end or self.options.forecast:
            return
        times = self.table.loc[is_used(self.table), "time"].dropna()
        if len(times) and times.min() < times.max():
            self.notes.append(
                f"{self.path} spans {times.min()} to {times.max()}. All of it is compared with this one ensemble; "
                f"{argument('start')} and {argument('end')} choose a part."
            )

    def _place_field(self, field: Field, rows: np.ndarray) -> None:
        rows = self._find_points(field, rows)
        if not len(rows):
            return
        self._convert_values(field, rows)
        if field.layer_axes:
            self._place_levels(field, rows)
        elif "level" in self.table:
            (self._check_only_layer if field.only_layer else self._refuse_profiles)(field, rows)
        self._choose_operators(field, rows[is_used(self.table)[rows]])

    def placed(self) -> pd.DataFrame:
        """The table that `place_observations` describes."""
        table, variable = self.table, self._variables()
        self._note_span_of_times()
        leave_out(self.table, np.isnan(self.value), "missing")
        self._leave_out_empty(np.isnan(self.error), "error_std")
        if places := self.ensemble.places:
            for index, name in enumerate(places.grid.coordinate_names):
                self.places[name] = self._coordinate(name, places.axes[min(index, len(places.axes) - 1)])
        if "time" in table and (self.options.start or self.options.end):
            self._leave_out_empty(table["time"].isna().to_numpy(), "time")
        for code, name in enumerate(variable.categories):
            rows = np.flatnonzero((variable.codes == code) & is_used(table))
            if name and len(rows):
                self._place_field(self.ensemble.fields[name], rows)
        reject_poor_quality(table, self.options.max_quality)
        if "level_kind" in table and np.any(table["level_kind"] == "altitude"):
            table = self._with_station_altitudes(variable)
        kept = table.drop(columns=["x_units", "y_units", *point_columns(self.ensemble)], errors="ignore")
        return kept.rename(columns={"units": "given_units"}).assign(
            **self.places,
            point=self.point,
            kind=table["variable"],
            variable=variable,
            value=self.value,
            error_std=self.error,
            source=pd.Categorical([f"{self.path}, {table.attrs['row_name']}"])[np.zeros(len(table), np.int8)],
            placed_by=pd.Categorical.from_codes(self.by, pd.Index(LEVEL_COORDINATES)),
            placed_at=self.at,
            operator=pd.Categorical.from_codes(self.operator, pd.Index(OPERATORS)),
            turn=self.turn,
        )


def place_observations(
    ensemble: EnsembleFiles, sources: Sequence[Path | pd.DataFrame], options: Options
) -> tuple[EnsembleFiles, pd.DataFrame, list[str]]:
    """Read observations, and work out from the metadata alone what each is to be compared with.

    Returns:
        The ensemble, on the plane of its own axes if the observations give only those; a table; and notes. The
        table has every row of the files, with the readers' columns and these: `kind`, the file's name for what was
        observed; `variable`, the ensemble's; `value`, `error_std` and the place in the ensemble's units;
        `given_units`, those of the file's values; `source`; `fate` and `reason`; and for
        `predict_observations`, `point`, `placed_by`, `placed_at`, `operator` and `turn`.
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
    for part in parts:
        part.attrs = {}
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    for name in table.columns.intersection(["kind", "source", "reason", "given_units", "level_kind", "level_units"]):
        table[name] = table[name].astype("category")
    leave_out_duplicates(table)
    return ensemble, table, [note for placement in placements for note in placement.notes]
