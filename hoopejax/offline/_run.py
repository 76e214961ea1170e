"""One analysis from top to bottom: describe, place, predict, screen, analyse, write and report."""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError
from .._messages import argument, log
from ..io._limits import within_memory
from ..io.model_files._description import EnsembleFiles
from ._climatologies import read_climatologies
from ._destinations import Destination, check_destinations
from ._dry_run import describe_files, describe_run
from ._fates import count_fates, fate_notes
from ._forecasts import forecast_observations
from ._job import AnalysisJob
from ._localization import check_localization
from ._marks import inflation_mark, is_in_place, next_mark
from ._options import Options
from ._outcome import AnalysisOutcome
from ._placing import place_observations, reading_of
from ._screening import average, check_lost_digits, reject_gross_errors, thin_out
from ._streaming import LocalObservations, analyse_tiles, choose_settings, lay_out
from ._table import at_other_times, for_users, with_analysis, write_table
from ._terrain import correct_heights, terrain_variables
from ._window import Window, check_times, choose_time, describe_window
from ._workers import Workers, available_cores, open_workers
from ._writing import check_bounds, check_conversions, write_analysis
from .files._describe import describe_ensemble
from .files._inflation import inflation_dataset, open_inflation, write_inflation

_RECORDED = ("radius", "vertical_radius", "period", "taper", "inflation", "inflation_floor", "method")


def run_analysis(options: Options, *, tabulate: bool = True) -> AnalysisOutcome:
    """Do what the options ask. Nothing is written unless all of it succeeds.

    Args:
        options: The settings.
        tabulate: Whether to find the analysis at the observations also if no file is to hold it.
    """
    options, time_index = choose_time(options)
    writes = options.output is not None and not options.dry_run
    if writes and (summary := AnalysisJob(options).recover()):
        return AnalysisOutcome([Path(path) for path in summary["files"]], summary["counts"], summary["notes"])
    destinations, job = check_destinations(options), AnalysisJob(options) if writes else None
    with (
        within_memory(),  # Outside the job, which then keeps its tiles for a call with more memory.
        job.claimed() if job else contextlib.nullcontext(),
        open_workers(options.scheduler, options.cores or available_cores()) as workers,
    ):
        run = _Run(options, destinations, workers, job)
        run.read_metadata(time_index)
        if options.observations:
            run.place()
            run.compare()
        outcome = run.describe() if options.dry_run else run.analyse(tabulate or options.table is not None)
        if job is not None:
            job.commit({"files": list(map(str, outcome.files)), "counts": outcome.counts, "notes": outcome.notes})
    for note in outcome.notes:
        log.warning("Note: %s", note)
    return outcome


@dataclasses.dataclass
class _Run:
    """The steps, and what each hands to the next."""

    options: Options
    destinations: list[Destination]
    workers: Workers
    job: AnalysisJob | None
    notes: list[str] = dataclasses.field(default_factory=list)
    ensemble: EnsembleFiles = dataclasses.field(init=False)
    window: Window = dataclasses.field(init=False)
    table: pd.DataFrame = dataclasses.field(init=False)
    predicted: np.ndarray = dataclasses.field(init=False)

    def read_metadata(self, time_index: int | None) -> None:
        """Describe the ensemble, and refuse options that do not fit it."""
        options = self.options
        reading = dataclasses.replace(reading_of(options), observed=terrain_variables(options), time_index=time_index)
        self.ensemble = ensemble = describe_ensemble(options.ensemble, reading)
        if all(name in options.parameter for name in ensemble.fields):
            raise InputError(
                f"Every field of {ensemble.path} is a {argument('parameter')}. Leave at least one as the state."
            )
        check_bounds(ensemble, options)
        check_conversions(ensemble, self.destinations)
        if not options.dry_run:
            check_localization(ensemble, options.radius, options.vertical_radius)

    def place(self) -> None:
        """Read the observations, and find what each is to be compared with."""
        options = self.options
        self.ensemble, self.table, placing = place_observations(self.ensemble, options.observations, options)
        radius = np.inf if options.dry_run and options.radius is None else options.radius
        self.notes += [*self.ensemble.notes, *check_localization(self.ensemble, radius, options.vertical_radius)]
        self.notes += placing
        observed = self.table.loc[self.table["fate"] == "used", "variable"].unique()
        self.window = describe_window(self.ensemble, options, list(observed))
        if len(self.window.ensembles) == 1:
            check_times(self.ensemble, self.table, options)

    def compare(self) -> None:
        """Find each member's forecast of the observations, and choose those that are used."""
        table, self.predicted, predicting = forecast_observations(
            self.window, self.table, self.workers, max_departure=self.options.max_departure
        )
        table, correcting = correct_heights(self.ensemble, table, self.options)
        table, rejecting = reject_gross_errors(table, self.predicted, self.options.gross_error)
        self.table, thinning = thin_out(self.ensemble, table, self.options)
        self.notes += [*predicting, *fate_notes(self.table), *correcting, *rejecting, *thinning]

    def _staged(self, path: Path) -> Path:
        return self.job.stage(path) if self.job else path.resolve()

    def _draw(self) -> None:
        if self.options.map is not None:
            from ._map import draw_map

            draw_map(self.ensemble, self.table, self._staged(self.options.map))

    def _outcome(self) -> AnalysisOutcome:
        """Write the table, and sum up."""
        table, found = for_users(self.table, self.ensemble), count_fates(self.table)
        if (path := self.options.table) is not None:
            write_table(table, self._staged(path), path.name)
        counts = {fate: found[fate] for fate in ("used", "missing", "rejected", "outside", "skipped")}
        counts |= {fate: found[fate] for fate in ("thinned", "merged") if found[fate]}
        if not counts["used"]:
            self.notes.append("No observation was used. Check their places and units.")
        files = [destination.path for destination in self.destinations]
        return AnalysisOutcome(files, counts, list(dict.fromkeys(self.notes)), observations=table)

    def describe(self) -> AnalysisOutcome:
        """The end of a dry run."""
        if not self.options.observations:
            return AnalysisOutcome([], {}, self.ensemble.notes, report=describe_files(self.ensemble))
        self.table, _, averaging = average(self.ensemble, self.table, self.predicted.copy(), self.options)
        self.notes += averaging
        self._draw()
        return dataclasses.replace(self._outcome(), report=describe_run(self.ensemble, self.table, self.predicted))

    def analyse(self, tabulate: bool) -> AnalysisOutcome:
        """Analyse the tiles, and write all results."""
        ensemble, options, job, inflation = self.ensemble, self.options, self.job, None
        mark = next_mark(ensemble, self.table)
        mark = mark if is_in_place(ensemble, self.destinations) else None
        others = at_other_times(self.window, self.table) & tabulate
        other_times = others, self.predicted[:, others]
        self.table, screened, averaging = average(ensemble, self.table, self.predicted, options)
        observations = LocalObservations(ensemble, screened, options.radius)
        climatologies = read_climatologies(options, ensemble)
        earlier = options.inflation_file if options.earlier_inflation is None else options.earlier_inflation
        with open_inflation(earlier, ensemble) as factors:
            learned = inflation_mark(ensemble, mark, options.inflation_file) if mark and options.inflation_file else {}
            if job is not None:
                job.start()
            self._draw()
            settings = choose_settings(ensemble, options, factors)
            held = self.predicted.nbytes + 2 * self.table.memory_usage().sum()
            layout = lay_out(ensemble, held, options, self.workers, job)
            analysed = analyse_tiles(
                ensemble, settings, observations, factors, climatologies, layout, job, options.max_departure
            )
            self.notes += check_lost_digits(self.table, options.float32) if analysed.ill_conditioned else []
            written = write_analysis(ensemble, analysed, options, self.destinations, layout, job, mark)
            if options.inflation_file is not None:
                recorded = {name: getattr(options, name) for name in _RECORDED}
                staged = self._staged(options.inflation_file)
                write_inflation(staged, factors, analysed.factors, ensemble, recorded, learned)
            elif options.adaptive:
                inflation = inflation_dataset(factors, analysed.factors, ensemble)
        self.notes += [*averaging, *analysed.notes, *written.notes]
        if tabulate:
            self.table = with_analysis(
                written.ensemble, self.table, other_times, settings, observations, layout.workers
            )
        return dataclasses.replace(self._outcome(), analysis=written.datasets or None, inflation=inflation)
