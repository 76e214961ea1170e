"""The figures of the SPEEDY experiment, after the paper's Figures 9 to 12."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis._climatology import Climatology
from ...plots._maps import draw_field, without_seam
from ...plots._style import ESTIMATE, OTHER, THIRD, normal_curve, stacked_panels

_COLOURS = {"NOHOOPE": ESTIMATE, "HOOPE-PSO": THIRD, "HOOPE-RTC": OTHER, "LETKF": OTHER}
_COLOURS |= {"PSO, learned": "#E69F00", "RTC, learned": "#CC79A7"}
_THRESHOLD = "Qthr1 (g/kg)"


def threshold_posterior(record: Mapping[str, Any], climatology: Climatology) -> Figure:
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
            _colour_mesh(draw_field(axes, without_seam(field, source), land, np.array([0.0, top])), top)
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
        _colour_mesh(axes.pcolormesh(edges, rows, field.transpose("lat", "time")), top)
        axes.set_yticks([-60, -30, 0, 30, 60], ["60°S", "30°S", "0°", "30°N", "60°N"], fontsize="small")
        axes.set_title(source, loc="left", fontsize="medium")
    _label_dates(column[-1])
    figure.colorbar(column[0].collections[0], ax=column, label=f"Zonal mean of {_THRESHOLD}", extend="both", aspect=40)
    return figure


def _top_of_scale(true: list[xr.DataArray]) -> float:
    return float(np.ceil(1.25 * max(float(field.quantile(0.99)) for field in true)))


def _colour_mesh(mesh: Any, top: float) -> None:
    mesh.set_cmap("YlGnBu")
    mesh.set_cmap(mesh.get_cmap().with_extremes(under="#CC3311", over="black"))
    mesh.set_clim(0, top)


def _label_dates(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
