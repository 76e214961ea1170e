"""The experiment "river": its recipe for `run`, and its forecasts as files, figures and tables."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._arrays import copy_with
from ..._errors import InputError
from ..._messages import argument, log
from ...analysis._climatology import Climatology
from ...analysis._ensemble import Ensemble
from ...analysis._filter import Filter
from ...cycle._experiment import Experiment
from ...cycle._result import Cycle
from ...io._catchment import read_catchment
from ...io.results._learned import write_climatology
from ...models._model import Model
from ...storage._chunks import Chunks
from ...storage._report import ReportWriter
from .._recipe import Recipe
from .._report import TITLES, FinishedRun
from ._figures import hydrograph, parameter_history
from ._forecasts import LEADS, Forecasts, score_forecasts
from ._river import MEMBERS, RIVER_METHODS, River
from ._setup import Catchment, river_climatology, split_catchment

_TITLES = TITLES | {"ar1": "Open loop + AR(1)", "open_loop": "Open loop", "persistence": "Persistence"}
_PARAMETERS = {"x1": "x1, production store (mm)", "x2": "x2, exchange (mm/day)", "x3": "x3, routing store (mm)"}
_MEASURES = {"nse": "NSE", "kge": "KGE", "crps": "CRPS in mm/day"}


class RiverRecipe(Recipe):
    """The recipe for one catchment's file. Building it calibrates the model and tunes the filter."""

    name = "river"
    members, values = MEMBERS, 1
    label = "x1"
    synthetic = False
    filters_only = True
    refused = ("cycles", "bounds", "tuned", "radius", "step_size", "window", "learn_climatology")

    def __init__(self, catchment: Path | None = None, calibrate_until: str | datetime.date | None = None) -> None:
        if catchment is None or calibrate_until is None:
            raise InputError(
                f"river is for `run`, and needs {argument('catchment')}, a file of daily weather and discharge, and "
                f"{argument('calibrate_until')}, the last day that calibration sees."
            )
        self._catchment = split_catchment(read_catchment(catchment), calibrate_until)
        self.cycles = len(self._catchment.dates)
        self.chunks = Chunks(longest=self.cycles)
        self.choices = {"catchment": catchment, "calibrate_until": str(self._catchment.calibration_end)}

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> Experiment:
        catchment = self._catchment
        snow = "with snow" if "temperature" in catchment.record.weather else "with no snow, for want of a temperature,"
        years = f"{catchment.dates[0]} to {catchment.calibration_end}"
        log.info(f"Calibrating GR4J {snow} and tuning the filter, on {years}.")
        self._river = River(catchment, key, members)
        return self._river.experiment("rtc")

    def climatology(self) -> Climatology:
        return river_climatology(self._river.tuned("rtc"))

    def adapt(self, experiment: Experiment, method: str) -> Experiment:
        """NOHOOPE has settings of its own, which give way to the user's."""
        if method != "nohoope" or not isinstance(experiment.letkf, Filter):
            return experiment
        own = self._river.experiment(method)
        if self.is_given("inflation"):
            return dataclasses.replace(own, letkf=experiment.letkf)
        return dataclasses.replace(own, letkf=copy_with(own.letkf, inflate=experiment.letkf.inflate))

    def controls(self, experiment: Experiment) -> dict[str, Experiment]:
        return {"fixed": self._river.experiment("fixed")}

    def extra(self, model: Model) -> Callable[[Cycle], Ensemble]:
        return _analysed_members

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        super().report(report, run)
        river, catchment = self._river, self._catchment
        methods = [method for method in RIVER_METHODS if method in run.results]
        forecasts = {each: river.forecasts(run.experiments[each].model, run.results[each].extra) for each in methods}
        forecasts |= river.baselines()
        if run.climatology is not None:
            write_climatology(run.climatology, report.out / "climatology.nc", report.settings)
        report.csv("forecasts", _forecast_table(catchment, forecasts), digits=6)
        _draw_hydrograph(report, catchment, methods[0], forecasts)
        _write_parameters(report, catchment, {each: run.results[each].parameters for each in methods})

        for each, forecast in forecasts.items():
            scores = run.scores.setdefault(each, {})
            scores |= score_forecasts(catchment, forecast)
            if each != "persistence":
                scores["tuned"] = river.tuned(each) if each in methods else river.calibrated
        period = catchment.dates[catchment.calibration_days :]
        if np.isnan(catchment.record.discharge[catchment.calibration_days :]).all():
            log.warning(f"There is no discharge from {period[0]} on, so the forecasts have no scores.")
        header = ["method", *(f"{lead} day{'s' * (lead > 1)}" for lead in range(1, LEADS + 1))]
        for measure, title in _MEASURES.items():
            rows = ([_TITLES[each], *run.scores[each][measure]] for each in forecasts)
            report.table(f"river: {title}, {period[0]} to {period[-1]}", header, rows)


def _analysed_members(cycle: Cycle) -> Ensemble:
    return cycle.analysis.ensemble


def _forecast_table(catchment: Catchment, forecasts: Mapping[str, Forecasts]) -> pd.DataFrame:
    """Every forecast of a day in the record that starts at the end of the calibration years or later."""
    days, leads = np.mgrid[catchment.calibration_days : len(catchment.dates), 1 : LEADS + 1].reshape(2, -1)
    days, leads = (x[days - leads >= catchment.calibration_days - 1] for x in (days, leads))
    labels, cells = {"date": catchment.dates[days].astype(str), "lead": leads}, (days - leads, leads - 1)
    return pd.concat(
        pd.DataFrame({"method": method, **labels, "mean": mean[cells], "spread": spread[cells]})
        for method, (mean, spread) in forecasts.items()
    )


def _draw_hydrograph(
    report: ReportWriter, catchment: Catchment, method: str, forecasts: Mapping[str, Forecasts]
) -> None:
    days = np.arange(catchment.calibration_days, len(catchment.dates))

    def on_their_days(method: str, lead: int) -> Any:
        return tuple(x[days - lead, lead - 1] for x in forecasts[method])

    panels = {f"{_TITLES[method]}, {lead} day{'s' * (lead > 1)} ahead": on_their_days(method, lead) for lead in (1, 3)}
    series = (catchment.dates, catchment.record.weather["precipitation"], catchment.record.discharge)
    dates, precipitation, observed = (x[days] for x in series)
    report.figure("hydrograph", hydrograph(dates, precipitation, observed, on_their_days("open_loop", 1)[0], panels))


def _write_parameters(report: ReportWriter, catchment: Catchment, parameters: Mapping[str, Any]) -> None:
    def band(method: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(parameters[method].mean[name]), np.asarray(parameters[method].spread[name])

    tables = (
        pd.DataFrame({"method": method, "date": catchment.dates.astype(str), "parameter": name}).assign(
            **dict(zip(("mean", "spread"), band(method, name), strict=True))
        )
        for method in parameters
        for name in _PARAMETERS
    )
    report.csv("parameters", pd.concat(tables), digits=6)
    panels = {label: {_TITLES[each]: band(each, name) for each in parameters} for name, label in _PARAMETERS.items()}
    report.figure("parameters", parameter_history(catchment.dates, panels, catchment.calibration_end))
