"""An accelerator's shape of the code, run on the CPU beside the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from hoopejax._xla import options
from hoopejax.experiments import _workloads as workloads
from hoopejax.models.speedy._compiled import members_at_once
from hoopejax.workflows import _benchmark

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_speedys_members_in_batches_have_the_same_numbers_and_gradients(float64):
    problem = workloads.speedy_problem(members=4, truncation=10)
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
    assert _benchmark.relative_difference(together, in_turn) < 1e-9


def test_calibration_runs_in_a_batch_are_those_made_in_turn(float64):
    def misfits():
        sizes = {"runs": 3, "cycles": 2, "truncation": 10, "spin_up_days": 1, "samples": 100, "warmup": 100}
        boundary, stations = hj.models.speedy.Boundary.aquaplanet(), [[0, 5], [100, -10], [200, 40]]
        return hj.experiments.calibrate_speedy(jax.random.key(0), boundary, stations=stations, **sizes).runs.statistics

    in_turn = misfits()
    with options(accelerator=True):
        np.testing.assert_allclose(misfits(), in_turn, atol=1e-5)
    assert np.ptp(in_turn, axis=0).max() > 0.01
