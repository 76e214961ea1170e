"""A state-dependent climatology against its predictors."""

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from .._arrays import name_leaves, to_floating
from .._errors import InputError
from ..analysis._climatology import moments
from ..analysis._method import climatology_of
from ..cycle._experiment import Experiment
from ..cycle._scores import Truth
from ..models._closure import StateDependent, local_fields, rows_of
from ._style import ESTIMATE, OTHER

_MOST_PANELS = 4  # Along each side.
_POINTS_ON_A_CURVE = 100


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
