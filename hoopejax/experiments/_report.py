"""The table of scores, and the files and figures of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._messages import argument, log
from ..cycle._experiment import Experiment
from ..cycle._result import Result
from ..io._output import write_figure, write_netcdf
from ..io.results._datasets import fields_dataset, name_fields, to_dataset
from ..models._model import grid_of
from ..plots._estimates import hovmoller, time_series
from ..storage._outcome import Tables, make_table
from ._recipe import TITLES, Recipe

SCORES = {
    "state_rmse": "state RMSE",
    "state_correlation": "state R",
    "parameter_rmse": "parameter RMSE",
    "parameter_correlation": "parameter R",
}
_CYCLES_IN_FIGURES = 300


def report_scores(recipe: Recipe, experiment: Experiment, scores: Mapping[str, Mapping[str, Any]]) -> Tables:
    """Warn of numerical trouble, and make a table with one row per method beside the best constant."""
    for method, row in scores.items():
        if row["diverged"]:
            log.warning(f"{TITLES[method]} diverged at cycle {int(row['diverged_at'])}.")
        elif cycles := int(row["ill_conditioned"]):
            log.warning(f"{TITLES[method]} lost digits in {cycles} cycles. Try {argument('float64', True)}.")
    if not (shown := [name for name in SCORES if any(row.get(name) is not None for row in scores.values())]):
        return {}
    rows = [[TITLES[method], *(row.get(name) for name in shown)] for method, row in scores.items()]
    rows += [
        [f"{TITLES[method]}, smoothed", *(row.get(f"smoothed_{name}") for name in shown)]
        for method, row in scores.items()
        if any(f"smoothed_{name}" in row for name in shown)
    ]
    sound = next((row for row in scores.values() if not row["diverged"]), {})
    constant = [sound.get(name.replace("_rmse", "_constant_rmse")) if "rmse" in name else None for name in shown]
    rows.append(["best constant", *constant])
    if (fixed := next(iter(scores.values())).get("parameter_climatology_rmse")) is not None:
        rows.append(["climatology", *(fixed if name == "parameter_rmse" else None for name in shown)])
    scored = f"cycles {experiment.spin_up + 1:,} to {len(experiment.observations):,}"
    title = f"{recipe.name}: {experiment.ensemble.size} members, {scored}"
    return {title: make_table(["method", *(SCORES[name] for name in shown)], rows)}


def save_results(
    recipe: Recipe,
    experiment: Experiment,
    results: Mapping[str, Result],
    out: Path,
    settings: Mapping[str, Any],
) -> None:
    """Write each method's series and the truth, and draw the parameters, or the state if there are none."""
    grid, truth = grid_of(experiment.model), experiment.truth
    for method, result in results.items():
        write_netcdf(to_dataset(result, grid), out / f"{method}.nc", {**settings, "method": method})
    times = np.asarray(next(iter(results.values())).times)
    if truth is not None:
        fields = name_fields(truth.state, "state") | name_fields(truth.parameters, "parameter")
        write_netcdf(fields_dataset(fields, times, grid), out / "truth.nc", settings)

    part = "state" if experiment.ensemble.parameters is None else "parameters"
    name = next(iter(name_fields(getattr(experiment.ensemble, part), recipe.label)), recipe.label)
    times = times[-_CYCLES_IN_FIGURES:]

    def recent(fields: Any) -> np.ndarray | None:
        values = name_fields(fields, recipe.label).get(name)
        return None if values is None else values[-len(times) :].reshape(len(times), -1)

    series = {TITLES.get(method, method): getattr(result, part) for method, result in results.items()}
    means = {title: recent(saved.mean) for title, saved in series.items()}
    true = recent(getattr(truth, part, None))
    several = jax.tree.leaves(means)[0].shape[1] > 1
    if several and grid is not None and len(grid.shape) == 1:
        panels = means if true is None else {**means, "Truth": true}
        write_figure(hovmoller(panels, times, label=name), out / "hovmoller.png")  # pyright: ignore

    def first_value(values: Any) -> Any:
        return jax.tree.map(lambda columns: columns[:, 0], values)

    pairs = {title: first_value((means[title], recent(saved.spread))) for title, saved in series.items()}
    figure = time_series(pairs, times, first_value(true), label=f"{name} [0]" if several else name)
    write_figure(figure, out / "time_series.png")
