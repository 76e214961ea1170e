"""The particle filter beside Bayes' rule, the Kalman filter and the kernel's covariance."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hoopejax as hj
from hoopejax.analysis._particle import _systematic
from tests.kalman import Linear, kalman_update, moments

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
KEY, COUNT, SAVE = jax.random.key(0), 4000, hj.Save(innovations=True)
MATRIX = np.array([[0.9, 0.3], [-0.3, 0.9]])


def start():
    random = np.random.default_rng(0)
    state = random.normal(size=(COUNT, 2)) @ [[1.0, 0.6], [0.0, 0.8]]
    return hj.Ensemble(state, 1e-3 * (state[:, 0] + random.normal(size=COUNT)))


def run(values, ensemble=None, matrix=MATRIX, **settings):
    rows = hj.Observations(np.array(values, float), [1.0, 1.5])
    return hj.assimilate(Linear(matrix), hj.ParticleFilter(**settings), ensemble or start(), rows, key=KEY, save=SAVE)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_resampling_copies_each_particle_as_often_as_its_weight_says_to_within_one(seed):
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(50, 0.1))
    copies = np.bincount(jax.jit(_systematic)(weights, random.random()), minlength=50)
    assert np.abs(copies - 50 * weights).max() < 1


def test_what_a_run_saves_is_of_the_weighted_particles():
    values = np.array([[1.0, 0.5], [np.nan, -1.0], [0.3, np.nan]])
    correlation, share = np.array([[1, 0.5], [0.5, 1]]), 0.3
    rows = hj.Observations(values, 0.8, relative_error=share, error_correlation=correlation)
    result = hj.assimilate(Linear(MATRIX), hj.ParticleFilter(resample_below=0), start(), rows, key=KEY, save=SAVE)
    particles, weights = start().state, np.ones(COUNT)
    for cycle, row in enumerate(values):
        particles, seen = particles @ MATRIX.T, ~np.isnan(row)
        np.testing.assert_allclose(result.innovation[cycle], row - np.average(particles, 0, weights), atol=1e-9)
        errors = np.hypot(0.8, share * particles[:, seen])
        law = stats.multivariate_normal(cov=correlation[seen][:, seen])
        weights = weights * law.pdf((row[seen] - particles[:, seen]) / errors) / errors.prod(1)
        variances = np.cov(particles.T, aweights=weights, ddof=0).diagonal() * COUNT / (COUNT - 1)
        np.testing.assert_allclose(result.state.mean[cycle], np.average(particles, 0, weights), atol=1e-9)
        np.testing.assert_allclose(result.state.spread[cycle] ** 2, variances, rtol=1e-9)
        assert result.parameters.mean[cycle] == pytest.approx(np.average(start().parameters, 0, weights))
        assert result.details.effective_size[cycle] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert not result.details.resampled.any()


def test_it_is_the_kalman_filter_within_its_sampling_error_in_a_run_of_two_parts():
    values = [[1.0, 0.5], [2.0, -1.0]]
    first = run(values, bandwidth=0.2, resample_below=0.9)
    second = run(values, first.final, bandwidth=0.2, resample_below=0.9)
    assert first.details.resampled.all()
    mean, covariance = moments(start().state)
    for row in values * 2:
        mean, covariance = kalman_update(MATRIX @ mean, MATRIX @ covariance @ MATRIX.T, np.eye(2), row, [1, 2.25])
    error = 4 / np.sqrt(np.min(first.details.effective_size) / 4)
    np.testing.assert_allclose(second.state.mean[-1], mean, atol=error * np.sqrt(covariance.max()))
    np.testing.assert_allclose(second.state.spread[-1], np.sqrt(covariance.diagonal()), rtol=error)


def test_only_copies_are_jittered_and_by_the_weighted_covariance():
    values, before = [[np.nan, np.nan], [2.0, -1.0]], np.column_stack(jax.tree.leaves(start()))
    plain, jittered = (run(values, matrix=np.eye(2), bandwidth=width, resample_below=0.9) for width in (0.0, 2.0))
    copies, moved = (np.column_stack(jax.tree.leaves(x.final.method_state.ensemble)) for x in (plain, jittered))
    _, sources, counts = np.unique(copies[:, 0], return_inverse=True, return_counts=True)
    is_copy = counts[sources] > 1
    np.testing.assert_array_equal((moved != copies).any(1), is_copy)
    weights = stats.norm.pdf(values[1], before[:, :2], [1.0, 1.5]).prod(1)
    root = np.linalg.cholesky(np.cov(before.T, aweights=weights)) * 2 * COUNT ** (-1 / 7)
    white = np.linalg.solve(root, (moved - copies)[is_copy].T)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=4 * np.sqrt(2 / is_copy.sum()))


@pytest.mark.slow
def test_particles_part_again_after_one_has_taken_all_the_weight_unless_the_reading_is_rejected():
    values = [[1e4, 0.0], [np.nan, np.nan]]
    collapsed, screened = run(values), run(values, gross_error=5.0)
    assert collapsed.details.effective_size[0] == pytest.approx(1)
    assert (collapsed.state.spread[1] > 0.05).all()
    assert screened.counts.rejected == 1
    assert screened.details.effective_size[0] > COUNT / 2


@pytest.mark.slow
def test_it_keeps_bounds_with_noise_and_has_the_derivative_of_its_weights():
    model = hj.BoundedState(hj.Noisy(Linear(MATRIX), additive=0.3), lower=0.0)
    members = hj.Ensemble(np.abs(start().state[:50]))

    def final(error, resample_below):
        rows = hj.Observations(np.full((3, 2), 0.1), error)
        method = hj.ParticleFilter(bandwidth=2.0, resample_below=resample_below)
        result = hj.assimilate(model, method, members, rows, key=KEY)
        return result.state.mean.sum(), (result.final.ensemble, result.final.method_state.ensemble)

    mapped = eqx.filter_jit(jax.vmap(jax.value_and_grad(final, has_aux=True)))
    (sums, ensembles), slopes = mapped(np.array([0.5, 0.5 + 1e-7, 0.5]), np.array([0.0, 0.0, 1.0]))
    assert min(x.min() for x in jax.tree.leaves(ensembles)) >= 0
    np.testing.assert_allclose(slopes[0], (sums[1] - sums[0]) / 1e-7, rtol=1e-4)
    assert np.isfinite(slopes[2])


@pytest.mark.slow
def test_an_external_model_and_a_resumed_run_give_the_same_as_one_compiled_run():
    members, values = jax.tree.map(lambda x: x[:30], start()), np.array([[1.0, 0.5], [2.0, -1.0], [0.0, 1.0], [1.0, 0]])
    whole = run(values, members)
    model, rows = hj.ExternalModel(lambda state, *_: MATRIX @ state, 1.0), hj.Observations(values, [1.0, 1.5])
    first = hj.assimilate_external(model, hj.ParticleFilter(), members, rows[:3], key=KEY)
    second = hj.assimilate_external(model, hj.ParticleFilter(), first.final, rows[3:], key=KEY)
    assert 0 < whole.details.resampled.sum() < 4
    np.testing.assert_allclose(np.vstack([first.state.mean, second.state.mean]), whole.state.mean, atol=1e-9)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: hj.ParticleFilter(hj.GaspariCohn(1.0)), "no localization"),
        (lambda: hj.ParticleFilter(inflation=hj.Adaptive()), "Raise the bandwidth"),
        (lambda: hj.ParticleFilter(constraint=hj.RTC(hj.Climatology(0.0, 1.0))), "no constraint"),
        (lambda: hj.ParticleFilter(resample_below=50), "resample_below must be from 0 to 1"),
        (
            lambda: hj.assimilate(Linear(MATRIX), hj.ParticleFilter(), start(), hj.Observations([[0, 0]], 1)),
            "Pass a key",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(attempt, message):
    with pytest.raises(hj.InputError, match=message):
        attempt()
