"""`sweep`: grids of inflation factors, their best cells, and what is written of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils
from jaxtyping import Array

import hoopejax as hj

from .._arrays import copy_with
from .._errors import InputError, argument, log
from .._migrations import check_first_sweep, is_sweep_without_arguments
from .._placement import default_platform
from ..config._methods import method_titles
from ..diagnostics._statistics import squared_innovations
from ..experiments._recipe import require_values_fit
from ..experiments._report import SCORES
from ..io._output import strict_json
from ..io._progress import progress_bar
from ..storage._report import Outcome, ReportWriter
from ..sweeps._devices import join_processes, local_devices
from ..sweeps._sweep import JobFile, sweep
from ._calibrate import find_climatology, given_climatology
from ._recipes import first_members
from ._task import Keywords, Task

_COSTS = ("cpu_seconds", "wall_seconds", "compile_seconds")
_AXES = ("state_inflation", "parameter_inflation")
_TITLES = {**SCORES, "innovation_rmse": "RMS innovation, in observation errors"}
# The best cell of a short run may diverge in a long one, so this many are run again, by each of RMSE and R.
_FINALISTS = 16


def perform(keywords: Keywords) -> Outcome:
    if keywords.out is None and (keywords.distributed or keywords.coordinator):
        raise InputError(f"Several processes need {argument('out')}, so that there is one folder.")
    if keywords.given("distributed", "coordinator", "processes", "process_id"):
        join_processes(keywords.coordinator, keywords.processes, keywords.process_id)
    task = Task(keywords)
    sizes = sorted(set(keywords.members or task.recipe.sweep_members or [task.recipe.members]))
    recorded = keywords.recorded("grid", "final_cycles", "climatology", "window")
    choices = {"method": sorted(set(keywords.method or ())) or None, "members": sizes, "cycles": task.cycles}
    job = task.open(
        "-sweep", choices | recorded | keywords.recorded("lag"), kind="sweep", leader=jax.process_index() == 0
    )
    if job.finished and not is_sweep_without_arguments(job.earlier):
        return task.earlier_outcome()
    _wait_for_all("folder checked")
    with job.claimed():
        experiment = task.build(task.cycles, sizes[-1])
        methods = task.choose_filters(experiment, "sweep")
        task.refuse_idle_keywords(experiment, methods)
        cells = len(methods) * len(sizes) * keywords.grid ** (1 if experiment.ensemble.parameters is None else 2)
        require_values_fit(cells * len(_TITLES), f"A sweep of {cells:,} cells", "grid")
        report = task.report(experiment, members=sizes, methods=methods, **recorded, flags=job.identity)
        check_first_sweep(job, strict_json(report.settings))
        if job.finished:
            return task.earlier_outcome()
        climatology = given_climatology(task, experiment)
        task.begin(experiment)
        _wait_for_all("job begun")
        final = experiment = task.keep_inputs(experiment)
        if keywords.final_cycles is not None:
            final = task.keep_inputs(task.build(keywords.final_cycles, sizes[-1]), "longer truth")
        climatology, summary = find_climatology(task, final, methods, climatology, report)
        outcome = _InflationSweep(task, report, experiment).run(final, climatology, summary)
    _wait_for_all("results written")
    return outcome


def _wait_for_all(moment: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(moment)


class _InflationSweep:
    """Every method at every ensemble size. Until it ends, finished blocks stay with the job."""

    def __init__(self, task: Task, report: ReportWriter, experiment: hj.Experiment) -> None:
        self.task, self.report, self.experiment = task, report, experiment
        self.titles, self.cost = method_titles(experiment), dict.fromkeys(_COSTS, 0.0)
        is_alone, truth = jax.process_count() == 1, experiment.truth
        self.devices = local_devices(task.keywords.cores) if is_alone else jax.devices(default_platform())
        self.part = "innovation" if truth is None else "state" if truth.parameters is None else "parameter"

    def run(self, final: hj.Experiment, climatology: hj.Climatology | None, summary: dict[str, Any]) -> Outcome:
        """Sweep the experiment, score the best cells and adaptive inflation on `final`, and write it all."""
        task, methods, sizes = self.task, self.report.settings["methods"], self.report.settings["members"]
        grids, tables = [], {method: {} for method in methods}
        for method in methods:
            short, long = (task.with_method(each, method, climatology) for each in (self.experiment, final))
            grids.append([])
            for size in sizes:
                label = f"{self.titles[method]}, {size} members"
                grid = self._grid(first_members(short, size), label)
                grids[-1].append(grid)
                cells = grid.stack(cell=_AXES).reset_index("cell")
                if final is not self.experiment:
                    cells = self._finalists(cells, first_members(long, size), f"{label}, best")
                if task.job.leader:
                    adaptive = self._adaptive(first_members(long, size))
                    tables[method][size] = {**self._best_cells(cells), "adaptive": adaptive}
        if not task.job.leader:
            return Outcome(task.job.out, {}, {})
        scores = xr.combine_nested(grids, ["method", "members"], combine_attrs="drop")
        scores = scores.assign_coords(method=methods, members=sizes).transpose("method", "members", *_AXES)
        return self._write(scores, tables, summary)

    def _scores(self, experiment: hj.Experiment, inflation: hj.Multiplicative | hj.Adaptive) -> dict[str, Array]:
        letkf = copy_with(experiment.letkf, inflation=inflation)
        extra = squared_innovations if experiment.truth is None else None
        result = experiment.run(letkf, save=hj.Save(mean=False, spread=False, extra=extra))
        scores = self.task.recipe.scores(result)
        if extra is not None:
            total, number = result.extra[experiment.spin_up :].sum(0)
            scores["innovation_rmse"] = jnp.where(result.status.diverged, jnp.nan, jnp.sqrt(total / number))
        return {name: scores[name] for name in (*_TITLES, "diverged", "ill_conditioned") if name in scores}

    def _adaptive(self, experiment: hj.Experiment) -> dict[str, Any]:
        """The scores with adaptive inflation, which only a filter has."""
        if not isinstance(experiment.letkf, hj.Filter):
            return {}
        with progress_bar("  adaptive"), self.task.recipe.device_for(experiment.ensemble.size):
            return jax.device_get(self._scores(experiment, hj.Adaptive()))

    def _sweep(self, function: Any, axes: dict[str, np.ndarray], label: str) -> xr.Dataset:
        checkpoint = self.task.job.work / f"{label.replace(', ', '-').replace(' ', '-').lower()}.npz"
        scores = sweep(function, axes, checkpoint=JobFile(checkpoint), progress=label, devices=self.devices)
        for name in _COSTS:
            self.cost[name] += scores.attrs[name]
        return scores

    def _grid(self, experiment: hj.Experiment, label: str) -> xr.Dataset:
        def cell(state_inflation: Array, parameter_inflation: Array) -> dict[str, Array]:
            return self._scores(experiment, hj.Multiplicative(state_inflation, parameter_inflation))

        points = self.task.keywords.grid
        axes = {name: np.linspace(*getattr(self.task.recipe, name), num=points).round(10) for name in _AXES}
        if experiment.ensemble.parameters is None:
            axes["parameter_inflation"] = np.ones(1)
        return self._sweep(cell, axes, label)

    def _orders(self, cells: xr.Dataset) -> dict[str, np.ndarray]:
        """The cells from best to worst, by RMSE and, where there is one, by correlation. NaN sorts last."""
        orders = {"least_rmse": np.argsort(cells[f"{self.part}_rmse"].values)}
        if f"{self.part}_correlation" in cells:
            orders["greatest_correlation"] = np.argsort(-cells[f"{self.part}_correlation"].values)
        return orders

    def _best_cells(self, cells: xr.Dataset) -> dict[str, dict[str, Any]]:
        return {
            choice: {str(name): values.values[order[0]] for name, values in cells.variables.items()}
            for choice, order in self._orders(cells).items()
        }

    def _finalists(self, cells: xr.Dataset, final: hj.Experiment, label: str) -> xr.Dataset:
        orders = self._orders(cells).values()
        cells = cells.isel(cell=np.concatenate([order[:_FINALISTS] for order in orders]))

        def cell(factors: Array) -> dict[str, Array]:
            return self._scores(final, hj.Multiplicative(*jnp.unstack(factors)))

        scores = self._sweep(cell, {"factors": np.stack([cells[name].values for name in _AXES], 1)}, label)
        return cells.assign({name: ("cell", values.values) for name, values in scores.items()})

    def _write(self, scores: xr.Dataset, tables: dict[str, dict], summary: dict[str, Any]) -> Outcome:
        self.report.dataset("sweep", scores)
        titles = [self.titles[method] for method in tables]
        titled = scores.assign_coords(method=titles)
        for name in _TITLES:
            if name in scores:
                figure = hj.plots.heat_maps(titled[name], larger_is_better=name.endswith("correlation"))
                self.report.figure(name, figure)
        methods, part = {}, self.part
        for method, by_size in tables.items():
            best = [{**row["least_rmse"], "members": size} for size, row in by_size.items()]
            overall = min(best, key=lambda row: np.nan_to_num(row[f"{part}_rmse"], nan=np.inf))
            methods[method] = {**overall, "by_members": by_size}
        if lost := int(((scores["ill_conditioned"] > 0) & ~scores["diverged"]).sum()):
            log.warning(
                f"{lost} cells that did not diverge lost digits in some cycle. See ill_conditioned in sweep.nc."
            )
        header = ["members", *(f"{title} {kind}" for title in titles for kind in ("optimal", "adaptive"))]
        for name, choice in ((f"{part}_rmse", "least_rmse"), (f"{part}_correlation", "greatest_correlation")):
            if name in scores:
                rows = [
                    [size, *(table[size][kind].get(name) for table in tables.values() for kind in (choice, "adaptive"))]
                    for size in self.report.settings["members"]
                ]
                self.report.table(_TITLES[name], header, rows)
        return self.report.finish({**summary, "methods": methods, **self.cost})
