"""The scores of the SPEEDY experiment, as in the paper's Figure 10, weighted by area."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...cycle._experiment import Experiment
from ...cycle._result import Result
from ...cycle._scores import Tally
from ...geometry._grid import Grid
from ...models._model import grid_of
from ...observations._observations import Observations
from ._setup import ERROR_STD, THRESHOLDS

_FIELDS = [*sorted(ERROR_STD), *sorted(THRESHOLDS)]  # In the order of an ensemble's leaves.


def _weights(shape: tuple[int, ...], *, tropics: bool) -> Float[np.ndarray, "lat lon"]:
    sines, weights = np.polynomial.legendre.leggauss(shape[-2])
    if tropics:
        weights = weights * (np.abs(sines) <= np.sin(np.radians(30)))
    return np.outer(weights / weights.sum(), np.full(shape[-1], 1 / shape[-1]))


def area_rms(values: ArrayLike, *, tropics: bool = False) -> Float[np.ndarray, "*rows"]:
    """The root mean square over the last two axes, a Gaussian grid: over the globe, or within 30°S-30°N."""
    values = np.asarray(values, float)
    return np.sqrt((values**2 * _weights(values.shape, tropics=tropics)).sum((-2, -1)))


def speedy_scores(result: Result) -> dict[str, Array]:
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
def _misfit(observations: Observations, grid: Grid | None, first: PyTree, second: PyTree) -> Array:
    predict = jax.vmap(lambda fields: observations.predict(fields, grid))
    return predict(first) - predict(second)


def errors_by_cycle(experiment: Experiment, result: Result) -> dict[str, np.ndarray]:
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
