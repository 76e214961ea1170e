"""Forecasts from a run's analyses: their probabilities, and what each observation did to them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import hoopejax as hj
from hoopejax.diagnostics._probabilities import is_covered, quantiles_of


def autoregression(cycles, members):
    """Two kinds of reading of x ← 0.8 x + noise, for which the Kalman filter is right."""
    random, states = np.random.default_rng(0), [np.zeros(2)]
    for _ in range(cycles):
        states.append(0.8 * states[-1] + random.normal(size=2))
    states = np.array(states[1:])
    values = np.where(random.random(states.shape) < 0.2, np.nan, states + random.normal(size=states.shape) * [0.5, 2])
    network = hj.Network(x=[0, 1], variable=["fine", "coarse"])
    observations = hj.Observations(values, [0.5, 2], network=network, operator=lambda x: x)
    model = hj.Noisy(hj.StepModel(lambda x, given, time: 0.8 * x), additive=1.0)
    ensemble = hj.Ensemble(random.normal(size=(members, 2)))
    return hj.Experiment(model, hj.LETKF(), ensemble, observations, hj.Truth(states), 10, jax.random.key(0))


def test_a_right_filter_has_the_crps_and_the_coverage_of_its_gaussian():
    twin = autoregression(1500, 60)
    skill = hj.forecast_skill(twin, leads=3, every=1, quantiles=[0.1, 0.5, 0.9], level=0.8)
    np.testing.assert_array_equal(skill.start_times, np.arange(10, 1498))
    variances, now = [], np.ones(2)
    for row in np.asarray(twin.observations.values)[:1497]:
        now = 0.64 * now + 1
        now = np.where(np.isnan(row), now, 1 / (1 / now + 1 / np.array([0.25, 4])))
        variances.append([0.64**lead * now + (1 - 0.64**lead) / 0.36 for lead in (1, 2, 3)])
    variances = np.array(variances[9:])
    np.testing.assert_allclose(skill.crps.state[0], np.sqrt(variances / np.pi).mean((0, 2)), rtol=0.05)
    coarse = np.sqrt((variances[..., 1] + 4) / np.pi).mean(0)
    np.testing.assert_allclose(skill.crps.observations["coarse"][0], coarse, rtol=0.05)
    np.testing.assert_allclose(jax.tree.leaves(skill.coverage), 0.8, atol=0.04)

    # The quantiles are those that the coverage counts, and belong to the rows that follow each start.
    rows = np.arange(10, 1498)[:, None] + np.arange(3)
    low, _, high = np.moveaxis(skill.quantiles.state[0], 2, 0)
    inside = (low <= twin.truth.state[rows]) & (twin.truth.state[rows] <= high)
    np.testing.assert_allclose(inside.mean((0, 2)), skill.coverage.state[0], atol=1e-3)
    (low, _, high), seen = np.moveaxis(skill.quantiles.observations[0, ..., 0], 2, 0), twin.observations.values[rows, 0]
    share = ((low <= seen) & (seen <= high)).sum(0) / np.isfinite(seen).sum(0)
    np.testing.assert_allclose(share, skill.coverage.observations["fine"][0], atol=1e-3)


def test_quantiles_with_errors_invert_the_mixture_and_have_its_derivative():
    members = np.array([-3.0, 0.2, 0.5, 8.0], np.float32)

    def exact(members, probability):
        return optimize.brentq(lambda x: stats.norm.cdf(x, members, 0.7).mean() - probability, -20, 20)

    found = jax.jit(lambda x: quantiles_of(x[:, None], np.array([0.01, 0.4, 0.9]), jnp.array([0.7]))[:, 0])
    np.testing.assert_allclose(found(members), [exact(members, p) for p in (0.01, 0.4, 0.9)], atol=1e-4)
    steps = 1e-4 * np.eye(4)
    slopes = [(exact(members + step, 0.4) - exact(members - step, 0.4)) / 2e-4 for step in steps]
    np.testing.assert_allclose(jax.grad(lambda x: found(x)[1])(members), slopes, atol=1e-3)


@pytest.mark.parametrize("size", [1, 7, 250])
def test_quantiles_and_crps_of_members_with_ties_are_numpys(size):
    members, probabilities = np.random.default_rng(size).integers(0, 9, (size, 30)) / 1.0, np.array([0.03, 0.5, 0.8])
    found, score = jax.jit(lambda x: (quantiles_of(x, probabilities), hj.crps(x, np.full(30, 4.0))))(members)
    np.testing.assert_allclose(found, np.quantile(members, probabilities, 0, method="weibull"), atol=1e-4)
    exact = np.abs(members - 4).mean(0) - np.abs(members - members[:, None]).mean((0, 1)) / 2
    np.testing.assert_allclose(score, exact, atol=1e-5)


def test_the_coverage_of_a_small_reliable_ensemble_is_its_level():
    draws = np.random.default_rng(0).exponential(size=(20, 40_000))
    assert is_covered(jnp.asarray(draws[1:]), draws[0], 0.9).mean() == pytest.approx(0.9, abs=0.005)


def test_impacts_are_langland_and_bakers_on_a_linear_problem():
    random = np.random.default_rng(2)
    matrix, members = random.normal(size=(3, 3)) / 2, random.normal(size=(6, 3))
    values, states = random.normal(size=(4, 3)), random.normal(size=(4, 3))
    values[0], values[1, 1] = np.nan, np.nan
    model = hj.StepModel(lambda x, given, time: jnp.asarray(matrix, x.dtype) @ x)
    twin = hj.Experiment(model, hj.LETKF(), hj.Ensemble(members), hj.Observations(values, 0.5), hj.Truth(states))
    found = hj.observation_impact(twin, leads=2, nodes=1)

    twice, seen = matrix @ matrix, np.eye(3)[[0, 2]]
    mean, covariance = twice @ members.mean(0), twice @ np.cov(members.T) @ twice.T
    gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + 0.25 * np.eye(2))
    innovation = values[1, [0, 2]] - seen @ mean
    before, after = twice @ mean - states[3], twice @ (mean + gain @ innovation) - states[3]
    exact = innovation * (gain.T @ twice.T @ (before + after)) / 3
    np.testing.assert_allclose(found.impact, [[exact[0], np.nan, exact[1]]], rtol=1e-3)
    errors = [found.error_without[0], found.error[0], found.times[0]]
    np.testing.assert_allclose(errors, [np.mean(before**2), np.mean(after**2), 2], rtol=1e-4)
    assert [axes.get_title("left") for axes in hj.plots.impact(found).axes] == ["by kind", "all"]


def test_impacts_add_up_to_the_change_in_a_chaotic_forecast_without_a_truth():
    twin = hj.experiments.sakov2008(jax.random.key(0), cycles=40)
    found = hj.observation_impact(dataclasses.replace(twin, truth=None, spin_up=20), leads=8)
    change = found.error - found.error_without
    np.testing.assert_allclose(found.impact.sum(1), change, rtol=0.01, atol=1e-4)
    assert change.mean() < 0


def test_a_figure_sums_each_kind_at_each_place():
    network = hj.Network(lon=[10, 10, 50], lat=[5, 5, -20], variable=["t", "t", "u"])
    shares = np.array([[-1.0, -2.0, np.nan], [-3.0, np.nan, 4.0]])
    bars, first, second, *_ = hj.plots.impact(hj.Impact(np.arange(2.0), shares, None, None, network)).axes
    assert [bar.get_width() for bar in bars.patches] == [-3, 2]
    np.testing.assert_array_equal(first.collections[0].get_offsets(), [[10, 5]])
    assert second.collections[0].get_array().tolist() == [2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: hj.forecast_skill(e, leads=2, quantiles=[5, 95]), "between 0 and 1"),
        (lambda e: hj.forecast_skill(e, leads=2, level=90), "between 0 and 1"),
        (lambda e: hj.observation_impact(dataclasses.replace(e, truth=None), leads=0), "its own observations"),
        (
            lambda e: hj.forecast_skill(
                dataclasses.replace(e, letkf=hj.FourDVar(hj.StaticCovariance(1.0), window=2)), leads=3
            ),
            "multiple of 2",
        ),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(hj.InputError, match=message):
        call(autoregression(30, 5))
