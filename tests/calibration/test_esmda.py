"""ES-MDA beside the closed form and quadrature, with bounds, failed runs and a stop between iterations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from tests.kalman import assert_moments, kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, FAR = jax.random.key(0), np.full(3, np.inf)
OPERATOR, OBSERVED, VARIANCES = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0]]), np.array([4.0, -1.0]), [1e-6, 0.5]


def linear(**options):
    return hj.ESMDA(-FAR, FAR, OBSERVED, VARIANCES, KEY, **{"prior": hj.Climatology(1.0, 2.0)} | options)


def finish(smoother, model=lambda parameters: parameters @ OPERATOR.T):
    while not smoother.done:
        smoother = smoother.update(model(smoother.parameters))
    return smoother.calibration()


@pytest.mark.parametrize("iterations", [1, 6])
def test_a_linear_gaussian_problem_gets_the_exact_posterior_of_its_first_ensemble(iterations):
    smoother = linear(iterations=iterations)
    found = finish(smoother)
    mean, covariance = kalman_update(*moments(smoother.parameters), OPERATOR, OBSERVED, VARIANCES)
    assert_moments(found.samples[0], mean, covariance, 1e-6)
    std = found.climatology.std
    np.testing.assert_allclose(found.correlation * np.outer(std, std), covariance, atol=1e-6)
    np.testing.assert_allclose(smoother.parameters.std(0), 2, rtol=4 / np.sqrt(200))
    assert found.problems() == []
    assert len(hj.plots.posterior(found).axes) == 3


@pytest.mark.slow
def test_a_nonlinear_problem_in_a_box_is_near_quadrature_though_runs_fail():
    def statistic(parameters, _):
        rate, offset = parameters["rate"], parameters["offset"][0]
        return jnp.where(rate > 2.8, jnp.nan, jnp.stack([jnp.exp(rate) + offset, offset * rate]))

    lower, upper = {"rate": 0.0, "offset": [-2.0, 0.0]}, {"rate": 3.0, "offset": [2.0, 1.0]}
    found = hj.calibrate_esmda(statistic, lower, upper, [5.0, 0.6], 0.01, KEY)
    rate, offset = np.meshgrid(np.linspace(0, 2.8, 600), np.linspace(-2, 2, 600))
    density = np.exp(-((np.exp(rate) + offset - 5) ** 2 + (offset * rate - 0.6) ** 2) / 0.02)
    mean = np.average(rate, weights=density)
    std = np.average((rate - mean) ** 2, weights=density) ** 0.5
    assert found.climatology.mean["rate"] == pytest.approx(mean, abs=std / 2)
    assert found.climatology.std["rate"] == pytest.approx(std, rel=0.25)
    unseen = found.runs.parameters["offset"][:, 1]
    assert 0 < unseen.min() < unseen.max() < 1
    assert found.climatology.std["offset"][1] == pytest.approx(12**-0.5, rel=0.25)
    assert found.failed_runs == (found.runs.parameters["rate"] > 2.8).sum() > 0


def test_a_stopped_smoother_goes_on_as_if_it_had_not_stopped(tmp_path):
    statistics = linear().parameters @ OPERATOR.T
    statistics[3], statistics[7] = np.nan, 1e30
    stopped = linear().update(statistics)
    eqx.tree_serialise_leaves(tmp_path / "smoother", stopped)
    found = finish(eqx.tree_deserialise_leaves(tmp_path / "smoother", linear()))
    np.testing.assert_array_equal(found.samples, finish(linear().update(statistics)).samples)
    assert found.problems() == ["2 of 700 runs blew up and were left out."]


@pytest.mark.slow
def test_a_localization_keeps_a_field_of_many_values_honest(caplog):
    grid, network = hj.Grid.ring(1000), hj.Network(x=np.arange(0, 1000, 10))
    far, prior = np.full(1000, np.inf), hj.Climatology(0.0, 1.0, correlation_length=5.0)
    truth = np.asarray(prior.sample(jax.random.key(1), 1, far, grid=grid)[0])
    observed = truth[::10] + 0.3 * np.random.default_rng(0).normal(size=100)
    options = {"runs": 40, "prior": prior, "grid": grid, "network": network}
    smoother = hj.ESMDA(-far, far, observed, 0.09, KEY, localization=hj.GaspariCohn(10.0), **options)
    found = finish(smoother, lambda parameters: parameters[:, ::10])
    apart = np.abs(np.arange(1000)[:, None] - np.arange(1000))
    covariance = np.exp(-(np.minimum(apart, 1000 - apart) ** 2) / 50)
    mean, covariance = kalman_update(np.zeros(1000), covariance, np.eye(1000)[::10], observed, np.full(100, 0.09))
    assert np.std(found.climatology.mean - mean) < 0.5 * np.sqrt(covariance.diagonal().mean())
    assert np.mean(found.climatology.std**2) == pytest.approx(covariance.diagonal().mean(), rel=0.2)
    assert found.correlation is None
    assert not caplog.text
    hj.ESMDA(-far, far, observed, 0.09, KEY, **options)
    assert "40 runs are few" in caplog.text


def test_a_model_that_cannot_fit_is_reported():
    assert "misses statistic 0" in finish(linear(), lambda parameters: np.tanh(parameters[:, :2])).problems()[0]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: linear(prior=None), "lower must be finite"),
        (lambda: linear(localization=hj.GaspariCohn(1.0)), "Localization needs a grid"),
        (lambda: linear().update(np.zeros((2, 100))), r"\(runs, observed\) is \(100, 2\)"),
        (lambda: linear().update(np.full((100, 2), np.nan)), "Fewer than 3 runs"),
        (lambda: linear().calibration(), "Only 0 of 7 batches"),
        (lambda: hj.calibrate(finish(linear()).runs, OBSERVED, 1.0, KEY), "lower must be finite"),
    ],
)
def test_what_cannot_work_is_refused(attempt, message):
    with pytest.raises(hj.InputError, match=message):
        attempt()
