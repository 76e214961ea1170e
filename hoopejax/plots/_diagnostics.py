"""A filter against its observations."""

import math

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from ..diagnostics._departures import Departures, Diagnostics, by_kind, diagnose
from ._style import ESTIMATE, OTHER, normal_curve

_MOST_POINTS_IN_TIME = 60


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
