import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from benchmarks import plain
from hoopejax.analysis._resolvents import _poles, largest_condition
from tests.kalman import assert_moments, kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
seeds = st.integers(0, 2**31)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
def test_the_rational_approximation_holds_over_its_range(dtype, tolerance):
    shifts, weights = (part.astype(float) for part in _poles(np.dtype(dtype)))
    eigenvalues = np.append(0, np.geomspace(1e-6, largest_condition(np.dtype(dtype)), 3000))
    found = (weights / (eigenvalues[:, None] + shifts)).sum(1)
    np.testing.assert_allclose(found, (1 + eigenvalues) ** -0.5, rtol=tolerance)


@pytest.mark.parametrize(("members", "count"), [(2, 1), (2, 3), (5, 2), (5, 9), (12, 8), (12, 30), (70, 80)])
@given(seed=seeds, error=st.floats(0.02, 30))
def test_each_size_and_space_gives_the_eigendecompositions_members(members, count, seed, error):
    random = np.random.default_rng(seed)
    state, predicted, values = (random.normal(size=shape) for shape in ((members, 3), (members, count), count))
    with jax.enable_x64():
        analysis = hj.LETKF().analyse(hj.Ensemble(state), hj.Observations(values, error), predicted=predicted)
        expected = jax.jit(plain.analyse_point)(state, predicted, values, np.full(count, error**-2))
    np.testing.assert_allclose(analysis.ensemble.state, expected, atol=1e-9)


def test_one_observation_gives_the_scalar_kalman_formula(float64):
    state = np.random.default_rng(0).normal(3, 2, (5, 1))
    mean, variance = state.mean(), 1.3 * state.var(ddof=1)
    analysis = hj.LETKF(inflation=hj.Multiplicative(1.3)).analyse(hj.Ensemble(state), hj.Observations([1.0], 0.5))
    gain = variance / (variance + 0.25)
    assert_moments(analysis.ensemble.state, mean + gain * (1 - mean), (1 - gain) * variance, 1e-12)


@pytest.mark.parametrize("count", [8, 30])
@pytest.mark.parametrize("double", [True, False])
def test_at_a_condition_number_of_a_million_it_holds_or_says_so(count, double):
    random = np.random.default_rng(1)
    state, predicted, values = (random.normal(size=shape) for shape in ((12, 3), (12, count), count))
    errors = np.append(predicted[:, 0].std(ddof=1) * 1e-3, np.ones(count - 1))
    with jax.enable_x64(double):
        analysis = hj.LETKF().analyse(hj.Ensemble(state), hj.Observations(values, errors), predicted=predicted)
    assert analysis.ill_conditioned == (not double)
    if double:
        mean, covariance = moments(np.hstack([state, predicted]))
        mean, covariance = kalman_update(mean, covariance, np.eye(3 + count)[3:], values, errors**2)
        assert_moments(analysis.ensemble.state, mean[:3], covariance[:3, :3], 1e-8)


def test_float32_keeps_the_spread_of_a_pressure():
    random = np.random.default_rng(2)
    state = (1e5 + random.normal(0, 5, (12, 3))).astype("float32")
    values = np.full(3, 1e5 + 4)
    analysis = hj.LETKF().analyse(hj.Ensemble(state), hj.Observations(values, 3.0))
    expected = kalman_update(*moments(state.astype(float)), np.eye(3), values, np.full(3, 9.0))
    found = moments(np.asarray(analysis.ensemble.state, float))
    np.testing.assert_allclose(found[0], expected[0], atol=0.02, rtol=0)
    np.testing.assert_allclose(found[1], expected[1], atol=0.02)


@pytest.mark.parametrize("count", [2, 9])
def test_first_and_second_derivatives_are_right_at_repeated_eigenvalues(float64, count):
    """Two observations have the same spread and the others none, so every eigenvalue repeats."""
    state = np.random.default_rng(3).normal(size=(4, 2))
    predicted = np.zeros((4, count))
    predicted[:, :2] = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    direction = np.random.default_rng(4).normal(size=predicted.shape)

    def score(step):
        observations = hj.Observations(np.ones(count), 0.7)
        analysis = hj.LETKF().analyse(hj.Ensemble(state), observations, predicted=predicted + step * direction)
        return jnp.sum(jnp.sin(analysis.ensemble.state))

    first, second = jax.jit(lambda step: jax.jvp(jax.grad(score), (step,), (1.0,)))(0.0)
    around = np.array([score(step) for step in 1e-4 * np.arange(-2, 3)])  # For fourth-order differences.
    np.testing.assert_allclose(first, around @ [1, -8, 0, 8, -1] / 12e-4, rtol=1e-6)
    np.testing.assert_allclose(second, around @ [-1, 16, -30, 16, -1] / 12e-8, rtol=1e-4)
