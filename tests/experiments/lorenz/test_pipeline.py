import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import jax
before = dict(jax.config.values)
import hoopejax as hj
from hoopejax import *
hj.LETKF(hj.GaussianTaper(3.0), hj.Adaptive(), hj.RTC(hj.Climatology(12.0, 3.0))), hj.Lorenz96()
assert {name: jax.config.values[name] for name in before} == before
hj.use_all_cores(3)
assert jax.device_count("cpu") == 3
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def pipeline(key, twin):
    climatology = hj.experiments.calibrate_lorenz96(twin.model, twin.observations, key, samples=500).climatology
    letkfs = [
        hj.LETKF(twin.letkf.localization, twin.letkf.inflation, method(climatology)) for method in (hj.PSO, hj.RTC)
    ]
    return jnp.stack([twin.run(letkf).scores.parameters.rmse for letkf in letkfs])


@pytest.fixture(scope="module")
def twin():
    return hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=2000)


def test_surrogate_mcmc_and_cycle_lower_as_one_function_for_cuda_and_tpu(twin):
    exported = jax.export.export(jax.jit(lambda key: pipeline(key, twin)), platforms=["cuda", "tpu"])(jax.random.key(0))
    module = exported.mlir_module()
    assert exported.out_avals[0].dtype == np.float32
    assert "f64" not in module
    assert "callback" not in module


@pytest.mark.slow
def test_that_function_runs(twin):
    assert (jax.jit(pipeline)(jax.random.key(0), twin) < twin.truth.parameters.std()).all()


def test_rtc_is_stable_at_a_parameter_inflation_of_500(twin):
    letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Multiplicative(1.55, 500.0), hj.RTC(hj.Climatology(12.0, 3.0)))
    result = twin.run(letkf)
    assert not result.status.diverged
    assert result.parameters.spread.max() < 3.0
    assert result.scores.parameters.rmse < 1.1 * result.scores.parameters.constant_rmse


def test_the_truth_has_the_known_climate_and_the_stated_errors(twin):
    assert twin.truth.parameters.mean() == pytest.approx(11.48, abs=0.15)
    assert twin.truth.parameters.std() == pytest.approx(2.47, abs=0.1)
    assert np.std(twin.observations.values - twin.truth.state[:, [0, 1, 4, 5]]) == pytest.approx(0.1, rel=0.03)
    smaller = hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=2000, members=10)
    np.testing.assert_array_equal(smaller.ensemble.parameters, twin.ensemble.parameters[:10])
