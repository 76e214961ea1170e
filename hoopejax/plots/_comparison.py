"""The figure of a comparison of methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ._style import ESTIMATE, OTHER


def comparison(scores: Mapping[str, Mapping[str, Any]], label: str = "RMSE") -> Figure:
    """Each method's score with two standard errors on either side, and beside it the time that its run took.

    Args:
        scores: The `scores` of the outcome of `workflows.compare`.
        label: What the score is.
    """
    rows, places = list(scores.values()), np.arange(len(scores))

    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows], float)

    figure = Figure(figsize=(9, 1.3 + 0.5 * len(rows)), layout="constrained")
    skill, cost = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    skill.barh(places, column("score"), 0.6, xerr=2 * column("standard_error"), color=ESTIMATE, capsize=3)
    for place in places[np.isnan(column("score"))]:
        skill.annotate("diverged", (0, place), (4, 0), textcoords="offset points", va="center")
    skill.set_yticks(places, [row["title"] for row in rows])
    skill.set(xlabel=f"{label}, ± 2 standard errors", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    cost.plot(column("run_seconds"), places, "o", color=OTHER, label="run")
    cost.plot(column("compile_seconds"), places, "x", color="0.5", label="compilation")
    cost.set(xlabel="seconds", xscale="log")
    cost.grid(axis="y", color="0.9")
    cost.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure
