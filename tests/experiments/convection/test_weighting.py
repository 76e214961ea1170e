"""The offline step's weighting, on made-up annual means whose answers are known."""

import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.experiments.convection._calibration import (
    calibrate_by_variability,
    chance_variance,
    threshold_design,
    variance_between_stations,
)

THRESHOLDS = np.array(threshold_design(100))


@pytest.mark.parametrize("runs", [3, 20, 100])
def test_the_chance_variance_is_that_of_the_weather_whatever_the_trend(runs):
    rng, thresholds, weather = np.random.default_rng(runs), THRESHOLDS[:runs], np.array([[0.1], [0.5]])
    means = thresholds[:, None, None] * rng.normal(size=(2, 20_000)) + weather * rng.normal(size=(runs, 2, 20_000))
    np.testing.assert_allclose(chance_variance(thresholds, means).mean(1), weather[:, 0] ** 2, rtol=0.04)


def test_a_station_that_no_threshold_affects_gives_the_variance_of_the_box():
    found = variance_between_stations(THRESHOLDS, np.ones((100, 2, 1)), np.ones((2, 1)), 9.0)
    assert found == pytest.approx(THRESHOLDS.var() + 1.5**2)


def test_the_climatology_has_the_mean_and_the_spread_of_the_stations_own_thresholds():
    rng = np.random.default_rng(0)
    own = rng.uniform(4, 12, 200)
    differences = 0.1 * (THRESHOLDS[:, None, None] - own) + 0.03 * rng.normal(size=(100, 3, 200))
    differences[7] = np.nan
    runs = hj.ClimateRuns(THRESHOLDS, differences.reshape(100, -1), 1.0, 20.0)
    found = calibrate_by_variability(runs, 3, 1e-6, jax.random.key(0), surrogate="mean_misfit")
    assert found.climatology.mean == pytest.approx(own.mean(), abs=0.05)
    assert found.samples.std() == pytest.approx(0.03 / 0.1, rel=0.1)
    assert found.climatology.std == pytest.approx(np.sqrt(own.var() + 2 * 0.3**2), rel=0.02)
    assert found.problems() == ["1 of 100 runs blew up and were left out."]
