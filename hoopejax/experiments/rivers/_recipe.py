"""The experiment "river": its recipe for `run`, and its forecasts as files, figures and tables."""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

import hoopejax as hj

from ..._arrays import copy_with
from ..._errors import InputError, argument, log
from ...config._methods import METHODS
from ...plots._style import ESTIMATE, OTHER, THIRD
from ...storage._chunks import Chunks
from ...storage._report import ReportWriter
from .._recipe import Recipe
from .._report import TITLES, FinishedRun
from ._forecasts import LEADS, Forecasts, score_forecasts
from ._setup import Catchment, river_climatology, split_catchment
from ._tuning import MEMBERS, RIVER_METHODS, River

_TITLES = TITLES | {"ar1": "Open loop + AR(1)", "open_loop": "Open loop", "persistence": "Persistence"}
_PARAMETERS = {"x1": "x1, production store (mm)", "x2": "x2, exchange (mm/day)", "x3": "x3, routing store (mm)"}
_MEASURES = {"nse": "NSE", "kge": "KGE", "crps": "CRPS in mm/day"}
_DAYS_AROUND_FLOOD = 45
_COLOURS = (ESTIMATE, THIRD, OTHER, "0.4")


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
        self._catchment = split_catchment(hj.io.read_catchment(catchment), calibrate_until)
        self.cycles = len(self._catchment.dates)
        self.chunks = Chunks(longest=self.cycles)
        self.choices = {"catchment": catchment, "calibrate_until": str(self._catchment.calibration_end)}

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        catchment = self._catchment
        snow = "with snow" if "temperature" in catchment.record.weather else "with no snow, for want of a temperature,"
        years = f"{catchment.dates[0]} to {catchment.calibration_end}"
        log.info(f"Calibrating GR4J {snow} and tuning the filter, on {years}.")
        self._river = River(catchment, key, members)
        return self._river.experiment("rtc")

    def climatology(self) -> hj.Climatology:
        return river_climatology(self._river.tuned("rtc"))

    def adapt(self, experiment: hj.Experiment, method: str) -> hj.Experiment:
        """A filter with no constraint has NOHOOPE's settings, which give way to the user's."""
        if _tuned_as(method) != "nohoope":
            return experiment
        own = self._river.experiment("nohoope")
        if self.is_given("inflation"):
            return dataclasses.replace(own, letkf=experiment.letkf)
        parts = {name: getattr(own.letkf, name) for name in ("inflation", "constraint", "relaxation")}
        return dataclasses.replace(own, letkf=copy_with(experiment.letkf, **parts))

    def controls(self, experiment: hj.Experiment) -> dict[str, hj.Experiment]:
        return {"fixed": self._river.experiment("fixed")}

    def extra(self, model: hj.Model) -> Callable[[hj.Cycle], hj.Ensemble]:
        return _analysed_members

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        super().report(report, run)
        river, catchment = self._river, self._catchment
        methods = sorted(run.results, key=lambda method: (RIVER_METHODS.index(_tuned_as(method)), method))
        forecasts = {each: river.forecasts(run.experiments[each].model, run.results[each].extra) for each in methods}
        forecasts |= river.baselines()
        if run.climatology is not None:
            hj.io.write_climatology(run.climatology, report.out / "climatology.nc", report.settings)
        report.csv("forecasts", _forecast_table(catchment, forecasts), digits=6)
        report.figure("hydrograph", _hydrograph(catchment, methods[0], forecasts))
        parameters = _parameter_table(catchment, {each: run.results[each].parameters for each in methods})
        report.csv("parameters", parameters, digits=6)
        report.figure("parameters", _parameter_history(catchment, parameters))

        for each, forecast in forecasts.items():
            scores = run.scores.setdefault(each, {})
            scores |= score_forecasts(catchment, forecast)
            if each != "persistence":
                scores["tuned"] = river.tuned(_tuned_as(each)) if each in methods else river.calibrated
        period = catchment.dates[catchment.calibration_days :]
        if np.isnan(catchment.record.discharge[catchment.calibration_days :]).all():
            log.warning(f"There is no discharge from {period[0]} on, so the forecasts have no scores.")
        header = ["method", *(f"{lead} day{'s' * (lead > 1)}" for lead in range(1, LEADS + 1))]
        for measure, title in _MEASURES.items():
            rows = ([_TITLES[each], *run.scores[each][measure]] for each in forecasts)
            report.table(f"river: {title}, {period[0]} to {period[-1]}", header, rows)


def _tuned_as(method: str) -> str:
    """The one of `RIVER_METHODS` whose settings a filter takes, as "enkf-rtc" takes those of "rtc"."""
    return method if method in RIVER_METHODS else (METHODS[method].constraint or "nohoope").lower()


def _analysed_members(cycle: hj.Cycle) -> hj.Ensemble:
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


def _parameter_table(catchment: Catchment, parameters: Mapping[str, hj.Series]) -> pd.DataFrame:
    """Each method's mean and spread of each parameter, day by day."""
    dates, tables = catchment.dates.astype(str), []
    for (method, series), name in itertools.product(parameters.items(), _PARAMETERS):
        band = {"mean": np.asarray(series.mean[name]), "spread": np.asarray(series.spread[name])}
        tables.append(pd.DataFrame({"method": method, "date": dates, "parameter": name, **band}))
    return pd.concat(tables)


def _parameter_history(catchment: Catchment, table: pd.DataFrame) -> Figure:
    """A panel for each parameter, with each method's mean and spread."""
    figure = Figure(figsize=(10, 0.6 + 2.2 * len(_PARAMETERS)), layout="constrained")
    for axes, (name, label) in zip(figure.subplots(len(_PARAMETERS), sharex=True), _PARAMETERS.items(), strict=True):
        by_method = table.loc[table["parameter"] == name].groupby("method", sort=False)
        for (method, rows), colour in zip(by_method, itertools.cycle(_COLOURS), strict=False):
            mean, spread = rows["mean"], rows["spread"]
            axes.plot(catchment.dates, mean, color=colour, lw=0.8, label=_TITLES[method])
            axes.fill_between(catchment.dates, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        axes.axvline(catchment.calibration_end, color="black", ls=":", label="end of calibration")
        axes.set(ylabel=label)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _hydrograph(catchment: Catchment, method: str, forecasts: Mapping[str, Forecasts]) -> Figure:
    """The forecasts of one day ahead beside the gauge, and those of one and three days around the largest flood."""
    observed, scored = catchment.record.discharge, np.arange(catchment.calibration_days, len(catchment.dates))
    peak = int(np.argmax(np.nan_to_num(observed[scored], nan=-1)))
    flood = scored[max(0, peak - _DAYS_AROUND_FLOOD) : peak + _DAYS_AROUND_FLOOD]
    views = [(1, scored, 0.6), (1, flood, 1.2), (3, flood, 1.2)]
    figure = Figure(figsize=(10, 2.6 * len(views)), layout="constrained")
    for axes, (lead, days, width) in zip(figure.subplots(len(views)), views, strict=True):
        dates, precipitation = catchment.dates[days], catchment.record.weather["precipitation"][days]
        mean, spread = (x[days - lead, lead - 1] for x in forecasts[method])
        axes.plot(dates, forecasts["open_loop"].mean[days - 1, 0], color=OTHER, lw=width, label="open loop")
        axes.plot(dates, mean, color=ESTIMATE, lw=width, label="forecast")
        axes.plot(dates, observed[days], ".", color="black", ms=3 * width, mew=0, label="gauge")
        title = f"{_TITLES[method]}, {lead} day{'s' * (lead > 1)} ahead"
        axes.set(title=title, ylabel="discharge (mm/day)", ylim=(0, 1.4 * axes.get_ylim()[1]))
        low, high = np.maximum(mean - 2 * spread, 0), mean + 2 * spread
        axes.fill_between(dates, low, high, color=ESTIMATE, alpha=0.25, lw=0, label="± 2 spreads")
        rain = axes.twinx()
        rain.fill_between(dates, precipitation, step="mid", color="0.7", lw=0)
        rain.set(ylabel="precipitation (mm/day)", ylim=(4 * precipitation.max() + 1, 0))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
