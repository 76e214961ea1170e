"""`sweep`: grids of inflation factors, their best cells, and what is written of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils
from jaxtyping import Array

import hoopejax as hj

from .._errors import InputError, argument, log
from .._migrations import check_first_sweep, is_sweep_without_arguments
from .._placement import default_platform
from ..config._methods import CONSTANT_SPREAD, METHODS, method_titles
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
_BANDWIDTHS, _HELD_VARIANCES = (0.25, 4.0), (0.01, 2.0)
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
        outcome = _InflationSweep(task, report, experiment, climatology).run(final, summary)
    _wait_for_all("results written")
    return outcome


def _axes(task: Task, experiment: hj.Experiment, method: str) -> dict[str, np.ndarray]:
    """The two axes of a method's grid. The second has one value if there is nothing to vary."""
    recipe, points = task.recipe, task.keywords.grid
    if method == "particle":
        return {"bandwidth": np.geomspace(*_BANDWIDTHS, points).round(10), "parameter_inflation": np.ones(1)}
    axes = {"state_inflation": np.linspace(*recipe.state_inflation, points).round(10)}
    if method == CONSTANT_SPREAD:
        return axes | {"held_variance": np.geomspace(*_HELD_VARIANCES, points).round(10)}
    if experiment.ensemble.parameters is None:
        return axes | {"parameter_inflation": np.ones(1)}
    return axes | {"parameter_inflation": np.linspace(*recipe.parameter_inflation, points).round(10)}


def _wait_for_all(moment: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(moment)


class _InflationSweep:
    """Every method at every ensemble size. Until it ends, finished blocks stay with the job."""

    def __init__(
        self, task: Task, report: ReportWriter, experiment: hj.Experiment, climatology: hj.Climatology | None
    ) -> None:
        self.task, self.report, self.experiment, self.climatology = task, report, experiment, climatology
        self.titles, self.cost = method_titles(experiment), dict.fromkeys(_COSTS, 0.0)
        is_alone, truth = jax.process_count() == 1, experiment.truth
        self.devices = local_devices(task.keywords.cores) if is_alone else jax.devices(default_platform())
        self.part = "innovation" if truth is None else "state" if truth.parameters is None else "parameter"

    def run(self, final: hj.Experiment, summary: dict[str, Any]) -> Outcome:
        """Sweep the experiment, score the best cells and adaptive inflation on `final`, and write it all."""
        task, methods, sizes = self.task, self.report.settings["methods"], self.report.settings["members"]
        grids, tables = {}, {method: {} for method in methods}
        for method in methods:
            axes, by_size = _axes(task, self.experiment, method), []
            for size in sizes:
                label, long = f"{self.titles[method]}, {size} members", first_members(final, size)
                cell = functools.partial(self._cell, first_members(self.experiment, size), method)
                by_size.append(self._sweep(cell, axes, label))
                cells = by_size[-1].stack(cell=list(axes)).reset_index("cell")
                if final is not self.experiment:
                    cell = functools.partial(self._cell, long, method)
                    cells = self._finalists(cells, cell, list(axes), f"{label}, best")
                if task.job.leader:
                    tables[method][size] = {**self._best_cells(cells), "adaptive": self._adaptive(long, method)}
            grid = xr.concat(by_size, "members", combine_attrs="drop").assign_coords(members=sizes)
            grids.setdefault(tuple(axes), []).append(grid.expand_dims(method=[method]))
        if not task.job.leader:
            return Outcome(task.job.out, {}, {})
        return self._write([xr.concat(alike, "method") for alike in grids.values()], tables, summary)

    def _cell(self, experiment: hj.Experiment, method: str, **setting: Array) -> dict[str, Array]:
        usual = self.task.usual_filter(experiment)
        return self._scores(self.task.at_setting(experiment, method, self.climatology, usual, setting))

    def _adaptive(self, experiment: hj.Experiment, method: str) -> dict[str, Any]:
        """A filter's scores with adaptive inflation: the experiment's own, if it has one."""
        if not METHODS[method].is_filter:
            return {}
        usual = self.task.usual_filter(experiment)
        usual = usual if isinstance(usual.inflation, hj.Adaptive) else usual.with_inflation(hj.Adaptive())
        usual = self.task.with_rule_of_job(usual)
        with progress_bar("  adaptive"), self.task.recipe.device_for(experiment.ensemble.size):
            return jax.device_get(self._scores(self.task.with_method(experiment, method, self.climatology, usual)))

    def _scores(self, experiment: hj.Experiment) -> dict[str, Array]:
        extra = squared_innovations if experiment.truth is None else None
        result = experiment.run(save=hj.Save(mean=False, spread=False, details=False, extra=extra))
        scores = self.task.recipe.scores(result)
        if extra is not None:
            total, number = result.extra[experiment.spin_up :].sum(0)
            scores["innovation_rmse"] = jnp.where(result.status.diverged, jnp.nan, jnp.sqrt(total / number))
        return {name: scores[name] for name in (*_TITLES, "diverged", "ill_conditioned") if name in scores}

    def _sweep(self, function: Any, axes: dict[str, np.ndarray], label: str) -> xr.Dataset:
        checkpoint = self.task.job.work / f"{label.replace(', ', '-').replace(' ', '-').lower()}.npz"
        scores = sweep(function, axes, checkpoint=JobFile(checkpoint), progress=label, devices=self.devices)
        for name in _COSTS:
            self.cost[name] += scores.attrs[name]
        return scores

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

    def _finalists(self, cells: xr.Dataset, cell: Callable[..., Any], axes: list[str], label: str) -> xr.Dataset:
        orders = self._orders(cells).values()
        cells = cells.isel(cell=np.concatenate([order[:_FINALISTS] for order in orders]))

        def finalist(factors: Array) -> dict[str, Array]:
            return cell(**dict(zip(axes, jnp.unstack(factors), strict=True)))

        scores = self._sweep(finalist, {"factors": np.stack([cells[name].values for name in axes], 1)}, label)
        return cells.assign({name: ("cell", values.values) for name, values in scores.items()})

    def _write_grid(self, scores: xr.Dataset, *, is_first: bool) -> None:
        """The file and the maps of methods that share their axes. After the first they carry their method's name."""
        methods = scores["method"].values.tolist()
        self.report.dataset("sweep" if is_first else methods[0], scores)
        titled = scores.assign_coords(method=[self.titles[method] for method in methods])
        for name in _TITLES.keys() & scores.keys():
            figure = hj.plots.heat_maps(titled[name], larger_is_better=name.endswith("correlation"))
            self.report.figure(name if is_first else f"{methods[0]}_{name}", figure)

    def _write(self, grids: list[xr.Dataset], tables: dict[str, dict], summary: dict[str, Any]) -> Outcome:
        for scores in grids:
            self._write_grid(scores, is_first=scores is grids[0])
        titles = [self.titles[method] for method in tables]
        methods, part = {}, self.part
        for method, by_size in tables.items():
            best = [{**row["least_rmse"], "members": size} for size, row in by_size.items()]
            overall = min(best, key=lambda row: np.nan_to_num(row[f"{part}_rmse"], nan=np.inf))
            methods[method] = {**overall, "by_members": by_size}
        if lost := sum(int(((x["ill_conditioned"] > 0) & ~x["diverged"]).sum()) for x in grids):
            log.warning(
                f"{lost} cells that did not diverge lost digits in some cycle. See ill_conditioned in sweep.nc."
            )
        header = ["members", *(f"{title} {kind}" for title in titles for kind in ("optimal", "adaptive"))]
        for name, choice in ((f"{part}_rmse", "least_rmse"), (f"{part}_correlation", "greatest_correlation")):
            if name in grids[0]:
                rows = [
                    [size, *(table[size][kind].get(name) for table in tables.values() for kind in (choice, "adaptive"))]
                    for size in self.report.settings["members"]
                ]
                self.report.table(_TITLES[name], header, rows)
        return self.report.finish({**summary, "methods": methods, **self.cost})
