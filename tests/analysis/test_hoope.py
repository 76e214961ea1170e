import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from benchmarks import plain
from hoopejax._arrays import copy_with
from hoopejax.analysis._hoope import AnyMethod
from tests.kalman import assert_moments, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
NOTHING = hj.Observations([np.nan], 1.0, operator=lambda state: state[:1])


def correlated_members(random, members, size):
    return random.normal(size=(members, size)) @ random.normal(size=(size, size)) + random.normal(size=size)


def covariance(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T + np.eye(size)


@pytest.mark.parametrize("correlated", [False, True])
def test_joint_pso_is_the_exact_minimiser_of_equation_12(float64, correlated):
    random = np.random.default_rng(0)
    members, centre, values = correlated_members(random, 9, 5), random.normal(size=2), random.normal(size=3)
    spread = covariance(random, 2) if correlated else np.diag([0.5, 2.0])
    climatology = hj.Climatology(centre, np.sqrt(np.diag(spread)))
    if correlated:
        climatology = hj.Climatology.from_covariance(centre, spread)
    letkf = hj.LETKF(None, hj.Multiplicative(1.2, 2.0), hj.PSO(climatology, joint=True))
    analysis = letkf.analyse(hj.Ensemble(members[:, :3], members[:, 3:]), hj.Observations(values, 0.5))

    mean, background = moments(members)
    roots = np.sqrt([1.2, 1.2, 1.2, 2.0, 2.0])
    prior_precision = np.linalg.inv(background * np.outer(roots, roots))
    data_precision = scipy.linalg.block_diag(4 * np.eye(3), np.linalg.inv(spread))
    inverse_hessian = np.linalg.inv(prior_precision + data_precision)
    minimiser = inverse_hessian @ (prior_precision @ mean + data_precision @ np.append(values, centre))
    assert_moments(np.hstack(jax.tree.leaves(analysis.ensemble)), minimiser, inverse_hessian)


@pytest.mark.parametrize("sites", [[0, 1, 4], [0, 1, 2, 3, 4, 5, 5]], ids=["observation space", "ensemble space"])
def test_a_pseudo_observation_updates_its_own_parameter_alone(float64, sites):
    random, sites = np.random.default_rng(1), np.array(sites)
    state, forcing = np.split(correlated_members(random, 5, 12), 2, axis=1)
    values, centres = random.normal(size=len(sites)), random.normal(size=6)
    letkf = hj.LETKF(
        hj.GaussianTaper(1.5), hj.Adaptive(1.3, 2.0, parameter_rule="miyoshi"), hj.PSO(hj.Climatology(centres, 1.5))
    )
    observations = hj.Observations(values, 0.5, network=hj.Network(x=sites))
    analysis = letkf.analyse(hj.Ensemble(state, forcing), observations, hj.Grid.ring(6))

    weights = np.asarray(plain.gaussian_weights(plain.ring_distance(6, sites), 1.5))
    x, theta = plain.inflate(state, 1.3), plain.inflate(forcing, 2.0)
    expected = plain.analyse(x[:, None], x[:, sites], values, 4 * weights)[:, 0]
    np.testing.assert_allclose(analysis.ensemble.state, expected, atol=1e-9)
    for point in range(6):
        own, seen = theta[:, point, None], np.append(values, centres[point])
        precision = np.append(4 * weights[point], 1.5**-2)
        expected = plain.analyse_point(own, np.hstack([x[:, sites], own]), seen, precision)
        np.testing.assert_allclose(analysis.ensemble.parameters[:, point], expected[:, 0], atol=1e-9)

        raw = np.hstack([state[:, sites], forcing[:, point, None]])
        squared, forecast = precision @ (seen - raw.mean(0)) ** 2, precision @ raw.var(0, ddof=1)
        number = weights[point].sum() + 1
        noise = 2 / number * ((2.0 * forecast + number) / forecast) ** 2
        factor = 2.0 + 0.04**2 / (0.04**2 + noise) * ((squared - number) / forecast - 2.0)
        np.testing.assert_allclose(analysis.inflation.parameters[point], factor, atol=1e-12)


@given(seed=st.integers(0, 2**31), factor=st.sampled_from([1.0, 2.05, 500.0]), std=st.floats(0.1, 10))
def test_rtc_has_the_moments_of_equation_18(seed, factor, std):
    members = correlated_members(np.random.default_rng(seed), 6, 3)
    with jax.enable_x64():
        letkf = hj.LETKF(None, hj.Multiplicative(1.0, factor), hj.RTC(hj.Climatology(2.0, std)))
        analysis = letkf.analyse(hj.Ensemble(members[:, :2], members[:, 2]), NOTHING)
    mean, expected = moments(members)
    prior = factor * expected[2, 2]
    mean[2] = (std**2 * mean[2] + prior * 2.0) / (std**2 + prior)
    expected[2, :2] = expected[:2, 2] = expected[2, :2] * factor**0.5 * std / (std**2 + prior) ** 0.5
    expected[2, 2] = 1 / (std**-2 + 1 / prior)
    assert_moments(np.column_stack(jax.tree.leaves(analysis.ensemble)), mean, expected)


@pytest.mark.parametrize("members", [8, 3], ids=["full rank", "more parameters than members"])
def test_correlated_rtc_is_the_transport_of_equations_20_to_22(float64, members):
    random = np.random.default_rng(2)
    theta, centre, spread = (
        correlated_members(random, members, 3),
        random.normal(size=3),
        covariance(random, 3),
    )
    climatology = hj.Climatology.from_covariance({"a": centre[0], "b": centre[1:]}, spread)

    def moved(factor):
        letkf = hj.LETKF(None, hj.Multiplicative(1.0, factor), hj.RTC(climatology))
        analysis = letkf.analyse(hj.Ensemble(theta[:, :1], {"a": theta[:, 0], "b": theta[:, 1:]}), NOTHING)
        return jnp.column_stack(jax.tree.leaves(analysis.ensemble.parameters))

    def power(matrix, exponent):
        values, vectors = np.linalg.eigh(matrix)
        return (
            vectors * np.where(values > 1e-10, np.abs(values), np.inf if exponent < 0 else 0) ** exponent
        ) @ vectors.T

    def expected(factor):
        mean, prior = moments(theta)
        gain = factor * prior @ np.linalg.inv(spread + factor * prior)
        root, inverse_root = power(prior, 0.5), power(prior, -0.5)
        transport = inverse_root @ power(root @ (gain @ spread) @ root, 0.5) @ inverse_root
        return mean + gain @ (centre - mean) + (theta - mean) @ transport

    found, slope = jax.jvp(moved, (1.7,), (1.0,))
    np.testing.assert_allclose(found, expected(1.7), atol=1e-9)
    np.testing.assert_allclose(slope, (expected(1.7001) - expected(1.6999)) / 2e-4, atol=1e-6)


def test_samples_have_the_climatologys_moments():
    spread = np.array([[4.0, -1.2], [-1.2, 1.0]])
    draws = hj.Climatology.from_covariance({"a": 1.0, "b": -2.0}, spread).sample(jax.random.key(0), 40_000)
    assert_moments(np.column_stack([draws["a"], draws["b"]]), [1, -2], spread, 0.12)  # Four standard errors.


@jax.jit
def _analyse_on_a_ring(letkf, ensemble, values):
    analysis = letkf.analyse(ensemble, hj.Observations(values, 0.5, network=hj.Network(x=[0, 1, 4])), hj.Grid.ring(6))
    return analysis.ensemble, analysis.inflation


@given(seed=st.integers(0, 2**31), kind=st.sampled_from([None, hj.PSO, hj.RTC]))
def test_the_program_for_any_method_gives_each_methods_analysis(seed, kind):
    random = np.random.default_rng(seed)
    ensemble = hj.Ensemble(*np.split(correlated_members(random, 5, 12), 2, axis=1))
    climatology = hj.Climatology(random.normal(size=6), random.uniform(0.2, 3, 6))
    relaxation, values = hj.RTPP(*random.random(2), keep_constraint=True), random.normal(size=3)
    with jax.enable_x64():
        own = hj.LETKF(hj.GaussianTaper(1.5), hj.Adaptive(1.3, 2.0), kind and kind(climatology), relaxation=relaxation)
        shared = copy_with(own, constraint=AnyMethod.like(own.constraint, climatology))
        found, expected = (jax.tree.leaves(_analyse_on_a_ring(each, ensemble, values)) for each in (shared, own))
    assert isinstance(shared.constraint, AnyMethod)
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-11)
