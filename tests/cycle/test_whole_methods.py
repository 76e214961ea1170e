"""Calibration, HOOPE, sweeps, gradients and tuning, on a model with a field and a scalar as parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

GRID, CYCLES = hj.Grid.ring(4), 80


def tendency(state, parameters, time):
    return parameters["source"] - state + parameters["swing"] * jnp.sin(time)


def step(state, parameters, time):
    return state + 0.5 * tendency(state, parameters, time)


def saturating(state):
    return jnp.tanh(state / 5)


KINDS = [
    pytest.param(hj.StepModel(step, 0.5, grid=GRID), id="step"),
    pytest.param(hj.ODEModel(tendency, 0.5, grid=GRID), id="ode", marks=pytest.mark.slow),
]
CLIMATOLOGY = hj.Climatology({"source": 2.0, "swing": 1.0}, {"source": 1.0, "swing": 0.5})


def twin(model):
    rng, true = np.random.default_rng(0), {"source": np.array([1.0, 2.0, 3.0, 2.0]), "swing": 1.5}
    _, states = hj.simulate(model, np.full(4, 2.0), true, cycles=CYCLES)
    values = np.tanh(np.asarray(states) / 5) + rng.normal(0, 0.01, (CYCLES, 4))
    observations = hj.Observations(values, 0.01, network=hj.Network(x=np.arange(4)), operator=saturating)
    guesses = {"source": rng.normal(2, 1, (10, 4)), "swing": rng.normal(1, 0.5, 10)}
    truth = hj.Truth(states, {name: np.repeat([value], CYCLES, 0) for name, value in true.items()})
    letkf = hj.LETKF(hj.GaussianTaper(1.0), constraint=hj.RTC(CLIMATOLOGY))
    ensemble = hj.Ensemble(rng.normal(2, 0.5, (10, 4)), guesses)
    return hj.Experiment(model, letkf, ensemble, observations, truth, spin_up=CYCLES // 2)


def scores(experiment, factor):
    return experiment.run(experiment.letkf.with_inflation(hj.Multiplicative(1.1, factor))).summary()


@pytest.mark.parametrize("model", KINDS)
def test_a_sweep_of_hoope_finds_both_parameters(model):
    experiment = twin(model)
    found = hj.sweep(lambda factor: scores(experiment, factor), {"factor": [1.1, 1.3]}, progress=False)
    # The first guesses are wrong by 0.7 and 0.5.
    assert (found["source_rmse"] < 0.1).all()
    assert (found["swing_rmse"] < 0.1).all()
    assert found["source_spread"][0] < found["source_spread"][1]


@pytest.mark.slow
@pytest.mark.parametrize("model", KINDS)
def test_the_gradient_through_the_cycle_matches_differences(model, float64):
    if isinstance(model, hj.ODEModel):
        model = hj.ODEModel(tendency, 0.5, grid=GRID, rtol=1e-10, atol=1e-10)
    experiment = twin(model)
    error = jax.jit(jax.value_and_grad(lambda factor: scores(experiment, factor)["source_rmse"]))
    difference = (error(1.2 + 1e-4)[0] - error(1.2 - 1e-4)[0]) / 2e-4
    np.testing.assert_allclose(error(1.2)[1], difference, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", KINDS)
def test_tuning_learns_the_observation_error(model):
    experiment = twin(model)
    wrong = hj.Observations(
        experiment.observations.values, 0.05, network=experiment.observations.network, operator=saturating
    )
    start = dataclasses.replace(experiment, observations=wrong)
    tuned = hj.tune(start, learn="observation_errors", steps=150, training_cycles=CYCLES)
    assert float(np.mean(tuned.experiment.observations.error_std)) == pytest.approx(0.01, rel=0.3)
