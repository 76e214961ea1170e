"""What the reports of all experiments share: the methods' titles, the table of scores, and series with figures."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

import hoopejax as hj

from .._errors import argument, log
from ..config._methods import METHODS, method_titles
from ..io.results._datasets import name_fields
from ..models._model import grid_of
from ..storage._report import ReportWriter

TITLES = {name: method.title for name, method in METHODS.items()} | {"free": "No analyses", "fixed": "Fixed parameters"}
SCORES = {
    "state_rmse": "state RMSE",
    "state_correlation": "state R",
    "parameter_rmse": "parameter RMSE",
    "parameter_correlation": "parameter R",
}
_CYCLES_IN_FIGURES = 300
Results = Mapping[str, hj.Result]


@dataclasses.dataclass(frozen=True)
class FinishedRun:
    """What `run` hands to a recipe's `report`.

    Attributes:
        experiment: As it was built, with the arguments applied.
        experiments, results: By method, the experiment that was run and its result.
        climatology: The one that was used.
        scores: By method, the summary's entries. The report may add to them.
    """

    experiment: hj.Experiment
    experiments: Mapping[str, hj.Experiment]
    results: Results
    climatology: hj.Climatology | None
    scores: dict[str, dict[str, Any]]


def report_scores(
    report: ReportWriter, name: str, experiment: hj.Experiment, scores: Mapping[str, Mapping[str, Any]]
) -> None:
    """Warn of numerical trouble, and add a table with one row per method beside the best constant."""
    titles = TITLES | method_titles(experiment)
    for method, row in scores.items():
        if row["diverged"]:
            log.warning(f"{titles[method]} diverged at cycle {int(row['diverged_at'])}.")
        elif cycles := int(row["ill_conditioned"]):
            log.warning(f"{titles[method]} lost digits in {cycles} cycles. Try {argument('float64', True)}.")
    shown = [score for score in SCORES if any(row.get(score) is not None for row in scores.values())]
    if not shown:
        return
    rows = [[titles[method], *map(row.get, shown)] for method, row in scores.items()]
    for method, row in scores.items():
        if any(f"smoothed_{score}" in row for score in shown):
            rows.append([f"{titles[method]}, smoothed", *(row.get(f"smoothed_{score}") for score in shown)])
    sound = next((row for row in scores.values() if not row["diverged"]), {})
    constant = {f"{part}_rmse": sound.get(f"{part}_constant_rmse") for part in ("state", "parameter")}
    rows.append(["best constant", *map(constant.get, shown)])
    fixed = next(iter(scores.values())).get("parameter_climatology_rmse")
    if fixed is not None:
        rows.append(["climatology", *map({"parameter_rmse": fixed}.get, shown)])
    scored = f"cycles {experiment.spin_up + 1:,} to {len(experiment.observations):,}"
    header = ["method", *(SCORES[score] for score in shown)]
    report.table(f"{name}: {experiment.ensemble.size} members, {scored}", header, rows)


def report_series(report: ReportWriter, label: str, experiment: hj.Experiment, results: Results) -> None:
    """Write each method's series and the truth, and draw the parameters, or the state if there are none.

    `label` names a lone array in the figures.
    """
    grid, truth = grid_of(experiment.model), experiment.truth
    for method, result in results.items():
        report.dataset(method, hj.io.to_dataset(result, grid), method=method)
    times = np.asarray(next(iter(results.values())).times)
    if truth is not None:
        fields = name_fields(truth.state, "state") | name_fields(truth.parameters, "parameter")
        report.dataset("truth", hj.io.fields_dataset(fields, times, grid))

    part = "state" if experiment.ensemble.parameters is None else "parameters"
    name = next(iter(name_fields(getattr(experiment.ensemble, part), label)), label)
    times = times[-_CYCLES_IN_FIGURES:]

    def recent(fields: Any, column: Any = slice(None)) -> Any:
        values = name_fields(fields, label).get(name)
        return None if values is None else values[-len(times) :].reshape(len(times), -1)[:, column]

    titles = TITLES | method_titles(experiment)
    series = {titles[method]: getattr(result, part) for method, result in results.items()}
    means, true = {title: recent(saved.mean) for title, saved in series.items()}, getattr(truth, part, None)
    several = next(iter(means.values())).shape[1] > 1
    if several and grid is not None and len(grid.shape) == 1:
        panels = means if recent(true) is None else {**means, "Truth": recent(true)}
        report.figure("hovmoller", hj.plots.hovmoller(panels, times, label=name))
    pairs = {title: (recent(saved.mean, 0), recent(saved.spread, 0)) for title, saved in series.items()}
    figure = hj.plots.time_series(pairs, times, recent(true, 0), label=f"{name} [0]" if several else name)
    report.figure("time_series", figure)
