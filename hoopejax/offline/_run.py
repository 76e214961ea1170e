"""One analysis from top to bottom: describe, place, predict, screen, analyse, write and report."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from .._errors import log
from ..analysis._filter import Filter
from ..io._limits import within_memory
from ..io.model_files._description import Reading
from ..screening._fates import is_used, reject_gross_errors
from ..screening._thinning import merge_boxes, thin_out
from . import _table as tables
from ._dry_run import describe_files
from ._filter import TiledFilter, check_filter, check_localization, choose_filter
from ._job import AnalysisJob, plain_setting
from ._options import Destination, Options, check_destinations, is_in_place, parse_options
from ._outcome import AnalysisOutcome
from ._placing import place_observations
from ._predicting import forecast_observations, mean_and_spread
from ._serial import departures_in_turn
from ._terrain import correct_heights, terrain_variables
from ._tile import analyse_tiles
from ._tiling import LocalObservations, choose_tiling
from ._window import check_times, choose_time, describe_window
from ._workers import Workers, open_workers
from ._writing import write_analysis
from .files._conversion import check_conversion
from .files._describe import describe_ensemble
from .files._inflation import open_inflation
from .files._marks import inflation_mark, next_mark

# The settings that a file of inflation records.
_RECORDED = ("radius", "vertical_radius", "period", "taper", "inflation", "inflation_floor", "method")


def run_analysis(arguments: Mapping[str, Any]) -> AnalysisOutcome:
    """Do what the checked arguments of `analyze` ask. Nothing is written unless all of it succeeds."""
    options = parse_options(arguments)
    filter = choose_filter(options)
    options.ensemble, time_index = choose_time(options)
    writes = options.output is not None and not options.dry_run
    if writes and (summary := AnalysisJob(options).recover()):
        return AnalysisOutcome([Path(path) for path in summary["files"]], summary["counts"], summary["notes"])
    destinations, job = check_destinations(options), AnalysisJob(options) if writes else None
    with (
        within_memory(),  # Outside the job, which then keeps its tiles for a call with more memory.
        job.claimed() if job else contextlib.nullcontext(),
        open_workers(options.scheduler, options.cores) as workers,
    ):
        run = _Run(options, filter, destinations, workers, job)
        run.read_metadata(time_index)
        if options.observations:
            run.place()
            run.compare()
        outcome = run.describe() if options.dry_run else run.analyse()
        if job is not None:
            job.commit({"files": list(map(str, outcome.files)), "counts": outcome.counts, "notes": outcome.notes})
    for note in outcome.notes:
        log.warning("Note: %s", note)
    given, analysis = arguments["ensemble"], outcome.analysis
    if analysis is not None and len(analysis) == 1 and not isinstance(given, list | tuple):
        analysis = analysis[0][given.name] if isinstance(given, xr.DataArray) else analysis[0]
    return dataclasses.replace(outcome, analysis=analysis)


@dataclasses.dataclass
class _Run:
    """The steps. They hand on the `ensemble`, the `table` of observations, and what is `predicted` for those."""

    options: Options
    filter: Filter
    destinations: list[Destination]
    workers: Workers
    job: AnalysisJob | None
    notes: list[str] = dataclasses.field(default_factory=list)

    def read_metadata(self, time_index: int | None) -> None:
        """Describe the ensemble, and refuse options that do not fit it."""
        options = self.options
        same_names = {name: value for name, value in vars(options).items() if name in Reading.__annotations__}
        named = {"variables": options.variable, "parameters": options.parameter, "observed": terrain_variables(options)}
        self.ensemble = describe_ensemble(options.ensemble, Reading(**same_names, **named, time_index=time_index))
        for source, destination in zip(self.ensemble.sources, self.destinations, strict=False):
            check_conversion(source, *destination)
        check_filter(self.filter, self.ensemble, options)

    def place(self) -> None:
        """Read the observations, and find what each is to be compared with."""
        options, taper = self.options, self.filter.localization
        self.ensemble, self.table, placing = place_observations(self.ensemble, options.observations, options)
        self.notes += [*self.ensemble.notes, *check_localization(self.ensemble, taper, options), *placing]
        known = {*self.ensemble.fields, *self.table["kind"].cat.categories}
        for name, rule in self.filter.updates.items():
            for kind in sorted(set(rule.kinds or ()) - known):
                self.notes.append(f"updates[{name!r}] names {kind!r}, which is no field and no kind of observation.")
        observed = self.table.loc[is_used(self.table), "variable"].unique()
        self.window = describe_window(self.ensemble, options, list(observed))
        if len(self.window.ensembles) == 1:
            check_times(self.ensemble, self.table, options)
        self.notes += self.window.assign_slots(self.table)

    def compare(self) -> None:
        """Find each member's forecast of the observations, and choose those that are used."""
        table, options = self.table, self.options
        self.predicted = forecast_observations(self.window, table, self.workers, "Forecasts", options.max_departure)
        self.notes += correct_heights(self.ensemble, table, options)
        table["forecast"], table["forecast_spread"] = mean_and_spread(self.predicted)
        if self.filter.gross_error is not None:
            reject_gross_errors(table, float(self.filter.gross_error))
        self.notes += [*tables.fate_notes(table), *thin_out(self.ensemble, table, options.thin)]

    def _staged(self, path: Path) -> Path:
        return self.job.stage(path) if self.job else path.resolve()

    def _draw(self) -> None:
        if self.options.map is not None:
            from ._map import draw_map

            draw_map(self.ensemble, self.table, self._staged(self.options.map))

    def _outcome(self, **more: Any) -> AnalysisOutcome:
        """Write the table, and sum up."""
        table, path = tables.for_users(self.table, self.ensemble), self.options.table
        if path is not None:
            tables.write_table(table, self._staged(path), path.name)
        files, notes = [destination.path for destination in self.destinations], list(dict.fromkeys(self.notes))
        return AnalysisOutcome(files, tables.summary_counts(table), notes, observations=table, **more)

    def describe(self) -> AnalysisOutcome:
        """The end of a dry run."""
        if not self.options.observations:
            return AnalysisOutcome([], {}, self.ensemble.notes, report=describe_files(self.ensemble))
        sizes, correlation = self.options.superob, self.options.superob_correlation
        self.notes += merge_boxes(self.ensemble, self.table, self.predicted, sizes, correlation)[1]
        self._draw()
        return self._outcome(report=describe_files(self.ensemble, self.table))

    def analyse(self) -> AnalysisOutcome:
        """Analyse the tiles, and write all results."""
        ensemble, table, options, job, inflation = self.ensemble, self.table, self.options, self.job, None
        mark = next_mark(ensemble, table)
        mark = mark if is_in_place(ensemble, self.destinations) else None
        tabulated = table["forecast"].notna().to_numpy() & (options.tabulate or options.table is not None)
        at_other_times = tabulated & (table["slot"] != self.window.own_slot).to_numpy()
        other_forecasts = self.predicted[:, at_other_times]
        used, merging = merge_boxes(ensemble, table, self.predicted, options.superob, options.superob_correlation)
        observations = LocalObservations(ensemble.grid, used, self.predicted, self.filter)
        earlier = options.inflation_file if options.stored_factors is None else options.stored_factors
        with open_inflation(earlier, ensemble) as stored:
            filter = TiledFilter(self.filter, ensemble, options, stored)
            observations.departures = departures_in_turn(ensemble, filter, observations)
            learned = inflation_mark(ensemble, mark, options.inflation_file) if mark and options.inflation_file else {}
            if job is not None:
                job.start()
            self._draw()
            held = self.predicted.nbytes + 2 * table.memory_usage().sum()
            tiling = choose_tiling(ensemble, held, options.memory, self.workers, job)
            analysed = analyse_tiles(ensemble, filter, observations, tiling, job, options)
            self.notes += tables.check_lost_digits(table, options.float32) if analysed.ill_conditioned else []
            written, limits = write_analysis(ensemble, analysed.values, self.destinations, tiling, job, mark)
            if options.inflation_file is not None:
                names = _RECORDED if options.filter is None else ("period", "filter")
                settings = {name: plain_setting(getattr(options, name)) for name in names}
                stored.write(self._staged(options.inflation_file), analysed.factors, settings, learned)
            elif analysed.factors:
                inflation = stored.updated(analysed.factors)
        self.notes += [*merging, *analysed.notes, *limits]
        if options.tabulate or options.table is not None:
            found = tables.analysis_at_own_time(written, table, tabulated & ~at_other_times, tiling.workers)
            if at_other_times.any():
                found[:, at_other_times] = tables.analysis_at_other_times(
                    ensemble, table.loc[at_other_times], other_forecasts, filter, observations, tiling.workers, options
                )
            table["analysis"], table["analysis_spread"] = found
        datasets = [source.dataset for source in written.sources if source.dataset is not None]
        return self._outcome(analysis=datasets or None, inflation=inflation)
