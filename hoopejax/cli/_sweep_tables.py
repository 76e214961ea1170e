"""The work of `hoopejax sweep`: the grids, their best cells, and what is written of them."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils
from jaxtyping import Array

from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._inflation import Adaptive, Multiplicative
from ..analysis._letkf import LETKF
from ..calibration._calibrate import Calibration
from ..cycle._diagnostics import squared_innovations
from ..cycle._result import Save
from ..experiments._experiment import Experiment
from ..io._output import strict_json, write_figure, write_json, write_netcdf
from ..io._sweep import sweep
from ..plots._heat_maps import heat_maps
from ._recipes import Recipe
from ._report import SCORES, print_table
from ._resume import read_record
from ._setup import TITLES, filter_for, save_climatology
from ._terminal import output_folder, progress_bar, say

_UNFINISHED = "unfinished-sweep"
_COSTS = ("cpu_seconds", "wall_seconds", "compile_seconds")
_AXES = ("state_inflation", "parameter_inflation")
_TITLES = {**SCORES, "innovation_rmse": "RMS innovation, in observation errors"}
# The best cell of a short run may diverge in a long one, so this many go on, by each of RMSE and R.
_FINALISTS = 16


def claim_folder(out: Path | None, name: str, *, resume: bool, overwrite: bool) -> tuple[Path, Path | None]:
    """The output folder, and the file with the settings of a stopped or finished sweep to go on with."""
    earlier = None
    if out is not None and (resume or not overwrite) and (out / _UNFINISHED / "settings.json").exists():
        earlier = out / _UNFINISHED / "settings.json"
    elif out is not None and resume and not overwrite and (out / "summary.json").exists():
        earlier = out / "summary.json"
    out = output_folder(out, name, overwrite=overwrite or earlier is not None)
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("folder checked")
    if earlier is None and jax.process_index() == 0:
        shutil.rmtree(out / _UNFINISHED, ignore_errors=True)
    return out, earlier


@dataclasses.dataclass
class InflationSweep:
    """Every method at every ensemble size. Until it ends, finished blocks stay in a folder in `out`."""

    recipe: Recipe
    out: Path
    settings: dict[str, Any]
    cost: dict[str, float] = dataclasses.field(default_factory=lambda: dict.fromkeys(_COSTS, 0.0))

    def check_settings(self, earlier: Path) -> None:
        """Refuse to go on with a sweep that had other settings."""
        before, kind = read_record(earlier)["settings"], "finished" if earlier.parent == self.out else "stopped"
        for name, value in strict_json(self.settings).items():
            if before.get(name) != value:
                raise InputError(
                    f"{self.out} holds a {kind} sweep with {name} = {before.get(name)}, not {value}. "
                    "Use the same settings, another --out, or --overwrite."
                )

    def run(
        self,
        experiment: Experiment,
        final: Experiment,
        climatology: Climatology | None,
        calibration: Calibration | None,
    ) -> None:
        """Sweep `experiment`, score the best cells and adaptive inflation on `final`, and write it all."""
        if leader := jax.process_index() == 0:
            write_json({}, self.out / _UNFINISHED / "settings.json", self.settings)
        methods, sizes = self.settings["methods"], self.settings["members"]
        truth = experiment.truth
        part = "innovation" if truth is None else "state" if truth.parameters is None else "parameter"
        grids, tables = [], {method: {} for method in methods}
        for method in methods:
            letkf = filter_for(method, experiment.letkf, climatology)
            grids.append([])
            for size in sizes:
                label = f"{TITLES[method]}, {size} members"
                grids[-1].append(grid := self._grid(_first(experiment, size), letkf, label))
                cells = grid.stack(cell=_AXES).reset_index("cell")
                if final is not experiment:
                    cells = self._finalists(cells, part, _first(final, size), letkf, f"{label}, best")
                if leader:
                    with progress_bar("  adaptive"):
                        adaptive = self._scores(_first(final, size), letkf.with_inflation(Adaptive()))
                        tables[method][size] = {**_best(cells, part), "adaptive": jax.device_get(adaptive)}
        if leader:
            scores = xr.combine_nested(grids, ["method", "members"], combine_attrs="drop")
            scores = scores.assign_coords(method=methods, members=sizes).transpose("method", "members", *_AXES)
            summary = save_climatology(climatology, calibration, self.recipe, self.out, self.settings)
            self._write(scores, tables, part, summary)
            shutil.rmtree(self.out / _UNFINISHED)

    def _scores(self, experiment: Experiment, letkf: LETKF) -> dict[str, Array]:
        extra = squared_innovations if experiment.truth is None else None
        result = experiment.run(letkf, save=Save(mean=False, spread=False, extra=extra))
        scores = self.recipe.scores(result)
        if extra is not None:
            total, number = result.extra[experiment.spin_up :].sum(0)
            scores["innovation_rmse"] = jnp.where(result.status.diverged, jnp.nan, jnp.sqrt(total / number))
        return {name: scores[name] for name in (*_TITLES, "diverged", "ill_conditioned") if name in scores}

    def _sweep(self, function: Any, axes: dict[str, np.ndarray], label: str) -> xr.Dataset:
        checkpoint = self.out / _UNFINISHED / f"{label.replace(', ', '-').replace(' ', '-').lower()}.npz"
        scores = sweep(function, axes, checkpoint=checkpoint, progress=label)
        for name in _COSTS:
            self.cost[name] += scores.attrs[name]
        return scores

    def _grid(self, experiment: Experiment, letkf: LETKF, label: str) -> xr.Dataset:
        def cell(state_inflation: Array, parameter_inflation: Array) -> dict[str, Array]:
            return self._scores(experiment, letkf.with_inflation(Multiplicative(state_inflation, parameter_inflation)))

        axes = {name: np.linspace(*getattr(self.recipe, name), num=self.settings["grid"]).round(10) for name in _AXES}
        if experiment.ensemble.parameters is None:
            axes["parameter_inflation"] = np.ones(1)
        return self._sweep(cell, axes, label)

    def _finalists(self, cells: xr.Dataset, part: str, final: Experiment, letkf: LETKF, label: str) -> xr.Dataset:
        orders = _orders(cells, part).values()
        cells = cells.isel(cell=np.concatenate([order[:_FINALISTS] for order in orders]))

        def cell(factors: Array) -> dict[str, Array]:
            return self._scores(final, letkf.with_inflation(Multiplicative(*jnp.unstack(factors))))

        scores = self._sweep(cell, {"factors": np.stack([cells[name].values for name in _AXES], 1)}, label)
        return cells.assign({name: ("cell", values.values) for name, values in scores.items()})

    def _write(self, scores: xr.Dataset, tables: dict[str, dict], part: str, summary: dict[str, Any]) -> None:
        write_netcdf(scores, self.out / "sweep.nc", self.settings)
        titled = scores.assign_coords(method=[TITLES[method] for method in tables])
        for name in _TITLES:
            if name in scores:
                figure = heat_maps(titled[name], larger_is_better=name.endswith("correlation"))
                write_figure(figure, self.out / f"{name}.png")
        methods = {}
        for method, by_size in tables.items():
            best = [{**row["least_rmse"], "members": size} for size, row in by_size.items()]
            overall = min(best, key=lambda row: np.nan_to_num(row[f"{part}_rmse"], nan=np.inf))
            methods[method] = {**overall, "by_members": by_size}
        write_json({**summary, "methods": methods, **self.cost}, self.out / "summary.json", self.settings)
        for name, choice in ((f"{part}_rmse", "least_rmse"), (f"{part}_correlation", "greatest_correlation")):
            if name not in scores:
                continue
            header = [
                "members",
                *(f"{TITLES[method]}\n{kind}" for method in tables for kind in ("optimal", "adaptive")),
            ]
            rows = [
                [
                    size,
                    *(table[size][kind][name] for table in tables.values() for kind in (choice, "adaptive")),
                ]
                for size in self.settings["members"]
            ]
            print_table(_TITLES[name], header, rows)
        if lost := int(((scores["ill_conditioned"] > 0) & ~scores["diverged"]).sum()):
            say(
                f"Warning: {lost} cells that did not diverge lost digits in some cycle. "
                "See ill_conditioned in sweep.nc."
            )
        say(f"Results and figures are in {self.out}")


def _first(experiment: Experiment, members: int) -> Experiment:
    return dataclasses.replace(experiment, ensemble=jax.tree.map(lambda x: x[:members], experiment.ensemble))


def _orders(cells: xr.Dataset, part: str) -> dict[str, np.ndarray]:
    """The cells from best to worst, by RMSE and, where there is one, by correlation. NaN sorts last."""
    orders = {"least_rmse": np.argsort(cells[f"{part}_rmse"].values)}
    if f"{part}_correlation" in cells:
        orders["greatest_correlation"] = np.argsort(-cells[f"{part}_correlation"].values)
    return orders


def _best(cells: xr.Dataset, part: str) -> dict[str, dict[str, Any]]:
    """The first cell in each of `_orders`."""
    return {
        choice: {str(name): values.values[order[0]] for name, values in cells.variables.items()}
        for choice, order in _orders(cells, part).items()
    }
