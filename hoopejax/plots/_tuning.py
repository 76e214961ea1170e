"""Figures for choosing settings: a sweep's scores, the course of a tuning, forecast skill and a learned climatology."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.figure import Figure

from .._arrays import name_leaves, to_floating
from .._errors import InputError
from ..analysis._climatology import moments
from ..analysis._method import climatology_of
from ..cycle._experiment import Experiment
from ..cycle._lead_time import ForecastSkill
from ..cycle._scores import Truth
from ..models._closure import StateDependent, local_fields, rows_of
from ._style import ESTIMATE, OTHER, wrapped_panels

if TYPE_CHECKING:
    from ..tuning._tune import Tuning

_MOST_PANELS = 4  # Along each side.
_POINTS_ON_A_CURVE = 100


def heat_maps(scores: xr.DataArray, *, larger_is_better: bool = False) -> Figure:
    """One map per panel with its best cell starred, as in the paper's Figures 3-6. Diverged (NaN) cells are blank.

    If one of the two settings has a single value, each panel is a curve along the other.

    Args:
        scores: A variable of a sweep. Its last two dimensions run across and up each map. Up to two before them
            make the rows and the columns of panels.
        larger_is_better: True for a correlation. The better end of the scale is always the bright one.
    """
    if not 2 <= scores.ndim <= 4:
        raise InputError(f"heat_maps draws 2 to 4 dimensions, but the scores have {scores.dims}.")
    if scores.shape[-2] == 1:
        scores = scores.transpose(..., scores.dims[-1], scores.dims[-2])
    *outer, across, up = map(str, scores.dims)
    rows, columns = (1, 1, *scores.shape[:-2])[-2:]
    values = scores.to_numpy().astype(float)
    values[~np.isfinite(values)] = np.nan
    # A few cells on the edge of divergence would take up the whole scale.
    limits = [10, 100] if larger_is_better else [0, 90]
    low, high = np.nanpercentile(values, limits) if np.isfinite(values).any() else (0, 1)
    colours = "viridis" if larger_is_better else "viridis_r"
    figure = Figure(figsize=(1.6 + 3.1 * columns, 0.5 + 2.8 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    x, y = scores[across].to_numpy(), scores[up].to_numpy()
    label, is_curve = str(scores.name or "").replace("_", " ").replace("rmse", "RMSE"), len(y) == 1
    for axes, position in zip(panels.flat, np.ndindex(scores.shape[:-2]), strict=True):
        cells = values[position]
        if is_curve:
            axes.plot(x, cells[:, 0], ".-", color=OTHER)
        else:
            axes.pcolormesh(x, y, cells.T, vmin=low, vmax=high, cmap=colours, shading="nearest")
        if np.isfinite(cells).any():
            best = np.unravel_index((np.nanargmax if larger_is_better else np.nanargmin)(cells), cells.shape)
            height = cells[best] if is_curve else y[best[1]]
            axes.plot(x[best[0]], height, "*", color="red", markeredgecolor="white", markersize=12)
        chosen = {name: scores[name].item(at) for name, at in zip(outer, position, strict=True)}
        title = ", ".join(value if isinstance(value, str) else f"{name} {value}" for name, value in chosen.items())
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel=across.replace("_", " "), ylabel=label if is_curve else up.replace("_", " "))
        axes.label_outer()
    if not is_curve:
        extend = "min" if larger_is_better else "max"
        figure.colorbar(panels[0, 0].collections[0], ax=list(panels.flat), label=label, extend=extend, aspect=30)
    return figure


def tuning_history(tuning: "Tuning") -> Figure:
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


def learned_climatology(experiment: Experiment, truth: Truth | None = None) -> Figure:
    """The climatology's mean against each predictor, with the others at their means and all steady in time and space.

    It shows the first four parameter values at a point, and the first four predictors.

    Args:
        experiment: One with a `StateDependent` model, and a filter with a constraint.
        truth: True states and parameters, which are drawn as dots.
    """
    model, climatology, ensemble = experiment.model, climatology_of(experiment.letkf), experiment.ensemble
    if not isinstance(model, StateDependent) or climatology is None:
        raise InputError("learned_climatology needs a StateDependent model, and a filter with PSO or RTC.")
    one = jax.tree.map(lambda x: x[0], ensemble.state)
    predictors = _name_rows(local_fields(model.fields(one), model.grid, model.predictors))
    means = _parameter_rows(moments(climatology, to_floating(ensemble.parameters))[0], model)
    true_predictors, true_parameters = _true_rows(truth, model)
    across, down = min(len(predictors), _MOST_PANELS), min(len(means), _MOST_PANELS)
    figure = Figure(figsize=(1 + 3.6 * across, 0.4 + 3 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex="col", sharey="row", squeeze=False)
    for column, (predictor, values) in enumerate(list(predictors.items())[:across]):
        centre, std = (np.broadcast_to(x, len(predictors))[column] for x in (model.mean, model.std))
        seen = true_predictors.get(predictor, values)
        limits = (seen.min(), seen.max()) if seen.size > 1 else (centre - 2 * std, centre + 2 * std)
        along = np.linspace(limits[0], limits[1], _POINTS_ON_A_CURVE)
        outputs = _outputs(model, len(model.inputs(one)), len(predictors), column, (along - centre) / std)
        for row, (parameter, mean) in enumerate(list(means.items())[:down]):
            axes, true = panels[row, column], true_parameters.get(parameter)
            if predictor in true_predictors and true is not None and true.shape == seen.shape:
                axes.plot(seen, true, ".", ms=2, alpha=0.2, mew=0, color=OTHER, label="truth", rasterized=True)
            curve = mean.mean() * np.exp(outputs[row]) if model.logarithm else mean.mean() + outputs[row]
            axes.plot(along, curve, color=ESTIMATE, lw=2, label="learned")
            axes.axhline(mean.mean(), color="black", ls="--", lw=1, label="start")
            axes.set(xlabel=predictor, ylabel=parameter)
            axes.label_outer()
    for handle in panels[0, 0].legend(frameon=False, markerscale=4).legend_handles:
        handle.set_alpha(1)  # pyright: ignore[reportOptionalMemberAccess]
    return figure


def _name_rows(fields: dict) -> dict[str, np.ndarray]:
    """The rows of each field, flat, under names such as "t[3]"."""
    return {
        name if len(field) == 1 else f"{name}[{index}]": np.ravel(row)
        for name, field in fields.items()
        for index, row in enumerate(np.asarray(field))
    }


def _parameter_rows(parameters: object, model: StateDependent) -> dict[str, np.ndarray]:
    named = name_leaves(parameters, "parameter").items()
    return _name_rows({name: np.reshape(x, (rows_of(x.shape, model.grid), -1)) for name, x in named})


def _true_rows(truth: Truth | None, model: StateDependent) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The true predictors and parameters over all cycles, or none if the truth lacks one of them."""
    if truth is None or not jax.tree.leaves(truth.state) or not jax.tree.leaves(truth.parameters):
        return {}, {}
    truth, cycles = jax.device_get(truth), []
    assert truth is not None
    for cycle in range(len(jax.tree.leaves(truth)[0])):
        state, parameters = jax.tree.map(lambda x, cycle=cycle: x[cycle], (truth.state, truth.parameters))
        try:
            predictors = local_fields(state, model.grid, model.predictors)
        except InputError:
            return {}, {}
        cycles.append((_name_rows(predictors), _parameter_rows(parameters, model)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *cycles)


def _outputs(
    model: StateDependent, size: int, predictors: int, varied: int, along: Float[np.ndarray, " points"]
) -> Float[np.ndarray, "outputs points"]:
    """A closure's scaled outputs along one standardised predictor. Neighbours and running means equal the point's."""
    inputs = np.zeros((len(along), size))
    inputs[:, varied : size - predictors * len(model.memory) : predictors] = along[:, None]
    outputs = np.asarray(jax.vmap(model.closure)(inputs)).reshape(len(along), -1)  # pyright: ignore[reportArgumentType]
    return outputs.T * np.reshape(model.scale, (-1, 1))
