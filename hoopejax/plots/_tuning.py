"""The course of a tuning, and forecast skill against lead time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._arrays import name_leaves
from ..tuning._skill import ForecastSkill
from ..tuning._tune import Tuning
from ._style import ESTIMATE, OTHER, wrapped_panels


def tuning_history(tuning: Tuning) -> Figure:
    """Each step's loss, and the path of each learned setting that is one number, with a dot where it was kept."""
    figure, panels = wrapped_panels(1 + len(tuning.history), (3.1, 2.2), (0.6, 0.3))
    panels[0].plot(np.arange(1, len(tuning.loss) + 1), tuning.loss, color=OTHER, lw=1)
    panels[0].set_title("loss per observation", loc="left", fontsize="medium")
    if np.isfinite(tuning.loss).any() and np.nanmax(tuning.loss) - np.nanmedian(tuning.loss) > 10:
        panels[0].set_yscale("symlog")
    for axes, (name, values) in zip(panels[1:], tuning.history.items(), strict=True):
        axes.plot(values, color=ESTIMATE)
        kept = tuning.kept_step % len(values)
        axes.plot(kept, values[kept], "o", color=ESTIMATE)
        axes.set_title(f"{name}: {values[kept]:.3g}", loc="left", fontsize="medium")
    figure.supxlabel("gradient step", fontsize="medium")
    return figure


def skill_curves(skill: ForecastSkill, label: str = "parameter") -> Figure:
    """The RMSE of each scored field against lead time, with one curve for each time scale of relaxation.

    Args:
        skill: From `forecast_skill`.
        label: The name of a lone parameter.
    """
    errors = name_leaves(skill.state, "state") | name_leaves(skill.parameters, label)
    errors["observations, over their errors"] = skill.observations
    figure, panels = wrapped_panels(len(errors), (3.1, 3.0), (0.6, 0.3))
    for axes, (name, values) in zip(panels, errors.items(), strict=True):
        for scale, curve in zip(np.asarray(skill.time_scales), np.asarray(values), strict=True):
            style: dict[str, Any] = {"color": "black", "ls": "--"} if np.isinf(scale) else {}
            words = "persistence" if np.isinf(scale) else f"relaxed in {scale:.3g}"
            axes.plot(np.asarray(skill.lead_times), curve, marker=".", ms=3, label=words, **style)
        axes.set_title(name, loc="left", fontsize="medium")
        axes.set(xlabel="lead time", ylim=(0, None))
    panels[0].set_ylabel("RMSE")
    panels[0].legend(frameon=False, fontsize="small")
    return figure
