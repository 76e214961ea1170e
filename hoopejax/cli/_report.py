"""Score tables on standard output, and the files and figures of a run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..cycle._result import Result
from ..experiments._experiment import Experiment
from ..io._output import write_figure, write_netcdf
from ..io.results._datasets import fields_dataset, name_fields, to_dataset
from ..models._model import grid_of
from ..plots._estimates import hovmoller, time_series
from ._recipes import Recipe
from ._setup import TITLES
from ._terminal import say

SCORES = {
    "state_rmse": "state RMSE",
    "state_correlation": "state R",
    "parameter_rmse": "parameter RMSE",
    "parameter_correlation": "parameter R",
}
_CYCLES_IN_FIGURES = 300


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print numbers to three decimals, with a dash for those that are missing."""

    def cell(value: Any) -> Text:
        if isinstance(value, str | int):
            return Text(str(value))
        return Text(f"{float(value):.3f}" if value is not None and math.isfinite(value) else "-")

    table = Table(title=Text(title), box=box.SIMPLE_HEAD, min_width=len(title))
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left")
    for row in rows:
        table.add_row(*map(cell, row))
    Console().print(table)


def print_scores(title: str, scores: Mapping[str, Mapping[str, Any]]) -> None:
    """One row per method, beside the best constant. Numerical trouble goes to standard error."""
    if shown := [name for name in SCORES if any(row.get(name) is not None for row in scores.values())]:
        rows = [[TITLES.get(method, method), *(row.get(name) for name in shown)] for method, row in scores.items()]
        rows += [
            [f"{TITLES.get(method, method)}, smoothed", *(row.get(f"smoothed_{name}") for name in shown)]
            for method, row in scores.items()
            if any(f"smoothed_{name}" in row for name in shown)
        ]
        sound = next((row for row in scores.values() if not row["diverged"]), {})
        constant = [sound.get(name.replace("_rmse", "_constant_rmse")) if "rmse" in name else None for name in shown]
        rows.append(["best constant", *constant])
        if (fixed := next(iter(scores.values())).get("parameter_climatology_rmse")) is not None:
            rows.append(["climatology", *(fixed if name == "parameter_rmse" else None for name in shown)])
        print_table(title, ["method", *map(SCORES.get, shown)], rows)  # pyright: ignore
    for method, row in scores.items():
        name = TITLES.get(method, method)
        if row["diverged"]:
            say(f"Warning: {name} diverged at cycle {int(row['diverged_at'])}.")
        elif row["ill_conditioned"]:
            say(f"Warning: {name} lost digits in {int(row['ill_conditioned'])} cycles. Try --float64.")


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
