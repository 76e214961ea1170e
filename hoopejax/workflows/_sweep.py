"""`sweep`: grids of inflation factors, their best cells, and what is written of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils
from jaxtyping import Array

from .._arrays import copy_with
from .._errors import InputError
from .._messages import argument, log
from .._migrations import flat_sweep_settings, is_sweep_without_arguments
from .._placement import default_platform
from ..analysis._climatology import Climatology
from ..analysis._inflation import Adaptive, Multiplicative
from ..config._keywords import Keywords
from ..cycle._experiment import Experiment
from ..cycle._result import Save
from ..diagnostics._departures import squared_innovations
from ..experiments._recipe import Recipe, require_values_fit
from ..experiments._report import SCORES, TITLES
from ..io._output import strict_json
from ..io._progress import progress_bar
from ..plots._heat_maps import heat_maps
from ..storage._outcome import Outcome, read_outcome
from ..storage._report import ReportWriter
from ..storage._results import ResultsJob
from ..sweeps._devices import join_processes, local_devices
from ..sweeps._sweep import run_sweep
from . import _setup
from ._climatology import find_climatology, given_climatology
from ._methods import choose_filters, with_method
from ._recipes import find_recipe, first_members

_COSTS = ("cpu_seconds", "wall_seconds", "compile_seconds")
_AXES = ("state_inflation", "parameter_inflation")
_TITLES = {**SCORES, "innovation_rmse": "RMS innovation, in observation errors"}
# The best cell of a short run may diverge in a long one, so this many are run again, by each of RMSE and R.
_FINALISTS = 16


@_setup.workflow
def sweep_inflation(keywords: Keywords) -> Outcome:
    if keywords.out is None and (keywords.distributed or keywords.coordinator):
        raise InputError(f"Several processes need {argument('out')}, so that there is one folder.")
    if keywords.given("distributed", "coordinator", "processes", "process_id"):
        join_processes(keywords.coordinator, keywords.processes, keywords.process_id)
    recipe = find_recipe(keywords)
    sizes = sorted(set(keywords.members or recipe.sweep_members or [recipe.members]))
    cycles = keywords.cycles or recipe.cycles
    recorded = keywords.recorded("grid", "final_cycles", "climatology", "window")
    choices = {"method": sorted(set(keywords.method or ())) or None, "members": sizes, "cycles": cycles, **recorded}
    job = _setup.open_job(recipe, keywords, "-sweep", choices, kind="sweep", leader=jax.process_index() == 0)
    if job.finished and not is_sweep_without_arguments(job.earlier):
        return read_outcome(job.out)
    _wait_for_all("folder checked")
    with job.claimed():
        experiment = _setup.build(recipe, keywords, cycles, sizes[-1])
        methods = choose_filters(recipe, experiment, keywords.method, "sweep")
        cells = len(methods) * len(sizes) * keywords.grid ** (1 if experiment.ensemble.parameters is None else 2)
        require_values_fit(cells * len(_TITLES), f"A sweep of {cells:,} cells", "grid")
        settings = _setup.recorded_settings(
            recipe, experiment, keywords.seed, methods=methods, **recorded, flags=job.identity
        )
        settings["members"] = sizes
        if is_sweep_without_arguments(job.earlier):
            job.compare(flat_sweep_settings(strict_json(settings)), flat_sweep_settings(job.earlier["settings"]))
        if job.finished:
            log.info("It is already finished.")
            return read_outcome(job.out)
        climatology = given_climatology(recipe, experiment, keywords.climatology)
        _setup.begin(job, recipe, experiment)
        _wait_for_all("job begun")
        final = experiment = _setup.keep_inputs(job, recipe, experiment)
        if keywords.final_cycles is not None:
            final = _setup.build(recipe, keywords, keywords.final_cycles, sizes[-1])
            final = _setup.keep_inputs(job, recipe, final, "longer truth")
        report = ReportWriter(job.out, settings)
        climatology, summary = find_climatology(job, recipe, final, methods, climatology, report)
        devices = local_devices(keywords.cores) if jax.process_count() == 1 else jax.devices(default_platform())
        outcome = _InflationSweep(recipe, job, report, devices).run(experiment, final, climatology, summary)
    _wait_for_all("results written")
    return outcome


def _wait_for_all(moment: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(moment)


@dataclasses.dataclass
class _InflationSweep:
    """Every method at every ensemble size. Until it ends, finished blocks stay with the job."""

    recipe: Recipe
    job: ResultsJob
    report: ReportWriter
    devices: list[Any]
    cost: dict[str, float] = dataclasses.field(default_factory=lambda: dict.fromkeys(_COSTS, 0.0))

    def run(
        self, experiment: Experiment, final: Experiment, climatology: Climatology | None, summary: dict[str, Any]
    ) -> Outcome:
        """Sweep `experiment`, score the best cells and adaptive inflation on `final`, and write it all."""
        methods, sizes = self.report.settings["methods"], self.report.settings["members"]
        truth = experiment.truth
        part = "innovation" if truth is None else "state" if truth.parameters is None else "parameter"
        grids, tables = [], {method: {} for method in methods}
        for method in methods:
            seed = self.report.settings["seed"]
            short, long = (with_method(self.recipe, each, method, climatology, seed) for each in (experiment, final))
            grids.append([])
            for size in sizes:
                label = f"{TITLES[method]}, {size} members"
                grid = self._grid(first_members(short, size), label)
                grids[-1].append(grid)
                cells = grid.stack(cell=_AXES).reset_index("cell")
                if final is not experiment:
                    cells = self._finalists(cells, part, first_members(long, size), f"{label}, best")
                if self.job.leader:
                    with progress_bar("  adaptive"), self.recipe.device_for(size):
                        adaptive = self._scores(first_members(long, size), Adaptive())
                        tables[method][size] = {**_best_cells(cells, part), "adaptive": jax.device_get(adaptive)}
        if not self.job.leader:
            return Outcome(self.job.out, {}, {})
        scores = xr.combine_nested(grids, ["method", "members"], combine_attrs="drop")
        scores = scores.assign_coords(method=methods, members=sizes).transpose("method", "members", *_AXES)
        return self._write(scores, tables, part, summary)

    def _scores(self, experiment: Experiment, inflation: Multiplicative | Adaptive) -> dict[str, Array]:
        letkf = copy_with(experiment.letkf, inflation=inflation)
        extra = squared_innovations if experiment.truth is None else None
        result = experiment.run(letkf, save=Save(mean=False, spread=False, extra=extra))
        scores = self.recipe.scores(result)
        if extra is not None:
            total, number = result.extra[experiment.spin_up :].sum(0)
            scores["innovation_rmse"] = jnp.where(result.status.diverged, jnp.nan, jnp.sqrt(total / number))
        return {name: scores[name] for name in (*_TITLES, "diverged", "ill_conditioned") if name in scores}

    def _sweep(self, function: Any, axes: dict[str, np.ndarray], label: str) -> xr.Dataset:
        checkpoint = self.job.work / f"{label.replace(', ', '-').replace(' ', '-').lower()}.npz"
        scores = run_sweep(function, axes, checkpoint, label, self.devices, in_job=True)
        for name in _COSTS:
            self.cost[name] += scores.attrs[name]
        return scores

    def _grid(self, experiment: Experiment, label: str) -> xr.Dataset:
        def cell(state_inflation: Array, parameter_inflation: Array) -> dict[str, Array]:
            return self._scores(experiment, Multiplicative(state_inflation, parameter_inflation))

        points = self.report.settings["grid"]
        axes = {name: np.linspace(*getattr(self.recipe, name), num=points).round(10) for name in _AXES}
        if experiment.ensemble.parameters is None:
            axes["parameter_inflation"] = np.ones(1)
        return self._sweep(cell, axes, label)

    def _finalists(self, cells: xr.Dataset, part: str, final: Experiment, label: str) -> xr.Dataset:
        orders = _orders(cells, part).values()
        cells = cells.isel(cell=np.concatenate([order[:_FINALISTS] for order in orders]))

        def cell(factors: Array) -> dict[str, Array]:
            return self._scores(final, Multiplicative(*jnp.unstack(factors)))

        scores = self._sweep(cell, {"factors": np.stack([cells[name].values for name in _AXES], 1)}, label)
        return cells.assign({name: ("cell", values.values) for name, values in scores.items()})

    def _write(self, scores: xr.Dataset, tables: dict[str, dict], part: str, summary: dict[str, Any]) -> Outcome:
        self.report.dataset("sweep", scores)
        titled = scores.assign_coords(method=[TITLES[method] for method in tables])
        for name in _TITLES:
            if name in scores:
                figure = heat_maps(titled[name], larger_is_better=name.endswith("correlation"))
                self.report.figure(name, figure)
        methods = {}
        for method, by_size in tables.items():
            best = [{**row["least_rmse"], "members": size} for size, row in by_size.items()]
            overall = min(best, key=lambda row: np.nan_to_num(row[f"{part}_rmse"], nan=np.inf))
            methods[method] = {**overall, "by_members": by_size}
        if lost := int(((scores["ill_conditioned"] > 0) & ~scores["diverged"]).sum()):
            log.warning(
                f"{lost} cells that did not diverge lost digits in some cycle. See ill_conditioned in sweep.nc."
            )
        header = ["members", *(f"{TITLES[method]} {kind}" for method in tables for kind in ("optimal", "adaptive"))]
        for name, choice in ((f"{part}_rmse", "least_rmse"), (f"{part}_correlation", "greatest_correlation")):
            if name in scores:
                rows = [
                    [size, *(table[size][kind][name] for table in tables.values() for kind in (choice, "adaptive"))]
                    for size in self.report.settings["members"]
                ]
                self.report.table(_TITLES[name], header, rows)
        return self.report.finish({**summary, "methods": methods, **self.cost})


def _orders(cells: xr.Dataset, part: str) -> dict[str, np.ndarray]:
    """The cells from best to worst, by RMSE and, where there is one, by correlation. NaN sorts last."""
    orders = {"least_rmse": np.argsort(cells[f"{part}_rmse"].values)}
    if f"{part}_correlation" in cells:
        orders["greatest_correlation"] = np.argsort(-cells[f"{part}_correlation"].values)
    return orders


def _best_cells(cells: xr.Dataset, part: str) -> dict[str, dict[str, Any]]:
    """The first cell in each of `_orders`."""
    return {
        choice: {str(name): values.values[order[0]] for name, values in cells.variables.items()}
        for choice, order in _orders(cells, part).items()
    }
