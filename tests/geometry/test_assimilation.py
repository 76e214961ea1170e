"""The cycle on curvilinear and unstructured grids."""

import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile", "float64")


class Decay(hj.Model):
    grid: hj.Grid
    step_size = 1.0

    def step(self, state, parameters, time):
        return 0.9 * state


@pytest.mark.parametrize("kind", ["curvilinear", "unstructured"])
def test_each_point_follows_its_own_kalman_filter(kind):
    """The grid lies across the date line. An observation at one point is exact for the points that it reaches."""
    j, i = np.indices((4, 5)) if kind == "curvilinear" else np.indices((4, 5)).reshape(2, -1)
    lon, lat = (178.0 + i - 0.4 * j + 180) % 360 - 180, 60 + 0.2 * i + 0.5 * j
    grid, point = getattr(hj.Grid, kind)(lon=lon, lat=lat), 7
    members, values = np.random.default_rng(0).normal(size=(6, *grid.shape)), np.array([[1.0], [0.5]])
    network = hj.Network(lon=lon.flat[[point]], lat=lat.flat[[point]])
    observations = hj.Observations(values, 0.5, network=network, interval=1.0)
    result = hj.assimilate(Decay(grid), hj.LETKF(hj.GaussianTaper(40.0)), hj.Ensemble(members), observations)

    east, north = np.radians(lon.ravel()), np.radians(lat.ravel())
    cosine = np.sin(north) * np.sin(north[point]) + np.cos(north) * np.cos(north[point]) * np.cos(east - east[point])
    ratio = 6371 * np.arccos(cosine.clip(max=1)) / 40
    precision = np.exp(-(ratio**2) / 2) * (ratio**2 < 40 / 3) / 0.5**2
    assert 0 < (precision == 0).sum() < 10
    expected = members.reshape(6, -1)
    for (value,) in values:  # The square-root filter for one observation.
        mean, anomalies = 0.9 * expected.mean(0), 0.9 * (expected - expected.mean(0))
        observed = anomalies[:, point]
        variance, covariance = observed @ observed / 5, observed @ anomalies / 5
        shrinking = 1 - (1 + precision * variance) ** -0.5
        mean = mean + covariance * precision / (1 + precision * variance) * (value - mean[point])
        expected = mean + anomalies - np.outer(observed, shrinking * covariance / variance)
    np.testing.assert_allclose(np.reshape(result.final.ensemble.state, (6, -1)), expected, atol=1e-9)
