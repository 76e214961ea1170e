"""A river's forecasts beside its gauge, and its model's parameters through time."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ...plots._style import ESTIMATE, OTHER, THIRD

Band = tuple[Float[np.ndarray, " days"], Float[np.ndarray, " days"]]
"""A mean and a standard deviation."""

_DAYS_AROUND_FLOOD = 45
_COLOURS = (ESTIMATE, THIRD, OTHER, "0.4")


def hydrograph(
    dates: Shaped[np.ndarray, " days"],
    precipitation: Float[np.ndarray, " days"],
    observed: Float[np.ndarray, " days"],
    open_loop: Float[np.ndarray, " days"],
    forecasts: Mapping[str, Band],
) -> Figure:
    """The first of the forecasts over all days, and each of them, by title, around the largest flood."""
    figure = Figure(figsize=(10, 2.6 * (1 + len(forecasts))), layout="constrained")
    peak = int(np.argmax(np.where(np.isnan(observed), -1, observed)))
    flood = slice(max(0, peak - _DAYS_AROUND_FLOOD), peak + _DAYS_AROUND_FLOOD)
    views = [(next(iter(forecasts)), slice(None)), *((title, flood) for title in forecasts)]
    for axes, (title, days) in zip(figure.subplots(len(views)), views, strict=True):
        mean, spread = (x[days] for x in forecasts[title])
        low, high, width = np.maximum(mean - 2 * spread, 0), mean + 2 * spread, 1.2 if days is flood else 0.6
        axes.plot(dates[days], open_loop[days], color=OTHER, lw=width, label="open loop")
        axes.plot(dates[days], mean, color=ESTIMATE, lw=width, label="forecast")
        axes.plot(dates[days], observed[days], ".", color="black", ms=3 * width, mew=0, label="gauge")
        axes.set(title=title, ylabel="discharge (mm/day)", ylim=(0, 1.4 * axes.get_ylim()[1]))
        axes.fill_between(dates[days], low, high, color=ESTIMATE, alpha=0.25, lw=0, label="± 2 spreads")
        rain = axes.twinx()
        rain.fill_between(dates[days], precipitation[days], step="mid", color="0.7", lw=0)
        rain.set(ylabel="precipitation (mm/day)", ylim=(4 * precipitation[days].max() + 1, 0))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def parameter_history(
    dates: Shaped[np.ndarray, " days"], parameters: Mapping[str, Mapping[str, Band]], calibration_end: np.datetime64
) -> Figure:
    """A panel for each parameter's label, with each method's mean and spread."""
    figure = Figure(figsize=(10, 0.6 + 2.2 * len(parameters)), layout="constrained")
    for axes, (label, methods) in zip(figure.subplots(len(parameters), sharex=True), parameters.items(), strict=True):
        for (title, (mean, spread)), colour in zip(methods.items(), _COLOURS, strict=False):
            axes.plot(dates, mean, color=colour, lw=0.8, label=title)
            axes.fill_between(dates, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        axes.axvline(calibration_end, color="black", ls=":", label="end of calibration")
        axes.set(ylabel=label)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
