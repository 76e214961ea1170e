"""The mean that a scheme is shown."""

import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")
MODEL = hj.Lorenz96(6)
DRAWS = np.random.default_rng(0).normal(size=(2, 5, 6))
FORECAST = hj.Ensemble(np.arange(1, 7) + DRAWS[0], 8 + DRAWS[1])
ROWS = hj.Observations(np.ones((3, 3)), 1.0, network=hj.Network(x=[0, 2, 4]), interval=0.05)


class Halving(hj.Scheme):
    def increments(self, point):
        return jnp.broadcast_to(-point.mean / 2, point.anomalies.shape)


@pytest.mark.parametrize(("taper", "constraint"), [(None, hj.RTC), (hj.GaussianTaper(1.0), hj.PSO)])
def test_it_is_the_mean_after_rtc_in_the_unit_of_the_anomalies(taper, constraint):
    method = hj.LocalFilter(Halving(), taper, constraint=constraint(hj.Climatology(12.0, 3.0)))
    analysis = method.analyse(FORECAST, ROWS[0], MODEL.grid).ensemble
    mean, variance = FORECAST.parameters.mean(0), FORECAST.parameters.var(0, ddof=1)
    if constraint is hj.RTC:
        mean = mean + variance / (variance + 9) * (12 - mean)
    np.testing.assert_allclose(analysis.state.mean(0), FORECAST.state.mean(0) / 2, rtol=1e-5)
    np.testing.assert_allclose(analysis.parameters.mean(0), mean / 2, rtol=1e-5)


def test_earlier_analyses_show_their_own_means():
    result = hj.assimilate(MODEL, hj.LocalFilter(Halving()), FORECAST, ROWS, smoother=hj.Smoother(1))
    np.testing.assert_allclose(result.smoothed.state.mean[:-1], result.state.mean[:-1] / 2, atol=1e-5)
