"""The scores on withheld radiosondes, and the files and figures of a run on real weather reports."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from ..._messages import log
from ...cycle._result import Result
from ...io.results._datasets import SERIES_MEANINGS, speedy_series
from ...models.speedy import Speedy
from ...observations._observations import Observations
from ...plots._maps import weather_map
from ...screening._fates import count_fates
from ...storage._report import ReportWriter
from .._report import FinishedRun
from ..convection._figures import error_series
from ._rows import as_rows
from ._table import UNITS

_ESTIMATES = {
    "letkf": "LETKF",
    "smoothed": "LETKF, smoothed",
    "forecast": "6-hour forecast",
    "persistence": "Persistence",
    "last_sounding": "Last sounding",
    "free": "No analyses",
}
_SCORES = {"wind": "wind (m/s)", "u": "u (m/s)", "v": "v (m/s)", "t": "T (K)", "q": "q (g/kg)", "ps": "ps (Pa)"}


def report_on_withheld(
    report: ReportWriter, run: FinishedRun, table: pd.DataFrame, dates: pd.DatetimeIndex, withheld: list[str]
) -> None:
    """Write the fields, the map and the scores. The summary gets each estimate's scores at the last cycle with any."""
    model, summary = run.experiment.model, run.scores
    assert isinstance(model, Speedy)
    scored = table.loc[table["fate"] == "withheld"].reset_index(drop=True)
    for name, result in run.results.items():
        dataset = _dataset(model, result, dates, with_forecast=name != "free")
        report.dataset(name, dataset, method=name)
        if name == "letkf" and not result.status.diverged:
            places = scored.loc[scored["cycle"] == dates[-1], ["lon", "lat"]].drop_duplicates()
            report.figure("weather_map", weather_map(dataset, places.to_numpy()))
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
    report.table(
        f"RMSE at {stations} withheld radiosondes, {last:%Y-%m-%d %H:%M} UTC",
        ["estimate", *(_SCORES[name] for name in shown)],
        [[_ESTIMATES[each], *(summary[each][f"{name}_rmse"] for name in shown)] for each in estimates],
    )


def _dataset(model: Speedy, result: Result, dates: pd.DatetimeIndex, *, with_forecast: bool) -> xr.Dataset:
    series = {
        f"{{}}_{kind}": (getattr(result.state, kind), f"{{}}: {meaning}") for kind, meaning in SERIES_MEANINGS.items()
    }
    if with_forecast:
        series["{}_forecast"] = result.extra, "{}: mean of the 6-hour forecast"
    if result.smoothed is not None and not result.status.diverged:
        series["smoothed_{}_mean"] = result.smoothed.state.mean, "{}: smoothed mean"
    dataset = speedy_series(model, series)
    dataset = dataset.assign_coords(time=dates[: dataset.sizes["time"]].to_numpy())
    return dataset.assign_attrs(diverged_at=int(result.status.diverged_at))


@eqx.filter_jit
def _predict(row: Observations, fields: Mapping[str, Array]) -> Float[Array, " observations"]:
    return row.predict(fields)


def _estimates(
    scored: pd.DataFrame, dates: pd.DatetimeIndex, model: Speedy, results: Mapping[str, Result]
) -> pd.DataFrame:
    """What each estimate says of each withheld value, or NaN where it says nothing."""
    rows, cells = as_rows(scored, dates, model)

    def predict(series: Mapping[str, Any], age: int = 0) -> np.ndarray:
        values = np.full(rows.values.shape, np.nan)
        for cycle in range(age, min(len(dates), len(series["ps"]) + age)):
            fields = {name: np.asarray(field[cycle - age]) for name, field in series.items()}
            values[cycle] = _predict(rows[cycle], fields)  # pyright: ignore[reportArgumentType]
        return values[cells]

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
