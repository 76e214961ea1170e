"""Typical work, which needs no data and no spin-up, for comparing devices and compiled programs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...analysis._climatology import Climatology
from ...analysis._ensemble import Ensemble
from ...analysis._hoope import RTC
from ...analysis._inflation import Multiplicative
from ...analysis._letkf import LETKF
from ...analysis._localization import GaussianTaper
from ...cycle._experiment import Experiment
from ...cycle._result import Result, Save
from ...models._model import steps_in
from ...models.speedy import Boundary, Speedy
from ...observations._observations import Observations
from .._work import Workload
from ..convection._nature import INTERVAL
from ..convection._setup import ERROR_STD, THRESHOLDS, observation_template, paper_filter
from ..lorenz._setup import two_scale_lorenz96

INFLATION_GRID = {"state": np.linspace(1.05, 2.55, 31), "parameters": np.linspace(1.05, 7.05, 31)}
_PERTURBATIONS = {"u": 10.0, "v": 10.0, "t": 4.0, "q": 1.0, "ps": 300.0}  # White noise, before truncation.


def lorenz96_twin(cycles: int) -> Experiment:
    """The paper's Lorenz96 problem in NumPy's arrays, which belong to no device."""
    return jax.device_get(two_scale_lorenz96(jax.random.key(0), cycles=cycles))


def lorenz96_filter(cycles: int) -> Callable[..., Result]:
    """RTC on the paper's Lorenz96 problem, as a function of the inflation of the `state` and the `parameters`."""
    twin = lorenz96_twin(cycles)

    def run(state: Array, parameters: Array, **options: Any) -> Result:
        letkf = LETKF(GaussianTaper(3.0), Multiplicative(state, parameters), RTC(Climatology(12.0, 3.0)))
        return twin.run(letkf, save=Save.scores_only(), **options)

    return run


def speedy_problem(members: int = 30, truncation: int = 30, cycles: int = 1) -> Experiment:
    """The paper's SPEEDY experiment in shape and size, but with random weather on an aquaplanet."""
    model, random = Speedy(Boundary.aquaplanet(), truncation=truncation), np.random.default_rng(0)
    rest = model.start_from_rest()
    shapes = jax.eval_shape(model.fields, rest)
    noise = {name: size * random.normal(size=(members, *shapes[name].shape)) for name, size in _PERTURBATIONS.items()}
    states = jax.jit(jax.vmap(model.add_increments, (None, 0)))(rest, noise)
    thresholds = {name: random.normal(6.0, 1.0, (members, *model.grid.shape)) for name in THRESHOLDS}
    template = observation_template(model)
    exact = jax.jit(lambda: template.predict(model.fields(rest), model.grid))()
    errors = np.array([ERROR_STD[name] for name in template.network.variable])  # pyright: ignore
    values = np.asarray(exact) + errors * random.normal(size=(cycles, len(errors)))
    observations = Observations(values, errors, network=template.network, interval=INTERVAL)
    return Experiment(model, paper_filter(RTC(Climatology(6.0, 1.0))), Ensemble(states, thresholds), observations)


def speedy_forecast(problem: Experiment) -> Workload:
    """What six hours do to the members' fields."""

    def forecast(model: Speedy, ensemble: Ensemble) -> PyTree:
        later = model.advance(ensemble.state, ensemble.parameters, 0.0, steps_in(model, INTERVAL))
        return jax.tree.map(jnp.subtract, *map(jax.vmap(model.fields), (later, ensemble.state)))

    return Workload(forecast, (problem.model, problem.ensemble))


def speedy_analysis(problem: Experiment) -> Workload:
    """What an analysis does to the members' fields."""
    model: Any = problem.model

    def analyse(letkf: LETKF, prior: Ensemble, row: Observations) -> PyTree:
        posterior = letkf.analyse(prior, row, model.grid).ensemble
        return jax.tree.map(jnp.subtract, posterior.state, prior.state)

    prior = Ensemble(jax.vmap(model.fields)(problem.ensemble.state), problem.ensemble.parameters)
    return Workload(analyse, (problem.letkf, prior, problem.observations[0]))


def speedy_cycle(problem: Experiment) -> Workload:
    """A whole cycle of `assimilate`, with all that it saves."""
    return Workload(Experiment.run, (problem,))
