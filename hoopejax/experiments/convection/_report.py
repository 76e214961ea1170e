"""The report of a run of the SPEEDY experiment: scores weighted by area, files, and the paper's Figures 9 to 12."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PyTree
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

import hoopejax as hj

from ...cycle._scores import Tally
from ...io.results._datasets import SERIES_MEANINGS
from ...models._model import grid_of, innermost
from ...plots._maps import draw_field, without_seam
from ...plots._style import ESTIMATE, OTHER, THIRD, normal_curve, stacked_panels
from ...storage._checkpoint import release
from ...storage._chunks import Chunks
from ...storage._report import ReportWriter
from .._report import TITLES, FinishedRun
from ._nature import INTERVAL, START
from ._setup import CYCLES_PER_THRESHOLD_UPDATE, ERROR_STD, THRESHOLDS

_FIELDS = [*sorted(ERROR_STD), *sorted(THRESHOLDS)]  # In the order of an ensemble's leaves.
_UNITS = {"u": "m s-1", "v": "m s-1", "t": "K", "ps": "Pa"}
_SEASONS = {"Jun-Aug 1982": ("1982-06-01", "1982-09-01"), "Dec-Feb 1982/83": ("1982-12-01", "1983-03-01")}
_STATION_PANELS = {"u": "Eastward wind", "v": "Northward wind", "t": "Temperature"}
_COLOURS = {"NOHOOPE": ESTIMATE, "HOOPE-PSO": THIRD, "HOOPE-RTC": OTHER, "LETKF": OTHER}
_COLOURS |= {"PSO, learned": "#E69F00", "RTC, learned": "#CC79A7"}
_THRESHOLD = "Qthr1 (g/kg)"
_THRESHOLD_COLOURS = colormaps["YlGnBu"].with_extremes(under="#CC3311", over="black")


def _weights(shape: tuple[int, ...], *, tropics: bool) -> Float[np.ndarray, "lat lon"]:
    sines, weights = np.polynomial.legendre.leggauss(shape[-2])
    if tropics:
        weights = weights * (np.abs(sines) <= np.sin(np.radians(30)))
    return np.outer(weights / weights.sum(), np.full(shape[-1], 1 / shape[-1]))


def area_rms(values: ArrayLike, *, tropics: bool = False) -> Float[np.ndarray, "*rows"]:
    """The root mean square over the last two axes, a Gaussian grid: over the globe, or within 30°S-30°N."""
    values = np.asarray(values, float)
    return np.sqrt((values**2 * _weights(values.shape, tropics=tropics)).sum((-2, -1)))


def speedy_scores(result: hj.Result) -> dict[str, Array]:
    """`result.summary()`, with "state" for lowest-level humidity and "parameter" for tropical Qthr1."""
    summary = result.summary()
    tallies = {_FIELDS[index]: tally for index, tally in result.final._tallies.items()}

    def add(label: str, tally: Tally, moments: Array, *, tropics: bool) -> None:
        mean = (moments * _weights(moments.shape, tropics=tropics).astype(moments.dtype)).sum((1, 2))
        for measure, value in vars(dataclasses.replace(tally, moments=mean).score()).items():
            if measure != "mean_rmse":
                summary[f"{label}_{measure}"] = jnp.where(result.status.diverged, jnp.nan, value)

    add("state", tallies["q"], tallies["q"].moments[:, -1], tropics=False)
    if "qthr1" in tallies:
        add("parameter", tallies["qthr1"], tallies["qthr1"].moments, tropics=True)
    return summary


@eqx.filter_jit
def _misfit(observations: hj.Observations, grid: hj.Grid | None, first: PyTree, second: PyTree) -> Array:
    predict = jax.vmap(lambda fields: observations.predict(fields, grid))
    return predict(first) - predict(second)


def errors_by_cycle(experiment: hj.Experiment, result: hj.Result) -> dict[str, np.ndarray]:
    """The errors of a result that has the mean and the spread of every cycle.

    They are those of `speedy_scores`, and as "u_station_rmse" and so on the error of the analysis where it is
    observed, over all stations and levels.
    """
    truth, observations = experiment.truth, experiment.observations
    assert truth is not None and observations.network is not None
    errors = {
        "state_rmse": area_rms(result.state.mean["q"][:, -1] - truth.state["q"][:, -1]),
        "state_spread": area_rms(result.state.spread["q"][:, -1]),
    }
    if truth.parameters is not None:
        error = result.parameters.mean["qthr1"] - truth.parameters["qthr1"]
        errors["parameter_rmse"] = area_rms(error, tropics=True)
        errors["parameter_spread"] = area_rms(result.parameters.spread["qthr1"], tropics=True)
    misfit = np.asarray(_misfit(observations[0], grid_of(experiment.model), result.state.mean, truth.state))
    for name in ERROR_STD:
        counted = (observations.network.variable == name) & ~np.isnan(observations.values)
        with np.errstate(invalid="ignore"):
            squares = np.where(counted, misfit.astype(float) ** 2, 0).sum(1) / counted.sum(1)
        errors[f"{name}_station_rmse"] = np.sqrt(squares)
    return errors


CHUNKS = Chunks(longest=4, keep_every=CYCLES_PER_THRESHOLD_UPDATE, monitor=errors_by_cycle, stop_if_diverged=True)


def report_twin(report: ReportWriter, run: FinishedRun) -> None:
    """Write each method's series, the truth and the figures, and add the scores at the stations."""
    experiment, climatology = run.experiment, run.climatology
    model, truth, cycles = innermost(experiment.model), experiment.truth, len(experiment.observations)
    assert truth is not None and isinstance(model, hj.Speedy)
    kept = CHUNKS.kept_rows(np.arange(cycles), cycles)
    rows = truth[kept]  # pyright: ignore[reportArgumentType]
    true = hj.io.speedy_dataset(model, rows.state | (rows.parameters or {}), ("time",))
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


def analyses_dataset(model: hj.Speedy, result: hj.Result, dates: np.ndarray, more: Mapping[str, Any]) -> xr.Dataset:
    """The saved fields along "time", up to any divergence.

    `more` are other series, such as {"{}_forecast": (fields, "{}: forecast")}. In the key, {} stands for a field's
    name. In the text, it stands for its long name.
    """
    dataset = hj.io.speedy_dataset(model, {})
    for pattern, (fields, meaning) in {**_saved_series(result), **more}.items():
        labelled = hj.io.speedy_dataset(model, fields or {}, ("time",))
        for name in fields or ():
            field = labelled[name]
            units = "1" if pattern.endswith("inflation") else field.units
            described = {"long_name": meaning.format(field.long_name), "units": units}
            dataset[pattern.format(name)] = field.dims, field.data, described
    dataset = dataset.assign_coords(time=dates[: dataset.sizes["time"]])
    return dataset.assign_attrs(diverged_at=int(result.status.diverged_at))


def _saved_series(estimate: Any, prefix: str = "") -> dict[str, Any]:
    series = {}
    for kind, meaning in SERIES_MEANINGS.items():
        fields = (getattr(estimate.state, kind) or {}) | (getattr(estimate.parameters, kind) or {})
        series[f"{prefix}{{}}_{kind}"] = fields, f"{prefix.replace('_', ' ')}{{}}: {meaning}"
    return series


def _dataset(model: hj.Speedy, result: hj.Result, kept: np.ndarray) -> xr.Dataset:
    """The fields at the kept cycles, and the errors of every cycle, along "cycle"."""
    # A smoother's series are incomplete if the run ended by diverging.
    is_smoothed = result.smoothed and len(result.smoothed.state.mean["q"]) == len(result.state.mean["q"])
    smoothed = _saved_series(result.smoothed, "smoothed_") if is_smoothed else {}
    dataset = analyses_dataset(model, result, _dates(kept), smoothed)
    for name, values in result.extra.items():
        described = {"long_name": name.replace("_", " "), "units": _UNITS.get(name.split("_")[0], "g kg-1")}
        dataset[name] = "cycle", values, described
    return dataset.assign_coords(cycle=_dates(np.arange(dataset.sizes["cycle"])))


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


def threshold_posterior(record: Mapping[str, Any], climatology: hj.Climatology) -> Figure:
    """The misfit of each run of the offline step, and the posterior with the climatology."""
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    runs, samples = figure.subplots(1, 2)
    runs.plot(record["thresholds"], np.array(record["misfits"], float), "o", color=OTHER, ms=4)
    runs.set(ylabel="mean squared difference (g/kg)²", ylim=(0, None))
    runs.set_title(f"Misfit of mean humidity in {len(record['thresholds'])} runs", fontsize="medium")
    samples.stairs(record["density"], record["edges"], fill=True, color=OTHER, alpha=0.6, label="MCMC samples")
    mean, std = float(climatology.mean), float(climatology.std)
    samples.plot(*normal_curve(mean, std, 3), "--", color=ESTIMATE, label=f"Climatology\n{mean:.3g} ± {std:.3g}")
    samples.set(ylabel="probability density")
    samples.set_title("Posterior", fontsize="medium")
    samples.legend(frameon=False, fontsize="small", loc="upper left")
    for axes in (runs, samples):
        axes.set_xlabel("fixed threshold (g/kg)")
    return figure


def error_series(panels: Mapping[str, Mapping[str, xr.DataArray]], references: Mapping[str, tuple[str, Any]]) -> Figure:
    """Errors through time.

    Args:
        panels: By title, each method's series, with its `units`.
        references: By a panel's title, the label of a dashed line, and its series or value.
    """
    figure, column = stacked_panels(len(panels), 2.1, 0.7)
    for axes, (title, lines) in zip(column, panels.items(), strict=True):
        longest = max(lines.values(), key=len)
        for method, line in lines.items():
            marker_size = 3 if len(line) < 50 else 0
            axes.plot(line["time"], line, ".-", ms=marker_size, lw=1.1, color=_COLOURS.get(method), label=method)
        label, reference = references.get(title, (None, np.nan))
        reference = reference if isinstance(reference, xr.DataArray) else xr.full_like(longest, reference)
        axes.plot(reference["time"], reference, "--", color="black", lw=1, label=label)
        values = np.concatenate([*lines.values(), reference])
        values = values[np.isfinite(values) & (values > 0)]
        if values.size and values.max() > 15 * values.min():
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.08 * values.max() if values.size else 1)
        axes.set_title(title, loc="left", fontsize="medium")
        axes.set_ylabel(f"RMSE ({longest.attrs['units']})")
        axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        axes.margins(x=0.005)
    _label_dates(column[-1])
    return figure


def threshold_maps(periods: Mapping[str, Mapping[str, xr.DataArray]], land_fraction: xr.DataArray) -> Figure:
    """A column for each period and a row for each source, on one scale from zero. Negative values are red."""
    sources = list(next(iter(periods.values())))
    figure = Figure(figsize=(1 + 4.3 * len(periods), 2.35 * len(sources)), layout="constrained")
    table = figure.subplots(len(sources), len(periods), squeeze=False)
    land = without_seam(land_fraction, "land_fraction")
    top = _top_of_scale([row[sources[0]] for row in periods.values()])
    for column, (period, fields) in zip(table.T, periods.items(), strict=True):
        for axes, (source, field) in zip(column, fields.items(), strict=True):
            mesh: Any = draw_field(axes, without_seam(field, source), land, np.array([0.0, top]))
            mesh.set(cmap=_THRESHOLD_COLOURS, clim=(0, top))
            axes.set_title(f"{source}, {period}", fontsize="medium")
    figure.colorbar(table[0, 0].collections[0], ax=table, label=_THRESHOLD, extend="both", aspect=40)
    return figure


def threshold_hovmoller(zonal_means: Mapping[str, xr.DataArray]) -> Figure:
    """Zonal means by time and latitude, in the colours of `threshold_maps`."""
    figure, column = stacked_panels(len(zonal_means), 1.7, 0.5)
    top = _top_of_scale(list(zonal_means.values())[:1])
    for axes, (source, field) in zip(column, zonal_means.items(), strict=True):
        times = field["time"].to_numpy()
        edges = np.append(times[0] - np.timedelta64(2, "D"), times)
        rows = np.convolve(np.r_[-90, field["lat"], 90], [0.5, 0.5], "valid")
        axes.pcolormesh(edges, rows, field.transpose("lat", "time"), cmap=_THRESHOLD_COLOURS, vmin=0, vmax=top)
        axes.set_yticks([-60, -30, 0, 30, 60], ["60°S", "30°S", "0°", "30°N", "60°N"], fontsize="small")
        axes.set_title(source, loc="left", fontsize="medium")
    _label_dates(column[-1])
    figure.colorbar(column[0].collections[0], ax=column, label=f"Zonal mean of {_THRESHOLD}", extend="both", aspect=40)
    return figure


def _top_of_scale(true: list[xr.DataArray]) -> float:
    return float(np.ceil(1.25 * max(float(field.quantile(0.99)) for field in true)))


def _label_dates(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
