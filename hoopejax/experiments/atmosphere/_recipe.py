"""SPEEDY with real weather reports: its recipe for `run`, and its scores on withheld radiosondes."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

import hoopejax as hj

from ..._errors import InputError, argument, log
from ...screening._fates import count_fates, is_used
from ...storage._cache import user_cache
from ...storage._chunks import Chunks
from ...storage._report import ReportWriter
from .._report import FinishedRun, Results
from ..convection._nature import INTERVAL, Nature
from ..convection._recipe import SpeedyRecipe
from ..convection._report import analyses_dataset, error_series
from ..convection._setup import make_speedy
from ._screening import as_rows, merge_reports, screen_reports, withhold_stations
from ._table import CYCLE, UNITS, ReportSource, read_reports

_ESTIMATES = {
    "letkf": "LETKF",
    "smoothed": "LETKF, smoothed",
    "forecast": "6-hour forecast",
    "persistence": "Persistence",
    "last_sounding": "Last sounding",
    "free": "No analyses",
}
_SCORES = {"wind": "wind (m/s)", "u": "u (m/s)", "v": "v (m/s)", "t": "T (K)", "q": "q (g/kg)", "ps": "ps (Pa)"}


class AtmosphereRecipe(SpeedyRecipe):
    """From weather of the season that is not the real one, through the cycles of a table of reports."""

    chunks = Chunks(longest=1, stop_if_diverged=True)
    refused = ("window",)
    synthetic = False
    filters_only = True

    def __init__(
        self, observations: ReportSource, boundary: str | None = None, truncation: int = 30, spin_up_days: int = 365
    ) -> None:
        super().__init__(boundary, truncation, spin_up_days)
        self.choices = {"observations": observations, **self.choices}
        self._source = observations if isinstance(observations, Path) else argument("observations")
        self._reports = read_reports(observations)
        self._dates = pd.date_range(self._reports["cycle"].min(), self._reports["cycle"].max(), freq=CYCLE)
        self.cycles = len(self._dates)

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        if cycles > self.cycles:
            raise InputError(
                f"{argument('cycles')} is {cycles}, but {self._source} has {self.cycles}, up to "
                f"{self._dates[-1]:%Y-%m-%d %H:%M}."
            )
        reports, dates = self._reports, self._dates[:cycles]
        model = make_speedy(hj.io.read_speedy_boundary(self._boundary), self._truncation)
        withheld = withhold_stations(reports, key)
        table = screen_reports(reports.loc[~(reports["cycle"] > dates[-1])].reset_index(drop=True), model, withheld)
        used = table.loc[is_used(table)]
        if used.empty:
            fates = ", ".join(f"{fate}: {count:,}" for fate, count in count_fates(table, by_reason=True).items())
            raise InputError(f"{self._source} has no observation that SPEEDY can assimilate ({fates}).")
        merged = merge_reports(used, model)
        log.info(
            f"{cycles} cycles from {dates[0]:%Y-%m-%d %H:%M} UTC. Of {len(table):,} values, {len(used):,} go into "
            f"{len(merged):,} super-observations. {len(withheld):,} radiosonde stations are withheld."
        )
        self._screened = table, dates, withheld
        start = (dates - CYCLE).to_numpy("datetime64[s]")[0]
        nature = Nature(model, self._spin_up_days, user_cache("speedy"), start)
        # The relaxation keeps a spread that answers for the model's own errors. The first forecast is no better than
        # the climate, so the check for gross errors is wide.
        letkf = hj.LETKF(hj.GaussianTaper(850.0, 0.6), relaxation=hj.RTPS(0.95, 0.0), gross_error=20.0)
        return hj.Experiment(model, letkf, hj.Ensemble(nature.members(members)), as_rows(merged, dates, model)[0])

    def controls(self, experiment: hj.Experiment) -> dict[str, hj.Experiment]:
        """The same members with no analyses."""
        letkf = hj.LETKF(updates=dict.fromkeys(UNITS, hj.Update(every=0)))
        missing = np.full((len(experiment.observations), 1), np.nan)
        nothing = hj.Observations(missing, 1, network=hj.Network(lon=0, lat=0, variable="ps"), interval=INTERVAL)
        return {"free": dataclasses.replace(experiment, letkf=letkf, observations=nothing)}

    def extra(self, model: hj.Model) -> Callable[[hj.Cycle], dict[str, Array]]:
        return _forecast_mean

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        """Write the fields, the map and the scores. The summary gets the scores of the last cycle that has any."""
        table, dates, withheld = self._screened
        model, summary = run.experiment.model, run.scores
        assert isinstance(model, hj.Speedy)
        scored = table.loc[table["fate"] == "withheld"].reset_index(drop=True)
        for name, result in run.results.items():
            more = {} if name == "free" else {"{}_forecast": (result.extra, "{}: mean of the 6-hour forecast")}
            if result.smoothed is not None and not result.status.diverged:
                more["smoothed_{}_mean"] = result.smoothed.state.mean, "{}: smoothed mean"
            dataset = analyses_dataset(model, result, dates.to_numpy(), more)
            report.dataset(name, dataset, method=name)
            if name == "letkf" and not result.status.diverged:
                places = scored.loc[scored["cycle"] == dates[-1], ["lon", "lat"]].drop_duplicates()
                report.figure("weather_map", hj.plots.weather_map(dataset, places.to_numpy()))
        fates = count_fates(table, by_reason=True)
        report.table("What became of the table's values", ["fate", "values"], fates.items())
        summary["letkf"] |= {"fates": fates, "withheld_stations": withheld}
        if scored.empty:
            log.warning("No withheld radiosonde has a usable value, so the run has no scores.")
            return

        estimates = _estimates(scored, dates, model, run.results)
        scores = score_by_cycle(scored, estimates)
        columns = ["cycle", "time", "station", "lon", "lat", "pressure", "variable", "value", "row"]
        report.csv("withheld", scored[columns].join(estimates), digits=7)
        report.csv("scores", scores, digits=7)
        _draw_errors(report, scores)
        last = scores["cycle"].max()
        for row in scores.loc[scores["cycle"] == last].to_dict("records"):
            entries = {f"{row['variable']}_{measure}": row[measure] for measure in ("rmse", "bias", "count")}
            summary.setdefault(row["estimate"], {}).update(entries, scored_at=f"{last:%Y-%m-%dT%H:%M}")
        shown = [name for name in _SCORES if f"{name}_rmse" in summary["free"]]
        stations = scored.loc[scored["cycle"] == last, "station"].nunique()
        title = f"RMSE at {stations} withheld radiosondes, {last:%Y-%m-%d %H:%M} UTC"
        rows = ([_ESTIMATES[each], *(summary[each][f"{name}_rmse"] for name in shown)] for each in estimates)
        report.table(title, ["estimate", *(_SCORES[name] for name in shown)], rows)


def _forecast_mean(cycle: hj.Cycle) -> dict[str, Array]:
    return jax.tree.map(lambda members: members.mean(0), cycle.forecast.state)


def _estimates(scored: pd.DataFrame, dates: pd.DatetimeIndex, model: hj.Speedy, results: Results) -> pd.DataFrame:
    """What each estimate says of each withheld value, or NaN where it says nothing."""
    rows, cells = as_rows(scored, dates, model)

    def predict(series: Mapping[str, Any], age: int = 0) -> np.ndarray:
        values = np.full(rows.values.shape, np.nan)
        for cycle in range(age, min(len(dates), len(series["ps"]) + age)):
            fields = {name: np.asarray(field[cycle - age]) for name, field in series.items()}
            values[cycle] = eqx.filter_jit(hj.Observations.predict)(rows[cycle], fields)
        return values[cells.cycle, cells.column]

    analysed = results["letkf"]
    estimates = {
        "letkf": predict(analysed.state.mean),
        **({} if analysed.smoothed is None else {"smoothed": predict(analysed.smoothed.state.mean)}),
        "forecast": predict(analysed.extra),
        "persistence": predict(analysed.state.mean, age=1),
        "last_sounding": last_sounding(scored),
        "free": predict(results["free"].state.mean),
    }
    return pd.DataFrame(estimates)


def last_sounding(scored: pd.DataFrame) -> Float[np.ndarray, " rows"]:
    """Each value by its station's sounding before, linearly in ln p, or NaN where that one did not reach."""
    height = np.log(scored["pressure"].fillna(1).to_numpy())
    value, estimate, before = scored["value"].to_numpy(), np.full(len(scored), np.nan), {}
    soundings = scored.groupby(["cycle", "station", "variable"], observed=True).indices
    for (_, *series), rows in sorted(soundings.items(), key=lambda item: item[0][0]):  # pyright: ignore
        earlier = before.get(tuple(series))
        if earlier is not None:
            estimate[rows] = np.interp(height[rows], height[earlier], value[earlier], np.nan, np.nan)
        before[tuple(series)] = rows[np.argsort(height[rows])]
    return estimate


def score_by_cycle(scored: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """The count, bias and RMSE of each cycle, estimate and variable. "wind" is u and v together."""
    errors = estimates.sub(scored["value"], axis=0).join(scored[["cycle", "variable"]].astype({"variable": str}))
    errors = errors.melt(["cycle", "variable"], var_name="estimate", value_name="error")
    errors = pd.concat([errors, errors.loc[errors["variable"].isin(["u", "v"])].assign(variable="wind")])
    groups = errors.assign(square=errors["error"] ** 2).groupby(["cycle", "estimate", "variable"])
    scores = groups.agg(count=("error", "count"), bias=("error", "mean"), rmse=("square", "mean"))
    return scores.assign(rmse=np.sqrt(scores["rmse"])).reset_index()


def _draw_errors(report: ReportWriter, scores: pd.DataFrame) -> None:
    panels = {}
    for title, name, units in (("Wind", "wind", UNITS["u"]), ("Temperature", "t", UNITS["t"])):
        errors = scores.loc[scores["variable"] == name].pivot(index="cycle", columns="estimate", values="rmse")
        times = {"time": errors.index.to_numpy()}
        lines = {
            label: xr.DataArray(errors[each].to_numpy(), times, attrs={"units": units})
            for each, label in _ESTIMATES.items()
            if each in errors
        }
        if lines:
            panels[f"{title} at the withheld radiosondes"] = lines
    if panels:
        report.figure("errors", error_series(panels, {}))
