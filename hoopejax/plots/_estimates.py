"""Figures of estimates: posteriors, fields and values through time, and a filter against its observations."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from ..calibration._calibrate import Calibration, each_value
from ..diagnostics._statistics import Departures, Diagnostics, by_kind, diagnose
from ._style import ESTIMATE, OTHER, normal_curve, stacked_panels, wrapped_panels

_MOST_POINTS_IN_TIME = 60

_MOST_POSTERIORS = 24


def posterior(calibration: Calibration, label: str = "parameter") -> Figure:
    """The samples of each parameter value with their Gaussian fit, as in the paper's Figure 2.

    Of more than 24 values, it shows that many, evenly spaced in their order.

    Args:
        calibration: From `calibrate` or `calibrate_esmda`.
        label: The name of a lone parameter.
    """
    columns = [(name, x.ravel()) for name, _, x in each_value(label, calibration.runs.lower, calibration.samples)]
    shown = np.linspace(0, len(columns) - 1, min(len(columns), _MOST_POSTERIORS)).round().astype(int)
    figure, panels = wrapped_panels(len(shown), (4, 3.2), (1.5, 0.4))
    for axes, index in zip(panels, shown, strict=True):
        name, values = columns[index]
        mean, std = values.mean(), values.std(ddof=1)
        axes.hist(values, min(60, round(len(values) ** 0.5)), density=True, color=OTHER, alpha=0.6, label="samples")
        if std > 0:
            axes.plot(*normal_curve(mean, std, 4), "--", color=ESTIMATE, label=f"Gaussian fit\n{mean:.3g} ± {std:.3g}")
        axes.set(xlabel=name, ylabel="probability density")
        axes.legend(frameon=False)
    figure.suptitle("Posterior of the time-invariant parameters")
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    """The edges of cells around numbers or dates. A lone cell, which matplotlib would leave blank, gets a width."""
    centres = centres.astype("datetime64[us]") if centres.dtype.kind == "M" else centres
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.ones(1, (centres - centres).dtype)
    middles = centres[:-1] + halves[: len(centres) - 1]
    return np.concatenate([centres[:1] - halves[:1], middles, centres[-1:] + halves[-1:]])


def hovmoller(
    fields: Mapping[str, ArrayLike],
    times: ArrayLike,
    *,
    label: str = "",
    positions: ArrayLike | None = None,
    time_label: str = "model time",
) -> Figure:
    """Fields of shape (time, position) on one colour scale, as in the paper's Figure 7.

    Args:
        fields: By title. The last, usually the truth, sets the scale.
        times: The time of each row.
        label: The colour bar's label.
        positions: The position of each column. The default counts from 0.
        time_label: That of the time axis.
    """
    arrays = {title: np.asarray(values).reshape(np.size(times), -1) for title, values in fields.items()}
    last = list(arrays.values())[-1]
    low, high = np.percentile(last[np.isfinite(last)], [0.2, 99.8]) if np.isfinite(last).any() else (0, 1)
    figure, panels = stacked_panels(len(arrays), 1.6, 0.7)
    for axes, (title, values) in zip(panels, arrays.items(), strict=True):
        across = np.arange(values.shape[1]) if positions is None else np.asarray(positions)
        axes.pcolormesh(_edges(np.ravel(times)), _edges(across), values.T, vmin=low, vmax=high)
        axes.set_title(title, loc="left", fontsize="medium")
        axes.locator_params("y", integer=positions is None, nbins=5)
        axes.set_ylabel("grid point" if positions is None else "position")
    panels[-1].set_xlabel(time_label)
    figure.colorbar(panels[-1].collections[0], ax=panels, label=label, extend="both", aspect=35)
    return figure


def time_series(
    estimates: Mapping[str, tuple[ArrayLike, ArrayLike | None]],
    times: ArrayLike,
    truth: ArrayLike | None = None,
    *,
    label: str = "",
    time_label: str = "model time",
) -> Figure:
    """Estimates of one value with their spread, as in the paper's Figure 8.

    Args:
        estimates: The mean and the spread, each of shape (time,), by title. The spread may be None.
        times: The times.
        truth: The true values, if they are known.
        label, time_label: The names of the value and of the time.
    """
    times = np.asarray(times)
    figure, panels = stacked_panels(len(estimates), 1.8, 0.9, sharey=True)
    for axes, (title, (mean, spread)) in zip(panels, estimates.items(), strict=True):
        axes.plot(times, np.asarray(mean), color=ESTIMATE, lw=1.2, label="analysis mean")
        if spread is not None:
            band = np.subtract(mean, spread), np.add(mean, spread)
            axes.fill_between(times, *band, color=ESTIMATE, alpha=0.2, lw=0, label="± spread")
        if truth is not None:
            axes.plot(times, np.asarray(truth), color="black", lw=1.2, label="truth")
        axes.set_title(title, loc="left", fontsize="medium")
        axes.set_ylabel(label)
        axes.margins(x=0)
    panels[-1].set_xlabel(time_label)
    handles, labels = panels[0].get_legend_handles_labels()
    if len(handles) > 1:
        figure.legend(handles, labels, loc="outside upper right", ncols=3, frameon=False)
    return figure


def _ranks(axes: Axes, counts: np.ndarray) -> None:
    axes.bar(np.arange(len(counts)), counts / (counts.sum() or 1), width=0.9, color=OTHER, alpha=0.6)
    axes.axhline(1 / len(counts), color="black", ls="--", lw=1)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="members below the value", ylabel="frequency")


def rank_histogram(counts: Float[ArrayLike, " ranks"], *, title: str = "Rank histogram") -> Figure:
    """The counts of `hoopejax.rank_histogram` as frequencies, with the level of a reliable ensemble."""
    if np.ndim(counts) != 1 or np.size(counts) < 2:
        raise InputError(f"counts must hold one number per rank, not shape {np.shape(counts)}.")
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.add_subplot()
    _ranks(axes, np.asarray(counts))
    axes.set_title(title, parse_math=False)
    return figure


def _through_time(axes: Axes, one: Departures, spin_up: int) -> None:
    innovation = np.asarray(one.innovation)
    used = ~np.isnan(innovation)
    length = math.ceil(len(used) / _MOST_POINTS_IN_TIME)
    starts = np.arange(0, len(used), length)
    counts = np.add.reduceat(used.sum(1), starts)
    cycles = (spin_up + np.minimum(starts + length, len(used)))[counts > 0]

    def mean(values: ArrayLike) -> np.ndarray:
        return np.add.reduceat(np.where(used, values, 0).sum(1), starts)[counts > 0] / counts[counts > 0]

    axes.plot(cycles, mean(innovation**2) ** 0.5, color=ESTIMATE, lw=1.2, label="RMS")
    expected = mean(one.forecast_variance + one.error_variance) ** 0.5
    axes.plot(cycles, expected, "--", color="black", lw=1, label="expected")
    axes.plot(cycles, mean(innovation), color=OTHER, lw=1.2, label="mean")
    axes.axhline(0, color="grey", lw=0.5)
    axes.margins(y=0.25)
    axes.legend(frameon=False, ncols=3, fontsize="small", loc="upper center", columnspacing=1)
    axes.set(xlabel="cycle", ylabel="innovation")


def _distribution(axes: Axes, one: Departures) -> None:
    scaled = np.asarray(one.innovation) / np.sqrt(one.forecast_variance + one.error_variance)
    scaled = scaled[np.isfinite(scaled)]
    if scaled.size:
        axes.hist(scaled.clip(-5, 5), bins=40, range=(-5, 5), density=True, color=OTHER, alpha=0.6)
    axes.plot(*normal_curve(0, 1, 5), "--", color="black", lw=1)
    axes.set(xlabel="innovation / expected RMS", ylabel="probability density")


def _spread_and_skill(axes: Axes, numbers: Diagnostics) -> None:
    axes.plot(numbers.expected_rms, numbers.actual_rms, "o-", color=ESTIMATE, ms=4, lw=1.2)
    axes.axline((0, 0), slope=1, color="black", ls="--", lw=1)
    top = 1.1 * np.nanmax([*numbers.expected_rms, *numbers.actual_rms, 0]) or 1
    axes.set(xlabel="expected RMS", ylabel="RMS innovation", xlim=(0, top), ylim=(0, top))


def diagnostics(recorded: Departures, *, spin_up: int = 0) -> Figure:
    """For each kind of observation: innovations in time, their distribution, spread against skill, and ranks.

    Dashed lines are what a consistent filter gives. The arguments are those of `diagnose`.
    """
    kinds, numbers = by_kind(recorded, spin_up), diagnose(recorded, spin_up=spin_up)
    figure = Figure(figsize=(13, 3.2 * len(kinds)), layout="constrained")
    for row, (kind, one) in zip(figure.subfigures(len(kinds), squeeze=False)[:, 0], kinds.items(), strict=True):
        panels, found = row.subplots(1, 4, width_ratios=[1.5, 1, 1, 1]), numbers[kind]
        _through_time(panels[0], one, spin_up)
        _distribution(panels[1], one)
        _spread_and_skill(panels[2], found)
        _ranks(panels[3], found.rank_histogram)
        row.suptitle(
            f"{kind}: {found.count:,} observations, consistency {found.consistency:.2f}, "
            f"CRPS {found.crps:.3g}, error {found.error_std:.3g} assumed and "
            f"{found.desroziers_error_std:.3g} by Desroziers",
            parse_math=False,
        )
    return figure
