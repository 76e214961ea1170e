"""The files and figures of a run of the SPEEDY experiment."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...cycle._result import Result
from ...io.results._datasets import SERIES_MEANINGS, speedy_dataset, speedy_series
from ...models._model import innermost
from ...models.speedy import Speedy
from ...storage._checkpoint import release
from ...storage._chunks import Chunks
from ...storage._report import ReportWriter
from .._report import TITLES, FinishedRun
from ._figures import error_series, threshold_hovmoller, threshold_maps
from ._nature import INTERVAL, START
from ._scores import area_rms, errors_by_cycle
from ._setup import CYCLES_PER_THRESHOLD_UPDATE, ERROR_STD

CHUNKS = Chunks(longest=4, keep_every=CYCLES_PER_THRESHOLD_UPDATE, monitor=errors_by_cycle, stop_if_diverged=True)
_UNITS = {"u": "m s-1", "v": "m s-1", "t": "K", "ps": "Pa"}
_SEASONS = {"Jun-Aug 1982": ("1982-06-01", "1982-09-01"), "Dec-Feb 1982/83": ("1982-12-01", "1983-03-01")}
_STATION_PANELS = {"u": "Eastward wind", "v": "Northward wind", "t": "Temperature"}


def report_twin(report: ReportWriter, run: FinishedRun) -> None:
    """Write each method's series, the truth and the figures, and add the scores at the stations."""
    experiment, climatology = run.experiment, run.climatology
    model, truth, cycles = innermost(experiment.model), experiment.truth, len(experiment.observations)
    assert truth is not None and isinstance(model, Speedy)
    kept = CHUNKS.kept_rows(np.arange(cycles), cycles)
    rows = truth[kept]  # pyright: ignore[reportArgumentType]
    true = speedy_dataset(model, rows.state | (rows.parameters or {}), ("time",))
    true = true.assign_coords(time=_dates(kept))
    report.dataset("truth", true)
    release(truth)

    datasets = {}
    for method, result in run.results.items():
        datasets[TITLES[method]] = dataset = _dataset(model, result, kept)
        report.dataset(method, dataset, method=method)
        release(result)
        run.scores[method] |= {
            name: np.nan if result.status.diverged else _rms(values[experiment.spin_up :])
            for name, values in result.extra.items()
            if name.endswith("_station_rmse")
        }

    def series(name: str) -> dict[str, xr.DataArray]:
        return {title: dataset[name].rename(cycle="time") for title, dataset in datasets.items()}

    panels, references = {"Lowest-level humidity": series("state_rmse")}, {}
    if truth.parameters is not None:
        title = "Qthr1 within 30°S-30°N"
        panels[title] = series("parameter_rmse")
        if climatology is not None:
            mean = climatology.mean["qthr1"] if isinstance(climatology.mean, dict) else climatology.mean
            errors = np.array([area_rms(row - mean, tropics=True) for row in truth.parameters["qthr1"]])
            line = xr.DataArray(errors, {"time": _dates(np.arange(cycles))})
            references[title] = ("constant\nclimatological\nthreshold", line)
            for row in run.scores.values():
                row["parameter_climatology_rmse"] = _rms(errors[experiment.spin_up :])
        fields = {"Truth": true["qthr1"]} | {title: data["qthr1_mean"] for title, data in datasets.items()}
        draw_thresholds(report, fields, true["land_fraction"], _dates(np.array(experiment.spin_up)))
    report.figure("errors", error_series(panels, references))
    titles = {name: f"{words} at the stations" for name, words in _STATION_PANELS.items()}
    panels = {title: series(f"{name}_station_rmse") for name, title in titles.items()}
    references = {title: ("observation\nerror", ERROR_STD[name]) for name, title in titles.items()}
    report.figure("station_errors", error_series(panels, references))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _dates(cycles: np.ndarray) -> np.ndarray:
    return START + (cycles + 1) * np.timedelta64(int(INTERVAL), "s")


def _dataset(model: Speedy, result: Result, kept: np.ndarray) -> xr.Dataset:
    """The fields at the kept cycles, along "time", and the errors of every cycle, along "cycle"."""
    series = {}
    # A smoother's series are incomplete if the run ended by diverging.
    rows = len(result.state.mean["q"])
    smoothed = result.smoothed if result.smoothed and len(result.smoothed.state.mean["q"]) == rows else None
    for prefix, estimate in (("", result), ("smoothed_", smoothed)):
        for kind, meaning in SERIES_MEANINGS.items():
            if estimate is not None:
                fields = (getattr(estimate.state, kind) or {}) | (getattr(estimate.parameters, kind) or {})
                series[f"{prefix}{{}}_{kind}"] = fields, f"{prefix.replace('_', ' ')}{{}}: {meaning}"
    dataset = speedy_series(model, series)
    for name, values in result.extra.items():
        described = {"long_name": name.replace("_", " "), "units": _UNITS.get(name.split("_")[0], "g kg-1")}
        dataset[name] = "cycle", values, described
    dataset = dataset.assign_coords(time=_dates(kept[:rows]), cycle=_dates(np.arange(dataset.sizes["cycle"])))
    return dataset.assign_attrs(diverged_at=int(result.status.diverged_at))


def draw_thresholds(
    report: ReportWriter, fields: Mapping[str, xr.DataArray], land_fraction: xr.DataArray, first_scored: np.ndarray
) -> None:
    """Maps of the paper's two seasons if the run covers them, or else of the scored part, and zonal means."""
    last = fields["Truth"]["time"].to_numpy()[-1]
    periods = {name: slice(*ends) for name, ends in _SEASONS.items() if np.datetime64(ends[1]) <= last}
    if not periods:
        start, end = (date.astype("datetime64[D]").item() for date in (first_scored, last))
        periods = {f"{start.day} {start:%b} to {end.day} {end:%b %Y}": slice(first_scored, last)}
    means = {
        name: {source: field.sel(time=period).mean("time", skipna=False) for source, field in fields.items()}
        for name, period in periods.items()
    }
    report.figure("threshold_maps", threshold_maps(means, land_fraction))
    zonal = {source: field.mean("lon") for source, field in fields.items() if field.sizes["time"]}
    report.figure("threshold_hovmoller", threshold_hovmoller(zonal))
