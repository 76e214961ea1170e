"""4D-Var's variances where they are not exact, and its check for gross errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import hoopejax as hj

STILL = hj.StepModel(lambda x, parameters, time: x)
LARGE = 3000


@pytest.mark.parametrize(("iterations", "most"), [(12, 1.05), pytest.param(1, np.inf, marks=pytest.mark.slow)])
def test_the_draws_of_a_large_problem_are_not_too_certain(iterations, most):
    """Three groups of values, of which the last is not observed. Each has 16,000 draws, so it is known to 1.1%."""
    errors, method = (
        np.repeat([0.3, 2.0, 1.0], LARGE // 3),
        hj.FourDVar(hj.StaticCovariance(2), draw_iterations=iterations),
    )
    rows = hj.Observations(np.repeat([1.0, 1.0, np.nan], LARGE // 3)[None], errors)
    model = hj.StepModel(lambda x, parameters, time: 0.5 * x)
    result = hj.assimilate(model, method, hj.Ensemble(np.zeros((1, LARGE))), rows, save=hj.Save(innovations=True))
    ratio = (result.state.spread**2).reshape(3, -1).mean(1) / np.array([0.09 / 1.09, 0.8, 1.0])
    assert (ratio > 0.95).all()
    assert (ratio < most).all()
    assert result.forecast_variance.mean() == pytest.approx(1, abs=0.03)


def test_a_gross_error_is_judged_against_the_forecast_and_left_out():
    """The limit is 3 √(1 + 4) = 6.7. The companion would refuse the code, if it did not get the limit too."""
    values = np.array([[6.5, 7.0, np.nan], [1.0, -9999.0, -6.5]])
    members, rows = hj.Ensemble(np.outer([-1, 1], np.full(3, 2**0.5))), hj.Observations(values, 1.0)
    background = hj.HybridCovariance(hj.StaticCovariance(2.0), hj.EnsembleCovariance(), 0.0)
    method = hj.FourDVar(background, window=2, gross_error=3.0, companion=hj.LETKF())
    result = hj.assimilate(STILL, method, members, rows, save=hj.Save(innovations=True))
    assert (result.counts.used, result.counts.missing, result.counts.rejected) == (3, 1, 2)
    np.testing.assert_allclose(result.state.mean[-1], [7.5 / 2.25, 0, -6.5 / 1.25], rtol=1e-4)
    np.testing.assert_allclose(result.state.spread[-1] ** 2, [1 / 2.25, 4, 1 / 1.25], rtol=1e-4)
    np.testing.assert_allclose(result.innovation, np.where(np.abs(values) < 7, values, np.nan), rtol=1e-5)
    assert result.log_likelihood == pytest.approx(norm.logpdf([6.5, 1.0, -6.5], scale=5**0.5).sum(), rel=1e-5)


def test_a_model_that_has_only_an_adjoint_gets_a_spread():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, weights: (2 * weights,))
    model, rows = hj.StepModel(lambda x, parameters, time: double(x)), hj.Observations([[7.0, np.nan]], 1.0)
    found = hj.FourDVar(hj.StaticCovariance(1.0)).analyse(model, hj.Ensemble(jnp.ones((1, 2))), rows)
    np.testing.assert_allclose(found.state.mean, [[6, 2]], rtol=1e-4)
    np.testing.assert_allclose(found.state.spread**2, [[0.8, 4]], rtol=1e-3)


def test_the_members_covariance_has_the_adaptive_factors():
    method = hj.FourDVar(hj.EnsembleCovariance(), companion=hj.LETKF(None, hj.Adaptive(1.5, prior_std=0.0)))
    result = hj.assimilate(STILL, method, hj.Ensemble(np.array([[-1.0], [1.0]])), hj.Observations(np.ones((2, 1)), 1.0))
    np.testing.assert_allclose(result.state.spread[:, 0] ** 2, [3 / 4, 1.125 / 2.125], rtol=1e-4)
