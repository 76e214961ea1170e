"""Giving an experiment a closure that is ready to be learned."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_leaf, check_range, count, to_floating
from .._errors import InputError
from ..analysis._ensemble import Ensemble, check_members
from ..experiments._experiment import Experiment
from ..models._closure import StateDependent, local_values, rows_of
from ..models._model import Model, grid_of, state_is_fields, steps_in
from ..models._simulate import simulate

_HIDDEN_UNITS = 12
_FREE_RUN_CYCLES = 200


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
    """
    model, ensemble = experiment.model, experiment.ensemble
    check_members(ensemble)
    if not jax.tree.leaves(ensemble.parameters):
        raise InputError("A closure predicts parameters, but this experiment has none.")
    if isinstance(model, StateDependent):
        raise InputError("This experiment has a closure already.")
    grid, interval = grid_of(model), steps_in(model, experiment.observations.interval) * model.step_size
    times = check_range(as_leaf(memory, "memory"), "memory", above=0).reshape(-1) * interval
    mean, std = _climate(model, ensemble, interval)
    spreads = [
        np.sqrt(np.var(leaf, 0, ddof=1).reshape(rows_of(leaf.shape[1:], grid), -1).mean(1))
        for leaf in map(np.asarray, jax.tree.leaves(ensemble.parameters))
    ]
    scale = np.concatenate(spreads)
    axes = len(grid.shape) if grid else 0
    inputs = len(mean) * (1 + 2 * count(neighbours, "neighbours", least=0) * axes + len(times))
    if callable(closure):
        module = closure(inputs, len(scale))
    elif closure in ("linear", "network"):
        key = jax.random.key(0) if key is None else key
        module = Perceptron.silent(inputs, len(scale), _HIDDEN_UNITS * (closure == "network"), key)
    else:
        raise InputError(f"closure must be 'linear', 'network' or a function that makes a module, not {closure!r}.")
    return with_model(experiment, module, neighbours=neighbours, memory=times, mean=mean, std=std, scale=scale)


def with_model(experiment: Experiment, closure: Callable, **options: Any) -> Experiment:
    """The experiment with a `StateDependent` model, in place of any that it has, and its states."""
    inner, states = experiment.model, experiment.ensemble.state
    if isinstance(inner, StateDependent):
        inner, states = inner.model, states.inner
    if state_is_fields(inner):
        states = to_floating((states, experiment.ensemble.parameters))[0]
    model = StateDependent(inner, closure, **options)
    ensemble = Ensemble(jax.vmap(model.start)(states), experiment.ensemble.parameters)
    return dataclasses.replace(experiment, model=model, ensemble=ensemble)


def _climate(model: Model, ensemble: Ensemble, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each local value, over the ensemble and a free run."""
    state = jax.tree.map(lambda x: x[0], ensemble.state)
    parameters = jax.tree.map(lambda x: np.mean(np.asarray(x), 0), ensemble.parameters)
    series = simulate(model, state, parameters, cycles=_FREE_RUN_CYCLES, interval=interval)[1]
    stack = jax.jit(jax.vmap(lambda fields: local_values(fields, grid_of(model))))
    rows = itertools.chain(*(np.asarray(stack(x)) for x in (series, jax.vmap(model.fields)(ensemble.state))))
    values = np.stack([row.reshape(len(row), -1) for row in rows if np.isfinite(row).all()])
    std = values.std((0, 2), dtype=float)
    return values.mean((0, 2), dtype=float), np.where(std > 0, std, 1)
