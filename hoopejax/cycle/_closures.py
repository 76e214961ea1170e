"""Giving an experiment a closure that is ready to be learned."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import as_leaf, check_range, count, name_leaves
from .._errors import InputError
from ..analysis._ensemble import Ensemble, check_members
from ..geometry._grid import Grid
from ..models._closure import Learning, Splines, StateDependent, check_predictors, local_values, rows_of
from ..models._forcing import Forced
from ..models._function import ExternalModel
from ..models._model import grid_of, innermost, steps_in, wrappers_of
from ..models._run import simulate
from ._experiment import Experiment
from ._problem import prepare_members

_HIDDEN_UNITS = 12
_FREE_RUN_CYCLES = 200
_FREE_RUN_POINTS = 50_000  # A large grid samples its climate in fewer cycles.


class Perceptron(eqx.Module):
    """A linear map beside one hidden layer, which may be empty."""

    linear: Float[Array, "outputs inputs"]
    hidden: Float[Array, "units inputs"]
    bias: Float[Array, " units"]
    output: Float[Array, "outputs units"]

    @staticmethod
    def silent(inputs: int, outputs: int, units: int, key: PRNGKeyArray) -> "Perceptron":
        """One that returns zero, so that learning starts from the plain model."""
        weights = jax.random.normal(key, (units, inputs + 1)) / inputs**0.5
        zeros = jnp.zeros((outputs, inputs)), jnp.zeros((outputs, units))
        return Perceptron(zeros[0], weights[:, 1:], weights[:, 0], zeros[1])

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        if not len(self.bias):
            return self.linear @ inputs
        units = self.hidden @ inputs + self.bias
        return self.linear @ inputs + self.output @ (units * jax.lax.rsqrt(1 + units**2)) / len(units) ** 0.5


def add_closure(
    experiment: Experiment,
    closure: Literal["linear", "network"] | Callable[[int, int], Callable] = "linear",
    *,
    neighbours: int = 2,
    memory: Sequence[float] = (2, 6, 18),
    key: PRNGKeyArray | None = None,
    predictors: str | Sequence[str] | None = None,
    logarithm: bool = False,
) -> Experiment:
    """The experiment with a `StateDependent` model, whose closure `tune` then learns. It uses no truth.

    A short free run gives the closure's inputs their mean and standard deviation. Its outputs are in units of
    the ensemble's spread in the parameters.

    Args:
        experiment: One with parameters.
        closure: "linear", "network" (the same plus a small hidden layer), or a function from the numbers of
            inputs and outputs to your own module. The first two start at zero.
        neighbours: How many points on each side the closure sees.
        memory: The e-folding times, in cycles, of the running means that it sees. () gives it no memory.
        key: For the hidden layer of "network".
        predictors: The fields that it sees, such as ["t[-1]", "ps"]. The default is all that lie on the grid.
        logarithm: Whether it predicts the logarithm of a positive parameter.
    """
    options, inputs, outputs = _describe_closure(experiment, predictors, neighbours, memory, logarithm)
    if callable(closure):
        module = closure(inputs, outputs)
    elif closure in ("linear", "network"):
        key = jax.random.key(0) if key is None else key
        module = Perceptron.silent(inputs, outputs, _HIDDEN_UNITS * (closure == "network"), key)
    else:
        raise InputError(f"closure must be 'linear', 'network' or a function that makes a module, not {closure!r}.")
    return with_model(experiment, module, **options)


def learn_climatology(
    experiment: Experiment,
    predictors: str | Sequence[str] | None = None,
    *,
    logarithm: bool = False,
    neighbours: int = 0,
    memory: Sequence[float] = (2, 6, 18),
    learning: Learning | None = None,
) -> Experiment:
    """The experiment with a climatology that is a function of the local state, and that its run learns.

    The model becomes `StateDependent`, as in `add_closure`, but the cycle fits the closure to the filter's own
    increments. That needs no gradient and no truth. The closure starts at zero. It is a line in each input, which
    hat functions of each predictor can bend. After a run it is `result.final.closure`.

    Args:
        experiment: One with parameters. Run it with `PSO` or `RTC`. If it has a learned climatology already, such
            as from `read_tuned`, the fit continues from that one, with its predictors.
        predictors, logarithm, neighbours, memory: As in `add_closure`. Leave out a field that itself answers to
            the parameter more than the parameter does to it.
        learning: The pace of the fit. The default is `Learning()`.
    """
    learning = Learning() if learning is None else learning
    if isinstance(model := experiment.model, StateDependent) and isinstance(model.closure, Splines):
        return dataclasses.replace(experiment, model=dataclasses.replace(model, learning=learning))
    options, inputs, outputs = _describe_closure(experiment, predictors, neighbours, memory, logarithm)
    closure = Splines.silent(inputs, outputs, len(options["mean"]))
    return with_model(experiment, closure, **options, learning=learning)


def _describe_closure(
    experiment: Experiment, predictors: Any, neighbours: int, memory: Sequence[float], logarithm: bool
) -> tuple[dict[str, Any], int, int]:
    """The arguments of `StateDependent`, and the closure's numbers of inputs and outputs."""
    model, ensemble, predictors = experiment.model, experiment.ensemble, check_predictors(predictors)
    check_members(ensemble)
    if not jax.tree.leaves(ensemble.parameters):
        raise InputError("A closure predicts parameters, but this experiment has none.")
    if isinstance(model, StateDependent):
        raise InputError("This experiment has a closure already.")
    grid, interval = grid_of(model), steps_in(model, experiment.observations.interval) * model.step_size
    times = check_range(as_leaf(memory, "memory"), "memory", above=0).reshape(-1) * interval
    scale = _scale(ensemble.parameters, grid, logarithm)
    mean, std = _climate(experiment, interval, predictors)
    axes = len(grid.shape) if grid else 0
    inputs = len(mean) * (1 + 2 * count(neighbours, "neighbours", least=0) * axes + len(times))
    options = {"neighbours": neighbours, "memory": times, "mean": mean, "std": std, "scale": scale}
    return options | {"predictors": predictors, "logarithm": logarithm}, inputs, len(scale)


def _scale(parameters: PyTree, grid: Grid | None, logarithm: bool) -> np.ndarray:
    """The ensemble's spread in each parameter value at a point, or in its logarithm."""
    scales = []
    for name, leaf in name_leaves(parameters, "the parameter").items():
        members = np.reshape(np.asarray(leaf, float), (len(leaf), rows_of(leaf.shape[1:], grid), -1))
        spread, mean = np.sqrt(members.var(0, ddof=1).mean(1)), members.mean(0)
        if logarithm and not (mean > 0).all():
            raise InputError(
                f"The logarithm needs a positive parameter, but the members' mean of {name} is {mean.min():g}."
            )
        scales.append(spread / mean.mean(1) if logarithm else spread)
    return np.concatenate(scales)


def with_model(experiment: Experiment, closure: Callable, **options: Any) -> Experiment:
    """The experiment with a `StateDependent` model, in place of any that it has, and its states."""
    inner, states = experiment.model, experiment.ensemble.state
    if isinstance(inner, StateDependent):
        inner, states = inner.model, states.inner
    model, parameters = StateDependent(inner, closure, **options), experiment.ensemble.parameters
    started = jax.vmap(model.start)(prepare_members(inner, Ensemble(states, parameters)).state)
    if isinstance(innermost(inner), ExternalModel):  # Its states may hold more digits than JAX's.
        started = started._replace(inner=states)
    learned = tuple(sorted({*experiment._learned, "model.closure"}))
    return dataclasses.replace(experiment, model=model, ensemble=Ensemble(started, parameters), _learned=learned)


def _climate(
    experiment: Experiment, interval: float, predictors: Sequence[str] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each predictor, over the ensemble and a free run."""
    model, ensemble = experiment.model, prepare_members(experiment.model, experiment.ensemble)
    stack = jax.jit(jax.vmap(lambda fields: local_values(fields, grid_of(model), predictors)))
    first = np.asarray(stack(jax.vmap(model.fields)(ensemble.state)))
    state = jax.tree.map(lambda x: x[0], ensemble.state)
    parameters = jax.tree.map(lambda x: np.mean(np.asarray(x), 0), ensemble.parameters)
    cycles = min(_FREE_RUN_CYCLES, math.ceil(_FREE_RUN_POINTS / first[0, 0].size))
    if any(isinstance(wrapper, Forced) for wrapper in wrappers_of(model)):  # Its forcing may end with the record.
        cycles = len(experiment.observations)
    series = simulate(model, state, parameters, cycles=cycles, interval=interval, key=experiment.key)[1]
    rows = itertools.chain(np.asarray(stack(series)), first)
    values = np.stack([row.reshape(len(row), -1) for row in rows if np.isfinite(row).all()])
    std = values.std((0, 2), dtype=float)
    return values.mean((0, 2), dtype=float), np.where(std > 0, std, 1)
