"""The experiment "river": its recipe for `run`, and its forecasts as files, figures and tables."""

import dataclasses
import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._arrays import copy_with
from ..._errors import InputError
from ..._messages import argument, log
from ...analysis._ensemble import Ensemble
from ...cycle._experiment import Experiment
from ...cycle._result import Cycle
from ...io._catchment import read_catchment
from ...io._output import write_csv, write_figure
from ...io.results._climatology import write_climatology
from ...storage._job import Job
from ...storage._outcome import make_table
from ...storage._pieces import Pieces
from .._recipe import TITLES, FinishedRun, Recipe
from .._report import save_results
from ._figures import hydrograph, parameter_history
from ._forecasts import LEADS, Forecasts, score_forecasts
from ._river import MEMBERS, METHODS, River
from ._setup import Catchment, climatology_of, split_catchment

_TITLES = TITLES | {"ar1": "Open loop + AR(1)", "open_loop": "Open loop", "persistence": "Persistence"}
_PARAMETERS = {"x1": "x1, production store (mm)", "x2": "x2, exchange (mm/day)", "x3": "x3, routing store (mm)"}
_MEASURES = {"nse": "NSE", "kge": "KGE", "crps": "CRPS in mm/day"}
_REFUSED = ("cycles", "bounds", "tuned", "radius", "step_size", "window", "learn_climatology")


def river_recipe(catchment: Path | None = None, calibrate_until: str | datetime.date | None = None) -> Recipe:
    """The recipe for one catchment's file. Building it calibrates the model and tunes the filter."""
    if catchment is None or calibrate_until is None:
        raise InputError(
            f"river is for `run`, and needs {argument('catchment')}, a file of daily weather and discharge, and "
            f"{argument('calibrate_until')}, the last day that calibration sees."
        )
    record = split_catchment(read_catchment(catchment), calibrate_until)
    first, last = record.dates[0], record.dates[record.calibration_days - 1]
    built: list[River] = []

    def build(key: PRNGKeyArray, *, cycles: int, members: int) -> Experiment:
        snow = "with snow" if "temperature" in record.record.weather else "with no snow, for want of a temperature,"
        log.info(f"Calibrating GR4J {snow} and tuning the filter, on {first} to {last}.")
        built.append(River(record, key, members))
        return built[-1].experiment("rtc")

    def adapt(experiment: Experiment, method: str, job: Job) -> Experiment:
        if method != "nohoope":
            return experiment
        own = built[-1].experiment(method)
        if job.identity.get("--inflation") is not None:
            return dataclasses.replace(own, letkf=experiment.letkf)
        return dataclasses.replace(own, letkf=copy_with(own.letkf, inflate=experiment.letkf.inflate))

    return Recipe(
        "river",
        build,
        cycles=len(record.dates),
        members=MEMBERS,
        label="x1",
        climatology=lambda: climatology_of(built[-1].tuned("rtc")),
        adapt=adapt,
        controls=lambda _: {"fixed": built[-1].experiment("fixed")},
        pieces=Pieces(longest=len(record.dates)),
        report=lambda run: _report(built[-1], run),
        extra=lambda _: _analysed_members,
        choices={"catchment": catchment, "calibrate_until": str(last)},
        synthetic=False,
        refused=_REFUSED,
    )


def _analysed_members(cycle: Cycle) -> Ensemble:
    return cycle.analysis.ensemble


def _report(river: River, run: FinishedRun) -> dict[str, dict[str, Any]]:
    catchment, methods = river.catchment, [method for method in METHODS if method in run.results]
    forecasts = {each: river.forecasts(run.experiments[each].model, run.results[each].extra) for each in methods}
    forecasts |= river.baselines()
    save_results(run.recipe, run.experiment, run.results, run.out, run.settings)
    if run.climatology is not None:
        write_climatology(run.climatology, run.out / "climatology.nc", run.settings)
    write_csv(_forecast_table(catchment, forecasts), run.out / "forecasts.csv", float_format="%.6g")
    _draw_hydrograph(catchment, methods[0], forecasts, run.out / "hydrograph.png")
    _write_parameters(catchment, {each: run.results[each].parameters for each in methods}, run.out)

    scores: dict[str, dict[str, Any]] = {each: score_forecasts(catchment, x) for each, x in forecasts.items()}
    period = catchment.dates[catchment.calibration_days :]
    if np.isnan(catchment.record.discharge[catchment.calibration_days :]).all():
        log.warning(f"There is no discharge from {period[0]} on, so the forecasts have no scores.")
    header = ["method", *(f"{lead} day{'s' * (lead > 1)}" for lead in range(1, LEADS + 1))]
    for measure, title in _MEASURES.items():
        rows = ([_TITLES[each], *row[measure]] for each, row in scores.items())
        run.tables[f"river: {title}, {period[0]} to {period[-1]}"] = make_table(header, rows)
    settings = {each: river.tuned(each) for each in methods} | dict.fromkeys(("ar1", "open_loop"), river.calibrated)
    return {each: row | ({"tuned": settings[each]} if each in settings else {}) for each, row in scores.items()}


def _forecast_table(catchment: Catchment, forecasts: Mapping[str, Forecasts]) -> pd.DataFrame:
    """Every forecast of a day in the record that starts at the end of the calibration years or later."""
    days, leads = np.mgrid[catchment.calibration_days : len(catchment.dates), 1 : LEADS + 1].reshape(2, -1)
    days, leads = (x[days - leads >= catchment.calibration_days - 1] for x in (days, leads))
    labels, cells = {"date": catchment.dates[days].astype(str), "lead": leads}, (days - leads, leads - 1)
    return pd.concat(
        pd.DataFrame({"method": method, **labels, "mean": mean[cells], "spread": spread[cells]})
        for method, (mean, spread) in forecasts.items()
    )


def _draw_hydrograph(catchment: Catchment, method: str, forecasts: Mapping[str, Forecasts], path: Path) -> None:
    days = np.arange(catchment.calibration_days, len(catchment.dates))

    def on_their_days(method: str, lead: int) -> Any:
        return tuple(x[days - lead, lead - 1] for x in forecasts[method])

    panels = {f"{_TITLES[method]}, {lead} day{'s' * (lead > 1)} ahead": on_their_days(method, lead) for lead in (1, 3)}
    series = (catchment.dates, catchment.record.weather["precipitation"], catchment.record.discharge)
    dates, precipitation, observed = (x[days] for x in series)
    write_figure(hydrograph(dates, precipitation, observed, on_their_days("open_loop", 1)[0], panels), path)


def _write_parameters(catchment: Catchment, parameters: Mapping[str, Any], out: Path) -> None:
    def band(method: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(parameters[method].mean[name]), np.asarray(parameters[method].spread[name])

    tables = (
        pd.DataFrame({"method": method, "date": catchment.dates.astype(str), "parameter": name}).assign(
            **dict(zip(("mean", "spread"), band(method, name), strict=True))
        )
        for method in parameters
        for name in _PARAMETERS
    )
    write_csv(pd.concat(tables), out / "parameters.csv", float_format="%.6g")
    panels = {label: {_TITLES[each]: band(each, name) for each in parameters} for name, label in _PARAMETERS.items()}
    end = catchment.dates[catchment.calibration_days - 1]
    write_figure(parameter_history(catchment.dates, panels, end), out / "parameters.png")
