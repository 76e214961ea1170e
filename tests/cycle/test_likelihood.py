"""The likelihood of a run's innovations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hoopejax as hj
from hoopejax.cycle._cycle import _add_compensated
from hoopejax.storage._chunks import Chunks, run_in_chunks

MODEL = hj.StepModel(lambda x, given, time: 0.8 * x)
MEMBERS = np.random.default_rng(0).normal(size=(7, 1)).astype(np.float32)
VALUES = np.array([[0.7], [np.nan], [0.1], [50.0], [np.nan], [-0.3]], np.float32)


def kalman(factor, error_std, spin_up):
    mean, variance, total = MEMBERS.mean(), MEMBERS.var(ddof=1), 0.0
    for cycle, value in enumerate(VALUES[:, 0]):
        mean, variance = 0.8 * mean, factor * 0.64 * variance
        if abs(value) < 10:
            both = variance + error_std**2
            total += (cycle >= spin_up) * jax.scipy.stats.norm.logpdf(value, mean, jnp.sqrt(both))
            mean, variance = mean + variance / both * (value - mean), variance * error_std**2 / both
    return total


def test_it_is_the_kalman_filters_with_gaps_a_gross_error_and_a_spin_up():
    def found(factor, error_std):
        letkf, observations = (
            hj.LETKF(None, hj.Multiplicative(factor), gross_error=8),
            hj.Observations(VALUES, error_std),
        )
        options = {"spin_up": 1, "save": hj.Save.scores_only()}
        return hj.assimilate(MODEL, letkf, hj.Ensemble(MEMBERS), observations, **options).log_likelihood

    ours, exact = jax.value_and_grad(found, (0, 1))(1.3, 0.4), jax.value_and_grad(kalman, (0, 1))(1.3, 0.4, 1)
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(exact), rtol=1e-4)


def test_it_has_each_points_factor_in_any_units():
    members, factors = np.random.default_rng(1).normal(size=(6, 3)), np.array([1.0, 2.0, 4.0])
    values, letkf = np.array([[0.5, -1.0, 2.0]]), hj.LETKF(None, hj.Multiplicative(factors))
    std = np.sqrt(factors * 0.64 * members.var(0, ddof=1) + 0.25)
    exact = stats.norm.logpdf(values[0], 0.8 * members.mean(0), std).sum()
    for unit in (1e-25, 1e25, 1.0):
        first = hj.assimilate(MODEL, letkf, hj.Ensemble(unit * members), hj.Observations(unit * values, unit * 0.5))
        assert first.log_likelihood + 3 * np.log(unit) == pytest.approx(exact, abs=1e-4)
    assert hj.assimilate(MODEL, letkf, first.final, hj.Observations(np.nan * values, 0.5)).log_likelihood == 0
    lost = hj.assimilate(MODEL, letkf, hj.Ensemble(1e30 * members), hj.Observations(values, 0.5))
    assert lost.status.diverged
    assert np.isnan(lost.log_likelihood)


def test_the_options_of_a_run_replace_the_experiments_own():
    twin = hj.Experiment(MODEL, hj.LETKF(gross_error=8), hj.Ensemble(MEMBERS), hj.Observations(VALUES, 0.4))
    assert twin.run(spin_up=2).log_likelihood == pytest.approx(float(kalman(1.0, 0.4, 2)), rel=1e-4)


def test_a_job_in_chunks_and_an_external_model_have_that_of_the_whole_run(tmp_path):
    twin = hj.Experiment(MODEL, hj.LETKF(gross_error=8), hj.Ensemble(MEMBERS), hj.Observations(VALUES, 0.4))
    exact = pytest.approx(float(kalman(1.0, 0.4, 0)), rel=1e-4)
    for _ in ("new", "resumed"):
        job = run_in_chunks(twin, hj.Save(), lambda _: None, None, chunks=Chunks(2), folder=tmp_path, seconds=0)
        assert job.log_likelihood == exact
    model, parts = hj.ExternalModel(lambda x, given, time: 0.8 * x), []
    whole = hj.assimilate_external(model, twin.letkf, twin.ensemble, twin.observations, after_cycle=parts.append)
    assert whole.log_likelihood == exact
    assert sum(part.log_likelihood for part in parts) == exact


def test_a_long_sum_keeps_its_digits():
    terms = jnp.full(200_000, -56.789)
    total = jax.lax.scan(lambda total, term: (_add_compensated(total, term), None), jnp.zeros(2), terms)[0]
    assert total[0] == pytest.approx(200_000 * float(terms[0]), rel=2e-7)
