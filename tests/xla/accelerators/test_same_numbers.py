"""An accelerator's shape of the code, run on the CPU beside the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from benchmarks.workloads import lorenz96_filter
from hoopejax._xla import is_plain, options
from hoopejax.experiments.benchmark._cases import speedy_problem
from hoopejax.experiments.benchmark._timing import relative_difference
from hoopejax.models.speedy._stepping import members_at_once

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_speedys_members_in_batches_have_the_same_numbers_and_gradients(float64):
    problem = speedy_problem(members=4, truncation=10)
    model, (states, thresholds) = problem.model, (problem.ensemble.state, problem.ensemble.parameters)
    weights = np.random.default_rng(0).normal(size=(4, 8, *model.grid.shape))

    def warming(thresholds):
        later = model.advance(states, thresholds, 0.0, 4)  # Radiation is renewed at every third step.
        return jnp.vdot(weights, jax.vmap(model.fields)(later)["t"] - jax.vmap(model.fields)(states)["t"])

    in_turn = jax.jit(jax.value_and_grad(warming))(thresholds)
    with options(accelerator=True, memory=30 * 10**6):
        assert members_at_once(model, 4) == 2
        together = jax.jit(jax.value_and_grad(warming))(thresholds)
    assert np.abs(in_turn[1]["qthr1"]).max() > 0
    assert relative_difference(together, in_turn) < 1e-9


def test_calibration_runs_in_a_batch_are_those_made_in_turn(float64):
    def misfits():
        sizes = {"runs": 3, "cycles": 2, "truncation": 10, "spin_up_days": 1, "samples": 100, "warmup": 100}
        boundary, stations = hj.models.speedy.Boundary.aquaplanet(), [[0, 5], [100, -10], [200, 40]]
        return hj.experiments.calibrate_speedy(jax.random.key(0), boundary, stations=stations, **sizes).runs.statistics

    in_turn = misfits()
    with options(accelerator=True):
        np.testing.assert_allclose(misfits(), in_turn, atol=1e-5)
    assert np.ptp(in_turn, axis=0).max() > 0.01


def test_a_sweep_with_the_settings_last_has_the_cpus_numbers():
    run, factors = lorenz96_filter(6), np.linspace(1.1, 3, 40, dtype=np.float32)

    def score(factor):
        return run(1.5, factor).scores.parameters.rmse

    with options(accelerator=False):
        expected = list(map(jax.jit(score), factors))
    with options(accelerator=True):
        np.testing.assert_allclose(jax.jit(jax.vmap(score))(factors), expected, rtol=1e-4)
        swept = hj.sweep(score, {"factor": factors}, progress=False)
    np.testing.assert_allclose(swept["value"], expected, rtol=1e-4)


@pytest.mark.skipif(is_plain(), reason="the workarounds are off")
def test_a_vmap_of_large_analyses_keeps_within_the_memory_budget():
    random, grid, budget = np.random.default_rng(0), hj.Grid.ring(400), 6 * 10**6
    members = hj.Ensemble(random.normal(size=(16, 400)).astype(np.float32))
    rows = hj.Observations(np.zeros((1, 200)), 1.0, network=hj.Network(x=2 * np.arange(200)))

    def analyse(factor):
        letkf = hj.LETKF(hj.GaussianTaper(8.0), hj.Multiplicative(factor))
        return hj.assimilate(hj.StepModel(lambda x, *_: x, grid=grid), letkf, members, rows).state.mean

    factors = np.linspace(1, 2, 23, dtype=np.float32)
    with options(accelerator=True, memory=budget):
        program = jax.jit(jax.vmap(analyse)).lower(factors).compile()
    assert program.memory_analysis().temp_size_in_bytes < budget
    np.testing.assert_allclose(program(factors), list(map(jax.jit(analyse), factors)), atol=2e-5)
