"""The stochastic EnKF and the EAKF beside closed forms, and the EAKF beside Anderson's steps written out."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hoopejax as hj
from tests.kalman import Linear, assert_moments, kalman_update, moments

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
KEY, SLOW = jax.random.key(0), pytest.mark.slow


def gaussian_taper(distance, radius):
    return np.exp(-((distance / radius) ** 2) / 2) * (distance < hj.Taper.support * radius)


def andersons_steps(joint, values, errors, weights):
    """The first columns of `joint` are the forecasts of the observations. `weights` has a row for each of those."""
    for index in np.flatnonzero(~np.isnan(values)):
        prior = joint[:, index]
        variance = 1 / (1 / prior.var(ddof=1) + 1 / errors[index] ** 2)
        mean = variance * (prior.mean() / prior.var(ddof=1) + values[index] / errors[index] ** 2)
        increments = mean + np.sqrt(variance / prior.var(ddof=1)) * (prior - prior.mean()) - prior
        slopes = (prior - prior.mean()) @ (joint - joint.mean(0)) / (len(joint) - 1) / prior.var(ddof=1)
        joint = joint + np.outer(increments, weights[index] * slopes)
    return joint[:, len(values) :]


@pytest.mark.parametrize(("size", "count", "moving"), [pytest.param(9, 12, True, marks=SLOW), (300, 270, False)])
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_the_local_eakf_takes_andersons_steps(size, count, moving, seed):
    """With levels, gaps, an inflation that varies, and as many observations as need lists of their neighbours."""
    random, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    x, level = fixed.integers(size, size=count), fixed.integers(2, size=count)
    members, factors = random.normal(3, 2, (6, 2, size)), random.uniform(1, 2, (2, size))
    values = np.where(random.random(count) < 0.2, np.nan, random.normal(3, 2, count))
    errors = random.uniform(0.5, 2, count)
    network = hj.MovingNetwork(x=x[None], level=level[None]) if moving else hj.Network(x=x, level=level)
    row = hj.Observations(values[None], errors, network=network)[0]
    eakf = hj.EAKF(hj.GaussianTaper(1.1, 0.9), hj.Multiplicative(factors))
    grid = hj.Grid.ring(size, levels=[0.0, 1.0])
    found = eakf.analyse(hj.Ensemble(members), row, grid)

    inflated = members.mean(0) + np.sqrt(factors) * (members - members.mean(0))
    levels, points = (np.append(own, every) for own, every in zip((level, x), np.indices((2, size)), strict=True))
    apart = np.abs(x[:, None] - points)
    weights = gaussian_taper(np.minimum(apart, size - apart), 1.1) * gaussian_taper(abs(level[:, None] - levels), 0.9)
    expected = andersons_steps(np.hstack([inflated[:, level, x], inflated.reshape(6, -1)]), values, errors, weights)
    np.testing.assert_allclose(found.ensemble.state.reshape(6, -1), expected, atol=1e-9)


@pytest.mark.parametrize("members", [4, 12])
def test_the_global_eakf_takes_andersons_steps_to_the_kalman_filter(members):
    random = np.random.default_rng(1)
    prior, values, errors = random.normal(size=(members, 3)), np.array([1.0, -0.5, 2.0]), np.array([0.5, 1.0, 2.0])
    found = hj.EAKF().analyse(hj.Ensemble(prior), hj.Observations(values, errors)).ensemble.state
    np.testing.assert_allclose(found, andersons_steps(np.tile(prior, 2), values, errors, np.ones(3)), atol=1e-9)
    assert_moments(found, *kalman_update(*moments(prior), np.eye(3), values, errors**2))


def ring_problem(members, correlation=None):
    random = np.random.default_rng(2)
    state = random.normal(size=(members, 5)) @ random.normal(size=(5, 5))
    parameters = state[:, ::-1] / 2 + random.normal(size=(members, 5))
    network = hj.Network(x=[0.0, 1.5, 2.0, 4.0])
    row = hj.Observations([1.0, np.nan, -1.0, 0.5], [0.5, 1, 2, 1], network=network, error_correlation=correlation)
    return hj.Ensemble(state, parameters), row, hj.Grid.ring(5)


@pytest.mark.parametrize("kind", [hj.EnKF, hj.EAKF])
@pytest.mark.parametrize("taper", [pytest.param(None, marks=SLOW), hj.GaussianTaper(1e6)], ids=["global", "local"])
def test_each_is_the_kalman_filter_with_pso_a_gap_and_correlated_errors(taper, kind):
    correlation, seen = 0.6 + 0.4 * np.eye(4), np.array([0, 2, 3])
    ensemble, row, grid = ring_problem(1000, correlation)
    filter = kind(taper, hj.Multiplicative(1.2, 1.2), hj.PSO(hj.Climatology(0.3, 0.8)))
    found = filter.analyse(ensemble, row, grid, key=KEY).ensemble

    mean, covariance = moments(np.hstack([ensemble.state, ensemble.parameters]))
    whiten = np.linalg.inv(row.error_std[seen, None] * np.linalg.cholesky(correlation[seen][:, seen]))
    operator, values = whiten @ np.eye(10)[[0, 2, 4]], whiten @ row.values[seen]
    mean, covariance = kalman_update(mean, 1.2 * covariance, operator, values, np.ones(3))
    variances = covariance.diagonal()
    gains = np.repeat([0, 1], 5) * variances / (variances + 0.8**2)  # Each pseudo-observation reaches its own value.
    members, tolerance = np.hstack([found.state, found.parameters]), 1e-8 if kind is hj.EAKF else 4 * (2 / 1000) ** 0.5
    np.testing.assert_allclose(members.mean(0), mean + gains * (0.3 - mean), atol=1e-8)
    np.testing.assert_allclose(members.var(0, ddof=1), (1 - gains) * variances, rtol=tolerance)


@SLOW
def test_the_local_enkf_has_the_letkfs_mean_and_does_not_jump_when_errors_become_correlated():
    taper, problem = hj.GaussianTaper(0.8), ring_problem(3)
    found = hj.EnKF(taper).analyse(*problem, key=KEY).ensemble.state
    np.testing.assert_allclose(found.mean(0), hj.LETKF(taper).analyse(*problem).ensemble.state.mean(0), atol=1e-9)
    barely = hj.EnKF(taper).analyse(*ring_problem(3, 1e-7 + (1 - 1e-7) * np.eye(4)), key=KEY).ensemble.state
    np.testing.assert_allclose(barely, found, atol=1e-5)


@SLOW
@pytest.mark.parametrize("kind", [hj.EnKF, hj.EAKF])
def test_derivatives_by_the_radius_and_the_inflation_are_those_of_differences(kind):
    problem = ring_problem(3)

    def loss(settings):
        filter = kind(hj.GaspariCohn(settings[0]), hj.Multiplicative(settings[1]), hj.PSO(hj.Climatology(0.3, 0.8)))
        return sum((x**3).sum() for x in jax.tree.leaves(filter.analyse(*problem, key=KEY).ensemble))

    steps = 1e-5 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.array([0.9, 1.2]) + steps)
    np.testing.assert_allclose(slopes[0], (values[1:3] - values[3:]) / 2e-5, rtol=1e-6)


def test_the_eakf_refuses_a_cap_on_a_points_observations():
    with pytest.raises(hj.InputError, match="Drop max_observations"):
        hj.EAKF(hj.GaspariCohn(1.0, max_observations=5))


@SLOW
@pytest.mark.parametrize("kind", [hj.EnKF, hj.EAKF])
def test_the_smoother_is_the_letkfs_on_a_linear_model(kind):
    model, members = Linear(np.array([[0.9, 0.3], [-0.3, 0.9]])), np.random.default_rng(0).normal(size=(400, 2))
    rows = hj.Observations([[1.0, 0.5], [np.nan, -1.0], [0.3, 0.0]], 0.8)
    found, exact = (
        hj.assimilate(model, each(), hj.Ensemble(members), rows, key=KEY, smoother=hj.Smoother(2)).smoothed.state
        for each in (kind, hj.LETKF)
    )
    np.testing.assert_allclose(
        (found.mean, found.spread), (exact.mean, exact.spread), atol=1e-9 if kind is hj.EAKF else 0.1
    )
